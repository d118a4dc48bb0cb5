"""A field file, read once and offered to each format as bytes, text or a titled table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from avng_dask.errors import AvngError
from avng_dask.formats.tables.layout import Sheet
from avng_dask.formats.tables.tables import GAPS, SEPARATORS, SPACES, Row, key, split_line, split_rows, workbook_sheets
from avng_dask.storage import limits
from avng_dask.storage.location import Location
from avng_dask.storage.text import decode, read_limited

WORKBOOK_MARK, OLD_WORKBOOK_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SEPARATORS = (*(mark for mark in SEPARATORS if mark != SPACES), GAPS, SPACES)
_HEAD_LINES = 200
_HEAD_CHARACTERS = 1000
_CONTROL_SHARE = 0.02


class UnrecognisedError(AvngError):
    """Not a field file that says where it was measured."""


def split_choice(where: Location) -> tuple[Location, str]:
    """`file#name` as the file and the name of one spectrum in it. A file whose own name holds # comes first."""
    if "#" in where.url and not where.entry():
        for mark in reversed(list(re.finditer("#", where.url))):
            if (file := Location(where.url[: mark.start()])).entry():
                return file, where.url[mark.end() :]
    return where, ""


def is_text(head: bytes) -> bool:
    """NULs are allowed, since instruments pad their headers with them."""
    text = decode(head).replace("\0", "")[:_HEAD_CHARACTERS]
    controls = sum(letter == "\ufffd" or (letter < " " and letter not in "\t\n\f") for letter in text)
    return controls <= 1 + _CONTROL_SHARE * len(text) and not head.startswith(b"\x89PNG")


def column(keys: list[str], pattern: str) -> int | None:
    return next((index for index, name in enumerate(keys) if re.fullmatch(pattern, name)), None)


def titled(*patterns: str) -> Callable[[list[str]], bool]:
    """A test for a row that has a column for each pattern."""

    def has_all(cells: list[str]) -> bool:
        keys = [key(cell) for cell in cells]
        return all(column(keys, pattern) is not None for pattern in patterns)

    return has_all


@dataclass(frozen=True)
class Table:
    above: list[Row]
    header: Row
    body: list[Row]
    spaced: bool
    """Whether only spaces part the cells, so that a hole shifts the rest of its row."""

    @cached_property
    def keys(self) -> list[str]:
        return [key(cell) for cell in self.header.cells]

    def column(self, pattern: str) -> int | None:
        return column(self.keys, pattern)


class Source:
    def __init__(self, file: Location, date_order: str | None = None) -> None:
        self.file, self.name, self.date_order = file, str(file), date_order
        self.data = read_limited(file, limits.FIELD_FILE_BYTES)
        if self.data.startswith(OLD_WORKBOOK_MARK):
            raise AvngError(f"{file}: an old .xls workbook; save it as .xlsx or CSV")

    @property
    def stem(self) -> str:
        return self.file.name.rsplit(".", 1)[0]

    @cached_property
    def text(self) -> str:
        """Empty for a workbook or any other binary file."""
        if self.data.startswith(WORKBOOK_MARK) or not is_text(self.data[: 4 * _HEAD_CHARACTERS]):
            return ""
        return decode(self.data, self.name).replace("\0", "")

    @cached_property
    def head(self) -> list[str]:
        return self.text.split("\n", _HEAD_LINES)[:_HEAD_LINES]

    @cached_property
    def _workbook(self) -> list[list[Row]]:
        return workbook_sheets(self.data, self.name) if self.data.startswith(WORKBOOK_MARK) else []

    def sheets(self) -> list[Sheet]:
        """For tables of numbers, whose separator the numbers show."""
        return [Sheet(rows) for rows in self._workbook] or [Sheet.of_text(self.text, self.name)]

    def table(self, is_header: Callable[[list[str]], bool]) -> Table | None:
        """The first table with such a row of titles. The titles show the separator, however long the preamble."""
        for rows, spaced in self._splittings(is_header):
            for index, row in enumerate(rows[:_HEAD_LINES]):
                if is_header(row.cells):
                    body = [other for other in rows[index + 1 :] if other.cells != row.cells]
                    if spaced and row.cells[0] == "#":
                        row = Row(row.line, row.cells[1:])
                    # Between spaces, a sentence can pass for titles.
                    if not spaced or any(len(other.cells) == len(row.cells) for other in body):
                        return Table(rows[:index], row, body, spaced)
        return None

    def splittings(self) -> Iterator[list[Row]]:
        """Each way to read the file as rows, for a table whose titles are unknown."""
        return (rows for rows, _ in self._splittings(lambda cells: len(cells) > 1))

    def _splittings(self, is_header: Callable[[list[str]], bool]) -> Iterator[tuple[list[Row], bool]]:
        for rows in self._workbook:
            yield rows, False
        for separator in _SEPARATORS:
            if any(is_header(split_line(line, separator)) for line in self.head):
                yield split_rows(self.text, self.name, separator), separator in (GAPS, SPACES)
