"""The map grid of an orthorectified image, in CF's and ENVI's terms, and lookup tables onto such a grid."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from avng_dask.raster.envi_header import Header

if TYPE_CHECKING:
    import pyproj

WGS84 = "EPSG:4326"
# The EPSG code of a northern UTM zone is its number plus this.
_UTM_DATUMS = {"wgs84": 32600, "northamerica1983": 26900, "nad83": 26900, "northamerica1927": 26700, "nad27": 26700}
_SOUTHERN_BANDS, _NORTHERN_BANDS = "cdefghjklm", "npqrstuvwx"  # MGRS's bands of latitude, of 8 degrees each
_BAND_S_NORTHINGS = (3.5e6, 4.5e6)  # 32 to 40 degrees north
_UTM_NEEDS = "'map info' needs a UTM zone from 1 to 60, then North, South or the letter of a band of latitude"
_SQUARE_TOLERANCE = 1e-9  # of a pixel's side


@cache
def transformer(source: str, target: str) -> pyproj.Transformer:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def crs_text(crs: pyproj.CRS) -> str:
    """Its EPSG code if it has one, so that the same system from two files compares equal."""
    code = crs.to_epsg()
    return f"EPSG:{code}" if code else crs.to_wkt()


def utm_crs(zone: int, south: bool) -> str:
    return f"EPSG:{(32700 if south else 32600) + zone}"


@dataclass(frozen=True)
class MapGrid:
    """`transform` is (a, b, c, d, e, f): x = a column + b row + c and y = d column + e row + f, from the corner."""

    crs: str
    transform: tuple[float, ...]

    @property
    def north_up(self) -> bool:
        a, b, _, d, e, _ = self.transform
        return b == 0 and d == 0 and a > 0 and e < 0

    @property
    def fits_envi_header(self) -> bool:
        """Whether ENVI and GDAL read its `map info` alike: it is north-up, or has square pixels and is only rotated.

        Half a turn is left out, because GDAL takes that for a south-up image.
        """
        a, b, _, d, e, _ = self.transform
        is_rotation = math.hypot(a + e, b - d) <= _SQUARE_TOLERANCE * math.hypot(a, b)
        return self.north_up or (is_rotation and abs(math.degrees(math.atan2(b, a))) != 180)

    def centres(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The map x and y of these pixels' centres."""
        a, b, c, d, e, f = self.transform
        return a * (columns + 0.5) + b * (rows + 0.5) + c, d * (columns + 0.5) + e * (rows + 0.5) + f

    def pixels(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns that hold these map positions."""
        a, b, c, d, e, f = self.transform
        rows, columns = (a * (y - f) - d * (x - c)) / (a * e - b * d), (e * (x - c) - b * (y - f)) / (a * e - b * d)
        return np.floor(rows).astype(int), np.floor(columns).astype(int)

    def longitude_latitude(self, rows: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.centres(rows[:, None], np.arange(samples))
        return transformer(self.crs, WGS84).transform(x, y)

    def cf_variables(self, lines: int, samples: int) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
        """The grid mapping `crs`, and `x` and `y` unless the grid is rotated, with their attributes."""
        import pyproj

        crs, (a, b, c, d, e, f) = pyproj.CRS(self.crs), self.transform
        attrs = crs.to_cf() | {"spatial_ref": crs.to_wkt(), "GeoTransform": " ".join(map(repr, (c, a, b, f, d, e)))}
        variables = {"crs": (np.zeros((), np.int32), attrs)}
        if b == 0 and d == 0:
            axes = {axis["axis"]: axis for axis in crs.cs_to_cf()}
            variables["x"] = self.centres(np.zeros(1), np.arange(samples))[0], axes["X"]
            variables["y"] = self.centres(np.arange(lines), np.zeros(1))[1], axes["Y"]
        return variables

    def header_fields(self) -> dict[str, list[Any]]:
        """The ENVI header fields for this grid. They are true in all software only if it `fits_envi_header`."""
        import pyproj

        crs, (a, b, c, d, e, f) = pyproj.CRS(self.crs), self.transform
        code, rotation = crs.to_epsg() or 0, 180.0 if b == 0 and e > 0 else math.degrees(math.atan2(b, a))
        place = [1, 1, c, f, math.hypot(a, b), math.hypot(d, e)]
        if code // 100 in (326, 327):
            info = ["UTM", *place, code % 100, "North" if code < 32700 else "South", "WGS-84", "units=Meters"]
        else:
            info = ["Geographic Lat/Lon", *place, "WGS-84"] if code == 4326 else [crs.name.replace(",", ""), *place]
        turned = [f"rotation={rotation!r}"] if rotation else []
        return {"map info": info + turned, "coordinate system string": [crs.to_wkt("WKT1_ESRI")]}

    @classmethod
    def from_header(cls, header: Header) -> MapGrid | None:
        """The grid in `map info`, if any. It follows GDAL's reading, so a pixel lies where a GIS shows the source."""
        items = header.items("map info")
        if not items or items[0].lower() == "arbitrary":
            return None
        items = [re.sub(r"(?i)^(units|rotation)\s+(?![\s=])", r"\1=", item) for item in items]  # as Resonon's are
        pairs = (item.lower().split("=", 1) for item in items if "=" in item)
        named = {key.strip(): value.strip() for key, value in pairs}
        plain = [item for item in items if "=" not in item]
        if len(plain) < 7:
            raise header.error("'map info' has fewer than seven values")
        numbers = [header.number("map info", text) for text in [*plain[1:7], named.get("rotation", "0")]]
        column, row, x, y, width, height, rotation = numbers
        if not all(map(math.isfinite, numbers)) or width <= 0 or height <= 0:
            raise header.error("'map info' needs finite values and a positive pixel size")
        cos, sin = math.cos(math.radians(rotation)), math.sin(math.radians(rotation))
        if abs(rotation) == 180:  # ENVI's mark for a south-up image
            a, b, d, e = width, 0.0, 0.0, height
        else:
            a, b, d, e = cos * width, sin * width, sin * height, -cos * height
        return cls(_crs(header, plain, named), (a, b, x - (column - 1) * width, d, e, y + (row - 1) * height))


def _is_south(header: Header, word: str, northing: float) -> bool | None:
    """From a UTM zone's hemisphere, or the letter of its band of latitude. None for an S that could be either."""
    if word not in ("north", "south", *_SOUTHERN_BANDS, *_NORTHERN_BANDS):
        raise header.error(_UTM_NEEDS)
    if word == "s":
        return None if _BAND_S_NORTHINGS[0] < northing < _BAND_S_NORTHINGS[1] else True
    return word in ("south", *_SOUTHERN_BANDS)


def _utm(header: Header, words: list[str], northing: float) -> str | None:
    """The system that `words` name: a zone, a hemisphere and perhaps a datum. None if they do not settle it."""
    zone, is_south = header.number("map info", words[0]), _is_south(header, words[1], northing)
    if zone not in range(1, 61):
        raise header.error(_UTM_NEEDS)
    if is_south is None:
        if "coordinate system string" not in header.fields:
            raise header.error("the 'S' in 'map info' could be the south, or band S in the north; write North or South")
        return None
    datum = _UTM_DATUMS.get(words[2] if len(words) > 2 else "wgs84")
    if datum == _UTM_DATUMS["wgs84"]:
        return utm_crs(int(zone), is_south)
    return f"EPSG:{datum + int(zone)}" if datum and not is_south and zone <= 22 else None


def _crs(header: Header, plain: list[str], named: dict[str, str]) -> str:
    projection = plain[0].lower()
    words = [re.sub(r"[^a-z0-9]", "", item.lower()) for item in plain[7:]]
    if projection == "utm" and words and named.get("units", "meters").startswith("met"):
        joined = re.fullmatch(r"(\d+)([a-z]+)", words[0])  # as in 15T
        zoned = [*(joined.groups() if joined else plain[7:8]), *words[1:]]
        if len(zoned) >= 2 and (crs := _utm(header, zoned, float(plain[4]))):
            return crs
    if projection.startswith("geographic") and words[:1] in ([], ["wgs84"]):
        return WGS84
    if "coordinate system string" not in header.fields:
        raise header.error(f"'map info' names {plain[0][:40]!r} in a form that needs a 'coordinate system string'")
    import pyproj

    try:
        return pyproj.CRS.from_wkt(header.fields["coordinate system string"]).to_wkt()
    except (pyproj.exceptions.CRSError, ValueError):
        raise header.error("'coordinate system string' is not readable WKT") from None


class LookupTable(NamedTuple):
    """A geometric lookup table (GLT): for each cell of a map grid, the pixel in raw geometry that fills it.

    `row` and `column` count from 0. A cell with no pixel has the row -1.
    """

    grid: MapGrid
    row: np.ndarray
    column: np.ndarray


def from_one(entries: np.ndarray, fill: Any) -> np.ndarray:
    """A GLT's entries counted from 0, with -1 for none. JPL counts from 1, with 0 for none and a minus for infill."""
    counted = np.where(np.isfinite(entries) & (entries != fill), abs(entries), 0)
    return np.minimum(counted, np.int32(2**30)).astype(np.int32) - 1
