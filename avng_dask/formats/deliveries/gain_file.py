"""AVIRIS Classic's gain file: for each band, the number by which its counts are divided, and its channel."""

from __future__ import annotations

import re

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.storage.location import Location
from avng_dask.storage.text import HEADER_BYTES, read_text

_WIDEST_RATIO = 100
"""Classic's factors are 300 to 1200. A far wider spread means that a number was misread, as 1.200 can be."""

_SAME_BAND_NM = 2.0
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def read_gain_file(file: Location, wavelength: np.ndarray) -> np.ndarray:
    """What each band's counts are multiplied by to give radiance. `wavelength` is in nm, in the cube's order."""
    table = _table(file)
    if table.shape == (1, len(wavelength)):
        table = table.T
    if len(table) != len(wavelength):
        raise AvngError(f"{file}: has {len(table)} gains for {len(wavelength)} bands")
    channels = [column for column in table.T if _numbers_the_bands(column)]
    if channels:
        table = table[np.argsort(channels[0])]
    others = [column for column in table.T if not _numbers_the_bands(column) and not _is_wavelength(column, wavelength)]
    if len(others) != 1:
        raise AvngError(f"{file}: needs one column of gains, with or without channel numbers; it has {len(others)}")
    (factors,) = others
    if not (factors.min() > 0 and factors.max() < _WIDEST_RATIO * factors.min()):
        raise AvngError(f"{file}: gains from {factors.min():g} to {factors.max():g} cannot be one sensor's")
    # Counts are always larger than radiance, so factors under one are the divisors' reciprocals.
    return factors if factors.max() < 1 else 1 / factors


def _numbers_the_bands(column: np.ndarray) -> bool:
    return column.min() in (0, 1) and np.array_equal(np.sort(column) - column.min(), np.arange(len(column)))


def _is_wavelength(column: np.ndarray, wavelength: np.ndarray) -> bool:
    return any(abs(column * to_nm - wavelength).max() < _SAME_BAND_NM for to_nm in (1, 1000))


def _cells(line: str) -> list[str]:
    """Where something else parts the cells, a comma is a decimal mark; unless it could mark thousands."""
    line = re.sub(r"""["']""", "", line.split("#")[0]).strip(" \t,;")
    if not re.search(r"[;|\t]|[^,\s] +[^,\s]", line):
        return re.split(r"\s*,\s*", line)
    cells = re.split(r"[;|\s]+", line.strip("| "))
    return [cell if re.search(r",\d{3}$", cell) else cell.replace(",", ".") for cell in cells]


def _table(file: Location) -> np.ndarray:
    """Titles and notes are passed over; a row that is lost with them shows in the count."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(file, HEADER_BYTES).split("\n"), 1):
        cells = _cells(line)
        is_number = [_NUMBER.fullmatch(cell) is not None for cell in cells]
        if all(is_number) and len(cells) == len(rows[0] if rows else cells):
            rows.append([float(cell) for cell in cells])
        elif rows and line.strip()[:1].isdigit():
            raise AvngError(f"{file}: line {number}, {line.strip()[:40]!r}, is not a row of numbers like the first")
    if not rows:
        raise AvngError(f"{file}: holds no rows of numbers")
    return np.array(rows)
