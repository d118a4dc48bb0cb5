"""Zarr: our products and maps, and the stores of other software."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from avng_dask.errors import AvngError
from avng_dask.raster import maps, zarr
from avng_dask.raster.formats.base import RasterFormat
from avng_dask.raster.image import Image
from avng_dask.raster.products.product import Run
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    import xarray as xr


def _holds_any(folder: Location, *names: str) -> bool:
    return any((folder / name).visible_entry() for name in names)


def _image(dataset: xr.Dataset, where: Location, *, may_be_cropped: bool) -> Image:
    from avng_dask.raster.datasets import Dims, StoreReader, image_of

    def reader(key: str, dims: Dims) -> StoreReader:
        return StoreReader(dataset.variables[key], dims, f"{where}: {key!r}")

    return image_of(dataset, str(where), reader, may_be_cropped=may_be_cropped)


class Product(RasterFormat):
    """The L2 of a product, named by the line's folder, its item.json, a run's folder or its l2.zarr."""

    def recognises(self, where: Location, head: bytes | None) -> bool:
        if where.name in ("item.json", "l2.zarr"):
            return True
        return head is None and _holds_any(where, "item.json", "l2.zarr/zarr.json")

    def open(self, where: Location) -> Image:
        from avng_dask.raster.zarr_dataset import open_stored

        run = Run.find(where)
        frame = replace(run.info().frame, name=str(where))
        image = _image(open_stored(run.l2), where, may_be_cropped=False)
        return replace(image, frame=frame, files=(run.product.folder,), run=run)


class Zarr(RasterFormat):
    suffixes = (".zarr",)
    is_store = True

    def recognises(self, where: Location, head: bytes | None) -> bool:
        return head is None and _holds_any(where, "zarr.json", ".zgroup")

    def open(self, where: Location) -> Image:
        from avng_dask.raster.zarr_dataset import AS_STORED, open_foreign, open_stored

        attrs = zarr.read_attrs(where) or {}
        if attrs.get("avng_level") == "L1":
            raise AvngError(f"{where}: holds radiance; correct it first, with `avng process`")
        if maps.is_map(attrs):
            maps.check_format(where, attrs)
        # A copy that xarray saved has our attributes, but not our mark, and may rightly lack chunks.
        dataset = open_stored(where) if self.is_map(where) else open_foreign(where, **AS_STORED)
        return replace(_image(dataset, where, may_be_cropped=True), files=(where,))

    def is_map(self, file: Location) -> bool:
        return maps.is_ours(file)

    def seems_edited(self, file: Location) -> bool:
        """xarray replaces the attributes when it adds a variable. What a killed run left has no metadata at all."""
        attrs = zarr.read_attrs(file)
        return attrs is not None and not maps.is_map(attrs)


FORMATS = (Product(), Zarr())  # in this order, since a product's l2.zarr is both
