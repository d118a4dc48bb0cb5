"""The instrument as a line shows it: noise, faulty elements, stripes and smile, on real radiance where there is any."""

import json

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.bands import radiance_noise
from avng_dask.nodata import FILL
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from tools import instrument, scenes
from tools.instrument import ELEMENT_FAULTS, measured
from tools.scenes import BANDS, NM, corrected

GIVEN = {"aod": 0.2, "aerosol": "continental"}
GREEN, VAPOUR_BAND, SWIR = (BANDS.nearest(nm) for nm in (550, 945, 1650))


def patchwork(rows=24, columns=32, brightness=1.0):
    """Reflectance in which each pixel is another mixture."""
    covers = np.array([surfaces.vegetation(NM), surfaces.soil(NM), surfaces.clay(NM)])
    shares = np.random.default_rng(1).dirichlet([3, 3, 3], (rows, columns))
    return brightness * (shares @ covers).transpose(0, 2, 1)


@pytest.fixture(scope="module")
def sound():
    """Read-only."""
    return scenes.by_own_model(patchwork()).noisy()


@pytest.fixture(scope="module")
def hills(data):
    return instrument.read(data / "scenes/hills")


def flagged_columns(l2):
    return np.flatnonzero((l2.quality.values & Quality.BAD_PIXEL).any(axis=0)).tolist()


def test_noise_is_measured_through_texture_and_reaches_the_uncertainty(sound):
    scene, random = sound.copy(), np.random.default_rng(2)
    loud, hopeless = SWIR, BANDS.nearest(2200)
    for band, sigma in ((loud, 0.05), (hopeless, 0.3)):
        scene.radiance[:, band] += random.normal(0, sigma, scene.radiance[:, band].shape)
    l2, quiet = (corrected(each, products="uncertainty", **GIVEN) for each in (scene, sound))
    assert np.flatnonzero(quiet.good_band & ~l2.good_band).tolist() == [hopeless] and not flagged_columns(l2)
    np.testing.assert_array_equal(quiet.good_band, BANDS.good)
    scatter = (l2.reflectance - quiet.reflectance).std(("y", "x"))
    np.testing.assert_allclose(l2.reflectance_noise[[loud, hopeless]], scatter[[loud, hopeless]], rtol=0.15)
    assert l2.reflectance_uncertainty[hopeless].median() == pytest.approx(float(scatter[hopeless]), rel=0.15)

    level = np.median(sound.radiance, axis=(0, 2))
    stored = np.sqrt(quiet.read_noise**2 + quiet.shot_noise_factor * level.clip(0))
    ratio = (stored / radiance_noise(NM, level[:, None])[:, 0])[BANDS.good]
    assert ratio.min() > 0.999 and ratio.median() < 1.05 and ratio.max() < 1.5


def test_dark_ground_is_no_noisy_instrument_and_a_tiny_line_keeps_the_nominal_one(sound):
    dark = measured(scenes.by_own_model(patchwork(brightness=0.002)).noisy()).instrument
    assert dark.noise.source == "measured" and not len(dark.noisy_bands) and not dark.changes_radiance
    tiny = scenes.Scene(*(cube[:3, :, :5].copy() for cube in (sound.radiance, sound.obs, sound.loc)))
    facts = measured(tiny).instrument.facts()
    assert (facts["noise_source"], facts["examined_columns"], facts["smile"]) == ("nominal", 0, "not measured")


def test_noise_that_bands_share_makes_2007_nm_bad_in_thin_cloud(data):
    scene = instrument.read(data / "scenes/thin-cloud")
    found = measured(scene).instrument
    noisy_nm = scene.bands.wavelength[found.noisy_bands].round()
    assert 2007 in noisy_nm and all(1990 < nm < 2020 or nm > 2370 for nm in noisy_nm)
    assert 0.069 / 2 < found.reflectance_noise[scene.bands.nearest(2007)] < 0.069


def test_indias_wild_pixels_are_mended(data):
    found = instrument.wild_pixels(data)
    assert found["least vapour"] > 0.9 and found["most vapour"] < 1.1
    assert found["least reflectance"] > 0.02 and found["most reflectance"] < 0.6
    assert 0.04 < found["flagged"] < 0.08


@pytest.mark.parametrize("name", instrument.CLEAN)
def test_clean_real_scenes_are_left_alone(name, data):
    found = measured(instrument.read(data / name)).instrument
    assert found.examined_columns and not found.changes_radiance and not found.warnings
    assert not len(found.noisy_bands) or name.endswith(("thin-cloud", "cloud-shadow"))


def test_a_road_a_roof_a_fire_and_a_plume_are_no_faults(hills):
    alarms = [name for name, scene in instrument.look_alikes(hills).items() if measured(scene)[0].changes_radiance]
    assert not alarms


