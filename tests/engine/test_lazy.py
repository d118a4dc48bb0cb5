"""Lazy arrays from one task for each block."""

import dask.array as da
import numpy as np

from avng_dask.engine.lazy import Blocks
from avng_dask.engine.tasks import shared
from avng_dask.raster.frame import Frame


def test_blocks_of_rows_get_their_own_rows_and_earlier_results():
    frame, values = Frame("line", 10, 3, (4, 3)), np.arange(60).reshape(10, 2, 3)
    rows = da.from_array(values, (4, -1, -1))
    first = Blocks.of_rows("first", frame, lambda start, own, by: own * by + start, rows, shared(2))
    second = Blocks.of_rows("second", frame, lambda _, own: {"cube": own}, first)
    cube = second.array("cube", {"y": 10, "band": 2, "x": 3}, "f4")
    assert cube.chunks == ((4, 4, 2), (2,), (3,)) and cube.compute().dtype == "f4"
    np.testing.assert_array_equal(cube, 2 * values + (np.arange(10) // 4 * 4)[:, None, None])
    np.testing.assert_array_equal(second.array("absent", {"y": 10, "x": 3}, "i2", -1), np.full((10, 3), -1))


def test_only_the_windows_that_are_asked_for_are_worked_and_each_once():
    frame, worked = Frame("map", 5, 7, (3, 4)), []

    def work(window, _):
        worked.append(window)
        return {"cube": np.arange(5)[:, None, None] + np.zeros(window.shape)}

    blocks = Blocks.of_windows("work", frame, frame.windows()[1:3], lambda _: {}, work)
    cube = blocks.array("cube", {"band": 5, "y": 5, "x": 7}, "f4", np.nan, {"band": 2})
    assert cube.chunks == ((2, 2, 1), (3, 2), (4, 3))
    assert np.isnan(cube[:, :3, :4].compute()).all() and not worked
    values = cube.compute()
    assert len(worked) == 2 and np.isnan(values[:, 3:, 4:]).all()
    assert values[:, 0, 6].tolist() == values[:, 4, 0].tolist() == [0, 1, 2, 3, 4]
