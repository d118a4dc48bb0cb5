"""Reads radiance, geometry and the table that puts them on the map from NetCDF-4 and HDF5, by a sensor's `Layout`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.geometry import GLT_BANDS, LOC_BANDS, NEEDED_OBS, OBS_BAND_COUNTS, find_obs_bands
from avng_dask.nodata import FILL
from avng_dask.raster.cf_attributes import text_of
from avng_dask.raster.formats import neon
from avng_dask.raster.formats.hdf5 import cube_variable, open_hdf5, planes_variable
from avng_dask.raster.frame import Window
from avng_dask.raster.image import FileReader, FileVariable
from avng_dask.raster.line import Obs, check_shape
from avng_dask.raster.mapgrid import LookupTable, MapGrid, from_one
from avng_dask.sensors.registry import all_sensors
from avng_dask.sensors.sensor import Layout
from avng_dask.storage import naming
from avng_dask.storage.location import Location

MAX_LOOKUP_CELLS = 200_000_000


class _Opened(NamedTuple):
    """An open file, with the layout that it has."""

    file: Location
    root: Any
    layout: Layout

    def path(self, pattern: str | None) -> str | None:
        """What a path of the layout names in this file; None if that is absent."""
        if pattern is None:
            return None
        paths = [name + pattern[1:] for name in self.root] if pattern.startswith("*") else [pattern]
        return next((path for path in paths if path in self.root), None)

    def needed(self, pattern: str | None) -> str:
        if (path := self.path(pattern)) is None:
            raise AvngError(f"{self.file}: has no variable '{pattern}'")
        return path

    def is_array(self, pattern: str | None) -> bool:
        return (path := self.path(pattern)) is not None and hasattr(self.root[path], "shape")

    @property
    def has_radiance(self) -> bool:
        return self.is_array(self.layout.radiance)

    @property
    def loc_paths(self) -> list[str] | None:
        patterns = [self.layout.loc] if isinstance(self.layout.loc, str) else self.layout.loc
        paths = [path for pattern in patterns if (path := self.path(pattern))]
        return paths if len(paths) == len(patterns) else None

    def by_pixel(self, path: str, counts: tuple[int, ...]) -> FileVariable:
        """An array (row, column, band), with one of these `counts` of bands."""
        array = self.root[path]
        if array.ndim != 3 or array.shape[2] not in counts:
            raise AvngError(f"{self.file}: '{path}' is not rows, columns and {counts[-1]} bands, but {array.shape}")
        return cube_variable(self.file, self.root, path, 2)


@contextmanager
def _opened(file: Location) -> Iterator[_Opened]:
    """With the layout of which it has the most parts, and radiance above all."""

    def merit(opened: _Opened) -> tuple[bool, ...]:
        parts = opened.layout.centres, opened.layout.obs
        return opened.has_radiance, *(bool(opened.path(part)) for part in parts), bool(opened.loc_paths)

    with open_hdf5(file) as root:
        yield max((_Opened(file, root, each.layout) for each in all_sensors() if each.layout), key=merit)


class Content(NamedTuple):
    """What a file chiefly holds."""

    is_radiance: bool
    """Or else obs."""
    size: tuple[int, int]
    """Lines and samples."""


def content_of(file: Location) -> Content | None:
    """None if it has neither radiance nor obs, as a band mask has."""
    with _opened(file) as opened:
        if opened.has_radiance:
            return Content(True, _radiance(opened).shape[::2])
        return Content(False, _obs(opened)[0].shape[::2]) if opened.path(opened.layout.obs) else None


@dataclass(frozen=True)
class _TwoPartReader(FileReader):
    """Radiance that is stored as a whole number and a fraction. It comes added up, with FILL where both are ignored."""

    whole: FileReader
    fraction: FileReader
    divisor: float
    ignored: tuple[float, float]

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        whole, fraction = (part.stored(window, index) for part in (self.whole, self.fraction))
        values = whole + fraction / np.float32(self.divisor)
        return np.where((whole == self.ignored[0]) & (fraction == self.ignored[1]), FILL, values).astype(np.float32)


def _with_fraction(opened: _Opened, whole: FileVariable, band_axis: int) -> FileVariable:
    file, root, layout = opened
    path = opened.needed(layout.fraction)
    fraction, attrs = cube_variable(file, root, path, band_axis), root[path].attrs
    divisor = float(np.ravel(attrs.get("Scale_Factor", attrs.get("Scale", 0)))[0])
    if not divisor > 0 or fraction.shape != whole.shape:
        raise AvngError(f"{file}: '{path}' lacks a positive Scale_Factor, or is not of the radiance's size")
    first, second = (
        float(np.ravel(root[each].attrs.get("Data_Ignore_Value", np.nan))[0]) for each in (whole.name, path)
    )
    reader = _TwoPartReader(file, whole.shape, whole.reader, fraction.reader, divisor, (first, second))
    return FileVariable(whole.name, reader)


def _radiance(opened: _Opened) -> FileVariable:
    file, root, layout = opened
    path = opened.needed(layout.radiance)
    shape, bands = root[path].shape, root[opened.needed(layout.centres)].size
    places = [root[each].shape[:2] for each in opened.loc_paths or ()]
    # Where two axes are as long as the wavelengths, the positions tell which is which.
    sizes = {axis: shape[:axis] + shape[axis + 1 :] for axis in (0, 2) if len(shape) == 3 and shape[axis] == bands}
    for axis, (lines, samples) in sizes.items():
        if all(place == (lines, samples) for place in places):
            check_shape(file, lines, bands, samples)
            whole = cube_variable(file, root, path, axis)
            return _with_fraction(opened, whole, axis) if layout.fraction else whole
    raise AvngError(f"{file}: the grids of radiance, wavelength, lat, lon and elev do not match")


def open_radiance(file: Location) -> tuple[FileVariable, np.ndarray, np.ndarray | None]:
    """The radiance, its bands' centres and, if the file has them, their widths, in the file's own unit."""
    with _opened(file) as opened:
        raster, paths = _radiance(opened), map(opened.path, (opened.layout.centres, opened.layout.widths))
        centres, widths = (np.ravel(opened.root[path]).astype(float) if path else None for path in paths)
        assert centres is not None
        return raster, centres, widths


def _obs(opened: _Opened) -> tuple[FileVariable, tuple[int | None, ...]]:
    file, root, layout = opened
    path, is_array = opened.path(layout.obs), opened.is_array(layout.obs)
    if path and is_array and not opened.path(layout.obs_names):
        array = opened.by_pixel(path, OBS_BAND_COUNTS)
        return array, tuple(band if band < array.count else None for band in range(len(Obs)))
    names = (
        [text_of(name) for name in root[opened.needed(layout.obs_names)][:]]
        if is_array
        else list(root.get(layout.obs, ()))
    )
    order = find_obs_bands(names)
    if path is None or None in order[:NEEDED_OBS]:
        raise AvngError(f"{file}: '{layout.obs}' lacks the path length or an angle")
    if is_array:
        return opened.by_pixel(path, (len(names),)), order
    planes = planes_variable(file, root, tuple("" if index is None else f"{path}/{names[index]}" for index in order))
    return planes, tuple(range(len(Obs)))


def has_obs(file: Location) -> bool:
    with _opened(file) as opened:
        return opened.path(opened.layout.obs) is not None


def open_obs(file: Location) -> tuple[FileVariable, tuple[int | None, ...]]:
    """Its bands, and where each of `Obs` is among them."""
    with _opened(file) as opened:
        return _obs(opened)


def open_loc(file: Location) -> FileVariable | None:
    """Longitude, latitude and elevation as three bands, if it has them all. On a map grid, only the last is used."""
    with _opened(file) as opened:
        if (paths := opened.loc_paths) is None:
            return None
        return planes_variable(file, opened.root, paths) if paths[1:] else opened.by_pixel(paths[0], (LOC_BANDS,))


def open_map(file: Location) -> tuple[MapGrid | None, FileVariable | None]:
    """The radiance's map grid and its GLT; None for what it lacks."""
    with _opened(file) as opened:
        if opened.layout.map_info is None:
            return None, None
        grid, glt = (
            neon.grid_in(file, opened.root[opened.needed(opened.layout.map_info)]),
            opened.path(opened.layout.glt),
        )
        if grid is None:
            raise AvngError(f"{file}: '{opened.layout.map_info}' gives no map grid")
        return grid, opened.by_pixel(glt, (GLT_BANDS,)) if glt else None


