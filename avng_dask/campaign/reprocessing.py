"""Corrects the stale lines under OUT again, from their L1."""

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
from avng_dask.campaign.index import every_key
from avng_dask.campaign.ledger import REPROCESS, Ledger
from avng_dask.campaign.state import Target, target_of
from avng_dask.correction.atmosphere import Source, read_sources
from avng_dask.correction.line import LineJob
from avng_dask.engine.cluster import connect
from avng_dask.engine.connection import Connection
from avng_dask.engine.reach import Places
from avng_dask.engine.retries import with_retries
from avng_dask.errors import AvngError, one_line
from avng_dask.raster import zarr
from avng_dask.raster.products.product import Product
from avng_dask.settings import Settings, explicit
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

_PARALLEL_READS = 8


def note_own_settings(product: Product, names: list[str]) -> None:
    """Records which settings came with the line's delivery, so that the service's own do not replace them."""
    if names:
        product.own_settings.write_json(names)
    elif product.own_settings.entry():
        product.own_settings.remove()


def _sparing_own(product: Product, settings: Settings, sources: list[Source]) -> tuple[Settings, list[Source]]:
    """`settings` and their `sources`, without those that came with the line's delivery."""
    if not (own := product.own_settings.read_json()):
        return settings, sources
    others = {name: value for name, value in explicit(settings).items() if name not in own}
    return Settings.load(**others), [] if "atmosphere" in own else sources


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
    product: Product, settings: Settings, sources: list[Source], reset: bool, spare_own: bool, summary: _Summary
) -> Target | None:
    """Enters the line in `summary`. Returns its target if it is current, or stale and has an L1."""
    line = product.folder.name
    if Ledger(product.folder.parent).is_running(line):
        summary.running.append(line)
        return None
    if not product.folder.is_folder():
        return None
    try:
        given = _sparing_own(product, settings, sources) if spare_own else (settings, sources)
        target = target_of(product, *given, reset)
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


def _correct_again(target: Target, out: Location, connection: Connection, sharing: int, summary: _Summary) -> None:
    """Corrects and publishes a stale line, one of `sharing` on the cluster, and moves it in `summary`."""
    assert target.l1 is not None
    line = target.l1.where.parent.name
    try:
        with Ledger(out).tracking(line, job=REPROCESS) as seconds:
            settings = among_others(target.settings.model_copy(update={"progress": False}), sharing, connection)
            job = LineJob(target.l1, out, settings, target.sources)
            run = with_retries(lambda: job.correct(connection, job.ingest(connection)))
            with_retries(lambda: job.publish(connection, run, target.inherited_warnings))
            seconds |= job.result(run).seconds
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
    spare_own: bool = False,
) -> dict[str, Any]:
    """Corrects the `chosen` lines that are stale, `concurrency` at a time, or enough to fill the cluster.

    `prune` removes replaced runs, and `reset` drops the settings that each line was made with. With `spare_own`, those
    that came with a line's delivery win over `settings`. Returns the flight ids by outcome.
    """
    from avng_dask.campaign.catalogue import update_listings

    ledger, summary, sources = Ledger(out), _Summary(), read_sources(settings)
    lines = filter(flight_ids.is_line_id, every_key(out))

    def assess(line: str) -> Target | None:
        target = _assess(Product(out / line), settings, sources, reset, spare_own, summary)
        if target and target.is_current and not dry_run and ledger.read(line, REPROCESS):
            ledger.forget(line, REPROCESS)  # whatever once stopped it is over
        return target

    with ThreadPoolExecutor(_PARALLEL_READS) as pool:
        targets = [target for target in pool.map(assess, filter(chosen.admits, lines)) if target]
    stale = [target for target in targets if not target.is_current]
    if stale and not dry_run:
        with connect(settings, Places(output=out)) as connection:
            sharing = min(len(stale), concurrency or len(stale))
            work = partial(_correct_again, out=out, connection=connection, sharing=sharing, summary=summary)
            several_at_once(work, stale, connection, lambda: concurrency or lines_to_fill(connection))
    # Even with nothing published: an earlier run may have stopped short of this, or lines were moved in or out.
    if (targets or summary.failed) and not dry_run:
        with_retries(lambda: update_listings(out))
    for line in [*summary.published, *summary.current] if prune else ():
        if not ledger.is_running(line):
            summary.pruned += _prune(Product(out / line), dry_run)
    return summary.in_order()
