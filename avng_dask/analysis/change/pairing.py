"""Lays a later image on the pixels of an earlier one, and measures by how much their georeferencing disagrees."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays, Pieces
from avng_dask.errors import AvngError
from avng_dask.raster import locating
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, Piece, constant_piece, positions
from avng_dask.raster.mapgrid import WGS84

_STRIDE = 8  # pixels between the positions from which the window to read is found
_MOST_VALUES = 3 * 10**8  # of AFTER, for one window of BEFORE
_BEFORE, _AFTER, _SPAN = "before/", "after/", "span"
_ONE_PIXEL = Window(slice(0, 1), slice(0, 1))  # is read for a window that AFTER does not reach
_DETAIL_PIXELS = 7  # what is smoother than this says nothing of a shift
_LEAST_CORRELATION, _LEAST_PAIRS = 0.3, 100
_WHOLE_WITHIN = 0.15  # of a pixel: a smaller remainder is not worth the blur of interpolating


class Shift(NamedTuple):
    """The ground in BEFORE's pixel (row, column) is that which AFTER's georeferencing puts so much further on."""

    rows: float = 0
    columns: float = 0

    @property
    def halo(self) -> int:
        return math.ceil(max(map(abs, self)))


class Paired(NamedTuple):
    """By name, (layer, row, column) on one window of BEFORE, with NaN where an image has no value."""

    before: Arrays
    after: Arrays


def _thinned(frame: Frame, window: Window, read: Arrays) -> np.ndarray:
    """(point, 4): the row, column, longitude and latitude of every few located pixels, with the window's edges."""
    rows, columns = (np.unique(np.r_[0:size:_STRIDE, size - 1]) for size in window.shape)
    places = np.meshgrid(rows + window.rows.start, columns + window.columns.start, indexing="ij")
    if frame.grid:
        located = locating.projected(frame.grid.crs, WGS84, *frame.grid.centres(*places))
    else:
        located = read["longitude"][0][np.ix_(rows, columns)], read["latitude"][0][np.ix_(rows, columns)]
    points = np.column_stack([each.ravel() for each in (*places, *located)])
    return points[np.isfinite(points).all(axis=1)]


def _points(image: Image, runner: Runner) -> list[np.ndarray]:
    """`_thinned` of each window."""
    return list(runner.each("locate", image.frame.windows(), image.position_pieces, partial(_thinned, image.frame)))


def _spacing_m(points: np.ndarray) -> float:
    """Of the pixels behind `points`."""
    pixels = np.hypot(*np.diff(points[:, :2], axis=0).T)
    metres = locating.great_circle_m(points[:-1, 2], points[:-1, 3], points[1:, 2], points[1:, 3])
    return float(np.median(metres / pixels)) if len(pixels) else math.nan


def _nothing(window: Window) -> dict[str, Piece]:
    return {}


@dataclass(frozen=True)
class Pairing:
    """For each window of BEFORE, the window of AFTER that holds its ground, if any does."""

    before: Image
    after: Image
    spans: Mapping[tuple[int, int], Window]
    """By the first row and column. Empty if the two are paired pixel for pixel."""
    halo: int
    """The most that a window of BEFORE may be widened by."""

    @classmethod
    def of(cls, before: Image, after: Image, halo: int, layers: int, runner: Runner) -> Pairing:
        """`layers` is how many of AFTER's are read."""
        if not (before.is_located and after.is_located):
            if before.frame.shape != after.frame.shape:
                lacking = after if before.is_located else before
                raise AvngError(f"{lacking.name}: has no place on the map, and the two images differ in size")
            return cls(before, after, {}, halo)
        spans = _spans(before, after, halo, runner)
        if not spans:
            raise AvngError(f"{after.name}: covers none of the ground of {before.name}")
        if layers * max(math.prod(span.shape) for span in spans.values()) > _MOST_VALUES:
            raise AvngError(f"{after.name}: is much finer than {before.name}; mosaic both with one --resolution first")
        return cls(before, after, spans, halo)

    @property
    def windows(self) -> list[Window]:
        """Those of BEFORE that AFTER may reach."""
        every = self.before.frame.windows()
        return [each for each in every if (each.rows.start, each.columns.start) in self.spans] if self.spans else every

    def pieces(self, window: Window, of_before: Pieces = _nothing, of_after: Pieces = _nothing) -> dict[str, Piece]:
        """What `Pairer` needs for a window."""
        wide = self.before.frame.around(window, self.halo)
        span = self.spans.get((window.rows.start, window.columns.start), _ONE_PIXEL) if self.spans else wide
        parts = {
            _BEFORE: {**of_before(wide), **(self.before.position_pieces(wide) if self.spans else {})},
            _AFTER: {**of_after(span), **(self.after.position_pieces(span) if self.spans else {})},
        }
        pieces = {side + name: piece for side, own in parts.items() for name, piece in own.items()}
        return pieces | {_SPAN: constant_piece(span)}

    @property
    def pairer(self) -> Pairer:
        return Pairer(self.before.frame, self.after.frame, bool(self.spans), self.halo)


