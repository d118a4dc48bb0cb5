"""One file gives the same values by window, by pixel and by whole rows."""

import tracemalloc

import h5py
import numpy as np
import pytest

from avng_dask.nodata import FILL
from avng_dask.raster.formats.envi import open_pair
from avng_dask.raster.formats.hdf5 import cube_variable, open_hdf5, planes_variable
from avng_dask.raster.frame import Window
from avng_dask.storage.location import Location
from tests.analysis.cubes import save_envi

COUNTS = np.random.default_rng(0).integers(1, 3000, (4, 6, 5)).astype(np.int16)  # (band, row, column)
GAINS = np.array([1 / 300, 1 / 600, 1 / 700, 1 / 1200])


def opened(folder, values, **fields):
    save_envi(folder / "a.hdr", values, **fields)
    return open_pair(Location.of(folder), "a.hdr").variable


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
def test_windows_pixels_and_rows_agree(interleave, tmp_path):
    counts = COUNTS.copy()
    counts[1, 2, 3] = -7
    variable = opened(tmp_path, counts, interleave=interleave, data_gain_values=GAINS, data_ignore_value=-7)
    expected = np.where(counts == -7, np.nan, counts * GAINS[:, None, None])
    window, index = Window(slice(2, 5), slice(1, 4)), np.array([3, 1, 3])
    np.testing.assert_allclose(variable.read(window, index), expected[index, 2:5, 1:4], rtol=1e-6)
    np.testing.assert_allclose(variable.read_pixels(window, [2, 3], index), expected[index][:, [2, 3], [3, 1]], 1e-6)
    rows = np.nan_to_num(expected, nan=FILL).transpose(1, 0, 2)[1:4].astype(np.float32)
    np.testing.assert_array_equal(variable.read_rows(1, 4, np.float32), rows)
    for chosen in ([0, 2, 1, 3], [3, 1]):
        np.testing.assert_array_equal(variable.select(np.array(chosen)).read_rows(1, 4, np.float32), rows[:, chosen])


def test_gains_do_not_disguise_an_undeclared_fill(tmp_path):
    counts = COUNTS.copy()
    counts[:, 0, 0], counts[:, 0, 1] = -50, 0
    row = opened(tmp_path, counts, data_gain_values=GAINS).read_rows(0, 1)[0]
    assert (row[:, 0] == FILL).all() and (row[:, 1] == 0).all() and (row[:, 2:] > 0).all()


def test_float_bil_rows_come_as_delivered_with_no_copy_or_mask(tmp_path):
    values = np.ones((50, 40, 500), np.float32)
    values[:4, 0, 0] = np.nan, np.inf, -32768, FILL
    variable, out = opened(tmp_path, values, data_ignore_value=FILL), np.empty((40, 50, 500), np.float32)
    tracemalloc.start()
    variable.read_into(0, out)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_array_equal(out, values.transpose(1, 0, 2))
    assert peak < out.size / 10


def test_netcdf_cubes_and_planes_keep_their_own_packing(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as root:
        root["first"], root["last"], root["plane"], root["plain"] = COUNTS, np.moveaxis(COUNTS, 0, 2), *COUNTS[:2]
        root["plane"].attrs.update(scale_factor=0.1, add_offset=2.0, _FillValue=COUNTS[0, 1, 1])
    file = Location.of(tmp_path / "a.nc")
    with open_hdf5(file) as root:
        cubes = cube_variable(file, root, "first", 0), cube_variable(file, root, "last", 2)
        planes = planes_variable(file, root, ("plane", "", "plain"))
    for cube in cubes:
        np.testing.assert_array_equal(cube.read_rows(1, 3), COUNTS[:, 1:3].transpose(1, 0, 2))
        np.testing.assert_array_equal(cube.read(Window(slice(1, 3), slice(2, 4)), [3, 0]), COUNTS[[3, 0], 1:3, 2:4])
    scaled = np.where(COUNTS[0] == COUNTS[0, 1, 1], FILL, COUNTS[0] * 0.1 + 2)
    np.testing.assert_array_equal(planes.read_rows(0, 6), np.stack([scaled, np.full((6, 5), FILL), COUNTS[1]], 1))
