"""Tables as libraries: every column, or every row, is a spectrum, whatever it is called."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library import Library, on_one_line
from avng_dask.formats.libraries.metadata import Contents, sidecar_bytes, sidecar_of
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import MIN_ROWS, Row, as_number, is_comment, is_number, is_text, key, number
from avng_dask.formats.tables.layout import (
    HEAD_ROWS,
    Column,
    Sheet,
    Table,
    check_not_wider,
    fields_of,
    table_of_numbers,
)
from avng_dask.formats.tables.spectra import (
    REPEATED_SHARE,
    column_divisor,
    counts_rows,
    in_nanometres,
    long_groups,
    stated_widths,
    unit_note,
    without_fill_in_any_unit,
)
from avng_dask.formats.tables.titles import (
    NAMED,
    UNNAMED,
    Title,
    band_titles,
    is_band_list,
    is_width,
    name_rank,
    unique_title,
)
from avng_dask.formats.tables.writing import as_typed, table_bytes
from avng_dask.storage.location import Location

_ORDERED_SHARE = 0.9
_SUMMARY = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_LOST_TITLE = re.compile(r"(?i)|nan|n/a|-?inf|#[A-Z/0]+[!?]?")
_FRACTIONS_BELOW = 1.5
_UNIT_ENDING = re.compile(r"(?i)\s*([(\[][^()\[\]]*[)\]]|[_ ]?(%|percent|pct)|[_ ][x*\u00d7] ?10+)$")
_ROW_NUMBERS = re.compile(r"|index|unnamed0|(band|channel|row)(no|number|index)?|no?|id|x")
_DAMAGED_NUMBER = re.compile(r"[-+.]?\d[\d.,]* ?\S{0,2}|#[A-Z].*")


def library_spectra(sheet: Sheet) -> list[Library]:
    """A library for each spectrum in a sheet, since their wavelengths may differ."""
    if (index := band_row(sheet)) is not None:
        return _by_rows(sheet, index)
    table, fields = _with_fields(sheet)
    columns = table.columns()
    if groups := long_groups(sorted(columns, key=lambda column: name_rank(column.title))):
        if fields:
            raise AvngError(f"{sheet.name}: line {fields[0].line} has no wavelength")
        return [each for label, group in groups.items() for each in _of_group(label, group, table.notes, sheet.name)]
    return _by_columns(columns, table.notes, fields, sheet.name)


# Which way the table runs


def _is_ordered(values: np.ndarray) -> bool:
    """Whether nearly all of the steps between values go one way, as those of wavelengths do."""
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) >= MIN_ROWS - 1 and max((steps > 0).mean(), (steps < 0).mean()) >= _ORDERED_SHARE


def _span_nm(cells: list[str]) -> float:
    """The range in nm that a column covers if it can be one of wavelengths, and otherwise 0."""
    values = list(band_titles([cell for cell in cells if is_number(cell)]).values())
    is_whole = len(values) >= _ORDERED_SHARE * sum(map(is_number, cells))
    return float(np.ptp(in_nanometres(np.array(values), ""))) if values and is_whole else 0


def wavelength_title(sheet: Sheet) -> tuple[int, int] | None:
    """The indices of the row and column of the title over a column of wavelengths, if there is one."""
    for index, row in enumerate(sheet.rows[:HEAD_ROWS]):
        is_setting = bool(sheet.spaced_lines) and any(cell.endswith(":") for cell in row.cells)  # "Column 1: nm"
        for at, cell in enumerate(row.cells if sum(map(bool, row.cells)) > 1 and not is_setting else ()):
            if titles.is_wavelength(cell) and not cell.endswith((":", "=")):
                cells = [below.cell(at) for below in sheet.rows[index + 1 :]]
                if _span_nm(cells) or (not band_titles(row.cells) and len(set(filter(is_number, cells))) >= MIN_ROWS):
                    return index, at
    return None


def band_row(sheet: Sheet) -> int | None:
    """The index of the row of titles, if those are wavelengths and so the table has a spectrum to a row."""
    if wavelength_title(sheet):
        return None
    for index, row in enumerate(sheet.rows[: min(HEAD_ROWS, len(sheet.rows) - 1)]):
        if bands := band_titles(row.cells):
            first = [other.cell(0) for other in sheet.rows[index:]]
            across = np.array(list(bands.values()))
            is_plain = all(is_number(row.cells[at]) for at in bands)
            runs_down = _is_ordered(np.array([as_number(cell) for cell in first], float)) and _span_nm(first)
            if runs_down and (0 in bands or (not row.cells[0] and _span_nm(first) > np.ptp(across))):
                return None  # the wavelengths have no title
            if not is_plain or _is_ordered(across) or not any(map(is_number, _beside_bands(row, bands))):
                return index
        if sum(map(is_number, row.cells)) >= max(MIN_ROWS, len(row.cells) / 2):
            return None  # the numbers have begun
    return None


def _beside_bands(row: Row, bands: dict[int, float]) -> list[str]:
    return [cell for at, cell in enumerate(row.cells) if at not in bands]


def _untitled_wavelengths(sheet: Sheet) -> tuple[int, int] | None:
    """(0, 0) if the first column holds wavelengths under an empty title, as pandas writes its index."""
    header = sheet.rows[0] if sheet.rows else Row(0, [])
    is_open = len(header.cells) > 1 and not header.cells[0] and all(header.cells[1:])
    spans = [
        _span_nm([row.cell(at) for row in sheet.rows[1:]])
        for at, title in enumerate(header.cells)
        if is_open and (at == 0 or titles.is_wavelength(title))
    ]
    is_titled = any(key(title).startswith("wavelength") for title in header.cells)
    return (0, 0) if spans and spans[0] and not (is_titled and any(spans[1:])) else None


def with_names_on_top(sheet: Sheet) -> Sheet:
    """A table that has rows of metadata in place of titles, as SPECCHIO writes, under a title row of its names.

    Any other sheet comes back as it is.
    """
    first = next((at for at, row in enumerate(sheet.rows[:HEAD_ROWS]) if is_number(row.cell(0))), 0)
    above, body = sheet.rows[:first], sheet.rows[first:]
    described = [row for row in above if not is_comment(row) and any(row.cells[1:])]
    if sheet.spaced_lines or len(described) < 2 or any(titles.is_wavelength(row.cell(0)) for row in described):
        return sheet
    width = max(at + 1 for at, cell in enumerate(body[0].cells) if cell)
    named = [row for row in described if name_rank(row.cell(0)) < UNNAMED and all(map(row.cell, range(width)))]
    named = [row for row in named if not band_titles(row.cells) and not any(map(titles.is_wavelength, row.cells))]
    if not named or not _span_nm([row.cell(0) for row in body]):
        return sheet
    names = min(named, key=lambda row: (is_number(row.cell(1)), name_rank(row.cell(0))))  # a name before a number
    notes = [row for row in above if row not in described]
    header = Row(names.line, ["wavelength", *names.cells[1:]])
    return dataclasses.replace(sheet, rows=[*notes, header, *(row for row in described if row is not names), *body])


# A spectrum to a row


def _name_column(header: Row, body: list[Row], bands: dict[int, float]) -> int | None:
    """The column that names the spectra, by its title or else by its cells."""
    others = [at for at in range(len(header.cells)) if at not in bands]
    titled = min(others, key=lambda at: name_rank(header.cells[at]), default=None)
    if titled is not None and name_rank(header.cells[titled]) < UNNAMED:
        return titled
    if 0 in others and titles.is_wavelength(header.cells[0]):  # a table of columns, turned
        return 0
    if body and 0 in others and not header.cells[0]:  # pandas' index, which names nothing if it only counts
        if not counts_rows(np.array([as_number(row.cell(0)) for row in body], float)):
            return 0
        others.remove(0)
    worded = [at for at in others if all(is_text(row.cell(at)) for row in body)]
    return next((at for at in worded if at == others[0] or key(header.cells[at]) in ("class", "label")), None)


def _spectrum_rows(sheet: Sheet, index: int) -> tuple[Row, list[Row]]:
    """The titles at `index`, and the rows of data under them, which are checked to be whole."""
    name, table = sheet.name, sheet.table_at(index)
    header, body = table.header, [row for row in table.body if sum(map(bool, row.cells)) > 1]
    if body and all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in body):
        header = Row(header.line, ["name", *header.cells])  # R writes no title over its row names
    bands, width = band_titles(header.cells), len(header.cells)
    body = [row for row in body if not is_comment(row) or any(is_number(row.cell(at)) for at in bands)]
    if body and _SUMMARY.fullmatch(body[-1].cells[0]):
        body.pop()
    for row in body:
        check_not_wider(row, width, name)
        if len(row.cells) < width and (table.spaced or len(row.cells) <= max(bands)):
            raise AvngError(f"{name}: line {row.line} has {len(row.cells)} values for {width} columns; is it cut off?")
    for at in range(max(min(bands) - 1, 1), min(max(bands) + 2, width)):
        if _LOST_TITLE.fullmatch(header.cells[at]) and any(is_number(row.cell(at)) for row in body):
            raise AvngError(f"{name}: line {header.line}: column {at + 1} has values, but no wavelength or title")
    return header, body


def _by_rows(sheet: Sheet, index: int) -> list[Library]:
    """The spectra under the titles at `index`, which are wavelengths and the names of fields."""
    name, (header, body) = sheet.name, _spectrum_rows(sheet, index)
    bands = band_titles(header.cells)
    title = header.cells[min(bands)]
    wavelength = in_nanometres(np.array(list(bands.values())), name, title)
    widths = next((row for row in body if any(map(is_width, _beside_bands(row, bands)))), None)
    fwhm = stated_widths(np.array([number(widths, at, name) for at in bands]), wavelength) if widths else None
    body = [row for row in body if row is not widths]
    notes = " ".join(filter(titles.is_unit_note, map(sheet.written, sheet.rows[:index])))
    unit = f"{re.sub(r'[0-9.,]+', ' ', title, count=1)} {notes}"
    named = _name_column(header, body, bands)
    is_only_name = name_rank(header.cell(named)) <= NAMED or titles.is_wavelength(header.cell(named))
    fields = fields_of(header, body, {*bands, *([named] if is_only_name else [])})
    found = []
    for count, row in enumerate(body):
        column = Column(0, "", [row.cell(at) for at in bands], np.array([number(row, at, name) for at in bands]))
        values = without_fill_in_any_unit(column.numbers) / (column_divisor(column, unit, name) or 1)
        label = as_typed(row.cell(named)) or f"spectrum {count + 1}"
        spectrum = Library.of(name, [label], wavelength, values, fwhm=fwhm, is_rrs=titles.says_rrs(unit))
        found.append(spectrum.with_fields({title: cells[count] for title, cells in fields.items()}))
    return found


# A spectrum to a column


def _field_rows(sheet: Sheet, index: int, at: int) -> list[Row]:
    """Rows of metadata, above or below the numbers: those with a word where the wavelength would be."""
    rows, width = sheet.rows, len(sheet.rows[index].cells)

    def is_field(row: Row) -> bool:
        title = row.cell(at)
        is_word = title == "Na" or is_text(title)  # sodium, and no missing value
        is_word = is_word and not _DAMAGED_NUMBER.fullmatch(title) and not is_comment(row)
        is_word = is_word and not titles.is_wavelength(title) and not _SUMMARY.fullmatch(title)
        fits = len(row.cells) == width or (len(row.cells) < width and not sheet.spaced_lines)
        return is_word and fits and sum(map(bool, row.cells)) > 1

    measured = [place for place in range(index + 1, len(rows)) if is_number(rows[place].cell(at))]
    may_be_above = not sheet.spaced_lines and not all(map(titles.is_unit, rows[index].cells))
    above = [row for row in rows[:index] if may_be_above and sum(map(bool, row.cells)) == width]
    return list(filter(is_field, [*above, *rows[index + 1 : measured[0]], *rows[measured[-1] + 1 :]]))


def _under_own_titles(sheet: Sheet, header: Row, at: int) -> Table:
    """The table whose wavelengths are in column `at`. Names may be anything, so it is found without them."""
    below = sheet.rows[sheet.rows.index(header) + 1]
    units = below if is_text(below.cell(at)) and titles.is_unit(below.cell(at)) else Row(0, [])
    blank = ["wavelength" if place == at else "spectrum" for place in range(len(header.cells))]
    plain = [Row(row.line, blank) if row.cells == header.cells else row for row in sheet.rows if row is not units]
    table = table_of_numbers(Sheet(sheet.name, plain))
    if len(table.header.cells) != len(blank):  # R's row names
        return table_of_numbers(sheet)
    named = []
    for place, (own, found) in enumerate(zip(header.cells, table.header.cells, strict=True)):
        unit = units.cell(place) or found.removeprefix(blank[place]).strip()
        named.append(f"{own or 'wavelength'} {unit}" if place == at else _with_unit(own, unit))
    return dataclasses.replace(table, header=Row(header.line, named))


def _with_fields(sheet: Sheet) -> tuple[Table, list[Row]]:
    """The table of spectra, and its rows of metadata."""
    index, at = _untitled_wavelengths(sheet) or wavelength_title(sheet) or (None, 0)
    if index is None:
        return table_of_numbers(sheet), []
    header = sheet.rows[index]
    if is_comment(header) or (sheet.spaced_lines and len(header.cells) != len(sheet.rows[-1].cells)):
        return table_of_numbers(sheet), []
    fields = _field_rows(sheet, index, at)
    rest = dataclasses.replace(sheet, rows=[row for row in sheet.rows if not any(row is other for other in fields)])
    if sheet.spaced_lines or all(map(titles.is_unit, header.cells)):
        return table_of_numbers(rest), fields
    return _under_own_titles(rest, header, at), fields


def _with_unit(title: str, unit: str) -> str:
    """A title with the unit from the row below it, if that changes what the values are."""
    matters = (titles.stated_divisor(unit) or 1) > 1 or titles.says_rrs(unit)
    return f"{title} ({unit.strip('()[]')})" if matters else title


def _wavelength_columns(columns: list[Column], name: str) -> list[Column]:
    """The column of wavelengths, and any more that stand before spectra on other grids."""
    numeric = [column for column in columns if column.values is not None]
    titled = [column for column in numeric if titles.is_wavelength(column.title)]
    if not titled:
        first = next((column for column in numeric if not counts_rows(column.numbers)), numeric[0])
        if not _is_ordered(first.numbers) or not _span_nm(first.cells):
            raise AvngError(f"{name}: cannot tell which column holds the wavelengths; title it 'wavelength'")
        return [first]
    return [titled[0], *(column for column in titled[1:] if _is_ordered(column.numbers) and _span_nm(column.cells))]


def _is_spectrum(column: Column, name: str) -> bool:
    if column.values is None:
        if any(map(is_number, column.cells)) and not _ROW_NUMBERS.fullmatch(key(column.title)):
            raise AvngError(f"{name}: {column.label[:60]!r} holds both numbers and words")
        return bool(column.title) and not any(map(is_text, column.cells))
    is_count = not (column.values % 1).any() and (np.diff(column.values) > 0).all()
    is_numbering = is_count and bool(_ROW_NUMBERS.fullmatch(key(column.title))) and column.values[0] < HEAD_ROWS
    return not is_numbering and not is_width(column.title) and not _is_band_list(column)


def _is_band_list(column: Column) -> bool:
    return is_band_list(column.title) and bool(np.isin(column.numbers, (0, 1)).all())


def _by_columns(table: list[Column], notes: list[str], fields: list[Row], name: str) -> list[Library]:
    """The spectra in a table's columns, each with its cells from the rows of metadata in `fields`."""
    axes = _wavelength_columns(table, name)
    taken = {axis.number for axis in axes}
    columns = [column for column in table if column.number not in taken and _is_spectrum(column, name)]
    if not columns:
        raise AvngError(f"{name}: holds wavelengths but no values")
    widths = next((column for column in table if is_width(column.title)), None)
    listed_good = next((column.numbers == 1 for column in table if _is_band_list(column)), True)
    note = unit_note(table, notes, name)
    is_rrs = titles.says_rrs(note) or all(titles.says_rrs(column.title) for column in columns)
    all_say_unit = all(titles.stated_divisor(column.title) for column in columns)
    found = []
    for column in columns:
        axis = next((axis for axis in reversed(axes) if axis.number < column.number), axes[0])
        rows = np.isfinite(without_fill_in_any_unit(axis.numbers)) | (axis.numbers > 0)
        wavelength = in_nanometres(axis.numbers[rows], name, axis.title)
        if len(wavelength) - len(np.unique(wavelength)) > max(1, REPEATED_SHARE * len(wavelength)):
            raise AvngError(f"{name}: the wavelengths repeat; give each spectrum a column, or add a column of names")
        values, label = (
            np.where(listed_good, without_fill_in_any_unit(column.numbers), np.nan)[rows],
            as_typed(column.label),
        )
        # In a name such as "cover %", the sign is no unit unless the values or the other titles bear it out.
        is_unit = all_say_unit or bool((values > _FRACTIONS_BELOW).any())
        divisor = column_divisor(column if is_unit else dataclasses.replace(column, title=""), note, name)
        if is_unit and titles.stated_divisor(label) not in (None, 1):
            label = _UNIT_ENDING.sub("", label) or label
        own: dict[str, str] = {}
        for row in fields:
            own[unique_title(as_typed(row.cell(axes[0].number - 1)), own)] = as_typed(row.cell(column.number - 1))
        fwhm = stated_widths(widths.numbers[rows], wavelength) if widths and len(axes) == 1 else None
        spectrum = Library.of(name, [label], wavelength, values / (divisor or 1), fwhm=fwhm, is_rrs=is_rrs)
        found.append(spectrum.with_fields(own))
    return found


