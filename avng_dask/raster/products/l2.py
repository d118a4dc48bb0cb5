"""How L2's arrays are laid out and placed on the map. The layers say which arrays there are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from avng_dask.nodata import NO_DATA
from avng_dask.raster.frame import Frame
from avng_dask.raster.line import LineInfo
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.products import layout
from avng_dask.raster.zarr import ArraySpec, SmallArray, small_array

FORMAT_VERSION = 1
BAND_GROUP = 25
"""Bands in a stored chunk: one band costs a seventeenth of the cube, and one spectrum a block of rows."""


def placement(grid: MapGrid | None, *, has_positions: bool = True) -> dict[str, Any]:
    """The attributes that georeference an array: by `grid`, by each pixel's longitude and latitude, or by both."""
    positions = ["latitude", "longitude"] if has_positions else []
    if grid is None:
        return {"coordinates": " ".join(positions)} if positions else {}
    import pyproj

    # CF's grid mapping is for rioxarray; GDAL looks for _CRS.
    wkt = pyproj.CRS(grid.crs).to_wkt()
    return {"coordinates": " ".join([*positions, "crs"]), "grid_mapping": "crs", "_CRS": {"wkt": wkt}}


def grid_arrays(frame: Frame) -> list[SmallArray]:
    """The CF coordinates and grid mapping of a frame on a map grid; none in raw geometry."""
    arrays = []
    for name, (values, attrs) in (frame.grid.cf_variables(*frame.shape) if frame.grid else {}).items():
        titled = {"long_name": "coordinate reference system"} if name == "crs" else {}
        arrays.append(small_array(name, (name,) * values.ndim, values, **(attrs | titled)))
    return arrays


def plane(info: LineInfo, name: str, dtype: str, fill: float, sparse: bool, attrs: Mapping[str, Any]) -> ArraySpec:
    """A georeferenced (y, x) array."""
    return layout.plane(info, name, dtype, fill, sparse, **attrs, **placement(info.grid))


def cube(
    info: LineInfo, name: str, axis: str, bands: int, scale: float, sparse: bool, attrs: Mapping[str, Any]
) -> ArraySpec:
    """A georeferenced (`axis`, y, x) array of int16 counts, each worth `scale`."""
    shape, chunks = (bands, info.lines, info.samples), (min(BAND_GROUP, bands), info.block_rows, info.samples)
    stored = {**attrs, **placement(info.grid), "scale_factor": scale, "_FillValue": NO_DATA}
    if axis == "wavelength":
        stored["coordinates"] += " fwhm good_band"
    return ArraySpec(name, (axis, "y", "x"), shape, chunks, "int16", NO_DATA, stored, sparse)


def location_arrays(info: LineInfo) -> list[ArraySpec]:
    """Longitude, latitude and elevation. The last is a map like any other, so CF wants it georeferenced."""
    longitude, latitude, elevation = layout.location_arrays(info)
    return [longitude, latitude, replace(elevation, attrs=elevation.attrs | placement(info.grid))]


def coordinates(info: LineInfo, band_axes: Mapping[str, np.ndarray], row_seconds: np.ndarray) -> list[SmallArray]:
    """L2's coordinates. `band_axes` holds the wavelengths of each axis that has only some of the bands."""
    arrays = layout.band_arrays(info.bands, info.good_band)
    for axis, wavelength in band_axes.items():
        arrays.append(small_array(axis, (axis,), wavelength, standard_name="radiation_wavelength", units="nm"))
    since = f"seconds since {info.start:%Y-%m-%d %H:%M:%S}"
    arrays.append(small_array("time", ("y",), row_seconds, standard_name="time", units=since))
    return arrays + grid_arrays(info.frame)
