"""Tells what a location holds, and opens it as an Image."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable

import xarray as xr

from avng_dask.errors import AvngError
from avng_dask.raster import maps, zarr
from avng_dask.raster.datasets import StoreReader, image_of, open_object
from avng_dask.raster.formats.banded import open_envi_image, open_tiff_image
from avng_dask.raster.formats.netcdf_image import CLASSIC_MARK, open_netcdf_image
from avng_dask.raster.image import Image
from avng_dask.raster.products.product import Run
from avng_dask.raster.zarr_direct import AS_STORED, open_stored
from avng_dask.raster.zarr_store import LocationStore
from avng_dask.storage import naming
from avng_dask.storage.location import Location, PathLike

ImageSource = PathLike | Location | xr.Dataset | xr.DataArray

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_MARK = b"\x89HDF"


def _of_store(dataset: xr.Dataset, where: Location) -> Image:
    image = image_of(
        dataset, str(where), lambda key, dims: StoreReader(dataset.variables[key], dims), may_be_cropped=True
    )
    return dataclasses.replace(image, files=(where,))


def _open_product(where: Location) -> Image:
    run = Run.find(where)
    frame = dataclasses.replace(run.info().frame, name=str(where))
    dataset = open_stored(run.l2)
    image = image_of(
        dataset, str(where), lambda key, dims: StoreReader(dataset.variables[key], dims), may_be_cropped=False
    )
    return dataclasses.replace(image, frame=frame, files=(run.product.folder,), run=run)


def _open_zarr(where: Location) -> Image:
    attrs = zarr.read_attrs(where) or {}
    if attrs.get("avng_level") == "L1":
        raise AvngError(f"{where}: holds radiance; correct it first, with `avng process`")
    if maps.is_map(attrs):
        maps.check_format(where, attrs)
    if maps.is_ours(where):  # a copy that xarray saved may rightly lack chunks
        return _of_store(open_stored(where), where)
    with warnings.catch_warnings(action="ignore"):  # of metadata that is not consolidated
        return _of_store(xr.open_zarr(where.url if where.is_local else LocationStore(where), **AS_STORED), where)  # type: ignore[arg-type]


def _head(file: Location) -> bytes:
    with file.open() as stream:
        return stream.read(len(_HDF5_MARK))


def _has_header(file: Location) -> bool:
    stems = {file.name, naming.stem(file.name)}
    return any((file.parent / f"{stem}{end}").visible_entry() for stem in stems for end in (".hdr", ".HDR"))


def _with_planes(image: Image, opener: Callable[[Location], Image]) -> Image:
    """A cube that we wrote as GeoTIFF or ENVI has its flags in a second file."""
    file = maps.planes_file(image.files[-1])
    is_our_cube = any(variable.bands and "long_name" in variable.attrs for variable in image.variables.values())
    if not is_our_cube or not file.visible_entry():
        return image
    planes = opener(file)
    if (planes.frame.shape, planes.frame.grid) != (image.frame.shape, image.frame.grid):
        return image
    own = {name: variable for name, variable in planes.variables.items() if not variable.bands}
    return dataclasses.replace(image, variables=own | image.variables, files=(*image.files, *planes.files))


def is_image(where: Location) -> bool:
    """An ENVI spectral library passes for one too."""
    if not where.visible_entry():
        return any(
            (where / name).visible_entry() for name in ("item.json", "zarr.json", ".zgroup", "l2.zarr/zarr.json")
        )
    is_marked = _head(where).startswith((*_TIFF_MARKS, _HDF5_MARK, CLASSIC_MARK))
    return is_marked or where.name == "item.json" or naming.is_header(where.name) or _has_header(where)


def open_image(source: ImageSource) -> Image:
    """A product, a Zarr store, an ENVI, GeoTIFF or NetCDF file, or an xarray object."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        return open_object(source)
    where = Location.of(source)
    if where.name != "item.json" and where.visible_entry():
        head = _head(where)
        if head.startswith(_TIFF_MARKS):
            return _with_planes(open_tiff_image(where), open_tiff_image)
        if head.startswith((_HDF5_MARK, CLASSIC_MARK)):
            return dataclasses.replace(open_netcdf_image(where, head), files=(where,))
        if naming.is_header(where.name) or _has_header(where):
            return _with_planes(open_envi_image(where), open_envi_image)
        raise AvngError(f"{where}: is no GeoTIFF or NetCDF file, and has no ENVI header (.hdr) beside it")
    if where.name in ("item.json", "l2.zarr") or any(
        (where / name).entry() for name in ("item.json", "l2.zarr/zarr.json")
    ):
        return _open_product(where)
    if zarr.is_committed(where) or (where / ".zgroup").entry():
        return _open_zarr(where)
    if _has_header(where):
        return _with_planes(open_envi_image(where), open_envi_image)
    cause = "is a folder, but no published product or whole Zarr store" if where.is_folder() else "no such file"
    raise AvngError(f"{where}: {cause}")
