"""Writes NetCDF-4 after CF, chunk by chunk. A chunk without data is left out."""

from __future__ import annotations

import io
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from avng_dask.raster.frame import Window
from avng_dask.raster.image import POSITION
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer
from avng_dask.raster.occupancy import occupied_windows
from avng_dask.raster.products.layout import POSITION_ATTRS
from avng_dask.raster.writing import TILE, OutputVariable, Packed, Tile, TileSource, View, deflated, padded
from avng_dask.storage.assembly import OutputFile, Piece

if TYPE_CHECKING:
    import xarray as xr

_DECLARED_LEVEL = 1  # of zlib, which HDF5 uses only if another program adds to the file
_PAGE_BYTES = 4096
_SPARSE_SHARE = 0.1  # of a grid's chunks; if fewer hold data, the others get no longitudes and latitudes


def _chunk_shape(view: View) -> tuple[int, ...]:
    """About a tile, and an even part of the image: a line of 598 samples would leave a third of its last tile empty."""
    return tuple(math.ceil(size / math.ceil(size / TILE)) for size in view.shape)


def _shuffled_and_deflated(plane: np.ndarray) -> bytes:
    """A chunk as HDF5's own two filters would leave it."""
    by_byte = np.ascontiguousarray(plane).view(np.uint8).reshape(-1, plane.itemsize)
    return deflated(np.ascontiguousarray(by_byte.T))


def _pixel_axes(view: View) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """The `y` and `x` of raw geometry, with their attributes.

    GDAL takes the first row for the bottom one, unless both axes are marked and y descends. They have no units,
    because GDAL passes over an axis whose units are "1".
    """
    (top, left), (lines, samples) = view.origin, view.shape
    rows, columns = np.arange(top, top + lines, dtype="i4"), np.arange(left, left + samples, dtype="i4")
    return {
        "y": (-rows, {"axis": "Y", "long_name": "row of the line, negated"}),
        "x": (columns, {"axis": "X", "long_name": "column of the line"}),
    }


def _grid_axes(grid: MapGrid, shape: tuple[int, int]) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """The grid mapping, and `x` and `y` unless the grid is rotated, with their attributes.

    Given both the axes and a GeoTransform, GDAL 3.12.3 reads a north-up grid upside down. So that attribute takes
    another name, unless the axes are absent, or too short to give the pixel size.
    """
    axes = grid.cf_variables(*shape)
    if "x" in axes and min(shape) > 1:
        mapping = axes["crs"][1]
        mapping["avng_geotransform"] = mapping.pop("GeoTransform")
    return axes


def _set_attrs(target: Any, attrs: dict[str, Any]) -> None:
    """Text goes in as characters: older netCDF readers, GDAL among them, pass over variable-length strings."""
    import h5py

    for name, value in attrs.items():
        text = " ".join(value) if isinstance(value, list) and value and isinstance(value[0], str) else value
        if isinstance(text, str) and not text.isascii():  # unmarked, it would be read back as broken ASCII
            target.attrs[name] = np.array(text.encode(), h5py.string_dtype("utf-8", len(text.encode())))
        else:
            target.attrs[name] = np.bytes_(text.encode()) if isinstance(text, str) else text


