"""Dates, times and zones, as spreadsheets save them and people type them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Protocol
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import as_number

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


class TimeParser(Protocol):
    def __call__(self, text: str, line: int, zone: Callable[[], tzinfo] = ...) -> float:
        """POSIX seconds. `zone` is asked only for a time that states none."""


def as_zone(text: str) -> tzinfo | None:
    """An offset such as -08:00, UTC+5.5 or +0530, or a name such as Asia/Kolkata. None for anything else."""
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
    """Abbreviations are used again around the world, so one counts only near its own meridian."""
    hours = _ABBREVIATIONS.get(text.strip().upper())
    if hours is None or not abs(hours - longitude / 15) <= _HOURS_FROM_MERIDIAN:
        return None
    return timezone(timedelta(hours=hours))


def is_abbreviation(word: str) -> bool:
    return word.upper() in _ABBREVIATIONS


def time_parser(texts: Iterable[str], name: str, order: str | None, usual: str | None = None) -> TimeParser:
    """Makes a reader of one column's dates, which returns POSIX seconds. Times without a zone are UTC.

    Day and month are told apart by `order`, by the column's other dates, or by the format's `usual` order.
    """
    from dateutil import parser

    dates = [found for text in texts if (found := _NUMERIC_DATE.fullmatch(text.strip()))]
    shown = {"day-first" for d in dates if int(d[1]) > 12 or d[2] == "."} | {
        "month-first" for d in dates if int(d[3]) > 12
    }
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
        if (serial := as_number(text)) is not None and 20_000 < serial < 80_000 and serial % 1:  # a spreadsheet's days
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
            year = int(date[4]) + (0 if len(date[4]) == 4 else 2000 if int(date[4]) < 70 else 1900)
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
