"""A user's own table of stations or targets."""

from __future__ import annotations

import dataclasses
import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from avng_dask.errors import AvngError
from avng_dask.formats.field import station_values
from avng_dask.formats.field.observation import SPECTRAL, Observation, Reading
from avng_dask.formats.field.photometers import REFERENCE_NM, titles_of
from avng_dask.formats.field.source import Source, Table
from avng_dask.formats.field.spectra import read_bare_spectrum
from avng_dask.formats.field.station_places import LATITUDE, LONGITUDE, Coordinate, has_positions
from avng_dask.formats.field.station_times import Clock
from avng_dask.formats.field.station_values import QUANTITIES, Meaning, meaning, wavelength_in
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number, number
from avng_dask.formats.tables.tables import Row, key

_FORMAT = "table of stations"
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
NAMES = (r"(station|site|target)?name", "station|site|target", r"(station|site|target)?id")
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


class _Stop(NamedTuple):
    """A name, a place and a time, which the rows of a long table share."""

    name: str
    latitude: float
    longitude: float
    times: tuple[float, ...]


@dataclass
class _Depths:
    """The optical depths of one stop, which may come a wavelength to a row."""

    stop: _Stop
    where: str
    columns: list[int | None]
    keep_empty: bool
    by_nm: dict[float, float] = field(default_factory=dict)
    exponent: float = math.nan


def is_record(row: Row) -> bool:
    """A lone cell is a note, and a spreadsheet's row of totals has no time and no file."""
    filled = [cell for cell in row.cells if cell]
    is_total = _TOTAL.fullmatch(filled[0]) and all(as_number(cell) is not None for cell in filled[1:])
    return len(filled) > 1 and not row.cells[0].startswith("#") and not is_total


def _with_units(table: Table) -> Table:
    """Joins a row of units, such as "deg W" or "mm", to the titles over it."""
    if not table.body or table.spaced:
        return table
    header, units = table.header, table.body[0]
    angle = next(units.cell(at) for at, title in enumerate(header.cells) if LONGITUDE.is_title(title))
    if as_number(angle) is not None or re.search(r"[\d#]", angle):
        return table
    joined = [f"{title} ({units.cell(at)})" if units.cell(at) else title for at, title in enumerate(header.cells)]
    if not has_positions(joined):
        return table
    return dataclasses.replace(table, header=Row(header.line, joined), body=table.body[1:])


