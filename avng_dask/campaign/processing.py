"""Takes a line, or each line of a folder, through its stages without Prefect, and into the ledger and catalogue."""

from __future__ import annotations

import logging
from collections.abc import Collection
from contextlib import closing, nullcontext
from typing import Any

from avng_dask.campaign.ledger import DELIVERY, REPROCESS, Ledger
from avng_dask.correction.atmosphere import read_sources
from avng_dask.correction.line import LineJob
from avng_dask.correction.pieces import split_deliveries
from avng_dask.correction.sources import check_no_overrides, every_line, find_source
from avng_dask.engine.cluster import connect
from avng_dask.engine.retries import with_retries
from avng_dask.errors import AvngError, one_line
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.raster.products.l1 import L1
from avng_dask.raster.products.product import Run
from avng_dask.result import Result
from avng_dask.settings import Settings
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)


def process_line(source: Location, out: Location, settings: Settings) -> Result:
    return _process(find_source(source, settings), out, settings)


def process_lines(source: Location, out: Location, settings: Settings) -> list[Result]:
    """Every line in turn. One that fails does not stop the rest, and is raised at the end."""
    check_no_overrides(source, settings)
    out.check_can_hold_files()
    read_sources(settings)  # a bad file would otherwise fail each line in turn
    results, failures = [], []
    for found in every_line(source, settings):
        taken: list[str] = []
        try:
            for piece in split_deliveries(found) if isinstance(found, Candidate) else [found]:
                results.append(_process(piece, out, settings, taken))
                taken.append(Location(results[-1].product).name)
        except AvngError as error:
            log.warning("%s", error)
            failures.append(one_line(error))
    if failures:
        count = f"{len(failures)} of {len(failures) + len(results)} lines"
        raise AvngError(f"{source}: {count} failed, and {len(results)} were published; the first: {failures[0]}")
    return results


def publish_and_list(job: LineJob, run: Run) -> dict[str, Any]:
    """Publishes the run, enters it in OUT's catalogue, and returns report.json."""
    from avng_dask.campaign.catalogue import (
        update_listings,  # it loads matplotlib, which must not delay the first tasks
    )

    report = job.publish(run)
    with job.timed("publish"):
        update_listings(run.product.folder.parent, run.product.folder.name)
    return report


def _process(found: Candidate | L1, out: Location, settings: Settings, taken: Collection[str] = ()) -> Result:
    job = LineJob(found, out, settings, taken=taken)
    record = (found.fingerprint(), DELIVERY) if isinstance(found, Candidate) else ("", REPROCESS)
    with (
        connect(settings, job.places) as connection,
        Ledger(out).tracking(job.line, *record) if job.line else nullcontext(),
        closing(job),
    ):
        run = with_retries(lambda: job.correct(connection, job.ingest(connection)))
        with_retries(lambda: publish_and_list(job, run))
    return job.result(run)
