"""Chunks that bypass zarr-python are what their metadata says, however they are shuffled."""

import numpy as np
import pytest
import zarr

from avng_dask.raster import zarr as store
from avng_dask.storage.location import Location

BLOSC_FLAGS = {"shuffle": 1, "bitshuffle": 4}  # in the third byte of its header


@pytest.mark.parametrize(("rows", "expected"), [(80, "bitshuffle"), (8, "bitshuffle"), (25, "shuffle")])
def test_a_noisy_cube_is_packed_and_reads_back(rows, expected, tmp_path):
    values = np.random.default_rng(1).normal(1000, 8, (30, rows + 3, 101)).astype(np.int16)
    spec = store.ArraySpec("cube", ("band", "y", "x"), values.shape, (25, rows, 101), "int16", -1, noisy=True)
    where = Location.of(tmp_path)
    store.commit(where, [spec], where.write_many(spec.encode(values)), [], {})
    array, chunk = zarr.open_array(tmp_path / "cube", mode="r"), (tmp_path / "cube/c/0/0/0").read_bytes()
    np.testing.assert_array_equal(array[:], values)
    assert array.compressors[0].shuffle.value == expected and chunk[2] & BLOSC_FLAGS[expected]
    assert len(chunk) < 0.6 * values[:25, :rows].nbytes
