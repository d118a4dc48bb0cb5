"""A spectral library: named spectra on one grid of wavelengths, with what is known of each."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from avng_dask.bands import Bands, in_windows
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.grid import Grid
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.spectra import in_nanometres, widths_in_nanometres, without_fill
from avng_dask.names import folded, spelt_as_first
from avng_dask.nodata import has_data
from avng_dask.raster.quantity import LARGEST_FRACTION, brightness, declared_radiance, divisor_for, has_gas_bands
from avng_dask.raster.wavelengths import ascending
from avng_dask.version import __version__

if TYPE_CHECKING:
    import xarray as xr

CLASS = "class"
NAME = "name"
_REPLICATE = re.compile(r"(?P<stem>.*?[^\W_]\)?)(?: ?\(\d+\)|[_.\- ]+#?\d+|(?<=\D)\d{5})(?:\.(?:asd|sig|sed))?")
"""As in "oak (2)", "oak_03", pandas' "oak.1" and an ASD's "oak00003"."""
_LISTED_FIELDS = 20
_ALL_NINES = 999.99
_DIMENSIONS = ("spectrum", "wavelength", "fwhm", "reflectance")
_ATTRS = {
    "reflectance": {"long_name": "reflectance", "units": "1"},
    "rrs": {"long_name": "remote-sensing reflectance", "units": "sr-1"},
    "radiance": {"long_name": "radiance"},
}
_CODE = re.compile(r"0\d.*|.*[,%' ].*|\d{16,}")
"""Text that a number would not give back, such as plot 007."""
_HALVINGS = 8
_SAME_GRID_NM = 0.005
"""More than float32 loses of a wavelength."""
_XARRAY_SOURCE = "the library"
_GIVEN_UP_NM = ((0, 399), (1300, 1500), (1750, 2050), (2400, np.inf))
"""The water vapour bands and the ends of the range, as widely as people blank them."""
_CLIFF = 0.1
"""Of a library's highest value. A dark spectrum fades to zero, and does not fall to it from this high."""


