"""Selecting and summing pixels."""

from __future__ import annotations

import numpy as np

from avng_dask.kernels.buffers import scratch
from avng_dask.kernels.jit import F, filling_kernel, kernel
from avng_dask.nodata import FILL_BELOW

TILE = 512


@filling_kernel
def _gather(cube: np.ndarray, bands: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """`offsets` index the flattened `cube`, in its first band."""
    for tile in range(len(out)):
        for band in range(len(bands)):
            values = cube[bands[band] :]
            for x in range(TILE):
                out[tile, band, x] = values[offsets[tile, x]]


def gather(cube: np.ndarray, bands: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Packs chosen bands of scattered pixels into rows of TILE, padded with the last pixel.

    Whole tiles keep every pixel out of a loop's scalar tail, which rounds differently from its vector body.
    """
    _, count, width = cube.shape
    offsets = np.empty((-(-len(rows) // TILE), TILE), np.uint64)
    flat = offsets.reshape(-1)
    flat[: len(rows)] = rows * (count * width) + columns
    flat[len(rows) :] = flat[len(rows) - 1 : len(rows)]
    out = np.empty((len(offsets), len(bands), TILE), np.float32)
    _gather(np.ascontiguousarray(cube).reshape(-1), bands * width, offsets, out)
    return out


@filling_kernel
def _widen(cells: np.ndarray, left: np.ndarray, right: np.ndarray, across: np.ndarray, out: np.ndarray) -> None:
    for line in range(len(out)):
        for x in range(len(across)):
            out[line, x] = cells[line, left[x]] + across[x] * (cells[line, right[x]] - cells[line, left[x]])


def widen(cells: np.ndarray, left: np.ndarray, right: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Along the last axis, `across` of the way from each `left` cell to the `right` one, as `scratch`."""
    out = scratch("widened", (*cells.shape[:-1], len(across)), np.float32)
    sides = left.astype(np.uint32), right.astype(np.uint32)
    _widen(cells.reshape(-1, cells.shape[-1]), *sides, across, out.reshape(-1, len(across)))
    return out


@kernel
def trimmed_box_means(fields: np.ndarray, chosen: np.ndarray, rank_field: int, box: int) -> np.ndarray:
    """(box row, field, box column): means over each box's chosen pixels from the 20th to the 50th percentile.

    The trim is MODIS's, against stray shadow below and cloud edges and soil above. A last field counts the chosen.
    """
    rows, count, width = fields.shape
    out = np.zeros(((rows + box - 1) // box, count + 1, (width + box - 1) // box), np.float32)
    ys, xs, ranks = np.empty(box * box, np.int64), np.empty(box * box, np.int64), np.empty(box * box, np.float32)
    for box_y in range(out.shape[0]):
        for box_x in range(out.shape[2]):
            found = 0
            for y in range(box_y * box, min((box_y + 1) * box, rows)):
                for x in range(box_x * box, min((box_x + 1) * box, width)):
                    if chosen[y, x]:
                        ys[found], xs[found], ranks[found] = y, x, fields[y, rank_field, x]
                        found += 1
            out[box_y, count, box_x] = found
            if found:
                order = np.argsort(ranks[:found])[found // 5 : found // 2 + 1]
                for field in range(count):
                    total = 0.0
                    for pixel in order:
                        total += fields[ys[pixel], field, xs[pixel]]
                    out[box_y, field, box_x] = total / len(order)
    return out


@kernel
def filter_by_column(
    radiance: np.ndarray, bands: np.ndarray, group: np.ndarray, filters: np.ndarray, brightness: np.ndarray
) -> np.ndarray:
    """(2, row, column): each spectrum's dot products with its detector column's filter and with `brightness`."""
    rows, width = group.shape
    out = np.zeros((2, rows, width), np.float32)
    for y in range(rows):
        for band in range(len(bands)):
            values, weights = radiance[y, bands[band]], filters[band]
            for x in range(width):
                out[0, y, x] += values[x] * weights[np.uint32(group[y, x])]
            for x in range(width):
                out[1, y, x] += values[x] * brightness[band]
    return out


@kernel
def cell_means(cube: np.ndarray, chosen: np.ndarray, cell: int) -> np.ndarray:
    """(cell row, band, cell column): means of the chosen pixels; NaN if there are none, or one lacks the band."""
    rows, bands, width = cube.shape
    out = np.empty(((rows + cell - 1) // cell, bands, (width + cell - 1) // cell), np.float32)
    sums, counts = np.empty((bands, width), np.float32), np.empty(width, np.float32)
    for cell_y in range(len(out)):
        sums[:] = 0
        counts[:] = 0
        for y in range(cell_y * cell, min((cell_y + 1) * cell, rows)):
            if not chosen[y].any():
                continue
            for x in range(width):
                counts[x] += F(chosen[y, x])
            for band in range(bands):
                for x in range(width):
                    value = cube[y, band, x] if cube[y, band, x] > F(FILL_BELOW) else F(np.nan)
                    sums[band, x] += value if chosen[y, x] else F(0)
        for cell_x in range(out.shape[2]):
            first, stop = cell_x * cell, min((cell_x + 1) * cell, width)
            count = counts[first:stop].sum()
            for band in range(bands):
                total = F(0)
                for x in range(first, stop):
                    total += sums[band, x]
                out[cell_y, band, cell_x] = total / count
    return out
