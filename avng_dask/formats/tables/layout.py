"""Finds the table in a sheet of rows: the notes above it, its titles and its body.

A table of records, such as stations, is found by titles that its reader knows. A table of spectra may have any titles
or none, so it is found by its block of numbers. Both give a `Table`, to whose columns a reader gives meaning.
"""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import (
    COMMENT_MARK,
    MIN_ROWS,
    Row,
    holds_numbers,
    is_comment,
    is_number,
    is_record,
    is_text,
    key,
    number,
)
from avng_dask.formats.tables.titles import Role, unique_title
from avng_dask.formats.tables.writing import as_typed

HEAD_ROWS = 200
"""A table's titles are looked for within this many rows."""
SAMPLED_ROWS = 60
_USUAL_ORDER = [Role.WAVELENGTH, Role.VALUE, Role.SPREAD]
_WORDS_IN_A_TITLE = 4
_RECURRING_SHARE = 0.25
_DECIMAL = re.compile(r"-?\d*[.,]\d+")
_SETTING = re.compile(r"[:=]\s")  # as in "Wavelength range: 350-2500 nm"
_WORD_OR_BRACKETS = re.compile(r'"[^"]*"|[(\[][^)\]]*[)\]]|(?:[^\s(\[]|[(\[][^)\]]*[)\]])+')
_LABEL = re.compile(r"^(columns?|fields?|format)\s*[:=]\s*", re.IGNORECASE)
_LISTED_TITLE = re.compile(r"\W*col(?:umn)?\.? ?(\d+) ?[:=]\s*(.*?)(~~.*)?", re.IGNORECASE)  # as ENVI's plots have


class NoTableError(AvngError):
    """There is no block of numbers."""

    def __init__(self, name: str) -> None:
        super().__init__(f"{name}: not a format that avng reads: it holds no columns of wavelength and value")


@dataclass(frozen=True)
class Sheet:
    """The rows of a text file, or of one sheet of a workbook, that are not empty. `name` is the file's, for errors."""

    name: str
    rows: list[Row]
    spaced_lines: list[str] | None = None
    """The file's lines, if only spaces part its cells. An empty cell then shifts the rest of its row."""

    def written(self, row: Row) -> str:
        """A row as one line, without its comment mark."""
        line = self.spaced_lines[row.line - 1].strip() if self.spaced_lines else "\t".join(row.cells).rstrip()
        return line[found.end() :] if (found := COMMENT_MARK.match(line)) else line

    def table_at(self, index: int) -> Table:
        """The table whose titles are the row at `index`. Where they come again, as on each page, they are left out."""
        header = self.rows[index]
        return Table(
            self, self.rows[:index], header, [row for row in self.rows[index + 1 :] if row.cells != header.cells]
        )


@dataclass(frozen=True)
class Column:
    """One column of a table of numbers."""

    number: int
    """From 1, as people count."""
    title: str
    cells: list[str]
    values: np.ndarray | None
    """NaN where a value is missing; None for a column of text."""

    @property
    def label(self) -> str:
        return self.title or f"column {self.number}"

    @property
    def numbers(self) -> np.ndarray:
        """Its values, which are all NaN for a column of text."""
        return np.full(len(self.cells), np.nan) if self.values is None else self.values


