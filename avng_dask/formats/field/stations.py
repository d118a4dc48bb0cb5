"""A user's own table of stations or targets: a place and a time to a row, with AOD, water vapour or a file."""

from __future__ import annotations

import dataclasses
import math
import re
from dataclasses import dataclass, field
from datetime import UTC, timezone, tzinfo
from typing import NamedTuple

from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import SPECTRAL, Interpretation, Observation
from avng_dask.formats.field.photometers import (
    REFERENCE_NM,
    SAME_CHANNEL_NM,
    albedo_at_550,
    angstrom_exponent,
    aod_at_550,
    aod_by_exponent,
    is_langley_fit,
    langley_aods,
    plausible_elevation,
)
from avng_dask.formats.field.spectra import read_bare_spectrum
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import (
    Row,
    abbreviated_zone,
    as_number,
    as_zone,
    is_abbreviation,
    is_text,
    key,
    number,
    time_parser,
)
from avng_dask.formats.tables.layout import Table
from avng_dask.formats.tables.positions import LATITUDE, LONGITUDE, Coordinate, has_positions
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.titles import word_set, words
from avng_dask.storage.location import Location

_FORMAT = "table of stations"
_NAMES = (r"(station|site|target)?name", "station|site|target", r"(station|site|target)?id")
FILE = "file(name)?|path|spectrum"
CHOICE = "col(umn)?(name)?"
_VALUE = r"value(?P<unit>mm|cm|gcm2?|kgm2?|%|percent|(at)?\d+nm)?"
_CHANNEL = (
    r"(ao[dt]|ref(erence)?|cent(er|re|ral))?(wavelength|wave|wl|wvl|lambda|channel|band|filter){1,2}"
    r"(in)?(nm|um|m|microns?)?|nm"
)
UNIT = r"(pwv?|water(vapou?r)?|precipitablewater|value)?units?"
_SCALE = r"(ao[dt]|value)?(scale|scaling)(factor)?|multiplier"
_EXPONENT = r"\d*(ae|alpha|(a|a?ngstro?e?m)(exp|exponent|coefficient|parameter)|a?ngstro?e?m)\d*(nm)?"
_ALBEDO = r"(aerosol)?(ssa|singlescatter(ing)?albedo)(at)?\d*(nm|um|m)?"
_ELEVATION = r"(site|station|ground)?(elev(ation)?|alt(itude)?)(in)?(?P<unit>m|met(er|re)s|km|ft|feet)?(a?[ms]+l)?"
_TO_METRES = {"km": 1000.0, "ft": 0.3048, "feet": 0.3048}
_EXPONENTS, _ALBEDOS = (-1, 4), (0.3, 1)

_AOD = re.compile(r"(?:total)?(?:ao[dt]|aerosoloptical(?:depth|thickness))(?:at)?(\d*)(?:nm|um|m|microns?)?")
_WATER = re.compile(r"(?:(?:total)?column)?(?:precipitablewater(?:vapou?r)?|watervapou?r|pwv?|[ic]wv|tcwv)(?P<unit>.*)")
_SPECTRAL_TITLES = {
    "reflectance": r"(surface)?refl(ectance)?(%|percent)?",
    "rrs": r"(rrs|remotesensingreflectance)(1?sr1?)?",
}
_TO_G_CM2 = {"gcm2": 1.0, "gcm": 1.0, "cm": 1.0, "mm": 0.1, "kgm2": 0.1, "kgm": 0.1}
_FILL_BELOW = -90
_LOWEST, _HIGHEST = -0.05, 8
_MICRONS_BELOW = 5
_PHOTOMETER_NM = (300, 2500)
_QUANTITIES = ("reflectance", "rrs", "aod550", "water_vapour")

