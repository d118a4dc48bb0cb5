"""Opens a file, a store or an xarray object as an Image, in whichever format recognises it."""

from __future__ import annotations

import dataclasses
import os
from typing import TYPE_CHECKING, TypeAlias

from avng_dask.errors import AvngError
from avng_dask.raster import maps
from avng_dask.raster.formats.base import HEAD_BYTES, RasterFormat
from avng_dask.raster.formats.registry import all_formats
from avng_dask.raster.image import Image
from avng_dask.storage.location import Location, PathLike
from avng_dask.storage.manifests import check_not_cut_short

if TYPE_CHECKING:
    import xarray as xr

ImageSource: TypeAlias = "PathLike | Location | xr.Dataset | xr.DataArray"


def _head(where: Location) -> bytes | None:
    """None unless `where` is a file."""
    if not where.visible_entry():
        return None
    with where.open() as stream:
        return stream.read(HEAD_BYTES)


def _with_planes(image: Image, file_format: RasterFormat) -> Image:
    """Adds the flags and other planes that we wrote into a second file beside a cube."""
    file = maps.planes_file(image.files[-1])
    is_our_cube = any(variable.bands and "long_name" in variable.attrs for variable in image.variables.values())
    if not is_our_cube:
        return image
    if not file.visible_entry():
        check_not_cut_short(image.files[-1], file)
        return image
    planes = file_format.open(file)
    if (planes.frame.shape, planes.frame.grid) != (image.frame.shape, image.frame.grid):
        return image
    own = {name: variable for name, variable in planes.variables.items() if not variable.bands}
    return dataclasses.replace(image, variables=own | image.variables, files=(*image.files, *planes.files))


def is_image(where: Location) -> bool:
    """Whether `where` itself is a raster of any format. An ENVI spectral library passes for one too."""
    head = _head(where)
    candidates = (each for each in all_formats() if head is not None or not each.is_known_by_neighbour)
    return any(each.recognises(where, head) for each in candidates)


def open_image(source: ImageSource) -> Image:
    """A product, a Zarr store, a file in one of the `formats`, or an xarray object. No pixels are read yet."""
    if not isinstance(source, str | os.PathLike | Location):
        import xarray as xr

        from avng_dask.raster.datasets import open_object

        if isinstance(source, xr.Dataset | xr.DataArray):
            return open_object(source)
    where = Location.of(source)
    head = _head(where)
    for file_format in all_formats():
        if file_format.recognises(where, head):
            image = file_format.open(where)
            return image if file_format.holds_planes_with_cube else _with_planes(image, file_format)
    if head is not None:
        raise AvngError(f"{where}: is no GeoTIFF or NetCDF file, and has no ENVI header (.hdr) beside it")
    (where / "item.json").entry()  # raises the store's refusal, if that is what hid everything
    cause = "is a folder, but no published product or whole Zarr store" if where.is_folder() else "no such file"
    raise AvngError(f"{where}: {cause}")