def find_lookup(files: list[Location]) -> Location | None:
    """The first of `files` that has a lookup table."""
    for file in files:
        if naming.is_hdf5(file.name):
            with _opened(file) as opened:
                if opened.layout.lookup and all(map(opened.path, opened.layout.lookup)):
                    return file
    return None


def read_lookup(file: Location, lines: int, samples: int) -> LookupTable:
    """The raw row and column of each cell of the makers' map grid, checked against radiance of this size."""
    with _opened(file) as opened:
        line, sample = (opened.root[opened.needed(path)] for path in opened.layout.lookup or (None, None))
        if line.ndim != 2 or line.shape != sample.shape or not 0 < line.size <= MAX_LOOKUP_CELLS:
            raise AvngError(f"{file}: its lookup table is not two planes of at most {MAX_LOOKUP_CELLS:,} cells")
        grid = _lookup_grid(opened, line.parent)
        row, column = (from_one(variable[:], variable.attrs.get("_FillValue")) for variable in (line, sample))
    if row.max() >= lines or column.max() >= samples:
        raise AvngError(f"{file}: its lookup table points outside its {lines} lines and {samples} samples")
    return LookupTable(grid, np.where(column < 0, -1, row), column)


def _lookup_grid(opened: _Opened, group: Any) -> MapGrid:
    """`group` holds the table."""
    import pyproj

    file, root, layout = opened
    try:
        attrs = {name.lower(): value for name, value in root[layout.lookup_grid].attrs.items()}
        crs = pyproj.CRS(text_of(attrs.get("spatial_ref", attrs.get("crs_wkt", ""))))
        if (stated := attrs.get("geotransform")) is not None:
            c, a, b, f, d, e = map(float, stated if np.size(stated) > 1 else text_of(stated).replace(",", " ").split())
        else:
            x, y = (group.get(axis) or root[axis] for axis in ("easting", "northing"))
            a, b, d, e = float(x[1] - x[0]), 0.0, 0.0, float(y[1] - y[0])
            c, f = float(x[0]) - a / 2, float(y[0]) - e / 2
        if not (np.isfinite([a, b, c, d, e, f]).all() and a * e != b * d):
            raise ValueError
    except (KeyError, IndexError, ValueError, pyproj.exceptions.CRSError):
        raise AvngError(f"{file}: '{layout.lookup_grid}' gives no readable map grid for its lookup table") from None
    code = crs.to_epsg()
    return MapGrid(f"EPSG:{code}" if code else crs.to_wkt(), (a, b, c, d, e, f))
