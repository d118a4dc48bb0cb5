"""Sun photometers, AERONET and the Microtops II: series of AOD, water vapour and aerosol optics for each site."""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from statistics import linear_regression
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import DAILY_MEAN, OPTICS, Interpretation, Observation
from avng_dask.formats.tables.cells import Row, as_number, degrees, key, number, time_parser
from avng_dask.formats.tables.layout import Table
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.titles import has_titles

REFERENCE_NM = 550
SAME_CHANNEL_NM = 5
_LARGEST = 10
"""Of an AOD, and of water vapour in g/cm2. Anything above is fill or a failed scan."""
_ANGSTROM_NM = (430, 880)
"""The channels of AERONET's usual exponent, from 440 to 870 nm."""
_LEAST_SPAN = 1.25
"""Of the longest channel over the shortest. Between nearer ones, the exponent is mostly their calibration."""
_ALBEDO_NM = (400, 700)
"""A lone channel within these stands for 550 nm, since the albedo changes by less than its error."""
_ELEVATIONS_M = (-500, 9000)
_FAILED = re.compile(r"Na|[#*]+|-?Inf")

_DATE, _CLOCK = r"datedd.*", r"timehh.*"
_OWN_COLUMNS = r"dayofyear|julianday|sitelatitudedegrees|aeronetsite.*"
_SDA_NM = 500
_PRODUCTS = (
    ("direct sun", r"ao[dt](\d{3,4})(?:nm)?(?:aod)?"),
    ("inversion", r"aodcoincidentinput(\d{3,4})nm"),  # measured, so before the fitted extinction
    ("inversion", r"aodextinctiontotal(\d{3,4})nm"),
    ("inversion", r"aotext(\d{3,4})t"),
)
_ALBEDOS = (r"singlescatteringalbedo(\d{3,4})nm", r"ssa(\d{3,4})t?")

_DARK_MV = 20
"""The sun gives hundreds of mV in the best channel, and still about 50 through an AOD of 2.5. The sky gives under 4."""
_UNSTEADY = 0.05
"""A signal's relative deviation within a scan. A steady aim gives under 0.03, and a slipping one doubles the AOD."""
_SAME_SITE_DEGREES = 0.002  # about 200 m

_LANGLEY_TITLES, _LANGLEY_COLUMNS = key("Channel, wavelength, DN_V0, tau tot, tau ray, tau tot-ray, tau mie"), 7


class _Site(NamedTuple):
    name: str
    latitude: float
    longitude: float
    elevation: float
    """In m; NaN if it is not given."""


class _Scan(NamedTuple):
    """One reading: POSIX seconds, AOD at 550 nm, and water vapour in g cm-2. Any value may be NaN."""

    site: _Site
    time: float
    aod550: float
    water_vapour: float
    angstrom: float = math.nan
    albedo: float = math.nan


def aod_by_exponent(aod: float, nm: float, exponent: float) -> float:
    """The AOD at 550 nm from that at `nm`, by the Angstrom law. NaN if either figure is fill."""
    return aod * (REFERENCE_NM / nm) ** -exponent if 0 < aod < _LARGEST and abs(exponent) < _LARGEST else math.nan


def aod_at_550(aod_by_nm: dict[float, float]) -> float:
    """The AOD at 550 nm, by the Angstrom law through the channels on either side, or else the two nearest."""
    usable = sorted((nm for nm, aod in aod_by_nm.items() if 0 < aod < _LARGEST), key=lambda nm: abs(nm - REFERENCE_NM))
    if len(usable) < 2:
        return aod_by_nm[usable[0]] if usable and abs(usable[0] - REFERENCE_NM) <= SAME_CHANNEL_NM else math.nan
    first = usable[0]
    second = next((nm for nm in usable if (nm - REFERENCE_NM) * (first - REFERENCE_NM) < 0), usable[1])
    exponent = -math.log(aod_by_nm[second] / aod_by_nm[first]) / math.log(second / first)
    return aod_by_nm[first] * (REFERENCE_NM / first) ** -exponent


