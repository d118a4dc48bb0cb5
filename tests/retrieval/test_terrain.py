"""Terrain correction: against 6S and real hills, and then its guards."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import avng_dask
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.kernels.terrain import LEAST_IRRADIANCE
from avng_dask.raster.line import Obs
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from tools import scenes, terrain
from tools.scenes import NM, STATE, corrected
from tools.terrain import Hills

GIVEN = {"aod": STATE.aod550, "aerosol": "continental", "aerosol_height": 2, "polish": False, "wavelength_shift": 0}
COVERS = [surfaces.vegetation(NM), surfaces.soil(NM), surfaces.clay(NM)]
SWIR = scenes.BANDS.nearest(1650)


def flat_scene(shape=(12, 12)):
    return scenes.by_own_model(terrain.fields(COVERS, shape))


def has(l2, flag):
    return l2.quality.values & flag > 0


@pytest.mark.slow
def test_real_hills_lose_their_shading(data):
    before, after = terrain.real_hills(data), terrain.real_hills(data, terrain=True)
    given_aod = terrain.real_hills(data, terrain=True, aod=0.1)
    assert before["aod"] == after["aod"] < 0.3  # shade is no haze, whether or not it is corrected
    for band in ("865 nm", "1650 nm"):
        assert before[band] > 0.5
        assert abs(after[band]) <= 0.2 and abs(given_aod[band]) <= 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("sky", "from_elevation"), [("traced", False), ("even", False), ("traced", True)])
def test_slopes_lit_by_6s(sky, from_elevation, data, real_6s):
    score = terrain.under_6s(data, terrain.STATES[1], sky, from_elevation=from_elevation, terrain=True)
    assert score.rmse <= 0.015 and score.within_two_sigma > 0.95
    assert score.sharpness == 1


def test_relief_that_the_image_does_not_show_leaves_the_aerosol_alone():
    flat, tilted = flat_scene().noisy(), flat_scene().noisy()
    tilted.obs[:, Obs.SLOPE], tilted.obs[:, Obs.ASPECT] = 25, 300
    xr.testing.assert_equal(corrected(tilted).aod550, corrected(flat).aod550)


def test_flat_ground_is_unchanged():
    scene = flat_scene().noisy()
    off, on = (corrected(scene, terrain=wanted, products="uncertainty") for wanted in (False, True))
    xr.testing.assert_equal(on, off)
    assert "poorly_lit" in on.quality.flag_meanings and Quality.POORLY_LIT in on.quality.flag_masks
    assert "poorly_lit" not in off.quality.flag_meanings and "terrain" not in off.scene + off.settings


def test_slopes_turned_from_the_sun_are_flagged_and_bounded():
    scene = flat_scene()
    scene.obs[4:, Obs.SLOPE, :4], scene.obs[4:, Obs.SLOPE, 8:], scene.obs[:, Obs.ASPECT] = 70, 20, 330
    off, on = (corrected(scene, terrain=wanted, products="uncertainty", **GIVEN) for wanted in (False, True))
    gain, slope = (on.reflectance / off.reflectance).values[SWIR], scene.obs[:, Obs.SLOPE]
    assert (has(on, Quality.POORLY_LIT) == (slope == 70)).all()
    assert (gain[slope == 70] > 3).all() and gain.max() < 1.01 / LEAST_IRRADIANCE
    assert (gain[slope == 0] == 1).all()
    share = (on.reflectance_uncertainty / on.reflectance).values[SWIR]
    assert share[slope == 70].min() > 0.4 and share[slope == 20].mean() > 1.2 * share[slope == 0].mean()


def test_water_and_cloud_do_not_follow_the_slope():
    surface = terrain.fields(COVERS, (12, 12))
    surface[:, :, :3], surface[:, :, 9:] = np.pi * surfaces.water_rrs(NM)[:, None], surfaces.cloud(NM)[:, None]
    scene = scenes.by_own_model(surface)
    scene.obs[:, Obs.SLOPE], scene.obs[:, Obs.ASPECT] = 20, 330
    off, on = (corrected(scene, terrain=wanted, **GIVEN) for wanted in (False, True))
    level = has(on, Quality.WATER | Quality.CLOUD)
    assert has(on, Quality.WATER)[:, :3].all() and has(on, Quality.CLOUD)[:, 9:].all()
    assert ((on.reflectance.values[SWIR] == off.reflectance.values[SWIR]) == level).all()
    xr.testing.assert_equal(on.rrs, off.rrs)


def test_detail_that_the_image_lacks_is_not_printed_on_it():
    """The ground is shaded by smooth hills, and obs adds noise to their slopes."""
    hills, surface = Hills.rolling(steepest_degrees=25), terrain.fields(COVERS[1:2])
    sun = np.radians(STATE.sun_zenith)
    scene = scenes.by_own_model(surface * (hills.normals() @ [np.tan(sun), 0, 1])[:, None])
    noise = np.random.default_rng(0).normal(0, 8, hills.slope.shape)
    scene.obs[:, Obs.SLOPE] = abs(np.degrees(hills.slope) + noise - gaussian_filter(noise, 1))
    scene.obs[:, Obs.ASPECT] = np.degrees(hills.aspect)
    l2 = corrected(scene, terrain=True, **GIVEN)
    assert json.loads(l2.scene)["terrain_sharpness"] < 0.4
    assert np.std(l2.reflectance.values[SWIR] / surface[:, SWIR]) < 0.04


def test_the_aerosol_retrieval_lights_slopes_as_the_kernel_does():
    atmosphere, viewing = scenes.atmosphere_for().subset(np.array([20, 97, SWIR])), scenes.viewing_for(STATE, (1, 4))
    radiance = flat_scene((1, 4)).radiance
    illumination = np.array([[[0, 0.5, 1, 1.3], [0.2, 0.1, 0, 0.1]]], np.float32)
    state = viewing, 0.5, 1.8, BackgroundRadiance.by_pixel(radiance)
    by_kernel = atmosphere.reflectance(radiance, *state) / atmosphere.reflectance(
        radiance, *state, illumination=illumination
    )
    apparent = atmosphere.reflectance(radiance, *state, scatter=False)[0]
    by_terms = atmosphere.terms(viewing[0], 0.5, illumination[0]).relative_irradiance(illumination[0], apparent)
    assert by_terms == pytest.approx(by_kernel[0], rel=2e-3)


def test_a_line_with_nothing_to_go_by_says_so(tmp_path):
    folder = flat_scene().write(tmp_path, fields={"map info": "{UTM, 1, 1, 295000, 2545000, 5, 5, 43, North, WGS-84}"})
    for file in folder.glob("*_loc*"):
        file.unlink()
    assert "terrain was not corrected" in corrected(folder, terrain=True, **GIVEN).scene


def test_a_line_of_one_pixel_with_data():
    scene = flat_scene((3, 3))
    scene.obs[:, Obs.SLOPE], scene.radiance[1:], scene.radiance[:, :, 1:] = 20, -9999, -9999
    assert np.isfinite(corrected(scene, terrain=True).reflectance.values[SWIR]).sum() == 1


@pytest.mark.slow
def test_blocks_crops_and_chunks_leave_no_mark(bench):
    """Rough ground of one cover, unshaded, so that the softened slopes are in use and the result shows them alone."""
    shape = (100, 70)
    scene = scenes.by_own_model(np.tile(COVERS[1][:, None], (shape[0], 1, shape[1])))
    scene.loc[:, 2] += np.tile(np.random.default_rng(0).normal(0, 4, (20, shape[1])), (5, 1))
    scene.radiance[:, :, 64:] = -9999
    lazy = corrected(scene, terrain=True, **GIVEN)
    assert json.loads(lazy.scene)["terrain_sharpness"] < 0.5
    swir = lazy.reflectance.values[SWIR, :, :64]
    assert np.std(swir) > 0.01
    assert abs(swir[70:90] - swir[30:50]).max() < 2e-4  # the same ground, across a block's edge and not
    for chunk_rows in (80, 160):
        stored = avng_dask.open_l2(bench.process(scene, terrain=True, chunk_rows=chunk_rows, **GIVEN))
        np.testing.assert_array_equal(stored.reflectance.values, lazy.reflectance.values)
        assert "poorly_lit" in stored.quality.flag_meanings
