"""Runs the commands of docs/chapters.md and docs/walkthrough.md as they are printed."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import avng_dask
from avng_dask.cli import app
from avng_dask.raster.opening import is_image, open_image
from avng_dask.simulation import living, surfaces, waters
from avng_dask.simulation.flight import Flight
from avng_dask.storage.location import Location
from tests.analysis.cubes import save_table
from tools.scenes import NM

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[2] / "docs"
ROWS = re.findall(r"^\| (\d+) [^|]*\|(.*)\|$", (DOCS / "chapters.md").read_text(), re.MULTILINE)
CHAPTERS = {int(number): re.findall(r"`avng (.*?)`", cell) for number, cell in ROWS}
NEEDS = {37: 15}  # a chapter that takes another's file


def run(command):
    done = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def plots(l2, land, seed):
    """Squares of 2 x 2 pixels, each wholly of one cover."""
    ndvi = avng_dask.derive(l2, layers="ndvi").ndvi.values
    features = []
    for name, inside in (("crop", (ndvi > 0.7) & ~land.water), ("soil", (abs(ndvi - 0.17) < 0.08) & ~land.water)):
        whole = inside[:-2, :-2] & inside[2:, 2:] & inside[1:-1, 1:-1] & inside[2:, :-2] & inside[:-2, 2:]
        for y, x in np.random.default_rng(seed).permutation(np.argwhere(whole))[:6]:
            corners = [y, y, y + 2, y + 2, y], [x, x + 2, x + 2, x, x]
            ring = np.column_stack([l2[axis].values[corners] for axis in ("longitude", "latitude")]).tolist()
            fields = {"class": name, "nitrogen": float(3 * ndvi[y, x])}
            features.append(
                {"type": "Feature", "properties": fields, "geometry": {"type": "Polygon", "coordinates": [ring]}}
            )
    return json.dumps({"type": "FeatureCollection", "features": features})


@pytest.fixture(scope="module")
def site(tmp_path_factory, cluster):
    folder, flight = tmp_path_factory.mktemp("site"), Flight(100, 90, varied=True)
    product = avng_dask.process(flight.write(folder / "delivery"), folder / "made", **cluster)
    shutil.copytree(product, folder / "line")
    for seed, name in enumerate(("fields", "checks")):
        (folder / f"{name}.geojson").write_text(plots(avng_dask.open_l2(product), flight.landscape(), seed))
    crops = {f"crop_{number}": living.canopy(NM, 2 + number / 2, 40) for number in range(4)}
    save_table(
        folder / "crops.csv", crops | {f"soil_{number}": surfaces.soil(NM, 0.2 + number / 20) for number in range(4)}
    )
    save_table(folder / "rocks.csv", {"clay": surfaces.clay(NM, 0.3), "dark": surfaces.asphalt(NM)})
    save_table(
        folder / "covers.csv", {"crop": crops["crop_2"], "soil": surfaces.soil(NM), "road": surfaces.asphalt(NM)}
    )
    save_table(folder / "waters.csv", {f"{load} NTU": np.pi * waters.rrs(NM, 10, load, 0.6) for load in (5, 15, 25)})
    depths = np.linspace(0, 0.15, 12)
    soils = [surfaces.clay(NM, depth) * (1 + 0.2 * np.sin(99 * depth)) for depth in depths]
    avng_dask.library(
        xr.DataArray(soils, {"clay": ("spectrum", 400 * depths), "wavelength": NM}, ("spectrum", "wavelength")),
        folder / "soils.csv",
    )
    return folder


def test_every_application_chapter_has_a_command():
    assert list(CHAPTERS) == [8, *range(11, 41)] and all(CHAPTERS.values())


def has_values(file):
    if not is_image(Location.of(file)) or file.suffix == ".sli":
        return file.stat().st_size > 30
    image = open_image(file)
    mapped = [each for name, each in image.variables.items() if name not in ("longitude", "latitude")]
    return any(np.nan_to_num(each.read(window)).any() for each in mapped for window in image.frame.windows())


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_a_chapters_commands_make_their_files(chapter, site, monkeypatch):
    monkeypatch.chdir(site)
    monkeypatch.setenv("AVNG_DASHBOARD_ADDRESS", "")
    for command in [*CHAPTERS.get(NEEDS.get(chapter), [])[:1], *CHAPTERS[chapter]]:
        printed, made = run(command), site / shlex.split(command.split(" --")[0])[-1]
        assert printed and has_values(next(made.glob("sim*")) if command.startswith("process") else made), command


def test_the_walk_through_finds_the_quarry_and_the_crops(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DOCS / "examples", tmp_path / "docs" / "examples")
    Flight(varied=True).write(tmp_path / "avng-demo" / "simulated")
    for command in re.findall(r"^avng (.*)$", (DOCS / "walkthrough.md").read_text(), re.MULTILINE):
        run(command)
    minerals, crops = (json.loads((tmp_path / f"{name}.report.json").read_text()) for name in ("minerals", "crops"))
    found = {each["name"] for each in minerals["areas"]["mineral"] if each["hectares"] > 1}
    assert found >= {"kaolinite", "calcite", "dolomite", "hematite", "gypsum"}
    assert crops["overall_accuracy"] > 0.85 and (tmp_path / "cells.csv").exists()