def angstrom_exponent(aod_by_nm: dict[float, float]) -> float:
    """The slope of log AOD on log wavelength, from 440 to 870 nm if the channels allow. NaN if they span too little."""
    usable = [nm for nm, aod in aod_by_nm.items() if 0 < aod < _LARGEST]
    for channels in ([nm for nm in usable if _ANGSTROM_NM[0] <= nm <= _ANGSTROM_NM[1]], usable):
        if channels and max(channels) >= _LEAST_SPAN * min(channels):
            return -linear_regression(
                [math.log(nm) for nm in channels], [math.log(aod_by_nm[nm]) for nm in channels]
            ).slope
    return math.nan


def albedo_at_550(albedo_by_nm: dict[float, float]) -> float:
    """The single-scattering albedo at 550 nm, between the channels that hold one. NaN if none is visible light."""
    usable = sorted(nm for nm, albedo in albedo_by_nm.items() if 0 < albedo <= 1)
    if not any(_ALBEDO_NM[0] <= nm <= _ALBEDO_NM[1] for nm in usable):
        return math.nan
    return float(np.interp(REFERENCE_NM, usable, [albedo_by_nm[nm] for nm in usable]))


def plausible_elevation(metres: float | None) -> float:
    """A station's height in m. NaN for fill or a remark, since a reading is still of use without it."""
    return metres if metres is not None and _ELEVATIONS_M[0] < metres < _ELEVATIONS_M[1] else math.nan


def _channels(table: Table, pattern: str) -> dict[float, int]:
    """The index of the column for each wavelength in nm, which is the pattern's first group."""
    return {float(found[1]): at for at, title in enumerate(table.keys) if (found := re.fullmatch(pattern, title))}


def _measured(row: Row, column: int | None, name: str) -> float:
    """A cell's number; NaN for a failed scan, which prints NaN, Na, ### or stars."""
    return math.nan if _FAILED.fullmatch(row.cell(column)) else number(row, column, name)


def _by_channel(row: Row, channels: dict[float, int], name: str) -> dict[float, float]:
    return {nm: _measured(row, at, name) for nm, at in channels.items()}


def _water_vapour(row: Row, column: int | None, name: str) -> float:
    value = _measured(row, column, name)
    return value if 0 < value < _LARGEST else math.nan


def _scan_rows(table: Table, date: int | None, needed: Iterable[int | None], name: str) -> list[Row]:
    """The rows that have a date, without the menus between the dumps of a terminal log."""
    rows = [row for row in table.body if len(row.cells) > 2 and re.search(r"\d", row.cell(date))]
    last = max(column or 0 for column in needed)
    if short := next((row for row in rows if len(row.cells) <= last), None):
        raise AvngError(f"{name}: line {short.line} has too few columns; is the file cut off?")
    return rows


def _stamp(row: Row, date: int | None, clock: int | None) -> str:
    """A row's date and time as one text. A workbook keeps a date as its midnight."""
    return f"{row.cell(date).removesuffix('T00:00:00')} {row.cell(clock)}"


def _series(scans: list[_Scan], source: Source, format: str, aod_columns: str, water_column: str) -> list[Observation]:
    """An observation for each site and quantity that has any valid scan, in order of time."""
    sites: dict[_Site, list[_Scan]] = defaultdict(list)
    for scan in scans:
        sites[scan.site].append(scan)
    interpretations = {
        "aod550": Interpretation(format, aod_columns, "optical depth at 550 nm"),
        "water_vapour": Interpretation(format, water_column, "g/cm2"),
        **dict.fromkeys(OPTICS, Interpretation(format)),
    }
    found = []
    for site, own in sites.items():
        for quantity, interpretation in interpretations.items():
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
                        interpretation=interpretation,
                        elevation=site.elevation,
                    )
                )
    return found


# AERONET


class _Aerosol(NamedTuple):
    """Which AERONET product a file holds, its columns of AOD, and how a row gives the AOD and its exponent."""

    product: str
    columns: list[int]
    aod550: Callable[[Row], float]
    angstrom: Callable[[Row], float]


