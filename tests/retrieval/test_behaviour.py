"""On scenes from our own forward model, so these test logic and not accuracy."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import avng_dask
from avng_dask.bands import Bands
from avng_dask.layers.oxygen import oxygen_bands
from avng_dask.raster.line import Obs
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from tests.support import small_scene
from tools import scenes
from tools.accuracy import PLAIN, SCORED
from tools.scenes import BANDS, NM, STATE, WATER_VAPOUR, Scene, by_own_model, side_by_side

KINDS = Quality.CLOUD | Quality.SNOW | Quality.WATER | Quality.SHADOW | Quality.SATURATED | Quality.CIRRUS
KNOWN_ATMOSPHERE = {"aerosol": "continental", "aerosol_height": 2, "aod": 0.2}


def flagged(l2, flag):
    return l2.quality.values & flag > 0


def test_the_landscape_comes_back(flight, landscape_product):
    truth, l2 = flight.landscape(), avng_dask.open_l2(landscape_product).load()
    clear = (truth.cloud == 0) & (truth.shadow == 0)
    assert np.median(abs(l2.aod550.values - truth.aod)[clear]) < 0.05
    assert np.percentile(abs(l2.water_vapour.values - truth.water_vapour)[clear & ~truth.water], 95) < 0.06
    assert np.mean(flagged(l2, Quality.WATER)[clear] == truth.water[clear]) > 0.995
    assert flagged(l2, Quality.CLOUD)[truth.cloud == 1].all() and not flagged(l2, Quality.CLOUD)[truth.cloud == 0].any()
    assert flagged(l2, Quality.SHADOW)[(truth.shadow == 1) & (truth.cloud == 0)].mean() > 0.8
    assert np.array_equal(l2.rrs.notnull().all("wavelength_rrs"), flagged(l2, Quality.WATER))
    assert l2.reflectance.notnull().all()
    assert max(abs(np.diff(l2.aod550, axis=axis)).max() for axis in (0, 1)) < 0.012  # no edges


def test_noise_over_water_stays_out_of_the_water_vapour(flight, landscape_product):
    l2 = avng_dask.open_l2(landscape_product).load()
    over_water = l2.water_vapour.where(flagged(l2, Quality.WATER))
    assert abs(over_water.diff("x")).max() < 0.005
    assert abs(over_water - flight.landscape().water_vapour).max() < 0.25


def test_without_vegetation_equations_2_and_3_take_the_default_and_say_so(bench, caplog):
    scene = by_own_model(side_by_side([surfaces.soil(NM)], 20, 20))
    result = bench.process(scene, default_aod=0.23, aod_method="dark-vegetation")
    l2, report = avng_dask.open_l2(result), Path(result.report)
    assert np.allclose(l2.aod550, 0.23) and flagged(l2, Quality.AOD_DEFAULT).all() and l2.aod550_box.isnull().all()
    assert all(
        "default of 0.23" in text for text in (caplog.text, report.read_text(), report.with_suffix(".json").read_text())
    )


def test_measured_values_replace_the_retrievals(bench):
    l2 = bench.l2(small_scene(), aod=0.2, water_vapour=1.8, **PLAIN)
    assert (
        np.allclose(l2.aod550, 0.2) and np.allclose(l2.water_vapour, 1.8) and not flagged(l2, Quality.AOD_DEFAULT).any()
    )
    np.testing.assert_allclose(l2.reflectance[SCORED, :, :2].mean(("y", "x")), surfaces.soil(NM)[SCORED], atol=0.01)


def test_equation_9_by_hand(bench):
    scene = small_scene()
    (left, middle, right) = index = [BANDS.nearest(nm) for nm in (867, 940, 1009)]
    low, deep, high = scene.radiance[0, index, :4]
    ratio = deep * (NM[right] - NM[left]) / (low * (NM[right] - NM[middle]) + high * (NM[middle] - NM[left]))
    path = (-np.log(ratio) / [0.592, 0.592, 0.599, 0.599]) ** (1 / np.array([0.568, 0.568, 0.575, 0.575]))
    by_hand = path / (1 / np.cos(np.radians(35)) + 1 / np.cos(np.radians(8)))
    np.testing.assert_allclose(
        bench.l2(scene, water_vapour_method="cibr-fixed").water_vapour[0, :4], by_hand, rtol=2e-3
    )


@pytest.mark.parametrize(
    ("cube", "band", "value"),
    [
        ("obs", Obs.SUN_ZENITH, 74),
        ("obs", Obs.VIEW_ZENITH, 33),
        ("obs", Obs.PATH_LENGTH, 600),
        ("loc", 2, 6000),
        ("loc", 2, -400),
    ],
)
def test_a_pixel_outside_the_table_is_flagged_and_keeps_a_value(cube, band, value, bench):
    scene = small_scene()
    getattr(scene, cube)[1, band, 1] = value
    l2 = bench.l2(scene)
    assert np.argwhere(flagged(l2, Quality.OUTSIDE_TABLE)).tolist() == [[1, 1]] and l2.reflectance.notnull().all()


def in_shadow(surface, aod):
    return surface * (1 - np.exp(-(0.05 * (NM / 550) ** -4 + 0.7 * aod * (NM / 550) ** -1.2) / 0.82))


@pytest.mark.parametrize("aod", [0.05, 0.25])
def test_surfaces_are_told_apart(aod, bench):
    soil, leaves = surfaces.soil(NM), surfaces.vegetation(NM)
    cases = {
        "soil": (soil, 0),
        "vegetation": (leaves, 0),
        "asphalt": (surfaces.asphalt(NM), 0),
        "new asphalt": (np.full(425, 0.05), 0),
        "playa": (np.interp(NM, (380, 450, 600, 1300, 2500), (0.3, 0.45, 0.6, 0.62, 0.42)), 0),
        "grey roof": (np.full(425, 0.7), 0),
        "white roof": (np.interp(NM, (385, 420, 1000, 1700, 2500), (0.15, 0.8, 0.75, 0.55, 0.25)), 0),
        "cloud": (surfaces.cloud(NM), Quality.CLOUD),
        "snow": (surfaces.snow(NM), Quality.SNOW),
        "mirror": (np.full(425, 1.7), Quality.SATURATED),
        "dim vegetation": (0.15 * leaves, Quality.SHADOW),
        "fresh tar": (0.4 * surfaces.asphalt(NM), 0),
        **{
            f"shadow {n}": (in_shadow(g, aod), Quality.SHADOW)
            for n, g in enumerate([soil, leaves, surfaces.asphalt(NM), 0.3])
        },
        **{f"water {load}": (np.pi * surfaces.water_rrs(NM, load), Quality.WATER) for load in (0.05, 0.2, 1, 5, 20)},
    }
    scene = by_own_model(
        side_by_side([surface for surface, _ in cases.values()]), dataclasses.replace(STATE, aod550=aod)
    )
    found = dict(zip(cases, (bench.l2(scene, aod=aod).quality.values[0] & KINDS).tolist(), strict=True))
    assert found == {name: flag for name, (_, flag) in cases.items()}


def test_cirrus_and_negative_results_are_flagged(bench):
    scene = small_scene()
    scene.radiance[0, :, 0] += 0.03 * scenes.atmosphere_for().irradiance * np.cos(np.radians(35)) / np.pi
    assert np.argwhere(flagged(bench.l2(scene), Quality.CIRRUS)).tolist() == [[0, 0]]
    assert not flagged(bench.l2(scene, aod=0.2), Quality.NEGATIVE).any()
    too_much = bench.l2(scene, aod=1.0, aerosol="rural", aerosol_height=2)
    assert flagged(too_much, Quality.NEGATIVE)[:, 2:4].all() and too_much.reflectance[20, 1, 2] < -0.01


def test_glint_is_flagged_and_removed(bench):
    water = np.pi * surfaces.water_rrs(NM)
    l2 = bench.l2(by_own_model(side_by_side([water, water + 0.03 * np.interp(NM, (550, 1550, 2200), (1, 0.88, 0.76))])))
    assert flagged(l2, Quality.GLINT).tolist() == [[False, True]]
    assert abs(l2.rrs.diff("x")).max() < 0.001


def test_polishing_removes_a_ripple_from_a_handful_of_pixels_and_can_be_switched_off(bench):
    scene = by_own_model(
        side_by_side([surfaces.soil(NM, 0.2), surfaces.soil(NM), surfaces.clay(NM), surfaces.vegetation(NM)])
    )
    ripple = 1 + 0.03 * (-1) ** np.arange(425) * ((NM > 900) & (NM < 980))
    scene.radiance *= ripple[:, None]
    on, off = (bench.l2(scene, polish=polish, **KNOWN_ATMOSPHERE) for polish in (True, False))
    errors = [
        abs(l2.reflectance.values[ripple != 1, 0, 3] / surfaces.vegetation(NM)[ripple != 1] - 1).mean()
        for l2 in (on, off)
    ]
    assert errors[0] < errors[1] / 4 and (off.polishing_gain == 1).all()
    np.testing.assert_allclose(on.reflectance[SCORED], (off.reflectance * on.polishing_gain)[SCORED], atol=1.1e-4)


def test_polishing_stands_down_without_bare_ground(bench):
    l2 = bench.l2(by_own_model(side_by_side([surfaces.vegetation(NM), np.pi * surfaces.water_rrs(NM)], 5, 5)).noisy())
    assert (l2.polishing_gain == 1).all() and json.loads(l2.scene)["polishing"] == "no reference"


def test_uncertainty_covers_noise_calibration_vapour_aerosol_and_adjacency(bench):
    def l2(levels, **options):
        scene = by_own_model(side_by_side([np.full(425, level) for level in levels], 200)).noisy()
        return bench.l2(scene, products="uncertainty", **PLAIN, **options).isel(x=0)

    known, aerosol_unknown = (
        {"water_vapour": WATER_VAPOUR, **KNOWN_ATMOSPHERE},
        {"water_vapour": WATER_VAPOUR, "aod": 0.2},
    )
    blue, near, clear, wet = map(BANDS.nearest, (500, 865, 1040, 1135))
    dark, bright = l2([0.02], **known), l2([0.5], **known).reflectance_uncertainty.mean("y")
    stated = dark.reflectance_uncertainty.mean("y")
    assert float(stated[-15]) == pytest.approx(float(dark.reflectance[-15].std()), rel=0.3)
    assert float(bright[clear]) == pytest.approx(0.03 * 0.5, rel=0.1) and bright[wet] > 1.3 * bright[clear]
    assert l2([0.5], **aerosol_unknown).reflectance_uncertainty[blue].mean() > 1.2 * bright[blue]
    assert l2([0.02, 0.5], **known).reflectance_uncertainty[near].mean() > 1.2 * stated[near]
    assert l2([0.02]).reflectance_uncertainty[blue].mean() > 1.2 * stated[blue]


def test_optional_layers_are_absent_unless_asked_for(landscape_product):
    names = {"ch4_enhancement", "co2_enhancement", "o2a_ratio", "reflectance_uncertainty"}
    assert not names & set(avng_dask.open_l2(landscape_product))


def test_o2a_ratio_by_hand_and_normalised_for_air_mass_and_elevation(bench):
    states = [
        dataclasses.replace(STATE, aod550=0, sun_zenith=sun, ground_km=km) for sun, km in ((20, 0), (65, 0), (20, 3))
    ]
    scene = Scene.stack([by_own_model(side_by_side([np.full(425, 0.4)]), state) for state in states])
    l2, (left, middle, right) = bench.l2(scene, products="o2a"), scene.radiance[:, 75:80:2, 0].T
    assert NM[75:80:2].round().tolist() == [753, 763, 773]
    np.testing.assert_allclose(l2.o2a_ratio[:, 0], middle / (0.5 * left + 0.5 * right), rtol=1e-4)
    assert np.ptp(l2.o2a_ratio.values) > 0.1 and abs(l2.o2a_ratio_normalised - 1).max() < 0.01


def test_o2a_takes_hyperions_bands():
    bands = Bands.of(np.array([732.07, 742.25, 752.43, 762.60, 772.78, 782.95]), np.full(6, 10.7))
    assert bands.wavelength[oxygen_bands(bands)].tolist() == [752.43, 762.60, 772.78]


def test_column_stripes_cloud_and_water_do_not_spoil_the_matched_filter(bench):
    surface = side_by_side([surfaces.soil(NM)], 240, 24)
    surface[:40], surface[40:80] = surfaces.cloud(NM)[:, None], np.pi * surfaces.water_rrs(NM)[:, None]
    scene = by_own_model(surface).noisy()
    scene.radiance *= 1 + 0.01 * np.random.default_rng(1).standard_normal((425, 24), np.float32)
    l2 = bench.l2(scene, products="ch4")
    land = l2.ch4_enhancement[80:]
    assert abs(land.mean("y")).max() < 0.4 * land.std() and land.std() < 400
    assert l2.ch4_enhancement[40:80].isnull().all()
