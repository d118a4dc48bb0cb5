"""The lines under OUT: what state each is in, and correcting the stale ones again from their L1."""

from __future__ import annotations

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import date
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, NamedTuple

from avng_dask import flight_ids
from avng_dask.campaign.concurrency import among_others, lines_to_fill, several_at_once
from avng_dask.campaign.ledger import DELIVERY, REPROCESS, Ledger
from avng_dask.correction.atmosphere import Source, evidence_for, read_sources
from avng_dask.correction.line import LineJob
from avng_dask.correction.provenance import inherited_settings, is_made_from, provenance_of
from avng_dask.engine.cluster import connect
from avng_dask.engine.connection import Connection
from avng_dask.engine.reach import Places
from avng_dask.engine.retries import with_retries
from avng_dask.errors import AvngError, one_line
from avng_dask.raster import zarr
from avng_dask.raster.products.l1 import L1, GeometryStore
from avng_dask.raster.products.product import Product
from avng_dask.settings import Settings, explicit
from avng_dask.storage.location import Location
from avng_dask.validation.evidence import read_warnings

log = logging.getLogger(__name__)

_PARALLEL_READS = 8


def _lines(out: Location) -> list[str]:
    if not out.is_folder():
        raise AvngError(f"{out}: no such folder")
    return sorted(filter(flight_ids.is_line_id, {folder.name for folder in out.folders()} | Ledger(out).lines()))


class _Target(NamedTuple):
    """What a line's product should be made from, and whether it already is."""

    l1: L1 | None
    """None where the last delivery was not stored as L1."""
    settings: Settings
    is_current: bool
    sources: list[Source]
    """Of the setting `atmosphere`."""
    warnings: tuple[str, ...] = ()
    """Of those that say nothing of this line."""
    inherited_warnings: tuple[str, ...] = ()
    """Likewise of the sources that the published run was given, unless the setting is given anew."""


def _target(product: Product, settings: Settings, sources: list[Source], reset: bool) -> _Target:
    """A line keeps the settings it was made with, such as a measured AOD, unless they are set anew or `reset`.

    `sources` are those of `settings`, read once for all lines.
    """
    run, outdated_by = product.current(), product.generations.outdated_by()
    l1 = None if outdated_by else L1.open(product.l1)
    latest = l1 or (GeometryStore.open(run.geometry) if run else None)
    if latest is None and not outdated_by:
        raise AvngError(f"{product.l1}: not a whole L1 store; process the delivery again")
    if run is None or not zarr.is_committed(run.l2):
        return _Target(l1, settings, False, sources)
    inherited_warnings = () if reset or "atmosphere" in explicit(settings) else tuple(read_warnings(run))
    settings = settings if reset else inherited_settings(run, settings)
    if latest is None:
        return _Target(None, settings, False, sources)
    sources = sources or read_sources(settings)
    prior, warnings = evidence_for(latest.info, latest.read_placement, sources, settings, product)
    made_from = provenance_of(latest.info, outdated_by or latest.identity, settings, prior)
    return _Target(l1, settings, is_made_from(run, made_from), sources, warnings, inherited_warnings)


def _line_status(out: Location, line: str, settings: Settings, sources: list[Source]) -> dict[str, Any]:
    product, ledger = Product(out / line), Ledger(out)
    delivery, reprocess = (ledger.read(line, job) for job in (DELIVERY, REPROCESS))
    key = None
    try:
        key = run.key if (run := product.current()) else None
        target = _target(product, settings, sources, False)
        state, reason = ("done", "") if target.is_current else ("stale", "" if key else "not yet corrected")
        if target.l1 is None and not target.is_current:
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
    """Each line's flight id, state, run key, and the reason for its state."""
    sources = read_sources(settings)
    with ThreadPoolExecutor(_PARALLEL_READS) as pool:
        return list(pool.map(lambda line: _line_status(out, line, settings, sources), _lines(out)))


class Filter(NamedTuple):
    """Chooses lines by glob patterns on their flight ids, and by the day they were flown."""

    patterns: tuple[str, ...] = ()
    since: date | None = None
    until: date | None = None

    def admits(self, line: str) -> bool:
        start = flight_ids.start_time(line)
        in_time = start is None or (self.since or date.min) <= start.date() <= (self.until or date.max)
        return in_time and (not self.patterns or any(fnmatchcase(line, pattern) for pattern in self.patterns))


