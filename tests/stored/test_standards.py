"""Products against the CF checker, and against the STAC schemas that pystac ships."""

import json
import subprocess
from pathlib import Path

import jsonschema
import numpy as np
import pystac.extensions.eo
import pystac.validation
import pytest
import referencing
import xarray as xr

import avng_dask
from tests.support import small_scene
from tools.servers import script

pytestmark = pytest.mark.slow

MAP_INFO = {"map info": ["UTM", 1, 1, 295000, 2545000, 5, 5, 43, "North", "WGS-84", "units=Meters"]}
PIXEL_AXES = {"§4.1 Latitude Coordinate", "§4.2 Longitude Coordinate"}


@pytest.fixture(scope="module")
def products(tmp_path_factory, cluster):
    folder, layers = tmp_path_factory.mktemp("standards"), "ch4,co2,o2a,uncertainty,ndvi"
    return {
        name: avng_dask.process(
            small_scene().write(folder / name, fields=fields), folder / f"{name}-out", products=layers, **cluster
        )
        for name, fields in (("raw", None), ("mapped", MAP_INFO))
    }


def as_netcdf(store, file):
    """The checker reads no Zarr 3, whose JSON attributes have no integer types."""
    l2 = xr.open_zarr(store, decode_cf=False)
    for name, variable in l2.variables.items():
        variable.attrs.pop("_CRS", None)
        variable.encoding = {"_FillValue": None} if name in l2.dims else {}
        for codes in variable.attrs.keys() & {"flag_masks", "flag_values"}:
            variable.attrs[codes] = np.array(variable.attrs[codes], variable.dtype)
    l2.to_netcdf(file, engine="h5netcdf")
    return str(file)


def test_l2_and_its_exports_follow_cf(products, tmp_path):
    try:
        checker = script("compliance-checker")
    except FileNotFoundError:
        pytest.skip("the IOOS compliance-checker is not installed")
    files = [as_netcdf(product.l2, tmp_path / f"{name}-l2.nc") for name, product in products.items()]
    files += [avng_dask.export(product, tmp_path / f"{name}.nc") for name, product in products.items()]
    report = tmp_path / "report.json"
    subprocess.run([checker, "--test=cf:1.10", "--format=json_new", "-o", report, *files], capture_output=True)
    faults = {}
    for file, result in json.loads(report.read_text()).items():
        checks = result["cf:1.10"]["high_priorities"] + result["cf:1.10"]["medium_priorities"]
        faults[Path(file).stem] = {check["name"]: check["msgs"] for check in checks if check["msgs"]}
    assert faults.pop("raw").keys() == PIXEL_AXES
    assert faults == {"raw-l2": {}, "mapped-l2": {}, "mapped": {}}


@pytest.mark.parametrize(("name", "extensions"), [("raw", ["eo", "view"]), ("mapped", ["eo", "view", "projection"])])
def test_the_item_and_the_catalogue_follow_stac(name, extensions, products):
    folder, checked = Path(products[name].product), []
    item = json.loads((folder / "item.json").read_text())
    listings = [json.loads((folder.parent / name).read_text()) for name in ("catalog.json", "collection.json")]
    for document in (item, *listings):
        assert pystac.validation.validate_dict(document, extensions=[])
    for address in item["stac_extensions"]:
        extension, version, _ = address.split("/")[-3:]
        file = Path(pystac.extensions.eo.__file__).parent / "json-schema" / extension / f"{version}.json"
        jsonschema.validate(item, json.loads(file.read_text()), registry=referencing.Registry())  # fetches nothing
        checked.append(extension)
    assert checked == extensions
