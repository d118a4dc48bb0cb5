"""Every output says what it was made from."""

import hashlib
import json
import shlex
import shutil
from pathlib import Path

import pytest
import xarray as xr
from typer.testing import CliRunner

import avng_dask
from avng_dask.cli import app
from tests.analysis.cubes import GROUNDS, mixtures, save_table
from tests.campaign.support import FAR, FIRST, SECOND, flat_scene
from tests.support import digests

pytestmark = pytest.mark.slow


def run(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def outputs_of(line, folder):
    """By the kind that `info` should call them. The last two are made from a map."""
    model = folder / "model.npz"
    maps = [avng_dask.derive(line, folder / f"ndvi{each}", layers="ndvi") for each in (".zarr", ".nc", ".tif", ".hdr")]
    maps.append(avng_dask.classify(line, folder / "k.zarr", method="kmeans", clusters=2, save_model=model))
    maps.append(avng_dask.mosaic([line], folder / "mosaic.zarr", brdf=False))
    maps.append(avng_dask.change(maps[0], maps[1], folder / "change.zarr"))
    tables = [avng_dask.summarise(maps[0], folder / f"table{each}") for each in (".csv", ".xlsx", ".gpkg")]
    return {"map": maps, "table": tables, "model": [model], "export": [avng_dask.export(line, folder / "cube.tif")]}


def test_every_output_names_its_run_and_repeats_its_warnings(three_lines, tmp_path, caplog):
    facts = avng_dask.info(three_lines / FAR)
    report = json.loads(next((three_lines / FAR).rglob("report.json")).read_text())
    assert report["verdict"] == "poor" and report["warnings"]
    warnings = [f"{FAR} (poor): {warning}" for warning in report["warnings"]]
    for kind, files in outputs_of(three_lines / FAR, tmp_path).items():
        for file in files:
            found = avng_dask.info(file)
            (source,) = found["provenance"]["sources"]
            assert (found["kind"], found["warnings"], found["reprocessed"]) == (kind, warnings, []), file
            assert (source["run_key"], source["state"], source["settings"]["aod"]) == (facts["run_key"], "current", 0.2)
    assert warnings[0] in caplog.text
    assert json.loads(avng_dask.derive(three_lines / FAR, layers="ndvi").report)["warnings"] == warnings
    applied = avng_dask.classify(three_lines / FIRST, tmp_path / "other.nc", model=tmp_path / "model.npz")
    assert set(warnings) <= set(applied.report["warnings"])  # the model was fitted on the poor line


def test_info_says_which_source_was_reprocessed_or_is_gone(campaign, cluster, tmp_path):
    made = avng_dask.mosaic([campaign / FIRST, campaign / SECOND], tmp_path / "mosaic.nc", brdf=False)
    ndvi = avng_dask.derive(made, tmp_path / "ndvi.tif", layers="ndvi")
    again = avng_dask.process(flat_scene().write(tmp_path / FIRST, FIRST), campaign, aod=0.3, **cluster)
    shutil.rmtree(campaign / SECOND)
    found = avng_dask.info(ndvi)
    assert [each["state"] for each in found["provenance"]["sources"]] == ["reprocessed", "unknown"]
    assert found["reprocessed"] == [FIRST] and avng_dask.info(again)["run_key"] in found["warnings"][0]
    printed = run("info", ndvi.file)
    assert f"{FIRST} has been reprocessed since" in printed and "no longer there" in printed


def test_the_stored_command_makes_the_same_map_and_inputs_are_hashed(three_lines, tmp_path):
    library = save_table(tmp_path / "my library's.csv", GROUNDS)
    options = {"library": library, "constraint": "full", "bands": "400-1000,2200", "mask": "none"}
    made = avng_dask.unmix(three_lines / FIRST, tmp_path / "a.zarr", **options)
    stated = made.report["provenance"]
    assert [(each["file"], each["sha256"]) for each in stated["inputs"]] == [
        (str(library), hashlib.sha256(library.read_bytes()).hexdigest())
    ]
    run(*[tmp_path / "b.zarr" if word == "FILE" else word for word in shlex.split(stated["command"])[1:]])
    assert digests(tmp_path / "b.zarr") == digests(made)


def test_no_credential_is_stored(tmp_path, s3, monkeypatch):
    monkeypatch.setenv("AVNG_NOTIFY", "json://user:hunter2@127.0.0.1:1/hook")
    made = avng_dask.derive(mixtures()[0], str(s3 / "a.zarr"), layers="ndvi")
    stored = xr.open_zarr(made.file).avng_provenance
    assert json.loads(stored)["command"] == "avng derive <DataArray> FILE --layers ndvi" and "hunter2" not in stored


def test_the_citation_names_no_person():
    import yaml

    cited = yaml.safe_load((Path(__file__).parents[2] / "CITATION.cff").read_text())
    assert [list(author) for author in cited["authors"]] == [["name"]]
