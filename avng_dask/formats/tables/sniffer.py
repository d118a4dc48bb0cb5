"""Opens a text file or a workbook, and parts it into cells. Every reader of tables starts here.

This module finds the separator, `layout` the notes and title rows, and `cells` the decimal mark.
"""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from functools import cached_property

from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import COMMENT_MARK, Row, holds_numbers, is_text
from avng_dask.formats.tables.layout import HEAD_ROWS, SAMPLED_ROWS, Sheet, Table, table_under_titles
from avng_dask.storage.location import Location
from avng_dask.storage.text import FIELD_FILE_BYTES, decode, read_limited
from avng_dask.storage.zips import check_unpacked_size

WORKBOOK_MARK, OLD_WORKBOOK_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_HEAD_CHARACTERS = 1000
_CONTROL_SHARE = 0.02

_SPACES = " "
_GAPS = "  "
"""Two spaces or more, as between aligned columns whose cells hold single ones."""
_SEPARATORS = (";", "\t", "|", ",", _GAPS, _SPACES)
"""In the order of preference, since commas and spaces also occur inside cells."""
_WORD = re.compile(r'"[^"]*"|(?:[^\s(\[]| ?[(\[][^()\[\]]*[)\]]|[(\[])+')
_UNSPLIT = re.compile(r"\d[;\t|]+-?\d")  # what is left when decimal commas are taken for separators

IsHeader = Callable[[list[str]], bool]
"""Tells whether a row's cells are the titles that a reader is looking for."""


class Source:
    """A file, read once and offered to each format as bytes, text, sheets or a table.

    `date_order` is "day-first" or "month-first", for dates that do not show which.
    """

    def __init__(self, file: Location, date_order: str | None = None) -> None:
        self.file, self.name, self.date_order = file, str(file), date_order
        self.data = read_limited(file, FIELD_FILE_BYTES)
        if self.data.startswith(OLD_WORKBOOK_MARK):
            raise AvngError(f"{file}: an old .xls workbook; save it as .xlsx or CSV")

    @property
    def stem(self) -> str:
        return self.file.name.rsplit(".", 1)[0]

    @cached_property
    def text(self) -> str:
        """The file's text; empty for a workbook or any other binary file."""
        if self.data.startswith(WORKBOOK_MARK) or not looks_like_text(self.data[: 4 * _HEAD_CHARACTERS]):
            return ""
        return decode(self.data, self.name).replace("\0", "")

    @cached_property
    def head(self) -> list[str]:
        """The first lines of the text."""
        return self.text.split("\n", HEAD_ROWS)[:HEAD_ROWS]

    @cached_property
    def _workbook(self) -> list[Sheet]:
        is_workbook = self.data.startswith(WORKBOOK_MARK)
        return [Sheet(self.name, rows) for rows in _workbook_rows(self.data, self.name)] if is_workbook else []

    def sheets(self, is_header: IsHeader | None = None) -> Iterator[Sheet]:
        """A workbook's sheets, or else the text as `text_sheets` parts it."""
        return iter(self._workbook) if self._workbook else text_sheets(self.text, self.name, is_header)

    def table(self, is_header: IsHeader) -> Table | None:
        """The first table whose row of titles `is_header` accepts."""
        return next(filter(None, (table_under_titles(sheet, is_header) for sheet in self.sheets(is_header))), None)


def text_sheets(text: str, name: str, is_header: IsHeader | None = None) -> Iterator[Sheet]:
    """A text parted into cells by each separator that suits it, the likeliest first.

    A separator suits if it yields a row that `is_header` accepts, however long the preamble. Without known titles the
    numbers decide, and there is exactly one sheet.
    """
    lines = text.split("\n")
    for separator in _SEPARATORS if is_header else [_separator_of_numbers(lines)]:
        if is_header is None or any(is_header(_split_line(line, separator)) for line in lines[:HEAD_ROWS]):
            if separator in (_GAPS, _SPACES):
                yield Sheet(name, _rows(enumerate((_split_line(line, separator) for line in lines), 1)), lines)
            else:
                yield Sheet(name, _csv_rows(text, name, separator))


def _separator_of_numbers(lines: list[str]) -> str:
    """The one that makes most lines into numbers, and leaves least text in them."""
    lines = [line for line in lines if re.search(r"\d", line) and not COMMENT_MARK.match(line.lstrip())]
    sample = lines[:: 1 + len(lines) // SAMPLED_ROWS]

    def merit(separator: str) -> tuple[int, int]:
        rows = [cells for line in sample if holds_numbers(cells := _split_line(line, separator))]
        rows = [cells for cells in rows if not any(map(_UNSPLIT.search, cells))]
        return len(rows), -sum(is_text(cell) for cells in rows for cell in cells)

    return max((separator for separator in _SEPARATORS if separator != _GAPS), key=merit)


def _split_line(line: str, separator: str) -> list[str]:
    """The cells of one line. Between spaces, any white space parts them, except in quotes or before a bracket."""
    if separator == _GAPS:
        return [cell.strip('"') for cell in re.split(r"\s{2,}", line.strip())]
    if separator == _SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _csv_rows(text: str, name: str, separator: str) -> list[Row]:
    """Not line by line, since a quoted cell may hold line breaks."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return _rows((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        raise AvngError(f"{name}: line {reader.line_num}: {error}") from None


def _rows(rows: Iterable[tuple[int, Sequence[str]]]) -> list[Row]:
    """Rows from line numbers and cells, without padding and without the empty ones."""
    stripped = (Row(line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [row for row in stripped if any(row.cells)]


def _workbook_rows(data: bytes, name: str) -> list[list[Row]]:
    import openpyxl

    def text(value: object) -> str:
        return "" if value is None else value.isoformat() if isinstance(value, datetime) else str(value)

    try:
        check_unpacked_size(zipfile.ZipFile(io.BytesIO(data)).infolist(), FIELD_FILE_BYTES, name)
        with warnings.catch_warnings(action="ignore"):
            computed, typed = (openpyxl.load_workbook(io.BytesIO(data), data_only=flag) for flag in (True, False))
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise AvngError(f"{name}: not a readable .xlsx workbook") from None
    # A formula that no spreadsheet has computed stays the text that was typed.
    return [
        _rows(
            (line, [text(formula if value is None else value) for value, formula in zip(*rows, strict=True)])
            for line, rows in enumerate(zip(sheet.values, typed[sheet.title].values, strict=True), 1)
        )
        for sheet in computed.worksheets
    ]


def looks_like_text(head: bytes) -> bool:
    """Whether a file's first bytes are text. NULs are allowed, since instruments pad their headers with them."""
    text = decode(head).replace("\0", "")[:_HEAD_CHARACTERS]
    controls = sum(letter == "\ufffd" or (letter < " " and letter not in "\t\n\f") for letter in text)
    return controls <= 1 + _CONTROL_SHARE * len(text) and not head.startswith(b"\x89PNG")


def split_choice(where: Location) -> tuple[Location, str]:
    """`file#name` as the file and the name of one spectrum or layer in it. A file so named comes first."""
    if "#" in where.url and not where.entry():
        for mark in reversed(list(re.finditer("#", where.url))):
            if (file := Location(where.url[: mark.start()])).entry():
                return file, where.url[mark.end() :]
    return where, ""
