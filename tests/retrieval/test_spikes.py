"""The spikes in the gas bands of dark ground go, and real features stay. tools/spikes.py holds the methods."""

import json

import numpy as np
import pytest

from avng_dask.bands import in_windows
from avng_dask.nodata import FILL
from avng_dask.retrieval.spikes import WINDOWS_NM
from avng_dask.simulation import surfaces
from tools.scenes import BANDS, NM, STATE, WATER_VAPOUR, Scene, atmosphere_for, by_own_model, corrected, side_by_side
from tools.spikes import FEATURE_GROUNDS, FEATURES_NM, REGIONS, features_kept, region_spikes, spikes, worst_loss

KNOWN = {"aod": STATE.aod550, "aerosol": "continental", "aerosol_height": 2, "adjacency": False}
KNOWN |= {"water_vapour": WATER_VAPOUR, "wavelength_shift": 0, "co2": 402}
FILTERED = in_windows(NM, WINDOWS_NM) & BANDS.good


def with_stray_light(spectra):
    """0.003 of the sun in every band."""
    scene = by_own_model(side_by_side(spectra))
    scene.radiance += (0.003 / np.pi * atmosphere_for().irradiance[:, None]).astype(np.float32)
    return scene


def unfiltered(scene, polished):
    return (corrected(scene, polish=False, **KNOWN).reflectance * polished.polishing_gain).values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit"), [("car park", 0.008), ("asphalt", 0.008), ("sea", 0.004), ("shadow", 0.015)]
)
def test_real_dark_ground_has_no_spikes_unless_polishing_is_off(name, limit, data):
    rough, polished = (max(map(abs, region_spikes(data, REGIONS[name], polish))) for polish in (False, True))
    assert polished < limit < rough


@pytest.mark.slow
@pytest.mark.parametrize(("ground", "tolerance"), [("car park", 0.1), ("walk", 0.06), ("asphalt", 0.3)])
def test_features_in_real_radiance_stay(ground, tolerance, data):
    """The asphalt reflects 0.035, and is seen at 10 nm through humid air."""
    kept = features_kept(data, FEATURE_GROUNDS[ground], FEATURES_NM)
    assert kept == pytest.approx(dict.fromkeys(FEATURES_NM, 1), abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("ground", ["car park", "asphalt"])
def test_the_uncertainty_covers_what_is_lost_of_a_feature_like_a_vapour_band(ground, data):
    assert worst_loss(data, FEATURE_GROUNDS[ground]) < 2


@pytest.mark.slow
def test_gas_plume_layers_do_not_depend_on_polishing(data):
    scene = Scene.read(data / "india")
    on, off = (corrected(scene, polish=polish, products="ch4,co2", aod=0.2) for polish in (True, False))
    for name in ("ch4_enhancement", "co2_enhancement"):
        assert np.isfinite(on[name]).any()
        np.testing.assert_array_equal(on[name], off[name])


def test_stray_light_is_removed_with_no_reference_pixels_and_other_bands_are_untouched():
    scene = with_stray_light([np.full_like(NM, 0.04)])
    l2 = corrected(scene, **KNOWN)
    before, after = unfiltered(scene, l2)[:, 0, 0], l2.reflectance.values[:, 0, 0]
    assert (l2.polishing_gain == 1).all()
    assert min(spikes(l2, before)) > 0.01 and max(map(abs, spikes(l2, after))) < 0.008
    np.testing.assert_array_equal(after[~FILTERED], before[~FILTERED])


def test_spectra_without_spikes_are_left_as_they_are():
    scene = by_own_model(side_by_side([surfaces.soil(NM), surfaces.clay(NM), np.full_like(NM, 0.03)]))
    l2 = corrected(scene, **KNOWN)
    np.testing.assert_allclose(l2.reflectance[FILTERED], unfiltered(scene, l2)[FILTERED], atol=1.1e-4)


def test_a_missing_band_stays_missing_and_spoils_no_other():
    scene, lost = with_stray_light([np.full_like(NM, 0.04)] * 200), BANDS.nearest(1130)
    scene.radiance[0, lost, 150] = FILL
    l2 = corrected(scene, **KNOWN)
    found, window = l2.reflectance.values[:, 0], in_windows(NM, WINDOWS_NM[1:2])
    assert np.flatnonzero(np.isnan(found[:, 150]) & BANDS.good).tolist() == [lost]
    np.testing.assert_allclose(found[window, 150], unfiltered(scene, l2)[window, 0, 150], atol=1.1e-4)
    assert np.ptp(np.delete(found[FILTERED], 150, axis=1), axis=1).max() == 0


def test_stray_light_does_not_pass_for_less_carbon_dioxide():
    fitted = KNOWN | {"co2": None}
    scenes = by_own_model(side_by_side([np.full_like(NM, 0.3)])), with_stray_light([np.full_like(NM, 0.3)])
    clean, offset = (json.loads(corrected(scene, **fitted).scene)["effective_co2_ppm"] for scene in scenes)
    assert offset == pytest.approx(clean, abs=10)
