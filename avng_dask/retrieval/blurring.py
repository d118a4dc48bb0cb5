"""Weighted Gaussian means of a grid of values, (row, column, channel), at several widths at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_REACH = 3  # widths
_NODES_PER_WIDTH = 1.5
_FAINT = 1e-3  # where less than this share of a window holds data, the next wider mean takes over
_ROWS_AT_ONCE = 16


class _Nodes(NamedTuple):
    """Where a mean is worked out, in units of the grid. A wide mean needs few."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, ...], widths: tuple[float, float]) -> _Nodes:
        counts = (
            min(int(size / width * _NODES_PER_WIDTH) + 2, size) for size, width in zip(shape, widths, strict=True)
        )
        return cls(*(np.linspace(0, size - 1, count) for size, count in zip(shape, counts, strict=True)))


def _windows(nodes: np.ndarray, places: slice, width: float) -> np.ndarray:
    """(node, place)"""
    distance = (np.arange(places.start, places.stop) - nodes[:, None]) / width
    window = np.where(abs(distance) <= _REACH, np.exp(-0.5 * distance**2), 0)
    return (window / window.sum(axis=1, keepdims=True)).astype(np.float32)


class _Gaussian(NamedTuple):
    """Sums about each of the `nodes`. A few rows at a time, so that a long line costs in proportion to its length."""

    nodes: _Nodes
    along: list[tuple[slice, np.ndarray]]
    across: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, ...], widths: tuple[float, float]) -> _Gaussian:
        nodes, along, reach = _Nodes.of(shape, widths), [], _REACH * widths[0]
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
    """Means at `widths`, from narrow to wide. Some weight must be positive.

    Each mean is over what there is, so ground beyond an edge or in a gap counts as like the ground about that far away.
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