@dataclass(frozen=True)
class Table:
    """A sheet's rows, sorted into the notes above the table, its titles and its body."""

    sheet: Sheet
    above: list[Row]
    header: Row
    """A title for each column; they are empty if the file has none."""
    body: list[Row]
    numeric: Sequence[int] = ()
    """The columns that hold mostly numbers, so that text in one of them is an error."""

    @property
    def spaced(self) -> bool:
        return self.sheet.spaced_lines is not None

    @property
    def notes(self) -> list[str]:
        return [self.sheet.written(row) for row in self.above]

    @cached_property
    def keys(self) -> list[str]:
        """The titles without case, spacing or punctuation."""
        return [key(cell) for cell in self.header.cells]

    def column(self, pattern: str) -> int | None:
        """The index of the first column whose key fits a regular expression."""
        return next((index for index, title in enumerate(self.keys) if re.fullmatch(pattern, title)), None)

    def titles_of(self, columns: Iterable[int | None]) -> str:
        return ", ".join(self.header.cell(column) for column in columns if column is not None)

    def columns(self) -> list[Column]:
        """The body by columns, with their numbers parsed."""

        def parsed(index: int, title: str) -> Column:
            cells = [row.cell(index) for row in self.body]
            # Words in a column with no number at all are remarks, and not damage.
            is_numeric = (index in self.numeric or not any(map(is_text, cells))) and any(map(is_number, cells))
            values = np.array([number(row, index, self.sheet.name) for row in self.body]) if is_numeric else None
            return Column(index + 1, title, cells, values)

        return [parsed(index, title) for index, title in enumerate(self.header.cells)]

    def with_units_row(self, columns: Container[int]) -> Table:
        """Takes the first row of the body for one of units, and joins it to the titles of `columns`: "lon (deg W)"."""
        units = self.body[0]
        joined = [
            f"{title} ({units.cell(at)})" if at in columns and units.cell(at) else title
            for at, title in enumerate(self.header.cells)
        ]
        return dataclasses.replace(self, header=Row(self.header.line, joined), body=self.body[1:])

    def records(self) -> list[Row]:
        """The rows that hold data, each of which is checked to have a cell under each title and none beyond."""
        width = len(self.header.cells)
        rows = [row for row in self.body if width == 1 or is_record(row)]
        for row in rows:
            check_not_wider(row, width, self.sheet.name)
            if self.spaced and len(row.cells) < width:
                raise _holes_error(row, width, self.sheet.name)
        return rows


def check_not_wider(row: Row, width: int, name: str) -> None:
    if any(row.cells[width:]):
        raise AvngError(f"{name}: line {row.line} has more cells than the table has columns; is a comma unquoted?")


def _holes_error(row: Row, width: int, name: str) -> AvngError:
    return AvngError(f"{name}: line {row.line} has {len(row.cells)} values for {width} columns; write NaN in each hole")


def fields_of(header: Row, body: Sequence[Row], skipped: Container[int | None]) -> dict[str, tuple[str, ...]]:
    """The cells of each titled column but the `skipped` ones, by title. A title that recurs is numbered."""
    fields: dict[str, tuple[str, ...]] = {}
    for at, title in enumerate(header.cells):
        if at not in skipped and title:
            fields[unique_title(as_typed(title), fields)] = tuple(as_typed(row.cell(at)) for row in body)
    return fields


def table_under_titles(sheet: Sheet, is_header: Callable[[list[str]], bool]) -> Table | None:
    """The table under the first row that `is_header` takes for its titles, if there is one."""
    for index, row in enumerate(sheet.rows[:HEAD_ROWS]):
        if is_header(row.cells):
            table = sheet.table_at(index)
            if not table.spaced:
                return table
            header = Row(row.line, row.cells[1:]) if row.cells[0] == "#" else row
            # Between spaces, a sentence can pass for titles.
            if any(len(other.cells) == len(header.cells) for other in table.body):
                return dataclasses.replace(table, header=header)
    return None


def table_of_numbers(sheet: Sheet) -> Table:
    """The table around a sheet's block of numbers, which may have any titles or none. Raises NoTableError if none."""
    shape = _Shape.of(sheet)
    above, body = _block(sheet, shape)
    if sheet.spaced_lines:
        body = _with_holes_placed(body, shape, sheet.spaced_lines, sheet.name)
    body = [row for row in body if not any(row.cells == other.cells for other in above[-2:])]  # titles on each page
    width = max(index + 1 for row in body for index, cell in enumerate(row.cells) if cell)
    found = _titles_over_row_names(above, body, width) or _find_titles(sheet, above, width)
    for row in body:
        check_not_wider(row, len(found.cells) or shape.width, sheet.name)
    header = Row(found.rows[0].line if found.rows else 0, [title.strip() for title in found.cells] or [""] * width)
    return Table(sheet, [row for row in above if row not in found.rows], header, body, shape.numeric)


