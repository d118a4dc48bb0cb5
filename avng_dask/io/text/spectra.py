"""Spectra in plain tables."""

from __future__ import annotations

import re

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.io.text.cells import as_number, number
from avng_dask.io.text.tables import Row, key

_FILLS = (-99, -99.9, -999, -999.9, -9999, -99999)
_COMMENT = re.compile(r"[#!](?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's error, such as #DIV/0!


def _has_decimal(row: Row) -> bool:
    return any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in row.cells)


def spectrum_table(
    rows: list[Row], name: str, value_column: str = ""
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """Wavelength in nm (ascending), values, their standard deviation (NaN if not given) and the value's title."""

    def numeric(row: Row) -> list[int]:
        return [column for column, cell in enumerate(row.cells) if cell and as_number(cell) is not None]

    def starts_data(index: int) -> bool:
        own, *following = map(numeric, rows[index : index + 3])
        return len(own) >= 2 and all(set(own) <= set(columns) for columns in following)

    first = next(filter(starts_data, range(len(rows) - 2)), None)
    if first is None:
        raise AvngError(f"{name}: not a format that avng reads: it holds no columns of wavelength and value")
    filled = numeric(rows[first + 1])
    # A row of the same shape with a number in it is damaged data, and must not pass for the titles.
    while first and len(rows[first - 1].cells) == len(rows[first].cells) and _has_decimal(rows[first - 1]):
        first -= 1
    body = [row for row in rows[first:] if not _COMMENT.match(row.cells[0])]
    above = rows[first - 1].cells if first else []
    titles = [key(cell) for cell in above] if len(above) == len(body[0].cells) else []

    def titled(pattern: str, taken: tuple[int | None, ...] = ()) -> int | None:
        return next((i for i, title in enumerate(titles) if re.search(pattern, title) and i not in taken), None)

    band = titled(r"^(wave|lambda|wl|wvl|nm$|um$)")
    band = filled[0] if band is None else band
    spread = titled(r"^(sd|std|standarddev|sigma)", (band,))
    value = titled(f"^{value_column}$" if value_column else r"refl|mean|rrs|value|average", (band, spread))
    others = [column for column in filled if column not in (band, spread, value)]
    others = [column for column in others if column > band] or others
    if value is None:
        if not others or len(others) > 2:
            raise AvngError(
                f"{name}: cannot tell which column holds the values; title it '{value_column or 'reflectance'}'"
            )
        value, spread = others[0], others[1] if len(others) == 2 and not titles else spread
    table = np.array([[number(row, column, name) for column in (band, value, spread)] for row in body])
    table[np.isin(table, _FILLS) | (abs(table) > 1e30)] = np.nan
    table = table[np.isfinite(table[:, 0])]
    steps = np.diff(table[:, 0])
    # Spectrometers overlap a little where their detectors meet; a long way back is a second spectrum or a misread.
    if len(table) < 3 or min(steps.max(), -steps.min()) > 0.05 * np.ptp(table[:, 0]):
        raise AvngError(f"{name}: the wavelengths do not run in one direction; is it two spectra?")
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    wavelength = table[:, 0] * (1000 if table[-1, 0] < 20 else 1)
    if not (wavelength[0] >= 200 and wavelength[-1] <= 20_000):
        raise AvngError(f"{name}: wavelengths from {table[0, 0]:g} to {table[-1, 0]:g} are neither nm nor um")
    return wavelength, table[:, 1], table[:, 2], titles[value] if titles else key(" ".join(above))