_UNIVERSAL = {"utc", "gmt", "ut", "z", "zulu"}
_LOCAL = {"local", "lt", "lst", "solar"}
_CLOCK = {"time", "datetime", "timestamp", "timeutc", "localtime"}
_TIME_TRIMMINGS = {"date", "stamp", "iso", "in", "of", "and", "measurement", "sample", "sampling", "acquisition", "obs"}
_DATE_PATTERN = re.compile(r"\b(?:(?:dd|mm|yy|yyyy|hh|ss)+\b\W?)+|\b24 ?h\b", re.IGNORECASE)
_ZONE_IN_TITLE = re.compile(r"(?:UTC?|GMT) ?[-+] ?[\d:.]+|[-+]\d\d:?\d\d|\b[A-Z][a-z]+/[A-Z][\w/]+", re.ASCII)
_ZONE_WORDS = word_set("zone timezone tz offset utcoffset gmtoffset tzoffset tzname")
_OFFSET_WORDS = word_set("diff difference from hours hrs")
_ZONE_TRIMMINGS = _UNIVERSAL | word_set("time local name to in of h hr hour min minutes hhmm hh mm")
_SIGNED_OFFSET = re.compile(r"[-+]\d[\d:.,]{0,4}")
_HALF_DAY_HOURS = 12
_MAYBE_ZONE = r"zone|offset"
_ABOUT_TIME = re.compile(r"(?i:\b(times?|zone)\b)")


# What was measured: AOD and water vapour, with every column or title that gives a unit or a wavelength


@dataclass(frozen=True)
class Meaning:
    """The quantity, and any wavelength in nm or unit, that a column's title or a `quantity` cell gives."""

    quantity: str
    nm: float | None = None
    unit: str = ""


def _wavelength_in(text: str) -> float | None:
    """The wavelength in nm in text such as "870", "AOD_870nm" or "0.87 um"."""
    found = re.search(r"\d*[.,]?\d+", text)
    value = as_number(found[0]) if found else None
    if not value or not found:
        return None
    if re.fullmatch(r"0\d+", found[0]):  # MODIS writes 0.55 um as 055
        value = float(f"0.{found[0][1:]}")
    return round(value * 1000, 3) if value < _MICRONS_BELOW else value


def meaning(text: str) -> Meaning | None:
    """What a title or a `quantity` cell names; None if it is no quantity of ours."""
    plain = key(text)
    for quantity, pattern in _SPECTRAL_TITLES.items():
        if re.fullmatch(pattern, plain):
            return Meaning(quantity, unit="%" if re.search("%|percent", plain) else "")
    if _AOD.fullmatch(plain):
        return Meaning("aod550", nm=_wavelength_in(text))
    if (water := _WATER.fullmatch(plain)) and not titles.is_statistic(text) and "unit" not in plain:
        return Meaning("water_vapour", unit=water["unit"])
    return None


def _in_range(quantity: str, value: float, where: str) -> float:
    if value < _FILL_BELOW:
        return math.nan
    if value < _LOWEST or value > _HIGHEST:
        raise AvngError(f"{where}: {quantity} {value:g} is out of range")
    return value


def _water_vapour(value: float, own_unit: str, row_unit: str, where: str) -> tuple[float, str]:
    """A value in g cm-2, and the unit that it was in: that of its title, or else that of its row."""
    if own_unit and row_unit in _TO_G_CM2 and _TO_G_CM2.get(own_unit) != _TO_G_CM2[row_unit]:
        raise AvngError(f"{where}: water vapour is in {own_unit!r} by its title, and in {row_unit!r} by its row")
    unit = own_unit or row_unit or "gcm2"
    if unit not in _TO_G_CM2:
        raise AvngError(f"{where}: water vapour in {unit[:40]!r}; use g/cm2, cm, mm or kg/m2")
    value = math.nan if value < _FILL_BELOW else value * _TO_G_CM2[unit]
    if value > _HIGHEST:
        raise AvngError(f"{where}: the unit of water vapour {value:g} is ambiguous; add a 'unit' column that says mm")
    return _in_range("water_vapour", value, where), {"gcm2": "g/cm2", "kgm2": "kg/m2"}.get(unit, unit)


def _aod_of_channels(by_nm: dict[float, float], exponent: float, where: str) -> float:
    """The AOD at 550 nm: as given there, else between two channels, else from one by its Angstrom exponent."""
    known = {nm: value for nm, value in by_nm.items() if math.isfinite(_in_range("AOD", value, where))}
    if odd := [nm for nm in by_nm if not _PHOTOMETER_NM[0] <= nm <= _PHOTOMETER_NM[1]]:
        raise AvngError(f"{where}: an AOD cannot be at {odd[0]:g} nm; title the column like 'aod550'")
    if REFERENCE_NM in known:
        return known[REFERENCE_NM]
    if len(known) != 1:
        return aod_at_550(known)
    ((nm, value),) = known.items()
    if math.isfinite(moved := aod_by_exponent(value, nm, exponent)):
        return moved
    if abs(nm - REFERENCE_NM) <= SAME_CHANNEL_NM:
        return value
    if len(by_nm) > 1:  # the other channels failed in this row
        return math.nan
    raise AvngError(
        f"{where}: the AOD is at {nm:g} nm, not 550; add a second wavelength, or an 'angstrom' column of exponents"
    )


