"""A table with a spectrum to a row, whose titles are wavelengths and fields."""

from __future__ import annotations

import re

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library_cells import (
    NAMED,
    UNNAMED,
    band_titles,
    fields_of,
    is_width,
    name_rank,
    without_marks,
)
from avng_dask.formats.libraries.library_shapes import SUMMARY, Listed, beside_bands, is_measure, stated_widths
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number, number
from avng_dask.formats.tables.layout import Column, Sheet, counts_rows, is_comment
from avng_dask.formats.tables.spectra import column_divisor, in_nanometres
from avng_dask.formats.tables.tables import Row, key
from avng_dask.formats.tables.writing import as_typed

_LOST_TITLE = re.compile(r"(?i)|nan|n/a|-?inf|#[A-Z/0]+[!?]?")


def _name_column(header: Row, body: list[Row], bands: dict[int, float]) -> int | None:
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
    worded = [at for at in others if all(as_number(row.cell(at)) is None for row in body)]
    return next((at for at in worded if at == others[0] or key(header.cells[at]) in ("class", "label")), None)


def by_rows(sheet: Sheet, index: int, name: str) -> list[Listed]:
    header = sheet.rows[index]
    body = [row for row in sheet.rows[index + 1 :] if row.cells != header.cells and sum(map(bool, row.cells)) > 1]
    if body and all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in body):
        header = Row(header.line, ["name", *header.cells])  # R writes no title over its row names
    bands, width = band_titles(header.cells), len(header.cells)
    body = [row for row in body if not (is_comment(row) and not any(is_measure(row.cell(at)) for at in bands))]
    body = [row for row in body if not (row is body[-1] and SUMMARY.fullmatch(row.cells[0]))]
    for row in body:
        if any(row.cells[width:]):
            raise AvngError(f"{name}: line {row.line} has more cells than the table has columns; is a comma unquoted?")
        if len(row.cells) < width and (sheet.spaced_lines or len(row.cells) <= max(bands)):
            raise AvngError(f"{name}: line {row.line} has {len(row.cells)} values for {width} columns; is it cut off?")
    for at in range(max(min(bands) - 1, 1), min(max(bands) + 2, width)):
        if _LOST_TITLE.fullmatch(header.cells[at]) and any(is_measure(row.cell(at)) for row in body):
            raise AvngError(f"{name}: line {header.line}: column {at + 1} has values, but no wavelength or title")
    title = header.cells[min(bands)]
    wavelength = in_nanometres(np.array(list(bands.values())), name, title)
    widths = next((row for row in body if any(map(is_width, beside_bands(row, bands)))), None)
    fwhm = stated_widths(np.array([number(widths, at, name) for at in bands]), wavelength) if widths else None
    body = [row for row in body if row is not widths]
    notes = " ".join(filter(titles.is_unit_note, map(sheet.written, sheet.rows[:index])))
    unit = f"{re.sub(r'[0-9.,]+', ' ', title, count=1)} {notes}"
    named = _name_column(header, body, bands)
    is_only_name = named is not None and (
        name_rank(header.cells[named]) <= NAMED or titles.is_wavelength(header.cells[named])
    )
    fields = fields_of(header, body, {*bands, *([named] if is_only_name else [])})
    found = []
    for count, row in enumerate(body):
        values = np.array([number(row, at, name) for at in bands])
        column = Column(0, "", [row.cell(at) for at in bands], values)
        values = without_marks(values) / (column_divisor(column, unit, name) or 1)
        own = {title: cells[count] for title, cells in fields.items()}
        label = as_typed(row.cell(named)) or f"spectrum {count + 1}"
        found.append(Listed(label, wavelength, values, fwhm, titles.says_rrs(unit), own))
    return found
