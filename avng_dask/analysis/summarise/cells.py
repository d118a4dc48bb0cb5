"""Square cells over an image. A pixel belongs to the cell that holds its centre."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from avng_dask.analysis.zones.cover import Located, Members
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer, utm_crs

_ZONE_DEGREES = 6


def utm_at(longitude: float, latitude: float) -> str:
    return utm_crs(int((longitude + 180) % 360 // _ZONE_DEGREES) + 1, south=latitude < 0)


@dataclass(frozen=True)
class Cells:
    """They are numbered row after row."""

    grid: MapGrid
    rows: int
    columns: int
    pixel_grid: MapGrid | None
    """The image's own, if it has one."""

    @classmethod
    def along(cls, frame: Frame, side: float) -> Cells:
        """From the image's corner and along its axes, so that cells are whole blocks of pixels where they can be.

        `side` is in the grid's units.
        """
        assert frame.grid is not None
        a, b, c, d, e, f = frame.grid.transform
        across, down = side / math.hypot(a, d), side / math.hypot(b, e)
        grid = MapGrid(frame.grid.crs, (a * across, b * down, c, d * across, e * down, f))
        return cls(grid, int((frame.lines - 0.5) / down) + 1, int((frame.samples - 0.5) / across) + 1, frame.grid)

    @classmethod
    def north_up(cls, crs: str, bounds: np.ndarray, metres: float, pixel_grid: MapGrid | None) -> Cells:
        """With edges on multiples of their size. `bounds` are those of the pixels' centres in `crs`."""
        left, low, right, high = bounds.tolist()
        left, high = math.floor(left / metres) * metres, math.ceil(high / metres) * metres
        grid = MapGrid(crs, (metres, 0.0, left, 0.0, -metres, high))
        return cls(grid, int((high - low) / metres) + 1, int((right - left) / metres) + 1, pixel_grid)

    @property
    def count(self) -> int:
        return self.rows * self.columns

    def members(self, window: Window, located: Located | None) -> Iterator[Members]:
        if self.pixel_grid:
            crs, (x, y) = self.pixel_grid.crs, self.pixel_grid.centres(*window.places)
        else:
            assert located is not None
            crs, (x, y) = WGS84, located
        if crs != self.grid.crs:
            x, y = transformer(crs, self.grid.crs).transform(x, y)
        pixel = np.flatnonzero(np.isfinite(x + y))
        rows, columns = self.grid.pixels(x.ravel()[pixel], y.ravel()[pixel])
        cell = rows.clip(0, self.rows - 1) * self.columns + columns.clip(0, self.columns - 1)  # against rounding
        order = np.argsort(cell, kind="stable")
        yield Members(cell[order], pixel[order])
