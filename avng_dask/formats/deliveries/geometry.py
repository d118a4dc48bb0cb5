"""A delivery's geometry files: which band of obs and loc is which, and which positions are real, in what coordinates.

obs holds the sun and view angles of each pixel. loc and igm hold its position and elevation. The GLT (geometry lookup
table) gives, for each pixel of a map grid, the detector column and the raw row that it was taken from.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from avng_dask.nodata import LOWEST_GROUND_M, is_unlocated_code
from avng_dask.raster.envi_header import Header
from avng_dask.raster.image import FileVariable, rows_to_search
from avng_dask.raster.line import Obs
from avng_dask.raster.mapgrid import WGS84, MapGrid, utm_crs

BandOrder = tuple[int | None, ...]
"""For each band that we want, its index in the file, or None if the file lacks it."""

NEEDED_OBS = 5
"""The first bands of `Obs`, without which a pixel cannot be corrected."""

OBS_BAND_COUNTS = (10, 11)
LOC_BANDS = 3
GLT_BANDS = 2

_OBS_NAMES = (
    r"path|range",
    r"(sensor|view|observer).*az|^vaa",
    r"(sensor|view|observer).*zen|^vza",
    r"(sun|solar).*az|^saa",
    r"(sun|solar).*zen|^sza",
    r"phase",
    r"slope",
    r"aspect",
    r"cos",
    r"utc|time",
    r"earth.*sun|sun.*dist",
)
_LOC_NAMES = (r"^lon|east|^x\b", r"^lat|north|^y\b", r"elev|alt|height|^z\b")

_LARGEST_DEGREES = 360
_FARTHEST_DEGREES = 10
"""From the middle of a line, in degrees of arc: 1,100 km, and more than any line is long."""


def find_obs_bands(names: list[str]) -> BandOrder:
    """Where each `Obs` band is among `names`."""
    return _find(_OBS_NAMES, names)


def _find(patterns: tuple[str, ...], names: list[str]) -> BandOrder:
    plain = [name.split("(")[0].strip().lower() for name in names]
    matches = ([index for index, name in enumerate(plain) if re.search(pattern, name)] for pattern in patterns)
    return tuple(found[0] if len(found) == 1 else None for found in matches)


def _band_names(header: Header) -> list[str]:
    names = [name for name in re.sub(r"\([^()]*\)", "", header.fields.get("band names", "")).split(",") if name.strip()]
    return names if len(names) == header.integer("bands") else []


def names_obs_bands(header: Header) -> bool:
    return None not in find_obs_bands(_band_names(header))[:NEEDED_OBS]


def names_loc_bands(header: Header) -> bool:
    return None not in _find(_LOC_NAMES, _band_names(header))


def obs_order(header: Header) -> BandOrder:
    """Where each `Obs` band is: by name if the needed ones are named, or else in JPL's order."""
    count, found = header.integer("bands"), find_obs_bands(_band_names(header))
    if None not in found[:NEEDED_OBS]:
        return found
    if count not in OBS_BAND_COUNTS:
        raise header.error(f"obs needs 10 or 11 bands, or bands named as JPL names them; it has {count}")
    if any(index not in (None, usual) for usual, index in enumerate(found)):
        raise header.error("the band names are not in JPL's order, and not all of them are recognised")
    return tuple(band if band < count else None for band in range(len(Obs)))


def loc_order(header: Header) -> BandOrder:
    """Where longitude or easting, latitude or northing, and elevation are."""
    if header.integer("bands") != LOC_BANDS:
        raise header.error(f"loc and igm need 3 bands, not {header.integer('bands')}")
    found = _find(_LOC_NAMES, _band_names(header))
    return (0, 1, 2) if None in found else found


class Position(NamedTuple):
    """In degrees."""

    longitude: float
    latitude: float

    @classmethod
    def amid(cls, longitude: np.ndarray, latitude: np.ndarray) -> Position:
        """The position of median latitude. Unlike a mean, no outlier or antimeridian can move it off the line."""
        middle = np.argsort(latitude)[len(latitude) // 2]
        return cls(float(longitude[middle]), float(latitude[middle]))

    def is_far_from(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        east = ((longitude - self.longitude + 180) % 360 - 180) * np.cos(np.radians(self.latitude))
        return (abs(east) > _FARTHEST_DEGREES) | (abs(latitude - self.latitude) > _FARTHEST_DEGREES)


def is_unlocated(x: np.ndarray, y: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """True where a loc or igm file holds a fill value or one of JPL's codes, and no position.

    JPL turns its codes from metres into degrees with all the rest, so the elevation may be their only trace.
    """
    is_fill = ~np.isfinite(x + y) | ((x == y) & (y == elevation))
    return is_fill | is_unlocated_code(x) | is_unlocated_code(y) | ~(elevation > LOWEST_GROUND_M)


def coordinate_system(header: Header, loc: FileVariable, order: BandOrder, others: list[Header]) -> str:
    """The CRS of a loc or igm file. For UTM metres, its `header` names the zone, or else the line's `others` do."""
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


def _holds_metres(loc: FileVariable, order: BandOrder) -> bool:
    for searched in rows_to_search(loc.shape[0]):
        rows = np.concatenate([loc.read_rows(row, row + 1) for row in searched])
        x, y, elevation = (rows[:, band] for band in order)
        located = ~is_unlocated(x, y, elevation)
        if located.any():
            return bool(np.median(abs(x[located])) > _LARGEST_DEGREES)
    return False
