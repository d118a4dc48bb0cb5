"""The positions in a loc or igm file: which are real, and in what coordinates."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from avng_dask.nodata import LOWEST_GROUND_M, is_unlocated_code
from avng_dask.raster.formats.envi_header import Header
from avng_dask.raster.mapgrid import WGS84, MapGrid, utm_crs
from avng_dask.raster.raster import Raster, read_rows, spread_rows

_LARGEST_DEGREES = 360
_ROWS_SEARCHED = (5, 64, 512)
_FARTHEST_DEGREES = 10
"""From the middle of a line, in degrees of arc: 1,100 km, and more than any line is long."""


class Place(NamedTuple):
    longitude: float
    latitude: float

    @classmethod
    def amid(cls, longitude: np.ndarray, latitude: np.ndarray) -> Place:
        """One of the positions, so that neither strays nor the antimeridian can move it off the line."""
        middle = np.argsort(latitude)[len(latitude) // 2]
        return cls(float(longitude[middle]), float(latitude[middle]))

    def is_far_from(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        east = ((longitude - self.longitude + 180) % 360 - 180) * np.cos(np.radians(self.latitude))
        return (abs(east) > _FARTHEST_DEGREES) | (abs(latitude - self.latitude) > _FARTHEST_DEGREES)


def is_unlocated(x: np.ndarray, y: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """JPL turns its codes from metres into degrees with all the rest, so the elevation may be their only trace."""
    is_fill = ~np.isfinite(x + y) | ((x == y) & (y == elevation))
    return is_fill | is_unlocated_code(x) | is_unlocated_code(y) | ~(elevation > LOWEST_GROUND_M)


def coordinate_system(header: Header, loc: Raster, order: tuple[int | None, ...], others: list[Header]) -> str:
    """An igm may hold UTM metres. Its own header names the zone, or else the line's mapped files do."""
    if not _holds_metres(loc, order):
        return WGS84
    text = f"{header.fields.get('description', '')} {header.fields.get('band names', '')}".lower()
    zone = re.search(r"utm[\W_]*(?:zone[\W_]*)?(\d\d?)[\W_]*(n|s)", text)
    if zone and 1 <= int(zone[1]) <= 60:
        return utm_crs(int(zone[1]), zone[2] == "s")
    for headers in ([header], others):
        systems = {grid.crs for other in headers if (grid := MapGrid.from_header(other))} - {WGS84}
        if len(systems) == 1:
            return systems.pop()
    raise header.error("it holds map coordinates, but neither it nor the radiance's header names their zone")


def _holds_metres(loc: Raster, order: tuple[int | None, ...]) -> bool:
    for count in _ROWS_SEARCHED:
        rows = np.concatenate([read_rows(loc, row, row + 1) for row in spread_rows(loc.shape[0], count)])
        x, y, elevation = (rows[:, band] for band in order)
        located = ~is_unlocated(x, y, elevation)
        if located.any():
            return bool(np.median(abs(x[located])) > _LARGEST_DEGREES)
    return False
