"""Which pixels each shape holds: those whose centres lie in its polygons, and those under its points and lines."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask.raster.frame import Window

Positions = tuple[np.ndarray, np.ndarray]
"""Longitude and latitude of a window's pixels, each (row, column), in degrees."""

# A centre on the edge between two polygons goes to just one of them. The slope is one that no drawn edge has.
_NUDGE_PIXELS, _NUDGE_DEGREES = (1e-5, 0.618e-5), (1e-10, 0.618e-10)
_MOST_STEPS = 200_000  # along one line
BATCH_PIXELS = 100_000
"""About how many pairs `Cover.members` gives at a time."""


class Members(NamedTuple):
    """Pairs of a zone and a pixel of it, in order of zone. Pixels are counted row by row through their window."""

    zone: np.ndarray
    pixel: np.ndarray


class Points(NamedTuple):
    """Positions that each take the pixel under them, with the index of the shape that each belongs to."""

    shape: np.ndarray
    x: np.ndarray
    y: np.ndarray
    is_fallback: np.ndarray
    """Marks a point inside a polygon, which counts only if the polygon's shape holds no pixel's centre."""


class PointPixels(NamedTuple):
    """The pixels under `Points`, by row and column of the image, with the index of each one's shape."""

    shape: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def within(self, window: Window) -> np.ndarray:
        """Marks those that lie in the window."""
        rows, columns = window
        in_rows = (self.rows >= rows.start) & (self.rows < rows.stop)
        return in_rows & (self.columns >= columns.start) & (self.columns < columns.stop)


def _simple_parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The single polygons, lines and points of the geometries, and the index of the geometry of each."""
    parts, owner = geometries, np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    is_there = ~shapely.is_empty(parts)
    return parts[is_there], owner[is_there]


def _centres_between(low: float, high: float, span: slice) -> np.ndarray:
    return np.arange(max(math.floor(low - 0.5), span.start), min(math.ceil(high + 0.5), span.stop))


@dataclass(frozen=True, eq=False)
class Polygons:
    """Single polygons, in order of shape. They are kept as WKB, since threads cannot share a prepared geometry."""

    shape: np.ndarray
    """The index of the shape that each is part of."""
    wkb: np.ndarray
    bounds: np.ndarray
    """(polygon, 4): least x, least y, greatest x and greatest y."""

    def meeting(self, left: float, low: float, right: float, high: float) -> np.ndarray:
        """The indices of those whose bounds meet a box."""
        lefts, lows, rights, highs = self.bounds.T
        return np.flatnonzero((lefts <= right) & (rights >= left) & (lows <= high) & (highs >= low))

    def in_window(self, window: Window) -> np.ndarray:
        return self.meeting(window.columns.start, window.rows.start, window.columns.stop, window.rows.stop)

    def _prepared(self, part: int) -> Any:
        polygon = shapely.from_wkb(self.wkb[part])
        shapely.prepare(polygon)
        return polygon

    def on_grid(self, part: int, window: Window) -> np.ndarray:
        """The window's pixels whose centres lie in polygon `part`. For polygons in pixel columns and rows."""
        left, low, right, high = self.bounds[part]
        rows, columns = _centres_between(low, high, window.rows), _centres_between(left, right, window.columns)
        x, y = columns + 0.5 + _NUDGE_PIXELS[0], rows[:, None] + 0.5 + _NUDGE_PIXELS[1]
        pixels = (rows[:, None] - window.rows.start) * window.shape[1] + columns - window.columns.start
        return pixels[shapely.contains_xy(self._prepared(part), x, y)]

    def among(self, positions: Positions) -> Iterator[tuple[int, np.ndarray]]:
        """For each polygon near the window, its shape and the pixels whose centres it holds. All are in degrees."""
        x, y = (angles.ravel() + nudge for angles, nudge in zip(positions, _NUDGE_DEGREES, strict=True))
        order = np.argsort(x)[: np.isfinite(x).sum()]
        if not len(order):
            return
        ascending = x[order]
        for part in self.meeting(ascending[0], np.fmin.reduce(y), ascending[-1], np.fmax.reduce(y)):
            left, low, right, high = self.bounds[part]
            near = order[slice(*np.searchsorted(ascending, [left, right]))]
            near = near[(y[near] >= low) & (y[near] <= high)]
            yield self.shape[part], np.sort(near[shapely.contains_xy(self._prepared(part), x[near], y[near])])