class _Layout:
    """Defines the variables of a new file, whose h5netcdf `root` is open. `dataset` gives the attributes."""

    def __init__(self, root: Any, view: View, dataset: xr.Dataset) -> None:
        self._root, self._view, self._dataset = root, view, dataset
        self._chunk_shape = _chunk_shape(view)
        self._is_located = view.grid is not None or "longitude" in dataset.variables

    def define(self, variables: list[OutputVariable]) -> list[OutputVariable]:
        """Writes all but the pixels of `variables`. Returns those, with raw geometry's positions, still to write."""
        root, view, attrs = self._root, self._view, self._dataset.attrs
        root.dimensions = {"y": view.shape[0], "x": view.shape[1]}
        _set_attrs(root, {name: value for name, value in attrs.items() if name not in ("line_info", "avng_level")})
        axes = _grid_axes(view.grid, view.shape) if view.grid else _pixel_axes(view)
        for name, (values, axis_attrs) in axes.items():
            self._add(name, (name,) * values.ndim, values.dtype, axis_attrs, data=values)
        if view.grid:
            for name in POSITION:
                self._add(name, ("y", "x"), "f8", POSITION_ATTRS[name], np.nan)
        elif self._is_located:
            variables = [*variables, *(OutputVariable.of(self._dataset, name) for name in POSITION)]
        unwritten = []
        for variable in variables:
            if variable.name not in root.variables:
                self._add_variable(variable)
                unwritten.append(variable)
        return unwritten

    def _add(
        self, name: str, dims: tuple[str, ...], dtype: Any, attrs: dict[str, Any], fill: Any = None, data: Any = None
    ) -> Any:
        storage = {}
        if len(dims) > 1:
            chunks = (1,) * (len(dims) - 2) + self._chunk_shape
            storage = {"chunks": chunks, "compression": "gzip", "compression_opts": _DECLARED_LEVEL, "shuffle": True}
        added = self._root.create_variable(name, dims, dtype, data=data, fillvalue=fill, **storage)
        _set_attrs(added, attrs)
        return added

    def _add_axis(self, axis: str, variable: OutputVariable) -> None:
        """The bands or the labels of a stack."""
        import h5py

        self._root.dimensions[axis] = variable.count
        arrays: dict[str, tuple[Any, np.ndarray]] = {axis: (h5py.string_dtype(), np.array(variable.labels, object))}
        if bands := variable.spectral_bands:
            arrays = {axis: ("f8", bands.wavelength), "fwhm": ("f8", bands.fwhm), "good_band": ("i1", bands.valid * 1)}
        for name, (dtype, values) in arrays.items():
            self._add(name, (axis,), dtype, self._dataset[name].attrs, data=values)

    def _add_variable(self, variable: OutputVariable) -> None:
        view, attrs = self._view, dict(variable.attrs)
        if self._is_located and variable.name not in POSITION:
            attrs |= {"coordinates": "latitude longitude"} | ({"grid_mapping": "crs"} if view.grid else {})
        for codes in attrs.keys() & {"flag_masks", "flag_values"}:
            attrs[codes] = np.array(attrs[codes], variable.dtype)
        axis = "wavelength" if variable.bands else variable.axis
        if axis and axis not in self._root.dimensions:
            self._add_axis(axis, variable)
        dims = (axis, "y", "x") if axis else ("y", "x")
        self._add(variable.name, dims, variable.dtype, attrs, variable.fill)


def _is_empty(plane: np.ndarray, fill: Any) -> bool:
    """Its first row settles that for most chunks."""
    return all((np.isnan(part) if np.isnan(fill) else part == fill).all() for part in (plane[0], plane))


class _Hdf5File(io.RawIOBase):
    """What HDF5 takes for its file. It keeps the metadata, and passes them and the chunks on to `target`.

    HDF5 is given a blank of each chunk's size, and so only chooses where the chunk goes. Nothing reaches `target`
    within a call from HDF5, which does not recover from an error there.
    """

    def __init__(self, target: OutputFile) -> None:
        self._target, self._position, self._size = target, 0, 0
        self._pages: dict[int, bytearray] = defaultdict(lambda: bytearray(_PAGE_BYTES))
        self._unsent: list[tuple[int, Piece]] = []
        self._blank = np.empty(0, np.uint8)
        self._chunk: Piece = b""

    def write_chunk(self, dataset: Any, corner: tuple[int, ...], chunk: Piece) -> None:
        """`dataset` is h5py's low-level one."""
        self._blank, self._chunk = np.empty(len(chunk), np.uint8), chunk
        dataset.write_direct_chunk(corner, self._blank.data)
        self.send()

    def send(self) -> None:
        for start, piece in self._unsent:
            self._target.put(start, piece)
        self._unsent.clear()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        if size and size > self._size:
            self._unsent.append((self._size, bytes(size - self._size)))
            self._size = size
        return self._size

    def _spans(self, length: int) -> Iterator[tuple[memoryview, slice]]:
        """The kept bytes from the present position on, page by page, each with its place among the `length`."""
        done = 0
        while done < length:
            page, first = divmod(self._position + done, _PAGE_BYTES)
            kept = memoryview(self._pages[page])[first : first + length - done]
            yield kept, slice(done, done + len(kept))
            done += len(kept)

    def readinto(self, buffer: Any) -> int:
        wanted = memoryview(buffer).cast("B")
        for kept, span in self._spans(len(wanted)):
            wanted[span] = kept
        self._position += len(wanted)
        return len(wanted)

    def write(self, buffer: Any) -> int:
        written = np.frombuffer(buffer, np.uint8)
        if np.shares_memory(written, self._blank):
            self._unsent.append((self._position, self._chunk))
        else:
            self._unsent.append((self._position, content := written.tobytes()))
            for kept, span in self._spans(len(content)):
                kept[:] = content[span]
        self._position += len(written)
        self._size = max(self._size, self._position)
        return len(written)


