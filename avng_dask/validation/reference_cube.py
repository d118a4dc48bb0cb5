"""Another L2 cube as the reference: an ENVI file such as JPL's, or an avng product."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from avng_dask.formats.deliveries.delivery import in_nanometres
from avng_dask.nodata import has_data
from avng_dask.raster.formats.envi import open_envi
from avng_dask.raster.line import LineInfo
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer
from avng_dask.raster.products.product import Run
from avng_dask.raster.raster import read_rows
from avng_dask.storage.location import Location
from avng_dask.validation.rejection import UNUSABLE, RejectedError
from avng_dask.validation.statistics import agreement, spectral_angle

if TYPE_CHECKING:
    import xarray as xr

_SAMPLED_ROWS, _SAMPLED_COLUMNS = 12, 40


class Cube(NamedTuple):
    size: tuple[int, int]
    wavelength: np.ndarray
    grid: MapGrid | None
    read_row: Callable[[int], np.ndarray]
    """Reflectance (band, column), NaN for no data."""


def open_cube(file: Location) -> Cube:
    if file.is_folder() or file.name == "item.json":
        run = Run.find(file)
        info, cube = run.info(), run.open(chunks=None).reflectance
        wavelength = np.where(info.good_band, info.bands.wavelength, np.nan)
        return Cube((info.lines, info.samples), wavelength, info.grid, lambda row: cube[:, row].values)
    header, raster, _ = open_envi(file.parent, file.name)
    centres, listed_good = header.per_band("wavelength"), header.per_band("bbl")
    if centres is None:
        raise header.error("'wavelength' is missing")
    wavelength = np.where(
        True if listed_good is None else listed_good != 0, in_nanometres(file, centres, None)[0], np.nan
    )
    scale = header.number("reflectance scale factor", header.fields.get("reflectance scale factor", "1"))

    def read_row(row: int) -> np.ndarray:
        values = read_rows(raster, row, row + 1)[0]
        return np.where(~has_data(values) | (values == values[:1]).all(axis=0), np.nan, values / scale)

    return Cube(raster.shape[::2], wavelength, MapGrid.from_header(header), read_row)


def compare_cube(file: Location, info: LineInfo, l2: xr.Dataset, scored: np.ndarray) -> dict[str, Any]:
    """On a lattice of unflagged pixels, paired by position if the cube has a map grid and otherwise by index."""
    cube = open_cube(file)
    same_grid = cube.size == (info.lines, info.samples) and (cube.grid is None or info.grid in (None, cube.grid))
    if not same_grid and cube.grid is None:
        raise RejectedError(f"it has no map info, and its size {cube.size} is not the product's")
    order = np.argsort(cube.wavelength)[: np.isfinite(cube.wavelength).sum()]
    centres, wavelength = cube.wavelength[order], info.bands.wavelength
    covered = abs(wavelength[:, None] - centres).min(axis=1) <= 0.6 * np.median(np.diff(centres))
    ours, theirs = [], []
    for row in np.unique(((np.arange(_SAMPLED_ROWS) + 0.5) * info.lines / _SAMPLED_ROWS).astype(int)):
        columns = np.flatnonzero(l2.quality[row].values & UNUSABLE == 0)
        columns = columns[:: 1 + len(columns) // _SAMPLED_COLUMNS]
        places = np.full(len(columns), row), columns
        if not same_grid and cube.grid:
            places = cube.grid.pixels(
                *transformer(WGS84, cube.grid.crs).transform(
                    l2.longitude[row].values[columns], l2.latitude[row].values[columns]
                )
            )
        own, rows = l2.reflectance[:, row].values, {}
        for column, y, x in zip(columns, *places, strict=True):
            if 0 <= y < cube.size[0] and 0 <= x < cube.size[1]:
                if y not in rows:
                    rows[y] = cube.read_row(int(y))
                ours.append(own[:, column])
                theirs.append(np.interp(wavelength, centres, rows[y][order, x]))
    retrieved, reference = (np.array(spectra, float).reshape(-1, len(wavelength)) for spectra in (ours, theirs))
    used = np.isfinite(retrieved + reference) & scored & covered
    if not used.any():
        raise RejectedError("it shares no unflagged pixel with the product")
    if np.median(reference[used]) > 1.5:
        raise RejectedError("its values are too large for reflectance; its header needs a 'reflectance scale factor'")
    with np.errstate(invalid="ignore"):
        mean_ours, mean_theirs = (
            spectra.sum(axis=0, where=used) / used.sum(axis=0) for spectra in (retrieved, reference)
        )
    return agreement(retrieved[used], reference[used], "reflectance") | {
        "spectral_angle": spectral_angle(retrieved[used], reference[used]),
        "pixels": int(used.any(axis=1).sum()),
        "spectra": {
            "wavelength": wavelength,
            "retrieved": mean_ours,
            "reference": mean_theirs,
            "scored": used.any(axis=0),
        },
    }
