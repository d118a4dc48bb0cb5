"""Text and workbooks as rows of cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from avng_dask.errors import AvngError
from avng_dask.storage import limits

_WORD = re.compile(r'"[^"]*"|(?:[^\s(\[]| ?[(\[][^()\[\]]*[)\]]|[(\[])+')
SPACES = " "
GAPS = "  "
"""Two spaces or more, as between aligned columns whose cells hold single ones."""
SEPARATORS = (";", "\t", "|", ",", SPACES)
"""In the order of preference, since commas and spaces also occur inside cells."""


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


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line. Between SPACES, any white space parts them, except in quotes or before a bracket."""
    if separator == GAPS:
        return [cell.strip('"') for cell in re.split(r"\s{2,}", line.strip())]
    if separator == SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def split_rows(text: str, name: str, separator: str) -> list[Row]:
    """The rows that are not empty."""
    if separator in (SPACES, GAPS):
        return _trimmed((number, split_line(line, separator)) for number, line in enumerate(text.split("\n"), 1))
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
