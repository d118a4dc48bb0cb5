"""Default settings in haze, against MODTRAN, direct 6S and real scenes. docs/accuracy.md explains the known misses."""

from functools import cache

import numpy as np
import pytest

from avng_dask.retrieval.verdict import GOOD_ERROR
from tools import aerosol as aerosol_accuracy
from tools import priors, scenes
from tools.surface_spectra import COVERS

pytestmark = pytest.mark.slow
known_miss = pytest.mark.xfail(strict=True, raises=AssertionError, reason="see Known misses in docs/accuracy.md")
under_modtran = cache(aerosol_accuracy.under_modtran)
halves = cache(aerosol_accuracy.Halves.of)


@cache
def under_6s(data, cover):
    scenes.run_ahead(aerosol_accuracy.aerosol_states())
    return [
        (state, aerosol_accuracy.under_6s(data, COVERS[cover], state)) for state in aerosol_accuracy.aerosol_states()
    ]


@pytest.mark.parametrize("cover", ["Pasadena", "farmland", "held back"])
@pytest.mark.parametrize(("aod", "limit"), [(0.1, 0.008), (0.3, 0.010), (0.5, 0.012), (0.8, 0.016)])
def test_under_modtran(cover, aod, limit, data):
    score = under_modtran(data, COVERS[cover], aod)
    assert score.rmse <= limit and abs(score.aod - aod) <= 0.1 + 0.2 * aod


@pytest.mark.parametrize("cover", ["turf and sand", pytest.param("red soils", marks=known_miss)])
def test_under_modtran_with_no_vegetation(cover, data):
    score = under_modtran(data, COVERS[cover], 0.5)
    assert score.rmse <= 0.02 and abs(score.aod - 0.5) <= 0.2


@pytest.mark.parametrize("water", [1, 4])
def test_water_vapour_in_thick_haze(water, data):
    assert under_modtran(data, COVERS["Pasadena"], 0.8, water).water_vapour == pytest.approx(water, abs=0.1)


def test_a_measured_aod_is_the_column_and_the_type_is_still_chosen(data):
    score = aerosol_accuracy.under_modtran(data, COVERS["Pasadena"], 0.8, aod=0.8)
    assert score.aod == pytest.approx(0.8) and score.rmse <= 0.016 and 0.91 <= score.albedo <= 0.97


def with_soot_measured(data, cover):
    """Soot looks like darker ground, so those states are given an AERONET inversion."""
    for state, score in under_6s(data, cover):
        is_sooty = state.aerosol == aerosol_accuracy.SOOTY
        yield state, priors.sixs_with_station(data, cover, state, is_inversion=True) if is_sooty else score


def test_reflectance_under_direct_6s(data, real_6s):
    assert max(score.rmse for _, score in with_soot_measured(data, "Pasadena")) <= 0.015


@known_miss
def test_reflectance_under_direct_6s_over_bright_leaves_and_soils(data, real_6s):
    assert max(score.rmse for _, score in under_6s(data, "held back")) <= 0.015


@pytest.mark.parametrize("cover", ["Pasadena", "farmland"])
def test_aod_under_direct_6s_from_5_km_up(cover, data, real_6s):
    for state, score in with_soot_measured(data, cover):
        if state.sensor_height_km >= 5:
            assert abs(score.aod - state.aod550) <= 0.03 + 0.1 * state.aod550 and score.rmse <= 0.015, state


@pytest.mark.parametrize("cover", COVERS)
def test_thick_soot_is_never_good_and_its_error_is_stated(cover, data, real_6s):
    for state, score in under_6s(data, cover):
        if state.aerosol == aerosol_accuracy.SOOTY and state.aod550 > 0.5:
            assert score.expected_error > GOOD_ERROR and 0.5 < score.rmse / score.error_if_sooty < 2, state


def test_stated_uncertainty_covers_the_errors(data, real_6s):
    scores = [under_modtran(data, names, aod) for names in COVERS.values() for aod in aerosol_accuracy.MODTRAN_AODS]
    scores += [score for cover in COVERS for _, score in under_6s(data, cover)]
    assert 0.90 <= np.mean([score.within_two_sigma for score in scores]) <= 0.99


@pytest.mark.parametrize(
    ("radius_m", "height_km"), [(50, 2), (50, 5), (50, 20), (500, 20), pytest.param(500, 5, marks=known_miss)]
)
def test_dark_discs_against_6s(radius_m, height_km, real_6s):
    assert aerosol_accuracy.dark_disc(radius_m, height_km).removed >= 0.8


def test_real_scenes(data):
    found = aerosol_accuracy.real_scenes(data)
    assert found["sea at 860 nm, lowest hundredth"] > -0.003
    assert found["thin cloud flagged"] >= 0.8 and found["clear ground flagged"] < 0.02
    assert found["shadow flagged"] >= 0.9 and found["asphalt flagged"] < 0.05
    assert abs(found["vapour, shadow over sun"] - 1) <= 0.15 and found["apron's vapour within 10%"] >= 0.96


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=known_miss) if "apron" in name else name for name in aerosol_accuracy.REAL_SCENES],
)
def test_each_half_of_a_real_scene_gives_the_reflectance_of_the_whole(name, data):
    assert halves(data / name).worst_difference <= 0.008


def test_halves_agree_in_aod_within_their_stated_errors(data):
    found = [halves(data / name) for name in aerosol_accuracy.REAL_SCENES]
    assert np.mean([np.less_equal(each.disagreements, 2) for each in found]) >= 0.9
    assert max(each.worst_difference for each in found) <= 0.012  # the known miss gets no worse


def test_rrs_under_thick_haze_from_low_down(real_6s):
    error, _ = aerosol_accuracy.over_water(aerosol_accuracy.LOW_OVER_WATER)
    assert error <= 20
