"""A line's folder under OUT, and the published run inside it."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from avng_dask.errors import AvngError
from avng_dask.raster import zarr
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products import l2
from avng_dask.raster.products.generations import Generations
from avng_dask.raster.products.l1 import L1, GeometryStore, LineStore, check_format
from avng_dask.storage.location import Location, PathLike
from avng_dask.storage.records import read_arrays, write_arrays  # noqa: F401  # FORWARD

if TYPE_CHECKING:
    import xarray as xr

RUN_KEY = re.compile(r"[0-9a-f]{16}")


@dataclass(frozen=True)
class Run:
    folder: Location

    @classmethod
    def find(cls, where: PathLike | Location) -> Run:
        """From a product folder, its item.json, a run's folder or its l2.zarr."""
        place = Location.of(where)
        folder = place.parent if place.name in ("item.json", "l2.zarr") else place
        if run := Product(folder).current():
            return run
        if (folder / "l2.zarr" / "zarr.json").entry():
            return cls(folder)
        raise AvngError(f"{place}: not a published product: it has no item.json")

    @property
    def key(self) -> str:
        return self.folder.name

    @property
    def product(self) -> Product:
        return Product(self.folder.parent)

    @property
    def l2(self) -> Location:
        return self.folder / "l2.zarr"

    @property
    def report(self) -> Location:
        return self.folder / "report.html"

    @property
    def report_json(self) -> Location:
        return self.folder / "report.json"

    @property
    def thumbnail(self) -> Location:
        return self.folder / "thumbnail.png"

    @property
    def overview(self) -> Location:
        return self.folder / "overview.npz"

    @property
    def geometry(self) -> Location:
        """Only in a run that kept no L1."""
        return self.folder / "geometry.zarr"

    def attrs(self) -> dict[str, Any]:
        """L2's attributes, with those that hold JSON parsed."""
        attrs = zarr.read_attrs(self.l2)
        if attrs is None:
            raise AvngError(f"{self.l2}: not a whole Zarr store: zarr.json is missing")
        check_format(self.l2, attrs, "L2", l2.FORMAT_VERSION)
        return attrs | {name: json.loads(attrs[name]) for name in ("line_info", "scene", "provenance", "settings")}

    def info(self) -> LineInfo:
        return LineInfo(**self.attrs()["line_info"])

    def made_from(self) -> L1 | None:
        """None if that L1 is no longer there."""
        return self.product.generations.holding(self.attrs()["provenance"]["input"])

    def has_l1(self) -> bool:
        """False if it kept none, and the line's current L1 is not of its data either."""
        if not zarr.is_committed(self.geometry):
            return True
        return zarr.is_committed(self.product.l1) and not self.product.generations.outdated_by()

    def placed_by(self) -> LineStore | None:
        """Whichever store still holds the line's angles and lookup table."""
        return self.made_from() or GeometryStore.open(self.geometry)

    def open(self, **options: Any) -> xr.Dataset:
        self.attrs()
        return zarr.open_dataset(self.l2, **options)


@dataclass(frozen=True)
class Product:
    folder: Location

    @property
    def generations(self) -> Generations:
        return Generations(self.folder)

    @property
    def l1(self) -> Location:
        """That of the latest delivery to be ingested whole."""
        return self.generations.current()

    @property
    def item(self) -> Location:
        return self.folder / "item.json"

    @property
    def field_data(self) -> Location:
        return self.folder / "field.json"

    @property
    def field_givings(self) -> Location:
        return self.folder / "field-data"

    @property
    def calibration(self) -> Location:
        return self.folder / "calibration"

    def current(self) -> Run | None:
        item = self.item.read_json()
        if item is None:
            return None
        key = item.get("properties", {}).get("avng:run_key") if isinstance(item, dict) else None
        if not isinstance(key, str) or not RUN_KEY.fullmatch(key):
            raise AvngError(f"{self.item}: does not name an avng-dask run")
        return Run(self.folder / key)

    def needs_delivery(self, purpose: str) -> AvngError:
        return AvngError(f"{self.folder}: made with keep_l1=false, so {purpose} needs the delivery; process that again")

    def runs(self) -> list[Run]:
        return [Run(folder) for folder in self.folder.folders() if RUN_KEY.fullmatch(folder.name)]