@dataclass(frozen=True, eq=False)
class Library:
    """Spectra in the order of their file. Names may repeat."""

    source: str
    """Where it was read from, for messages."""
    names: tuple[str, ...]
    wavelength: np.ndarray
    """(band,), ascending, in nm."""
    values: np.ndarray
    """(spectrum, band), NaN in gaps. Fractions if the file gives its unit, and otherwise as they were written."""
    fwhm: np.ndarray | None = None
    quantity: str = "reflectance"
    """Or rrs, in sr-1; or radiance, in any unit."""
    metadata: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each field's title, a cell of text for each spectrum."""
    whole_brightness: float | None = None
    """The `brightness` of the library that this is a part of. A few dark spectra do not show their unit."""

    @classmethod
    def of(
        cls,
        source: str,
        names: Sequence[str],
        wavelength: np.ndarray,
        values: np.ndarray,
        *,
        fwhm: np.ndarray | None = None,
        is_rrs: bool = False,
    ) -> Library:
        """From bands in any order, as a file lists them. `values` is (spectrum, band), or (band,) for one spectrum."""
        order, centres = ascending(wavelength)
        values = np.atleast_2d(values)[:, order].astype(float)
        widths = None if fwhm is None else fwhm[order]
        return cls(source, tuple(names), centres, values, widths, "rrs" if is_rrs else "reflectance")

    def with_fields(self, fields: Mapping[str, str]) -> Library:
        """With these fields, each the same for every spectrum, in place of its metadata."""
        return dataclasses.replace(self, metadata={title: (cell,) * len(self.names) for title, cell in fields.items()})

    @property
    def grid(self) -> Grid:
        return Grid.of(self.wavelength, self.fwhm)

    @property
    def bands(self) -> Bands:
        """Its Gaussian bands, with widths from the spacing if none are stated."""
        grid = self.grid
        return Bands.of(self.wavelength, grid.high - grid.low if self.fwhm is None else self.fwhm)

    @property
    def brightness(self) -> float:
        """A high value in its good bands, which shows its unit."""
        return self.whole_brightness or brightness(self.values, self.wavelength)

    @property
    def is_scaled(self) -> bool:
        """Whether the values are too large for fractions, as counts and percent are."""
        return self.brightness > LARGEST_FRACTION

    @property
    def is_radiance(self) -> bool | None:
        """By what it states, or else by its spectra; None if its bands are too few to tell."""
        return self.quantity == "radiance" or has_gas_bands(self.values, self.bands)

    def in_fractions(self, scale: float | None = None) -> Library:
        """Divided as its values, or the user's `scale`, call for. Radiance is divided only by `scale`."""
        divisor = divisor_for(self.brightness, self.source, self.quantity, scale)
        return dataclasses.replace(self, values=self.values / divisor, whole_brightness=self.brightness / divisor)

    def on(self, bands: Bands) -> np.ndarray:
        """Its values resampled to (spectrum, band of `bands`), NaN where a spectrum does not cover a band."""
        return self.grid.to_bands(bands).apply(self.values)

    def without_zeroed_bands(self) -> Library:
        """With gaps where zero stands for no measurement, as many libraries have it in the water vapour bands."""
        is_given_up = in_windows(self.wavelength, _GIVEN_UP_NM)
        values = self.values.copy()
        for spectrum in values:
            for run in _runs(spectrum == 0):
                if is_given_up[run].all() and np.nan_to_num(spectrum).any():
                    spectrum[run] = np.nan
        highest = np.nan_to_num(abs(self.values)).max(axis=0)
        for run in _runs(highest == 0):  # elsewhere, only bands that were blanked in every spectrum
            if highest[max(run.start - 1, 0) : run.stop + 1].max() > _CLIFF * highest.max():
                values[:, run] = np.nan
        return dataclasses.replace(self, values=values)

    def take(self, rows: Sequence[int] | np.ndarray) -> Library:
        """The library of the spectra at these indices."""
        metadata = {title: tuple(cells[row] for row in rows) for title, cells in self.metadata.items()}
        names = tuple(self.names[row] for row in rows)
        values, whole = self.values[list(rows)], self.brightness
        return dataclasses.replace(self, names=names, values=values, metadata=metadata, whole_brightness=whole)

    def find_field(self, wanted: str) -> str | None:
        """The title of the field that is `wanted`, in whatever case; None if there is no single such field."""
        alike = [title for title in self.metadata if folded(title) == folded(wanted.strip())]
        return wanted if wanted in self.metadata else alike[0] if len(alike) == 1 else None

    def cells(self, field: str) -> tuple[str, ...]:
        """A field's text for each spectrum. "name" gives the names, unless a field has that title."""
        if (title := self.find_field(field)) is not None:
            return self.metadata[title]
        if field.casefold() == NAME:
            return self.names
        listed = ", ".join(repr(title[:40]) for title in list(self.metadata)[:_LISTED_FIELDS])
        more = " and more" if len(self.metadata) > _LISTED_FIELDS else ""
        fields = f"its fields are {listed}{more}" if listed else "it has none; give a table of them as metadata"
        raise AvngError(f"{self.source}: has no field {field[:40]!r}; {fields}")

    def labels(self, field: str | None = None) -> list[str]:
        """A class for each spectrum: `field`, which may be empty; by default its `class`, or else its name's stem.

        Classes that differ only by case, or by the encoding of accents, are one.
        """
        if field is not None:
            return spelt_as_first(self.cells(field))
        by_name = without_replicates(self.names)
        stated = self.cells(CLASS) if self.find_field(CLASS) else by_name
        return spelt_as_first(label or fallback for label, fallback in zip(stated, by_name, strict=True))

    def numbers(self, field: str) -> np.ndarray:
        """A field as numbers (spectrum,), NaN where a cell is empty or holds fill such as -9999 or 999.99."""
        cells = self.cells(field)
        values = [as_number(cell.removesuffix("%")) for cell in cells]  # 12% of clay is 12, as in a titled column
        if None in values:
            row = values.index(None)
            raise AvngError(
                f"{self.source}: the {field!r} of {self.names[row][:60]!r} is {cells[row][:40]!r}, which is no number"
            )
        numbers = np.array(values, float)
        return np.where(numbers == _ALL_NINES, np.nan, without_fill(numbers, divisor=np.inf))

    def to_xarray(self, taken: Collection[Hashable] = ()) -> xr.Dataset:
        """A Dataset of `reflectance` (spectrum, wavelength), with each field as a coordinate.

        A field gains an underscore if its title is one of ours, or is `taken` by a result that the caller will add.
        """
        import xarray as xr

        coords: dict[str, tuple] = {
            "spectrum": ("spectrum", np.array(self.names, str)),
            "wavelength": ("wavelength", self.wavelength, {"standard_name": "radiation_wavelength", "units": "nm"}),
        }
        if self.fwhm is not None:
            coords["fwhm"] = ("wavelength", self.fwhm, {"units": "nm"})
        for title, cells in self.metadata.items():
            name = title
            while name in (*_DIMENSIONS, *taken) or (name != title and name in self.metadata):
                name += "_"
            coords[name] = ("spectrum", _typed(cells))
        attrs = _ATTRS[self.quantity] | {"quantity": self.quantity}
        variables = {"reflectance": (("spectrum", "wavelength"), self.values, attrs)}
        return xr.Dataset(variables, coords, {"source": f"avng-dask {__version__}"})


