"""Reads the arrays of an HDF5 file, which is what NetCDF-4, NEON and Tanager files are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.nodata import FILL
from avng_dask.raster.cf_attributes import packing_of, text_of
from avng_dask.raster.decoding import Packing
from avng_dask.raster.frame import Window
from avng_dask.raster.image import FileReader, FileVariable, as_slice
from avng_dask.raster.mapgrid import crs_text
from avng_dask.raster.stacking import OpeningReader
from avng_dask.storage.location import Location

LAYERS, ROWS, COLUMNS = range(3)


@contextmanager
def open_hdf5(file: Location) -> Iterator[Any]:
    """The root group of the file, from h5py."""
    import h5py

    with file.open() as stream:
        try:
            opened = h5py.File(stream, "r")
        except OSError as error:
            if error.errno:  # the disk's fault, and not the file's
                raise
            if "truncated" in str(error):
                raise IncompleteError(f"{file}: cut off") from None
            raise AvngError(f"{file}: not a NetCDF-4 file, or cut off in its header") from None
        with opened:
            yield opened


@dataclass(frozen=True)
class Hdf5Reader(FileReader, OpeningReader):
    """One array of an HDF5 file."""

    path: str
    axes: tuple[int | None, ...]
    """For each of the variable's axes: 0 for layers, 1 for rows, 2 for columns, or None for one with one entry."""

    def opened(self) -> AbstractContextManager[Any]:
        return open_hdf5(self.file)

    def stored_in(self, root: Any, window: Window, index: np.ndarray) -> np.ndarray:
        # Along the last axis, a choice of layers is slower than all the layers between them.
        read = np.arange(index[0], index[-1] + 1) if self.axes[-1] == LAYERS else index
        wanted = as_slice(read), window.rows, window.columns
        try:
            values = root[self.path][tuple(0 if axis is None else wanted[axis] for axis in self.axes)]
        except OSError as error:
            if error.errno:
                raise
            raise AvngError(f"{self.file}: '{self.path}' is damaged near line {window.rows.start}") from None
        values = values.transpose(np.argsort([axis for axis in self.axes if axis is not None]))
        if LAYERS not in self.axes:
            return values[None]
        return values if len(read) == len(index) else values[index - index[0]]


@dataclass(frozen=True)
class _PlanesReader(FileReader):
    """Planes of one NetCDF-4 file as layers. Each has a packing of its own, so they come decoded, with FILL."""

    planes: tuple[tuple[Hdf5Reader, Packing] | None, ...]

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        values, only = np.full((len(index), *window.shape), FILL), np.zeros(1, int)
        with open_hdf5(self.file) as root, np.errstate(all="ignore"):
            for layer, out in zip(index, values[:, None], strict=True):
                if plane := self.planes[layer]:
                    reader, packing = plane
                    packing.as_delivered().decode(reader.stored_in(root, window, only), only, out=out, no_data=FILL)
        return values


def hdf5_reader(file: Location, path: str, shape: tuple[int, ...], axes: tuple[int | None, ...]) -> Hdf5Reader:
    sizes = dict(zip(axes, shape, strict=True))
    return Hdf5Reader(file, (sizes[ROWS], sizes.get(LAYERS, 1), sizes[COLUMNS]), path, axes)


def cube_variable(file: Location, root: Any, path: str, band_axis: int) -> FileVariable:
    """The 3-D variable at `path` in the open file `root`. Its other axes are rows, then columns."""
    axes = [ROWS, COLUMNS]
    axes.insert(band_axis, LAYERS)
    reader = hdf5_reader(file, path, root[path].shape, tuple(axes))
    return FileVariable(
        path, reader, packing_of(root[path], f"{file}: {path!r}"), is_integer=root[path].dtype.kind != "f"
    )


def planes_variable(file: Location, root: Any, paths: Sequence[str]) -> FileVariable:
    """2-D variables of the open file `root`, as the layers of one. An empty path gives a layer of no data."""
    shape, *others = {root[path].shape for path in paths if path}
    if others or len(shape) != 2:
        raise AvngError(f"{file}: the grids of '{paths[0]}' and the variables beside it do not match")
    planes = tuple(
        (hdf5_reader(file, path, shape, (ROWS, COLUMNS)), packing_of(root[path], f"{file}: {path!r}")) if path else None
        for path in paths
    )
    return FileVariable(file.name, _PlanesReader(file, (shape[0], len(paths), shape[1]), planes))


def epsg_crs(file: Location, code: Any) -> str:
    """The coordinate system whose EPSG `code` the file gives, as a number or as text."""
    import pyproj

    try:
        return crs_text(pyproj.CRS.from_epsg(int(float(text_of(code).upper().removeprefix("EPSG:")))))
    except (ValueError, OverflowError, pyproj.exceptions.CRSError):
        raise AvngError(f"{file}: {text_of(code)[:30]!r} is no EPSG code") from None
