import importlib
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from typer.testing import CliRunner

import avng_dask
from avng_dask import correction, layers
from avng_dask.cli import app
from avng_dask.layers.registry import all_layers, optional_layers
from avng_dask.retrieval.quality import FLAG_NAMES
from avng_dask.storage import records
from avng_dask.storage.location import Location
from tests.support import refused, small_scene

TOY = """
from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Picture, Plane

GLARE = Plane("glare", {"long_name": "green radiance over the line's brightest", "units": "1"}, Picture("Toy glare"))


class Toy(Layer):
    name = "toy"
    summary = "a toy for the tests"
    variables = (GLARE,)

    def survey(self, rows, setup):
        return rows.radiance[:, 35].max()

    def fit(self, surveys, setup, scene, sampled):
        return max(surveys)

    def warnings(self, fit):
        return ["This is a toy."]

    def map(self, block, fit):
        return {GLARE: block.rows.radiance[:, 35] / fit}


LAYERS = (Toy(),)
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """One new file, as if it lay in avng_dask/layers."""
    (folder := tmp_path / "layers").mkdir()
    (folder / "toy.py").write_text(TOY)
    monkeypatch.setattr(layers, "__path__", [*layers.__path__, str(folder)])
    importlib.invalidate_caches()
    yield
    sys.modules.pop("avng_dask.layers.toy", None)


def test_a_layer_in_one_new_file_reaches_help_store_export_and_report(toy, tmp_path, cluster):
    scene, run = small_scene(), CliRunner().invoke
    assert re.search(r"toy +a toy for the tests", run(app, ["process", "--help"]).output)
    places = [str(scene.write(tmp_path / "line")), str(tmp_path / "out")]
    done = run(app, ["process", *places, "--products", "toy", "--json", "--scheduler", cluster["scheduler"]])
    result = json.loads(done.stdout)
    glare = xr.open_zarr(result["l2"]).glare
    np.testing.assert_allclose(glare, scene.radiance[:, 35] / scene.radiance[:, 35].max())
    assert glare.long_name.startswith("green radiance")
    with rasterio.open(avng_dask.export(result["product"], tmp_path / "glare.tif", variable="glare")) as exported:
        assert np.nanmax(exported.read()) == 1
    report = Path(result["report"])
    assert 'alt="Map: Toy glare"' in report.read_text() and "This is a toy." in report.read_text()
    assert "glare" in json.loads(report.with_suffix(".json").read_text())["layers"]


def test_an_unknown_layer_is_refused_with_the_choices():
    with refused("'products'", "no layer 'toy'", "ch4", "o2a"):
        avng_dask.Settings.load(products="toy")


def test_no_two_layers_share_a_name_or_a_variable():
    for names in ([layer.name for layer in all_layers()], [v.name for layer in all_layers() for v in layer.variables]):
        assert len(set(names)) == len(names)


def test_the_correction_names_no_optional_layer():
    optional = optional_layers().values()
    names = {layer.name for layer in optional} | {each.name for layer in optional for each in layer.variables}
    names -= set(FLAG_NAMES.values())  # `cloud` and `snow` are flags too
    modules = {type(layer).__module__ for layer in optional}
    files = sorted(Path(correction.__file__).parent.glob("*.py"))
    assert len(files) > 10 and len(names) > 10
    for file in files:
        assert not set(re.findall(r"\w+", file.read_text())) & names, file.name
        assert not any(module in file.read_text() for module in modules), file.name


def test_a_reflectance_layer_runs_within_the_correction(bench):
    scene = small_scene()
    scene.radiance[0, :, 0] = -9999
    l2 = avng_dask.open_l2(bench.process(scene, products="ndvi"))
    near, red = (l2.reflectance.sel(wavelength=nm, method="nearest").values for nm in (862, 661))
    np.testing.assert_allclose(l2.ndvi, (near - red) / (near + red), atol=1e-6)


def test_a_checkpoint_of_another_release_or_a_damaged_one_is_passed_over(tmp_path):
    file = tmp_path / "scene.npz"
    np.savez(file, facts=np.array("{}"))
    assert records.load(Location.of(file)) is None
    np.savez(file, structure=np.array(json.dumps({"record": ["pathlib", "Path"], "fields": {"items": {}}})))
    assert records.load(Location.of(file)) is None
    file.write_bytes(file.read_bytes()[:50])
    assert records.load(Location.of(file)) is None
