"""The two coarse grids of a line, and smoothing and interpolation on them.

Boxes of 20 x 20 pixels carry the AOD and water vapour fields. Cells carry the mean radiance of every band, and are
smaller on a small line. Both are fixed to the line, so its chunks cannot move them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import Geometry
from avng_dask.kernels.pixels import cell_means
from avng_dask.raster.line import STRIP_ROWS, LineInfo
from avng_dask.retrieval.rows import FILL_GEOMETRY, Rows

BOX = 20
"""The side of a box in pixels, as in Mishra et al. (2019)."""

_COARSE_WEIGHT = 0.01

_CELL_SIZES = tuple(size for size in range(1, STRIP_ROWS + 1) if STRIP_ROWS % size == 0)  # none straddles two blocks
_ROWS_READ = 5  # of each cell
ENOUGH_CELLS = 6000
"""Cells are the smallest size that gives a line no more than this many, and never wider than `STRIP_ROWS` pixels."""

_BLUR_REACH = 3  # widths
_NODES_PER_WIDTH = 1.5
_FAINT = 1e-3  # where less than this share of a window holds data, the next wider mean takes over
_ROWS_AT_ONCE = 16

_NARROWEST = 0.3  # cells of the grid; such a Gaussian leaves each cell as it is
_DETAIL_VARIANCE = 0.4  # of the difference between two Gaussian means an octave apart, over that of the narrower
_LEAST_SUPPORT = 1  # cells: power is averaged at least this widely, so that one odd cell does not stand out
_SIGNIFICANCE = 2  # standard deviations
_GAP_PRECISION = 1  # far below that of any measurement, so that only a gap keeps the wider mean


def box_shape(lines: int, samples: int) -> tuple[int, int]:
    return -(-lines // BOX), -(-samples // BOX)


def box_sums(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The sums by box of `values` at scattered pixels."""
    box = np.ravel_multi_index((rows // BOX, columns // BOX), shape)
    return np.bincount(box.ravel(), values.ravel(), shape[0] * shape[1]).astype(float).reshape(shape)


def _blur(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, 1, mode="edge")
    rows = (padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 4


def _halve(values: np.ndarray) -> np.ndarray:
    even = np.pad(values, [(0, size % 2) for size in values.shape])
    return even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]


def fill_and_smooth(weighted_sum: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A local weighted mean that fades into ever wider means across gaps. Some weight must be positive."""
    if weight.size == 1:
        return weighted_sum / weight
    coarse = fill_and_smooth(_halve(weighted_sum), _halve(weight))
    wide = bilinear(coarse, np.arange(weight.shape[0])[:, None], np.arange(weight.shape[1]), 2)
    return (_blur(weighted_sum) + _COARSE_WEIGHT * wide) / (_blur(weight) + _COARSE_WEIGHT)


def neighbours(pixels: np.ndarray, count: int, cell: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along one axis: the cells whose centres lie on either side of each pixel, and its share of the way between."""
    place = ((pixels + 0.5) / cell - 0.5).clip(0, count - 1)
    lower = place.astype(int)
    return lower, np.minimum(lower + 1, count - 1), place - lower


def bilinear(field: np.ndarray, rows: np.ndarray, columns: np.ndarray, cell: int = BOX) -> np.ndarray:
    """The field at pixels, between cell centres; `rows` and `columns` broadcast. Its further axes come last."""
    top, bottom, down = neighbours(rows, field.shape[0], cell)
    left, right, across = neighbours(columns, field.shape[1], cell)
    further_axes = (1,) * (field.ndim - 2)
    down, across = (share.astype(field.dtype).reshape(share.shape + further_axes) for share in (down, across))
    if top.shape[1:] == (1,) and left.ndim == 1:  # a grid, whose rows share the few lines that they lie between
        first, needed = top.min(), field[top.min() : bottom.max() + 1]
        lines = needed[:, left] + across * (needed[:, right] - needed[:, left])
        upper, lower = lines[top[:, 0] - first], lines[bottom[:, 0] - first]
    else:
        upper, lower = (field[row, left] + across * (field[row, right] - field[row, left]) for row in (top, bottom))
    return upper + down * (lower - upper)


def cell_size(info: LineInfo) -> int:
    """The side of this line's cells, in pixels."""
    return next((size for size in _CELL_SIZES if info.lines * info.samples <= ENOUGH_CELLS * size**2), STRIP_ROWS)


class Cells(NamedTuple):
    """Mean radiance and geometry by cell, laid out as a cube (cell row, band, cell column)."""

    strips: list[np.ndarray]
    """The radiance of each block's cells, NaN where they have no data. Joining them would double a line's memory."""
    angles: np.ndarray
    """The middle axis holds the fields of `Geometry`."""
    cover: np.ndarray
    """The share of a whole cell that holds data."""

    @classmethod
    def of(cls, rows: Rows) -> Cells:
        size = cell_size(rows.info)
        tall, (y, _) = size // rows.step, rows.places
        read = rows.valid if rows.step > 1 else rows.valid & (y % max(size // _ROWS_READ, 1) == 0)

        def means(cube: np.ndarray) -> np.ndarray:
            if rows.step == 1:
                return cell_means(cube, read, size)
            tops = range(0, len(cube), tall)
            return np.concatenate([cell_means(cube[top : top + tall], read[top : top + tall], size) for top in tops])

        angles = means(np.stack(rows.geometry, axis=1))
        stands_for = np.minimum(rows.step, rows.info.lines - y // rows.step * rows.step).astype(np.float32)
        by_row = np.add.reduceat(rows.valid * stands_for, np.arange(0, len(y), tall))
        pixels = np.add.reduceat(by_row, np.arange(0, rows.valid.shape[1], size), axis=1)
        cover = np.where(np.isfinite(angles).all(axis=1), pixels / size**2, 0)
        angles.swapaxes(1, 2)[cover == 0] = FILL_GEOMETRY
        return cls([means(rows.radiance)], angles, cover)

    @classmethod
    def join(cls, parts: list[Cells]) -> Cells:
        strips = [strip for part in parts for strip in part.strips]
        angles = np.concatenate([part.angles for part in parts])
        return cls(strips, angles, np.concatenate([part.cover for part in parts]))

    def radiance(self, bands: np.ndarray) -> np.ndarray:
        return np.concatenate([strip.take(bands, axis=1) for strip in self.strips])

    def by_strip(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The cell rows of each strip, and its radiance."""
        first = 0
        for strip in self.strips:
            yield slice(first, first + len(strip)), strip
            first += len(strip)

    @property
    def geometry(self) -> Geometry:
        return Geometry(*self.angles.swapaxes(0, 1))

    def centres(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Row and column in pixels; they broadcast to the cells' shape."""
        rows, columns = (np.arange(count) * size + (size - 1) / 2 for count in self.cover.shape)
        return rows[:, None], columns


class _Nodes(NamedTuple):
    """The rows and columns of the grid at which a mean is worked out. A wide mean needs few."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, ...], widths: tuple[float, float]) -> _Nodes:
        counts = (
            min(int(size / width * _NODES_PER_WIDTH) + 2, size) for size, width in zip(shape, widths, strict=True)
        )
        return cls(*(np.linspace(0, size - 1, count) for size, count in zip(shape, counts, strict=True)))


def _windows(nodes: np.ndarray, places: slice, width: float) -> np.ndarray:
    """Gaussian weights (node, place) that add up to 1 for each node."""
    distance = (np.arange(places.start, places.stop) - nodes[:, None]) / width
    window = np.where(abs(distance) <= _BLUR_REACH, np.exp(-0.5 * distance**2), 0)
    return (window / window.sum(axis=1, keepdims=True)).astype(np.float32)


class _Gaussian(NamedTuple):
    """Sums about each of the `nodes`. A few rows at a time, so that a long line costs in proportion to its length."""

    nodes: _Nodes
    along: list[tuple[slice, np.ndarray]]
    across: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, ...], widths: tuple[float, float]) -> _Gaussian:
        nodes, along, reach = _Nodes.of(shape, widths), [], _BLUR_REACH * widths[0]
        for first in range(0, len(nodes.rows), _ROWS_AT_ONCE):
            some = nodes.rows[first : first + _ROWS_AT_ONCE]
            rows = slice(max(int(some[0] - reach), 0), min(int(some[-1] + reach) + 2, shape[0]))
            along.append((rows, _windows(some, rows, widths[0])))
        return cls(nodes, along, _windows(nodes.columns, slice(0, shape[1]), widths[1]))

    def sums(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), -1).astype(np.float32, copy=False)
        by_row = np.concatenate([windows @ flat[rows] for rows, windows in self.along])
        return self.across @ by_row.reshape(-1, *values.shape[1:])


def _resampled(values: np.ndarray, old: _Nodes, new: _Nodes) -> np.ndarray:
    for axis in (1, 0):
        if len(old[axis]) != len(new[axis]):
            place = np.interp(new[axis], old[axis], np.arange(len(old[axis])))
            lower = np.minimum(place.astype(int), len(old[axis]) - 2)
            below, above = values.take(lower, axis), values.take(lower + 1, axis)
            above -= below
            above *= (place - lower).astype(np.float32).reshape(-1, *[1] * (values.ndim - 1 - axis))
            values = np.add(below, above, out=above)
    return values


class Blur:
    """Weighted Gaussian means of a grid (row, column, channel), at several `widths` from narrow to wide.

    Each width is (along, across), in cells of the grid. Each mean is over what there is, so ground beyond an edge or in
    a gap counts as like the ground about that far away. Some weight must be positive.
    """

    def __init__(self, weight: np.ndarray, widths: list[tuple[float, float]]) -> None:
        self._weight = weight.astype(np.float32)[..., None]
        self._gaussians = [_Gaussian.of(weight.shape, width) for width in reversed(widths)]
        self._covers = [gaussian.sums(self._weight) for gaussian in self._gaussians]

    def of(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The sum of the means, each by its `shares` (width, channel)."""
        weighted = values * self._weight
        nodes = _Nodes(np.zeros(1), np.zeros(1))
        mean = weighted.sum(axis=(0, 1), keepdims=True, dtype=float).astype(np.float32) / self._weight.sum()
        of_shares_so_far = (shares[::-1] / np.cumsum(shares[::-1], axis=0)).astype(np.float32)
        for gaussian, cover, share in zip(self._gaussians, self._covers, of_shares_so_far, strict=True):
            mean = mean if len(nodes.rows) == len(nodes.columns) == 1 else _resampled(mean, nodes, gaussian.nodes)
            mean, nodes = mean + (gaussian.sums(weighted) - cover * mean) * (share / (cover + _FAINT)), gaussian.nodes
        return _resampled(mean, nodes, _Nodes(*map(np.arange, self._weight.shape[:2])))


def denoise(values: np.ndarray, precision: np.ndarray, finest: np.ndarray, least_error: float) -> np.ndarray:
    """The weighted mean of a grid, plus its detail at each scale wherever that stands out from the noise.

    Details are differences between Gaussian means an octave apart, from half the grid's length down to the widths
    `finest` (along, across), in cells. Each is shrunk by its local power, so a grid of mere noise comes out flat.
    `precision` is each value's inverse variance; some must be positive. No detail is surer than `least_error`.
    """
    finest = finest * max(_NARROWEST / finest.max(), 1)
    octaves = int(np.floor(np.log2(max(values.shape / finest) / 2)))
    kept = wider = np.full(values.shape, np.average(values, weights=precision))
    for octave in range(octaves, -1, -1):
        widths = np.maximum(finest * 2**octave, _NARROWEST)
        weighted, weight = _gaussian_means([precision * (values - wider), precision], widths)
        detail = weighted / (weight + _GAP_PRECISION)
        cells = np.outer(*map(_cells_in_window, values.shape, widths))
        variance = _DETAIL_VARIANCE / (weight * cells + _GAP_PRECISION) + least_error**2
        (power,) = _gaussian_means([detail**2 / variance], np.maximum(widths, _LEAST_SUPPORT))
        kept = kept + detail * (1 - _SIGNIFICANCE**2 / np.maximum(power, _SIGNIFICANCE**2))
        wider = wider + detail
    return kept


def _gaussian_means(planes: list[np.ndarray], widths: np.ndarray) -> np.ndarray:
    blur = Blur(np.ones(planes[0].shape), [(widths[0], widths[1])])
    return np.moveaxis(blur.of(np.stack(planes, axis=-1), np.ones((1, 1))), -1, 0)


def _cells_in_window(count: int, width: float) -> np.ndarray:
    """At each of so many cells in a row, how many a Gaussian mean is worth: fewer near the ends."""
    half = np.exp(-0.5 * (np.arange(count) / width) ** 2)
    total, squares = (sums + sums[::-1] - 1 for sums in (np.cumsum(half), np.cumsum(half**2)))
    return total**2 / squares
