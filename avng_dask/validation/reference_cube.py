"""Compares a product with another cube of reflectance, such as JPL's L2, in any raster format that we read."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Window
from avng_dask.raster.line import LineInfo
from avng_dask.raster.mapgrid import WGS84, transformer
from avng_dask.storage.location import Location
from avng_dask.validation.rejection import UNUSABLE, RejectedError
from avng_dask.validation.statistics import agreement, spectral_angle

if TYPE_CHECKING:
    import xarray as xr

_SAMPLED_ROWS, _SAMPLED_COLUMNS = 12, 40
_BAND_REACH_STEPS = 0.6
"""A band of the product is compared only if the cube has a good band within this share of its own spacing."""
_LARGEST_REFLECTANCE = 1.5


def _paired_spectra(cube: Cube, info: LineInfo, l2: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The product's spectra and the cube's, each (pixel, band of the product), at a lattice of unflagged pixels.

    Pixels are paired by index if the two share a frame, and otherwise by position on the cube's map grid.
    """
    frame, wavelength = cube.frame, info.bands.wavelength
    same_frame = frame.shape == (info.lines, info.samples) and (frame.grid is None or info.grid in (None, frame.grid))
    if not same_frame and frame.grid is None:
        raise RejectedError(f"it has no map info, and its size {frame.shape} is not the product's")
    centres = cube.bands.wavelength[cube.good]
    ours, theirs = [], []
    for row in np.unique(((np.arange(_SAMPLED_ROWS) + 0.5) * info.lines / _SAMPLED_ROWS).astype(int)):
        columns = np.flatnonzero(l2.quality[row].values & UNUSABLE == 0)
        columns = columns[:: 1 + len(columns) // _SAMPLED_COLUMNS]
        places = np.full(len(columns), row), columns
        if not same_frame and frame.grid:
            longitude, latitude = l2.longitude[row].values[columns], l2.latitude[row].values[columns]
            places = frame.grid.pixels(*transformer(WGS84, frame.grid.crs).transform(longitude, latitude))
        own, rows = l2.reflectance[:, row].values, {}
        for column, y, x in zip(columns, *places, strict=True):
            if 0 <= y < frame.lines and 0 <= x < frame.samples:
                if y not in rows:
                    rows[y] = _cube_row(cube, int(y))
                ours.append(own[:, column])
                theirs.append(np.interp(wavelength, centres, rows[y][:, x]))
    return np.array(ours, float).reshape(-1, len(wavelength)), np.array(theirs, float).reshape(-1, len(wavelength))


def _cube_row(cube: Cube, row: int) -> np.ndarray:
    """Reflectance (good band, column), NaN for no data. A pixel with one value in every band is undeclared fill."""
    values = cube.read(Window(slice(row, row + 1), slice(0, cube.frame.samples)), cube.good)[:, 0]
    return np.where((values == values[:1]).all(axis=0), np.nan, values)


def compare_cube(file: Location, info: LineInfo, l2: xr.Dataset, scored: np.ndarray) -> dict[str, Any]:
    """The match-up of a product with the cube of reflectance at `file`, over the product's `scored` bands."""
    from avng_dask.raster.opening import open_image

    cube, wavelength = Cube.as_given(open_image(file)), info.bands.wavelength
    if cube.quantity != "reflectance" or not len(cube.good):
        raise RejectedError("it has no good band of reflectance")
    retrieved, reference = _paired_spectra(cube, info, l2)
    centres = cube.bands.wavelength[cube.good]
    covered = abs(wavelength[:, None] - centres).min(axis=1) <= _BAND_REACH_STEPS * np.median(np.diff(centres))
    used = np.isfinite(retrieved + reference) & scored & covered
    if not used.any():
        raise RejectedError("it shares no unflagged pixel with the product")
    if np.median(reference[used]) > _LARGEST_REFLECTANCE:
        raise RejectedError("its values are too large for reflectance; its header needs a 'reflectance scale factor'")
    with np.errstate(invalid="ignore"):
        ours, theirs = (spectra.sum(axis=0, where=used) / used.sum(axis=0) for spectra in (retrieved, reference))
    return agreement(retrieved[used], reference[used], "reflectance") | {
        "spectral_angle": spectral_angle(retrieved[used], reference[used]),
        "pixels": int(used.any(axis=1).sum()),
        "spectra": {"wavelength": wavelength, "retrieved": ours, "reference": theirs, "scored": used.any(axis=0)},
    }
