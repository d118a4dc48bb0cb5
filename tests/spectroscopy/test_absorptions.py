import numpy as np
import pytest
from spectral.algorithms.continuum import remove_continuum

from avng_dask.spectroscopy.features import continuum_removed, fit_features, measure_feature

NM = np.arange(2100.0, 2401, 5)


def dip(centre, depth, sigma, nm=NM):
    return 1 - depth * np.exp(-0.5 * ((nm - centre) / sigma) ** 2)


def columns(*spectra):
    return np.stack(spectra, axis=1).astype(np.float32)


def rough_spectra(count=150):
    random = np.random.default_rng(0)
    nm = np.sort(random.uniform(400, 2500, 120))
    return nm, (0.5 + np.cumsum(random.normal(0, 0.01, (len(nm), count)), axis=0)).astype(np.float32)


def test_the_hull_agrees_with_spectral_python():
    nm, values = rough_spectra()
    expected = remove_continuum(values.T.astype(float), nm).T
    np.testing.assert_allclose(continuum_removed(values, nm), expected, atol=2e-6)


def test_a_straight_continuum_joins_the_ends():
    removed = continuum_removed(columns([0.2, 0.6, 0.15, 0.4]), np.array([500, 600, 600, 700]), straight=True)
    np.testing.assert_allclose(removed[:, 0], [1, 2, 0.5, 1], rtol=1e-6)


@pytest.mark.parametrize("bands", [1, 2])
def test_too_few_bands_hold_no_feature(bands):
    feature = measure_feature(columns([0.2, 0.3][:bands]), NM[:bands])
    assert feature.depth == 0 and feature.area == 0 and np.isnan(feature.position)


def test_unsorted_bands_are_refused():
    with pytest.raises(ValueError, match="ascending"):
        continuum_removed(columns(dip(2200, 0.2, 20)), NM[::-1])


def test_bad_pixels_are_nan_and_a_straight_one_has_no_position():
    holed = np.where(NM == 2200, np.nan, 0.3)
    values = columns(holed, 0 * NM, 0 * NM - 0.01, NM / 7000)
    feature = measure_feature(values, NM)
    np.testing.assert_array_equal(feature.depth, [np.nan, np.nan, np.nan, 0])
    assert np.isnan(feature.position).all() and np.isnan(feature.width).all()
    fit = fit_features(values, dip(2200, 0.2, 20)[None], NM).fit
    np.testing.assert_array_equal(fit, [[np.nan, np.nan, np.nan, 0]])


@pytest.mark.parametrize("spacing", [1, 5, 10])
@pytest.mark.parametrize("straight", [False, True])
def test_a_gaussian_on_a_slope_is_measured_at_any_spacing(spacing, straight):
    nm = np.arange(2100.0, 2401, spacing)
    feature = measure_feature(columns(dip(2247.3, 0.3, 20, nm) * (nm - 1500) / 2000), nm, straight)
    area = 0.3 * 20 * np.sqrt(2 * np.pi)
    assert feature.position[0] == pytest.approx(2247.3, abs=0.15)
    assert feature.depth[0] == pytest.approx(0.3, abs=0.001)
    assert feature.width[0] == pytest.approx(2.3548 * 20, rel=0.01)
    assert feature.area[0] == pytest.approx(area, rel=0.001)
    assert feature.integrated_depth[0] == pytest.approx((1 - dip(2247.3, 0.3, 20)).sum(), rel=0.001)


def test_no_parabola_is_drawn_across_a_gap():
    feature = measure_feature(columns([1, 0.9, 0.7, 0.75, 1]), np.array([1330, 1335, 1340, 1450, 1455]))
    assert feature.position[0] == 1340 and feature.depth[0] == pytest.approx(0.3)


def test_feature_fitting_gives_the_scale_of_the_right_reference():
    references = np.stack([0.8 * dip(2200, 0.4, 15), dip(2330, 0.3, 20), 0 * NM + 0.5])
    found = fit_features(columns(dip(2200, 0.1, 15) * NM / 9000), references, NM)
    np.testing.assert_allclose(found.fit[:, 0], [1, 0, 0], atol=1e-4)
    np.testing.assert_allclose(found.scale[:, 0], [0.25, 0, 0], atol=1e-4)
    assert found.residual[0] < 1e-4 < 0.02 < found.residual[1]


def test_the_fit_is_the_correlation_of_the_hull_quotients():
    nm, values = rough_spectra(8)
    expected = np.corrcoef(remove_continuum(values.T.astype(float), nm)).clip(0)
    np.testing.assert_allclose(fit_features(values, values.T, nm).fit, expected, atol=1e-4)


def test_no_pixel_sways_another():
    nm, values = rough_spectra()
    for part in (slice(3, 4), slice(61, 140)):
        for whole, alone in zip(measure_feature(values, nm), measure_feature(values[:, part], nm), strict=True):
            np.testing.assert_array_equal(whole[part], alone)
        fits = (fit_features(each, values.T[:3], nm) for each in (values, values[:, part]))
        for whole, alone in zip(*fits, strict=True):
            np.testing.assert_array_equal(whole[:, part], alone)
