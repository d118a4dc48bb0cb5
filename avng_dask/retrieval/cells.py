"""Coarse means of every band, on square cells that are fixed to the line."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.sight import Geometry
from avng_dask.kernels.pixels import cell_means
from avng_dask.raster.line import STRIP_ROWS, LineInfo
from avng_dask.retrieval.rows import STAND_IN, Rows

_SIZES = tuple(size for size in range(1, STRIP_ROWS + 1) if STRIP_ROWS % size == 0)  # so that none straddles two blocks
_ENOUGH_CELLS = 6000
_ROWS_READ = 5  # of each cell


def cell_size(info: LineInfo) -> int:
    """In pixels."""
    return next((size for size in _SIZES if info.lines * info.samples <= _ENOUGH_CELLS * size**2), STRIP_ROWS)


class Cells(NamedTuple):
    """Laid out as a cube whose pixels are the cells."""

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
        angles.swapaxes(1, 2)[cover == 0] = STAND_IN
        return cls([means(rows.radiance)], angles, cover)

    @classmethod
    def join(cls, parts: list[Cells]) -> Cells:
        strips = [strip for part in parts for strip in part.strips]
        angles = np.concatenate([part.angles for part in parts])
        return cls(strips, angles, np.concatenate([part.cover for part in parts]))

    def radiance(self, bands: np.ndarray) -> np.ndarray:
        return np.concatenate([strip.take(bands, axis=1) for strip in self.strips])

    def by_strip(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each strip, after its rows among the cells."""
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
