"""A table's cells: numbers, angles, dates and time zones, as spreadsheets save them and people type them."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple, Protocol
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from avng_dask.errors import AvngError

MIN_ROWS = 3
"""The fewest rows of numbers that make a table, and the fewest bands that make a spectrum."""
COMMENT_MARK = re.compile(r"(#(?![A-Z/0]+[!?]?(\W|$))|[!%]|//)[#!% ]*")  # but not a spreadsheet's error: #DIV/0!
_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "--"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Thousands, also in India's pairs. Anything looser would take a row such as 500,0.92 for one number.
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<mark>[,.])(\d{2,3}(?P=mark))*\d{3}[,.]\d*([eE][-+]?\d+)?", re.ASCII)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

_OFFSET = re.compile(
    r"(?:UTC?|GMT)? ?(?P<sign>[-+]?) ?(?P<hours>\d\d?(?:[.,]\d+)?)(?::?(?P<minutes>[0-5]\d)(?::00)?)? ?(?:h|hours)?",
    re.IGNORECASE,
)
_MAX_OFFSET_HOURS = 14
_HOURS_FROM_MERIDIAN = 3
_ABBREVIATIONS: dict[str, float] = {
    **{"HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6},
    **{"CST": -6, "CDT": -5, "EST": -5, "EDT": -4, "BST": 1, "CET": 1, "CEST": 2},
    **{"SAST": 2, "IST": 5.5, "JST": 9, "AEST": 10, "AEDT": 11},
}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_DAYS_AND_CLOCK = re.compile(r"([2-7]\d{4}) (\d\d?:\d\d.*)")
_NUMERIC_DATE = re.compile(r"(\d\d?)([/.:-])(\d\d?)\2(\d{4}|\d\d)(?!\d)(.*)")
_SPREADSHEET_DAYS = (20_000, 80_000)
"""From 1954 to 2119. A number outside these is no date."""
_CENTURY_PIVOT = 70


class Row(NamedTuple):
    """The cells of one row, and the number of its line in the file, from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        """The cell in a column; empty if the table has no such column, or the row stops before it."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def key(name: str) -> str:
    """A column's name without case, spacing or punctuation."""
    return re.sub(r"[^a-z0-9%]", "", name.lower())


def as_number(text: str) -> float | None:
    """A cell's number, NaN for a missing value, or None for any other text.

    The decimal mark is the last point or comma, so 1,5 and 1.234,5 are both read. A cell that ends in % gives a
    fraction.
    """
    text = text.strip().lstrip("'")
    if _NUMBER.fullmatch(text):
        value = float(text)
        return value if math.isfinite(value) else None
    if text.lower() in _MISSING:
        return math.nan
    scale = 0.01 if text.endswith("%") else 1
    text = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", text.rstrip("% "))
    if "," in text and "." in text:
        if not (grouped := _GROUPED.fullmatch(text)):
            return None
        text = text.replace(grouped["mark"], "")
    text = text.replace(",", ".")
    return float(text) * scale if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, and neither text nor a missing value."""
    value = as_number(cell)
    return value is not None and not math.isnan(value)


def is_text(cell: str) -> bool:
    """Whether a cell holds neither a number nor a missing value."""
    return as_number(cell) is None


def holds_numbers(cells: list[str]) -> bool:
    """Whether at least two cells are numbers, as a wavelength and its value are."""
    return len(list(itertools.islice(filter(is_number, cells), 2))) == 2


def is_comment(row: Row) -> bool:
    return bool(COMMENT_MARK.match(row.cells[0]))


def is_record(row: Row) -> bool:
    """Whether a row holds data, and is no comment, lone note or spreadsheet's row of totals."""
    filled = [cell for cell in row.cells if cell]
    is_total = _TOTAL.fullmatch(filled[0]) and not any(map(is_text, filled[1:]))
    return len(filled) > 1 and not row.cells[0].startswith("#") and not is_total


def number(row: Row, column: int | None, name: str) -> float:
    """The number in a row's cell, NaN if it is missing. Text is an error, which names the file `name` and the line."""
    value = as_number(row.cell(column))
    if value is None:
        raise AvngError(f"{name}: line {row.line}: {row.cell(column)[:40]!r} is not a number")
    return value


def degrees(row: Row, column: int | None, name: str, limit: int) -> float:
    """The angle in a row's cell in signed degrees, which may not exceed `limit`. Longitudes past 180 turn negative.

    The cell has decimal degrees, or degrees, minutes and seconds, with a sign or a compass letter.
    """
    text = row.cell(column).upper()
    value = as_number(text)
    if value is None and re.fullmatch(r"[-+NSEW]?[\d\s.,°º'\"\u2032\u2033:]+[NSEW]?", text):
        parts = [as_number(part) or 0.0 for part in re.findall(r"[\d.,]+", text)]
        if 1 <= len(parts) <= 3 and all(part < 60 for part in parts[1:]):
            value = sum(part / 60**i for i, part in enumerate(parts)) * (-1 if re.search("[-SW]", text) else 1)
    if value is None or abs(value) > limit:
        raise AvngError(f"{name}: line {row.line}: {row.cell(column)[:40]!r} is not an angle within {limit} degrees")
    return value - 360 if value > 180 else value


