"""The Microtops II, which is aimed by hand and records a scan whether or not it saw the sun."""

from __future__ import annotations

import dataclasses

from avng_dask.errors import AvngError
from avng_dask.formats.field import photometers
from avng_dask.formats.field.observation import Observation
from avng_dask.formats.field.photometers import Scan, Site, measured
from avng_dask.formats.field.source import Source, Table, titled
from avng_dask.formats.tables.cells import degrees
from avng_dask.formats.tables.tables import Row
from avng_dask.formats.tables.times import time_parser

_DARK_MV = 20
"""The sun gives hundreds of mV in the best channel, and still about 50 through an AOD of 2.5. The sky gives under 4."""
_UNSTEADY = 0.05
"""A signal's relative deviation within a scan. A steady aim gives under 0.03, and a slipping one doubles the AOD."""
_SAME_SITE_DEGREES = 0.002  # about 200 m


def _missed_the_sun(row: Row, signals: list[int], deviations: list[int], name: str) -> bool:
    is_dark = bool(signals) and not any(measured(row, at, name) >= _DARK_MV for at in signals)
    return is_dark or any(measured(row, at, name) > _UNSTEADY for at in deviations)


def _sites(rows: list[Row], table: Table, name: str) -> list[Site]:
    """One for each row. Fixes close together make one site."""
    serial, north, east = (table.column(title) for title in ("sn", "latitude", "longitude"))
    known: list[Site] = []
    sites = []
    for row in rows:
        latitude, longitude = round(degrees(row, north, name, 90), 3), round(degrees(row, east, name, 360), 3)
        near = [
            site
            for site in known
            if max(abs(site.latitude - latitude), abs(site.longitude - longitude)) < _SAME_SITE_DEGREES
        ]
        if not near:
            known.append(Site(f"Microtops {row.cell(serial)} at {latitude}, {longitude}", latitude, longitude))
        sites.append(near[0] if near else known[-1])
    return sites


def read_microtops(source: Source) -> list[Observation] | None:
    table = source.table(titled("sn", "date", "time", "latitude", "longitude", r"aot\d+"))
    if table is None:
        return None
    name, date, clock, water = source.name, table.column("date"), table.column("time"), table.column("water(cm)?")
    channels = photometers.channels(table, r"aot(\d{3,4})")
    signals, deviations = (list(photometers.channels(table, rf"{kind}(\d{{3,4}})").values()) for kind in ("sig", "std"))
    rows = photometers.scan_rows(table, date, [*channels.values(), water], name)
    parse = time_parser((row.cell(date) for row in rows), name, source.date_order, "month-first")
    scans, sites = [], _sites(rows, table, name)
    for row, site in zip(rows, sites, strict=True):
        if not _missed_the_sun(row, signals, deviations, name):
            aod = photometers.aod_at_550({nm: measured(row, at, name) for nm, at in channels.items()})
            when = parse(photometers.stamp(row, date, clock), row.line)
            scans.append(Scan(site, when, aod, photometers.water_vapour(row, water, name)))
    if rows and not scans:
        raise AvngError(f"{name}: all {len(rows)} scans missed the sun: their signals are dark or unsteady")
    notes = [] if signals else ["scans that missed the sun cannot be told, since the file has no SIG columns"]
    if len(scans) < len(rows):
        notes.append(f"{len(rows) - len(scans)} of the file's {len(rows)} scans missed the sun, and were left out")
    titles = photometers.titles_of(table, channels.values())
    found = photometers.series(scans, source, "Microtops II", titles, table.header.cell(water))
    return [dataclasses.replace(observation, notes=notes) for observation in found]
