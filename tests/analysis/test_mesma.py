import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import nnls

import avng_dask
from avng_dask.analysis.mesma import Mesma
from tests.analysis.cubes import GROUNDS, as_array, mixtures, polygons
from tests.analysis.scenes import SOME, layers_last
from tests.support import refused
from tools.scenes import NM

RANDOM = np.random.default_rng(0)
CLASSES = np.repeat(np.arange(3), 4)
SPECTRA = np.array(list(GROUNDS.values()))[:, SOME][CLASSES] * RANDOM.uniform(0.85, 1.15, (12, len(SOME)))


def library(spectra=SPECTRA, classes=CLASSES):
    coords = {"kind": ("spectrum", np.array(list(GROUNDS))[classes]), "wavelength": NM[SOME]}
    return xr.DataArray(spectra, coords, ("spectrum", "wavelength"), "reflectance")


def by_scipy(pixel):
    """The best model of each size; a larger one must cut the misfit by 5%."""
    amounts, misfit = np.zeros(12), np.linalg.norm(pixel)
    for size in (1, 2, 3):
        models = [list(each) for each in itertools.combinations(range(12), size) if len(set(CLASSES[[*each]])) == size]
        (fitted, left), model = min(((nnls(SPECTRA[each].T, pixel), each) for each in models), key=lambda it: it[0][1])
        if left < 0.95 * misfit:
            amounts, misfit = np.zeros(12), left
            amounts[model] = fitted
    return amounts, misfit / np.sqrt(len(pixel))


def test_it_agrees_with_an_exhaustive_search_by_scipy():
    values = mixtures(10, 10, noise=0.01)[0].values[SOME].reshape(len(SOME), -1)
    found = Mesma(SPECTRA, CLASSES, 3).unmix(values)
    amounts, residual = map(np.array, zip(*map(by_scipy, values.T.astype(float)), strict=True))
    by_class = amounts.reshape(-1, 3, 4)
    assert set((amounts > 0).sum(axis=1)) == {1, 2, 3}
    np.testing.assert_allclose(found.amounts.T, by_class.sum(axis=2), atol=1e-8)
    np.testing.assert_allclose(found.residual, residual, atol=1e-8)
    np.testing.assert_array_equal(
        found.spectrum.T, (by_class.argmax(axis=2) + np.array([1, 5, 9])) * by_class.any(axis=2)
    )


def test_shade_and_the_spectra_used_are_mapped_and_the_model_is_saved(tmp_path):
    pixels = np.array([0.7 * (0.25 * SPECTRA[1] + 0.75 * SPECTRA[6]), 0.9 * SPECTRA[11], np.full(len(SOME), np.nan)])
    cube, model = as_array(pixels.T[:, None], NM[SOME]), tmp_path / "model.npz"
    made = avng_dask.unmix(cube, tmp_path / "a.zarr", library=library(), field="kind", method="mesma", save_model=model)
    found = xr.open_zarr(made)
    assert list(found.endmember.values) == list(GROUNDS)
    np.testing.assert_allclose(layers_last(found.fraction)[0], [[0.25, 0.75, 0], [0, 0, 1], [np.nan] * 3], atol=1e-4)
    np.testing.assert_allclose(found.shade[0], [0.3, 0.1, np.nan], atol=1e-4)
    assert layers_last(found.spectrum_used)[0, :2].tolist() == [[2, 7, 0], [0, 0, 12]]
    np.testing.assert_array_equal(avng_dask.unmix(cube, model=model).fraction, found.fraction)


@pytest.mark.parametrize("method", ["fixed", "mesma"])
def test_polygons_serve_as_the_library(method):
    cube, fractions = mixtures()
    for number, spectrum in enumerate(GROUNDS.values()):
        cube[:, 2 * number : 2 * number + 2, :2] = spectrum[:, None, None]
    plots = polygons([(name, 2 * number, 0, 2 * number + 2, 2) for number, name in enumerate(GROUNDS)])
    found = avng_dask.unmix(cube[SOME], library=plots, method=method).fraction.sel(endmember=list(GROUNDS))
    np.testing.assert_allclose(found[:, 6:], fractions[:, 6:], atol=1e-3)


def test_found_endmembers_are_saved_as_a_library_that_gives_the_same_map(tmp_path):
    cube = mixtures(noise=0.001)[0][SOME]
    made = avng_dask.unmix(cube, tmp_path / "a.zarr", endmembers=3)
    again = avng_dask.unmix(cube, library=made.others["endmembers.csv"])
    np.testing.assert_allclose(again.fraction, xr.open_zarr(made).fraction, atol=1e-3)
    assert (tmp_path / "a.endmembers.png").read_bytes().startswith(b"\x89PNG")


def test_refusals():
    cube = mixtures()[0][SOME]
    with refused("over the limit of 200,000", "fewer spectra"):
        avng_dask.unmix(
            cube, library=library(np.tile(SPECTRA, (20, 1)), np.tile(CLASSES, 20)), field="kind", method="mesma"
        )
    with refused("mesma needs a --library"):
        avng_dask.unmix(cube, method="mesma", endmembers=3)
    with refused("shade makes up the sum"):
        avng_dask.unmix(cube, library=library(), method="mesma", constraint="full")
