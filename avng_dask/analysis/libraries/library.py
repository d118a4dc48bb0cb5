"""Named spectra on one grid of wavelengths, with what is known of each."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from avng_dask.analysis.libraries.resampling import Grid
from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.spectra import without_fill
from avng_dask.version import __version__

if TYPE_CHECKING:
    import xarray as xr

CLASS = "class"
NAME = "name"
_REPLICATE = re.compile(r"(?P<stem>.*?[^\W_]\)?)(?: ?\(\d+\)|[_.\- ]+#?\d+|(?<=\D)\d{5})(?:\.(?:asd|sig|sed))?")
"""As in "oak (2)", "oak_03", pandas' "oak.1" and an ASD's "oak00003"."""
_LISTED_FIELDS = 20
_SCALED_ABOVE = 1.5
_ALL_NINES = 999.99
_DIMENSIONS = ("spectrum", "wavelength", "fwhm", "reflectance")
_CODE = re.compile(r"0\d.*|.*[,%' ].*|\d{16,}")
"""Text that a number would not give back, such as plot 007."""


@dataclass(frozen=True, eq=False)
class Library:
    """In the order of its file. Names may repeat."""

    source: str
    names: tuple[str, ...]
    wavelength: np.ndarray
    """(band,), ascending, in nm."""
    values: np.ndarray
    """(spectrum, band), NaN in gaps. Fractions if the file gives its unit, and otherwise as they were written."""
    fwhm: np.ndarray | None = None
    quantity: str = "reflectance"
    """Or rrs, in sr-1."""
    metadata: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        return Grid.of(self.wavelength, self.fwhm)

    @property
    def bands(self) -> Bands:
        """With widths from the spacing, if none are stated."""
        grid = self.grid
        return Bands.of(self.wavelength, grid.high - grid.low if self.fwhm is None else self.fwhm)

    @property
    def is_scaled(self) -> bool:
        """Whether the values are too large for fractions, as counts and percent are."""
        known = self.values[np.isfinite(self.values)]
        return bool(known.size and np.median(known) > _SCALED_ABOVE)

    def on(self, bands: Bands) -> np.ndarray:
        """(spectrum, band) as `bands` would see them, NaN where a spectrum does not cover a band."""
        return self.grid.to_bands(bands).apply(self.values)

    def take(self, rows: Sequence[int] | np.ndarray) -> Library:
        metadata = {title: tuple(cells[row] for row in rows) for title, cells in self.metadata.items()}
        names = tuple(self.names[row] for row in rows)
        return dataclasses.replace(self, names=names, values=self.values[list(rows)], metadata=metadata)

    def find_field(self, wanted: str) -> str | None:
        """The field of that title, in whatever case."""
        alike = [title for title in self.metadata if title.casefold() == wanted.strip().casefold()]
        return wanted if wanted in self.metadata else alike[0] if len(alike) == 1 else None

    def cells(self, field: str) -> tuple[str, ...]:
        if (title := self.find_field(field)) is not None:
            return self.metadata[title]
        if field.casefold() == NAME:
            return self.names
        listed = ", ".join(repr(title[:40]) for title in list(self.metadata)[:_LISTED_FIELDS])
        more = " and more" if len(self.metadata) > _LISTED_FIELDS else ""
        fields = f"its fields are {listed}{more}" if listed else "it has none; give a table of them as metadata"
        raise AvngError(f"{self.source}: has no field {field[:40]!r}; {fields}")

    def labels(self, field: str | None = None) -> list[str]:
        """A class for each spectrum: `field`, which may be empty; by default its `class`, or else its name's stem."""
        if field is not None:
            return list(self.cells(field))
        by_name = without_replicates(self.names)
        stated = self.cells(CLASS) if self.find_field(CLASS) else by_name
        return [label or fallback for label, fallback in zip(stated, by_name, strict=True)]

    def numbers(self, field: str) -> np.ndarray:
        """NaN where a cell is empty, or holds a mark such as -9999 or 999.99."""
        cells = self.cells(field)
        values = [as_number(cell.removesuffix("%")) for cell in cells]  # 12% of clay is 12, as in a titled column
        if None in values:
            row = values.index(None)
            raise AvngError(
                f"{self.source}: the {field!r} of {self.names[row][:60]!r} is {cells[row][:40]!r}, which is no number"
            )
        numbers = np.array(values, float)
        return np.where(numbers == _ALL_NINES, np.nan, without_fill(numbers, divisor=np.inf))

    def to_xarray(self) -> xr.Dataset:
        import xarray as xr

        coords: dict[str, tuple] = {
            "spectrum": ("spectrum", np.array(self.names, str)),
            "wavelength": ("wavelength", self.wavelength, {"standard_name": "radiation_wavelength", "units": "nm"}),
        }
        if self.fwhm is not None:
            coords["fwhm"] = ("wavelength", self.fwhm, {"units": "nm"})
        for title, cells in self.metadata.items():
            coords[f"{title}_" if title in _DIMENSIONS else title] = ("spectrum", _typed(cells))
        is_rrs = self.quantity == "rrs"
        attrs = {"long_name": "remote-sensing reflectance" if is_rrs else "reflectance", "quantity": self.quantity}
        attrs["units"] = "sr-1" if is_rrs else "1"
        variables = {"reflectance": (("spectrum", "wavelength"), self.values, attrs)}
        return xr.Dataset(variables, coords, {"source": f"avng-dask {__version__}"})


def without_replicates(names: tuple[str, ...], *, may_be_one: bool = False) -> list[str]:
    stems = [found["stem"] if (found := _REPLICATE.fullmatch(name)) else name for name in names]
    # A name that recurs, or that others extend, is a class already: "class 2" beside "class 2.1".
    whole = {name for name, count in Counter(names).items() if count > 1}
    whole |= {stem for name, stem in zip(names, stems, strict=True) if stem != name} & set(names)
    stems = [name if name in whole else stem for name, stem in zip(names, stems, strict=True)]
    counts = Counter(stems)

    def is_class(stem: str, name: str) -> bool:
        # "sample_1" to "sample_9" alone are nine things, since one class would tell nothing apart.
        return stem in whole or (counts[stem] > 1 and (may_be_one or len(counts) > 1) and as_number(name) is None)

    return [stem if is_class(stem, name) else name for name, stem in zip(names, stems, strict=True)]


def _typed(cells: tuple[str, ...]) -> np.ndarray:
    """Numbers if every cell is one or is empty, and otherwise text."""
    values = np.array([as_number(cell) for cell in cells], float)
    if not any(cells) or any(map(_CODE.fullmatch, cells)) or np.isnan(values[[bool(cell) for cell in cells]]).any():
        return np.array(cells, str)
    return values.astype(int) if all(re.fullmatch(r"-?\d+", cell) for cell in cells) else values
