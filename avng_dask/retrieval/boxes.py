"""Fields on the grid of 20 x 20 pixel boxes: filling, smoothing, and reading them at pixels."""

from __future__ import annotations

import numpy as np

BOX = 20
_COARSE_WEIGHT = 0.01


def box_shape(lines: int, samples: int) -> tuple[int, int]:
    return -(-lines // BOX), -(-samples // BOX)


def box_sums(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Of values at scattered pixels."""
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