# When: the date and the clock, with every column or title that gives the zone


@dataclass(frozen=True)
class _TimeTitle:
    column: int
    is_clock: bool
    """Otherwise it is a date."""
    zone: str
    """As written; "local" where it is only said not to be UTC, and empty where nothing is said."""
    order: str | None


def _zone_in(text: str) -> str:
    """The time zone that a title or note states; "local" if it only says so, and empty if it says nothing."""
    if stated := _ZONE_IN_TITLE.search(re.sub(r"(?i)(?<![a-z])(utc|gmt)", lambda word: f" {word[0].upper()}", text)):
        return stated[0]
    said = words(text)
    if abbreviation := next(filter(is_abbreviation, said), None):
        return abbreviation.upper()
    return "local" if _LOCAL & set(said) or "localtime" in said else "UTC" if _UNIVERSAL & set(said) else ""


def _time_title(column: int, text: str) -> _TimeTitle | None:
    """What a title says of a date or a time of day; None if it is about something else."""
    text = re.sub(r"(?i)date ?/ ?time", "datetime", text)
    text = re.sub(r"(?i)^(date|time|datetime|timestamp)(?=utc|gmt|local|z$)", r"\1 ", text)
    bare = _ZONE_IN_TITLE.sub("", _DATE_PATTERN.sub("", text).replace("utc", "UTC"))
    said = {word for word in words(bare) if not is_abbreviation(word)}
    if not said <= _CLOCK | _TIME_TRIMMINGS | _UNIVERSAL | _LOCAL or not said & (_CLOCK | {"date", "utc", "gmt"}):
        return None
    pattern = re.search(r"(?i)(?<![-/.y])\b(dd\W?mm|mm\W?dd)", text)
    order = None if pattern is None else "day-first" if pattern[1][0] in "dD" else "month-first"
    return _TimeTitle(column, bool(said & _CLOCK) or "date" not in said, _zone_in(text), order)


def _one_time_title(found: list[_TimeTitle], table: Table, name: str) -> _TimeTitle | None:
    """The only one of these titles, or of a local and a universal time the universal."""
    best = [title for title in found if title.zone == "UTC"] or found
    if len(best) > 1:
        first, second = (table.header.cell(title.column) for title in best[:2])
        raise AvngError(f"{name}: two columns are titled '{first}'" + (f" and '{second}'" if second != first else ""))
    return best[0] if best else None


