"""Applies field measurements to a published product or a campaign: validation, and vicarious calibration."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from avng_dask.campaign.catalogue import refresh_listings, report_on_current, take_in_notes
from avng_dask.campaign.changes import leave_note
from avng_dask.campaign.each_line import published_rows
from avng_dask.campaign.index import Search, current_rows
from avng_dask.campaign.validation import route, write_validation
from avng_dask.correction.provenance import inherited_settings, load_setup, set_gains_aside
from avng_dask.correction.publish import add_field_data, write_report
from avng_dask.errors import AvngError, PassingError, one_line
from avng_dask.formats.field.observation import Observation
from avng_dask.formats.tables.gains import gains_bytes
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.product import Run
from avng_dask.report import figures
from avng_dask.report.judgement import judge
from avng_dask.settings import Settings
from avng_dask.storage import outputs
from avng_dask.storage.location import Location, json_bytes
from avng_dask.storage.records import jsonable, read_arrays
from avng_dask.validation import field_data
from avng_dask.validation.calibration import calibrate, gains_columns
from avng_dask.validation.matchups import CorrectedLine, Matcher, label_of, pooled_statistics


def _score(
    run: Run, observations: list[Observation], settings: Settings, replace: bool, among: Sequence[Observation] = ()
) -> dict[str, Any]:
    add_field_data(run, observations, settings, replace=replace, among=among)
    if replace:
        field_data.write_unused(run.product, {})
    else:
        field_data.forget_mended(run.product, [*observations, *among])
    return write_report(run)


def validate_run(run: Run, observations: list[Observation], settings: Settings, *, replace: bool) -> dict[str, Any]:
    """Stores `observations` with the line, scores the run against all its field data, and returns report.json."""
    report = _score(run, observations, settings, replace)
    refresh_listings(run)
    return report


def _corrected_line(dataset: Any) -> CorrectedLine:
    """From a Dataset of `correct` or `open_l2`, which may be cropped. Only its positions are computed whole."""
    import xarray as xr

    needed = ("reflectance", "quality", "longitude", "latitude", "time", "fwhm", "good_band", "y", "x")
    if not (isinstance(dataset, xr.Dataset) and {"line_info", "scene"} <= dataset.attrs.keys()):
        kind = type(dataset).__name__
        raise AvngError(f"validate takes a product, an OUT, or a Dataset from `correct` or `open_l2`; not this {kind}")
    present = {*dataset.variables, *dataset.dims}
    if lacking := [name for name in needed if name not in present]:
        raise AvngError(f"the Dataset: has no '{lacking[0]}'; validate takes one from `correct` or `open_l2`")
    whole = LineInfo(**json.loads(dataset.attrs["line_info"]))
    info = dataclasses.replace(
        whole,
        lines=dataset.sizes["y"],
        samples=dataset.sizes["x"],
        wavelength=dataset.wavelength.values.tolist(),
        fwhm=dataset.fwhm.values.tolist(),
        dead_bands=[],
        listed_bad_bands=np.flatnonzero(dataset.good_band.values == 0).tolist(),
    )
    longitude, latitude = (dataset[name].transpose("y", "x").values for name in ("longitude", "latitude"))
    seconds = (dataset.time.values - np.datetime64(whole.start.replace(tzinfo=None))) / np.timedelta64(1, "s")
    overview = {"longitude": longitude, "latitude": latitude, "quality": np.zeros(longitude.shape, np.uint16)}
    overview |= {"stride": np.array(1), "edges": np.full((info.lines, 2, 2), np.nan), "row_seconds": seconds}
    return CorrectedLine(info, json.loads(dataset.attrs["scene"]), overview, lambda: dataset, list)


def validate_dataset(dataset: Any, observations: list[Observation], settings: Settings) -> dict[str, Any]:
    """The parts of report.json that field data decide. Nothing is written."""
    line = _corrected_line(dataset)
    matched = Matcher(line, settings).match_all(observations)
    # A Dataset holds no copy of the readings that served its correction, only their stations' names.
    served = {
        (name, each["name"]) for name, prior in line.scene.get("atmosphere", {}).items() for each in prior["sources"]
    }
    for matchup in matched["matchups"]:
        matchup |= {"used_as_evidence": True} if (matchup["quantity"], matchup["name"]) in served else {}
    matched["statistics"] = pooled_statistics(matched["matchups"])
    facts = {"flight_id": line.info.line, "run_key": dataset.attrs.get("run_key")}
    if "expected_error" in line.scene:  # an earlier release's product states none
        judged = judge(line.scene, {}, {}, matched)
        facts |= {
            "verdict": judged.verdict,
            "expected_error": judged.expected_error.facts(),
            "warnings": judged.warnings,
        }
    return jsonable(facts | matched)


def validate_campaign(
    out: Location, observations: list[Observation], settings: Settings, *, replace: bool
) -> dict[str, Any]:
    """As `validate_run`, for each line of `out` with the observations that it holds. Returns validation.json."""
    rows = published_rows(out, Search.of())
    routes = route(out, rows, observations, settings)
    for row in rows:
        held = routes.held.get(row.key, [])
        if held or (row.published and row.published.field_digest):  # a corrected table may have moved a plot away
            run = Run.find(out / row.key)
            try:
                _score(run, held, settings, replace, observations)
                report_on_current(run)
            except PassingError:
                raise
            except AvngError as error:
                routes.unmatched.extend(label_of(each) | {"reason": one_line(error)} for each in held)
            leave_note(out, row.key)
    files = {each.source for each in observations}
    report = write_validation(out, current_rows(out), routes.unmatched, None if replace else files)
    take_in_notes(out)
    return report


def calibrate_run(run: Run, observations: list[Observation], settings: Settings) -> dict[str, Any]:
    """Finds the gains that make the run's L1 agree with field targets, stores them with the line, and returns them."""
    l1, folder = run.made_from(), run.product.calibration
    if l1 is None:
        if not run.has_l1():
            raise run.product.needs_delivery("calibration")
        raise AvngError(f"{run.product.l1}: calibration needs the L1 that this product was made from")
    settings = inherited_settings(run, settings, without=("aod", "water_vapour", "gains"))
    as_delivered = load_setup(l1.info, settings.model_copy(update={"gains": None}))
    matcher = Matcher.of_run(run, read_arrays(run.overview), settings)
    result = jsonable(calibrate(matcher, l1, as_delivered, observations))
    _store_calibration(folder, result)
    write_report(run)
    return result | {"gains_file": str(folder / "gains.csv"), "plot": str(folder / "comparison.png")}


def _store_calibration(folder: Location, result: dict[str, Any]) -> None:
    columns = {title: np.array(values, float) for title, values in gains_columns(result).items()}
    files = {
        "gains.csv": gains_bytes(columns),
        "calibration.json": json_bytes(result),
        "comparison.png": figures.calibration(result),
    }
    set_gains_aside(folder / "gains.csv")
    outputs.commit_own({folder / name: content for name, content in files.items()})
