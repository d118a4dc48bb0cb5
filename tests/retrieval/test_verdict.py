"""The expected error against true ones, the verdict that rests on it, and the warnings."""

import json
import re
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest

import avng_dask
from avng_dask.atmosphere.sun import sun_direction
from avng_dask.bands import LocalShift
from avng_dask.layers.registry import all_layers
from avng_dask.raster.line import Obs
from avng_dask.retrieval.instrument_model import Faults, Instrument, Noise, Smile
from avng_dask.retrieval.quality import Quality
from avng_dask.retrieval.spectral_fit import SpectralFit
from avng_dask.retrieval.verdict import CAUSES, ExpectedError, flag_warnings
from avng_dask.simulation import surfaces
from tests.report.support import says_what_to_do
from tests.validation.support import NOW, targets
from tools import scenes, verdicts
from tools.scenes import BANDS, NM, corrected
from tools.verdicts import causes, mean_rms

SUN = sun_direction(datetime(2016, 2, 10, 6, 12, 39, tzinfo=UTC).timestamp(), 73, 23)
STATE = replace(scenes.STATE, sun_zenith=float(SUN.zenith))
KNOWN = {"aod": STATE.aod550, "aerosol": "continental", "aerosol_height": 2}
LAND = [surfaces.vegetation(NM), surfaces.soil(NM), surfaces.vegetation(NM) * 0.8, surfaces.clay(NM)]
CLOUD = 0.8 - 0.35 * (NM > 1400) - 0.15 * (NM > 1900)
WATER = np.pi * surfaces.water_rrs(NM)


def scene_of(spectra=LAND, state=STATE, lines=6):
    scene = scenes.by_own_model(scenes.side_by_side(spectra, lines, 2), state).noisy()
    scene.obs[:, Obs.SUN_AZIMUTH], scene.obs[:, Obs.VIEW_AZIMUTH] = SUN.azimuth, SUN.azimuth + state.relative_azimuth
    return scene


def true_error(l2):
    return mean_rms(l2.reflectance - scenes.side_by_side(LAND, l2.sizes["y"], 2).swapaxes(0, 1))


def main_cause(l2):
    return json.loads(l2.scene)["expected_error"]["main_causes"][0]


def share(l2, flag):
    return float((l2.quality & flag > 0).mean())


def test_a_note_that_costs_little_does_not_lower_the_verdict(tmp_path):
    radiance = avng_dask.open_delivery(scene_of().write(tmp_path))
    whole, without_widths = avng_dask.correct(radiance), avng_dask.correct(radiance.drop_vars("fwhm"))
    assert (whole.verdict, whole.warnings) == ("good", "")
    assert without_widths.verdict == "good" and "no fwhm" in without_widths.warnings


def test_the_aods_error_is_put_through_the_spectra():
    known, off = corrected(scene_of(), **KNOWN), corrected(scene_of(), **KNOWN | {"aod": STATE.aod550 + 0.1})
    per_aod = json.loads(known.scene)["expected_error"]["per_aod"]
    assert 0.1 * per_aod == pytest.approx(true_error(off), rel=0.25)


@pytest.mark.parametrize("settings", [KNOWN | {"aod": 1.2}, {"default_aod": 1.2, "aod_method": "dark-vegetation"}])
def test_an_aod_far_too_high_is_poor(settings):
    l2 = corrected(scene_of(lines=1), **settings)
    assert l2.verdict == "poor" and 0.5 < true_error(l2) / l2.expected_error < 2
    assert f"{share(l2, Quality.NEGATIVE):.1%} of pixels have negative" in l2.warnings


@pytest.mark.parametrize(
    ("wavelength_nm", "reflectance", "is_flagged"), [(420, -0.007, False), (420, -0.015, True), (470, -0.007, True)]
)
def test_the_violet_may_be_more_negative_before_it_is_flagged(wavelength_nm, reflectance, is_flagged):
    surface = np.where(np.arange(len(NM)) == BANDS.nearest(wavelength_nm), reflectance, surfaces.vegetation(NM))
    l2 = corrected(scenes.by_own_model(scenes.side_by_side([surface]), STATE), **KNOWN)
    assert share(l2, Quality.NEGATIVE) == is_flagged


