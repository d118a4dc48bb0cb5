"""What a SOURCE stands for: an L1 store, a delivery, or an archive that must first be unpacked."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from avng_dask import flight_ids
from avng_dask.errors import AvngError, IncompleteError, RefusedError
from avng_dask.formats.deliveries import archive
from avng_dask.formats.deliveries.assembly import NO_OVERRIDES, Overrides
from avng_dask.formats.deliveries.discovery import SEARCH_DEPTH, Candidate, find_line, only_line, whole_lines
from avng_dask.formats.deliveries.inventory import Role, hinted_role
from avng_dask.raster.products.l1 import L1
from avng_dask.raster.products.product import Product
from avng_dask.settings import Settings
from avng_dask.storage import naming
from avng_dask.storage.location import Location

_ABANDONED_S = 86400

Unpacker = Callable[[Location, Location, str | None], object]
"""Unpacks an archive into a folder: all of it, or the line with the given flight id."""


def overrides_of(settings: Settings) -> Overrides:
    """The settings that choose a line or name its files, in place of what discovery finds."""
    obs, loc, gain = (
        Location.of(file) if file else None for file in (settings.obs_file, settings.loc_file, settings.gain_file)
    )
    return Overrides(settings.line, settings.date, obs, loc, gain, has_elevation=settings.elevation is not None)


def check_no_overrides(source: Location, settings: Settings) -> None:
    """Refuses file overrides in work on many lines, where one line's obs must not be given to all."""
    if overrides_of(settings) != NO_OVERRIDES:
        raise AvngError(f"{source}: the settings line, date, obs_file, loc_file and gain_file are for a single line")


def _is_file(source: Location) -> bool:
    try:
        return source.entry() is not None
    except RefusedError:
        if (source / "zarr.json").visible_entry():  # an L1 store is read by names, and needs no listing
            return False
        raise


def find_source(source: Location, settings: Settings | None = None) -> Candidate | L1:
    """The one line at `source`: an L1 store, a product's current L1, or a delivery, which may be packed."""
    overrides = overrides_of(settings) if settings else NO_OVERRIDES
    if not _is_file(source):
        for place in (source, Product(source).l1):
            if l1 := L1.open(place):
                overrides.check_agrees(source, l1.info.line)
                if overrides.files:
                    raise AvngError(f"{source}: an L1 store holds its own geometry and gains; name the delivery")
                if place != source and Product(source).generations.outdated_by():
                    raise Product(source).needs_delivery("reading its radiance")
                return l1
        if source.name.endswith(".zarr"):
            raise AvngError(f"{source}: not a whole L1 store: zarr.json is missing")
    try:
        return find_line(source, overrides)
    except AvngError:
        if _has_no_l1(Product(source)):
            raise Product(source).needs_delivery("reading its radiance") from None
        raise


def files_of(source: Candidate | L1) -> tuple[Location, ...]:
    """Those that tasks may read."""
    if isinstance(source, L1):
        return (source.where / "zarr.json",)
    return (*source.overrides.files, *(source.root / name for name in source.files))


def _has_no_l1(product: Product) -> bool:
    try:
        return (run := product.current()) is not None and not run.has_l1()
    except (AvngError, OSError):  # it need not be a product at all
        return False


def every_line(source: Location, settings: Settings | None = None) -> list[Candidate | L1]:
    """Each line in a folder or an archive."""
    overrides = overrides_of(settings) if settings else NO_OVERRIDES
    if source.entry() is None and not (source / "zarr.json").entry():
        lines = whole_lines(source, source.files(SEARCH_DEPTH))
        if len(lines) > 1 or any(sum(map(naming.is_archive, found.files)) > 1 for found in lines.values()):
            return [replace(found, overrides=overrides) for found in lines.values()]
    found = find_source(source, settings)
    if isinstance(found, L1) or not found.archive:
        return [found]
    names = archive.names(found.root / found.archive)
    ids = {line for name in names if hinted_role(name) is Role.RADIANCE and (line := flight_ids.line_id(name))}
    return [replace(found, line=line, overrides=replace(overrides, line=line)) for line in sorted(ids)] or [found]


@contextmanager
def unpacked(found: Candidate, scratch: Location, unpack: Unpacker = archive.unpack) -> Iterator[Candidate]:
    """Unpacks an archive into `scratch`, and yields the line in it. The caller removes `scratch` after reading."""
    # Members with no flight id take the archive's, through this folder's name.
    file, folder = found.root / str(found.archive), scratch / (found.line or "delivery")
    try:
        unpack(file, folder, found.overrides.line)
    except AvngError:
        scratch.remove_tree()
        raise
    try:
        yield only_line(folder, folder.files(), found.overrides)
    except AvngError as error:
        scratch.remove_tree()
        # Name the archive, not the scratch folder; and what a whole archive lacks will never arrive.
        kind = AvngError if isinstance(error, IncompleteError) else type(error)
        raise kind(str(error).replace(str(folder), str(file))) from None


class Staging:
    """The folder in which one job unpacks an archive. It lies in OUT, the one place that every worker can reach."""

    def __init__(self, out: Location) -> None:
        self._root = out / ".staging"
        self._folder: Location | None = None

    def new_folder(self) -> Location:
        """Also removes this job's last folder, and those that other jobs abandoned."""
        for folder in self._root.folders():
            created = folder.name.split("-")[0]
            if created.isdigit() and time.time() - int(created) > _ABANDONED_S:
                folder.remove_tree()
        self.remove()
        self._folder = self._root / f"{time.time():.0f}-{uuid.uuid4().hex}"
        return self._folder

    def remove(self) -> None:
        if self._folder:
            self._folder.remove_tree()
            self._folder = None