class _TimeColumns:
    """The columns that make up a row's time: its date, its clock, AM or PM, and its zone."""

    def __init__(self, table: Table, rows: list[Row], source: Source) -> None:
        self.table, self.name = table, source.name
        found = [title for at, text in enumerate(table.header.cells) if (title := _time_title(at, text))]
        self.zone_column, self.summer = self._zone_column(rows), table.column("(is)?dst|daylightsavings?|summertime")
        found = [title for title in found if title.column != self.zone_column]
        date = _one_time_title([title for title in found if not title.is_clock], table, self.name)
        clock = _one_time_title([title for title in found if title.is_clock], table, self.name)
        if date is None and clock is None:
            raise AvngError(f"{self.name}: the table needs a 'time' column, in UTC or with its zone")
        self.date, self.clock = (title.column if title else None for title in (date, clock))
        is_date_in_doubt = date and not date.zone and clock and clock.zone == "UTC"
        others = [title.column for title in found if title.is_clock and title != clock]
        self.local_clock = others[0] if others and is_date_in_doubt else None
        self.half_day = table.column("ampm")
        used = [title for title in (clock, date) if title]
        if len(stated := {title.zone for title in used} - {""}) > 1 and "UTC" in stated:
            raise AvngError(f"{self.name}: its date and its time are in different zones; give both in UTC")
        self.title_zone = next((title.zone for title in used if title.zone), "")
        order = next((title.order for title in used if title.order), source.date_order)
        self.parse = time_parser(map(self._written, rows), self.name, order)

    @property
    def columns(self) -> list[int | None]:
        return [self.date, self.clock, self.half_day, self.zone_column]

    def _zone_column(self, rows: list[Row]) -> int | None:
        found = [at for at in range(len(self.table.keys)) if self._holds_zones(at, rows)]
        # Beside an offset, a zone's name adds nothing.
        return next((at for at in found if "offset" in self.table.keys[at]), found[0] if found else None)

    def _holds_zones(self, column: int, rows: list[Row]) -> bool:
        """Judged by title and cells, since a column titled "zone" may be of UTM zones or of habitats."""
        said, cells = set(words(self.table.header.cells[column])), [row.cell(column) for row in rows]
        if not said <= _ZONE_WORDS | _OFFSET_WORDS | _ZONE_TRIMMINGS:
            return False
        if not said & _ZONE_WORDS:  # "hours from UTC", or just "GMT" over signed numbers
            is_offset = bool(said & _OFFSET_WORDS - {"hours", "hrs"}) or any(map(_SIGNED_OFFSET.fullmatch, cells))
            return bool(said & _UNIVERSAL) and is_offset
        if not re.fullmatch(_MAYBE_ZONE, self.table.keys[column]):
            return True
        return any(as_zone(cell) or re.fullmatch(r"[A-Z]{2,4}T|(?i:local)", cell) for cell in cells)

    def _written(self, row: Row) -> str:
        day, clock = row.cell(self.date), row.cell(self.clock)
        if self.clock is None:
            return day
        if re.search(r"\d[-/.]\d+[-/.]\d+[T ]", clock):  # the clock's column has the date too
            day = ""
        return " ".join(filter(None, (re.sub("[T ]00:00:00$", "", day), clock, row.cell(self.half_day))))

    def _cell_zone(self, row: Row) -> str:
        cell, title = row.cell(self.zone_column), self.table.header.cell(self.zone_column)
        if re.fullmatch(_MAYBE_ZONE, title.lower()) and cell.isdecimal() and int(cell):
            raise AvngError(
                f"{self.name}: line {row.line}: {title} {cell} may or may not be hours from UTC; "
                "title the column 'utc_offset' if so, and otherwise title the time 'time (UTC)'"
            )
        if {"min", "minutes"} & set(words(title)) and re.fullmatch(r"[-+]?\d{1,4}", cell):
            return f"{int(cell) / 60:+g}"
        return cell

    def _noted_zone(self) -> str:
        """A note such as "Times are local" is too loose to apply, and too plain to pass over."""
        notes = [" ".join(row.cells) for row in self.table.above]
        zones = {_zone_in(note) for note in notes if _ABOUT_TIME.search(note)}
        return "local" if zones - {"", "UTC"} else "UTC"

    def _zone(self, row: Row, longitude: float) -> tzinfo:
        stated = self.title_zone
        if stated in ("", "local") and self.zone_column is not None:
            stated = self._cell_zone(row) or "local"
        stated = stated or self._noted_zone()
        if zone := UTC if stated == "UTC" else as_zone(stated) or abbreviated_zone(stated, longitude):
            is_summer = row.cell(self.summer).lower() not in ("", "0", "no", "n", "false")
            if is_summer and isinstance(zone, timezone) and zone is not UTC:
                raise AvngError(
                    f"{self.name}: line {row.line}: {stated!r} may or may not include daylight saving; "
                    "give the whole offset, and drop that column"
                )
            return zone
        problem = "the time is local, in a zone not given" if stated == "local" else f"{stated[:40]!r} is no sure zone"
        raise AvngError(
            f"{self.name}: line {row.line}: {problem}; give a 'timezone' column, like +05:30 or Asia/Kolkata"
        )

    def _check_same_day(self, row: Row, longitude: float) -> None:
        """Refuses a date beside a local and a universal clock that fall on different days."""
        local, universal = (re.match(r"(\d\d?):", row.cell(at)) for at in (self.local_clock, self.clock))
        if local and universal and abs(int(local[1]) - int(universal[1]) - longitude / 15) > _HALF_DAY_HOURS:
            raise AvngError(
                f"{self.name}: line {row.line}: the local and UTC times fall on different days; "
                "title the date 'date (UTC)' if it is, or drop the UTC column and give the zone"
            )

    def times(self, row: Row, longitude: float) -> list[float]:
        """One time in POSIX seconds, or none if the cells are empty."""
        written = self._written(row)
        self._check_same_day(row, longitude)
        return [self.parse(written, row.line, lambda: self._zone(row, longitude))] if written else []


