"""Tables as libraries: every column, or every row, is a spectrum, whatever it is called."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library_cells import is_band_list, is_width, name_rank, unique_title, without_marks
from avng_dask.formats.libraries.library_rows import by_rows
from avng_dask.formats.libraries.library_shapes import (
    SUMMARY,
    TITLE_ROWS,
    Listed,
    axis_of,
    band_row,
    is_measure,
    is_ordered,
    span_nm,
    stated_widths,
    untitled_axis,
)
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.layout import Column, Layout, Sheet, counts_rows, is_comment, read_layout
from avng_dask.formats.tables.spectra import column_divisor, in_nanometres, long_groups, unit_note
from avng_dask.formats.tables.tables import Row, key
from avng_dask.formats.tables.writing import as_typed

_REPEATED_SHARE = 0.1
_FRACTIONS_BELOW = 1.5
_UNIT_ENDING = re.compile(r"(?i)\s*([(\[][^()\[\]]*[)\]]|[_ ]?(%|percent|pct)|[_ ][x*\u00d7] ?10+)$")
_ROW_NUMBERS = re.compile(r"|index|unnamed0|(band|channel|row)(no|number|index)?|no?|id|x")
_DAMAGED_NUMBER = re.compile(r"[-+.]?\d[\d.,]* ?\S{0,2}|#[A-Z].*")


def _field_rows(sheet: Sheet, index: int, at: int) -> list[Row]:
    """Rows of metadata, above or below the numbers: those with a word where the wavelength would be."""
    rows, width = sheet.rows, len(sheet.rows[index].cells)

    def is_field(row: Row) -> bool:
        title = row.cell(at)
        is_word = title == "Na" or as_number(title) is None  # sodium, and no missing value
        is_word = is_word and not _DAMAGED_NUMBER.fullmatch(title) and not is_comment(row)
        is_word = is_word and not titles.is_wavelength(title) and not SUMMARY.fullmatch(title)
        fits = len(row.cells) == width or (len(row.cells) < width and not sheet.spaced_lines)
        return is_word and fits and sum(map(bool, row.cells)) > 1

    measured = [place for place in range(index + 1, len(rows)) if is_measure(rows[place].cell(at))]
    may_be_above = not sheet.spaced_lines and not all(map(titles.is_unit, rows[index].cells))
    above = [row for row in rows[:index] if may_be_above and sum(map(bool, row.cells)) == width]
    return list(filter(is_field, [*above, *rows[index + 1 : measured[0]], *rows[measured[-1] + 1 :]]))


def _under_own_titles(rows: list[Row], header: Row, at: int, name: str) -> Layout:
    """A name may be anything, so the layout is found without the names."""
    below = rows[rows.index(header) + 1]
    has_units = as_number(below.cell(at)) is None and titles.is_unit(below.cell(at))
    units = below if has_units else Row(0, [])
    blank = ["wavelength" if place == at else "spectrum" for place in range(len(header.cells))]
    plain = [Row(row.line, blank) if row.cells == header.cells else row for row in rows if row is not units]
    layout = read_layout(Sheet(plain), name)
    if len(layout.columns) != len(blank):  # R's row names
        return read_layout(Sheet(rows), name)
    columns = []
    for place, column in enumerate(layout.columns):
        unit = units.cell(place) or column.title.removeprefix(blank[place]).strip()
        title = f"{header.cells[at] or 'wavelength'} {unit}" if place == at else _with_unit(header.cells[place], unit)
        columns.append(dataclasses.replace(column, title=title))
    return Layout(columns, layout.notes)


def _with_fields(sheet: Sheet, name: str) -> tuple[Layout, list[Row]]:
    """The table, and its rows of metadata."""
    index, at = untitled_axis(sheet) or axis_of(sheet) or (None, 0)
    if index is None:
        return read_layout(sheet, name), []
    header = sheet.rows[index]
    if is_comment(header) or (sheet.spaced_lines and len(header.cells) != len(sheet.rows[-1].cells)):
        return read_layout(sheet, name), []
    fields = _field_rows(sheet, index, at)
    rows = [row for row in sheet.rows if not any(row is other for other in fields)]
    if sheet.spaced_lines or all(map(titles.is_unit, header.cells)):
        return read_layout(Sheet(rows, sheet.spaced_lines), name), fields
    return _under_own_titles(rows, header, at, name), fields


def _with_unit(title: str, unit: str) -> str:
    """From a second row of titles, if that changes what the values are."""
    return (
        f"{title} ({unit.strip('()[]')})" if (titles.stated_divisor(unit) or 1) > 1 or titles.says_rrs(unit) else title
    )


def _axes(columns: list[Column], name: str) -> list[Column]:
    """The column of wavelengths, and any more that stand before spectra on other grids."""
    numeric = [column for column in columns if column.values is not None]
    titled = [column for column in numeric if titles.is_wavelength(column.title)]
    if not titled:
        first = next((column for column in numeric if not counts_rows(_values(column))), numeric[0])
        if not is_ordered(_values(first)) or not span_nm(first.cells):
            raise AvngError(f"{name}: cannot tell which column holds the wavelengths; title it 'wavelength'")
        return [first]
    return [titled[0], *(column for column in titled[1:] if is_ordered(_values(column)) and span_nm(column.cells))]


def _values(column: Column) -> np.ndarray:
    return np.full(len(column.cells), np.nan) if column.values is None else column.values


def _is_spectrum(column: Column, name: str) -> bool:
    if column.values is None:
        if any(map(is_measure, column.cells)) and not _ROW_NUMBERS.fullmatch(key(column.title)):
            raise AvngError(f"{name}: {column.label[:60]!r} holds both numbers and words")
        return bool(column.title) and all(as_number(cell) is not None for cell in column.cells)
    is_count = not (column.values % 1).any() and (np.diff(column.values) > 0).all()
    is_numbering = is_count and bool(_ROW_NUMBERS.fullmatch(key(column.title))) and column.values[0] < TITLE_ROWS
    return not is_numbering and not is_width(column.title) and not _is_band_list(column)


def _is_band_list(column: Column) -> bool:
    return is_band_list(column.title) and bool(np.isin(_values(column), (0, 1)).all())


def _by_columns(layout: Layout, fields: list[Row], name: str) -> list[Listed]:
    axes = _axes(layout.columns, name)
    taken = {axis.number for axis in axes}
    columns = [column for column in layout.columns if column.number not in taken and _is_spectrum(column, name)]
    if not columns:
        raise AvngError(f"{name}: holds wavelengths but no values")
    widths = next((column for column in layout.columns if is_width(column.title)), None)
    listed_good = next((_values(column) == 1 for column in layout.columns if _is_band_list(column)), True)
    note = unit_note(layout, name)
    all_say_unit = all(titles.stated_divisor(column.title) for column in columns)
    found = []
    for column in columns:
        axis = next((axis for axis in reversed(axes) if axis.number < column.number), axes[0])
        rows = np.isfinite(without_marks(_values(axis))) | (_values(axis) > 0)
        wavelength = in_nanometres(_values(axis)[rows], name, axis.title)
        if len(wavelength) - len(np.unique(wavelength)) > max(1, _REPEATED_SHARE * len(wavelength)):
            raise AvngError(f"{name}: the wavelengths repeat; give each spectrum a column, or add a column of names")
        values, label = np.where(listed_good, without_marks(_values(column)), np.nan)[rows], as_typed(column.label)
        # In a name such as "cover %", the sign is no unit unless the values or the other titles bear it out.
        is_unit = all_say_unit or bool((values > _FRACTIONS_BELOW).any())
        divisor = column_divisor(column if is_unit else dataclasses.replace(column, title=""), note, name)
        if is_unit and titles.stated_divisor(label) not in (None, 1):
            label = _UNIT_ENDING.sub("", label) or label
        own: dict[str, str] = {}
        for row in fields:
            own[unique_title(as_typed(row.cell(axes[0].number - 1)), own)] = as_typed(row.cell(column.number - 1))
        fwhm = stated_widths(_values(widths)[rows], wavelength) if widths and len(axes) == 1 else None
        found.append(Listed(label, wavelength, values / (divisor or 1), fwhm, titles.says_rrs(note), own))
    is_rrs = all(titles.says_rrs(column.title) for column in columns)
    return [dataclasses.replace(each, is_rrs=True) for each in found] if is_rrs else found


def _of_group(label: str, group: Layout, name: str) -> list[Listed]:
    """One name's rows of a long table. A column that never changes among them is a field."""

    def is_field(column: Column) -> bool:
        is_value = titles.Title.of(column.title).is_plain or key(column.title) in ("unit", "units", "quantity")
        return len(set(column.cells)) == 1 and not is_value and not is_width(column.title)

    fields = {column.title: column.cells[0] for column in group.columns if column.title and is_field(column)}
    found = _by_columns(Layout([column for column in group.columns if not is_field(column)], group.notes), [], name)
    found = [each for each in found if titles.Title.of(each.name).is_plain] or found
    return [
        dataclasses.replace(each, name=as_typed(label if len(found) == 1 else f"{label} {each.name}"), fields=fields)
        for each in found
    ]


def library_spectra(sheet: Sheet, name: str) -> list[Listed]:
    if (index := band_row(sheet)) is not None:
        return by_rows(sheet, index, name)
    layout, fields = _with_fields(sheet, name)
    names_first = sorted(layout.columns, key=lambda column: name_rank(column.title))
    if groups := long_groups(Layout(names_first, layout.notes)):
        if fields:
            raise AvngError(f"{name}: line {fields[0].line} has no wavelength")
        return [each for label, group in groups.items() for each in _of_group(label, group, name)]
    return _by_columns(layout, fields, name)
