"""AERONET versions 2 and 3: direct sun, inversion and spectral deconvolution (SDA), as all points or daily means."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable
from typing import NamedTuple

from avng_dask.errors import AvngError
from avng_dask.formats.field import photometers
from avng_dask.formats.field.observation import DAILY_MEAN, Observation
from avng_dask.formats.field.photometers import Scan, Site, measured
from avng_dask.formats.field.source import Source, Table, titled
from avng_dask.formats.tables.cells import as_number, degrees
from avng_dask.formats.tables.tables import Row
from avng_dask.formats.tables.times import time_parser

_DATE, _CLOCK = r"datedd.*", r"timehh.*"
_OWN_COLUMNS = r"dayofyear|julianday|sitelatitudedegrees|aeronetsite.*"
_SDA_NM = 500
_PRODUCTS = (
    ("direct sun", r"ao[dt](\d{3,4})(?:nm)?(?:aod)?"),
    ("inversion", r"aodcoincidentinput(\d{3,4})nm"),  # measured, so before the fitted extinction
    ("inversion", r"aodextinctiontotal(\d{3,4})nm"),
    ("inversion", r"aotext(\d{3,4})t"),
)


class _Aerosol(NamedTuple):
    product: str
    columns: list[int]
    aod550: Callable[[Row], float]


def _aerosol(table: Table, name: str) -> _Aerosol:
    total, exponent = table.column(r"totalaod500nm.*"), table.column(r"angstromexponentaetotal500nm.*")
    if total is not None and exponent is not None:
        return _Aerosol(
            "SDA",
            [total, exponent],
            lambda row: photometers.aod_by_exponent(measured(row, total, name), _SDA_NM, measured(row, exponent, name)),
        )
    offered = ((product, photometers.channels(table, pattern)) for product, pattern in _PRODUCTS)
    product, channels = next(((product, found) for product, found in offered if found), ("", {}))
    if not channels:
        raise AvngError(f"{name}: this AERONET file holds no total AOD; download the AOD, SDA or full inversion file")
    return _Aerosol(
        product,
        list(channels.values()),
        lambda row: photometers.aod_at_550({nm: measured(row, at, name) for nm, at in channels.items()}),
    )


def _site_reader(table: Table, preamble: str, source: Source) -> Callable[[Row], Site]:
    site = table.column(r"aeronetsite(name)?|site")
    latitude, longitude = table.column(r"(site)?latitude.*"), table.column(r"(site)?longitude.*")
    if latitude is not None and longitude is not None:
        return lambda row: Site(
            row.cell(site) or source.file.name,
            degrees(row, latitude, source.name, 90),
            degrees(row, longitude, source.name, 360),
        )
    # Version 2 states it once.
    stated = {name.lower(): value for name, value in re.findall(r"(\w+)=([^;,]+)", preamble)}
    north, east = (as_number(stated.get(name, "?")) for name in ("lat", "long"))
    if north is None or east is None or math.isnan(north + east):
        raise AvngError(f"{source.name}: an AERONET file needs its 'Location=..., long=..., lat=...' line")
    only = Site(stated.get("location") or stated.get("locations") or source.file.name, north, east)
    return lambda _: only


def _as_daily_mean(observation: Observation) -> Observation:
    return dataclasses.replace(
        observation,
        name=f"{observation.name} (daily mean)",
        kind=DAILY_MEAN,
        notes=["a mean over the UTC day, so it is matched by day"],
    )


def read_aeronet(source: Source) -> list[Observation] | None:
    name, table = source.name, source.table(titled(_DATE, _CLOCK))
    if table is None:
        if any("AERONET" in line for line in source.head) and source.table(titled("month", r"(total)?ao[dt]\d.*")):
            raise AvngError(f"{name}: AERONET's monthly means match no flight; download all points or daily means")
        return None
    preamble = ";".join(cell for row in table.above for cell in row.cells)
    is_own = table.column(_OWN_COLUMNS) is not None or re.search(r"AERONET Version|Locations?=", preamble)
    if not is_own:  # a user's table may title its dates in the same way
        return None
    aerosol, site = _aerosol(table, name), _site_reader(table, preamble, source)
    date, clock, water = table.column(_DATE), table.column(_CLOCK), table.column(r"(precipitable)?water(cm)?")
    rows = photometers.scan_rows(table, date, [*aerosol.columns, water, table.column(r"(site)?longitude.*")], name)
    parse = time_parser((row.cell(date) for row in rows), name, None, "day-first")
    scans = [
        Scan(
            site(row),
            parse(photometers.stamp(row, date, clock), row.line),
            aerosol.aod550(row),
            photometers.water_vapour(row, water, name),
        )
        for row in rows
    ]
    # A daily file counts the points behind each mean, in columns such as N[AOD_500nm].
    is_daily = "daily average" in preamble.lower() or any(title.startswith("N[") for title in table.header.cells)
    filled = [at for at in aerosol.columns if any(measured(row, at, name) > 0 for row in rows)]
    found = photometers.series(
        scans,
        source,
        f"AERONET {aerosol.product}{', daily means' if is_daily else ''}",
        photometers.titles_of(table, filled),
        table.header.cell(water),
    )
    return [_as_daily_mean(observation) for observation in found] if is_daily else found
