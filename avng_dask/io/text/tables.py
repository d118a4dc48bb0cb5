"""Text and workbooks as rows of cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from avng_dask.errors import AvngError
from avng_dask.io import limits

_SEPARATORS = ";\t|,"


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
