"""One named spectrum, as the readers of library files and of spectrometers' files give it, and what those share."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables.sniffer import text_sheets
from avng_dask.formats.tables.spectra import Relevance, TableSpectrum, table_spectra


@dataclass(frozen=True)
class Fix:
    """A GPS fix, as far as the file gives one: degrees north and east, and POSIX seconds."""

    latitude: float = math.nan
    longitude: float = math.nan
    time: float | None = None


@dataclass(frozen=True)
class Spectrum:
    """Reflectance as fractions, or Rrs in sr-1, against ascending wavelengths in nm, with NaN in gaps."""

    name: str
    format: str
    column: str
    """Where in the file the values stand."""
    wavelength: np.ndarray
    values: np.ndarray
    spread: np.ndarray | None = None
    """The standard deviation of each value."""
    divisor: float | None = 1
    """What the file's values were divided by; None if the file does not give their unit."""
    quantity: str = "reflectance"
    """Or rrs, in sr-1."""
    relevance: Relevance = Relevance.TARGET
    fix: Fix = field(default_factory=Fix)
    notes: tuple[str, ...] = ()

    @classmethod
    def of_column(cls, column: TableSpectrum, name: str, format: str, divisor: float | None = None) -> Spectrum:
        """From a table's column. `divisor` is the format's own, for a column that states no unit."""
        divisor = column.divisor or divisor
        return cls(
            name,
            format,
            column.title,
            column.wavelength,
            column.values / (divisor or 1),
            column.spread / (divisor or 1),
            divisor,
            "rrs" if column.is_rrs else "reflectance",
            column.relevance,
        )

    @property
    def unit(self) -> str:
        """The unit that the file had, in words."""
        if self.divisor in (None, 1):
            plain = "1/sr" if self.quantity == "rrs" else "fraction"
            return plain if self.divisor else f"{plain} (not stated)"
        return "percent" if self.divisor == 100 else f"scaled by {self.divisor:g}"


def data_columns(lines: list[str], first: int, name: str) -> list[TableSpectrum]:
    """The spectra of the table that starts at `lines[first]`. Errors keep the file's line numbers."""
    return table_spectra(next(text_sheets("\n" * first + "\n".join(lines[first:]), name)))


def check_whole(found: int, stated: str, name: str) -> None:
    """Refuses a file in which fewer values were `found` than its header `stated`, if it states a number."""
    if stated.isdecimal() and found < int(stated):
        raise AvngError(f"{name}: holds {found} of its {stated} values; is the file cut off?")


def stated_pairs(lines: list[str], mark: str) -> dict[str, str]:
    """A header's `name<mark> value` lines by lower-case name, without a spreadsheet's padding and quotes."""
    parted = (line.partition(mark) for line in lines)
    return {name.strip('\t" ').lower(): value.strip('\t",; ') for name, found, value in parted if found}
