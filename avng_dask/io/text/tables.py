"""Tables, numbers and dates, as spreadsheets save them and people type them."""

from __future__ import annotations

import csv
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.io import limits

_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "--"}
_SEPARATORS = ";\t|,"
_FILLS = (-99, -99.9, -999, -999.9, -9999, -99999)
_COMMENT = re.compile(r"[#!](?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's error, such as #DIV/0!
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NUMERIC_DATE = re.compile(r"(\d\d?)([/.:-])(\d\d?)\2(\d{4}|\d\d)(?!\d)(.*)")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def key(name: str) -> str:
    """A column's name without case, spacing or punctuation."""
    return re.sub(r"[^a-z0-9%]", "", name.lower())


def _trimmed(rows: Iterable[tuple[int, Sequence[str]]]) -> list[Row]:
    stripped = (Row(line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [row for row in stripped if any(row.cells)]


def split_rows(text: str, name: str) -> list[Row]:
    """Rows that are not empty, split by the separator that most lines hold."""
    lines = [line for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    sample = [re.sub(r'"[^"]*"', "x", line).strip() for line in lines[:: 1 + len(lines) // 200]]
    # A wide table counts even under a preamble that is longer than it is.
    wide = (mark for mark in _SEPARATORS if sum(line.count(mark) >= 15 for line in sample) >= 2)
    common = (mark for mark in _SEPARATORS if 2 * sum(mark in line for line in sample) > len(sample))
    separator = next(itertools.chain(wide, common), None)
    if (
        separator == ","
        and sum(bool(re.fullmatch(r"[-\d,e]*\d +[-\d, e]*,\d+", line)) for line in sample) > len(sample) / 2
    ):
        separator = None  # decimal commas between spaces
    if separator is None:
        return _trimmed(
            (number, [w.strip('"') for w in line.split()]) for number, line in enumerate(text.split("\n"), 1)
        )
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return _trimmed((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        raise AvngError(f"{name}: line {reader.line_num}: {error}") from None


def workbook_sheets(data: bytes, name: str) -> list[list[Row]]:
    import openpyxl

    def text(value: object) -> str:
        return "" if value is None else value.isoformat() if isinstance(value, datetime) else str(value)

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limits.FIELD_FILE_BYTES:
            raise AvngError(f"{name}: unpacks to more than the limit of {limits.FIELD_FILE_BYTES:,} bytes")
        with warnings.catch_warnings(action="ignore"):
            computed, typed = (openpyxl.load_workbook(io.BytesIO(data), data_only=flag) for flag in (True, False))
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise AvngError(f"{name}: not a readable .xlsx workbook") from None
    # A formula that no spreadsheet has computed stays the text that was typed.
    return [
        _trimmed(
            (line, [text(formula if value is None else value) for value, formula in zip(*rows, strict=True)])
            for line, rows in enumerate(zip(sheet.values, typed[sheet.title].values, strict=True), 1)
        )
        for sheet in computed.worksheets
    ]


def as_number(text: str) -> float | None:
    """NaN for a missing value and None for other text. A lone comma is a decimal mark."""
    text = text.strip().lstrip("'")
    if text.lower() in _MISSING:
        return math.nan
    scale = 0.01 if text.endswith("%") else 1
    text = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", text.rstrip("% "))
    if "," in text and "." in text:
        text = text.replace("," if text.rfind(".") > text.rfind(",") else ".", "")
    text = text.replace(",", ".")
    return float(text) * scale if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def number(row: Row, column: int | None, name: str) -> float:
    value = as_number(row.cell(column))
    if value is None:
        raise AvngError(f"{name}: line {row.line}: {row.cell(column)[:40]!r} is not a number")
    return value


def degrees(row: Row, column: int | None, name: str, limit: int) -> float:
    """Decimal degrees, or degrees, minutes and seconds, with a sign or a compass letter."""
    text = row.cell(column).upper()
    value = as_number(text)
    if value is None and re.fullmatch(r"[-+NSEW]?[\d\s.,°º'\"\u2032\u2033:]+[NSEW]?", text):
        parts = [as_number(part) or 0.0 for part in re.findall(r"[\d.,]+", text)]
        if 1 <= len(parts) <= 3 and all(part < 60 for part in parts[1:]):
            value = sum(part / 60**i for i, part in enumerate(parts)) * (-1 if re.search("[-SW]", text) else 1)
    if value is None or abs(value) > limit:
        raise AvngError(f"{name}: line {row.line}: {row.cell(column)[:40]!r} is not an angle within {limit} degrees")
    return value - 360 if value > 180 else value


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


def _has_decimal(row: Row) -> bool:
    return any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in row.cells)


def spectrum_table(
    rows: list[Row], name: str, value_column: str = ""
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """Wavelength in nm (ascending), values, their standard deviation (NaN if not given) and the value's title."""

    def numeric(row: Row) -> list[int]:
        return [column for column, cell in enumerate(row.cells) if cell and as_number(cell) is not None]

    def starts_data(index: int) -> bool:
        own, *following = map(numeric, rows[index : index + 3])
        return len(own) >= 2 and all(set(own) <= set(columns) for columns in following)

    first = next(filter(starts_data, range(len(rows) - 2)), None)
    if first is None:
        raise AvngError(f"{name}: not a format that avng reads: it holds no columns of wavelength and value")
    filled = numeric(rows[first + 1])
    # A row of the same shape with a number in it is damaged data, and must not pass for the titles.
    while first and len(rows[first - 1].cells) == len(rows[first].cells) and _has_decimal(rows[first - 1]):
        first -= 1
    body = [row for row in rows[first:] if not _COMMENT.match(row.cells[0])]
    above = rows[first - 1].cells if first else []
    titles = [key(cell) for cell in above] if len(above) == len(body[0].cells) else []

    def titled(pattern: str, taken: tuple[int | None, ...] = ()) -> int | None:
        return next((i for i, title in enumerate(titles) if re.search(pattern, title) and i not in taken), None)

    band = titled(r"^(wave|lambda|wl|wvl|nm$|um$)")
    band = filled[0] if band is None else band
    spread = titled(r"^(sd|std|standarddev|sigma)", (band,))
    value = titled(f"^{value_column}$" if value_column else r"refl|mean|rrs|value|average", (band, spread))
    others = [column for column in filled if column not in (band, spread, value)]
    others = [column for column in others if column > band] or others
    if value is None:
        if not others or len(others) > 2:
            raise AvngError(
                f"{name}: cannot tell which column holds the values; title it '{value_column or 'reflectance'}'"
            )
        value, spread = others[0], others[1] if len(others) == 2 and not titles else spread
    table = np.array([[number(row, column, name) for column in (band, value, spread)] for row in body])
    table[np.isin(table, _FILLS) | (abs(table) > 1e30)] = np.nan
    table = table[np.isfinite(table[:, 0])]
    steps = np.diff(table[:, 0])
    # Spectrometers overlap a little where their detectors meet; a long way back is a second spectrum or a misread.
    if len(table) < 3 or min(steps.max(), -steps.min()) > 0.05 * np.ptp(table[:, 0]):
        raise AvngError(f"{name}: the wavelengths do not run in one direction; is it two spectra?")
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    wavelength = table[:, 0] * (1000 if table[-1, 0] < 20 else 1)
    if not (wavelength[0] >= 200 and wavelength[-1] <= 20_000):
        raise AvngError(f"{name}: wavelengths from {table[0, 0]:g} to {table[-1, 0]:g} are neither nm nor um")
    return wavelength, table[:, 1], table[:, 2], titles[value] if titles else key(" ".join(above))
