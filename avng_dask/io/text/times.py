"""Dates, times and zones, as spreadsheets save them and people type them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta

from avng_dask.errors import AvngError
from avng_dask.io.text.cells import as_number

_NUMERIC_DATE = re.compile(r"(\d\d?)([/.:-])(\d\d?)\2(\d{4}|\d\d)(?!\d)(.*)")


def time_parser(
    texts: Iterable[str], name: str, order: str | None, usual: str | None = None
) -> Callable[[str, int], float]:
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

    def parse(text: str, line: int) -> float:
        text = written = text.strip()
        if (serial := as_number(text)) is not None and 20_000 < serial < 80_000 and serial % 1:  # a spreadsheet's days
            return round((datetime(1899, 12, 30, tzinfo=UTC) + timedelta(days=serial)).timestamp(), 0)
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
        return (first if first.tzinfo else first.replace(tzinfo=UTC)).timestamp()

    return parse
