"""The last stage: a run's report, and item.json, which makes it the line's current run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from avng_dask.errors import PassingError
from avng_dask.formats.field.observation import Observation
from avng_dask.raster.products import stac
from avng_dask.raster.products.listings import Listing
from avng_dask.raster.products.product import Product, Run
from avng_dask.report import figures, pages
from avng_dask.report.summary import summarise
from avng_dask.settings import MATCH_SETTINGS, Settings
from avng_dask.storage.records import read_arrays
from avng_dask.validation import evidence, field_data
from avng_dask.validation.matchups import Matcher
from avng_dask.validation.tables import matchup_tables, write_files


def add_field_data(
    run: Run,
    observations: list[Observation],
    settings: Settings,
    *,
    replace: bool = False,
    among: Sequence[Observation] = (),
) -> None:
    """Stores `observations` with the line, so that every later run of it is scored against them too.

    The options are those of `field_data.add_submission`.
    """
    start = run.info().start.timestamp()
    chosen = settings.model_dump(include=set(MATCH_SETTINGS), exclude_unset=True)
    new = field_data.FieldData([observation.near(start) for observation in observations], chosen)
    field_data.add_submission(run.product, new, replace=replace, among=among)


class _FieldState(NamedTuple):
    """The line's field data and calibration, which other commands may change while a report is being written."""

    submissions: list[str]
    calibration: dict[str, Any] | None
    warnings: list[str]

    @classmethod
    def of(cls, product: Product) -> _FieldState:
        calibration = (product.calibration / "calibration.json").read_json()
        return cls(field_data.submissions(product), calibration, list(field_data.read_unused(product).values()))


def _write_report(run: Run, state: _FieldState) -> dict[str, Any]:
    attrs, overview = run.attrs(), read_arrays(run.overview)
    given = field_data.stored_field_data(run.product, state.submissions)
    if state.submissions:
        field_data.write_summary(run.product, given)
    settings = Settings(**given.settings)
    matched = Matcher.of_run(run, overview, settings).match_all(given.observations)
    matched["match_windows"] = {name: getattr(settings, name) for name in MATCH_SETTINGS}
    report, calibration = summarise(attrs, overview, matched, [*state.warnings, *evidence.read_warnings(run)]), None
    if (gains := state.calibration) and gains["input"] == attrs["provenance"]["input"]:
        calibration = gains, figures.calibration(gains)
        report["calibration"] = {name: gains[name] for name in ("median_gain", "median_uncertainty")}
    campaign_page = Listing.PAGE.within(run.product.folder.parent)
    plots = pages.FieldPlots.of(report)
    if state.submissions or given.observations:
        line = {name: report[name] for name in ("flight_id", "run_key")}
        write_files(run.validation, matchup_tables([line | each for each in report["matchups"]]) | plots.files)
    run.report.write(pages.render_report(report, run.info(), overview, calibration, campaign_page.name, plots))
    run.report_json.write_json(report)
    return report


def write_report(run: Run, *, and_commit: bool = False) -> dict[str, Any]:
    """Writes report.html and report.json, and returns the latter. With `and_commit`, it also publishes the run.

    Commands race here, so each looks again after its last write, and starts over if field data came meanwhile.
    """
    state = _FieldState.of(run.product)
    while True:
        report = _write_report(run, state)
        if and_commit:
            commit(run, report)
        used, state = state, _FieldState.of(run.product)
        if state == used:
            return report


def commit(run: Run, report: dict[str, Any]) -> None:
    """Writes the thumbnail and item.json, and then removes the L1 stores that this run's has replaced."""
    overview = read_arrays(run.overview)
    run.thumbnail.write(pages.thumbnail(overview))
    stored, made_from = run.product.l1, report["provenance"]["input"]
    has_l1 = run.has_l1()
    item = stac.item(run, stored.name if has_l1 else None, run.info(), overview, report)
    if run.product.generations.latest() not in (None, made_from):
        raise PassingError(f"{stored}: another run ingested other data meanwhile")
    run.product.item.write_json(item)
    if has_l1:
        run.product.generations.remove_replaced(stored)


def update_verdict(product: Product) -> None:
    """Brings item.json into line with its report, which field data may have changed.

    Call it only while no job runs on the line, or it could undo a publishing.
    """
    item, run = product.item.read_json(), product.current()
    report = run.report_json.read_json() if run else None
    if not (item and report and stac.VERDICT in item["properties"]):  # an earlier release's item states none
        return
    updated = item | {"properties": item["properties"] | stac.judged(report)}
    if updated != item and product.item.read_json() == item:
        product.item.write_json(updated)