def test_given_values_that_the_scene_contradicts_count():
    hazy = scene_of(state=replace(STATE, aod550=0.8))
    too_clear, too_wet = (
        corrected(hazy, **KNOWN | {"aod": 0}),
        corrected(scene_of(), water_vapour=6, polish=False, **KNOWN),
    )
    assert too_clear.verdict != "good" and main_cause(too_clear) == "given_aod"
    assert "given_aod" not in causes(corrected(hazy, **KNOWN | {"aod": 0.8}))
    assert causes(too_wet)["water_vapour"] == pytest.approx(true_error(too_wet), rel=0.3)


def test_a_photometer_that_the_scene_contradicts_counts(tmp_path):
    right, wrong = (
        corrected(scene_of(), atmosphere=targets(tmp_path, ("sun", 0, 0, NOW, "aod550", aod))) for aod in (0.2, 0.9)
    )
    assert right.verdict == "good" and "given_aod" not in causes(right)
    assert wrong.verdict == "poor" and "given_aod" in causes(wrong)
    assert "but --atmosphere gives" in wrong.warnings and all(map(says_what_to_do, wrong.warnings.splitlines()))


@pytest.mark.parametrize(("columns", "verdict"), [(1, "good"), (4, "check"), (12, "poor"), (20, "poor")])
def test_more_cloud_is_worse(columns, verdict):
    l2 = corrected(scene_of([CLOUD] * columns + (LAND * 5)[columns:]), **KNOWN)
    assert share(l2, Quality.CLOUD) == columns / 20 and l2.verdict == verdict
    assert (f"{columns / 20:.1%} of pixels are cloud" in l2.warnings) == (columns > 2)


def test_shade_counts_if_the_image_shows_it_and_until_it_is_corrected():
    is_sunward = np.arange(40)[:, None] % 2 == 0
    sun_ratio = np.cos(np.radians(SUN.zenith + np.where(is_sunward, -20, 20))) / np.cos(np.radians(SUN.zenith))
    shaded, unshaded = scene_of(lines=40), scene_of(lines=40)
    shaded.radiance = scenes.by_own_model(scenes.side_by_side(LAND, 40, 2) * sun_ratio[..., None], STATE).radiance
    for scene in (shaded, unshaded):
        scene.obs[:, Obs.SLOPE], scene.obs[:, Obs.ASPECT] = 20, SUN.azimuth + 180 * ~is_sunward
    flat, sloping = corrected(shaded, **KNOWN), corrected(shaded, terrain=True, **KNOWN)
    assert flat.verdict == "poor" and "Process the line with --terrain" in flat.warnings
    assert causes(flat)["terrain"] == pytest.approx(true_error(flat), rel=0.25)
    assert sloping.expected_error < flat.expected_error / 3 and "terrain" not in causes(sloping)
    assert corrected(unshaded, **KNOWN).verdict == "good"


def test_a_simulated_line_is_good(landscape_product):
    """Its elevation has relief, which casts no shade."""
    assert avng_dask.info(landscape_product)["verdict"] == "good"


@pytest.mark.slow
def test_the_relief_of_a_thinned_line_is_seen_in_its_elevation(tmp_path):
    scene = scenes.by_own_model(scenes.side_by_side(LAND, 1, 80), STATE)
    radiance = avng_dask.open_delivery(scene.write(tmp_path)).load().isel(y=np.zeros(1300, int), wavelength=np.s_[::3])
    rows = np.arange(1300)[:, None] + np.zeros(320)
    radiance = radiance.chunk(y=200).assign_coords(latitude=(("y", "x"), 23 - 4.5e-5 * rows))
    assert "terrain" not in causes(avng_dask.correct(radiance, **KNOWN))
    hillside = avng_dask.correct(radiance.assign(elevation=(("y", "x"), 2700 - 1.8 * rows)), **KNOWN)
    assert main_cause(hillside) == "terrain" and hillside.verdict != "good"


def test_a_wrong_sun_counts_and_a_wrong_place_does_not():
    elevation_for_zenith, other_hemisphere = scene_of(), scene_of()
    elevation_for_zenith.obs[:, Obs.SUN_ZENITH] = 90 - SUN.zenith
    other_hemisphere.loc[:, :2] = other_hemisphere.loc[:, 1::-1].copy()
    wrong, right = corrected(elevation_for_zenith, **KNOWN), corrected(other_hemisphere, **KNOWN)
    assert main_cause(wrong) == "sun" and causes(wrong)["sun"] == pytest.approx(true_error(wrong), rel=0.3)
    assert "The sun in obs" in right.warnings and right.verdict == "good"