class _Reader:
    def __init__(self, table: Table, source: Source) -> None:
        self.table, self.source, self.name = table, source, source.name
        self.rows = list(filter(is_record, table.body))
        self.latitude = Coordinate(LATITUDE, table, self.rows, self.name)
        self.longitude = Coordinate(LONGITUDE, table, self.rows, self.name)
        self.clock = Clock(table, self.rows, source)
        self.label = next((at for pattern in NAMES if (at := table.column(pattern)) is not None), None)
        self.quantity, self.value = self._only("quantity|variable"), self._only(_VALUE)
        self.file, self.choice = self._only(FILE), self._only(CHOICE)
        self.unit, self.channel = self._only(UNIT), self._only(_CHANNEL)
        self.exponent, self.scale = table.column(_EXPONENT), table.column(_SCALE)
        self.measures = {
            at: found
            for at, title in enumerate(table.header.cells)
            if (found := meaning(title)) and found.quantity not in SPECTRAL
        }
        kinds = [(found.quantity, found.nm or REFERENCE_NM) for found in self.measures.values()]
        if twice := [at for at, kind in zip(self.measures, kinds, strict=True) if kinds.count(kind) > 1]:
            raise AvngError(f"{self.name}: two columns give the same thing: {titles_of(table, twice[:2])}; keep one")

    def _only(self, pattern: str) -> int | None:
        found = [at for at, title in enumerate(self.table.keys) if re.fullmatch(pattern, title)]
        if len(found) > 1:
            raise AvngError(f"{self.name}: two columns are titled '{self.table.header.cell(found[0])}'")
        return found[0] if found else None

    def _unused(self) -> list[str]:
        used = {self.label, self.quantity, self.value, self.file, self.choice, self.unit, self.channel, self.exponent}
        used |= {*self.measures, *self.latitude.columns, *self.longitude.columns, *self.clock.columns}
        return [title for at, title in enumerate(self.table.header.cells) if title and at not in used]

    def _stop(self, row: Row, where: str) -> _Stop:
        width = len(self.table.keys)
        if any(row.cells[width:]):
            raise AvngError(f"{where} has more cells than the table has columns; is a comma unquoted?")
        if self.table.spaced and len(row.cells) < width:
            raise AvngError(f"{where} has {len(row.cells)} values for {width} columns; write NaN in each hole")
        if row.cell(self.scale) and as_number(row.cell(self.scale)) != 1:
            raise AvngError(f"{where}: its {self.table.header.cell(self.scale)!r} is not applied; give plain values")
        latitude, longitude = self.latitude.read(row), self.longitude.read(row)
        return _Stop(row.cell(self.label), latitude, longitude, tuple(self.clock.times(row, longitude)))

    def _stated(self, row: Row, where: str) -> Meaning | None:
        """By the `quantity` column, with any unit or wavelength in the title of `value`."""
        if not (text := row.cell(self.quantity)):
            return None
        if (stated := meaning(text)) is None:
            raise AvngError(f"{where}: the quantity {text[:40]!r} is none of {', '.join(QUANTITIES)}")
        title = re.fullmatch(_VALUE, key(self.table.header.cell(self.value)))
        unit = (title["unit"] if title else None) or ""
        if unit.endswith("nm"):
            return dataclasses.replace(stated, nm=stated.nm or wavelength_in(unit))
        return dataclasses.replace(stated, unit=stated.unit or unit)

    def _spectrum(self, row: Row, stop: _Stop, stated: Meaning | None, where: str) -> Observation:
        if stated and stated.quantity not in SPECTRAL:
            raise AvngError(f"{where}: a file can give only reflectance or rrs here")
        unit = f"{row.cell(self.unit)} {stated.unit if stated else ''}"
        quantity = stated.quantity if stated else "rrs" if titles.says_rrs(unit) else None
        file = self.source.file.parent.resolve(row.cell(self.file).replace("\\", "/"))
        percent = titles.stated_divisor(unit) == 100
        read = read_bare_spectrum(file, quantity, percent, row.cell(self.choice), self.source.date_order)
        if not (math.isnan(stop.latitude) and math.isnan(stop.longitude)):  # empty cells leave the instrument's fix
            read = dataclasses.replace(read, latitude=stop.latitude, longitude=stop.longitude)
        if stop.times:
            read = dataclasses.replace(read, times=list(stop.times), notes=[])
        return dataclasses.replace(read, name=stop.name)

    def _scalar(self, stop: _Stop, quantity: str, value: float, columns: list[int | None], unit: str) -> Observation:
        reading = Reading(_FORMAT, titles_of(self.table, columns), unit)
        place = stop.latitude, stop.longitude
        name = self.source.file.name
        return Observation(stop.name, quantity, "photometer", name, *place, list(stop.times), [value], reading=reading)

    def _wavelength(self, row: Row, own: Meaning, where: str) -> float:
        unit = row.cell(self.unit)
        beside = wavelength_in(row.cell(self.channel) or (unit if re.search(r"\d ?(nm|[uµ]m)", unit) else ""))
        if own.nm and beside and own.nm != beside:
            raise AvngError(f"{where}: the AOD is at {own.nm:g} nm by its name, and at {beside:g} nm by its row")
        if self.channel is not None and not (own.nm or beside):
            raise AvngError(f"{where}: the AOD's {self.table.header.cell(self.channel)!r} is not given")
        return own.nm or beside or REFERENCE_NM

    def _aod(self, depths: _Depths) -> list[Observation]:
        value = station_values.aod(depths.by_nm, depths.exponent, depths.where)
        unit = f"optical depth at {', '.join(f'{nm:g}' for nm in depths.by_nm)} nm"
        is_kept = depths.keep_empty or math.isfinite(value)
        return [self._scalar(depths.stop, "aod550", value, depths.columns, unit)] if is_kept else []

    def _cells(self, stated: Meaning | None, where: str) -> dict[int, Meaning]:
        if stated and stated.quantity in SPECTRAL:
            raise AvngError(f"{where}: a spectrum needs its 'file'")
        cells = self.measures if stated is None else {} if self.value is None else {self.value: stated}
        if not cells:
            raise AvngError(
                f"{where}: give a 'file', a 'quantity' with its 'value', or an 'aod550' or 'water_vapour' column"
            )
        return cells

    def read(self) -> list[Observation]:
        found: list[Observation | _Depths] = []
        open_depths: dict[_Stop, _Depths] = {}
        for row in self.rows:
            where = f"{self.name}: line {row.line}"
            shared, stated = self._stop(row, where), self._stated(row, where)
            stop = shared._replace(name=shared.name or f"{self.source.file.name} line {row.line}")
            if row.cell(self.file):
                found.append(self._spectrum(row, stop, stated, where))
                continue
            cells = self._cells(stated, where)
            if aods := {at: own for at, own in cells.items() if own.quantity == "aod550"}:
                by_nm = {self._wavelength(row, own, where): number(row, at, self.name) for at, own in aods.items()}
                if shared not in open_depths or by_nm.keys() & open_depths[shared].by_nm.keys():
                    open_depths[shared] = _Depths(stop, where, list(aods), keep_empty=stated is not None)
                    found.append(open_depths[shared])
                open_depths[shared].by_nm |= by_nm
                if row.cell(self.exponent):
                    open_depths[shared].exponent = number(row, self.exponent, self.name)
            for at, own in cells.items():
                if own.quantity == "water_vapour":
                    amount, row_unit = number(row, at, self.name), key(row.cell(self.unit))
                    value, unit = station_values.water_vapour(amount, own.unit, row_unit, where)
                    if stated or math.isfinite(value):
                        found.append(self._scalar(stop, "water_vapour", value, [at], unit))
        finished = [one for item in found for one in (self._aod(item) if isinstance(item, _Depths) else [item])]
        unused = tuple(self._unused())
        return [dataclasses.replace(one, reading=one.reading._replace(unused=unused)) for one in finished]


def read_table(source: Source) -> list[Observation] | None:
    table = source.table(has_positions)
    return None if table is None else _Reader(_with_units(table), source).read()