def _runs(mask: np.ndarray) -> list[slice]:
    """Each unbroken stretch in which `mask` is True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def without_replicates(names: tuple[str, ...], *, may_be_one: bool = False) -> list[str]:
    """A class for each name, which is the name less a replicate's number: "oak" for "oak_03".

    Unless `may_be_one`, names that would all fall into one class stay as they are.
    """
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
    """Cells as numbers if every one is a number or empty, and otherwise as text."""
    values = np.array([as_number(cell) for cell in cells], float)
    if not any(cells) or any(map(_CODE.fullmatch, cells)) or np.isnan(values[[bool(cell) for cell in cells]]).any():
        return np.array(cells, str)
    return values.astype(int) if all(re.fullmatch(r"-?\d+", cell) for cell in cells) else values


def on_one_line(name: str) -> str:
    """A spectrum's name with single spaces for its line breaks and other control characters."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in name).split())


def _is_on(library: Library, wavelength: np.ndarray) -> bool:
    same_size = library.wavelength.shape == wavelength.shape
    return same_size and bool((abs(library.wavelength - wavelength) <= _SAME_GRID_NM).all())


def _common_grid(parts: Sequence[Library]) -> np.ndarray:
    """The finest grid, with the wavelengths of the others where it does not reach."""
    grids = {part.wavelength.tobytes(): part.wavelength for part in parts}.values()
    finest, *others = sorted(grids, key=lambda grid: np.median(np.diff(grid)) if len(grid) > 1 else np.inf)
    for grid in others:
        finest = np.union1d(finest, grid[~Grid.of(finest).covers(grid)])
    for _ in range(_HALVINGS if others else 0):  # beside fine steps, a few coarse ones would pass for holes
        middles = ((finest[1:] + finest[:-1]) / 2)[~Grid.of(finest).joined]
        finest = np.union1d(finest, middles[np.any([Grid.of(grid).covers(middles) for grid in grids], axis=0)])
    return finest


def merged(parts: Sequence[Library], source: str) -> Library:
    """Several libraries as one, in the order given. Spectra on other grids are interpolated, and NaN beyond them."""
    first = parts[0]
    if other := next((part for part in parts if part.quantity != first.quantity), None):
        raise AvngError(
            f"{source}: {first.names[0][:60]!r} is {first.quantity} and {other.names[0][:60]!r} is {other.quantity}; "
            "a library holds one of them"
        )
    wavelength = _common_grid(parts)
    values = [
        part.values if _is_on(part, wavelength) else part.grid.interpolate(part.values, wavelength) for part in parts
    ]
    fwhm = first.fwhm
    for part in parts:
        if fwhm is None or part.fwhm is None or not _is_on(part, wavelength) or not np.allclose(part.fwhm, fwhm, 0.01):
            fwhm = None
    metadata = {
        title: tuple(cell for part in parts for cell in part.metadata.get(title, ("",) * len(part.names)))
        for title in dict.fromkeys(title for part in parts for title in part.metadata)
    }
    names = tuple(name for part in parts for name in part.names)
    return Library(source, names, wavelength, np.concatenate(values), fwhm, first.quantity, metadata)