# Where the numbers begin and end


class _Shape(NamedTuple):
    """What most rows of numbers look like: how many cells they have, and which of those are numbers."""

    width: int
    numeric: list[int]

    @classmethod
    def of(cls, sheet: Sheet) -> _Shape:
        rows = [row for row in sheet.rows if not is_comment(row) and holds_numbers(row.cells)]
        if len(rows) < MIN_ROWS:
            raise NoTableError(sheet.name)
        sample = rows[:: 1 + len(rows) // SAMPLED_ROWS]
        counts = Counter(len(row.cells) for row in sample)
        # Holes shorten rows between spaces, so the widest shape that recurs is the whole one.
        recurring = [width for width, count in counts.items() if count >= max(2, _RECURRING_SHARE * len(sample))]
        width = max(recurring or counts)
        whole = [row for row in sample if len(row.cells) == width or not sheet.spaced_lines]
        texts = [sum(is_text(row.cell(index)) for row in whole) for index in range(width)]
        numbers = [sum(is_number(row.cell(index)) for row in whole) for index in range(width)]
        return cls(width, [index for index in range(width) if texts[index] <= numbers[index]])

    def fits(self, row: Row) -> bool:
        cells = [row.cell(index) for index in self.numeric]
        return not is_comment(row) and holds_numbers(cells) and not any(map(is_text, cells))

    def begins_with_number(self, row: Row) -> bool:
        return not is_comment(row) and len(row.cells) <= self.width and is_number(row.cell(self.numeric[0]))

    def is_damaged_data(self, row: Row) -> bool:
        """Whether a row has both measurements and text where numbers belong. It must not pass for a title or a note."""
        if is_comment(row) or len(row.cells) != self.width or any(map(titles.is_wavelength, row.cells)):
            return False
        cells = [row.cell(index) for index in self.numeric]
        is_summary = bool(re.fullmatch(r"[^\d#]+", cells[0])) and is_text(cells[0])
        return not is_summary and any(_DECIMAL.fullmatch(cell) for cell in cells) and any(map(is_text, cells))


def _block(sheet: Sheet, shape: _Shape) -> tuple[list[Row], list[Row]]:
    """The rows above the numbers, and the rows of numbers."""
    rows = sheet.rows
    fitting = [index for index, row in enumerate(rows) if shape.fits(row)]
    if len(fitting) < MIN_ROWS:
        raise NoTableError(sheet.name)
    first, last = fitting[0], fitting[-1]
    # A number or two in the preamble, such as a position, is not yet the table.
    titled = [index for index in range(fitting[MIN_ROWS - 1]) if _wavelength_titles(sheet, rows[index], shape.width)]
    if titled:  # under the titles, a row that begins with a number is data, however it ends
        below = range(titled[-1] + 1, len(rows))
        first = next(index for index in below if shape.begins_with_number(rows[index]) or shape.fits(rows[index]))
    while first and shape.is_damaged_data(rows[first - 1]):
        first -= 1
    while last + 1 < len(rows) and (shape.is_damaged_data(rows[last + 1]) or _is_only_numbers(rows[last + 1])):
        last += 1
    return rows[:first], [row for row in rows[first : last + 1] if not is_comment(row) and not _is_remark(row)]


def _is_only_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells)) and not any(map(is_text, row.cells))


def _is_remark(row: Row) -> bool:
    """Whether a row among the numbers is only words. Titles are no remark: they may start another spectrum."""
    return not any(map(is_number, row.cells)) and not any(map(titles.is_wavelength, row.cells))


# Empty cells, where only spaces part the columns


def _with_holes_placed(body: list[Row], shape: _Shape, lines: list[str], name: str) -> list[Row]:
    """Each short row with empty cells in its holes, and each long one without its trailing remark."""
    whole = next(row for row in body if len(row.cells) >= shape.width)
    last_is_text = shape.width - 1 not in shape.numeric
    placed = []
    for row in body:
        if len(row.cells) == shape.width:
            whole = row
        elif len(row.cells) > shape.width:
            if last_is_text or COMMENT_MARK.match(row.cells[shape.width]):
                row = Row(row.line, row.cells[: shape.width])
        elif len(row.cells) <= shape.numeric[-1] or is_text(row.cells[-1]):
            row = _aligned(row, whole, lines, name)
        placed.append(row)
    return placed