class TimeParser(Protocol):
    def __call__(self, text: str, line: int, zone: Callable[[], tzinfo] = ...) -> float:
        """POSIX seconds. `zone` is asked only for a time that states none."""


def as_zone(text: str) -> tzinfo | None:
    """The time zone of an offset (-08:00, UTC+5.5, +0530) or a name (Asia/Kolkata); None for any other text."""
    text = text.strip().lstrip("'")
    if text.upper() in ("Z", "UT", "UTC", "GMT", "ZULU"):
        return UTC
    if offset := _OFFSET.fullmatch(text):
        hours = float(offset["hours"].replace(",", ".")) + int(offset["minutes"] or 0) / 60
        if hours > _MAX_OFFSET_HOURS or hours * 4 % 1:  # zones lie on quarter hours, so 5.30 is no 5.3
            return None
        return timezone(timedelta(hours=-hours if offset["sign"] == "-" else hours))
    try:
        return ZoneInfo(text.replace(" ", "_")) if re.fullmatch(r"[A-Za-z]+(/[\w +-]+)+", text) else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def abbreviated_zone(text: str, longitude: float) -> tzinfo | None:
    """The zone of an abbreviation such as IST, if it suits the longitude: several zones share each one."""
    hours = _ABBREVIATIONS.get(text.strip().upper())
    if hours is None or not abs(hours - longitude / 15) <= _HOURS_FROM_MERIDIAN:
        return None
    return timezone(timedelta(hours=hours))


def is_abbreviation(word: str) -> bool:
    return word.upper() in _ABBREVIATIONS


def time_parser(texts: Iterable[str], name: str, order: str | None, usual: str | None = None) -> TimeParser:
    """A parser for the dates in `texts`, one column of the file `name`. Times without a zone are UTC.

    Day and month are told apart by the column's own dates, else by `order` ("day-first" or "month-first"), else by the
    format's `usual` order. A date that stays ambiguous is an error.
    """
    from dateutil import parser

    dates = [found for text in texts if (found := _NUMERIC_DATE.fullmatch(text.strip()))]
    shown = {"day-first" for date in dates if int(date[1]) > 12 or date[2] == "."}
    shown |= {"month-first" for date in dates if int(date[3]) > 12}
    if len(shown) == 2:
        raise AvngError(f"{name}: some dates have the day first and some the month; write them as YYYY-MM-DD")
    order = shown.pop() if shown else order or usual

    def seconds(moment: datetime, line: int, zone: Callable[[], tzinfo]) -> float:
        if moment.tzinfo:
            return moment.timestamp()
        local = moment.replace(tzinfo=zone())
        if local.utcoffset() != local.replace(fold=1).utcoffset():
            raise AvngError(f"{name}: line {line}: the clocks changed at {moment}, so give the zone as an offset")
        return local.timestamp()

    def parse(text: str, line: int, zone: Callable[[], tzinfo] = lambda: UTC) -> float:
        text = written = text.strip()
        serial = as_number(text)
        if serial is not None and _SPREADSHEET_DAYS[0] < serial < _SPREADSHEET_DAYS[1] and serial % 1:
            return round(seconds(_SPREADSHEET_EPOCH + timedelta(days=serial), line, zone), 0)
        if days := _DAYS_AND_CLOCK.fullmatch(text):
            text = f"{_SPREADSHEET_EPOCH + timedelta(days=int(days[1])):%Y-%m-%d} {days[2]}"
        if date := _NUMERIC_DATE.fullmatch(text):
            if order is None and int(date[1]) != int(date[3]):
                raise AvngError(
                    f"{name}: line {line}: the date {text!r} is ambiguous; write it as YYYY-MM-DD, or give "
                    "--date-order day-first or month-first"
                )
            day, month = (date[1], date[3]) if order == "day-first" else (date[3], date[1])
            year = int(date[4]) + (0 if len(date[4]) == 4 else 2000 if int(date[4]) < _CENTURY_PIVOT else 1900)
            text = f"{year}-{int(month):02}-{int(day):02} {date[5]}"
        try:
            with warnings.catch_warnings(action="error"):  # an unknown zone's name is only a warning
                # dateutil reads "UTC+5" the POSIX way, as five hours behind.
                text = re.sub(r"(UTC|GMT)\s*(?=[-+]\d)", "", text)
                first, second = (parser.parse(text, default=datetime(*at)) for at in ((2001, 1, 1, 1), (2002, 3, 3, 3)))
        except (ValueError, OverflowError, Warning):
            raise AvngError(
                f"{name}: line {line}: {written[:40]!r} is not a date and time, like 2016-02-10T06:12Z"
            ) from None
        if first != second:
            raise AvngError(f"{name}: line {line}: {written[:40]!r} needs a full date and a time of day")
        return seconds(first, line, zone)

    return parse
