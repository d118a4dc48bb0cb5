"""A job's source: opened, inspected, unpacked if need be, and compared with what OUT holds already."""

from __future__ import annotations

import time
import uuid

import numpy as np

from avng_dask.correction import survey
from avng_dask.correction.ingest import Origin, current_l1
from avng_dask.correction.inspection import check_magnitude, describe, mended
from avng_dask.correction.setup import check_named_files
from avng_dask.correction.sources import Unpacker, unpacked
from avng_dask.errors import DamagedError
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.raster import zarr
from avng_dask.raster.products.l1 import L1, GeometryStore, LineStore
from avng_dask.raster.products.product import Product, Run
from avng_dask.settings import Settings
from avng_dask.storage.location import Location

_ABANDONED_S = 86400


class Intake:
    """An archive has no `info` until it is unpacked, or its L1 is found."""

    def __init__(self, source: Candidate | L1, out: Location, settings: Settings) -> None:
        self.source, self._out, self._settings = source, out, settings
        self._staging: Location | None = None
        self._reader: Delivery | L1 | None = None
        if isinstance(source, L1):
            self._reader, self.info = source, source.info
            if settings.radiance_units:
                self._check_units(source)
        elif not source.archive:
            self._inspect(source)

    def _inspect(self, found: Candidate) -> None:
        delivery = mended(found.open())
        self._reader, self.info = delivery, describe(delivery, self._settings)
        check_named_files(self.info, self._settings)

    def _check_units(self, l1: L1) -> None:
        start = l1.info.lines // 2 // l1.info.block_rows * l1.info.block_rows
        with np.errstate(all="ignore"):
            for _, block in survey.read_blocks(range(start, start + 1), l1, l1.info):
                check_magnitude(l1.where, block, l1.info, self._settings)

    @property
    def line(self) -> str:
        return self.info.line if self._reader or not isinstance(self.source, Candidate) else self.source.line

    @property
    def product(self) -> Product:
        return Product(self._out / self.line)

    def origin(self, unpack: Unpacker) -> Origin:
        if isinstance(self.source, Candidate) and self.source.archive:
            self._unpack(self.source, unpack)
        assert self._reader is not None
        return Origin(self._reader, self.info, self._fingerprint())

    def _unpack(self, packed: Candidate, unpack: Unpacker) -> None:
        """Into OUT, the one place that every worker can reach."""
        for folder in (self._out / ".staging").folders():
            if folder.name.split("-")[0].isdigit() and time.time() - int(folder.name.split("-")[0]) > _ABANDONED_S:
                folder.remove_tree()
        self.close()
        self._staging = self._out / ".staging" / f"{time.time():.0f}-{uuid.uuid4().hex}"
        with unpacked(packed, self._staging, unpack) as found:
            self._inspect(found)

    def _fingerprint(self) -> str:
        if isinstance(self.source, Candidate) and self.source.archive:
            return self.source.archive_fingerprint()
        assert self._reader is not None
        return self._reader.source_fingerprint if isinstance(self._reader, L1) else self._reader.fingerprint

    def _is_of_source(self, stored: LineStore) -> bool:
        if isinstance(self.source, L1):
            return self.source.identity == stored.identity
        same_units = self._settings.radiance_units in (None, stored.info.radiance_units)
        return same_units and stored.source_fingerprint == self._fingerprint()

    def is_source(self, l1: L1) -> bool:
        return isinstance(self.source, L1) and self.source.where == l1.where

    def finished_l1(self) -> L1 | None:
        """The line's L1, if an earlier run made it from this source."""
        current = current_l1(self.product) if self.line else None
        if not (current and self._is_of_source(current)):
            return None
        generations = self.product.generations
        if self.is_source(current):
            if generations.outdated_by():
                raise self.product.needs_delivery("reprocessing")
        elif zarr.is_whole(current.where):
            generations.reinstate()
        else:
            return None
        self.info = current.info
        generations.release(Origin.of(current).delivery)
        return current

    def finished_geometry(self, run: Run) -> GeometryStore | None:
        """That of `run`, if it was made from this source."""
        try:
            stored = GeometryStore.open(run.geometry)
        except DamagedError:
            return None
        if not (stored and self._is_of_source(stored) and zarr.is_whole(stored.where)):
            return None
        self.info = stored.info
        return stored

    def close(self) -> None:
        if self._staging:
            self._staging.remove_tree()
            self._staging = None
