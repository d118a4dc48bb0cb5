"""An archive of lines under OUT: what state each is in, and bringing them up to date."""

from __future__ import annotations

import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from distributed import Client

from avng_dask.campaign.ledger import DELIVERY, REPROCESS, Ledger
from avng_dask.correction.inputs import inherited
from avng_dask.correction.line import LineJob, with_retries
from avng_dask.correction.runs import is_made_from
from avng_dask.correction.setup import provenance
from avng_dask.engine.cluster import connect
from avng_dask.errors import AvngError, one_line
from avng_dask.raster import zarr
from avng_dask.raster.products.l1 import L1, GeometryStore
from avng_dask.raster.products.product import Product
from avng_dask.settings import Settings
from avng_dask.storage import naming
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)


def _lines(out: Location) -> list[str]:
    if not out.is_folder():
        raise AvngError(f"{out}: no such folder")
    return sorted(filter(naming.is_line_id, {folder.name for folder in out.folders()} | Ledger(out).lines()))


class _Wanted(NamedTuple):
    l1: L1 | None
    """None where the last delivery was not kept."""
    settings: Settings
    is_current: bool


def _wanted(product: Product, settings: Settings, reset: bool) -> _Wanted:
    """A line keeps the settings it was made with, such as a measured AOD, unless they are set anew or `reset`."""
    run, outdated_by = product.current(), product.generations.outdated_by()
    l1 = None if outdated_by else L1.open(product.l1)
    latest = l1 or (GeometryStore.open(run.geometry) if run else None)
    if latest is None and not outdated_by:
        raise AvngError(f"{product.l1}: not a whole L1 store; process the delivery again")
    if run is None or not zarr.is_committed(run.l2):
        return _Wanted(l1, settings, False)
    settings = settings if reset else inherited(run, settings)
    if latest is None:
        return _Wanted(None, settings, False)
    made_from = provenance(latest.info, outdated_by or latest.identity, settings)
    return _Wanted(l1, settings, is_made_from(run, made_from))


def line_status(out: Location, line: str, settings: Settings) -> dict[str, Any]:
    product, ledger = Product(out / line), Ledger(out)
    delivery, reprocess = (ledger.read(line, job) for job in (DELIVERY, REPROCESS))
    key = None
    try:
        key = run.key if (run := product.current()) else None
        wanted = _wanted(product, settings, False)
        state, reason = ("done", "") if wanted.is_current else ("stale", "" if key else "not yet corrected")
        if wanted.l1 is None and not wanted.is_current:
            reason = one_line(product.needs_delivery("reprocessing"))
    except AvngError as error:
        state, reason = "failed", one_line(error)
    if any(record and record.alive for record in (delivery, reprocess)):
        state, reason = "running", ""
    elif delivery and (
        delivery.state == "waiting" or delivery.permanent or (delivery.state == "failed" and state != "done")
    ):
        state, reason = delivery.state, delivery.reason
    elif reprocess and reprocess.state == "failed":
        state, reason = "failed", reprocess.reason
    elif delivery and delivery.state == "running" and state != "done":
        state, reason = "failed", "interrupted"
    return {"flight_id": line, "state": state, "run_key": key, "reason": reason}


def status(out: Location, settings: Settings) -> list[dict[str, Any]]:
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda line: line_status(out, line, settings), _lines(out)))


class Filter(NamedTuple):
    patterns: tuple[str, ...] = ()
    since: date | None = None
    until: date | None = None

    def admits(self, line: str) -> bool:
        start = naming.start_time(line)
        in_time = start is None or (self.since or date.min) <= start.date() <= (self.until or date.max)
        return in_time and (not self.patterns or any(fnmatchcase(line, pattern) for pattern in self.patterns))


def _prune(product: Product, dry_run: bool) -> list[str]:
    old = set(product.runs()) - {product.current()}
    if not dry_run:
        for run in old:
            zarr.remove(run.l2)
            zarr.remove(run.geometry)
            run.folder.remove_tree()
        product.generations.remove_abandoned()
    return [f"{product.folder.name}/{run.key}" for run in old]


def reprocess(
    out: Location,
    settings: Settings,
    chosen: Filter,
    concurrency: int,
    *,
    dry_run: bool = False,
    prune: bool = False,
    reset: bool = False,
) -> dict[str, Any]:
    from avng_dask.campaign.catalogue import update_listings

    ledger = Ledger(out)
    summary: dict[str, Any] = {"published": [], "current": [], "stale": [], "running": [], "failed": {}, "pruned": []}

    def survey(line: str) -> tuple[L1, Settings] | None:
        product = Product(out / line)
        if ledger.is_running(line):
            summary["running"].append(line)
        elif product.folder.is_folder():
            try:
                l1, own, current = _wanted(product, settings, reset)
                if l1 is None and not current:
                    raise product.needs_delivery("reprocessing")
            except AvngError as error:
                if product.folder.files():  # some stores keep a folder whose files were all removed
                    summary["failed"][line] = one_line(error)
                return None
            summary["current" if current else "stale"].append(line)
            if current and not dry_run and ledger.read(line, REPROCESS):
                ledger.forget(line, REPROCESS)  # whatever once stopped it is over
            return (l1, own) if l1 and not current else None
        return None

    def redo(l1: L1, own: Settings, client: Client) -> None:
        line = l1.where.parent.name
        try:
            with ledger.tracking(line, job=REPROCESS):
                job = LineJob(l1, out, own.model_copy(update={"progress": False}))
                with_retries(lambda: job.publish(job.correct(client, job.ingest(client)), list_out=False))
        except Exception as error:  # one line's failure must not stop the rest
            summary["failed"][line] = one_line(error)
        else:
            summary["published"].append(line)
            log.info("%s: published", line)
        summary["stale"].remove(line)

    with ThreadPoolExecutor(8) as pool:
        stale = [found for found in pool.map(survey, filter(chosen.admits, _lines(out))) if found]
    if stale and not dry_run:
        with connect(settings) as client, ThreadPoolExecutor(concurrency) as pool:
            list(pool.map(lambda found: redo(found[0], found[1], client), stale))
    # Even with nothing published: an earlier run may have stopped short of this, or lines were moved in or out.
    if (stale or summary["current"]) and not dry_run:
        with_retries(lambda: update_listings(out))
    for line in [*summary["published"], *summary["current"]] if prune else ():
        if not ledger.is_running(line):
            summary["pruned"] += _prune(Product(out / line), dry_run)
    return {name: dict(sorted(found.items())) if name == "failed" else sorted(found) for name, found in summary.items()}
