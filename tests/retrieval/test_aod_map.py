"""The AOD map follows the haze, and not the ground."""

import numpy as np
import pytest

from avng_dask.retrieval.grids import denoise
from tools import aod_map
from tools.aod_map import Line, Score
from tools.priors import aeronet
from tools.scenes import corrected

SHAPE, FINEST = (60, 30), np.array([0.7, 0.7])


def denoised(values, error):
    return denoise(values, np.broadcast_to(error, values.shape) ** -2.0, FINEST, 0.003)


def noise(error):
    return np.random.default_rng(0).normal(0, error, SHAPE)


def test_noise_comes_out_flat_and_a_plume_in_it_stays():
    rows, columns = np.indices(SHAPE)
    plume = 0.5 * np.exp(-((rows - 20) ** 2 + (columns - 10) ** 2) / 18)
    assert denoised(noise(0.05), 0.05).std() < 0.002
    assert abs(denoised(plume + noise(0.05), 0.05) - plume).max() < 0.08


def test_uncertain_cells_count_for_little_and_a_gap_is_bridged():
    ramp = np.broadcast_to(np.linspace(0.2, 0.5, SHAPE[0])[:, None], SHAPE)
    values, error = ramp.copy(), np.full(SHAPE, 0.02)
    values[25:35], error[25:35] = 5, np.inf
    values[10, 10], error[10, 10] = 2, 3
    assert abs(denoised(values, error) - ramp).max() < 0.025


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (2, 2)])
def test_a_tiny_grid_keeps_its_mean(shape):
    assert np.allclose(denoised(np.full(shape, 0.3), 0.05), 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", aod_map.VARYING)
def test_gradients_and_plumes_are_followed(name, data):
    score = Score.of(data, aod_map.VARYING[name])
    assert score.correlation >= 0.95 and 0.75 <= score.slope <= 1.7 and score.worst_row_rmse <= 0.015


@pytest.mark.slow
@pytest.mark.parametrize("name", aod_map.UNIFORM)
def test_a_uniform_haze_stays_flat(name, data):
    score = Score.of(data, aod_map.UNIFORM[name])
    assert score.most_aod - score.least_aod < 0.02


@pytest.mark.slow
def test_real_ground_does_not_show(data):
    found = aod_map.real_scenes(data)
    assert abs(found.pop("apron, asphalt less grass")) < 0.02 and max(found.values()) < 0.08


@pytest.mark.slow
def test_a_photometer_sets_the_level_and_the_line_the_shape(data, tmp_path):
    line = Line(aod_map.gradient, 0, seed=4, shape=(200, 20), pixel_m=20, soils=2)
    aods = 0.35 * (np.array([440, 675, 870, 1020]) / 550) ** -1.2
    (file := tmp_path / "station.lev15").write_text(aeronet(aods, 350))
    scene, _ = line.simulate(data)
    alone, helped = (corrected(scene, **given).aod550.values for given in ({}, {"atmosphere": file}))
    assert abs(helped.mean() - 0.35) < 0.04 and abs(alone.mean() - 0.35) > 0.1
    assert np.corrcoef(helped.ravel(), line.aod.ravel())[0, 1] >= 0.95
