"""Finds an image's pixel for a map position: by its grid, or among the positions of its pixels. Row -1 is none."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.raster.mapgrid import MapGrid, transformer, utm_crs

Places = tuple[np.ndarray, np.ndarray]
"""Rows and columns."""

_REACH_OF_DIAGONAL = 0.65  # a little past a pixel's corner, to bridge jitter


class Located(NamedTuple):
    """A block of pixels: its first row and column, and each pixel's map position."""

    top: int
    left: int
    x: np.ndarray
    y: np.ndarray


def utm_at(longitude: float, latitude: float) -> str:
    return utm_crs(int((longitude + 180) // 6) % 60 + 1, latitude < 0)


def projected(source: str, target: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NaN where there is no such position."""
    if source == target:
        return x, y
    east, north = transformer(source, target).transform(x.ravel(), y.ravel())
    known = np.isfinite(east) & np.isfinite(north)
    return np.where(known, east, np.nan).reshape(x.shape), np.where(known, north, np.nan).reshape(x.shape)


def steps_along(x: np.ndarray, y: np.ndarray, axis: int) -> np.ndarray:
    """The distances between neighbouring pixels that are known, and not zero."""
    step = np.hypot(np.diff(x, axis=axis), np.diff(y, axis=axis))
    return step[step > 0]


def reach_of(spacing: Sequence[float]) -> float:
    """How far from its centre a pixel in raw geometry may be used, given its spacing each way."""
    return _REACH_OF_DIAGONAL * math.hypot(spacing[0], spacing[-1])


def on_grid(grid: MapGrid, shape: tuple[int, ...], x: np.ndarray, y: np.ndarray) -> Places:
    row, column = grid.pixels(x, y)
    inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
    return np.where(inside, row, -1), column


def nearest(blocks: Iterable[Located], x: np.ndarray, y: np.ndarray, reach: float) -> Places:
    from scipy.spatial import KDTree

    west, south, east, north = x.min() - reach, y.min() - reach, x.max() + reach, y.max() + reach
    points, places = [np.zeros((0, 2))], [np.zeros((0, 2), np.int32)]
    for block in blocks:
        near = (block.x > west) & (block.x < east) & (block.y > south) & (block.y < north)
        points.append(np.column_stack([block.x[near], block.y[near]]))
        places.append((np.argwhere(near) + np.array([block.top, block.left])).astype(np.int32))
    tree = KDTree(np.concatenate(points), balanced_tree=False)
    _, closest = tree.query(np.stack([x, y], axis=-1), distance_upper_bound=reach)
    found = np.concatenate([*places, [[-1, 0]]])[closest]  # a miss is one past the last point
    return found[..., 0], found[..., 1]


def nearest_to_cells(blocks: Iterable[Located], east: np.ndarray, north: np.ndarray, reach: float) -> Places:
    """As `nearest`, and far sooner, for a north-up grid whose columns lie at `east` and whose rows lie at `north`."""
    from avng_dask.kernels.gridding import claim_cells

    squares, places = np.full((len(north), len(east)), reach**2), np.zeros((2, len(north), len(east)), np.int32)
    places[0] = -1
    axes = np.array(east, float), np.array(north, float)
    for block in blocks:
        x, y = (np.ascontiguousarray(each, float) for each in (block.x, block.y))
        claim_cells(x, y, (block.top, block.left), *axes, reach, squares, places)
    return places[0], places[1]
