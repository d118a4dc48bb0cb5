"""The structure of a table of numbers: its separator, titles, notes and holes. It knows nothing of their meaning."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number, number
from avng_dask.formats.tables.tables import SEPARATORS, SPACES, Row, split_line, split_rows

MIN_ROWS = 3
_USUAL_ORDER = [titles.Role.WAVELENGTH, titles.Role.VALUE, titles.Role.SPREAD]
_WORDS_IN_A_TITLE = 4
_SAMPLED_LINES = 60
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]?(\W|$))|[!%]|//)[#!% ]*")  # but not a spreadsheet's error, such as #DIV/0!
_UNSPLIT = re.compile(r"\d[;\t|]+-?\d")  # what is left when decimal commas are taken for separators
_DECIMAL = re.compile(r"-?\d*[.,]\d+")
_LABEL = re.compile(r"^(columns?|fields?|format)\s*[:=]\s*", re.IGNORECASE)
_LISTED_TITLE = re.compile(r"\W*col(?:umn)?\.? ?(\d+) ?[:=]\s*(.*?)(~~.*)?", re.IGNORECASE)  # as ENVI's plots have


class NoTableError(AvngError):
    """There is no block of numbers."""

    def __init__(self, name: str) -> None:
        super().__init__(f"{name}: not a format that avng reads: it holds no columns of wavelength and value")


@dataclass(frozen=True)
class Column:
    number: int
    """From 1, as people count."""
    title: str
    cells: list[str]
    values: np.ndarray | None
    """None for a column of text."""

    @property
    def label(self) -> str:
        return self.title or f"column {self.number}"


@dataclass(frozen=True)
class Layout:
    columns: list[Column]
    notes: list[str]
    """The lines above the numbers, other than the titles."""


def _is_number(cell: str) -> bool:
    value = as_number(cell)
    return value is not None and not math.isnan(value)


def _is_text(cell: str) -> bool:
    return as_number(cell) is None


def is_comment(row: Row) -> bool:
    return bool(_COMMENT.match(row.cells[0]))


def _holds_numbers(cells: list[str]) -> bool:
    return len(list(itertools.islice(filter(_is_number, cells), 2))) == 2


def _best_separator(lines: list[str]) -> str:
    """The one that makes most lines into numbers, and leaves least text in them."""
    lines = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line.lstrip())]
    sample = lines[:: 1 + len(lines) // _SAMPLED_LINES]

    def merit(separator: str) -> tuple[int, int]:
        rows = [cells for line in sample if _holds_numbers(cells := split_line(line, separator))]
        rows = [cells for cells in rows if not any(map(_UNSPLIT.search, cells))]
        return len(rows), -sum(_is_text(cell) for cells in rows for cell in cells)

    return max(SEPARATORS, key=merit)


@dataclass(frozen=True)
class Sheet:
    """Rows, and the lines that they came from if spaces were all that parted the cells."""

    rows: list[Row]
    spaced_lines: list[str] | None = None

    @classmethod
    def of_text(cls, text: str, name: str) -> Sheet:
        lines = text.split("\n")
        separator = _best_separator(lines)
        return cls(split_rows(text, name, separator), lines if separator == SPACES else None)

    def written(self, row: Row) -> str:
        """A row as one line, without its comment mark."""
        line = self.spaced_lines[row.line - 1].strip() if self.spaced_lines else "\t".join(row.cells).rstrip()
        return line[found.end() :] if (found := _COMMENT.match(line)) else line


@dataclass(frozen=True)
class _Shape:
    """What most rows of numbers look like."""

    width: int
    numeric: list[int]

    @classmethod
    def of(cls, rows: list[Row], spaced: bool) -> _Shape:
        sample = rows[:: 1 + len(rows) // _SAMPLED_LINES]
        counts = Counter(len(row.cells) for row in sample)
        # Holes shorten rows between spaces, so the widest shape that recurs is the whole one.
        recurring = [width for width, count in counts.items() if count >= max(2, len(sample) / 4)]
        width = max(recurring or counts)
        whole = [row for row in sample if len(row.cells) == width or not spaced]
        texts = [sum(_is_text(row.cell(index)) for row in whole) for index in range(width)]
        numbers = [sum(_is_number(row.cell(index)) for row in whole) for index in range(width)]
        return cls(width, [index for index in range(width) if texts[index] <= numbers[index]])

    def fits(self, row: Row) -> bool:
        cells = [row.cell(index) for index in self.numeric]
        return _holds_numbers(cells) and not any(map(_is_text, cells))

    def is_damaged_data(self, row: Row) -> bool:
        """A row of this shape with a measurement in it must not pass for a title or a note."""
        if is_comment(row) or len(row.cells) != self.width or any(map(titles.is_wavelength, row.cells)):
            return False
        cells = [row.cell(index) for index in self.numeric]
        is_summary = bool(re.fullmatch(r"[^\d#]+", cells[0])) and _is_text(cells[0])
        return not is_summary and any(_DECIMAL.fullmatch(cell) for cell in cells) and any(map(_is_text, cells))


def _glued(line: str, *, by_topic: bool) -> list[str]:
    """Words as titles: a unit joins the word before it, and with `by_topic` so do further words on one subject."""
    found: list[str] = []
    subject = None
    for word in re.findall(r'"[^"]*"|[(\[][^)\]]*[)\]]|(?:[^\s(\[]|[(\[][^)\]]*[)\]])+', line):
        own = titles.topic(word)
        # After anything but a length, "nm" is a title of its own.
        is_unit = (
            subject is titles.Role.WAVELENGTH
            if titles.is_wavelength(word) and titles.is_unit(word)
            else titles.is_unit(word)
        )
        if found and (is_unit or word[0] in "([" or (by_topic and own is not None and own == subject)):
            found[-1] += f" {word}"
        else:
            found.append(word.strip('"'))
            subject = own
    return found


def _readings(sheet: Sheet, row: Row, width: int) -> Iterator[list[str]]:
    """The ways to part a line into one title for each column."""
    line = _LABEL.sub("", sheet.written(row))
    if not sheet.spaced_lines and len(row.cells) > 1:
        cells = line.split("\t")
        yield cells + [""] * (len(row.cells) - len(cells))
        return
    for mark in "\t;,|":
        parts = [part.strip() for part in line.split(mark)]
        if len(parts) == width or (len(parts) > width and titles.is_wavelength(parts[0])):
            yield parts[:width]
    if re.search(r"[:=]\s", line):  # a setting, such as "Wavelength range: 350-2500 nm"
        return
    ways = [re.split(r"\s{2,}", line), _glued(line, by_topic=False), line.split()]
    if width <= len(_USUAL_ORDER):  # among more columns, neighbours on one subject are as likely two titles
        ways.append(_glued(line, by_topic=True))
    for parts in ways:
        # A unit on its own, or in brackets, shows a title that was cut in two.
        if len(parts) == width and (all(map(titles.is_unit, parts)) or not any(map(_is_fragment, parts[1:]))):
            yield parts


def _is_fragment(part: str) -> bool:
    return part.startswith(("(", "[")) or part in ("%", "in")


def _wavelength_titles(sheet: Sheet, row: Row, width: int) -> list[str] | None:
    def heads_columns(parts: list[str]) -> bool:
        is_setting = any(part.endswith((":", "=")) for part in parts)
        return any(map(titles.is_wavelength, parts)) and len(parts) >= min(width, 2) and not is_setting

    return next(filter(heads_columns, _readings(sheet, row, width)), None)


def _listed_titles(notes: list[str], width: int) -> list[str] | None:
    listed = {int(found[1]): found[2] for note in notes if (found := _LISTED_TITLE.fullmatch(note))}
    return [listed[number] for number in sorted(listed)] if sorted(listed) == list(range(1, width + 1)) else None


def _find_titles(sheet: Sheet, above: list[Row], width: int, name: str) -> tuple[list[str], list[Row]]:
    """The titles, which are none if the table has none, and the rows that held them."""
    if listed := _listed_titles([sheet.written(row) for row in above], width):
        return listed, []
    titled = [(row, found) for row in above if (found := _wavelength_titles(sheet, row, width))]
    if titled:
        row, found = titled[-1]
        if all(map(titles.is_unit, found)) and row != above[0]:  # units, under the titles proper
            upper = above[above.index(row) - 1]
            names = next((parts for parts in _readings(sheet, upper, width) if len(parts) == len(found)), None)
            if names and (len(titled) > 1 or width > 2):
                return [f"{title} {unit}".strip() for title, unit in zip(names, found, strict=True)], [upper, row]
        return _with_second_row(sheet, above, row, found)
    if not above:
        return [], []
    row = above[-1]
    line = sheet.written(row)
    topics = list(dict.fromkeys(filter(None, map(titles.topic, line.split()))))
    found = next((parts for parts in _readings(sheet, row, width) if len(parts) >= width), [])
    is_note = is_comment(row) and not set(topics) & {titles.Role.VALUE, titles.Role.SPREAD}
    if found and all(found[1:width]) and not is_note and not _is_prose(found, row, sheet):
        return found, [row]
    if titles.Role.WAVELENGTH in topics and len(topics) > 1 and not re.search(r"[:=]\s", line):
        if width == len(_USUAL_ORDER) and [topic for topic in topics if topic != _USUAL_ORDER[0]] == _USUAL_ORDER[1:]:
            return [], []  # it says what is assumed of columns without titles
        if width > 2:
            raise AvngError(f"{name}: line {row.line}: cannot pair the titles with {width} columns; put commas in")
        first, _, rest = line.partition(" ")
        return [first, rest], [row]
    return [], []


def _is_prose(parts: list[str], row: Row, sheet: Sheet) -> bool:
    """Whether a line that happens to have a part for each column is a note all the same."""
    is_cells = len(row.cells) > 1 and not sheet.spaced_lines and not is_comment(row)
    is_wordy = any(len(part.split()) > _WORDS_IN_A_TITLE or part[:1].isdigit() for part in parts)
    return parts[0].endswith((":", "=")) or (is_wordy and not is_cells)


def _with_second_row(sheet: Sheet, above: list[Row], row: Row, found: list[str]) -> tuple[list[str], list[Row]]:
    """Joins a row of units or statistics to the titles over it."""
    for below in above[above.index(row) + 1 :][:1]:
        parts = sheet.written(below).split() if sheet.spaced_lines else next(_readings(sheet, below, len(found)), [])
        if len(parts) == len(found) and titles.is_unit(parts[0]) and not any(map(_is_number, parts)):
            return [f"{title} {unit}".strip() for title, unit in zip(found, parts, strict=True)], [row, below]
    return found, [row]


def _spans(line: str) -> list[tuple[int, int]]:
    return [word.span() for word in re.finditer(r"\S+", line.expandtabs())]


def _with_holes(row: Row, whole: Row, lines: list[str], name: str) -> Row:
    """A short row between spaces, with its cells under those of a whole row. It must show where its holes are."""
    line, model = lines[row.line - 1], lines[whole.line - 1]
    if len(model.split(" ")) == len(line.split(" ")) == len(whole.cells):  # one space a column, as in a CSV
        return Row(row.line, line.split(" "))
    columns = _spans(model)
    under = [
        [index for index, (left, right) in enumerate(columns) if start < right and left < end]
        for start, end in _spans(line)
    ]
    places = [found[0] for found in under if len(found) == 1]
    is_aligned = len(set(places)) == len(row.cells) and all(
        start == columns[place][0] or end == columns[place][1]
        for place, (start, end) in zip(places, _spans(line), strict=True)
    )
    # A line that merely stops early may have closed up over a hole anywhere.
    if not is_aligned or len(line.expandtabs()) <= columns[-1][0]:
        if len(row.cells) == 1:  # a wavelength or a value, and either alone is a gap
            return row
        raise AvngError(
            f"{name}: line {row.line} has {len(row.cells)} values for {len(columns)} columns; write NaN in each hole"
        )
    placed = dict(zip(places, row.cells, strict=True))
    return Row(row.line, [placed.get(index, "") for index in range(len(columns))])


def _filled(body: list[Row], shape: _Shape, lines: list[str], name: str) -> list[Row]:
    whole = next(row for row in body if len(row.cells) >= shape.width)
    last_is_text = shape.width - 1 not in shape.numeric
    filled = []
    for row in body:
        if len(row.cells) == shape.width:
            whole = row
        elif len(row.cells) > shape.width:
            if last_is_text or _COMMENT.match(row.cells[shape.width]):
                row = Row(row.line, row.cells[: shape.width])
        elif len(row.cells) <= shape.numeric[-1] or _is_text(row.cells[-1]):
            row = _with_holes(row, whole, lines, name)
        filled.append(row)
    return filled


def _block(sheet: Sheet, shape: _Shape, name: str) -> tuple[list[Row], list[Row]]:
    """The rows above the numbers, and the rows of numbers."""
    rows = sheet.rows
    fitting = [index for index, row in enumerate(rows) if not is_comment(row) and shape.fits(row)]
    if len(fitting) < MIN_ROWS:
        raise NoTableError(name)
    # A number or two in the preamble, such as a position, is not yet the table.
    starts = [index for index in range(fitting[MIN_ROWS - 1]) if _wavelength_titles(sheet, rows[index], shape.width)]
    first = next(index for index in fitting if index > max(starts, default=-1))
    last = fitting[-1]
    if starts:  # under the titles, a row that begins with a number is data, however it ends
        first = next(index for index in range(starts[-1] + 1, first + 1) if _begins_data(rows[index], shape))
    while first and shape.is_damaged_data(rows[first - 1]):
        first -= 1
    while last + 1 < len(rows) and (shape.is_damaged_data(rows[last + 1]) or _is_bare(rows[last + 1])):
        last += 1
    body = [row for row in rows[first : last + 1] if not is_comment(row)]
    return rows[:first], [row for row in body if not _is_remark(row)]


def _begins_data(row: Row, shape: _Shape) -> bool:
    begins = len(row.cells) <= shape.width and _is_number(row.cell(shape.numeric[0]))
    return not is_comment(row) and (begins or shape.fits(row))


def _is_bare(row: Row) -> bool:
    return any(map(_is_number, row.cells)) and not any(map(_is_text, row.cells))


def _is_remark(row: Row) -> bool:
    """Words between rows of numbers. Titles that come again are no remark: they may start another spectrum."""
    return not any(map(_is_number, row.cells)) and not any(map(titles.is_wavelength, row.cells))


def counts_rows(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def read_layout(sheet: Sheet, name: str) -> Layout:
    candidates = [row for row in sheet.rows if not is_comment(row) and _holds_numbers(row.cells)]
    if len(candidates) < MIN_ROWS:
        raise NoTableError(name)
    shape = _Shape.of(candidates, spaced=sheet.spaced_lines is not None)
    above, body = _block(sheet, shape, name)
    if sheet.spaced_lines:
        body = _filled(body, shape, sheet.spaced_lines, name)
    body = [row for row in body if not _repeats(row, above)]
    width = max(index + 1 for row in body for index, cell in enumerate(row.cells) if cell)
    is_numbered = all(row.cell(0) == str(count) for count, row in enumerate(body, 1))
    if is_numbered and above and len(above[-1].cells) == width - 1 and not is_comment(above[-1]):
        found, used = ["index", *above[-1].cells], above[-1:]  # R writes no title over its row names
    else:
        found, used = _find_titles(sheet, above, width, name)
    allowed = len(found) or shape.width
    if long := next((row for row in body if any(row.cells[allowed:])), None):
        raise AvngError(f"{name}: line {long.line} has more cells than the table has columns; is a comma unquoted?")

    def column(index: int) -> Column:
        cells = [row.cell(index) for row in body]
        is_numeric = index in shape.numeric or not any(map(_is_text, cells))
        # Words in a column with no number at all are remarks, and not damage.
        is_numeric = is_numeric and any(map(_is_number, cells))
        values = np.array([number(row, index, name) for row in body]) if is_numeric else None
        return Column(index + 1, found[index].strip() if found else "", cells, values)

    notes = [sheet.written(row) for row in above if row not in used]
    return Layout([column(index) for index in range(max(width, len(found)))], notes)


def _repeats(row: Row, above: list[Row]) -> bool:
    """The very same titles, as on each page of a listing."""
    return any(row.cells == other.cells for other in above[-2:])
