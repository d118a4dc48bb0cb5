"""Finds an image's pixel for a map position: by its grid, or in raw geometry among the positions of its pixels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from avng_dask.raster.mapgrid import MapGrid, transformer, utm_crs

Places = tuple[np.ndarray, np.ndarray]
"""Rows and columns. Row -1 is no pixel."""

_REACH_OF_DIAGONAL = 0.65  # a little past a pixel's corner, to bridge jitter
_EARTH_RADIUS_M = 6_371_000
_TIE_TOLERANCE = 1e-12  # relative, for the rounding of a square root
_EVEN_STEP_TOLERANCE = 1e-6  # relative


class PixelBlock(NamedTuple):
    """A block of pixels: its first row and column, and each pixel's position (row, column), NaN if unknown."""

    top: int
    left: int
    x: np.ndarray
    y: np.ndarray


class Nearest(NamedTuple):
    """For each position, its pixel and the distance to that pixel's centre. With none, -1, 0 and infinity."""

    row: np.ndarray
    column: np.ndarray
    distance: np.ndarray

    def improve(self, index: np.ndarray, others: Nearest) -> None:
        """For the positions `index`, takes the pixels of `others` that are nearer than its own."""
        is_nearer = others.distance < self.distance[index]
        for own, other in zip(self, others, strict=True):
            own[index[is_nearer]] = other[is_nearer]


