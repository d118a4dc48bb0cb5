"""Runs the commands of docs/chapters.md and docs/walkthrough.md as they are printed."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from avng_dask.cli import app
from avng_dask.raster.opening import is_image, open_image
from avng_dask.simulation.flight import Flight
from avng_dask.storage.location import Location
from tests.analysis.test_summarise import rows_of
from tests.site import write_site

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[2] / "docs"
ROWS = re.findall(r"^\| (\d+) [^|]*\|(.*)\|$", (DOCS / "chapters.md").read_text(), re.MULTILINE)
CHAPTERS = {int(number): re.findall(r"`avng (.*?)`", cell) for number, cell in ROWS}
NEEDS = {37: 15}  # a chapter that takes another's file


def run(command):
    done = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory, cluster):
    folder = tmp_path_factory.mktemp("site")
    shutil.copytree(write_site(folder, cluster, "made"), folder / "line")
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
    printed = re.findall(r"^\| ([a-z ]+) \| [\d.]+ \| ([\d.]+) ", (DOCS / "walkthrough.md").read_text(), re.MULTILINE)
    written = {row["class"]: float(row["adjusted_hectares"]) for row in rows_of(tmp_path / "figure.classes.csv")}
    assert written == pytest.approx({name: float(hectares) for name, hectares in printed}, abs=2)
