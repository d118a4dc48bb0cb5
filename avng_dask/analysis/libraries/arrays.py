"""A library from an xarray object."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from avng_dask.analysis.libraries.library import NAME, Library
from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.spectral import ascending
from avng_dask.formats.libraries.library_cells import widths_in_nanometres
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.spectra import in_nanometres
from avng_dask.nodata import has_data

if TYPE_CHECKING:
    import xarray as xr

_SOURCE = "the library"


def _cells(variable: xr.DataArray) -> tuple[str, ...]:
    def text(value: object) -> str:
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    values, missing = np.atleast_1d(variable.values), np.atleast_1d(variable.isnull().values)
    return tuple("" if is_missing else text(value) for value, is_missing in zip(values, missing, strict=True))


def _spectra(dataset: xr.Dataset, band: str) -> xr.DataArray:
    """The variable that holds them; or, as from a DataFrame, a variable for each spectrum."""
    import xarray as xr

    spectral = [name for name, item in dataset.data_vars.items() if band in item.dims]
    spectral = [name for name in spectral if name not in ("fwhm", "wavelength", "good_band")]
    named = [name for name in spectral if str(name).lower() in ("reflectance", "rrs")]
    wide = [name for name in spectral if dataset[name].ndim > 1]
    if only := next((found for found in (named, wide, spectral) if len(found) == 1), None):
        return dataset[only[0]]
    if wide or not spectral:
        raise AvngError(f"{_SOURCE}: cannot tell which variable holds the spectra; name it 'reflectance'")
    return xr.DataArray(dataset[spectral].to_dataarray("spectrum"))


def from_xarray(given: xr.Dataset | xr.DataArray) -> Library:
    import xarray as xr

    beside = dict(given.variables if isinstance(given, xr.Dataset) else given.coords)
    if "wavelength" not in beside or given["wavelength"].ndim != 1:
        raise AvngError(f"{_SOURCE}: needs a 'wavelength' coordinate")
    band = str(given["wavelength"].dims[0])
    spectra = _spectra(given, band) if isinstance(given, xr.Dataset) else given
    others = [name for name in spectra.dims if name != band]
    if len(others) > 1 or band not in spectra.dims or not spectra.size:
        raise AvngError(f"{_SOURCE}: needs spectra by wavelength, and has the dimensions {dict(spectra.sizes)}")
    values = np.atleast_2d(spectra.transpose(..., band).values).astype(float)
    values[~has_data(values)] = np.nan
    if "good_band" in beside and beside["good_band"].dims == (band,):
        values[:, ~beside["good_band"].values.astype(bool)] = np.nan

    along = {name: given[name] for name in beside} | dict(spectra.coords)
    fields = {str(name): _cells(item) for name, item in along.items() if list(item.dims) == others}
    title = next((title for title in (NAME, "spectrum", *map(str, others)) if title in fields), None)
    numbered = tuple(f"spectrum {number}" for number in range(1, len(values) + 1))
    if others and str(others[0]) in fields and spectra[others[0]].dtype.kind in "OSU":
        title = str(others[0])
    names = fields.pop(title) if title else numbered if others else (str(spectra.name or numbered[0]),)
    if title is not None and title.lower() == "class":
        fields[title] = names

    unit = str(given["wavelength"].attrs.get("units", ""))
    order, wavelength = ascending(in_nanometres(given["wavelength"].values.astype(float), _SOURCE, unit))
    has_widths = "fwhm" in beside and beside["fwhm"].dims == (band,) and bool((beside["fwhm"].values > 0).all())
    fwhm = widths_in_nanometres(beside["fwhm"].values[order].astype(float), wavelength) if has_widths else None
    units = str(spectra.attrs.get("units", ""))
    is_rrs = titles.says_rrs(f"{spectra.name} {units} {spectra.attrs.get('quantity', '')}")
    values = values[:, order] / (titles.stated_divisor(units) or 1)
    return Library(_SOURCE, names, wavelength, values, fwhm, "rrs" if is_rrs else "reflectance", fields)
