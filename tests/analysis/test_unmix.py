import json

import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import avng_dask
from avng_dask.analysis.unmix import unmix
from avng_dask.raster.frame import Window
from avng_dask.raster.opening import open_image
from tests.analysis.cubes import GROUNDS, mixtures
from tests.analysis.scenes import LIBRARY
from tests.support import refused


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".hdr", ".nc"])
def test_fractions_come_back_in_the_librarys_order(suffix, tmp_path):
    (cube, fractions), names = mixtures(), ["zèbre", "=crop", "a, {b}"]
    cube[:, 0, 0] = fractions[:, 0, 0] = np.nan
    made = avng_dask.unmix(cube * 0.7, tmp_path / f"a{suffix}", library=LIBRARY.assign_coords(spectrum=names))
    variables, whole = open_image(made).variables, Window(slice(0, 12), slice(0, 9))
    assert variables["fraction"].labels == tuple(names) and np.nanmax(variables["residual"].read(whole)) < 1e-5
    np.testing.assert_allclose(variables["fraction"].read(whole), fractions, atol=1e-4)


@settings(max_examples=40)
@given(st.integers(0, 2**31), st.integers(2, 9))
def test_unmixing_agrees_with_scipy(seed, count):
    random = np.random.default_rng(seed)
    endmembers, values = random.uniform(0, 1, (count, 12)), np.float32(random.uniform(-0.1, 1, (12, 8)))
    wanted, misfit = zip(*(scipy.optimize.nnls(endmembers.T, pixel) for pixel in values.T), strict=True)
    found = unmix(values, endmembers, "non-negative")
    np.testing.assert_allclose(found.fractions.T, wanted, atol=1e-4)
    np.testing.assert_allclose(found.residual, np.divide(misfit, np.sqrt(12)), atol=1e-5)
    summing = [
        scipy.optimize.nnls(np.vstack([endmembers.T, np.full(count, 1e5)]), np.r_[pixel, 1e5])[0] for pixel in values.T
    ]
    np.testing.assert_allclose(unmix(values, endmembers, "full").fractions.T, summing, atol=1e-4)


def test_pixel_purity_finds_lone_pure_pixels():
    cube, fractions = mixtures(170, 9, noise=0.001)
    cube = 0.7 * cube + 0.3 * LIBRARY.mean("spectrum")
    places = [(3, 4), (90, 0), (169, 8)]
    for (row, column), pure in zip(places, GROUNDS.values(), strict=True):
        cube[:, row, column] = pure
    found = avng_dask.unmix(cube, endmembers=3)
    listed = [(each["row"], each["column"]) for each in json.loads(found.report)["endmembers"]]
    assert sorted(listed) == places
    wanted = 0.7 * fractions[[places.index(place) for place in listed]] + 0.1
    assert np.median(abs(found.fraction - wanted)) < 0.005


def test_a_library_that_cannot_unmix_is_refused():
    cube = mixtures()[0]
    twice = xr.concat([LIBRARY, LIBRARY[:1].assign_coords(spectrum=["again"])], "spectrum")
    for options, cause in (
        ({"library": twice}, "'again' is a copy"),
        ({"library": LIBRARY, "bands": "660,860"}, "2 to 2 endmembers, not 3"),
        ({"library": LIBRARY.sel(wavelength=slice(0, 900))}, "covers 104 of the"),
        ({"endmembers": 6}, "fewer than 6 distinct materials"),
        ({}, "give one of"),
    ):
        with refused(cause):
            avng_dask.unmix(cube, **options)
