"""Takes a line, or each line of a folder, through its stages without Prefect, and into the ledger and catalogue."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from functools import partial
from typing import NamedTuple

from avng_dask.campaign.concurrency import among_others, lines_to_fill, several_at_once
from avng_dask.campaign.ledger import DELIVERY, REPROCESS, Ledger, Record
from avng_dask.correction.atmosphere import read_sources
from avng_dask.correction.line import LineJob
from avng_dask.correction.pieces import split_deliveries
from avng_dask.correction.sources import check_no_overrides, every_line, files_of, find_source
from avng_dask.engine.cluster import connect
from avng_dask.engine.connection import Connection
from avng_dask.engine.reach import Places
from avng_dask.engine.retries import with_retries
from avng_dask.errors import AvngError, PassingError, is_permanent, one_line
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.raster.products.l1 import L1
from avng_dask.result import Result
from avng_dask.science import ScienceSettings
from avng_dask.settings import SETTINGS_NAME, Settings
from avng_dask.storage import naming
from avng_dask.storage.location import Location
from avng_dask.storage.text import read_toml

log = logging.getLogger(__name__)

_UNPACKED_OVER_PACKED = 2  # a guess, since an archive does not say; noisy radiance packs poorly


def process_line(source: Location, out: Location, settings: Settings) -> Result:
    found = find_source(source, settings)
    job = LineJob(found, out, settings)
    _warn_of_unread_settings(found, settings)
    with connect(settings, job.places) as connection:
        return _process(job, found, connection, partial(list_line, out))


def _warn_of_unread_settings(found: Candidate | L1, settings: Settings) -> None:
    """Only the service reads the settings beside a delivery. By hand, the command says what it wants."""
    with suppress(AvngError, OSError):
        if isinstance(found, Candidate) and (file := found.folder / SETTINGS_NAME).visible_entry():
            stated = read_toml(file).keys() & ScienceSettings.model_fields.keys()
            if stated - settings.model_fields_set:
                log.warning("%s: is read only by `avng serve`; to use it here, give it with --config", file)


class _Outcome(NamedTuple):
    """Of one flight id: the pieces that were published, and what stopped the next."""

    results: list[Result]
    failure: Exception | None = None


def process_lines(source: Location, out: Location, settings: Settings, concurrency: int | None = None) -> list[Result]:
    """Every line, `concurrency` at a time. One that fails does not stop the rest, and is raised at the end."""
    from avng_dask.campaign.catalogue import listing_together

    check_no_overrides(source, settings)
    out.check_can_hold_files()
    sources = read_sources(settings)  # once, so that no line's prior depends on which others ended before it
    lines = every_line(source, settings)
    sharing = min(len(lines), concurrency or len(lines))

    def process_pieces(found: Candidate | L1) -> _Outcome:
        results: list[Result] = []
        try:
            for piece in split_deliveries(found) if isinstance(found, Candidate) else [found]:
                _warn_of_unread_settings(piece, settings)
                taken = [Location(each.product).name for each in results]
                job = LineJob(piece, out, among_others(settings, sharing, connection), sources, taken)
                results.append(_process(job, piece, connection, note_change))
        except Exception as error:
            if not connection.is_closed:
                log.warning("%s", one_line(error))
                note_refusal(found, error)
            return _Outcome(results, error)
        return _Outcome(results)

    def note_refusal(found: Candidate | L1, error: Exception) -> None:
        """A line that is refused on sight has no job to record that."""
        if isinstance(found, Candidate) and found.line and is_permanent(error):
            with suppress(AvngError, OSError):
                Ledger(out).write(found.line, Record("failed", found.fingerprint(), one_line(error), True, attempts=1))
                note_change(found.line)

    def most_at_once() -> int:
        return concurrency or min(lines_to_fill(connection), room)

    places, room = Places(tuple(file for found in lines for file in files_of(found)), out), _room_to_unpack(lines, out)
    with connect(settings, places) as connection, listing_together(out) as note_change:
        outcomes = several_at_once(
            process_pieces, lines, connection, most_at_once, progress=settings.progress and sharing > 1
        )
    return _results(source, outcomes)


def _room_to_unpack(lines: list[Candidate | L1], out: Location) -> int:
    """How many of `lines` may be in progress, if their unpacked archives may take half of OUT's free disk."""
    packed = [
        entry.size
        for found in lines
        if isinstance(found, Candidate)
        for name, entry in found.files.items()
        if naming.is_archive(name)
    ]
    if not (out.is_local and any(packed)):
        return len(lines)
    free = shutil.disk_usage(out.nearest_folder().url).free
    return max(free // 2 // (_UNPACKED_OVER_PACKED * max(packed)), 1)


def _results(source: Location, outcomes: list[_Outcome]) -> list[Result]:
    results = [result for each in outcomes for result in each.results]
    failures = [each.failure for each in outcomes if each.failure]
    if not failures:
        return results
    count = f"{len(failures)} of {len(failures) + len(results)} lines"
    kind = AvngError if any(map(is_permanent, failures)) else PassingError
    summary = f"{source}: {count} failed, and {len(results)} were published; the first: {one_line(failures[0])}"
    raise kind(summary) from failures[0]


def list_line(out: Location, line: str) -> None:
    """Brings OUT's index, catalogue and page up to date with a line that has just changed."""
    from avng_dask.campaign.catalogue import update_listings  # its matplotlib must not delay the first tasks

    update_listings(out, line)


def _tracking(found: Candidate | L1, out: Location, line: str) -> AbstractContextManager[dict[str, float]]:
    record = (found.fingerprint(), DELIVERY) if isinstance(found, Candidate) else ("", REPROCESS)
    return Ledger(out).tracking(line, *record) if line else nullcontext({})


def _process(job: LineJob, found: Candidate | L1, connection: Connection, enter: Callable[[str], None]) -> Result:
    """`enter` puts a line in the listings, once the ledger says how it ended."""
    try:
        with _tracking(found, job.out, job.line) as seconds, closing(job):
            run = with_retries(lambda: job.correct(connection, job.ingest(connection)))
            with_retries(lambda: job.publish(connection, run))
            seconds |= job.result(run).seconds
    except AvngError as error:
        if job.line and is_permanent(error):
            with suppress(AvngError, OSError):  # the line's own error is the one to tell
                enter(job.line)
        raise
    with job.timed("publish"):
        with_retries(lambda: enter(run.product.folder.name))
    return job.result(run)
