"""NetCDF files as Images. JPL's keep the cube and its wavelengths in groups."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from avng_dask.errors import AvngError
from avng_dask.raster.datasets import Dims, image_of
from avng_dask.raster.formats.netcdf import open_netcdf
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, Reader
from avng_dask.storage.location import Location

CLASSIC_MARK = b"CDF"


def _mended(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """UTF-8 that a file labels as ASCII, such as a degree sign in its CRS, is read as stray bytes."""
    return {
        key: value.encode(errors="surrogateescape").decode(errors="replace") if isinstance(value, str) else value
        for key, value in attrs.items()
    }


@contextmanager
def _flattened(file: Location) -> Iterator[xr.Dataset]:
    """The variables of every group, as stored. Of two with one name, the one nearer the root counts."""
    as_stored = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "decode_coords": False}
    with file.open() as stream, ExitStack() as stack:
        is_classic = stream.read(len(CLASSIC_MARK)) == CLASSIC_MARK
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
class _Reader(Reader):
    """Opens the file for each window, since an open one cannot be sent to a worker."""

    file: Location
    name: str
    dims: Dims
    path: str | None
    """Within a NetCDF-4 file, where h5py reads it far sooner than xarray opens it."""
    order: tuple[object, ...]

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        if self.path is None:
            with _flattened(self.file) as dataset:
                return self.dims.arranged(self.dims.cut(dataset.variables[self.name], window, index)).copy()
        is_last = self.order[-1] == self.dims.layer  # then a choice of layers is slower than all between them
        layers = slice(index[0], index[-1] + 1) if is_last or index[-1] - index[0] + 1 == len(index) else index
        chosen = {self.dims.layer: layers, self.dims.row: window.rows, self.dims.column: window.columns}
        with open_netcdf(self.file) as root:
            try:
                stored = root[self.path][tuple(chosen.get(dim, 0) for dim in self.order)]
            except OSError as error:
                if error.errno:
                    raise
                raise AvngError(f"{self.file}: '{self.name}' is damaged near line {window.rows.start}") from None
        values = self.dims.arranged(xr.Variable([dim for dim in self.order if dim in chosen], stored))
        return values[index - index[0]] if is_last else values


def _paths(file: Location) -> dict[str, str]:
    """Of each variable by its name, preferring those nearer the root."""
    import h5py

    found: list[str] = []
    with open_netcdf(file) as root:
        root.visititems(lambda path, item: found.append(path) if isinstance(item, h5py.Dataset) else None)
    return {path.rsplit("/", 1)[-1]: path for path in sorted(found, key=lambda path: -path.count("/"))}


def open_netcdf_image(file: Location, head: bytes) -> Image:
    with _flattened(file) as dataset:
        paths = {} if head.startswith(CLASSIC_MARK) else _paths(file)

        def reader(name: str, dims: Dims) -> Reader:
            return _Reader(file, name, dims, paths.get(name), dataset.variables[name].dims)

        return image_of(dataset, str(file), reader, may_be_cropped=True)
