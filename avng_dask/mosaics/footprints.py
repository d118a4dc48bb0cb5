"""The first pass: where each line has data, how large its pixels are, and where the middle of its swath groups."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.mosaics.brdf.model import HALF_FIELD_DEGREES, ViewingGeometry
from avng_dask.mosaics.lines import Line, Role, group_pixels, received_patches, send_patches
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Piece
from avng_dask.raster.locating import reach_of, steps_along
from avng_dask.retrieval.quality import Quality

CELL = 32
"""Pixels each way. A line's footprint is a list of the cells that hold data."""
_WINDOW_PIXELS, _WINDOW_STEP, _WIDEST_WINDOW = 300_000, 160, 2560
_DEFAULT_PIXEL_M = 5.0  # for a single pixel
_FINE_PERCENTILE, _FINEST_SHARE = 5, 0.7  # pixels shrink towards nadir and over hills; a bunched few set no scale
_EDGE_ROWS = 31  # over which a swath's edge bridges gaps in a map
_SIDEWAYS_ASPECT = 2.0


class Extents(NamedTuple):
    """For each row, its first and last column with data; or the same for each column."""

    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, has_data: np.ndarray, offset: int, size: int) -> Extents:
        """From the mask of a window that starts at column `offset`, of an image that is `size` columns wide."""
        places = np.arange(has_data.shape[1], dtype=np.int32) + np.int32(offset)
        return cls(np.where(has_data, places, size).min(axis=1), np.where(has_data, places, -1).max(axis=1))

    @property
    def width(self) -> float:
        """The median, in pixels."""
        return float(np.median((self.last - self.first + 1)[self.last >= self.first]))

    def across(self, along: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Where the columns `place` lie in the rows `along`: from -1 at one edge to 1 at the other."""
        first, last = self.first[along], self.last[along]
        return ((2 * place - first - last) / np.maximum(last - first + 1, 1)).astype(np.float32)


class Swath(NamedTuple):
    """The edges of a line's data, and the way in which it was flown."""

    rows: Extents
    columns: Extents
    is_sideways: bool
    """Flown along its rows, as a north-up image of an east-west line is."""
    direction: tuple[float, float]
    """Across the track, east and north."""
    reach: float
    """How far from its centre a pixel reaches, on the mosaic's map."""

    @property
    def width(self) -> float:
        """In its own pixels."""
        return (self.columns if self.is_sideways else self.rows).width

    def place(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where pixels lie across the track and along it, each from -1 to 1."""
        in_row, in_column = self.rows.across(row, column), self.columns.across(column, row)
        return (in_column, in_row) if self.is_sideways else (in_row, in_column)

    def guessed_view(self, across: np.ndarray) -> ViewingGeometry:
        """The viewing geometry of pixels that lie so far `across`, as if the swath were AVIRIS-NG's whole field."""
        zenith, unknown = -HALF_FIELD_DEGREES * across, np.full_like(across, np.nan)
        return ViewingGeometry(unknown, unknown, *(zenith * part for part in self.direction))


class Footprint(NamedTuple):
    """Where a line has data on the mosaic's map, by cells of pixels."""

    corners: np.ndarray
    """(cell, 2): each one's first row and column."""
    boxes: np.ndarray
    """(cell, 4): west, south, east and north of its pixels' centres."""
    pixel_size: float
    """Of its finer pixels, on the mosaic's map."""
    swath: Swath


class _WindowFootprint(NamedTuple):
    """One window's part of a footprint."""

    corners: np.ndarray
    boxes: np.ndarray
    rows: Extents
    columns: Extents
    steps: np.ndarray
    """(axis, 4): the usual and the fine distance to the next pixel, and the way to it, east and north."""


class _LineWindow(Window):
    """A window that knows its line, so that one pass can take the windows of all lines."""

    line: int


def _least_by_cell(values: np.ndarray) -> np.ndarray:
    for axis in (1, 0):
        values = np.fmin.reduceat(values, np.arange(0, values.shape[axis], CELL), axis)
    return values


def _steps(x: np.ndarray, y: np.ndarray, axis: int) -> list[float]:
    """One row of `_WindowFootprint.steps`."""
    steps = steps_along(x, y, axis)
    if not steps.size:
        return [np.nan] * 4
    way = [float(np.nanmean(np.diff(each, axis=axis))) for each in (x, y)]
    return [*np.percentile(steps, [50, _FINE_PERCENTILE]).tolist(), *way]


@dataclass(frozen=True)
class _FootprintTask:
    crs: str

    def __call__(self, window: Window, read: Arrays) -> _WindowFootprint:
        (patch,) = received_patches(read)
        frame = patch.frame
        x, y = patch.positions(self.crs)
        groups = group_pixels(frame, *(places.ravel() for places in np.broadcast_arrays(*window.places)))
        has_data = (patch.flags(groups).reshape(window.shape) & Quality.NO_DATA == 0) & np.isfinite(x + y)
        with_data = np.where(has_data, x, np.nan), np.where(has_data, y, np.nan)
        steps = np.array([_steps(*((x, y) if frame.grid else with_data), axis) for axis in (0, 1)])
        boxes = np.stack([sign * _least_by_cell(sign * each) for sign in (1, -1) for each in with_data], axis=-1)
        is_used, top, left = np.isfinite(boxes[..., 0]), window.rows.start, window.columns.start
        in_swath = has_data if frame.grid else np.isfinite(x + y)
        rows, columns = Extents.of(in_swath, left, frame.samples), Extents.of(in_swath.T, top, frame.lines)
        corners = (np.argwhere(is_used) * CELL + np.array([top, left])).astype(np.int32)
        return _WindowFootprint(corners, boxes[is_used], rows, columns, steps)


def _windows(line: Line) -> Iterator[_LineWindow]:
    width = min(line.image.frame.samples, _WIDEST_WINDOW)
    height = max(_WINDOW_PIXELS // width // _WINDOW_STEP, 1) * _WINDOW_STEP
    for window in replace(line.image.frame, tile=(height, width)).windows():
        marked = _LineWindow(*window)
        marked.line = line.number
        yield marked


def _joined_extents(parts: Sequence[tuple[slice, Extents]], count: int, size: int) -> Extents:
    """The windows' extents as one line's, with short gaps bridged."""
    from scipy.ndimage import grey_closing, grey_opening

    first, last = np.full(count, size, np.int32), np.full(count, -1, np.int32)
    for span, part in parts:
        first[span], last[span] = np.minimum(first[span], part.first), np.maximum(last[span], part.last)
    return Extents(grey_opening(first, _EDGE_ROWS, mode="nearest"), grey_closing(last, _EDGE_ROWS, mode="nearest"))


def _footprint(frame: Frame, parts: Sequence[tuple[Window, _WindowFootprint]]) -> Footprint | None:
    """Joins the windows' parts. None if no pixel has data."""
    boxes = np.concatenate([part.boxes for _, part in parts])
    if not len(boxes):
        return None
    rows = _joined_extents([(window.rows, part.rows) for window, part in parts], frame.lines, frame.samples)
    columns = _joined_extents([(window.columns, part.columns) for window, part in parts], frame.samples, frame.lines)
    steps = np.ma.median(np.ma.masked_invalid([part.steps for _, part in parts]), axis=0).filled(np.nan)
    usual, fine, east, north = steps.T
    spacing = usual[np.isfinite(usual)].tolist() or [_DEFAULT_PIXEL_M]
    pixel_size = (
        float(np.fmax(np.fmin.reduce(fine), _FINEST_SHARE * min(spacing))) if np.isfinite(fine).any() else spacing[0]
    )
    is_sideways = bool(frame.grid and frame.grid.north_up and rows.width > _SIDEWAYS_ASPECT * columns.width)
    bearing = np.nan_to_num(np.arctan2(east, north))[0 if is_sideways else 1]
    swath = Swath(rows, columns, is_sideways, (float(np.sin(bearing)), float(np.cos(bearing))), reach_of(spacing))
    return Footprint(np.concatenate([part.corners for _, part in parts]), boxes, pixel_size, swath)


def find_footprints(lines: Sequence[Line], crs: str, runner: Runner) -> dict[int, Footprint]:
    """Each line's footprint in the coordinate system `crs`, by its number. Lines with no data are left out."""
    windows = [window for line in lines for window in _windows(line)]

    def pieces(window: Any) -> dict[str, Piece]:
        line = lines[window.line]
        roles = Role.POSITION, Role.PRESENCE, Role.FLAGS if line.has(Role.FLAGS) else Role.COVER
        return send_patches([line.patch(Window(*window), roles)])

    parts = zip(windows, runner.each("outline", windows, pieces, _FootprintTask(crs)), strict=True)
    by_line = itertools.groupby(parts, lambda part: part[0].line)
    footprints = ((number, _footprint(lines[number].image.frame, list(own))) for number, own in by_line)
    return {number: footprint for number, footprint in footprints if footprint}