# The table, row by row


class _Visit(NamedTuple):
    """A name, a place and a time, which the rows of a long table share."""

    name: str
    latitude: float
    longitude: float
    times: tuple[float, ...]
    elevation: float | None = None
    """In m."""


@dataclass
class _OpticalDepths:
    """The optical depths of one visit, which may come a wavelength to a row."""

    visit: _Visit
    where: str
    columns: list[int | None]
    keep_empty: bool
    by_nm: dict[float, float] = field(default_factory=dict)
    exponent: float = math.nan


def name_column(table: Table) -> int | None:
    """The column that names the stations or targets."""
    return next((at for pattern in _NAMES if (at := table.column(pattern)) is not None), None)


def listed_file(table_file: Location, cell: str) -> Location:
    """The file that a table's cell names, relative to the table's folder and perhaps as Windows writes it."""
    return table_file.parent.resolve(cell.replace("\\", "/"))


def _with_units(table: Table) -> Table:
    """Joins a row of units, such as "deg W" or "mm", to the titles over it."""
    if not table.body or table.spaced:
        return table
    angle = next(table.body[0].cell(at) for at, title in enumerate(table.header.cells) if LONGITUDE.is_title(title))
    if not is_text(angle) or re.search(r"[\d#]", angle):
        return table
    joined = table.with_units_row(range(len(table.keys)))
    return joined if has_positions(joined.header.cells) else table


