"""A line's path through its stages, and what earlier attempts left in OUT for it to go on from.

    Case                                        The ingest stage         The pass reads   L1 is written
    OUT holds the line's L1                     reads nothing            L1               EARLIER
    The thinned rows suffice, and claim a run   surveys those rows       the source       in the PASS
    Any other line                              reads every block        L1               at INGEST

With `keep_l1=false`, the last two become NEVER: the pass reads the source, and stores its geometry in the run.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from avng_dask.correction.ingest import current_l1
from avng_dask.correction.inspection import Inspected, check_magnitude, inspect_delivery
from avng_dask.correction.pieces import stored_pieces
from avng_dask.correction.provenance import FileVersions, check_named_files
from avng_dask.correction.sources import Staging, Unpacker, unpacked
from avng_dask.correction.survey import LineSurvey, RadianceSource, read_blocks
from avng_dask.errors import DamagedError
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.raster import zarr
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.l1 import L1, GeometryStore, LineStore
from avng_dask.raster.products.product import Product, Run
from avng_dask.settings import Settings
from avng_dask.storage.location import Location


class L1Stage(Enum):
    """When the line's L1 is written."""

    EARLIER = auto()
    INGEST = auto()
    PASS = auto()
    NEVER = auto()


@dataclass(frozen=True)
class Plan:
    """The result of the ingest stage, from which the correct stage goes on."""

    source: RadianceSource
    """What the pass reads."""
    l1: L1Stage
    versions: FileVersions
    """Of the gains and the table. The run's key, its copies and the survey must all come from these versions."""
    survey: LineSurvey | None = None
    """None if the line is still to be surveyed, which a saved scene or a finished L2 makes needless."""
    claimed: Run | None = None
    """The run that the thinned rows claimed. Only then is the content of `source` unknown until the pass ends."""


@dataclass(frozen=True)
class Finished:
    """In place of a plan: an earlier attempt corrected this source without storing L1. Only publishing is left."""

    run: Run


@dataclass(frozen=True)
class Request:
    """A line to be corrected into `out`."""

    source: Candidate | L1
    out: Location
    settings: Settings
    inspected: Inspected | None
    """None for an archive, which cannot be inspected until it is unpacked."""

    @classmethod
    def of(cls, source: Candidate | L1, out: Location, settings: Settings) -> Request:
        """Reads headers and a few rows, so that most bad input is refused before a cluster is needed."""
        out.check_can_hold_files()
        if isinstance(source, Candidate):
            return cls(source, out, settings, None if source.archive else _inspect(source, settings))
        if settings.radiance_units:
            _check_units(source, settings)
        return cls(source, out, settings, Inspected(source, source.info))

    @property
    def line(self) -> str:
        """The flight id. It is empty for an archive whose name holds none."""
        if self.inspected:
            return self.inspected.info.line
        assert isinstance(self.source, Candidate)
        return self.source.line

    def open(self, staging: Staging, unpack: Unpacker, stored_info: LineInfo | None = None) -> RadianceSource:
        """The source, unpacked if it is an archive.

        `stored_info` is how an earlier run described the same files. It prevails, and so do the units given then.
        """
        if self.inspected:
            opened = Inspected(self.inspected.reader, stored_info or self.inspected.info)
        else:
            assert isinstance(self.source, Candidate)
            with unpacked(self.source, staging.new_folder(), unpack) as found:
                opened = _inspect(found, self.settings)
        return RadianceSource(opened.reader, opened.info, opened.files, self._fingerprint(), self.settings.chunk_rows)

    def _fingerprint(self) -> str:
        if self.inspected:
            reader = self.inspected.reader
            return reader.source_fingerprint if isinstance(reader, L1) else reader.fingerprint
        assert isinstance(self.source, Candidate)
        return self.source.archive_fingerprint()

    def _was_stored_as(self, stored: LineStore) -> bool:
        if isinstance(self.source, L1):
            return self.source.identity == stored.identity
        same_units = self.settings.radiance_units in (None, stored.info.radiance_units)
        return same_units and stored.source_fingerprint == self._fingerprint()

    def is_source(self, l1: L1) -> bool:
        """Whether `l1` is the very store that was given, so that nothing can mend it."""
        return isinstance(self.source, L1) and self.source.where == l1.where

    def resume_l1(self) -> L1 | None:
        """The line's L1, if an earlier attempt made it from this source. Finishes that attempt's bookkeeping."""
        return next(filter(None, map(self._resume_l1, self._pieces())), None)

    def _pieces(self) -> Iterable[Product]:
        return stored_pieces(self.out, self.line) if self.line else ()

    def _resume_l1(self, product: Product) -> L1 | None:
        current, generations = current_l1(product), product.generations
        if not (current and self._was_stored_as(current)):
            return None
        if self.is_source(current):
            if generations.outdated_by():
                raise product.needs_delivery("reprocessing")
        elif zarr.is_whole(current.where):
            generations.reinstate()
        else:
            return None
        generations.release(RadianceSource.of(current, None).delivery_id)
        return current

    def stored_geometry(self, run: Run) -> GeometryStore | None:
        """The run's geometry store, if it is whole and was made from this source."""
        try:
            stored = GeometryStore.open(run.geometry)
        except DamagedError:
            return None
        return stored if stored and self._was_stored_as(stored) and zarr.is_whole(stored.where) else None

    def runs_without_l1(self) -> Iterator[tuple[Run, GeometryStore]]:
        """The runs that were made from this source with `keep_l1=false`, under any other settings."""
        for run in (run for product in self._pieces() for run in product.runs()):
            if geometry := self.stored_geometry(run):
                yield run, geometry


def _inspect(found: Candidate, settings: Settings) -> Inspected:
    inspected = inspect_delivery(found, settings)
    check_named_files(inspected.info, settings)
    return inspected


def _check_units(l1: L1, settings: Settings) -> None:
    """Refuses units that do not fit the middle block of `l1`."""
    start = l1.info.lines // 2 // l1.info.block_rows * l1.info.block_rows
    with np.errstate(all="ignore"):
        for _, block in read_blocks(range(start, start + 1), l1, l1.info):
            check_magnitude(l1.where, block, l1.info, settings)
