"""Tells patches from specks in a block's mask: clouds and plumes spread over pixels, and look-alikes seldom do."""

from __future__ import annotations

import numpy as np

from avng_dask.raster.line import STRIP_ROWS

_NEIGHBOURS = 8
_IN_PATCH = 3  # neighbours, as in a patch of 2 x 2
_IN_HOLE = 5
_ROUNDS = 2  # so that specks cannot vouch for one another


def _count_neighbours(mask: np.ndarray) -> np.ndarray:
    """Within strips of rows that are fixed to the line, so chunks cannot change it. `mask` starts at a strip's top.

    A strip is mirrored at its ends. In one of a single row, each pixel's neighbours are taken to be like itself.
    """
    counts = _NEIGHBOURS * mask.astype(np.uint8)
    for start in range(0, len(mask) - 1, STRIP_ROWS):
        strip = mask[start : start + STRIP_ROWS].astype(np.uint8)
        if strip.any():
            padded = np.pad(np.pad(strip, ((1, 1), (0, 0)), "reflect"), ((0, 0), (1, 1)))
            down = padded[:-2] + padded[1:-1] + padded[2:]
            counts[start : start + STRIP_ROWS] = down[:, :-2] + down[:, 1:-1] + down[:, 2:] - strip
    return counts


def without_specks(mask: np.ndarray) -> np.ndarray:
    for _ in range(_ROUNDS):
        mask = mask & (_count_neighbours(mask) >= _IN_PATCH)
    return mask


def without_holes(mask: np.ndarray) -> np.ndarray:
    return mask | (_count_neighbours(mask) >= _IN_HOLE)
