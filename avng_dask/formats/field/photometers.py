"""What the sun photometers' formats share: AOD at 550 nm, and scans gathered into a series for each site."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import Observation, Reading
from avng_dask.formats.field.source import Source, Table
from avng_dask.formats.tables.cells import number
from avng_dask.formats.tables.tables import Row

REFERENCE_NM = 550
SAME_CHANNEL_NM = 5
_LARGEST = 10
"""Of an AOD, and of water vapour in g/cm2. Anything above is fill or a failed scan."""
_FAILED = re.compile(r"Na|[#*]+|-?Inf")


class Site(NamedTuple):
    name: str
    latitude: float
    longitude: float


class Scan(NamedTuple):
    site: Site
    time: float
    aod550: float
    water_vapour: float


def aod_by_exponent(aod: float, nm: float, exponent: float) -> float:
    """At 550 nm, by the Angstrom law. NaN if either figure is fill."""
    return aod * (REFERENCE_NM / nm) ** -exponent if 0 < aod < _LARGEST and abs(exponent) < _LARGEST else math.nan


def aod_at_550(aod_by_nm: dict[float, float]) -> float:
    """By the Angstrom law through the channels on either side of 550 nm, or else the two nearest."""
    usable = sorted((nm for nm, aod in aod_by_nm.items() if 0 < aod < _LARGEST), key=lambda nm: abs(nm - REFERENCE_NM))
    if len(usable) < 2:
        return aod_by_nm[usable[0]] if usable and abs(usable[0] - REFERENCE_NM) <= SAME_CHANNEL_NM else math.nan
    first = usable[0]
    second = next((nm for nm in usable if (nm - REFERENCE_NM) * (first - REFERENCE_NM) < 0), usable[1])
    exponent = -math.log(aod_by_nm[second] / aod_by_nm[first]) / math.log(second / first)
    return aod_by_nm[first] * (REFERENCE_NM / first) ** -exponent


def channels(table: Table, pattern: str) -> dict[float, int]:
    """Columns by wavelength, which is the pattern's first group."""
    return {float(found[1]): at for at, title in enumerate(table.keys) if (found := re.fullmatch(pattern, title))}


def measured(row: Row, column: int | None, name: str) -> float:
    """A failed scan prints NaN, Na, ### or stars."""
    return math.nan if _FAILED.fullmatch(row.cell(column)) else number(row, column, name)


def water_vapour(row: Row, column: int | None, name: str) -> float:
    value = measured(row, column, name)
    return value if 0 < value < _LARGEST else math.nan


def scan_rows(table: Table, date: int | None, needed: Iterable[int | None], name: str) -> list[Row]:
    """Leaves out the menus between the dumps of a terminal log."""
    rows = [row for row in table.body if len(row.cells) > 2 and re.search(r"\d", row.cell(date))]
    last = max(column or 0 for column in needed)
    if short := next((row for row in rows if len(row.cells) <= last), None):
        raise AvngError(f"{name}: line {short.line} has too few columns; is the file cut off?")
    return rows


def stamp(row: Row, date: int | None, clock: int | None) -> str:
    """A workbook keeps a date as its midnight."""
    return f"{row.cell(date).removesuffix('T00:00:00')} {row.cell(clock)}"


def series(scans: list[Scan], source: Source, format: str, aod_columns: str, water_column: str) -> list[Observation]:
    sites: dict[Site, list[Scan]] = defaultdict(list)
    for scan in scans:
        sites[scan.site].append(scan)
    readings = {
        "aod550": Reading(format, aod_columns, "optical depth at 550 nm"),
        "water_vapour": Reading(format, water_column, "g/cm2"),
    }
    found = []
    for site, own in sites.items():
        for quantity, reading in readings.items():
            known = sorted((scan.time, value) for scan in own if math.isfinite(value := getattr(scan, quantity)))
            if known:
                found.append(
                    Observation(
                        site.name,
                        quantity,
                        "photometer",
                        source.file.name,
                        site.latitude,
                        site.longitude,
                        times=[time for time, _ in known],
                        values=[value for _, value in known],
                        reading=reading,
                    )
                )
    return found


def titles_of(table: Table, columns: Iterable[int | None]) -> str:
    return ", ".join(table.header.cell(column) for column in columns if column is not None)
