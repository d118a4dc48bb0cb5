"""Choosing lines by place and date."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime

import shapely

from avng_dask import flight_ids
from avng_dask.errors import AvngError
from avng_dask.raster.products.product import Product
from avng_dask.storage.location import Location


def _day(given: str | date | None) -> date | None:
    if given is None or isinstance(given, date):
        return given.date() if isinstance(given, datetime) else given
    try:
        return date.fromisoformat(str(given).strip())
    except ValueError:
        raise AvngError(f"the date {str(given)[:60]!r} must be written as 2016-02-10") from None


@dataclass(frozen=True)
class Selection:
    """Which lines are wanted. `bbox` is west, south, east and north, in degrees."""

    bbox: tuple[float, ...] | None
    start: date | None
    end: date | None
    """In UTC, and included."""

    @classmethod
    def of(cls, bbox: Sequence[float] | None, start: str | date | None, end: str | date | None) -> Selection:
        """From the user's arguments, which it checks."""
        if bbox is not None and not (
            len(bbox) == 4 and -180 <= bbox[0] <= bbox[2] <= 360 and -90 <= bbox[1] <= bbox[3] <= 90
        ):
            raise AvngError(f"the box {tuple(bbox)} must be west, south, east, north in degrees")
        first, last = _day(start), _day(end)
        if first and last and last < first:
            raise AvngError(f"the dates end on {last}, before they start on {first}")
        return cls(None if bbox is None else tuple(map(float, bbox)), first, last)

    @property
    def area(self) -> shapely.Geometry:
        """The box, and the same box a turn to the west, since one across the antimeridian ends east of 180."""
        west, south, east, north = self.bbox or (-180, -90, 180, 90)
        corners = ([(west - turn, south), (east - turn, north)] for turn in (0, 360))
        return shapely.union_all([shapely.multipoints(each).envelope for each in corners])

    def takes_date(self, line: str | None, name: str) -> bool:
        """Whether the line with this flight id was flown within the dates. `name` is for the refusal."""
        if self.start is None and self.end is None:
            return True
        flown = flight_ids.start_time(line) if line else None
        if flown is None:
            raise AvngError(f"{name}: has no flight id, so it cannot be chosen by date")
        return (self.start or date.min) <= flown.date() <= (self.end or date.max)

    def takes_product(self, folder: Location) -> bool:
        """Whether a product is wanted, by its name and its STAC item, so that the lines left out are not opened."""
        if not flight_ids.is_line_id(folder.name) or not self.takes_date(folder.name, str(folder)):
            return False
        item = Product(folder).item.read_json()
        if item is None or self.bbox is None:
            return item is not None
        try:
            outline = shapely.geometry.shape(item["geometry"])
        except (KeyError, TypeError, AttributeError, ValueError, shapely.errors.ShapelyError):
            raise AvngError(f"{Product(folder).item}: has no readable footprint") from None
        return bool(outline.intersects(self.area))


def campaign_at(source: object) -> Location | None:
    """`source` if it is an OUT: a folder that holds lines, and is neither a product nor a store itself."""
    if not isinstance(source, str | os.PathLike | Location):
        return None
    where = Location.of(source)
    if flight_ids.is_line_id(where.name) and Product(where).item.visible_entry():
        return None
    if where.name.lower().endswith(".zarr") or where.visible_entry():
        return None
    try:
        products = (Product(folder) for folder in where.folders() if flight_ids.is_line_id(folder.name))
        return where if any(product.item.entry() for product in products) else None
    except (PermissionError, AvngError):  # a place that cannot be listed may still be read by names
        return None
