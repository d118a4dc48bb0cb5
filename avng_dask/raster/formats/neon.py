"""The surface reflectance of NEON's Airborne Observation Platform: flight lines and tiles, in HDF5."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from avng_dask.bands import in_windows
from avng_dask.errors import AvngError
from avng_dask.raster.cf_attributes import packing_in, text_of
from avng_dask.raster.decoding import Packing
from avng_dask.raster.envi_header import Header
from avng_dask.raster.formats.hdf5 import COLUMNS, LAYERS, ROWS, epsg_crs, hdf5_reader
from avng_dask.raster.frame import Frame
from avng_dask.raster.image import Image, ImageVariable, tile_for
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.wavelengths import StatedBands
from avng_dask.storage.location import Location

# The first two lie in a group that is named after the site, and the rest in the group "Reflectance".
_CUBE, _RADIANCE = "Reflectance/Reflectance_Data", "Radiance/RadianceIntegerPart"
_CENTRES, _WIDTHS = "Metadata/Spectral_Data/Wavelength", "Metadata/Spectral_Data/FWHM"
_PLACE = "Metadata/Coordinate_System"
_BAD_WINDOW = re.compile(r"Band_Window_\d+_Nanometers")
_MAP_INFO_ITEMS = 11  # ENVI's, as far as the units; NEON adds a 0


def _bands(file: Location, group: Any) -> StatedBands:
    if _CENTRES not in group:
        raise AvngError(f"{file}: has no '{group.name}/{_CENTRES}'")
    centres = np.ravel(group[_CENTRES]).astype(float)
    widths = np.ravel(group[_WIDTHS]).astype(float) if _WIDTHS in group else None
    windows = [np.ravel(edges).astype(float) for key, edges in group.attrs.items() if _BAD_WINDOW.fullmatch(key)]
    if widths is not None and len(widths) != len(centres):
        raise AvngError(f"{file}: has {len(widths)} band widths for {len(centres)} wavelengths")
    is_bad = in_windows(centres, tuple((low, high) for low, high in windows)) if windows else None
    return StatedBands(centres, widths, None if is_bad is None else ~is_bad)


def _packing(file: Location, cube: Any) -> Packing:
    """NEON's Scale_Factor divides, unlike CF's."""
    declared = {"scale_factor": cube.attrs.get("Scale_Factor", 1), "_FillValue": cube.attrs.get("Data_Ignore_Value")}
    packing = packing_in(declared, stored=cube.dtype, name=str(file))
    if not np.all(packing.scale > 0):
        raise AvngError(f"{file}: its Scale_Factor is not positive")
    return packing._replace(scale=1 / packing.scale)


def grid_in(file: Location, group: Mapping[str, Any]) -> MapGrid | None:
    """Map_Info is an ENVI header's `map info`. It calls any datum WGS-84, so the EPSG code overrules it."""
    fields = {key: text_of(value[()]).strip() for key, value in group.items()}
    items = fields.get("Map_Info", "").strip("{}").split(",")
    if any(not re.fullmatch(r"\s*(-?[0.]*|.*=.*)\s*", item) for item in items[_MAP_INFO_ITEMS:]):
        raise AvngError(f"{file}: its Map_Info ends in {items[-1].strip()[:30]!r}, where NEON writes 0")
    header = {"map info": ",".join(items), "coordinate system string": fields.get("Coordinate_System_String")}
    grid = MapGrid.from_header(Header(str(file), {key: value for key, value in header.items() if value}))
    return replace(grid, crs=epsg_crs(file, fields["EPSG Code"])) if grid and fields.get("EPSG Code") else grid


def image_in(file: Location, root: Any) -> Image | None:
    """The reflectance of the open file `root`; None unless it has NEON's layout."""
    if any(f"{site}/{_RADIANCE}" in root for site in root):
        raise AvngError(f"{file}: holds NEON's radiance; correct it first, with `avng process`")
    cubes = [root[f"{site}/{_CUBE}"] for site in root if f"{site}/{_CUBE}" in root]
    if not cubes:
        return None
    if len(cubes) > 1:
        raise AvngError(f"{file}: holds the reflectance of several sites ({', '.join(root)})")
    cube, bands = cubes[0], _bands(file, cubes[0].parent)
    # The bands come last, although the attribute Interleave says BSQ.
    if cube.ndim != 3 or cube.shape[2] != len(bands.wavelength) or not cube.size:
        raise AvngError(f"{file}: its reflectance {cube.shape} is not rows, columns and {len(bands.wavelength)} bands")
    lines, samples, _ = cube.shape
    reader = hdf5_reader(file, cube.name, cube.shape, (ROWS, COLUMNS, LAYERS))
    variable = ImageVariable(
        "reflectance", reader, _packing(file, cube), bands=bands, is_integer=cube.dtype.kind != "f"
    )
    frame = Frame(str(file), lines, samples, tile_for(lines, samples), grid_in(file, cube.parent.get(_PLACE, {})))
    return Image(frame, {variable.name: variable}, files=(file,))