def _of_group(label: str, group: list[Column], notes: list[str], name: str) -> list[Library]:
    """The spectra in one name's rows of a long table. A column that never changes among them is a field."""

    def is_field(column: Column) -> bool:
        is_value = Title.of(column.title).is_plain or key(column.title) in ("unit", "units", "quantity")
        return len(set(column.cells)) == 1 and not is_value and not is_width(column.title)

    fields = {column.title: column.cells[0] for column in group if column.title and is_field(column)}
    found = _by_columns([column for column in group if not is_field(column)], notes, [], name)
    found = [each for each in found if Title.of(each.names[0]).is_plain] or found
    names = [label] if len(found) == 1 else [f"{label} {each.names[0]}" for each in found]
    return [
        dataclasses.replace(each, names=(as_typed(own),)).with_fields(fields)
        for each, own in zip(found, names, strict=True)
    ]


# Writing


def _column_titles(library: Library) -> list[str]:
    """The names, except those that would be read back as a unit, or as something other than a spectrum's name."""
    names = [on_one_line(name) or "spectrum" for name in library.names]
    if library.is_scaled or all(map(titles.stated_divisor, names)):
        names = [f"spectrum {at}" if titles.stated_divisor(name) else name for at, name in enumerate(names, 1)]
    is_alone = len(names) == 1

    def is_taken(name: str) -> bool:
        is_unnamed = Title.of(name).is_plain or re.fullmatch(r"column \d", name)
        return is_width(name) or is_band_list(name) or bool(is_alone and is_unnamed)

    return [f"{name} spectrum" if is_taken(name) else name for name in names]


def as_csv(library: Library, file: Location) -> Contents:
    """What to write for a library at `file`: a column for each spectrum, and any sidecar. Band widths are not kept."""
    names = _column_titles(library)
    short = library.values.astype("f4")
    values = short if np.array_equal(short, library.values, equal_nan=True) else library.values
    rows = ([wavelength, *band] for wavelength, band in zip(library.wavelength, values.T, strict=True))
    sidecar = sidecar_bytes(library, names, with_quantity=library.quantity != "reflectance")
    return {sidecar_of(file): sidecar, file: table_bytes(["wavelength", *names], rows)}
