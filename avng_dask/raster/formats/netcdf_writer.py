"""NetCDF after CF. HDF5 would compress on one thread, so it is handed chunks that are compressed already."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from isal import isal_zlib

from avng_dask.raster.mapgrid import WGS84, transformer
from avng_dask.raster.products.layout import POSITION_ATTRS
from avng_dask.raster.tiles import Tile, Tiler, padded
from avng_dask.raster.variable import StoredVariable
from avng_dask.raster.views import TILE, View

if TYPE_CHECKING:
    import xarray as xr

_DEFLATE_LEVEL = 1


def write(file: Path, layers: list[StoredVariable], tiler: Tiler, l2: xr.Dataset) -> list[Path]:
    import h5py

    shape = _chunk_shape(tiler.view)

    def pack(tile: Tile) -> tuple[Tile, list[bytes]]:
        return tile, [_shuffled_and_deflated(plane) for plane in padded(tile.values, shape, tile.layer.fill)]

    layers = _lay_out(file, layers, tiler.view, l2)
    with h5py.File(file, "r+") as root:
        datasets = {layer.name: root[layer.name].id for layer in layers}
        for tile, chunks in tiler.each(layers, tiler.view.windows(*shape), pack, 1):
            corner = tile.window.rows.start, tile.window.columns.start
            for band, chunk in enumerate(chunks, tile.group.start):
                datasets[tile.layer.name].write_direct_chunk(
                    corner if tile.layer.index is None else (band, *corner), chunk
                )
    return [file]


def _chunk_shape(view: View) -> tuple[int, ...]:
    """About a tile, and an even part of the image: a line of 598 samples would leave a third of its last tile empty."""
    return tuple(math.ceil(size / math.ceil(size / TILE)) for size in view.shape)


def _shuffled_and_deflated(plane: np.ndarray) -> bytes:
    """As HDF5's own two filters leave it."""
    by_byte = np.ascontiguousarray(plane).view(np.uint8).reshape(-1, plane.itemsize)
    return isal_zlib.compress(np.ascontiguousarray(by_byte.T), _DEFLATE_LEVEL)


def _lay_out(file: Path, layers: list[StoredVariable], view: View, l2: xr.Dataset) -> list[StoredVariable]:
    """Writes all but the pixels of the layers, and returns those that are still to be written."""
    import h5netcdf
    import h5py

    def add(
        name: str, dims: tuple[str, ...], dtype: Any, attrs: dict[str, Any], fill: Any = None, data: Any = None
    ) -> Any:
        chunks = (1,) * (len(dims) - 2) + _chunk_shape(view)
        packing = (
            {"chunks": chunks, "compression": "gzip", "compression_opts": _DEFLATE_LEVEL, "shuffle": True}
            if len(dims) > 1
            else {}
        )
        variable = root.create_variable(name, dims, dtype, data=data, fillvalue=fill, **packing)
        _set_attrs(variable, attrs)
        return variable

    unwritten = []
    with h5netcdf.File(file, "w") as root:
        root.dimensions = {"y": view.shape[0], "x": view.shape[1]}
        _set_attrs(root, {name: value for name, value in l2.attrs.items() if name not in ("line_info", "avng_level")})
        is_located = view.grid is not None or "longitude" in l2.variables
        placed = {"coordinates": "latitude longitude"} if is_located else {}
        if view.grid:
            for name, (values, attrs) in view.grid.cf_variables(*view.shape).items():
                add(name, (name,) * values.ndim, values.dtype, attrs, data=values)
            placed["grid_mapping"] = "crs"
            located = [add(name, ("y", "x"), "f8", POSITION_ATTRS[name]) for name in POSITION_ATTRS]
            for rows, columns in view.windows(*_chunk_shape(view)):
                centres = view.grid.centres(np.r_[rows][:, None], np.r_[columns])
                for variable, values in zip(
                    located, transformer(view.grid.crs, WGS84).transform(*centres), strict=True
                ):
                    variable[rows, columns] = values
        else:
            for name, (values, attrs) in _pixel_axes(view).items():
                add(name, (name,), values.dtype, attrs, data=values)
            layers = [*layers, *(StoredVariable(name, l2.variables[name]) for name in POSITION_ATTRS if is_located)]
        for layer in layers:
            if layer.name in root.variables:
                continue
            attrs = layer.attrs | ({} if layer.name in POSITION_ATTRS else placed)
            for codes in attrs.keys() & {"flag_masks", "flag_values"}:
                attrs[codes] = np.array(attrs[codes], layer.values.dtype)
            axis = "wavelength" if layer.bands else str(layer.values.dims[0])
            if layer.index is not None and axis not in root.dimensions:
                root.dimensions[axis] = layer.count
                if layer.bands:
                    band_arrays = zip(("wavelength", "fwhm", "good_band"), vars(layer.bands).values(), strict=True)
                    for name, values in band_arrays:
                        add(name, (axis,), "i1" if values.dtype == bool else "f8", l2[name].attrs, data=values * 1)
                else:
                    add(axis, (axis,), h5py.string_dtype(), l2[axis].attrs, data=np.array(layer.labels, object))
            dims = (axis, "y", "x")[-layer.values.ndim :]
            # A fill value would make xarray turn the codes to floats.
            fill = None if layer.is_coded else layer.fill
            variable = add(layer.name, dims, layer.values.dtype, attrs, fill)
            for rows, columns in view.windows(*_chunk_shape(view)) if fill is None and view.lookup else ():
                variable[rows, columns] = layer.fill
            unwritten.append(layer)
    return unwritten


def _pixel_axes(view: View) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """For raw geometry. GDAL takes the first row for the bottom one, unless both axes are marked and y descends.

    They have no units, because GDAL passes over an axis whose units are "1".
    """
    (top, left), (lines, samples) = view.origin, view.shape
    rows, columns = np.arange(top, top + lines, dtype="i4"), np.arange(left, left + samples, dtype="i4")
    return {
        "y": (-rows, {"axis": "Y", "long_name": "row of the line, negated"}),
        "x": (columns, {"axis": "X", "long_name": "column of the line"}),
    }


def _set_attrs(target: Any, attrs: dict[str, Any]) -> None:
    """Text goes in as characters: older netCDF readers, GDAL among them, pass over variable-length strings."""
    import h5py

    for name, value in attrs.items():
        text = " ".join(value) if isinstance(value, list) and value and isinstance(value[0], str) else value
        if isinstance(text, str) and not text.isascii():  # unmarked, it would be read back as broken ASCII
            target.attrs[name] = np.array(text.encode(), h5py.string_dtype("utf-8", len(text.encode())))
        else:
            target.attrs[name] = np.bytes_(text.encode()) if isinstance(text, str) else text
