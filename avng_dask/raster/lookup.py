"""A geometric lookup table: for each cell of a map grid, the pixel in raw geometry that fills it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from avng_dask.raster.mapgrid import MapGrid


class LookupTable(NamedTuple):
    """`row` and `column` count from 0. A cell with no pixel has the row -1."""

    grid: MapGrid
    row: np.ndarray
    column: np.ndarray


def from_one(entries: np.ndarray, fill: Any) -> np.ndarray:
    """JPL counts from 1, with 0 for no pixel and a minus sign for infill from a neighbour. This gives -1 for none."""
    counted = np.where(np.isfinite(entries) & (entries != fill), abs(entries), 0)
    return np.minimum(counted, np.int32(2**30)).astype(np.int32) - 1