@pytest.mark.parametrize("kind", ELEMENT_FAULTS)
def test_faulty_elements_are_found_and_mended(kind, hills):
    share, others, error = instrument.elements_found(hills, ELEMENT_FAULTS[kind])
    assert (share, others) == (1, 0) and error < 0.005


def test_clusters_and_flicker_of_no_mean_are_mended(hills):
    scene = hills.copy()
    scene.radiance[:, 100:104, 3:10] = 0
    scene.radiance[:, SWIR, 20] *= np.resize([1, 1.5, 1, 0.5], len(scene.radiance))
    found, radiance = measured(scene)
    assert len(found.faults.bands) == 4 * 7 + 1
    np.testing.assert_allclose(radiance, hills.radiance, rtol=0.06)


@pytest.mark.parametrize(("gain", "offset"), [(0.8, 0), (1, 0.2)])
def test_stripes_are_found_and_mended(gain, offset, hills):
    share, others, error = instrument.stripes_found(hills, gain, offset)
    assert (share, others) == (1, 0) and error < 0.005


@pytest.mark.slow
def test_faults_reach_neither_the_scene_nor_l2_and_stay_in_l1(sound, tmp_path, cluster):
    scene = sound.copy()
    scene.radiance[:, VAPOUR_BAND, 7], scene.radiance[:, GREEN, 12] = 0, FILL
    scene.radiance[..., 20] *= 1.2
    result = avng_dask.process(scene.write(tmp_path / "line"), tmp_path / "out", **cluster)
    l2, right = avng_dask.open_l2(result), corrected(sound)
    assert flagged_columns(l2) == [7, 12, 20] and not flagged_columns(right)
    np.testing.assert_array_equal(xr.open_zarr(result.l1, mask_and_scale=False).radiance, scene.radiance)
    np.testing.assert_allclose(l2.water_vapour, right.water_vapour, rtol=0.02)
    np.testing.assert_allclose(l2.aod550, right.aod550, atol=0.01)
    assert abs(l2.reflectance - right.reflectance)[BANDS.good].mean("y").max() < 0.006

    dataset = avng_dask.open_delivery(tmp_path / "line").load()
    before = dataset.radiance.values.copy()
    np.testing.assert_array_equal(avng_dask.correct(dataset).reflectance, l2.reflectance)
    np.testing.assert_array_equal(dataset.radiance, before)


@pytest.mark.slow
def test_an_orthorectified_line_is_mended_by_its_detector_columns(sound, tmp_path):
    scene = sound.copy()
    scene.radiance[:, SWIR, 7] = 0
    raw = avng_dask.open_delivery(scene.write(tmp_path)).load().drop_vars("sample")
    # The swath drifts, and some pixels are repeated.
    source = np.floor(0.8 * np.arange(48) - np.arange(24)[:, None] / 3).astype(int)
    is_inside = xr.DataArray((source >= 0) & (source < 32), dims=("y", "x"))
    ortho = raw.isel(x=xr.DataArray(source.clip(0, 31), dims=("y", "x")), y=xr.DataArray(np.arange(24), dims="y"))
    ortho["radiance"] = ortho.radiance.where(is_inside)
    l2 = avng_dask.correct(ortho, **GIVEN).load()
    np.testing.assert_array_equal(l2.quality.values & Quality.BAD_PIXEL > 0, source == 7)
    assert l2.reflectance[SWIR].min() > 0.1

    unknown = avng_dask.correct(ortho.assign(detector_column=xr.full_like(ortho.detector_column, -1)), **GIVEN)
    facts = json.loads(unknown.scene)["instrument"]
    assert (facts["examined_columns"], facts["noise_source"]) == (0, "measured")


def test_smile_in_real_radiance_is_measured_and_corrected(hills):
    found, radiance = measured(scene := instrument.with_smile(hills, 1))
    assert found.smile.state == "corrected" and found.smile.range_nm == pytest.approx(1, abs=0.2)
    assert instrument.smile_left(hills, radiance) < 0.4 * instrument.smile_left(hills, scene.radiance)


def test_smile_is_measured_about_the_lines_own_shift():
    surface, shifts = patchwork(4, 24), instrument.smile_nm(24, 1.2)
    columns = [scenes.by_own_model(surface[..., [x]], shift=1 + nm) for x, nm in enumerate(shifts)]
    right = scenes.Scene.stack([scenes.by_own_model(surface[..., [x]], shift=1) for x in range(24)], axis=2)
    found, radiance = measured(scene := scenes.Scene.stack(columns, axis=2))
    np.testing.assert_allclose(found.smile.shift_nm, shifts, atol=0.05)
    assert instrument.smile_left(right, radiance) < 0.15 * instrument.smile_left(right, scene.radiance)


def test_smile_that_is_too_large_to_correct_is_told(hills):
    found = measured(instrument.with_smile(hills, 6)).instrument
    assert found.smile.state == "not corrected" and "could not be corrected" in found.warnings[-1]