class _StationReader:
    """Finds a table's columns, and then reads its rows as observations."""

    def __init__(self, table: Table, source: Source, with_optics: bool) -> None:
        self.table, self.source, self.name, self.with_optics = table, source, source.name, with_optics
        self.rows = table.records()
        self.latitude = Coordinate(LATITUDE, table, self.rows, self.name)
        self.longitude = Coordinate(LONGITUDE, table, self.rows, self.name)
        self.clock = _TimeColumns(table, self.rows, source)
        self.label = name_column(table)
        self.quantity, self.value = self._only("quantity|variable"), self._only(_VALUE)
        self.file, self.choice = self._only(FILE), self._only(CHOICE)
        self.unit, self.channel = self._only(UNIT), self._only(_CHANNEL)
        self.exponent, self.scale = table.column(_EXPONENT), table.column(_SCALE)
        self.elevation = table.column(_ELEVATION)
        self.albedos = {
            _wavelength_in(table.header.cell(at)) or REFERENCE_NM: at
            for at, title in enumerate(table.keys)
            if with_optics and re.fullmatch(_ALBEDO, title)
        }
        self.measures = {
            at: found
            for at, title in enumerate(table.header.cells)
            if (found := meaning(title)) and found.quantity not in SPECTRAL
        }
        kinds = [(found.quantity, found.nm or REFERENCE_NM) for found in self.measures.values()]
        if twice := [at for at, kind in zip(self.measures, kinds, strict=True) if kinds.count(kind) > 1]:
            raise AvngError(f"{self.name}: two columns give the same thing: {table.titles_of(twice[:2])}; keep one")

    def _only(self, pattern: str) -> int | None:
        found = [at for at, title in enumerate(self.table.keys) if re.fullmatch(pattern, title)]
        if len(found) > 1:
            raise AvngError(f"{self.name}: two columns are titled '{self.table.header.cell(found[0])}'")
        return found[0] if found else None

    def _unused(self) -> list[str]:
        used = {self.label, self.quantity, self.value, self.file, self.choice, self.unit, self.channel, self.exponent}
        used |= {*self.measures, *self.latitude.columns, *self.longitude.columns, *self.clock.columns}
        return [title for at, title in enumerate(self.table.header.cells) if title and at not in used]

    def _visit(self, row: Row, where: str) -> _Visit:
        if row.cell(self.scale) and as_number(row.cell(self.scale)) != 1:
            raise AvngError(f"{where}: its {self.table.header.cell(self.scale)!r} is not applied; give plain values")
        latitude, longitude = self.latitude.read(row), self.longitude.read(row)
        times = tuple(self.clock.times(row, longitude))
        return _Visit(row.cell(self.label), latitude, longitude, times, self._elevation(row))

    def _elevation(self, row: Row) -> float | None:
        title = re.fullmatch(_ELEVATION, key(self.table.header.cell(self.elevation)))
        text = row.cell(self.elevation).removesuffix("m").strip()
        # In 1,215 the comma parts thousands if the row's position has decimal points, and the reverse.
        thousands = "." if "," in row.cell(self.latitude.columns[0]) else ","
        text = re.sub(rf"(?<=^\d)[{thousands}](?=\d{{3}}$)", "", text)
        height = as_number(text)
        if not (self.with_optics and title) or height is None:
            return None
        metres = plausible_elevation(height * _TO_METRES.get(title["unit"], 1))
        return metres if math.isfinite(metres) else None

    def _stated(self, row: Row, where: str) -> Meaning | None:
        """What a row's `quantity` cell names, with any unit or wavelength in the title of `value`."""
        if not (text := row.cell(self.quantity)):
            return None
        if (stated := meaning(text)) is None:
            raise AvngError(f"{where}: the quantity {text[:40]!r} is none of {', '.join(_QUANTITIES)}")
        title = re.fullmatch(_VALUE, key(self.table.header.cell(self.value)))
        unit = (title["unit"] if title else None) or ""
        if unit.endswith("nm"):
            return dataclasses.replace(stated, nm=stated.nm or _wavelength_in(unit))
        return dataclasses.replace(stated, unit=stated.unit or unit)

    def _spectrum(self, row: Row, visit: _Visit, stated: Meaning | None, where: str) -> Observation:
        if stated and stated.quantity not in SPECTRAL:
            raise AvngError(f"{where}: a file can give only reflectance, rrs, or a Langley fit's AOD here")
        unit = f"{row.cell(self.unit)} {stated.unit if stated else ''}"
        quantity = stated.quantity if stated else "rrs" if titles.says_rrs(unit) else None
        file = listed_file(self.source.file, row.cell(self.file))
        percent = titles.stated_divisor(unit) == 100
        read = read_bare_spectrum(file, quantity, percent, row.cell(self.choice), self.source.date_order)
        if not (math.isnan(visit.latitude) and math.isnan(visit.longitude)):  # empty cells leave the instrument's fix
            read = dataclasses.replace(read, latitude=visit.latitude, longitude=visit.longitude)
        if visit.times:
            read = dataclasses.replace(read, times=list(visit.times), notes=[])
        return dataclasses.replace(read, name=visit.name)

    def _scalar(self, visit: _Visit, quantity: str, value: float, columns: list[int | None], unit: str) -> Observation:
        interpretation = Interpretation(_FORMAT, self.table.titles_of(columns), unit)
        place = visit.latitude, visit.longitude
        name = self.source.file.name
        return Observation(
            visit.name,
            quantity,
            "photometer",
            name,
            *place,
            list(visit.times),
            [value],
            interpretation=interpretation,
            elevation=math.nan if visit.elevation is None else visit.elevation,
        )

    def _wavelength(self, row: Row, own: Meaning, where: str) -> float:
        """The wavelength in nm of an AOD, from its title or from its row."""
        unit = row.cell(self.unit)
        beside = _wavelength_in(row.cell(self.channel) or (unit if re.search(r"\d ?(nm|[uµ]m)", unit) else ""))
        if own.nm and beside and own.nm != beside:
            raise AvngError(f"{where}: the AOD is at {own.nm:g} nm by its name, and at {beside:g} nm by its row")
        if self.channel is not None and not (own.nm or beside):
            raise AvngError(f"{where}: the AOD's {self.table.header.cell(self.channel)!r} is not given")
        return own.nm or beside or REFERENCE_NM

    def _aod(self, depths: _OpticalDepths) -> list[Observation]:
        value = _aod_of_channels(depths.by_nm, depths.exponent, depths.where)
        unit = f"optical depth at {', '.join(f'{nm:g}' for nm in depths.by_nm)} nm"
        is_kept = depths.keep_empty or math.isfinite(value)
        found = [self._scalar(depths.visit, "aod550", value, depths.columns, unit)] if is_kept else []
        exponent = depths.exponent if depths.exponent > _FILL_BELOW else angstrom_exponent(depths.by_nm)
        if self.with_optics and _EXPONENTS[0] <= exponent <= _EXPONENTS[1]:
            found.append(self._scalar(depths.visit, "angstrom", exponent, [self.exponent], ""))
        return found

    def _albedo(self, row: Row, visit: _Visit, where: str) -> list[Observation]:
        by_nm = {nm: number(row, at, self.name) for nm, at in self.albedos.items()}
        if odd := [value for value in by_nm.values() if _FILL_BELOW < value < _ALBEDOS[0] or value > _ALBEDOS[1]]:
            raise AvngError(f"{where}: a single-scattering albedo of {odd[0]:g} is out of range; give it like 0.92")
        albedo = albedo_at_550(by_nm)
        return [self._scalar(visit, "albedo", albedo, [*self.albedos.values()], "")] if math.isfinite(albedo) else []

    def _langley_fit(self, row: Row, visit: _Visit, stated: Meaning | None, where: str) -> _OpticalDepths | None:
        """The optical depths in the file that a row of AOD names."""
        if not (stated and stated.quantity == "aod550"):
            return None
        source = Source(listed_file(self.source.file, row.cell(self.file)))
        return _OpticalDepths(visit, where, [self.file], True, langley_aods(source)) if is_langley_fit(source) else None

    def _cells(self, stated: Meaning | None, where: str) -> dict[int, Meaning]:
        """What each of a row's cells of AOD or water vapour holds, by column."""
        if stated and stated.quantity in SPECTRAL:
            raise AvngError(f"{where}: a spectrum needs its 'file'")
        cells = self.measures if stated is None else {} if self.value is None else {self.value: stated}
        if not (cells or self.albedos):
            raise AvngError(
                f"{where}: give a 'file', a 'quantity' with its 'value', or an 'aod550' or 'water_vapour' column"
            )
        return cells

    def read(self) -> list[Observation]:
        found: list[Observation | _OpticalDepths] = []
        open_depths: dict[_Visit, _OpticalDepths] = {}
        for row in self.rows:
            where = f"{self.name}: line {row.line}"
            shared, stated = self._visit(row, where), self._stated(row, where)
            visit = shared._replace(name=shared.name or f"{self.source.file.name} line {row.line}")
            if row.cell(self.file):
                found.append(self._langley_fit(row, visit, stated, where) or self._spectrum(row, visit, stated, where))
                continue
            found += self._albedo(row, visit, where)
            cells = self._cells(stated, where)
            if aods := {at: own for at, own in cells.items() if own.quantity == "aod550"}:
                by_nm = {self._wavelength(row, own, where): number(row, at, self.name) for at, own in aods.items()}
                if shared not in open_depths or by_nm.keys() & open_depths[shared].by_nm.keys():
                    open_depths[shared] = _OpticalDepths(visit, where, list(aods), keep_empty=stated is not None)
                    found.append(open_depths[shared])
                open_depths[shared].by_nm |= by_nm
                if row.cell(self.exponent):
                    open_depths[shared].exponent = number(row, self.exponent, self.name)
            for at, own in cells.items():
                if own.quantity == "water_vapour":
                    amount, row_unit = number(row, at, self.name), key(row.cell(self.unit))
                    value, unit = _water_vapour(amount, own.unit, row_unit, where)
                    if stated or math.isfinite(value):
                        found.append(self._scalar(visit, "water_vapour", value, [at], unit))
        finished = [one for item in found for one in (self._aod(item) if isinstance(item, _OpticalDepths) else [item])]
        unused = tuple(self._unused())
        return [dataclasses.replace(one, interpretation=one.interpretation._replace(unused=unused)) for one in finished]


def read_stations(source: Source, *, with_optics: bool = False) -> list[Observation] | None:
    """The observations of a table that has columns of latitude and longitude. None for any other file.

    `with_optics` adds the stations' Angstrom exponents, single-scattering albedos and elevations.
    """
    table = source.table(has_positions)
    return None if table is None else _StationReader(_with_units(table), source, with_optics).read()
