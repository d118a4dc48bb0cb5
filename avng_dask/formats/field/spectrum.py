"""One named spectrum, as every format gives it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import Observation, Reading
from avng_dask.formats.tables.layout import Sheet
from avng_dask.formats.tables.spectra import Standing, TableSpectrum, table_spectra
from avng_dask.storage.location import Location


@dataclass(frozen=True)
class Fix:
    """Where and when, as far as the file says: degrees north and east, and POSIX seconds."""

    latitude: float = math.nan
    longitude: float = math.nan
    time: float | None = None


@dataclass(frozen=True)
class Spectrum:
    """Values against ascending wavelengths in nm, with NaN in gaps."""

    name: str
    format: str
    column: str
    """Where in the file the values stand."""
    wavelength: np.ndarray
    values: np.ndarray
    spread: np.ndarray | None = None
    divisor: float | None = 1
    """What the file's values were divided by; None if the file does not give their unit."""
    quantity: str = "reflectance"
    """Or rrs, in sr-1."""
    standing: Standing = Standing.PEER
    fix: Fix = field(default_factory=Fix)
    notes: tuple[str, ...] = ()

    @classmethod
    def of_column(cls, column: TableSpectrum, name: str, format: str, divisor: float | None = None) -> Spectrum:
        """`divisor` is the format's own, for a column that states none."""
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
            column.standing,
        )

    @property
    def unit(self) -> str:
        """That the file had."""
        if self.divisor in (None, 1):
            plain = "1/sr" if self.quantity == "rrs" else "fraction"
            return plain if self.divisor else f"{plain} (not stated)"
        return "percent" if self.divisor == 100 else f"scaled by {self.divisor:g}"

    def observation(self, file: Location, series_times: list[float] | None = None) -> Observation:
        return Observation(
            self.name,
            self.quantity,
            "spectrum",
            file.name,
            self.fix.latitude,
            self.fix.longitude,
            times=[] if self.fix.time is None else [self.fix.time],
            values=self.values.tolist(),
            wavelength=self.wavelength.tolist(),
            spread=[] if self.spread is None else self.spread.tolist(),
            series_times=series_times or [],
            notes=list(self.notes),
            reading=Reading(self.format, self.column, self.unit, str(file)),
        )


def data_columns(lines: list[str], first: int, name: str) -> list[TableSpectrum]:
    """The table that starts at index `first`. The header is blanked, so that errors keep their line numbers."""
    return table_spectra(Sheet.of_text("\n" * first + "\n".join(lines[first:]), name), name)


def check_whole(found: int, stated: str, name: str) -> None:
    """Against the number of values that a header gives, if it does."""
    if stated.isdecimal() and found < int(stated):
        raise AvngError(f"{name}: holds {found} of its {stated} values; is the file cut off?")


def stated_pairs(lines: list[str], mark: str) -> dict[str, str]:
    """A header of `name<mark> value` lines, without the padding and quotes that a spreadsheet adds."""
    parted = (line.partition(mark) for line in lines)
    return {name.strip('\t" ').lower(): value.strip('\t",; ') for name, found, value in parted if found}
