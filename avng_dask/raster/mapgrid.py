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
        """The ENVI header fields that state this grid."""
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


def _crs(header: Header, plain: list[str], named: dict[str, str]) -> str:
    projection = plain[0].lower()
    words = [re.sub(r"[^a-z0-9]", "", item.lower()) for item in plain[7:]]
    if projection == "utm" and len(words) >= 2 and named.get("units", "meters").startswith("met"):
        zone = header.number("map info", plain[7])
        datum = _UTM_DATUMS.get(words[2] if len(words) > 2 else "wgs84")
        if zone not in range(1, 61) or words[1] not in ("north", "south"):
            raise header.error("'map info' needs a UTM zone from 1 to 60, then North or South")
        if datum == _UTM_DATUMS["wgs84"]:
            return utm_crs(int(zone), words[1] == "south")
        if datum and words[1] == "north" and zone <= 22:
            return f"EPSG:{datum + int(zone)}"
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
