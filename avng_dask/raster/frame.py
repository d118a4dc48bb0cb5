"""An image's size, its place on the map, and the windows in which it is worked."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.raster.mapgrid import MapGrid, transformer

SAME_GRID_PIXELS = 0.25
"""Images whose corners are no further apart hold the same pixels. A GIS rounds the corners that it writes."""


class Window(NamedTuple):
    """A rectangle of an image's pixels."""

    rows: slice
    columns: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's row and column in the whole image; they broadcast to the window's shape."""
        return np.r_[self.rows][:, None], np.r_[self.columns]

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which of these pixels of the whole image lie in it."""
        in_rows = (rows >= self.rows.start) & (rows < self.rows.stop)
        return in_rows & (columns >= self.columns.start) & (columns < self.columns.stop)

    def within(self, wider: Window) -> Window:
        """Its place in the arrays of a window that holds it."""
        spans = zip(self, wider, strict=True)
        return Window(*(slice(own.start - other.start, own.stop - other.start) for own, other in spans))


@dataclass(frozen=True)
class Frame:
    """The pixels that an image's variables share. It has no `grid` in raw geometry."""

    name: str
    """For messages."""
    lines: int
    samples: int
    tile: tuple[int, int]
    """Rows and columns of one task, and of one chunk of any map that is made from it."""
    grid: MapGrid | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.lines, self.samples

    def mismatch(self, other: Frame) -> str | None:
        """How its pixels differ from those of `other`, for a message; None if the two are on one grid.

        Only sizes can be compared unless both have a map grid.
        """
        if self.shape != other.shape:
            return f"{self.lines} x {self.samples} pixels, against {other.lines} x {other.samples}"
        if not (self.grid and other.grid):
            return None
        corners = np.array([0, 0, self.lines]), np.array([0, self.samples, 0])
        own = self.grid.centres(*corners)
        if self.grid.crs != other.grid.crs:
            own = transformer(self.grid.crs, other.grid.crs).transform(*own)
        a, b, _, d, e, _ = other.grid.transform
        apart = np.hypot(*np.subtract(own, other.grid.centres(*corners))).max() / min(np.hypot(a, d), np.hypot(b, e))
        return None if apart <= SAME_GRID_PIXELS else f"its corners lie up to {apart:.3g} pixels away"

    def spans(self) -> list[list[slice]]:
        """The rows of each row of tiles, and the columns of each column of them."""
        return [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, self.tile, strict=True)
        ]

    def windows(self) -> list[Window]:
        """The tiles, row by row."""
        return [Window(rows, columns) for rows, columns in itertools.product(*self.spans())]

    def around(self, window: Window, halo: int) -> Window:
        """`window` with so many more pixels on each side, as far as the image goes."""
        spans = zip(window, self.shape, strict=True)
        return Window(*(slice(max(span.start - halo, 0), min(span.stop + halo, size)) for span, size in spans))

    def lattice(self, window: Window, stride: int) -> tuple[slice, slice]:
        """Slices of `window` that take every `stride`th pixel of the whole image, however that is tiled."""
        row, column = (min(stride // 2, (size - 1) // 2) for size in self.shape)
        rows = slice((row - window.rows.start) % stride, None, stride)
        return rows, slice((column - window.columns.start) % stride, None, stride)