def _as_cells(variable: xr.DataArray) -> tuple[str, ...]:
    def text(value: object) -> str:
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    values, missing = np.atleast_1d(variable.values), np.atleast_1d(variable.isnull().values)
    return tuple("" if is_missing else text(value) for value, is_missing in zip(values, missing, strict=True))


def _spectra_variable(dataset: xr.Dataset, band: str) -> xr.DataArray:
    """The variable that holds them; or, as from a DataFrame, a variable for each spectrum."""
    import xarray as xr

    spectral = [name for name, item in dataset.data_vars.items() if band in item.dims]
    spectral = [name for name in spectral if name not in ("fwhm", "wavelength", "good_band")]
    named = [name for name in spectral if str(name).lower() in ("reflectance", "rrs")]
    wide = [name for name in spectral if dataset[name].ndim > 1]
    if only := next((found for found in (named, wide, spectral) if len(found) == 1), None):
        return dataset[only[0]]
    if wide or not spectral:
        raise AvngError(f"{_XARRAY_SOURCE}: cannot tell which variable holds the spectra; name it 'reflectance'")
    return xr.DataArray(dataset[spectral].to_dataarray("spectrum"))


def from_xarray(given: xr.Dataset | xr.DataArray) -> Library:
    """A library from an object with a `wavelength` coordinate. Coordinates along its spectra become fields."""
    import xarray as xr

    beside = dict(given.variables if isinstance(given, xr.Dataset) else given.coords)
    if "wavelength" not in beside or given["wavelength"].ndim != 1:
        raise AvngError(f"{_XARRAY_SOURCE}: needs a 'wavelength' coordinate")
    band = str(given["wavelength"].dims[0])
    spectra = _spectra_variable(given, band) if isinstance(given, xr.Dataset) else given
    others = [name for name in spectra.dims if name != band]
    if len(others) > 1 or band not in spectra.dims or not spectra.size:
        raise AvngError(f"{_XARRAY_SOURCE}: needs spectra by wavelength, and has the dimensions {dict(spectra.sizes)}")
    values = np.atleast_2d(spectra.transpose(..., band).values).astype(float)
    values[~has_data(values)] = np.nan
    if "good_band" in beside and beside["good_band"].dims == (band,):
        values[:, ~beside["good_band"].values.astype(bool)] = np.nan

    along = {name: given[name] for name in beside} | dict(spectra.coords)
    fields = {str(name): _as_cells(item) for name, item in along.items() if list(item.dims) == others}
    title = next((title for title in (NAME, "spectrum", *map(str, others)) if title in fields), None)
    numbered = tuple(f"spectrum {number}" for number in range(1, len(values) + 1))
    if others and str(others[0]) in fields and spectra[others[0]].dtype.kind in "OSU":
        title = str(others[0])
    names = fields.pop(title) if title else numbered if others else (str(spectra.name or numbered[0]),)
    if title is not None and title.lower() == "class":
        fields[title] = names

    unit = str(given["wavelength"].attrs.get("units", ""))
    wavelength = in_nanometres(given["wavelength"].values.astype(float), _XARRAY_SOURCE, unit)
    has_widths = "fwhm" in beside and beside["fwhm"].dims == (band,) and bool((beside["fwhm"].values > 0).all())
    fwhm = widths_in_nanometres(beside["fwhm"].values.astype(float), wavelength) if has_widths else None
    units = str(spectra.attrs.get("units", ""))
    is_rrs = titles.says_rrs(f"{spectra.name} {units} {spectra.attrs.get('quantity', '')}")
    values /= titles.stated_divisor(units) or 1
    library = Library.of(_XARRAY_SOURCE, names, wavelength, values, fwhm=fwhm, is_rrs=is_rrs)
    is_radiance = spectra.attrs.get("quantity") == "radiance" or declared_radiance("", units)
    return dataclasses.replace(library, metadata=fields, quantity="radiance" if is_radiance else library.quantity)