def _aligned(row: Row, whole: Row, lines: list[str], name: str) -> Row:
    """A short row with its cells under those of a `whole` one. It is an error if the spacing does not show where."""
    line, model = lines[row.line - 1], lines[whole.line - 1]
    if len(model.split(" ")) == len(line.split(" ")) == len(whole.cells):  # one space a column, as in a CSV
        return Row(row.line, line.split(" "))
    columns = _word_spans(model)
    places = [_column_over(span, columns) for span in _word_spans(line)]
    is_aligned = None not in places and len(set(places)) == len(places) == len(row.cells)
    # A line that merely stops early may have closed up over a hole anywhere.
    if is_aligned and len(line.expandtabs()) > columns[-1][0]:
        placed = dict(zip(places, row.cells, strict=True))
        return Row(row.line, [placed.get(index, "") for index in range(len(columns))])
    if len(row.cells) == 1:  # a wavelength or a value, and either alone is a gap
        return row
    raise _holes_error(row, len(columns), name)


def _word_spans(line: str) -> list[tuple[int, int]]:
    return [word.span() for word in re.finditer(r"\S+", line.expandtabs())]


def _column_over(span: tuple[int, int], columns: list[tuple[int, int]]) -> int | None:
    """The only column that a word lies under, if the two are flush left or right."""
    start, end = span
    over = [index for index, (left, right) in enumerate(columns) if start < right and left < end]
    return over[0] if len(over) == 1 and (start == columns[over[0]][0] or end == columns[over[0]][1]) else None


# The titles among the rows above the numbers


class _Titles(NamedTuple):
    """A title for each column, and the rows that held them."""

    cells: list[str]
    rows: list[Row]


_UNTITLED = _Titles([], [])


def _titles_over_row_names(above: list[Row], body: list[Row], width: int) -> _Titles | None:
    """R numbers the rows in a first column, and writes no title over it."""
    is_numbered = all(row.cell(0) == str(count) for count, row in enumerate(body, 1))
    if is_numbered and above and len(above[-1].cells) == width - 1 and not is_comment(above[-1]):
        return _Titles(["index", *above[-1].cells], above[-1:])
    return None


def _find_titles(sheet: Sheet, above: list[Row], width: int) -> _Titles:
    """From notes like "Column 1: nm"; else from the last row that names the wavelength; else from the last row."""
    listed = {int(note[1]): note[2] for row in above if (note := _LISTED_TITLE.fullmatch(sheet.written(row)))}
    if sorted(listed) == list(range(1, width + 1)):
        return _Titles([listed[place] for place in sorted(listed)], [])
    titled = [(index, cells) for index, row in enumerate(above) if (cells := _wavelength_titles(sheet, row, width))]
    if not titled:
        return _last_row_as_titles(sheet, above[-1], width) if above else _UNTITLED
    index, found = titled[-1]
    row = above[index]
    if index and all(map(titles.is_unit, found)) and (len(titled) > 1 or width > 2):  # units, under the titles proper
        upper = above[index - 1]
        if names := next((parts for parts in _partings(sheet, upper, width) if len(parts) == len(found)), None):
            return _Titles(_joined(names, found), [upper, row])
    if index + 1 < len(above):  # units or statistics may follow
        lower = above[index + 1]
        units = sheet.written(lower).split() if sheet.spaced_lines else next(_partings(sheet, lower, len(found)), [])
        if len(units) == len(found) and titles.is_unit(units[0]) and not any(map(is_number, units)):
            return _Titles(_joined(found, units), [row, lower])
    return _Titles(found, [row])


def _joined(names: list[str], units: list[str]) -> list[str]:
    return [f"{title} {unit}" for title, unit in zip(names, units, strict=True)]