def _aeronet_aerosol(table: Table, name: str, *, may_lack_aod: bool) -> _Aerosol:
    total, exponent = table.column(r"totalaod500nm.*"), table.column(r"angstromexponentaetotal500nm.*")
    if total is not None and exponent is not None:
        return _Aerosol(
            "SDA",
            [total, exponent],
            lambda row: aod_by_exponent(_measured(row, total, name), _SDA_NM, _measured(row, exponent, name)),
            lambda row: found if abs(found := _measured(row, exponent, name)) < _LARGEST else math.nan,
        )
    offered = ((product, _channels(table, pattern)) for product, pattern in _PRODUCTS)
    product, channels = next(((product, found) for product, found in offered if found), ("inversion", {}))
    if not (channels or may_lack_aod):
        raise AvngError(f"{name}: this AERONET file holds no total AOD; download the AOD, SDA or full inversion file")
    return _Aerosol(
        product,
        list(channels.values()),
        lambda row: aod_at_550(_by_channel(row, channels, name)),
        lambda row: angstrom_exponent(_by_channel(row, channels, name)),
    )


def _aeronet_site_reader(table: Table, preamble: str, source: Source) -> Callable[[Row], _Site]:
    site = table.column(r"aeronetsite(name)?|site")
    latitude, longitude = table.column(r"(site)?latitude.*"), table.column(r"(site)?longitude.*")
    elevation = table.column(r"(site)?elevation.*")
    if latitude is not None and longitude is not None:
        return lambda row: _Site(
            row.cell(site) or source.file.name,
            degrees(row, latitude, source.name, 90),
            degrees(row, longitude, source.name, 360),
            plausible_elevation(as_number(row.cell(elevation))),
        )
    # Version 2 states it once.
    stated = {name.lower(): value for name, value in re.findall(r"(\w+)=([^;,]+)", preamble)}
    north, east = (as_number(stated.get(name, "?")) for name in ("lat", "long"))
    if north is None or east is None or math.isnan(north + east):
        raise AvngError(f"{source.name}: an AERONET file needs its 'Location=..., long=..., lat=...' line")
    called = stated.get("location") or stated.get("locations") or source.file.name
    only = _Site(called, north, east, plausible_elevation(as_number(stated.get("elev", ""))))
    return lambda _: only


def _as_daily_mean(observation: Observation) -> Observation:
    return dataclasses.replace(
        observation,
        name=f"{observation.name} (daily mean)",
        kind=DAILY_MEAN,
        notes=["a mean over the UTC day, so it is matched by day"],
    )


def read_aeronet(source: Source, *, with_optics: bool = False) -> list[Observation] | None:
    """Versions 2 and 3: direct sun, inversion or SDA, as all points or daily means. None for any other file.

    `with_optics` adds the Angstrom exponent, and an inversion's albedo, which may then come without an AOD.
    """
    name, table = source.name, source.table(has_titles(_DATE, _CLOCK))
    if table is None:
        if any("AERONET" in line for line in source.head) and source.table(has_titles("month", r"(total)?ao[dt]\d.*")):
            raise AvngError(f"{name}: AERONET's monthly means match no flight; download all points or daily means")
        return None
    preamble = ";".join(cell for row in table.above for cell in row.cells)
    is_own = table.column(_OWN_COLUMNS) is not None or re.search(r"AERONET Version|Locations?=", preamble)
    if not is_own:  # a user's table may title its dates in the same way
        return None
    albedos = {nm: at for pattern in _ALBEDOS if with_optics for nm, at in _channels(table, pattern).items()}
    aerosol = _aeronet_aerosol(table, name, may_lack_aod=bool(albedos))
    site = _aeronet_site_reader(table, preamble, source)
    date, clock, water = table.column(_DATE), table.column(_CLOCK), table.column(r"(precipitable)?water(cm)?")
    rows = _scan_rows(
        table, date, [*aerosol.columns, *albedos.values(), water, table.column(r"(site)?longitude.*")], name
    )
    parse = time_parser((row.cell(date) for row in rows), name, None, "day-first")
    scans = [
        _Scan(
            site(row),
            parse(_stamp(row, date, clock), row.line),
            aerosol.aod550(row),
            _water_vapour(row, water, name),
            aerosol.angstrom(row) if with_optics else math.nan,
            albedo_at_550(_by_channel(row, albedos, name)),
        )
        for row in rows
    ]
    # A daily file counts the points behind each mean, in columns such as N[AOD_500nm].
    is_daily = "daily average" in preamble.lower() or any(title.startswith("N[") for title in table.header.cells)
    filled = [at for at in aerosol.columns if any(_measured(row, at, name) > 0 for row in rows)]
    found = _series(
        scans,
        source,
        f"AERONET {aerosol.product}{', daily means' if is_daily else ''}",
        table.titles_of(filled),
        table.header.cell(water),
    )
    return [_as_daily_mean(observation) for observation in found] if is_daily else found


