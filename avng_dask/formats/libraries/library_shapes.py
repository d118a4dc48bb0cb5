"""Which way a library's table runs: a spectrum to a column, or to a row."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from avng_dask.formats.libraries.library_cells import band_titles, widths_in_nanometres
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.layout import MIN_ROWS, Sheet
from avng_dask.formats.tables.spectra import in_nanometres
from avng_dask.formats.tables.tables import Row, key

TITLE_ROWS = 200
_ORDERED_SHARE = 0.9


SUMMARY = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


@dataclass(frozen=True)
class Listed:
    """A spectrum against wavelengths in nm, in the table's order."""

    name: str
    wavelength: np.ndarray
    values: np.ndarray
    """Fractions, if the table gives their unit."""
    fwhm: np.ndarray | None
    is_rrs: bool
    fields: dict[str, str] = field(default_factory=dict)


def is_measure(cell: str) -> bool:
    value = as_number(cell)
    return value is not None and not np.isnan(value)


def is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) >= MIN_ROWS - 1 and max((steps > 0).mean(), (steps < 0).mean()) >= _ORDERED_SHARE


def span_nm(cells: list[str]) -> float:
    """What a column covers if it can be one of wavelengths, and otherwise 0."""
    values = list(band_titles([cell for cell in cells if is_measure(cell)]).values())
    is_whole = len(values) >= _ORDERED_SHARE * sum(map(is_measure, cells))
    return float(np.ptp(in_nanometres(np.array(values), ""))) if values and is_whole else 0


def axis_of(sheet: Sheet) -> tuple[int, int] | None:
    """The row and column of the title over a column of wavelengths."""
    for index, row in enumerate(sheet.rows[:TITLE_ROWS]):
        is_setting = bool(sheet.spaced_lines) and any(cell.endswith(":") for cell in row.cells)  # "Column 1: nm"
        for at, cell in enumerate(row.cells if sum(map(bool, row.cells)) > 1 and not is_setting else ()):
            if titles.is_wavelength(cell) and not cell.endswith((":", "=")):
                cells = [below.cell(at) for below in sheet.rows[index + 1 :]]
                if span_nm(cells) or (not band_titles(row.cells) and len(set(filter(is_measure, cells))) >= MIN_ROWS):
                    return index, at
    return None


def band_row(sheet: Sheet) -> int | None:
    """The row of titles of a table with a spectrum to a row."""
    if axis_of(sheet):
        return None
    for index, row in enumerate(sheet.rows[: min(TITLE_ROWS, len(sheet.rows) - 1)]):
        if bands := band_titles(row.cells):
            first = [other.cell(0) for other in sheet.rows[index:]]
            across = np.array(list(bands.values()))
            is_plain = all(is_measure(row.cells[at]) for at in bands)
            runs_down = is_ordered(np.array([as_number(cell) for cell in first], float)) and span_nm(first)
            if runs_down and (0 in bands or (not row.cells[0] and span_nm(first) > np.ptp(across))):
                return None  # the wavelengths have no title
            if not is_plain or is_ordered(across) or not any(map(is_measure, beside_bands(row, bands))):
                return index
        if sum(map(is_measure, row.cells)) >= max(MIN_ROWS, len(row.cells) / 2):
            return None  # the numbers have begun
    return None


def beside_bands(row: Row, bands: dict[int, float]) -> list[str]:
    return [cell for at, cell in enumerate(row.cells) if at not in bands]


def untitled_axis(sheet: Sheet) -> tuple[int, int] | None:
    """As pandas writes an index without a name."""
    header = sheet.rows[0] if sheet.rows else Row(0, [])
    is_open = len(header.cells) > 1 and not header.cells[0] and all(header.cells[1:])
    spans = [
        span_nm([row.cell(at) for row in sheet.rows[1:]])
        for at, title in enumerate(header.cells)
        if is_open and (at == 0 or titles.is_wavelength(title))
    ]
    is_titled = any(key(title).startswith("wavelength") for title in header.cells)
    return (0, 0) if spans and spans[0] and not (is_titled and any(spans[1:])) else None


def stated_widths(widths: np.ndarray, wavelength: np.ndarray) -> np.ndarray | None:
    return widths_in_nanometres(widths, wavelength) if (widths > 0).all() else None
