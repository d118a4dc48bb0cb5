"""A table of spectra as a cube with a spectrum to a row, and a map of it as a table again."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.maps.angles import ANGLES
from avng_dask.bands import USABLE_WINDOWS_NM, Bands, in_windows
from avng_dask.errors import AvngError
from avng_dask.formats.tables.writing import write_table
from avng_dask.layers.finished import Angles
from avng_dask.raster.cube import Cube, guessed_divisor
from avng_dask.raster.datasets import open_object
from avng_dask.raster.maps import classes
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location

NAME_TITLE = "spectrum"
SUN_FIELD = "sun_zenith"
_WIDEST_MENDED_NM = 30  # laboratory spectra lack a channel here and there
_CLEAN_RANGE, _CLEAN_ROUGHNESS = (0, 1.2), 0.005


def _mended(table: Library) -> np.ndarray:
    """With narrow gaps bridged."""
    values, wavelength = table.values.astype(np.float32), table.wavelength
    for spectrum in (row for row in values if np.isnan(row).any()):
        known = np.isfinite(spectrum)
        if known.any():
            above = np.searchsorted(wavelength[known], wavelength)
            widths = np.r_[np.inf, np.diff(wavelength[known]), np.inf][above]
            gaps = ~known & (widths <= _WIDEST_MENDED_NM)
            spectrum[gaps] = np.interp(wavelength[gaps], wavelength[known], spectrum[known])
    return values


def _is_clean(values: np.ndarray) -> bool:
    """In the gas bands, spectra from a laboratory are smooth, and those taken in sunlight are noise or blank."""
    known = values[np.isfinite(values)]
    if values.shape[1] < 3 or not known.size:
        return True
    bends = np.nan_to_num(abs(np.diff(values, 2, axis=1)))
    in_range = _CLEAN_RANGE[0] < known.min() and known.max() < _CLEAN_RANGE[1]
    return bool(in_range and np.median(bends, axis=1).max() < _CLEAN_ROUGHNESS)


def _good(values: np.ndarray, wavelength: np.ndarray, all_bands: bool) -> np.ndarray:
    good = np.isfinite(values).mean(axis=0) >= 0.5
    edges = [-np.inf, *np.ravel(USABLE_WINDOWS_NM), np.inf]
    for low, high in () if all_bands else zip(edges[::2], edges[1::2], strict=True):
        beyond = (wavelength > low) & (wavelength < high)
        good[beyond] &= _is_clean(values[:, beyond])
    return good


def table_as_cube(table: Library, settings: AnalysisSettings) -> Cube:
    values = _mended(table)
    values /= settings.scale or guessed_divisor(
        values[:, in_windows(table.wavelength, USABLE_WINDOWS_NM)], table.source
    )
    coords: dict[str, Any] = {"wavelength": table.wavelength}
    coords |= {} if table.fwhm is None else {"fwhm": ("wavelength", table.fwhm)}
    dataset = xr.Dataset({table.quantity: (("y", "x", "wavelength"), values[:, None])}, coords)
    if table.find_field(SUN_FIELD):
        dataset[ANGLES] = ("angle", "y", "x"), np.stack(Angles.at_nadir(table.numbers(SUN_FIELD)[:, None]))
    image = open_object(dataset)
    image = dataclasses.replace(image, frame=dataclasses.replace(image.frame, name=table.source, tile=(len(values), 1)))
    cube = Cube.as_given(image, settings.quantity)
    good = cube.bands.valid & _good(values, table.wavelength, settings.all_bands)
    if not good.any():
        raise AvngError(f"{table.source}: has no band that half of its spectra cover")
    return dataclasses.replace(cube, bands=Bands(cube.bands.wavelength, cube.bands.fwhm, good))


def by_coverage(table: Library) -> list[np.ndarray]:
    """The rows of each set of spectra that cover the same bands, the largest first."""
    _, group = np.unique(np.isfinite(_mended(table)), axis=0, return_inverse=True)
    groups = (np.flatnonzero(group.ravel() == each) for each in range(group.max() + 1))
    return sorted((rows for rows in groups if np.isfinite(table.values[rows]).any()), key=len, reverse=True)


def as_spectra(mapped: xr.Dataset, table: Library) -> xr.Dataset:
    """A computed map of `table_as_cube`, on the dimension `spectrum`."""
    described = table.to_xarray().drop_dims("wavelength").coords
    by_spectrum = mapped.isel(x=0).rename_dims(y=NAME_TITLE).transpose(NAME_TITLE, ...)
    return by_spectrum.assign_coords({name: field for name, field in described.items() if name not in mapped.variables})


def check_table_file(file: Location) -> None:
    if not file.name.lower().endswith(".csv"):
        raise AvngError(f"{file}: a table of spectra gives a table, so the suffix must be .csv")
    file.check_can_be_written()


def _columns(name: str, array: xr.DataArray) -> dict[str, Any]:
    if "flag_values" in array.attrs:
        names = classes(array.attrs)
        return {name: [names[code] for code in array.values.tolist()]}
    if array.ndim == 1:
        return {name: array.values}
    labels = array[array.dims[1]].values.tolist()
    titles = [f"{label:g}" if isinstance(label, float) else f"{name}_{label}" for label in labels]
    return dict(zip(titles, array.values.T, strict=True))


def titled_columns(spectra: xr.Dataset) -> dict[str, Any]:
    """Codes are given by name."""
    columns: dict[str, Any] = {NAME_TITLE: spectra[NAME_TITLE].values.tolist()}
    for name, array in spectra.data_vars.items():
        columns |= _columns(str(name), array)
    return columns


def write_spectra(spectra: xr.Dataset, file: Location) -> None:
    columns = titled_columns(spectra)
    write_table(file, list(columns), zip(*columns.values(), strict=True))
