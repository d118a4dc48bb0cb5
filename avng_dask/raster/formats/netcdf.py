"""NetCDF: read from any group, as JPL's files need, and written after CF."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.nodata import FILL
from avng_dask.raster import maps
from avng_dask.raster.decoding import Packing, packing_in
from avng_dask.raster.formats.base import SOFTWARE, RasterFormat
from avng_dask.raster.formats.netcdf_writing import write_netcdf
from avng_dask.raster.frame import Window
from avng_dask.raster.image import FileReader, FileVariable, Image, Reader, as_slice
from avng_dask.storage import outputs
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    import xarray as xr

    from avng_dask.raster.datasets import Dims

_HDF5_MARK = b"\x89HDF"
_CLASSIC_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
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


def _mended(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """UTF-8 that a file labels as ASCII, such as a degree sign in its CRS, is read as stray bytes."""
    return {
        key: value.encode(errors="surrogateescape").decode(errors="replace") if isinstance(value, str) else value
        for key, value in attrs.items()
    }


@contextmanager
def _flattened(file: Location) -> Iterator[xr.Dataset]:
    """The variables of every group, as stored. Of two with one name, the one nearer the root counts."""
    import xarray as xr

    as_stored = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "decode_coords": False}
    with file.open() as stream, ExitStack() as stack:
        is_classic = stream.read(len(_HDF5_MARK)) in _CLASSIC_MARKS
        stream.seek(0)
        try:
            if is_classic:
                groups = {"/": xr.open_dataset(file.url if file.is_local else stream, engine="scipy", **as_stored)}  # type: ignore[arg-type]
            else:
                groups = xr.open_groups(stream, engine="h5netcdf", phony_dims="sort", **as_stored)  # type: ignore[arg-type]
        except (OSError, ValueError, TypeError, IndexError) as error:
            if getattr(error, "errno", None):  # the disk's fault, and not the file's
                raise
            raise AvngError(f"{file}: not a readable NetCDF file; is it cut off?") from None
        variables: dict[str, xr.Variable] = {}
        sizes: dict[object, int] = {}
        for group in map(stack.enter_context, groups.values()):
            for name, variable in group.variables.items():
                if all(sizes.setdefault(dim, size) == size for dim, size in variable.sizes.items()):
                    variable.attrs = _mended(variable.attrs)
                    variables.setdefault(str(name), variable)
        yield xr.Dataset(variables, attrs=_mended(groups["/"].attrs))


@dataclass(frozen=True)
class _XarrayReader(Reader):
    """For a classic file, which h5py cannot read. xarray takes far longer to open it for each window."""

    file: Location
    name: str
    dims: Dims

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        with _flattened(self.file) as dataset:
            return self.dims.arranged(self.dims.cut(dataset.variables[self.name], window, index)).copy()


def _paths(file: Location) -> dict[str, str]:
    """The HDF5 path of each variable by its name, preferring those nearer the root."""
    import h5py

    found: list[str] = []
    with open_netcdf(file) as root:
        root.visititems(lambda path, item: found.append(path) if isinstance(item, h5py.Dataset) else None)
    return {path.rsplit("/", 1)[-1]: path for path in sorted(found, key=lambda path: -path.count("/"))}


def _open_image(file: Location) -> Image:
    from avng_dask.raster.datasets import image_of

    with _flattened(file) as dataset:
        paths = _paths(file) if outputs.head(file, len(_HDF5_MARK)) == _HDF5_MARK else {}

        def reader(name: str, dims: Dims) -> Reader:
            if name not in paths:
                return _XarrayReader(file, name, dims)
            variable = dataset.variables[name]
            axes = tuple(dims.index(dim) if dim in dims else None for dim in variable.dims)
            return _hdf5_reader(file, paths[name], variable.shape, axes)

        return replace(image_of(dataset, str(file), reader, may_be_cropped=True), files=(file,))


def _attribute(file: Location, name: str) -> str:
    """A global attribute, or nothing."""
    import h5netcdf

    with file.open() as stream:
        try:
            with h5netcdf.File(stream, "r") as root:
                return str(root.attrs.get(name, ""))
        except (OSError, ValueError):  # not HDF5, so not ours
            return ""


class Netcdf(RasterFormat):
    suffixes = (".nc",)
    holds_rotation = False  # CF has no words for it

    open = staticmethod(_open_image)
    write = staticmethod(write_netcdf)

    def recognises(self, where: Location, head: bytes | None) -> bool:
        return head is not None and head.startswith((_HDF5_MARK, *_CLASSIC_MARKS))

    def is_export(self, file: Location) -> bool:
        return _attribute(file, "source").startswith(SOFTWARE)

    def is_map(self, file: Location) -> bool:
        return maps.MADE_BY in _attribute(file, "history")


FORMATS = (Netcdf(),)