def _spans(before: Image, after: Image, halo: int, runner: Runner) -> dict[tuple[int, int], Window]:
    own, frame, spans = _points(before, runner), after.frame, {}
    theirs = np.concatenate(_points(after, runner))
    if not len(theirs) or not any(map(len, own)):
        return {}
    spacing, own_spacing = _spacing_m(theirs), _spacing_m(max(own, key=len))
    pixels_in_own = own_spacing / spacing if math.isfinite(own_spacing / spacing) else 1
    margin = math.ceil(_STRIDE + (_STRIDE + halo) * pixels_in_own * math.sqrt(2))
    block, every = locating.PixelBlock(0, 0, theirs[:, 2:3], theirs[:, 3:]), np.concatenate(own)
    reach = margin * spacing if math.isfinite(spacing) else math.inf
    nearest = locating.nearest_pixels([block], every[:, 2], every[:, 3], reach, in_degrees=True).row
    by_window = np.split(nearest, np.cumsum([len(points) for points in own])[:-1])
    for window, found in zip(before.frame.windows(), by_window, strict=True):
        if len(places := theirs[found[found >= 0], :2].astype(int)):
            tight = Window(*map(slice, places.min(axis=0).tolist(), (places.max(axis=0) + 1).tolist()))
            spans[window.rows.start, window.columns.start] = frame.around(tight, margin)
    return spans


def _side(read: Arrays, side: str) -> Arrays:
    return {name.removeprefix(side): values for name, values in read.items() if name.startswith(side)}


@dataclass(frozen=True)
class Pairer:
    """The part of a `Pairing` that runs on a worker."""

    before: Frame
    after: Frame
    by_position: bool
    halo: int

    def wide(self, window: Window) -> Window:
        return self.before.around(window, self.halo)

    def sides(self, read: Arrays) -> tuple[Arrays, Arrays]:
        """What was read of BEFORE and of AFTER."""
        return _side(read, _BEFORE), _side(read, _AFTER)

    def _pixels(self, wide: Window, read: Arrays) -> np.ndarray:
        """For each pixel of `wide`, AFTER's, counted row by row through its span; -1 for none."""
        span: Window = read[_SPAN]  # type: ignore[assignment]
        if not self.by_position:
            return np.arange(math.prod(wide.shape)).reshape(wide.shape)
        own, theirs = self.sides(read)
        if self.before.grid:
            crs, (x, y) = self.before.grid.crs, np.broadcast_arrays(*self.before.grid.centres(*wide.places))
        else:
            crs, (x, y) = WGS84, (own["longitude"][0], own["latitude"][0])
        if grid := self.after.grid:
            x, y = locating.projected(crs, grid.crs, x, y)
            rows, columns = grid.pixels(np.nan_to_num(x), np.nan_to_num(y))
            is_found = np.isfinite(x + y) & span.holds(rows, columns)
        else:
            located = positions(self.after, span, theirs)
            assert located is not None
            reach = locating.reach_of(locating.pixel_spacing(*located, in_degrees=True))
            block = locating.PixelBlock(span.rows.start, span.columns.start, *located)
            rows, columns, _ = locating.nearest_pixels(
                [block], *locating.projected(crs, WGS84, x, y), reach, in_degrees=True
            )
            is_found = rows >= 0
        return np.where(is_found, (rows - span.rows.start) * span.shape[1] + columns - span.columns.start, -1)

    def places(self, window: Window, read: Arrays) -> np.ndarray:
        """(2, row, column): AFTER's row and column for each pixel of the window with its halo; -1 for none."""
        span: Window = read[_SPAN]  # type: ignore[assignment]
        pixels = self._pixels(self.wide(window), read)
        rows, columns = np.divmod(pixels, span.shape[1])
        return np.where(pixels < 0, -1, [rows + span.rows.start, columns + span.columns.start]).astype(np.int32)

    def laid_on(self, window: Window, read: Arrays, after: Arrays) -> Arrays:
        """`after`, which is (layer, row, column) of AFTER's span, on the window with its halo, by nearest pixel."""
        pixels = self._pixels(self.wide(window), read)

        def laid(values: np.ndarray) -> np.ndarray:
            taken = values.reshape(len(values), -1).take(pixels, axis=1)
            taken[:, pixels < 0] = np.nan
            return taken

        return {name: laid(values) for name, values in after.items()}