def _wavelength_titles(sheet: Sheet, row: Row, width: int) -> list[str] | None:
    """A row as the titles of `width` columns, if one of them is that of the wavelength."""

    def heads_columns(parts: list[str]) -> bool:
        is_setting = any(part.endswith((":", "=")) for part in parts)
        return any(map(titles.is_wavelength, parts)) and len(parts) >= min(width, 2) and not is_setting

    return next(filter(heads_columns, _partings(sheet, row, width)), None)


def _last_row_as_titles(sheet: Sheet, row: Row, width: int) -> _Titles:
    """The row just above the numbers gives the titles, unless it reads as a note."""
    line = sheet.written(row)
    topics = list(dict.fromkeys(filter(None, map(titles.topic, line.split()))))
    found = next((parts for parts in _partings(sheet, row, width) if len(parts) >= width), [])
    is_note = is_comment(row) and not set(topics) & {Role.VALUE, Role.SPREAD}
    if found and all(found[1:width]) and not is_note and not _is_prose(found, row, sheet):
        return _Titles(found, [row])
    if Role.WAVELENGTH not in topics or len(topics) == 1 or _SETTING.search(line):
        return _UNTITLED
    if width == len(_USUAL_ORDER) and [topic for topic in topics if topic != Role.WAVELENGTH] == _USUAL_ORDER[1:]:
        return _UNTITLED  # it says what is assumed of columns without titles
    if width > 2:
        raise AvngError(f"{sheet.name}: line {row.line}: cannot pair the titles with {width} columns; put commas in")
    first, _, rest = line.partition(" ")
    return _Titles([first, rest], [row])


def _is_prose(parts: list[str], row: Row, sheet: Sheet) -> bool:
    """Whether a line that happens to have a part for each column is a note all the same."""
    is_cells = len(row.cells) > 1 and not sheet.spaced_lines and not is_comment(row)
    is_wordy = any(len(part.split()) > _WORDS_IN_A_TITLE or part[:1].isdigit() for part in parts)
    return parts[0].endswith((":", "=")) or (is_wordy and not is_cells)


def _partings(sheet: Sheet, row: Row, width: int) -> Iterator[list[str]]:
    """The ways to part a row into `width` titles, the likeliest first. Titles need not use the numbers' separator."""
    line = _LABEL.sub("", sheet.written(row))
    if not sheet.spaced_lines and len(row.cells) > 1:
        cells = line.split("\t")
        yield cells + [""] * (len(row.cells) - len(cells))
        return
    for mark in "\t;,|":
        parts = [part.strip() for part in line.split(mark)]
        if len(parts) == width or (len(parts) > width and titles.is_wavelength(parts[0])):
            yield parts[:width]
    if _SETTING.search(line):
        return
    ways = [re.split(r"\s{2,}", line), _words_as_titles(line, by_topic=False), line.split()]
    if width <= len(_USUAL_ORDER):  # among more columns, neighbours on one subject are as likely two titles
        ways.append(_words_as_titles(line, by_topic=True))
    for parts in ways:
        # A unit on its own, or in brackets, shows a title that was cut in two.
        is_cut = any(part.startswith(("(", "[")) or part in ("%", "in") for part in parts[1:])
        if len(parts) == width and (all(map(titles.is_unit, parts)) or not is_cut):
            yield parts


def _words_as_titles(line: str, *, by_topic: bool) -> list[str]:
    """A title for each word. A unit joins the word before it, and with `by_topic` so do words on the same subject."""
    found: list[str] = []
    subject = None
    for word in _WORD_OR_BRACKETS.findall(line):
        topic = titles.topic(word)
        # After anything but a length, "nm" is a title of its own.
        is_unit = titles.is_unit(word) and (subject is Role.WAVELENGTH or not titles.is_wavelength(word))
        if found and (is_unit or word[0] in "([" or (by_topic and topic is not None and topic == subject)):
            found[-1] += f" {word}"
        else:
            found.append(word.strip('"'))
            subject = topic
    return found
