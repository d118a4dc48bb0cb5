import numpy as np
import pytest

from avng_dask.formats.deliveries.delivery import in_nanometres
from avng_dask.raster.wavelengths import StatedBands, guessed_widths, sorted_bands
from tools.scenes import NM

OVERLAPPING = np.r_[np.arange(370, 670, 9.7), np.arange(655, 1270, 9.6), np.arange(1253, 2500, 10.0)]


@pytest.mark.parametrize(("wavelength", "extremes"), [(NM, (5.585, 6.022)), (OVERLAPPING, (10, 10))])
def test_cubes_and_deliveries_guess_the_same_widths(wavelength, extremes):
    bands, order = sorted_bands(StatedBands(wavelength), "a cube")
    np.testing.assert_array_equal(bands.fwhm, in_nanometres("a delivery", wavelength, None)[1][order])
    assert (bands.fwhm.min(), bands.fwhm.max()) == pytest.approx(extremes, abs=1e-3)


def test_the_order_of_the_bands_changes_no_width():
    shuffled = np.random.default_rng(0).permutation(len(NM))
    np.testing.assert_array_equal(guessed_widths(NM[shuffled]), guessed_widths(NM)[shuffled])


def test_multispectral_bands_are_no_wider_than_such_sensors_have_them():
    landsat = np.array([2200.0, 480, 560, 655, 865, 1610])
    np.testing.assert_allclose(guessed_widths(landsat), 0.07 * landsat)
