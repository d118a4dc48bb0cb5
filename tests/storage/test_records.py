"""Records as checkpoints, and as the arrays of a saved model."""

import json
from typing import NamedTuple

import numpy as np
import pytest

from avng_dask.storage import records
from avng_dask.storage.location import Location
from avng_dask.version import __version__


class Prior(NamedTuple):
    mean: np.ndarray


class Fit(NamedTuple):
    weights: np.ndarray
    prior: Prior


FIT = Fit(np.arange(3.0), Prior(np.ones(2)))


def test_arrays_are_named_by_their_fields():
    arrays = records.unpack(records.pack(records.to_arrays(FIT), compressed=True))
    assert list(arrays) == ["weights", "prior.mean"]
    restored = records.from_arrays(Fit, arrays)
    assert isinstance(restored.prior, Prior)
    np.testing.assert_equal(restored, FIT)


def test_a_checkpoint_gives_back_what_was_saved(tmp_path):
    value = {"a.mean": np.float32(2), "a": FIT.prior, "plain": [None, "text", 1.5, FIT]}
    records.save(file := Location.of(tmp_path / "scene.npz"), value)
    loaded = records.load(file)
    np.testing.assert_equal(loaded, value)
    assert isinstance(loaded["a.mean"], np.float32) and isinstance(loaded["plain"][3], Fit)


@pytest.mark.parametrize(
    "header",
    [
        {"structure": [1]},
        {"avng_checkpoint": {"release": "0.0.1", "structure": [1]}},
    ],
)
def test_a_checkpoint_of_another_release_is_absent(header, tmp_path):
    file = Location.of(tmp_path / "scene.npz")
    records.write_arrays(file, {name: np.array(json.dumps(value)) for name, value in header.items()})
    assert records.load(file) is None


def test_a_checkpoint_makes_no_object_but_a_record(tmp_path):
    header = {"release": __version__, "structure": {"record": ["pathlib", "Path"], "fields": {}}}
    records.write_arrays(file := Location.of(tmp_path / "scene.npz"), {"avng_checkpoint": np.array(json.dumps(header))})
    assert records.load(file) is None
