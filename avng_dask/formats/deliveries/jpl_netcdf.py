"""Where JPL's NetCDF files keep radiance, geometry and the table that puts them on the map."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.geometry import NEEDED_OBS, find_obs_bands
from avng_dask.raster.cf_attributes import text_of
from avng_dask.raster.formats.hdf5 import cube_variable, open_hdf5, planes_variable
from avng_dask.raster.image import FileVariable
from avng_dask.raster.line import check_shape
from avng_dask.raster.mapgrid import LookupTable, MapGrid, from_one
from avng_dask.storage import naming
from avng_dask.storage.location import Location

RADIANCE = "radiance/radiance"
MAX_LOOKUP_CELLS = 200_000_000

_CENTRES, _WIDTHS = "radiance/wavelength", "radiance/fwhm"
_OBS = "observation_parameters"
_LOC = ("lon", "lat", "elev")
_LOOKUP, _MAPPING = "geolocation_lookup_table", "transverse_mercator"


def open_main_variable(file: Location) -> FileVariable | None:
    """The file's radiance, whose name is RADIANCE, or else its obs. None if it has neither, as a band mask has."""
    with open_hdf5(file) as root:
        if RADIANCE in root:
            return _radiance(file, root)
        return _obs(file, root) if _OBS in root else None


def _radiance(file: Location, root: Any) -> FileVariable:
    for needed in (RADIANCE, _CENTRES):
        if needed not in root:
            raise AvngError(f"{file}: has no variable '{needed}'")
    shape, bands = root[RADIANCE].shape, root[_CENTRES].size
    # Where two axes are as long as the wavelengths, the positions tell which is which.
    layouts = {axis: shape[:axis] + shape[axis + 1 :] for axis in (0, 2) if len(shape) == 3 and shape[axis] == bands}
    for axis, (lines, samples) in layouts.items():
        if all(root[name].shape == (lines, samples) for name in _LOC if name in root):
            check_shape(file, lines, bands, samples)
            return cube_variable(file, root, RADIANCE, axis)
    raise AvngError(f"{file}: the grids of radiance, wavelength, lat, lon and elev do not match")


def open_radiance(file: Location) -> tuple[FileVariable, np.ndarray, np.ndarray | None]:
    """The radiance, its bands' centres and, if the file has them, their widths, in the file's own unit."""
    with open_hdf5(file) as root:
        raster = _radiance(file, root)
        return raster, root[_CENTRES][:].astype(float), root[_WIDTHS][:].astype(float) if _WIDTHS in root else None


def _obs(file: Location, root: Any) -> FileVariable:
    names = list(root.get(_OBS, ()))
    order = find_obs_bands(names)
    if None in order[:NEEDED_OBS]:
        raise AvngError(f"{file}: '{_OBS}' lacks the path length or an angle")
    return planes_variable(file, root, tuple("" if index is None else f"{_OBS}/{names[index]}" for index in order))


def open_obs(file: Location) -> FileVariable:
    """The bands of `Obs`, in its order. Those that the file lacks hold no data."""
    with open_hdf5(file) as root:
        return _obs(file, root)


def open_loc(file: Location) -> FileVariable | None:
    """Longitude, latitude and elevation as three bands, if the file has them all."""
    with open_hdf5(file) as root:
        return planes_variable(file, root, _LOC) if all(name in root for name in _LOC) else None


def find_lookup(files: list[Location]) -> Location | None:
    """The first of `files` that is NetCDF and has a lookup table."""
    for file in files:
        if naming.is_netcdf(file.name):
            with open_hdf5(file) as root:
                if f"{_LOOKUP}/line" in root and f"{_LOOKUP}/sample" in root:
                    return file
    return None


def read_lookup(file: Location, lines: int, samples: int) -> LookupTable:
    """The raw row and column of each cell of JPL's map grid, checked against radiance of this size."""
    with open_hdf5(file) as root:
        line, sample = root[f"{_LOOKUP}/line"], root[f"{_LOOKUP}/sample"]
        if line.ndim != 2 or line.shape != sample.shape or not 0 < line.size <= MAX_LOOKUP_CELLS:
            raise AvngError(f"{file}: its lookup table is not two planes of at most {MAX_LOOKUP_CELLS:,} cells")
        grid = _lookup_grid(file, root)
        row, column = (from_one(variable[:], variable.attrs.get("_FillValue")) for variable in (line, sample))
    if row.max() >= lines or column.max() >= samples:
        raise AvngError(f"{file}: its lookup table points outside its {lines} lines and {samples} samples")
    return LookupTable(grid, np.where(column < 0, -1, row), column)


def _lookup_grid(file: Location, root: Any) -> MapGrid:
    import pyproj

    try:
        attrs = root[_MAPPING].attrs
        crs = pyproj.CRS(text_of(attrs.get("spatial_ref", attrs.get("crs_wkt", ""))))
        if "GeoTransform" in attrs:
            c, a, b, f, d, e = map(float, text_of(attrs["GeoTransform"]).replace(",", " ").split())
        else:
            x, y = (root.get(f"{_LOOKUP}/{axis}") or root[axis] for axis in ("easting", "northing"))
            a, b, d, e = float(x[1] - x[0]), 0.0, 0.0, float(y[1] - y[0])
            c, f = float(x[0]) - a / 2, float(y[0]) - e / 2
        if not (np.isfinite([a, b, c, d, e, f]).all() and a * e != b * d):
            raise ValueError
    except (KeyError, IndexError, ValueError, pyproj.exceptions.CRSError):
        raise AvngError(f"{file}: '{_MAPPING}' gives no readable map grid for its lookup table") from None
    code = crs.to_epsg()
    return MapGrid(f"EPSG:{code}" if code else crs.to_wkt(), (a, b, c, d, e, f))
