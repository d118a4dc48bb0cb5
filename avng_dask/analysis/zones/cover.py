"""Which pixels each shape holds: those whose centres lie in its polygons, and those under its points and lines."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask.raster.frame import Window

Located = tuple[np.ndarray, np.ndarray]
"""Longitude and latitude, by pixel."""

# A centre on the edge between two polygons goes to just one of them. The slope is one that no drawn edge has.
_NUDGE_PIXELS, _NUDGE_DEGREES = (1e-5, 0.618e-5), (1e-10, 0.618e-10)
_MOST_STEPS = 200_000  # along one line
_BATCH_PIXELS = 100_000


class Members(NamedTuple):
    """Pairs, in order of zone. A pixel is counted row after row in its window."""

    zone: np.ndarray
    pixel: np.ndarray


class Anchors(NamedTuple):
    """Positions that take the pixel under them."""

    shape: np.ndarray
    x: np.ndarray
    y: np.ndarray
    is_spare: np.ndarray
    """For a polygon, in case it holds no centre."""


class Pins(NamedTuple):
    """The pixels that anchors took."""

    shape: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def within(self, window: Window) -> np.ndarray:
        rows, columns = window
        in_rows = (self.rows >= rows.start) & (self.rows < rows.stop)
        return in_rows & (self.columns >= columns.start) & (self.columns < columns.stop)


def _simple_parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts, owner = geometries, np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    is_there = ~shapely.is_empty(parts)
    return parts[is_there], owner[is_there]


def _centres_between(low: float, high: float, span: slice) -> np.ndarray:
    return np.arange(max(math.floor(low - 0.5), span.start), min(math.ceil(high + 0.5), span.stop))


@dataclass(frozen=True, eq=False)
class Outlines:
    """Single polygons, in order of shape. They are kept as WKB, since threads cannot share a prepared geometry."""

    shape: np.ndarray
    wkb: np.ndarray
    bounds: np.ndarray

    def meeting(self, left: float, low: float, right: float, high: float) -> np.ndarray:
        lefts, lows, rights, highs = self.bounds.T
        return np.flatnonzero((lefts <= right) & (rights >= left) & (lows <= high) & (highs >= low))

    def in_window(self, window: Window) -> np.ndarray:
        return self.meeting(window.columns.start, window.rows.start, window.columns.stop, window.rows.stop)

    def _prepared(self, part: int) -> Any:
        polygon = shapely.from_wkb(self.wkb[part])
        shapely.prepare(polygon)
        return polygon

    def on_grid(self, part: int, window: Window) -> np.ndarray:
        """For outlines in pixel columns and rows."""
        left, low, right, high = self.bounds[part]
        rows, columns = _centres_between(low, high, window.rows), _centres_between(left, right, window.columns)
        x, y = columns + 0.5 + _NUDGE_PIXELS[0], rows[:, None] + 0.5 + _NUDGE_PIXELS[1]
        pixels = (rows[:, None] - window.rows.start) * window.shape[1] + columns - window.columns.start
        return pixels[shapely.contains_xy(self._prepared(part), x, y)]

    def among(self, located: Located) -> Iterator[tuple[int, np.ndarray]]:
        """For outlines in degrees: the shape and the pixels of each part that is near."""
        x, y = (angles.ravel() + nudge for angles, nudge in zip(located, _NUDGE_DEGREES, strict=True))
        order = np.argsort(x)[: np.isfinite(x).sum()]
        if not len(order):
            return
        ascending = x[order]
        for part in self.meeting(ascending[0], np.fmin.reduce(y), ascending[-1], np.fmax.reduce(y)):
            left, low, right, high = self.bounds[part]
            near = order[slice(*np.searchsorted(ascending, [left, right]))]
            near = near[(y[near] >= low) & (y[near] <= high)]
            yield self.shape[part], np.sort(near[shapely.contains_xy(self._prepared(part), x[near], y[near])])


def taken_apart(geometries: np.ndarray, step: float) -> tuple[Outlines, Anchors]:
    """A line becomes a point at every `step`."""
    parts, owner = _simple_parts(geometries)
    is_area = shapely.get_dimensions(parts) == 2
    areas, others = parts[is_area], parts[~is_area]
    outlines = Outlines(owner[is_area], shapely.to_wkb(areas), shapely.bounds(areas).reshape(-1, 4))
    stepped = shapely.segmentize(others, np.maximum(step, shapely.length(others) / _MOST_STEPS))
    places, index = shapely.get_coordinates(np.r_[shapely.point_on_surface(areas), stepped], return_index=True)
    owner = np.r_[owner[is_area], owner[~is_area]]
    return outlines, Anchors(owner[index], places[:, 0], places[:, 1], index < len(areas))


@dataclass(frozen=True, eq=False)
class Cover:
    """Shapes laid on one image. Where they overlap, each has the pixel."""

    outlines: Outlines
    pins: Pins
    in_degrees: bool
    """As in raw geometry; otherwise the outlines are in pixel columns and rows."""

    def grouped(self, group: np.ndarray) -> Cover:
        """With each shape's `group` in its place. A group has a pixel once, however many of its shapes hold it."""
        order, parts = np.argsort(group[self.outlines.shape], kind="stable"), self.outlines
        outlines = Outlines(group[parts.shape[order]], parts.wkb[order], parts.bounds[order])
        return Cover(outlines, self.pins._replace(shape=group[self.pins.shape]), self.in_degrees)

    def _held(self, window: Window, located: Located | None) -> Iterator[tuple[int, np.ndarray]]:
        if self.in_degrees:
            assert located is not None
            return self.outlines.among(located)
        parts = self.outlines.in_window(window)
        return ((self.outlines.shape[part], self.outlines.on_grid(part, window)) for part in parts)

    def members(self, window: Window, located: Located | None = None) -> Iterator[Members]:
        """In batches, so that many overlapping shapes need no more memory than a few. A shape is in one batch."""
        size, here = math.prod(window.shape), self.pins.within(window)
        rows, columns = self.pins.rows[here] - window.rows.start, self.pins.columns[here] - window.columns.start
        pinned = self.pins.shape[here] * size + rows * window.shape[1] + columns
        batch, count, last = list[np.ndarray](), 0, -1
        for shape, pixels in self._held(window, located):
            if count > _BATCH_PIXELS and shape != last:
                is_due = pinned < shape * size
                yield _pairs([*batch, pinned[is_due]], size)
                batch, count, pinned = [], 0, pinned[~is_due]
            batch.append(shape * size + pixels)
            count, last = count + len(pixels), shape
        if count or len(pinned):
            yield _pairs([*batch, pinned], size)


def _pairs(keys: list[np.ndarray], size: int) -> Members:
    ordered = np.sort(np.concatenate(keys), kind="stable")  # quick on what is nearly in order
    return Members(*np.divmod(ordered[np.r_[True, ordered[1:] != ordered[:-1]]], size))
