"""Keeping a line as L1. The L1 that it had stays whole, and current, until the new one is."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, TypeVar

from distributed import Future

from avng_dask.correction import survey
from avng_dask.correction.survey import Receipt
from avng_dask.engine.cluster import Tasks
from avng_dask.errors import AvngError, DamagedError, PassingError, is_permanent
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.raster import zarr
from avng_dask.raster.line import LineInfo
from avng_dask.raster.lookup import LookupTable
from avng_dask.raster.products import l1
from avng_dask.raster.products.l1 import L1, LineStore
from avng_dask.raster.products.product import Product
from avng_dask.retrieval.setup import Setup
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

Store = TypeVar("Store", bound=LineStore)


class Reading(NamedTuple):
    """What one reading of a line gave. `parts` hold its surveys, on the workers."""

    receipt: Receipt
    parts: list[Future]


class Origin(NamedTuple):
    """Where a line's blocks are read from."""

    reader: Delivery | L1
    info: LineInfo
    fingerprint: str
    """Of the delivered files."""
    checksums: list[str] | None = None
    """None until every block has been read."""

    @classmethod
    def of(cls, stored: L1) -> Origin:
        return cls(stored, stored.info, stored.source_fingerprint, stored.checksums)

    @property
    def delivery(self) -> str:
        """The same for all runs that would write the same L1."""
        return f"{self.fingerprint} {self.info.radiance_units}"

    @property
    def files(self) -> list[str]:
        return self.reader.source_files if isinstance(self.reader, L1) else self.reader.files

    @property
    def identity(self) -> str:
        assert self.checksums is not None
        return l1.identity(self.info, self.checksums)

    def check_unchanged(self) -> None:
        if isinstance(self.reader, Delivery):  # L1 checks each block as it is read
            self.reader.check_unchanged()

    def unwritten(self, kind: type[Store], where: Location) -> Store:
        return kind(where, self.info, [], self.files, self.fingerprint)

    def read_whole(
        self, tasks: Tasks, rows: list[range], copy: LineStore | None, setup: Setup | None, stage: str = "ingest"
    ) -> Reading:
        shared = (None if each is None else tasks.share(each) for each in (self.reader, self.info, copy, setup))
        return _gathered(tasks, stage, tasks.map(stage, survey.ingest_rows, rows, *shared))

    def read_thinned(self, tasks: Tasks, rows: list[range], setup: Setup) -> Reading:
        shared = tasks.share(self.reader), tasks.share(setup)
        return _gathered(tasks, "survey", tasks.map("survey", survey.survey_apart, rows, *shared))

    def commit(self, copy: Store, receipt: Receipt) -> Store:
        lookup = self._usable_lookup()
        self.check_unchanged()
        whole = replace(copy, checksums=receipt.checksums)
        whole.commit(receipt.manifest, lookup)
        return whole

    def _usable_lookup(self) -> LookupTable | None:
        """The correction needs none, so a faulty table costs only the exports' grid."""
        try:
            return self.reader.read_lookup()
        except AvngError as error:
            log.warning("%s; exports will be resampled from latitude and longitude", error)
            return None


def _gathered(tasks: Tasks, stage: str, parts: list[Future]) -> Reading:
    return Reading(Receipt.join(tasks.gather(stage, tasks.map("receipt", Receipt.of, parts))), parts)


def current_l1(product: Product) -> L1 | None:
    """None too if its metadata is damaged, which ingesting the delivery mends."""
    where = product.l1
    try:
        return L1.open(where)
    except DamagedError:
        return None


@contextmanager
def new_l1(product: Product, origin: Origin) -> Iterator[L1]:
    """A store for the body to write, seal and `adopt`."""
    generations = product.generations
    where = generations.place_for(origin.delivery)
    try:
        yield origin.unwritten(L1, where)
    except AvngError as error:
        if is_permanent(error) and not zarr.is_committed(where):
            where.remove_tree()
            generations.release(origin.delivery)
        raise
    generations.release(origin.delivery)


def adopt(product: Product, new: L1, tasks: Tasks, rows: list[range]) -> L1:
    """Makes `new` current. Data that were there already keep their address, and any damage there is mended."""
    current = current_l1(product)
    if current is None or current.where == new.where or current.identity != new.identity:
        product.generations.make_current(new.where)
        return new
    origin = Origin.of(new)
    mended = origin.unwritten(L1, current.where)
    try:
        mended = origin.commit(mended, origin.read_whole(tasks, rows, mended, None).receipt)
    except DamagedError as error:  # a racing run finished the same copy, and removed its source
        raise PassingError(str(error)) from None
    product.generations.reinstate()
    zarr.remove(new.where)
    return mended
