"""The shared awkward deliveries, each against the clean one, and real scenes as they stand."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import avng_dask
from avng_dask.retrieval.quality import Quality
from tests.support import refused
from tools.accuracy import SCORED, Bench

LINE = "ang20180325t061759"
# With the air given, a pixel's reflectance does not depend on which other rows hold data.
AIR = {"aod": 0.2, "water_vapour": 1.5, "wavelength_shift": 0, "co2": 410, "polish": False}


@pytest.fixture(scope="module")
def awkward(data):
    return data / "awkward" / "deliveries"


@pytest.fixture(scope="module")
def expected(awkward, cluster, tmp_path_factory):
    return Bench(None, tmp_path_factory.mktemp("expected"), cluster).l2(awkward / "clean", **AIR)


def assert_like(l2, expected, atol=0.0, degrees=1e-7):
    np.testing.assert_allclose(l2.reflectance[SCORED], expected.reflectance[SCORED], rtol=0, atol=atol)
    for name in ("longitude", "latitude", "elevation"):
        np.testing.assert_allclose(l2[name], expected[name], rtol=0, atol=degrees)


@pytest.mark.parametrize("source", ["names-2023", "zipped", f"folder-per-kind/rdn/{LINE}_rdn_v2z4_clip"])
def test_forms_of_the_same_numbers(source, awkward, bench, expected):
    assert_like(bench.l2(awkward / source, **AIR), expected)


def test_band_mask(awkward, bench, expected):
    """Its wavelengths and positions are rounded to float32."""
    assert_like(bench.l2(awkward / "band-mask", **AIR), expected, atol=1.01e-4, degrees=np.spacing(np.float32(73)) / 2)


def test_folder_per_kind_by_line(awkward, bench, expected):
    assert_like(bench.l2(awkward / "folder-per-kind", line=LINE, **AIR), expected)
    with refused("holds 2 lines", "--line", "--all"):
        bench.process(awkward / "folder-per-kind")


def test_gain_file(awkward, bench, expected):
    read, true = (avng_dask.open_delivery(awkward / name).radiance for name in ("gain-file", "clean"))
    assert abs(read - true).max() <= 0.501 / 300  # half a count
    assert_like(bench.l2(awkward / "gain-file", **AIR), expected, atol=0.003)


def test_sun_swapped(awkward):
    line = avng_dask.open_delivery(awkward / "sun-swapped")
    np.testing.assert_allclose(line.sun_zenith, 40.4, atol=0.05)
    np.testing.assert_allclose(line.sun_azimuth, 54.8, atol=0.05)
    assert "swapped" in line.warnings and "put back" in line.warnings
    assert avng_dask.open_delivery(awkward / "clean").warnings == ""


@pytest.mark.parametrize(("name", "row"), [("unlocated-loc", 2), ("unlocated-igm", 3), ("scaled-fill", 0)])
def test_a_row_of_no_data(name, row, awkward, bench, expected, tmp_path):
    product = bench.process(awkward / name, **AIR)
    l2 = avng_dask.open_l2(product).load()
    assert (l2.quality[row] == Quality.NO_DATA).all() and l2.reflectance[:, row].isnull().all()
    assert l2.latitude[row].isnull().all() == name.startswith("unlocated")
    assert_like(l2.drop_isel(y=row), expected.drop_isel(y=row), atol=0.002)  # its neighbours lose some surroundings
    with rasterio.open(avng_dask.export(product, tmp_path / "a.tif", bands=[650])) as tif:
        assert tif.crs == "EPSG:32643" and max(tif.shape) < 16


def test_hills_runs_as_it_stands(data, bench):
    product = bench.process(data / "scenes" / "hills")
    l2 = avng_dask.open_l2(product)
    assert l2.wavelength[[0, -1]].values.tolist() == [376.44, 2500.12]
    assert (
        l2.reflectance[SCORED].notnull().all()
        and 0.1 < l2.reflectance.sel(wavelength=860, method="nearest").mean() < 0.5
    )
    assert (l2.time == np.datetime64("2016-09-10T18:57:02")).all()
    assert not [warning for warning in avng_dask.info(product)["warnings"] if "sun" in warning]


def test_a_real_classic_scene_can_be_selected_by_wavelength(data):
    line = avng_dask.open_delivery(data / "scenes" / "coast")
    assert isinstance(red := line.radiance.sel(wavelength=660, method="nearest"), xr.DataArray)
    assert abs(red.wavelength - 660) < 5
