"""What the flags and layers must not find, on real scenes, and what they must still find there."""

from functools import cache

import numpy as np
import pytest

import avng_dask
from avng_dask.layers.variables import Status
from avng_dask.raster.line import STRIP_ROWS
from avng_dask.retrieval.neighbours import without_holes, without_specks
from avng_dask.retrieval.quality import Quality
from tools import false_finds
from tools.false_finds import FalsePlumes, found_plume
from tools.scenes import Scene, corrected


@cache
def real(data, name):
    return corrected(data / name, products="ch4,co2,cloud")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scenes/apron", "scenes/cloud-shadow"])
@pytest.mark.parametrize("gas", ["ch4", "co2"])
def test_roofs_and_shadows_are_no_plumes(data, name, gas):
    found = FalsePlumes.of(real(data, name), gas)
    assert found.by_stated_noise <= 10 and found.by_scatter <= 10
    assert found.scatter_over_stated == pytest.approx(1, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["india", "scenes/cloud-shadow"])
@pytest.mark.parametrize("ppm_m", [2000, 20_000])
def test_a_plume_in_real_radiance_is_found_and_fitted(data, name, ppm_m):
    found = found_plume(data, name, ppm_m, real(data, name))
    assert found.ppm_m == pytest.approx(ppm_m, rel=0.25) and found.fitted > 0.95


@pytest.mark.slow
def test_a_band_ratio_that_nothing_can_check_is_not_confirmed(data):
    scene = Scene.read(data / "yuma")
    scene.radiance[4, :, 4] *= false_finds.methane_transmittance(scene.bands, 20_000)
    status = corrected(scene, products="ch4").ch4_status.values
    assert status[4, 4] == Status.POOR_FIT and (status == Status.FITTED).mean() > 0.9


@pytest.mark.slow
def test_the_apron_has_no_cloud_and_next_to_no_water(data):
    l2 = real(data, "scenes/apron")
    assert not l2.cloud_status.any() and np.count_nonzero(l2.quality.values & Quality.WATER) <= 5


@pytest.mark.slow
def test_deep_water_under_too_much_haze_gets_no_depth_in_the_correction_or_from_the_product(bench, real_6s):
    state = false_finds.HAZES[0]
    options = {"products": "shallow-water", "aod": state.aod550 + 0.1, "adjacency": False}
    product = bench.process(false_finds.deep_water(state), **options)
    for found in (avng_dask.open_l2(product), avng_dask.derive(product, layers="shallow-water", mask="none")):
        *deep, over_sand = false_finds.share_with_depth(found)
        assert np.mean(deep) <= 0.05 and over_sand > 0.95


def test_specks_go_and_patches_stay_wherever_the_line_is_cut():
    mask = np.zeros((2 * STRIP_ROWS + 1, 12), bool)
    mask[3:5, 1:3] = mask[STRIP_ROWS - 2 : STRIP_ROWS + 3, 5:10] = mask[-1, 4] = True
    patches = mask.copy()
    mask[8, 2] = mask[14, 1:9] = mask[10, 7] = mask[9:12:2, 6:9:2] = True
    assert np.array_equal(without_specks(mask), patches)
    mask[STRIP_ROWS + 1, 7] = False
    assert without_holes(mask)[STRIP_ROWS + 1, 7]
    mask = np.random.default_rng(0).random(mask.shape) < 0.5
    for tidy in (without_specks, without_holes):
        assert np.array_equal(tidy(mask), np.vstack([tidy(part) for part in np.split(mask, [STRIP_ROWS, -1])]))