def utm_at(longitude: float, latitude: float) -> str:
    """The coordinate system of the UTM zone that holds a place."""
    return utm_crs(int((longitude + 180) // 6) % 60 + 1, latitude < 0)


def projected(source: str, target: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions in the `source` coordinate system, in the `target` one; NaN where that has no such position."""
    if source == target:
        return x, y
    east, north = transformer(source, target).transform(x.ravel(), y.ravel())
    known = np.isfinite(east) & np.isfinite(north)
    return np.where(known, east, np.nan).reshape(x.shape), np.where(known, north, np.nan).reshape(x.shape)


def great_circle_m(longitude: np.ndarray, latitude: np.ndarray, to_x: np.ndarray, to_y: np.ndarray) -> np.ndarray:
    """The distance in metres between places in degrees, by the haversine formula."""
    north, there = np.radians(latitude.astype(float)), np.radians(to_y.astype(float))
    east = np.radians(longitude.astype(float) - to_x)
    haversine = np.sin((north - there) / 2) ** 2 + np.cos(north) * np.cos(there) * np.sin(east / 2) ** 2
    return 2 * _EARTH_RADIUS_M * np.arcsin(np.sqrt(haversine.clip(0, 1)))


def steps_along(x: np.ndarray, y: np.ndarray, axis: int, *, in_degrees: bool = False) -> np.ndarray:
    """The distances between neighbouring pixels down (axis 0) or across (1), where they are known and not zero.

    They are in the units of `x` and `y` (row, column), or in metres if those are longitude and latitude `in_degrees`.
    """
    steps = reduce(np.hypot, (np.diff(each, axis=axis) for each in _cartesian(x, y, in_degrees)))
    return steps[steps > 0]


def pixel_spacing(x: np.ndarray, y: np.ndarray, *, in_degrees: bool = False) -> tuple[float, ...]:
    """The median of `steps_along`, down and across; NaN for a way that has none."""
    both_ways = (steps_along(x, y, axis, in_degrees=in_degrees) for axis in (0, 1))
    return tuple(float(np.median(steps)) if steps.size else math.nan for steps in both_ways)


def reach_of(spacing: Sequence[float]) -> float:
    """How far from its centre a pixel in raw geometry stands for the ground, given its spacing each way.

    A pixel whose spacing is known only one way is taken to be square. With none known, its reach is 0.
    """
    known = [step for step in spacing if math.isfinite(step)] or [0]
    return _REACH_OF_DIAGONAL * math.hypot(known[0], known[-1])


def on_grid(grid: MapGrid, shape: tuple[int, ...], x: np.ndarray, y: np.ndarray) -> Places:
    """The pixels of an image on a map grid that hold the positions."""
    row, column = grid.pixels(x, y)
    inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
    return np.where(inside, row, -1), column


def nearest_pixels(
    blocks: Iterable[PixelBlock], x: np.ndarray, y: np.ndarray, reach: float = math.inf, *, in_degrees: bool = False
) -> Nearest:
    """The pixel whose centre is nearest to each position, if it is nearer than `reach`. Of equals, the first wins.

    `x` and `y` broadcast to the shape of the result. They are in the blocks' map units, as `reach` and the distances
    are. With `in_degrees` all positions are longitude and latitude, and distances are in metres along the ground.
    A north-up grid is searched far sooner if it comes as one row of `x` (1, n) and one column of `y` (m, 1).
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    if not in_degrees and math.isfinite(reach) and _is_north_up_grid(x, y):
        return _by_gridding(blocks, x[0], y[:, 0], reach)
    x, y = np.broadcast_arrays(x, y)
    found = _by_tree(blocks, x.ravel(), y.ravel(), reach, in_degrees)
    return Nearest(*(each.reshape(x.shape) for each in found))


def _cartesian(x: np.ndarray, y: np.ndarray, in_degrees: bool) -> list[np.ndarray]:
    """Coordinates in which the nearest is so in a straight line: for degrees, metres from the Earth's centre."""
    if not in_degrees:
        return [x, y]
    east, north = np.radians(x, dtype=float), np.radians(y, dtype=float)
    from_axis = _EARTH_RADIUS_M * np.cos(north)
    return [from_axis * np.cos(east), from_axis * np.sin(east), _EARTH_RADIUS_M * np.sin(north)]


def _near_box(axes: Sequence[np.ndarray], others: Sequence[np.ndarray], reach: float) -> np.ndarray:
    """Which points are known, and lie within `reach` of the bounding box of the `others`. Both come axis by axis."""
    is_near = np.ones(axes[0].shape, bool)
    for values, other in zip(axes, others, strict=True):
        low, high = np.fmin.reduce(other, initial=math.nan), np.fmax.reduce(other, initial=math.nan)
        is_near &= (values > low - reach) & (values < high + reach)
    return is_near


def _by_tree(blocks: Iterable[PixelBlock], x: np.ndarray, y: np.ndarray, reach: float, in_degrees: bool) -> Nearest:
    """For any positions, in one dimension."""
    found = Nearest(np.full(len(x), -1), np.zeros(len(x), int), np.full(len(x), math.inf))
    wanted = _cartesian(x, y, in_degrees)
    for block in blocks:
        centres = [each.ravel() for each in _cartesian(block.x, block.y, in_degrees)]
        asked = np.flatnonzero(_near_box(wanted, centres, reach))
        points = [each[asked] for each in wanted]
        candidates = np.flatnonzero(_near_box(centres, points, reach))
        if not len(candidates):
            continue
        index, distance = _query(
            np.column_stack([each[candidates] for each in centres]), np.column_stack(points), reach
        )
        is_hit = np.isfinite(distance)
        asked, distance = asked[is_hit], distance[is_hit]
        row, column = np.divmod(candidates[index[is_hit]], block.x.shape[1])
        if in_degrees:
            distance = great_circle_m(block.x[row, column], block.y[row, column], x[asked], y[asked])
        found.improve(asked, Nearest(row + block.top, column + block.left, distance))
    return found


def _query(centres: np.ndarray, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The index of the centre nearest to each point, and its distance, infinite for none. Both are (count, axis)."""
    from scipy.spatial import KDTree

    tree = KDTree(centres, balanced_tree=False)
    distances, indices = tree.query(points, k=2, distance_upper_bound=reach)
    index, distance = indices[:, 0], distances[:, 0]
    # The tree's choice among equals depends on what else it holds, and so on the tiles.
    for at in np.flatnonzero(np.isfinite(distance) & (distance == distances[:, 1])):
        equals = tree.query_ball_point(points[at], distance[at] * (1 + _TIE_TOLERANCE), return_sorted=True)
        index[at] = equals[((centres[equals] - points[at]) ** 2).sum(axis=1).argmin()]
    return index, distance


def _is_north_up_grid(x: np.ndarray, y: np.ndarray) -> bool:
    if not (x.ndim == y.ndim == 2 and x.shape[0] == y.shape[1] == 1):
        return False
    return all(
        (steps > 0).all() and np.allclose(steps, steps[:1], rtol=_EVEN_STEP_TOLERANCE, atol=0)
        for steps in (np.diff(x[0]), -np.diff(y[:, 0]))
    )


def _by_gridding(blocks: Iterable[PixelBlock], east: np.ndarray, north: np.ndarray, reach: float) -> Nearest:
    """For a grid whose columns lie at `east` and rows at `north`: each pixel claims the cells in its reach."""
    from avng_dask.kernels.gridding import claim_cells

    squares, places = np.full((len(north), len(east)), reach**2), np.zeros((2, len(north), len(east)), np.int32)
    places[0] = -1
    axes = np.array(east), np.array(north)
    for block in blocks:
        x, y = (np.ascontiguousarray(each, float) for each in (block.x, block.y))
        claim_cells(x, y, (block.top, block.left), *axes, reach, squares, places)
    return Nearest(places[0], places[1], np.where(squares < reach**2, np.sqrt(squares), math.inf))
