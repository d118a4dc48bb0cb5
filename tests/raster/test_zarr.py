"""Chunks that bypass zarr-python are what their metadata says, and read as zarr-python and xarray read them."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

from avng_dask.errors import DamagedError
from avng_dask.raster import zarr as store
from avng_dask.raster.zarr_dataset import open_dataset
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


ON_EACH_THREAD = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from numcodecs import blosc
from avng_dask.raster.zarr import ArraySpec

values = np.random.default_rng(0).normal(1000, 8, (25, 80, 600)).astype(np.int16)
spec = ArraySpec("cube", ("band", "y", "x"), values.shape, values.shape, "int16", -1, noisy=True)
blosc.set_nthreads(4)
elsewhere = ThreadPoolExecutor().submit(list, spec.encode(values)).result()
assert all(list(spec.encode(values)) == elsewhere for _ in range(20))
assert blosc.use_threads is None
"""


def test_chunks_are_the_same_on_the_main_thread_and_blosc_is_left_as_it_was():
    subprocess.run([sys.executable, "-c", ON_EACH_THREAD], check=True)


@pytest.fixture
def ours(tmp_path):
    """A packed and sparse cube, with text, times, flags and a scalar beside it."""
    values = np.random.default_rng(1).integers(0, 9000, (3, 10, 7)).astype(np.int16)
    values[:, :4] = -1
    attrs = {"scale_factor": 1e-4, "_FillValue": -1, "coordinates": "good crs"}
    spec = store.ArraySpec("cube", ("name", "y", "x"), values.shape, (2, 4, 7), "int16", -1, attrs, sparse=True)
    small = [
        store.small_array("name", ("name",), np.array(["soil", "forêt", ""])),
        store.small_array("good", ("name",), np.array([True, False, True])),
        store.small_array("time", ("y",), np.arange(10.0), units="seconds since 2020-01-01"),
        store.small_array("crs", (), np.array(7, np.int32)),
    ]
    where = Location.of(tmp_path / "ours.zarr")
    store.commit(where, [spec], where.write_many(spec.encode(values)), small, {"title": "a test"})
    return where


def test_our_stores_open_as_xarray_opens_them_and_can_be_saved(ours, tmp_path):
    found, expected = open_dataset(ours), xr.open_zarr(ours.url)
    assert list(found.variables) == list(expected.variables)
    for name, variable in expected.variables.items():
        assert (found[name].dtype, found[name].chunks) == (variable.dtype, variable.chunks)
        np.testing.assert_equal(found[name].encoding, variable.encoding)
    xr.testing.assert_identical(found, expected)
    found.to_zarr(tmp_path / "copy.zarr", consolidated=False)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "copy.zarr", consolidated=False), expected)


@pytest.mark.parametrize("key", ["cube/c/1/2/0", "name/c/0", "good/c/0"])
def test_a_chunk_that_is_cut_off_or_lost_is_an_error(key, ours):
    for content in ((ours / key).read()[:-1], b"short"):
        (ours / key).write(content)
        with pytest.raises(DamagedError, match=f"{key}: this chunk is damaged"):
            open_dataset(ours).load()
    (ours / key).remove()
    with pytest.raises(DamagedError, match=f"{key}: this chunk is missing"):
        open_dataset(ours).load()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_that_was_saved_again_with_other_codecs_still_opens(ours, tmp_path):
    expected, again = xr.open_zarr(ours.url).load(), Location.of(tmp_path / "again.zarr")
    expected.drop_encoding().to_zarr(again.url, write_empty_chunks=True, encoding={"cube": {"chunks": (2, 4, 7)}})
    xr.testing.assert_identical(open_dataset(again), expected)
    (again / "cube/c/1/2/0").remove()
    with pytest.raises(DamagedError, match="this chunk is missing"):
        open_dataset(again).load()
