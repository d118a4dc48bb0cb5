import pickle

import numpy as np
import pytest

from avng_dask.layers.variables import Plane, Status, status_of, status_plane, uncertainty_plane
from avng_dask.models.inversion import Table
from avng_dask.storage import records
from avng_dask.storage.location import Location

GRID = np.linspace(0, 1, 30)


def absorbed(states):
    """A curved model: Beer's law, with one overlapping absorber for each parameter."""
    centres = np.linspace(0.2, 0.8, states.shape[1])
    return np.exp(-2 * states @ np.exp(-(((GRID - centres[:, None]) / 0.2) ** 2)))


def drawn(count, parameters, seed):
    return np.random.default_rng(seed).uniform(size=(count, parameters))


def observed(states, noise):
    spectra = absorbed(states)
    return (spectra + noise * np.random.default_rng(9).normal(size=spectra.shape)).T.astype(np.float32)


def table_of(states, noise):
    return Table.of(absorbed(states), states, np.full(len(GRID), noise))


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_a_dense_table_gives_what_weighting_every_entry_gives(correlation):
    states = drawn(8000, 2, 0)
    covariance = 0.05**2 * correlation ** abs(np.subtract.outer(range(30), range(30)))
    values = observed(drawn(100, 2, 1), 0.02)
    found = Table.of(absorbed(states), states, covariance if correlation else np.full(30, 0.05)).invert(values)
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    entries, pixels = absorbed(states) @ white.T, values.T @ white.T
    squares = (pixels**2).sum(axis=1)[:, None] - 2 * pixels @ entries.T + (entries**2).sum(axis=1)
    weights = np.exp(-0.5 * (squares - squares.min(axis=1, keepdims=True)))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ states
    spread = np.sqrt(weights @ states**2 - mean**2)
    assert np.sqrt(np.mean(((found.state.T - mean) / spread) ** 2)) < 0.25
    assert np.median(found.spread.T / spread) == pytest.approx(1, abs=0.1)
    assert found.misfit == pytest.approx(np.sqrt(squares.min(axis=1) / 30), abs=0.1)


def test_a_sparse_table_beats_its_nearest_entry_and_knows_its_error():
    states, truth = drawn(4000, 5, 0), drawn(500, 5, 1)
    values = observed(truth, 0.002)
    found = table_of(states, 0.002).invert(values)
    nearest = states[((absorbed(states) ** 2).sum(axis=1) - 2 * values.T @ absorbed(states).T).argmin(axis=1)]
    error = found.state.T - truth
    assert error.std() < 0.3 * (nearest - truth).std()
    assert 0.6 < (error / found.spread.T).std() < 1.3
    assert np.mean(found.misfit < 2) > 0.98


def test_a_coarse_grid_leaves_no_staircase():
    axis = np.linspace(0, 1, 15)
    states = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    truth = np.stack([np.linspace(0.05, 0.95, 300), np.full(300, 0.4)], axis=1)
    found = table_of(states, 0.001).invert(observed(truth, 0))
    assert (np.diff(found.state[0]) > 0).all()
    assert abs(found.state.T - truth).max() < 0.1 * axis[1]
    assert (found.spread > 0).all()


def test_two_states_with_one_spectrum_give_a_wide_spread():
    states = np.linspace(-1, 1, 2000)[:, None]
    found = Table.of(states**2, states, np.array([0.01])).invert(np.array([[0.25]]))
    assert found.state[0, 0] == pytest.approx(0, abs=0.05)
    assert found.spread[0, 0] == pytest.approx(0.5, abs=0.02)


def test_spectra_that_the_table_lacks_fit_badly_and_stay_in_its_range():
    table = table_of(drawn(2000, 2, 0), 0.01)
    beyond = absorbed(np.array([[-0.2, 0.5]]))[0]
    values = np.stack([beyond, 0.5 + 0.2 * np.sin(40 * GRID), np.full(30, 1e30), np.full(30, np.nan)], axis=1)
    found = table.invert(values)
    assert (status_of(found.misfit) == Status.POOR_FIT).all()
    assert ((found.state >= 0) & (found.state <= 1)).all()


@pytest.mark.parametrize("noise", [np.full(30, 0.01), 1e-4 * (np.eye(30) + 1)])
def test_a_pixel_is_the_same_in_any_company_and_from_a_saved_table(noise, tmp_path):
    states = drawn(2000, 3, 0)
    table, values = Table.of(absorbed(states), states, noise), observed(drawn(301, 3, 1), 0.01)
    records.save(file := Location.of(tmp_path / "table.npz"), table)
    saved = pickle.loads(pickle.dumps(records.load(file)))
    for part in (slice(300, 301), slice(5, 150), slice(None, None, -7), slice(0)):
        for whole, apart in zip(table.invert(values), saved.invert(values[:, part]), strict=True):
            np.testing.assert_array_equal(whole[..., part], apart)


def test_a_broken_table_or_the_wrong_bands_are_refused():
    with pytest.raises(ValueError, match="finite"):
        Table.of(np.array([[1.0], [np.nan]]), np.array([[0.0], [1.0]]), np.ones(1))
    with pytest.raises(ValueError, match="29 bands"):
        table_of(drawn(50, 1, 0), 0.01).invert(np.zeros((29, 4)))


def test_planes_are_named_after_their_layer_and_variable():
    status = status_plane("shallow-water", "bottom_unseen")
    assert status.name == "shallow_water_status"
    assert status.attrs["flag_meanings"] == "not_applicable fitted poor_fit bottom_unseen"
    spread = uncertainty_plane(Plane("depth", {"long_name": "depth", "units": "m"}))
    assert (spread.name, spread.attrs["units"]) == ("depth_uncertainty", "m")


def test_odds_weigh_the_entries():
    states = np.linspace(-1, 1, 2000)[:, None]
    table = Table.of(states**2, states, np.array([0.01]), odds=np.where(states[:, 0] > 0, 3, 1))
    assert table.invert(np.array([[0.25]])).state[0, 0] == pytest.approx(0.25, abs=0.03)
