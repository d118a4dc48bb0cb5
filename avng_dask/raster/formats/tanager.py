"""Planet's Tanager scenes in HDF-EOS5: basic ones, with each pixel's position, and ortho ones, on a map grid."""

from __future__ import annotations

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.raster.cf_attributes import packing_of, text_of
from avng_dask.raster.formats.hdf5 import COLUMNS, LAYERS, ROWS, Hdf5Reader, epsg_crs, hdf5_reader
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION, Image, ImageVariable, tile_for
from avng_dask.raster.mapgrid import MapGrid, utm_crs
from avng_dask.raster.stacking import OpeningReader
from avng_dask.raster.wavelengths import bands_in_attrs
from avng_dask.storage.location import Location

_SWATH, _GRID = "HDFEOS/SWATHS/HYP", "HDFEOS/GRIDS/HYP"
_DATA, _POSITIONS = "Data Fields", "Geolocation Fields"
_CUBES = {"surface_reflectance": "reflectance", "toa_radiance": "radiance"}
_NO_DATA = "nodata_pixels"
_STRUCTURE = "HDFEOS INFORMATION/StructMetadata.0"


@dataclass(frozen=True)
class _MaskedReader(OpeningReader):
    """The cube, without the pixels where the plane `no_data` is set."""

    cube: Hdf5Reader
    no_data: Hdf5Reader

    def opened(self) -> AbstractContextManager[Any]:
        return self.cube.opened()

    def stored_in(self, root: Any, window: Window, index: np.ndarray) -> np.ndarray:
        values = self.cube.stored_in(root, window, index)
        is_missing = self.no_data.stored_in(root, window, np.zeros(1, int)) != 0
        return np.ma.array(values, mask=is_missing.repeat(len(values), axis=0)) if is_missing.any() else values


def _plane(file: Location, name: str, stored: Any) -> ImageVariable:
    reader = hdf5_reader(file, stored.name, stored.shape, (ROWS, COLUMNS))
    dtype = np.float64 if name in POSITION or stored.dtype.itemsize > 4 else np.float32
    return ImageVariable(
        name, reader, packing_of(stored, f"{file}: {name!r}", dtype), is_integer=stored.dtype.kind != "f"
    )


def _cube(file: Location, fields: Any, key: str) -> ImageVariable:
    stored = fields[key]
    bands = bands_in_attrs(stored.attrs, len(stored)) if stored.ndim == 3 and stored.size else None
    if bands is None:
        raise AvngError(f"{file}: '{key}' {stored.shape} lacks an attribute 'wavelengths' as long as its first axis")
    cube = hdf5_reader(file, stored.name, stored.shape, (LAYERS, ROWS, COLUMNS))
    reader: OpeningReader = cube
    if (no_data := fields.get(_NO_DATA)) is not None:
        if no_data.shape != stored.shape[1:]:
            raise AvngError(f"{file}: the grids of '{key}' and '{_NO_DATA}' do not match")
        reader = _MaskedReader(cube, hdf5_reader(file, no_data.name, no_data.shape, (ROWS, COLUMNS)))
    packing = packing_of(stored, f"{file}: {key!r}")
    return ImageVariable(_CUBES[key], reader, packing, bands=bands, is_integer=stored.dtype.kind != "f")


def _grid(file: Location, root: Any, lines: int, samples: int) -> MapGrid:
    """HDF-EOS gives the outer corners of the whole grid, in a text of `key=value` lines."""
    structure = text_of(root[_STRUCTURE][()]) if _STRUCTURE in root else ""
    stated = dict(re.findall(r"(\w+)\s*=\s*\(?([^\n)]*)", structure))
    code = root[_GRID].attrs.get("epsg_code")
    try:
        left, top = map(float, stated["UpperLeftPointMtrs"].split(","))
        right, bottom = map(float, stated["LowerRightMtrs"].split(","))
        shape = int(stated.get("YDim", lines)), int(stated.get("XDim", samples))
        zone = int(stated["ZoneCode"]) if code is None else 0  # negative in the south
    except (KeyError, ValueError):
        raise AvngError(f"{file}: '{_STRUCTURE}' gives no readable map grid") from None
    starts_upper_left = stated.get("GridOrigin", "UL").strip().endswith("UL")
    if shape != (lines, samples) or not (left < right and bottom < top and starts_upper_left):
        raise AvngError(f"{file}: the map grid in '{_STRUCTURE}' does not fit its {lines} rows and {samples} columns")
    crs = epsg_crs(file, utm_crs(abs(zone), zone < 0) if code is None else code)
    return MapGrid(crs, ((right - left) / samples, 0.0, left, 0.0, (bottom - top) / lines, top))


def image_in(file: Location, root: Any) -> Image | None:
    """The cube of the open file `root`, with the planes beside it; None unless it has Tanager's layout."""
    found = [(scene, key) for key in _CUBES for scene in (_GRID, _SWATH) if f"{scene}/{_DATA}/{key}" in root]
    if not found:
        return None
    scene, key = found[0]
    fields = root[scene][_DATA]
    cube, (lines, samples) = _cube(file, fields, key), fields[key].shape[1:]
    variables = {cube.name: cube}
    for name, stored in (*fields.items(), *root[scene].get(_POSITIONS, {}).items()):
        if name != _NO_DATA and getattr(stored, "shape", None) == (lines, samples) and stored.dtype.kind in "fiu":
            variables[name.lower()] = _plane(file, name.lower(), stored)
    grid = _grid(file, root, lines, samples) if scene == _GRID else None
    return Image(Frame(str(file), lines, samples, tile_for(lines, samples), grid), variables, files=(file,))
