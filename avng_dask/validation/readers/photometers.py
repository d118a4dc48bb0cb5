"""Sun photometers: AERONET versions 2 and 3, and Microtops II."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.io.location import Location
from avng_dask.io.text.cells import as_number, degrees, number
from avng_dask.io.text.tables import Row, key
from avng_dask.io.text.times import time_parser
from avng_dask.validation.observation import Observation

Place = tuple[str, float, float]


def aod_at_550(aod_by_nm: dict[float, float]) -> float:
    """By the Angstrom law through the channels on either side of 550 nm, or else the two nearest."""
    usable = sorted((nm for nm, aod in aod_by_nm.items() if 0 < aod < 10), key=lambda nm: abs(nm - 550))
    if len(usable) < 2:
        return aod_by_nm[usable[0]] if usable and abs(usable[0] - 550) <= 5 else math.nan
    first = usable[0]
    second = next((nm for nm in usable if (nm - 550) * (first - 550) < 0), usable[1])
    exponent = -math.log(aod_by_nm[second] / aod_by_nm[first]) / math.log(second / first)
    return aod_by_nm[first] * (550 / first) ** -exponent


def find_header(rows: list[Row], *patterns: str) -> tuple[int, list[str]] | None:
    """The first row with a column for each pattern, and its column keys."""
    for index, row in enumerate(rows[:200]):
        keys = [key(cell) for cell in row.cells]
        if all(column(keys, pattern) is not None for pattern in patterns):
            return index, keys
    return None


def column(keys: list[str], pattern: str) -> int | None:
    return next((index for index, name in enumerate(keys) if re.fullmatch(pattern, name)), None)


def aod_channels(keys: list[str]) -> dict[float, int]:
    return {float(found[1]): i for i, name in enumerate(keys) if (found := re.fullmatch(r"ao[dt](\d{3,4})(nm)?", name))}


def _series(
    rows: list[Row], keys: list[str], file: Location, place: Callable[[Row], Place], date_order: str | None, usual: str
) -> list[Observation]:
    name, channels = str(file), aod_channels(keys)
    date, clock = column(keys, r"date(dd.*)?"), column(keys, r"time(hh.*)?")
    water = column(keys, r"(precipitable)?water(cm)?")
    parse = time_parser((row.cell(date) for row in rows), name, date_order, usual)
    sites: dict[Place, list[tuple[float, float, float]]] = defaultdict(list)
    for row in rows:
        if len(row.cells) <= max(*channels.values(), water or 0):
            raise AvngError(f"{name}: line {row.line} has too few columns; is the file cut off?")
        # A failed scan prints NaN, Na, ### or stars.
        measured = {
            i: math.nan if re.fullmatch(r"Na|[#*]+|-?Inf", row.cell(i)) else number(row, i, name)
            for i in {*channels.values(), water}
        }
        vapour = measured[water] if 0 < measured[water] < 10 else math.nan
        when = parse(f"{row.cell(date).removesuffix('T00:00:00')} {row.cell(clock)}", row.line)
        sites[place(row)].append((when, aod_at_550({nm: measured[i] for nm, i in channels.items()}), vapour))
    found = []
    for (site, latitude, longitude), records in sites.items():
        times, *series = np.array(sorted(records)).T
        for quantity, values in zip(("aod550", "water_vapour"), series, strict=True):
            if (known := np.isfinite(values)).any():
                fields = latitude, longitude, times[known].tolist(), values[known].tolist()
                found.append(Observation(site, quantity, "photometer", file.name, *fields))
    return found


def _data_rows(rows: list[Row], index: int, keys: list[str]) -> list[Row]:
    """Leaves out repeated headers, and the menus between the dumps of a terminal log."""
    date = column(keys, r"date(dd.*)?")
    return [row for row in rows[index + 1 :] if len(row.cells) > 2 and re.search(r"\d", row.cell(date))]


def read_aeronet(rows: list[Row], file: Location, _date_order: str | None) -> list[Observation] | None:
    header = find_header(rows, r"datedd.*", r"timehh.*", r"ao[dt]\d+(nm)?")
    if header is None:
        return None
    index, keys = header
    preamble = ";".join(cell for row in rows[:index] for cell in row.cells)
    stated = {name.lower(): value for name, value in re.findall(r"(\w+)=([^;]+)", preamble.replace(",", ";"))}
    site, latitude, longitude = (
        column(keys, p) for p in (r"aeronetsite(name)?", r"sitelatitude.*", r"sitelongitude.*")
    )
    if latitude is None and any(as_number(stated.get(name, "?")) is None for name in ("lat", "long")):
        raise AvngError(f"{file}: an AERONET file needs its 'Location=..., long=..., lat=...' line")

    def place(row: Row) -> Place:
        if latitude is None:  # version 2 states it once
            return stated.get("location", file.name), float(stated["lat"]), float(stated["long"])
        return (
            row.cell(site) or file.name,
            degrees(row, latitude, str(file), 90),
            degrees(row, longitude, str(file), 360),
        )

    return _series(_data_rows(rows, index, keys), keys, file, place, None, "day-first")


def read_microtops(rows: list[Row], file: Location, date_order: str | None) -> list[Observation] | None:
    header = find_header(rows, "sn", "date", "time", "latitude", "longitude", r"aot\d+")
    if header is None:
        return None
    index, keys = header

    def place(row: Row) -> Place:
        # Fixes within about 200 m make one site.
        latitude = round(degrees(row, keys.index("latitude"), str(file), 90), 3)
        longitude = round(degrees(row, keys.index("longitude"), str(file), 360), 3)
        near = (site for site in seen if abs(site[1] - latitude) < 0.002 and abs(site[2] - longitude) < 0.002)
        site = next(near, (f"Microtops {row.cell(keys.index('sn'))} at {latitude}, {longitude}", latitude, longitude))
        seen[site] = None
        return site

    seen: dict[Place, None] = {}
    return _series(_data_rows(rows, index, keys), keys, file, place, date_order, "month-first")
