"""NetCDF, classic or with groups, and the HDF5 products that bear NetCDF-4's mark."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.raster import maps
from avng_dask.raster.formats import neon, tanager
from avng_dask.raster.formats.base import SOFTWARE, RasterFormat
from avng_dask.raster.formats.hdf5 import hdf5_reader, open_hdf5
from avng_dask.raster.formats.netcdf_groups import Groups
from avng_dask.raster.formats.netcdf_writing import write_netcdf
from avng_dask.raster.frame import Window
from avng_dask.raster.image import POSITION, Image, Reader
from avng_dask.raster.stacking import OpeningReader
from avng_dask.storage import outputs
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    import xarray as xr

    from avng_dask.raster.datasets import Dims

_HDF5_MARK = b"\x89HDF"
_CLASSIC_MARKS, _CDF5_MARK = (b"CDF\x01", b"CDF\x02"), b"CDF\x05"
_AS_STORED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)
_NOT_A_COORDINATE = "_nc4_non_coord_"  # starts the HDF5 name of a variable that only shares a dimension's name


def _mended(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """UTF-8 that a file labels as ASCII, such as a degree sign in its CRS, is read as stray bytes."""
    return {
        key: value.encode(errors="surrogateescape").decode(errors="replace") if isinstance(value, str) else value
        for key, value in attrs.items()
    }


@contextmanager
def _reading_metadata(file: Location) -> Iterator[None]:
    """The libraries meet a damaged file with all these errors."""
    try:
        yield
    except AvngError:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError) as error:
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise
        raise AvngError(f"{file}: not a readable NetCDF or HDF5 file; is it cut off?") from None


@contextmanager
def _opened(file: Location, *, is_classic: bool) -> Iterator[dict[str, xr.Dataset]]:
    """Each group by its path, as stored."""
    import xarray as xr

    with file.open() as stream, ExitStack() as stack:
        with _reading_metadata(file):
            if is_classic:
                groups = {"/": xr.open_dataset(file.url if file.is_local else stream, engine="scipy", **_AS_STORED)}
            else:
                groups = xr.open_groups(stream, engine="h5netcdf", phony_dims="sort", **_AS_STORED)
        for group in map(stack.enter_context, groups.values()):
            group.attrs = _mended(group.attrs)
            for variable in group.variables.values():
                variable.attrs = _mended(variable.attrs)
        yield groups


@dataclass(frozen=True)
class _ClassicReader(OpeningReader):
    """For NetCDF-3, which h5py cannot read. xarray takes far longer to open it for each window."""

    file: Location
    name: str
    dims: Dims

    def opened(self) -> AbstractContextManager[Any]:
        return _opened(self.file, is_classic=True)

    def stored_in(self, root: Any, window: Window, index: np.ndarray) -> np.ndarray:
        return self.dims.arranged(self.dims.cut(root["/"].variables[self.name], window, index)).copy()


def _classic_image(file: Location) -> Image:
    from avng_dask.raster.datasets import image_of

    with _opened(file, is_classic=True) as groups:
        return image_of(
            groups["/"], str(file), lambda name, dims: _ClassicReader(file, name, dims), may_be_cropped=True
        )


def _arrays(root: Any) -> dict[str, bool]:
    """The path of each array in the open HDF5 file, and whether it defines a dimension."""
    import h5py

    found: dict[str, bool] = {}
    root.visititems(
        lambda path, item: found.update({f"/{path}": item.is_scale} if isinstance(item, h5py.Dataset) else {})
    )
    return found


def _group_image(file: Location, groups: Groups, group: str, arrays: dict[str, bool]) -> Image:
    from avng_dask.raster.datasets import image_of

    scope = groups.scope(group)

    def reader(name: str, dims: Dims) -> Reader:
        renamed, plain = (posixpath.join(scope.groups[name], start + name) for start in (_NOT_A_COORDINATE, ""))
        variable = scope.dataset.variables[name]
        axes = tuple(dims.index(dim) if dim in dims else None for dim in variable.dims)
        return hdf5_reader(file, renamed if renamed in arrays else plain, variable.shape, axes)

    return image_of(scope.dataset, str(file), reader, may_be_cropped=True)


def _place(image: Image) -> tuple[Any, ...]:
    """It is equal for two images of one file that have the same pixels."""
    positions = [image.variables[name].reader for name in POSITION] if image.has_positions else None
    return image.frame.shape, image.frame.grid or positions


def _grouped_image(file: Location, arrays: dict[str, bool]) -> Image:
    """The main group's image, with the cubes of other groups that lie on its pixels, each with its own bands."""
    with _opened(file, is_classic=False) as datasets:
        groups = Groups(str(file), datasets, frozenset(path for path, is_dimension in arrays.items() if is_dimension))
        main = groups.main()
        image = _group_image(file, groups, main, arrays)
        variables = dict(image.variables)
        for group in (group for group in groups.with_cubes() if group != main):
            with suppress(AvngError):  # such as a table of calibration, which is no image
                other = _group_image(file, groups, group, arrays)
                if _place(other) == _place(image):
                    variables |= {name: each for name, each in other.variables.items() if name not in variables}
        return replace(image, variables=variables)


def _open_image(file: Location) -> Image:
    mark = outputs.head(file, len(_HDF5_MARK))
    if mark == _CDF5_MARK:
        raise AvngError(f"{file}: NetCDF's CDF-5 format is not read; convert it with `nccopy -k nc4`")
    if mark in _CLASSIC_MARKS:
        return replace(_classic_image(file), files=(file,))
    with open_hdf5(file) as root, _reading_metadata(file):
        if product := neon.image_in(file, root) or tanager.image_in(file, root):
            return product
        arrays = _arrays(root)
    return replace(_grouped_image(file, arrays), files=(file,))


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
        return head is not None and head.startswith((_HDF5_MARK, _CDF5_MARK, *_CLASSIC_MARKS))

    def is_export(self, file: Location) -> bool:
        return _attribute(file, "source").startswith(SOFTWARE)

    def is_map(self, file: Location) -> bool:
        return maps.MADE_BY in _attribute(file, "history")

    def seems_edited(self, file: Location) -> bool:
        """We write with h5netcdf, and text as characters. xarray writes it as strings, and netCDF-C signs its files."""
        with open_hdf5(file) as root:
            return isinstance(root.attrs.get("source"), str) or "h5netcdf" not in str(root.attrs.get("_NCProperties"))


FORMATS = (Netcdf(),)