# Microtops II


def _missed_the_sun(row: Row, signals: list[int], deviations: list[int], name: str) -> bool:
    """Whether a scan is dark or unsteady. A Microtops is aimed by hand, and records whatever it sees."""
    is_dark = bool(signals) and not any(_measured(row, at, name) >= _DARK_MV for at in signals)
    return is_dark or any(_measured(row, at, name) > _UNSTEADY for at in deviations)


def _microtops_sites(rows: list[Row], table: Table, name: str) -> list[_Site]:
    """The site of each row. Fixes close together make one site."""
    serial, north, east, altitude = (table.column(title) for title in ("sn", "latitude", "longitude", "altitude"))
    known: list[_Site] = []
    sites = []
    for row in rows:
        latitude, longitude = round(degrees(row, north, name, 90), 3), round(degrees(row, east, name, 360), 3)
        near = [
            site
            for site in known
            if max(abs(site.latitude - latitude), abs(site.longitude - longitude)) < _SAME_SITE_DEGREES
        ]
        if not near:
            called = f"Microtops {row.cell(serial)} at {latitude}, {longitude}"
            known.append(_Site(called, latitude, longitude, plausible_elevation(as_number(row.cell(altitude)))))
        sites.append(near[0] if near else known[-1])
    return sites


def read_microtops(source: Source, *, with_optics: bool = False) -> list[Observation] | None:
    """A Microtops II's download or terminal log, less the scans that missed the sun. None for any other file."""
    table = source.table(has_titles("sn", "date", "time", "latitude", "longitude", r"aot\d+"))
    if table is None:
        return None
    name, date, clock, water = source.name, table.column("date"), table.column("time"), table.column("water(cm)?")
    channels = _channels(table, r"aot(\d{3,4})")
    signals, deviations = (list(_channels(table, rf"{kind}(\d{{3,4}})").values()) for kind in ("sig", "std"))
    rows = _scan_rows(table, date, [*channels.values(), water], name)
    parse = time_parser((row.cell(date) for row in rows), name, source.date_order, "month-first")
    scans, sites = [], _microtops_sites(rows, table, name)
    for row, site in zip(rows, sites, strict=True):
        if not _missed_the_sun(row, signals, deviations, name):
            aods, when = _by_channel(row, channels, name), parse(_stamp(row, date, clock), row.line)
            exponent = angstrom_exponent(aods) if with_optics else math.nan
            scans.append(_Scan(site, when, aod_at_550(aods), _water_vapour(row, water, name), exponent))
    if rows and not scans:
        raise AvngError(f"{name}: all {len(rows)} scans missed the sun: their signals are dark or unsteady")
    notes = [] if signals else ["scans that missed the sun cannot be told, since the file has no SIG columns"]
    if len(scans) < len(rows):
        notes.append(f"{len(rows) - len(scans)} of the file's {len(rows)} scans missed the sun, and were left out")
    found = _series(scans, source, "Microtops II", table.titles_of(channels.values()), table.header.cell(water))
    return [dataclasses.replace(observation, notes=notes) for observation in found]


# A solar radiometer's Langley fit


def is_langley_fit(source: Source) -> bool:
    """Whether it is the summary of a Reagan solar radiometer's Langley fit, which has neither place nor time."""
    return any(key(line) == _LANGLEY_TITLES for line in source.head)


def langley_aods(source: Source) -> dict[float, float]:
    """The AOD by channel in nm: `tau mie`, the last column, which is what Rayleigh scattering and the gases leave."""
    lines = itertools.dropwhile(lambda numbered: key(numbered[1]) != _LANGLEY_TITLES, enumerate(source.head, 1))
    rows = (Row(at, re.split(r"[\s;]+", line.strip())) for at, line in itertools.islice(lines, 1, None) if line.strip())
    channels = list(itertools.takewhile(lambda row: row.cell(0).isdecimal(), rows))
    if len(channels) < 2 or any(len(row.cells) != _LANGLEY_COLUMNS for row in channels):
        raise AvngError(f"{source.name}: its channels need {_LANGLEY_COLUMNS} numbers each; is the file cut off?")
    return {number(row, 1, source.name): number(row, _LANGLEY_COLUMNS - 1, source.name) for row in channels}
