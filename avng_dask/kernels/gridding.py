"""Nearest-neighbour resampling: finding the pixel of a swath for each cell of a north-up grid, and copying it."""

from __future__ import annotations

import math

import numpy as np

from avng_dask.kernels.jit import filling_kernel, formula


@formula
def _within(centres: np.ndarray, place: float, reach: float) -> tuple[int, int]:
    """The start and stop of the evenly spaced `centres` that may lie within `reach` of `place`."""
    spacing = centres[1] - centres[0] if len(centres) > 1 else 1.0
    middle, half = (place - centres[0]) / spacing, reach / abs(spacing)
    return max(math.floor(middle - half), 0), min(math.floor(middle + half) + 2, len(centres))


@filling_kernel
def claim_cells(
    x: np.ndarray,
    y: np.ndarray,
    corner: tuple[int, int],
    east: np.ndarray,
    north: np.ndarray,
    reach: float,
    squares: np.ndarray,
    places: np.ndarray,
) -> None:
    """Gives each cell within `reach` of a pixel to that pixel, if it is the nearest so far.

    The pixels lie at `x` and `y` (row, column), and their first row and column are `corner`. The cells' centres lie at
    `east` and `north`. `squares` keeps each cell's squared distance, and `places` its pixel's row and column.
    """
    for row in range(x.shape[0]):
        for column in range(x.shape[1]):
            here_x, here_y = x[row, column], y[row, column]
            if not (east[0] - reach < here_x < east[-1] + reach and north[-1] - reach < here_y < north[0] + reach):
                continue
            (top, bottom), (left, right) = _within(north, here_y, reach), _within(east, here_x, reach)
            for down in range(top, bottom):
                for across in range(left, right):
                    square = (east[across] - here_x) ** 2 + (north[down] - here_y) ** 2
                    if square < squares[down, across]:
                        squares[down, across] = square
                        places[0, down, across], places[1, down, across] = corner[0] + row, corner[1] + column


@filling_kernel
def _copy_pixels(source: np.ndarray, taken: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    """Two bands at a time, which share the loading of the places."""
    for band in range(0, len(source), 2):
        other = min(band + 1, len(source) - 1)
        for pixel in range(len(taken)):
            origin, place = taken[pixel], places[pixel]
            target[band, place], target[other, place] = source[band, origin], source[other, origin]


def copy_pixels(source: np.ndarray, taken: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    """Copies the pixels `taken` of `source` to `places` in `target`.

    Both cubes are (band, row, column). The indices are uint32, and count through a flattened band.
    """
    source = np.ascontiguousarray(source, target.dtype)
    if len(source) != len(target) or taken.max() >= source[0].size:  # the kernel checks no index
        raise IndexError("a pixel lies outside its chunk")
    bits = f"u{target.itemsize}"  # so that few types need compiling
    from_cube, to_cube = (cube.reshape(len(cube), -1).view(bits) for cube in (source, target))
    _copy_pixels(from_cube, taken, to_cube, places)