@pytest.mark.slow
def test_geometry_costs_more_the_further_it_lies_outside_the_table(real_6s):
    expected = []
    for zenith in (71, 78):
        scene = scenes.by_direct_6s(scenes.side_by_side(LAND, 2, 2), replace(STATE, sun_zenith=zenith))
        l2 = corrected(scene, adjacency=False, **KNOWN)
        expected.append(causes(l2)["outside_table"])
        assert "100.0% of pixels lie outside the 6S table" in l2.warnings
    assert expected[0] < expected[1] / 4 and 0.5 < true_error(l2) / expected[1] < 2


def test_a_dark_line_that_measured_its_own_vapour_is_not_filled():
    asphalt = np.full(len(NM), 0.06)
    alone, amid_soil = corrected(scene_of([asphalt] * 4), **KNOWN), corrected(scene_of([asphalt, *LAND]), **KNOWN)
    assert share(alone, Quality.WATER_VAPOUR_FILLED) == 0
    assert share(amid_soil.isel(x=[0]), Quality.WATER_VAPOUR_FILLED) == 1
    assert share(corrected(scene_of([WATER]), **KNOWN), Quality.WATER_VAPOUR_FILLED) == 1


@pytest.mark.slow
def test_every_warning_says_what_to_do(tmp_path):
    swapped, low_sun = scene_of(), scene_of(state=replace(STATE, sun_zenith=75))
    swapped.obs[:, [Obs.SUN_ZENITH, Obs.SUN_AZIMUTH]] = np.array([[SUN.azimuth], [SUN.zenith]])
    bare = avng_dask.open_delivery(scene_of([surfaces.soil(NM)]).write(tmp_path)).drop_vars(["fwhm", "elevation"])
    lines = [
        *map(corrected, (swapped, low_sun, scene_of([WATER]))),
        corrected(scene_of([CLOUD]), products="ch4"),
        corrected(scene_of([surfaces.soil(NM)]), aod_method="dark-vegetation"),
        corrected(scene_of(), atmosphere=targets(tmp_path, ("far", 5e5, 0, NOW, "aod550", 0.2))),
        avng_dask.correct(bare.assign_attrs(has_elevation=0), terrain=True),
    ]
    warnings = [warning for l2 in lines for warning in l2.warnings.splitlines()]
    for expected in (
        "swapped",
        "The sun in",
        "water vapour",
        "Cloud hides",
        "matched filter",
        "sea level",
        "slopes",
        "No prior",
    ):
        assert any(expected in warning for warning in warnings), expected
    warnings += flag_warnings({str(flag.name).lower(): 1 for flag in Quality})
    warnings += [warning for name in CAUSES for warning in ExpectedError.of({name: 0.1}, 0).warnings]
    warnings += SpectralFit(3, 0.1, "estimated", 400).warnings
    warnings += SpectralFit(0, None, "not estimated", 400, [LocalShift(875, 1020, 2)]).warnings
    (clouds,) = (layer for layer in all_layers() if layer.name == "cloud")
    warnings += clouds.warnings(SimpleNamespace(is_overcast=True))
    faults, smile = Faults(np.arange(425), np.zeros(425, int), []), Smile("not corrected", np.array([0, 2]), 0.1)
    warnings += Instrument(Noise.nominal(BANDS, np.ones(425)), faults, smile, np.arange(99), np.ones(425), 9).warnings
    assert [warning for warning in warnings if not says_what_to_do(warning)] == []
    assert not says_what_to_do("The header has no fwhm, so usual band widths were assumed.")


@pytest.mark.slow
def test_real_scenes_are_sorted_by_their_error(data):
    lines = {folder.name: corrected(folder) for folder in verdicts.real_scenes(data)}
    assert lines["hills"].verdict != "good" and main_cause(lines["hills"]) == "terrain"
    assert lines["cloud-shadow"].verdict != "good" and main_cause(lines["cloud-shadow"]) == "cloud"
    assert lines["coast"].verdict == lines["yuma"].verdict == "good"
    for name, l2 in lines.items():
        assert all(map(says_what_to_do, l2.warnings.splitlines())), name
        assert share(l2, Quality.AOD_FILLED) < 0.5 and share(l2, Quality.WATER_VAPOUR_FILLED) < 1, name
        for stated in re.findall(r"([\d.]+)% of pixels have negative", l2.warnings):
            assert float(stated) / 100 == pytest.approx(share(l2, Quality.NEGATIVE), abs=0.02), name


@pytest.mark.slow
def test_the_expected_error_covers_the_halves_of_a_real_scene(data):
    assert all(found <= 2 * expected for expected, found in verdicts.against_halves(data / "scenes" / "thin-cloud"))
