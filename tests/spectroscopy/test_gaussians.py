import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import savgol_filter

from avng_dask import AvngError
from avng_dask.spectroscopy.features import continuum_removed, decompose, smoothed

NM = np.arange(500.0, 801, 5)
HIDDEN = [(630, 0.3, 25), (675, 0.45, 16)]
APART = [(560, 0.05, 12), (650, 0.5, 20), (740, 0.1, 12)]


def depth(parts, nm=NM):
    return sum(amplitude * np.exp(-0.5 * ((nm - centre) / sigma) ** 2) for centre, amplitude, sigma in parts)


def spectra(parts, noise=0.0, count=1, nm=NM):
    clean = (1 - depth(parts, nm)) * nm / 2000
    return (clean[:, None] + np.random.default_rng(0).normal(0, noise, (len(nm), count))).astype(np.float32)


@pytest.mark.parametrize("parts", [HIDDEN[:1], HIDDEN, APART])
@pytest.mark.parametrize("spacing", [1, 5, 10])
def test_known_gaussians_are_recovered(parts, spacing):
    nm = np.arange(500.0, 801, spacing)
    found = np.array(decompose(spectra(parts, nm=nm), nm, len(parts)))[..., 0].T
    assert (abs(found - parts) < (0.3, 0.005, 0.3)).all()


def test_noisy_fits_are_scipys_optimum():
    values = spectra(HIDDEN, 0.002, 20)
    depths = 1 - continuum_removed(smoothed(values, NM), NM).T
    for ours, seen in zip(np.array(decompose(values, NM, 2), float).T, depths, strict=True):
        best = least_squares(lambda flat, seen=seen: depth(flat.reshape(-1, 3)) - seen, np.ravel(HIDDEN))
        assert ((depth(ours) - seen) ** 2).sum() < 1.01 * 2 * best.cost


def test_smoothing_is_savitzky_golay_and_stops_at_gaps():
    values = spectra(HIDDEN, 0.01)
    np.testing.assert_allclose(smoothed(values, NM), savgol_filter(values, 5, 2, axis=0), atol=1e-6)
    step = np.where(NM > 650, 0.1, 0.5).astype(np.float32)[:, None]
    np.testing.assert_allclose(smoothed(step, NM + 100 * (NM > 650)), step, atol=1e-6)


def test_flat_and_missing_pixels_have_no_centre_and_sway_no_other():
    values = spectra(HIDDEN, 0.002, 37)
    values[:, 0], values[7, 1] = 0.3, np.nan
    found = decompose(values, NM, 2)
    assert np.isnan(found.centre[:, :2]).all()
    np.testing.assert_array_equal(found.amplitude[:, :2], [[0, np.nan]] * 2)
    np.testing.assert_array_equal(np.array(found)[..., 9:10], decompose(values[:, 9:10], NM, 2))


def test_too_few_bands_are_refused():
    with pytest.raises(AvngError, match="3 Gaussians need 11 bands, and the window holds 9"):
        decompose(spectra(HIDDEN)[:9], NM[:9], 3)
