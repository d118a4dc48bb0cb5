"""When a row of a user's table was measured: its date, its clock, and every column or title that gives the zone."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, timezone, tzinfo

from avng_dask.errors import AvngError
from avng_dask.formats.field.source import Source, Table
from avng_dask.formats.tables import times
from avng_dask.formats.tables.tables import Row
from avng_dask.formats.tables.titles import word_set, words

_UNIVERSAL = {"utc", "gmt", "ut", "z", "zulu"}
_LOCAL = {"local", "lt", "lst", "solar"}
_CLOCK = {"time", "datetime", "timestamp", "timeutc", "localtime"}
_TRIMMINGS = {"date", "stamp", "iso", "in", "of", "and", "measurement", "sample", "sampling", "acquisition", "obs"}
_PATTERN = re.compile(r"\b(?:(?:dd|mm|yy|yyyy|hh|ss)+\b\W?)+|\b24 ?h\b", re.IGNORECASE)
_ZONE_IN_TITLE = re.compile(r"(?:UTC?|GMT) ?[-+] ?[\d:.]+|[-+]\d\d:?\d\d|\b[A-Z][a-z]+/[A-Z][\w/]+", re.ASCII)
_ZONE_WORDS = word_set("zone timezone tz offset utcoffset gmtoffset tzoffset tzname")
_OFFSET_WORDS = word_set("diff difference from hours hrs")
_ZONE_TRIMMINGS = _UNIVERSAL | word_set("time local name to in of h hr hour min minutes hhmm hh mm")
_SIGNED_OFFSET = re.compile(r"[-+]\d[\d:.,]{0,4}")
_HALF_DAY_HOURS = 12
_MAYBE_ZONE = r"zone|offset"
_ABOUT_TIME = re.compile(r"(?i:\b(times?|zone)\b)")


@dataclass(frozen=True)
class _Title:
    column: int
    is_clock: bool
    """Otherwise it is a date."""
    zone: str
    """As written; "local" where it is only said not to be UTC, and empty where nothing is said."""
    order: str | None


def _zone_in(text: str) -> str:
    if stated := _ZONE_IN_TITLE.search(re.sub(r"(?i)(?<![a-z])(utc|gmt)", lambda word: f" {word[0].upper()}", text)):
        return stated[0]
    said = words(text)
    if abbreviation := next(filter(times.is_abbreviation, said), None):
        return abbreviation.upper()
    return "local" if _LOCAL & set(said) or "localtime" in said else "UTC" if _UNIVERSAL & set(said) else ""


def _time_title(column: int, text: str) -> _Title | None:
    text = re.sub(r"(?i)date ?/ ?time", "datetime", text)
    text = re.sub(r"(?i)^(date|time|datetime|timestamp)(?=utc|gmt|local|z$)", r"\1 ", text)
    bare = _ZONE_IN_TITLE.sub("", _PATTERN.sub("", text).replace("utc", "UTC"))
    said = {word for word in words(bare) if not times.is_abbreviation(word)}
    if not said <= _CLOCK | _TRIMMINGS | _UNIVERSAL | _LOCAL or not said & (_CLOCK | {"date", "utc", "gmt"}):
        return None
    pattern = re.search(r"(?i)(?<![-/.y])\b(dd\W?mm|mm\W?dd)", text)
    order = None if pattern is None else "day-first" if pattern[1][0] in "dD" else "month-first"
    return _Title(column, bool(said & _CLOCK) or "date" not in said, _zone_in(text), order)


def _one(found: list[_Title], table: Table, name: str) -> _Title | None:
    """Of a local and a universal time, the universal."""
    best = [title for title in found if title.zone == "UTC"] or found
    if len(best) > 1:
        first, second = (table.header.cell(title.column) for title in best[:2])
        raise AvngError(f"{name}: two columns are titled '{first}'" + (f" and '{second}'" if second != first else ""))
    return best[0] if best else None


class Clock:
    def __init__(self, table: Table, rows: list[Row], source: Source) -> None:
        self.table, self.name = table, source.name
        titles = [title for at, text in enumerate(table.header.cells) if (title := _time_title(at, text))]
        self.zone_column, self.summer = self._zone_column(rows), table.column("(is)?dst|daylightsavings?|summertime")
        titles = [title for title in titles if title.column != self.zone_column]
        date = _one([title for title in titles if not title.is_clock], table, self.name)
        clock = _one([title for title in titles if title.is_clock], table, self.name)
        if date is None and clock is None:
            raise AvngError(f"{self.name}: the table needs a 'time' column, in UTC or with its zone")
        self.date, self.clock = (title.column if title else None for title in (date, clock))
        is_date_in_doubt = date and not date.zone and clock and clock.zone == "UTC"
        others = [title.column for title in titles if title.is_clock and title != clock]
        self.local_clock = others[0] if others and is_date_in_doubt else None
        self.half_day = table.column("ampm")
        used = [title for title in (clock, date) if title]
        if len(stated := {title.zone for title in used} - {""}) > 1 and "UTC" in stated:
            raise AvngError(f"{self.name}: its date and its time are in different zones; give both in UTC")
        self.title_zone = next((title.zone for title in used if title.zone), "")
        order = next((title.order for title in used if title.order), source.date_order)
        self.parse = times.time_parser(map(self._written, rows), self.name, order)

    @property
    def columns(self) -> list[int | None]:
        return [self.date, self.clock, self.half_day, self.zone_column]

    def _zone_column(self, rows: list[Row]) -> int | None:
        found = [at for at in range(len(self.table.keys)) if self._holds_zones(at, rows)]
        # Beside an offset, a zone's name adds nothing.
        return next((at for at in found if "offset" in self.table.keys[at]), found[0] if found else None)

    def _holds_zones(self, column: int, rows: list[Row]) -> bool:
        """A column titled just "zone" may be of UTM zones, or of habitats."""
        said, cells = set(words(self.table.header.cells[column])), [row.cell(column) for row in rows]
        if not said <= _ZONE_WORDS | _OFFSET_WORDS | _ZONE_TRIMMINGS:
            return False
        if not said & _ZONE_WORDS:  # "hours from UTC", or just "GMT" over signed numbers
            is_offset = bool(said & _OFFSET_WORDS - {"hours", "hrs"}) or any(map(_SIGNED_OFFSET.fullmatch, cells))
            return bool(said & _UNIVERSAL) and is_offset
        if not re.fullmatch(_MAYBE_ZONE, self.table.keys[column]):
            return True
        return any(times.as_zone(cell) or re.fullmatch(r"[A-Z]{2,4}T|(?i:local)", cell) for cell in cells)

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
        if zone := UTC if stated == "UTC" else times.as_zone(stated) or times.abbreviated_zone(stated, longitude):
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
        """One date beside a local and a universal clock could be that of either."""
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