def moved(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """At each pixel, the value (layer, row, column) so many rows and columns further on; NaN past the edge."""
    if not (rows or columns):
        return values
    found, (height, width) = np.full_like(values, np.nan), values.shape[1:]
    if abs(rows) < height and abs(columns) < width:
        target = slice(max(-rows, 0), height - max(rows, 0)), slice(max(-columns, 0), width - max(columns, 0))
        source = slice(max(rows, 0), height - max(-rows, 0)), slice(max(columns, 0), width - max(-columns, 0))
        found[:, *target] = values[:, *source]
    return found


def without_shift(values: np.ndarray, shift: Shift, *, interpolates: bool) -> np.ndarray:
    """AFTER's values, moved back by the `shift`: bilinearly, or for classes by whole pixels."""
    if not interpolates:
        return moved(values, round(shift.rows), round(shift.columns))
    for axis, step in enumerate(shift):
        whole, part = math.floor(step), np.float32(step % 1)
        near = moved(values, *((whole, 0), (0, whole))[axis])
        values = near * (1 - part) + moved(values, *((whole + 1, 0), (0, whole + 1))[axis]) * part if part else near
    return values


def _detail(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(feature, row, column) less its local mean, with 0 for none; and which pixels have them all."""
    from scipy.ndimage import uniform_filter

    known = np.isfinite(features).all(axis=0)
    filled, size = np.where(known, features, 0).astype(float), (1, _DETAIL_PIXELS, _DETAIL_PIXELS)
    share = np.maximum(uniform_filter(known[None].astype(float), size, mode="constant"), 1e-9)
    return np.where(known, filled - uniform_filter(filled, size, mode="constant") / share, 0), known[None].astype(float)


def correlations(before: np.ndarray, after: np.ndarray, reach: int) -> np.ndarray:
    """(4, rows, columns) by whole shifts of up to `reach`: the sums of products, of each one's squares, of pairs."""
    from scipy.signal import fftconvolve

    (first, has_first), (second, has_second) = _detail(before), _detail(after)
    squares = [(each**2).sum(axis=0, keepdims=True) for each in (first, second)]
    padding = (0, 0), (reach, reach), (reach, reach)
    pairs = (first, second), (squares[0], has_second), (has_first, squares[1]), (has_first, has_second)
    return np.array(
        [fftconvolve(np.pad(b, padding), a[:, ::-1, ::-1], "valid", axes=(1, 2)).sum(axis=0) for a, b in pairs]
    )


def _vertex(low: float, peak: float, high: float) -> float:
    """Of the parabola through three neighbouring values, from the middle one."""
    offset = (high - low) / (2 * (2 * peak - low - high)) if 2 * peak > low + high else 0.0
    return offset if abs(offset) > _WHOLE_WITHIN else 0.0


def best_shift(sums: Iterable[np.ndarray]) -> tuple[Shift | None, float]:
    """From windows' `correlations`: the shift at the peak of the normalised cross-correlation, and that peak.

    The shift is None if the peak is weak, or lies at the edge of the search.
    """
    products, first, second, pairs = np.sum(list(sums), axis=0)
    is_enough = (pairs >= max(_LEAST_PAIRS, pairs.max() / 2)) & (first * second > 0)
    found = np.where(is_enough, products / np.sqrt(np.where(is_enough, first * second, 1)), 0)
    (row, column), reach = np.unravel_index(found.argmax(), found.shape), len(found) // 2
    peak = float(found[row, column])
    if peak < _LEAST_CORRELATION or max(abs(row - reach), abs(column - reach)) == reach:
        return None, peak
    down, across = _vertex(*found[row - 1 : row + 2, column]), _vertex(*found[row, column - 1 : column + 2])
    return Shift(round(float(row - reach + down), 2), round(float(column - reach + across), 2)), peak
