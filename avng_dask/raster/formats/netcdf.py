"""NetCDF-4 variables, read by rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.nodata import FILL
from avng_dask.raster.decoding import Packing, packing_in
from avng_dask.raster.frame import Window
from avng_dask.raster.image import FileReader, FileVariable, as_slice
from avng_dask.raster.raster import to_physical
from avng_dask.storage.location import Location

_LAYERS, _ROWS, _COLUMNS = range(3)


@contextmanager
def open_netcdf(file: Location) -> Iterator[Any]:
    """The root group of a NetCDF-4 file, from h5py."""
    import h5py

    with file.open() as stream:
        try:
            opened = h5py.File(stream, "r")
        except OSError as error:
            if error.errno:  # the disk's fault, and not the file's
                raise
            if "truncated" in str(error):
                raise IncompleteError(f"{file}: cut off") from None
            raise AvngError(f"{file}: not a NetCDF-4 file") from None
        with opened:
            yield opened


@dataclass(frozen=True)
class _Hdf5Reader(FileReader):
    """One variable of a NetCDF-4 file. It opens the file for each window, as an open one cannot be sent to a worker."""

    path: str
    axes: tuple[int | None, ...]
    """For each of the variable's axes: 0 for layers, 1 for rows, 2 for columns, or None for one with one entry."""

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        with open_netcdf(self.file) as root:
            return self.stored_in(root, window, index)

    def stored_in(self, root: Any, window: Window, index: np.ndarray) -> np.ndarray:
        """As `stored`, from the open file."""
        # Along the last axis, a choice of layers is slower than all the layers between them.
        read = np.arange(index[0], index[-1] + 1) if self.axes[-1] == _LAYERS else index
        wanted = as_slice(read), window.rows, window.columns
        try:
            values = root[self.path][tuple(0 if axis is None else wanted[axis] for axis in self.axes)]
        except OSError as error:
            if error.errno:
                raise
            raise AvngError(f"{self.file}: '{self.path}' is damaged near line {window.rows.start}") from None
        values = values.transpose(np.argsort([axis for axis in self.axes if axis is not None]))
        if _LAYERS not in self.axes:
            return values[None]
        return values if len(read) == len(index) else values[index - index[0]]


@dataclass(frozen=True)
class _PlanesReader(FileReader):
    """Planes of one NetCDF-4 file as layers. Each has a packing of its own, so they come decoded, with FILL."""

    planes: tuple[tuple[_Hdf5Reader, Packing] | None, ...]

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        values, only = np.full((len(index), *window.shape), FILL), np.zeros(1, int)
        with open_netcdf(self.file) as root, np.errstate(all="ignore"):
            for layer, out in zip(index, values[:, None], strict=True):
                if plane := self.planes[layer]:
                    reader, packing = plane
                    packing.as_delivered().decode(reader.stored_in(root, window, only), only, out=out, no_data=FILL)
        return values


def _hdf5_reader(file: Location, path: str, shape: tuple[int, ...], axes: tuple[int | None, ...]) -> _Hdf5Reader:
    sizes = dict(zip(axes, shape, strict=True))
    return _Hdf5Reader(file, (sizes[_ROWS], sizes.get(_LAYERS, 1), sizes[_COLUMNS]), path, axes)


def cube_variable(file: Location, root: Any, path: str, band_axis: int) -> FileVariable:
    """The 3-D variable at `path` in the open file `root`. Its other axes are rows, then columns."""
    axes = [_ROWS, _COLUMNS]
    axes.insert(band_axis, _LAYERS)
    reader = _hdf5_reader(file, path, root[path].shape, tuple(axes))
    return FileVariable(path, reader, packing_in(root[path].attrs), is_integer=root[path].dtype.kind != "f")


def planes_variable(file: Location, root: Any, paths: Sequence[str]) -> FileVariable:
    """2-D variables of the open file `root`, as the layers of one. An empty path gives a layer of no data."""
    shape, *others = {root[path].shape for path in paths if path}
    if others or len(shape) != 2:
        raise AvngError(f"{file}: the grids of '{paths[0]}' and the variables beside it do not match")
    planes = tuple(
        (_hdf5_reader(file, path, shape, (_ROWS, _COLUMNS)), packing_in(root[path].attrs)) if path else None
        for path in paths
    )
    return FileVariable(file.name, _PlanesReader(file, (shape[0], len(paths), shape[1]), planes))


# OLD ENTRY, until its users have moved
@dataclass(frozen=True)
class NetcdfRaster:
    """One 3-D variable whose band axis is `band_axis`, or a list of 2-D variables; an empty name is a band of FILL."""

    file: Location
    shape: tuple[int, int, int]
    variables: tuple[str, ...]
    band_axis: int | None = None

    @property
    def has_rows_apart(self) -> bool:
        return False  # its chunks span rows, or its bands lie apart

    def read(self, start: int, out: np.ndarray) -> np.ndarray:
        rows = slice(start, start + len(out))
        with open_netcdf(self.file) as root:
            for band, name in enumerate(self.variables):
                if not name:
                    out[:, band] = FILL
                    continue
                variable = root[name]
                try:
                    stored = variable[:, rows] if self.band_axis == 0 else variable[rows]
                except OSError as error:
                    if error.errno:
                        raise
                    raise AvngError(f"{self.file}: '{name}' is damaged near line {start}") from None
                packing = (variable.attrs.get(key) for key in ("scale_factor", "add_offset", "_FillValue"))
                gain, offset, ignore = (None if value is None else float(np.ravel(value)[0]) for value in packing)
                if self.band_axis is None:
                    to_physical(stored, out[:, band], gain, offset, ignore)
                else:
                    to_physical(np.moveaxis(stored, self.band_axis, 1), out, gain, offset, ignore)
        return out