def decompose(geometries: np.ndarray, step: float) -> tuple[Polygons, Points]:
    """Splits shapes into polygons and points. A line becomes a point at every `step`, in the shapes' units."""
    parts, owner = _simple_parts(geometries)
    is_area = shapely.get_dimensions(parts) == 2
    areas, others = parts[is_area], parts[~is_area]
    polygons = Polygons(owner[is_area], shapely.to_wkb(areas), shapely.bounds(areas).reshape(-1, 4))
    stepped = shapely.segmentize(others, np.maximum(step, shapely.length(others) / _MOST_STEPS))
    places, index = shapely.get_coordinates(np.r_[shapely.point_on_surface(areas), stepped], return_index=True)
    owner = np.r_[owner[is_area], owner[~is_area]]
    return polygons, Points(owner[index], places[:, 0], places[:, 1], index < len(areas))


@dataclass(frozen=True, eq=False)
class Cover:
    """Shapes laid on one image. Where they overlap, each has the pixel."""

    polygons: Polygons
    point_pixels: PointPixels
    in_degrees: bool
    """As in raw geometry; otherwise the polygons are in pixel columns and rows."""

    @classmethod
    def joined(cls, covers: Sequence[Cover], counts: Sequence[int]) -> Cover:
        """Covers of `counts` shapes, all in degrees or all in pixels, as one whose shapes are numbered through."""
        parts = [
            cover.grouped(np.arange(end - count, end))
            for cover, count, end in zip(covers, counts, np.cumsum(counts), strict=True)
        ]
        polygons = [(part.polygons.shape, part.polygons.wkb, part.polygons.bounds) for part in parts]
        points = [part.point_pixels for part in parts]
        return cls(
            Polygons(*map(np.concatenate, zip(*polygons, strict=True))),
            PointPixels(*map(np.concatenate, zip(*points, strict=True))),
            covers[0].in_degrees,
        )

    def grouped(self, group: np.ndarray) -> Cover:
        """With each shape's `group` in its place. A group has a pixel once, however many of its shapes hold it."""
        order, parts = np.argsort(group[self.polygons.shape], kind="stable"), self.polygons
        polygons = Polygons(group[parts.shape[order]], parts.wkb[order], parts.bounds[order])
        return Cover(polygons, self.point_pixels._replace(shape=group[self.point_pixels.shape]), self.in_degrees)

    def _held(self, window: Window, positions: Positions | None) -> Iterator[tuple[int, np.ndarray]]:
        if self.in_degrees:
            assert positions is not None
            return self.polygons.among(positions)
        parts = self.polygons.in_window(window)
        return ((self.polygons.shape[part], self.polygons.on_grid(part, window)) for part in parts)

    def members(self, window: Window, positions: Positions | None = None) -> Iterator[Members]:
        """Each shape's pixels in a window, whose `positions` are needed in raw geometry.

        They come in batches, so that many overlapping shapes need no more memory than a few. A shape is in one batch.
        """
        size, here = math.prod(window.shape), self.point_pixels.within(window)
        rows, columns = (
            self.point_pixels.rows[here] - window.rows.start,
            self.point_pixels.columns[here] - window.columns.start,
        )
        of_points = self.point_pixels.shape[here] * size + rows * window.shape[1] + columns
        batch, count, last = list[np.ndarray](), 0, -1
        for shape, pixels in self._held(window, positions):
            if count > BATCH_PIXELS and shape != last:
                is_due = of_points < shape * size
                yield _pairs([*batch, of_points[is_due]], size)
                batch, count, of_points = [], 0, of_points[~is_due]
            batch.append(shape * size + pixels)
            count, last = count + len(pixels), shape
        if count or len(of_points):
            yield _pairs([*batch, of_points], size)


def _pairs(keys: list[np.ndarray], size: int) -> Members:
    """Sorted and unique, from keys of the form shape * `size` + pixel."""
    ordered = np.sort(np.concatenate(keys), kind="stable")  # quick on what is nearly in order
    return Members(*np.divmod(ordered[np.r_[True, ordered[1:] != ordered[:-1]]], size))
