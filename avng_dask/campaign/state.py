"""Examines one line of OUT: whether its product is up to date, and what the ledger and its report say of it."""

from __future__ import annotations

from typing import NamedTuple

from avng_dask import flight_ids
from avng_dask.campaign.ledger import DELIVERY, RECIPE, REPROCESS, Ledger, Record
from avng_dask.correction.atmosphere import Source, evidence_for, read_sources
from avng_dask.correction.provenance import inherited_settings, is_made_from, provenance_of
from avng_dask.errors import AvngError, PassingError, one_line
from avng_dask.raster import zarr
from avng_dask.raster.products.l1 import L1, GeometryStore
from avng_dask.raster.products.product import Product
from avng_dask.report.campaign import Published, Row
from avng_dask.settings import Settings, explicit
from avng_dask.storage.location import Location
from avng_dask.validation.evidence import read_warnings

_STALE_ADVICE = "made by another release, or from other settings or radiance; `avng reprocess` remakes it"


class Target(NamedTuple):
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


def target_of(product: Product, settings: Settings, sources: list[Source], reset: bool) -> Target:
    """A line keeps the settings it was made with, such as a measured AOD, unless they are set anew or `reset`.

    `sources` are those of `settings`, read once for all lines.
    """
    run, outdated_by = product.current(), product.generations.outdated_by()
    l1 = None if outdated_by else L1.open(product.l1)
    latest = l1 or (GeometryStore.open(run.geometry) if run else None)
    if latest is None and not outdated_by:
        raise AvngError(f"{product.l1}: not a whole L1 store; process the delivery again")
    if run is None or not zarr.is_committed(run.l2):
        return Target(l1, settings, False, sources)
    inherited_warnings = () if reset or "atmosphere" in explicit(settings) else tuple(read_warnings(run))
    settings = settings if reset else inherited_settings(run, settings)
    if latest is None:
        return Target(None, settings, False, sources)
    sources = sources or read_sources(settings)
    prior, warnings = evidence_for(latest.info, latest.read_placement, sources, settings, product)
    made_from = provenance_of(latest.info, outdated_by or latest.identity, settings, prior)
    return Target(l1, settings, is_made_from(run, made_from), sources, warnings, inherited_warnings)


class _State(NamedTuple):
    name: str
    reason: str = ""
    cause: str = ""
    """See `Row.failure`."""


def _product_state(product: Product, settings: Settings, sources: list[Source]) -> _State:
    try:
        target = target_of(product, settings, sources, False)
    except PassingError:
        raise
    except AvngError as error:
        return _State("failed", one_line(error), "product")
    if target.is_current:
        return _State("done")
    if target.l1 is None:
        return _State("stale", one_line(product.needs_delivery("reprocessing")))
    return _State("stale", _STALE_ADVICE if product.item.entry() else "not yet corrected")


def _with_records(own: _State, records: dict[str, Record]) -> _State:
    """The state of a line that is not running, and whose product alone would have the state `own`."""
    delivery, is_done = records.get(DELIVERY), own.name == "done"
    if delivery and delivery.state == "waiting":
        return _State("waiting", delivery.reason)
    if delivery and delivery.state == "failed" and (delivery.permanent or not is_done):
        return _State("failed", delivery.reason, f"{DELIVERY} {delivery.fingerprint}")
    if (reprocess := records.get(REPROCESS)) and reprocess.state == "failed":
        return _State("failed", reprocess.reason, REPROCESS)
    if delivery and delivery.state == "running" and not is_done:
        # The service starts it again at once, so only a second death is news.
        return _State("failed", "interrupted", f"{DELIVERY} {delivery.fingerprint}" if delivery.attempts > 1 else "")
    if (recipe := records.get(RECIPE)) and recipe.state == "failed" and is_done:
        return _State("failed", recipe.reason, f"{RECIPE} {recipe.fingerprint}")
    return own


def _published(product: Product) -> tuple[str | None, Published | None]:
    """The key and the facts of its current run, as far as they can be read."""
    key = None
    try:
        if (run := product.current()) is None:
            return None, None
        key = run.key
        report = run.report_json.read_json()
        return key, Published.of(report, product.item.read_json()) if report else None
    except PassingError:
        raise
    except (AvngError, KeyError, TypeError):  # one damaged line must not stop the others from being listed
        return key, None


def examine(out: Location, line: str, settings: Settings, sources: list[Source]) -> Row | None:
    """The line's row now, under `settings`, whose `sources` are read already. None if OUT has no trace of it."""
    product, ledger = Product(out / line), Ledger(out)
    records = {job: record for job in (DELIVERY, REPROCESS, RECIPE) if (record := ledger.read(line, job))}
    jobs = [records[job] for job in (DELIVERY, REPROCESS) if job in records]
    last = max(jobs, key=lambda record: record.updated, default=Record(""))
    is_unfinished = DELIVERY in records and records[DELIVERY].state != "done"
    try:
        run_key, published = _published(product)
        if not (run_key or (is_unfinished and flight_ids.as_delivered(line) == line) or product.folder.files()):
            return None
        is_running = any(record.alive for record in jobs)
        state = _State("running") if is_running else _with_records(_product_state(product, settings, sources), records)
    except PermissionError as error:  # the refusal that failed this line must not stop the others from being listed
        if not is_unfinished:
            raise
        run_key, published, state = None, None, _with_records(_State("failed", one_line(error)), records)
    recipe = records.get(RECIPE, Record(""))
    return Row(
        key=line,
        name=last.delivery or line,
        state=state.name,
        reason=state.reason,
        failure=state.cause,
        run_key=run_key,
        published=published,
        since=last.updated,
        seconds=last.seconds,
        recipe=recipe.fingerprint,
        recipe_retry_at=recipe.retry_at if recipe.state == "failed" and not recipe.permanent else None,
    )