def _write_pixels(root: Any, hdf5: _Hdf5File, variables: list[OutputVariable], source: TileSource) -> list[Window]:
    """Fills `variables` in `hdf5`, which h5py has open as `root`. Returns the windows that hold any data."""
    shape = _chunk_shape(source.view)

    def pack(tile: Tile) -> Packed:
        fill, corner = tile.variable.fill, (tile.window.rows.start, tile.window.columns.start)
        planes = enumerate(padded(tile.values, shape, fill), tile.group.start)
        with_data = {band: plane for band, plane in planes if not _is_empty(plane, fill)}
        corners = [(band, *corner) if tile.variable.axis else corner for band in with_data]
        return Packed((tile.variable.name, tile.window, corners), list(map(_shuffled_and_deflated, with_data.values())))

    datasets = {variable.name: root[variable.name].id for variable in variables}
    written: dict[tuple[int, int], Window] = {}
    windows = occupied_windows(variables, source.view, *shape)
    for (name, window, corners), chunks in source.each(variables, windows, pack, 1):
        for corner, chunk in zip(corners, chunks, strict=True):
            hdf5.write_chunk(datasets[name], corner, chunk)
            written[corner[-2:]] = window
    return list(written.values())


def _write_positions(root: Any, hdf5: _Hdf5File, grid: MapGrid, source: TileSource, with_data: list[Window]) -> None:
    """Each pixel's longitude and latitude. Those of a sparse grid would cost far more than its data."""
    view, shape = source.view, _chunk_shape(source.view)
    is_sparse = grid.north_up and len(with_data) < int(_SPARSE_SHARE * math.prod(view.shape) / math.prod(shape))

    def pack(window: Window) -> Packed:
        degrees = np.stack(transformer(grid.crs, WGS84).transform(*grid.centres(*window.places)))
        chunks = [_shuffled_and_deflated(plane) for plane in padded(degrees, shape, np.nan)]
        return Packed((window.rows.start, window.columns.start), chunks)

    for corner, chunks in source.in_order(pack, with_data if is_sparse else view.windows(*shape)):
        for name, chunk in zip(POSITION, chunks, strict=True):
            hdf5.write_chunk(root[name].id, corner, chunk)


def write_netcdf(file: Path, variables: list[OutputVariable], source: TileSource) -> list[Path]:
    """HDF5 would compress on one thread, so the chunks are compressed beforehand."""
    import h5netcdf
    import h5py

    with source.create(file) as target:
        hdf5 = _Hdf5File(target)
        with h5netcdf.File(hdf5, "w") as root:
            variables = _Layout(root, source.view, source.dataset).define(variables)
        with h5py.File(hdf5, "r+") as root:
            # The attribute would make xarray turn codes to floats. HDF5 keeps the value for the chunks left out.
            for coded in (variable for variable in variables if variable.is_coded):
                del root[coded.name].attrs["_FillValue"]
            with_data = _write_pixels(root, hdf5, variables, source)
            if source.view.grid:
                _write_positions(root, hdf5, source.view.grid, source, with_data)
        hdf5.send()
    return [file]
