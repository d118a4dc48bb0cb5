"""Weighted Gaussian means of a grid of values, (row, column, channel), at several widths at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_REACH = 3  # widths
_NODES_PER_WIDTH = 1.5
_FAINT = 1e-3  # where less than this share of a window holds data, the next wider mean takes over
_ROWS_AT_ONCE = 64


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


def _gaussian_sums(values: np.ndarray, nodes: np.ndarray, width: float) -> np.ndarray:
    """Along the first axis. A few nodes at a time, so that a long line costs in proportion to its length."""
    flat = values.reshape(len(values), -1)
    sums = np.empty((len(nodes), flat.shape[1]), np.float32)
    for first in range(0, len(nodes), _ROWS_AT_ONCE):
        some = nodes[first : first + _ROWS_AT_ONCE]
        start, stop = max(int(some[0] - _REACH * width), 0), min(int(some[-1] + _REACH * width) + 2, len(values))
        distance = (np.arange(start, stop) - some[:, None]) / width
        window = np.where(abs(distance) <= _REACH, np.exp(-0.5 * distance**2), 0)
        sums[first : first + len(some)] = (window / window.sum(axis=1, keepdims=True)).astype(np.float32) @ flat[
            start:stop
        ]
    return sums.reshape(len(nodes), *values.shape[1:])


def _window_sums(values: np.ndarray, nodes: _Nodes, widths: tuple[float, float]) -> np.ndarray:
    along, across = widths
    return _gaussian_sums(_gaussian_sums(values, nodes.rows, along).swapaxes(0, 1), nodes.columns, across).swapaxes(
        0, 1
    )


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


def blurred(
    values: np.ndarray, weight: np.ndarray, widths: list[tuple[float, float]], shares: np.ndarray
) -> np.ndarray:
    """The sum of the means at `widths`, from narrow to wide, each by its `shares` (width, channel).

    Each mean is over what there is, so ground beyond an edge or in a gap counts as like the ground about that far away.
    Some weight must be positive.
    """
    weight = weight.astype(np.float32)[..., None]
    weighted = values * weight
    nodes = _Nodes(np.zeros(1), np.zeros(1))
    mean = weighted.sum(axis=(0, 1), keepdims=True, dtype=float).astype(np.float32) / weight.sum()
    share_so_far = np.cumsum(shares[::-1], axis=0)[::-1]
    for width, share in zip(widths[::-1], (shares / share_so_far).astype(np.float32)[::-1], strict=True):
        finer = _Nodes.of(weight.shape[:2], width)
        mean = mean if len(nodes.rows) == len(nodes.columns) == 1 else _resampled(mean, nodes, finer)
        sums, cover = (_window_sums(each, finer, width) for each in (weighted, weight))
        mean, nodes = mean + (sums - cover * mean) * (share / (cover + _FAINT)), finer
    return _resampled(mean, nodes, _Nodes(*map(np.arange, weight.shape[:2])))
