"""A campaign's validation: which lines hold each field observation, and one report of all their match-ups."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask import flight_ids
from avng_dask.campaign.index import near
from avng_dask.errors import AvngError, PassingError, one_line
from avng_dask.formats.field.observation import Observation
from avng_dask.raster.products.listings import Listing
from avng_dask.raster.products.product import Run
from avng_dask.report import pages
from avng_dask.report.campaign import Published, Row
from avng_dask.settings import Settings
from avng_dask.storage.backend import in_parallel
from avng_dask.storage.location import Location
from avng_dask.storage.records import jsonable, read_arrays
from avng_dask.validation.matchups import (
    Matcher,
    RejectedError,
    check_usable,
    label_of,
    pooled_statistics,
    reach_m,
    reach_minutes,
)
from avng_dask.validation.tables import matchup_tables, write_files

FORMAT_VERSION = 1
_KIND = "avng-dask campaign validation"
_LEAST_M_PER_DEGREE = 110_000  # of latitude
_LEAST_COSINE = 0.01


class Routes(NamedTuple):
    held: dict[str, list[Observation]]
    """By flight id."""
    unmatched: list[dict[str, Any]]
    """The observations that no line holds, as a report lists them."""


def _lines_in_reach(observation: Observation, rows: Sequence[Row], settings: Settings) -> list[Row]:
    """By the index alone, and erring towards too many. Raises RejectedError if there is none."""
    if observation.kind == "cube":
        line = flight_ids.line_id(observation.source)
        if own := [row for row in rows if flight_ids.as_delivered(row.key) == line]:
            return own
        raise RejectedError("its name holds the flight id of no line here; validate its own line with it")
    check_usable(observation)
    cosine = max(math.cos(math.radians(observation.latitude)), _LEAST_COSINE)
    degrees = reach_m(observation, settings) / _LEAST_M_PER_DEGREE / cosine
    place = shapely.multipoints([(observation.longitude + turn, observation.latitude) for turn in (-360, 0, 360)])
    if not (in_place := near(rows, place, degrees)):
        raise RejectedError(f"no line comes within {reach_m(observation, settings):g} m of it")
    if not observation.times:
        raise RejectedError("it has no time")
    limit, times = reach_minutes(observation, settings), np.array(observation.times)

    def minutes_from(published: Published) -> float:
        start, end = (datetime.fromisoformat(time).timestamp() for time in (published.start, published.end))
        return float(np.maximum(start - times, times - end).min()) / 60

    gaps = {row.key: minutes_from(row.published) for row in in_place if row.published}
    if in_time := [row for row in in_place if gaps[row.key] <= limit]:
        return in_time
    nearest = min(gaps, key=gaps.__getitem__)
    raise RejectedError(
        f"out of range in time: {nearest} passed {gaps[nearest]:,.0f} minutes from it, and the limit is {limit:g}"
    )


def route(out: Location, rows: Sequence[Row], observations: Sequence[Observation], settings: Settings) -> Routes:
    """Sends each observation to the lines that passed its place at its time. Only lines in reach are opened."""
    offered, reasons = defaultdict[str, list[int]](list), dict[int, str]()
    for number, observation in enumerate(observations):
        try:
            for row in _lines_in_reach(observation, rows, settings):
                offered[row.key].append(number)
        except RejectedError as reason:
            reasons[number] = str(reason)
    held = defaultdict[str, list[int]](list)
    for line, numbers in offered.items():
        for number, refusal in zip(
            numbers, _refusals(out / line, [observations[n] for n in numbers], settings), strict=True
        ):
            if refusal:
                reasons.setdefault(number, f"{line}: {refusal}")
            else:
                held[line].append(number)
    used = {number for numbers in held.values() for number in numbers}
    # Of a site's repeated spectra, only the nearest in time is meant to match.
    served = {observations[number].source for number in used if observations[number].series_times}
    unmatched = [
        label_of(observation) | {"reason": reasons[number]}
        for number, observation in enumerate(observations)
        if number not in used and not (observation.series_times and observation.source in served)
    ]
    return Routes({line: [observations[number] for number in numbers] for line, numbers in held.items()}, unmatched)


def _refusals(product: Location, observations: Sequence[Observation], settings: Settings) -> list[str | None]:
    """Why the line does not hold each observation; None where it does."""

    def refusal(observation: Observation) -> str | None:
        try:
            if observation.kind != "cube":
                matcher.check_holds(observation)
        except RejectedError as reason:
            return str(reason)
        return None

    try:
        run = Run.find(product)
        matcher = Matcher.of_run(run, read_arrays(run.overview), settings)
        return list(map(refusal, observations))
    except PassingError:
        raise
    except (AvngError, FileNotFoundError) as error:  # one damaged line must not stop the others from being scored
        return [one_line(error)] * len(observations)


def _digests(rows: Sequence[Row]) -> dict[str, str]:
    return {row.key: row.published.field_digest for row in rows if row.published and row.published.field_digest}


def _stored(out: Location) -> dict[str, Any] | None:
    """validation.json. A damaged one counts as none, and the next `validate` of OUT writes it afresh."""
    try:
        stored = Listing.VALIDATION.within(out).read_json()
    except PassingError:
        raise
    except AvngError:
        return None
    match stored:
        case {"format_version": int(version), "digests": dict(), "unmatched": list()} if version <= FORMAT_VERSION:
            return stored
    return None


def write_validation(
    out: Location, rows: Sequence[Row], unmatched: list[dict[str, Any]], given_again: Collection[str] | None
) -> dict[str, Any]:
    """Writes validation.html and validation.json from the lines' own reports, and returns the latter.

    The observations that were unmatched before stay listed, but for those of the files `given_again`; None drops all.
    """
    if given_again is not None and (earlier := _stored(out)):
        unmatched = [each for each in earlier["unmatched"] if each["source"] not in given_again] + unmatched
    digests = _digests(rows)
    runs = [Run(out / row.key / str(row.run_key)) for row in rows if row.key in digests]
    reports = [report for report in in_parallel(lambda run: run.report_json.read_json(), runs) if report]

    def of_all(kind: str) -> list[dict[str, Any]]:
        facts = ("flight_id", "run_key", "start")
        return [{name: report[name] for name in facts} | each for report in reports for each in report[kind]]

    matchups, page = of_all("matchups"), Listing.VALIDATION_PAGE.within(out)
    lines = ("flight_id", "run_key", "verdict", "simulated", "warnings", "statistics")
    report = {
        "kind": _KIND,
        "format_version": FORMAT_VERSION,
        "lines": [{name: report[name] for name in lines} for report in reports],
        "statistics": jsonable(pooled_statistics(matchups)),
        "matchups": matchups,
        "rejected": of_all("rejected"),
        "unmatched": unmatched,
        "digests": digests,
    }
    folder = out / f"{page.name.removesuffix('.html')}-files"
    text, figures = pages.render_validation(report, Listing.PAGE.within(out).name, folder.name)
    write_files(folder, matchup_tables(matchups) | figures)
    page.write(text)
    brief = [{name: value for name, value in each.items() if name != "spectra"} for each in matchups]
    Listing.VALIDATION.within(out).write_json(report | {"matchups": brief})
    return report | {"matchups": brief, "report": str(page)}


def keep_current(out: Location, rows: Sequence[Row]) -> str | None:
    """Writes the campaign's report again if any match-up has changed. Returns its page's name; None if it has none."""
    if (stored := _stored(out)) is None:
        return None
    if stored["digests"] != _digests(rows):
        write_validation(out, rows, [], ())
    return Listing.VALIDATION_PAGE.within(out).name
