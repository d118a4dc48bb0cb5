"""The report and the commit."""

from __future__ import annotations

from typing import Any, NamedTuple

from avng_dask.campaign.catalogue import update_listings
from avng_dask.correction import field_data
from avng_dask.errors import PassingError
from avng_dask.formats.field.observation import Observation
from avng_dask.raster.products import stac
from avng_dask.raster.products.product import Product, Run, read_arrays
from avng_dask.report import figures, pages
from avng_dask.report.summary import summarise
from avng_dask.settings import MATCH_SETTINGS, Settings
from avng_dask.validation.matchups import Matcher


def add_field_data(run: Run, observations: list[Observation], settings: Settings, *, replace: bool = False) -> None:
    """Kept with the product, so that every later run of the line is scored too."""
    start = run.info().start.timestamp()
    chosen = settings.model_dump(include=set(MATCH_SETTINGS), exclude_unset=True)
    new = field_data.FieldData([observation.near(start) for observation in observations], chosen)
    field_data.add(run.product, new, replace=replace)


class _Evidence(NamedTuple):
    """What a report rests on that other commands may change meanwhile."""

    givings: list[str]
    calibration: dict[str, Any] | None

    @classmethod
    def of(cls, product: Product) -> _Evidence:
        return cls(field_data.givings(product), (product.calibration / "calibration.json").read_json())


def _write_report(run: Run, evidence: _Evidence, field_warnings: list[str]) -> dict[str, Any]:
    attrs, overview = run.attrs(), read_arrays(run.overview)
    given = field_data.stored(run.product, evidence.givings)
    if evidence.givings:
        field_data.show(run.product, given)
    settings = Settings(**given.settings)
    matched = Matcher(run, overview, settings).match_all(given.observations)
    matched["match_windows"] = {name: getattr(settings, name) for name in MATCH_SETTINGS}
    report, calibration = summarise(attrs, overview, matched, field_warnings), None
    if (gains := evidence.calibration) and gains["input"] == attrs["provenance"]["input"]:
        calibration = gains, figures.calibration(gains)
        report["calibration"] = {name: gains[name] for name in ("median_gain", "median_uncertainty")}
    run.report.write(pages.render_report(report, run.info(), overview, calibration))
    run.report_json.write_json(report)
    return report


def write_report(run: Run, field_warnings: list[str] | None = None, *, and_commit: bool = False) -> dict[str, Any]:
    """Commands race here, so each looks again after its last write, and starts over if anything was given meanwhile."""
    evidence = _Evidence.of(run.product)
    while True:
        report = _write_report(run, evidence, field_warnings or [])
        if and_commit:
            commit(run, report)
        used, evidence = evidence, _Evidence.of(run.product)
        if evidence == used:
            return report


def commit(run: Run, report: dict[str, Any]) -> None:
    """Writes item.json, which makes the run the line's current one."""
    overview = read_arrays(run.overview)
    run.thumbnail.write(pages.thumbnail(overview))
    stored, made_from = run.product.l1, report["provenance"]["input"]
    is_kept = run.has_l1()
    item = stac.item(run, stored.name if is_kept else None, run.info(), overview, report["flag_shares"]["cloud"])
    if run.product.generations.latest() not in (None, made_from):
        raise PassingError(f"{stored}: another run ingested other data meanwhile")
    run.product.item.write_json(item)
    if is_kept:
        run.product.generations.remove_replaced(stored)


def refresh_listings(run: Run) -> None:
    """After `run`'s report has changed. Another run may have been published meanwhile, without what was given."""
    while (current := run.product.current()) and current != run:
        run = current
        write_report(run)
    # A product that was copied out of its OUT must not litter its new folder.
    if ((out := run.product.folder.parent) / "catalog.json").entry():
        update_listings(out, run.product.folder.name)