def _prune(product: Product, dry_run: bool) -> list[str]:
    """Removes every run but the current one, and returns their names."""
    old = set(product.runs()) - {product.current()}
    if not dry_run:
        for run in old:
            zarr.remove(run.l2)
            zarr.remove(run.geometry)
            run.folder.remove_tree()
        product.generations.remove_abandoned()
    return [f"{product.folder.name}/{run.key}" for run in old]


@dataclass
class _Summary:
    """Flight ids by outcome. Several threads add to it."""

    published: list[str] = field(default_factory=list)
    current: list[str] = field(default_factory=list)
    stale: list[str] = field(default_factory=list)
    running: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    """With the reason."""
    pruned: list[str] = field(default_factory=list)
    """Runs, as LINE/KEY."""

    def in_order(self) -> dict[str, Any]:
        lists = {name: sorted(found) for name, found in vars(self).items()}
        return lists | {"failed": dict(sorted(self.failed.items()))}


def _assess(
    product: Product, settings: Settings, sources: list[Source], reset: bool, summary: _Summary
) -> _Target | None:
    """Enters the line in `summary`. Returns its target if it is current, or stale and has an L1."""
    line = product.folder.name
    if Ledger(product.folder.parent).is_running(line):
        summary.running.append(line)
        return None
    if not product.folder.is_folder():
        return None
    try:
        target = _target(product, settings, sources, reset)
        if target.l1 is None and not target.is_current:
            raise product.needs_delivery("reprocessing")
    except AvngError as error:
        if product.folder.files():  # some stores keep a folder whose files were all removed
            summary.failed[line] = one_line(error)
        return None
    for warning in target.warnings if target.is_current else ():  # a stale line's come when it is published
        log.warning("%s: %s", line, warning)
    (summary.current if target.is_current else summary.stale).append(line)
    return target


def _correct_again(target: _Target, out: Location, connection: Connection, sharing: int, summary: _Summary) -> None:
    """Corrects and publishes a stale line, one of `sharing` on the cluster, and moves it in `summary`."""
    assert target.l1 is not None
    line = target.l1.where.parent.name
    try:
        with Ledger(out).tracking(line, job=REPROCESS):
            settings = among_others(target.settings.model_copy(update={"progress": False}), sharing, connection)
            job = LineJob(target.l1, out, settings, target.sources)
            run = with_retries(lambda: job.correct(connection, job.ingest(connection)))
            with_retries(lambda: job.publish(connection, run, target.inherited_warnings))
    except Exception as error:  # one line's failure must not stop the rest
        summary.failed[line] = one_line(error)
    else:
        summary.published.append(line)
        log.info("%s: published", line)
    summary.stale.remove(line)


def reprocess(
    out: Location,
    settings: Settings,
    chosen: Filter,
    concurrency: int | None,
    *,
    dry_run: bool = False,
    prune: bool = False,
    reset: bool = False,
) -> dict[str, Any]:
    """Corrects the `chosen` lines that are stale, `concurrency` at a time, or enough to fill the cluster.

    `prune` removes replaced runs, and `reset` drops the settings that each line was made with. Returns the flight ids
    by outcome.
    """
    from avng_dask.campaign.catalogue import update_listings

    ledger, summary, sources = Ledger(out), _Summary(), read_sources(settings)

    def assess(line: str) -> _Target | None:
        target = _assess(Product(out / line), settings, sources, reset, summary)
        if target and target.is_current and not dry_run and ledger.read(line, REPROCESS):
            ledger.forget(line, REPROCESS)  # whatever once stopped it is over
        return target

    with ThreadPoolExecutor(_PARALLEL_READS) as pool:
        targets = [target for target in pool.map(assess, filter(chosen.admits, _lines(out))) if target]
    stale = [target for target in targets if not target.is_current]
    if stale and not dry_run:
        with connect(settings, Places(output=out)) as connection:
            sharing = min(len(stale), concurrency or len(stale))
            work = partial(_correct_again, out=out, connection=connection, sharing=sharing, summary=summary)
            several_at_once(work, stale, connection, lambda: concurrency or lines_to_fill(connection))
    # Even with nothing published: an earlier run may have stopped short of this, or lines were moved in or out.
    if targets and not dry_run:
        with_retries(lambda: update_listings(out))
    for line in [*summary.published, *summary.current] if prune else ():
        if not ledger.is_running(line):
            summary.pruned += _prune(Product(out / line), dry_run)
    return summary.in_order()
