"""The flows. Tasks run in the flow's process with a plain Dask client: graphs nested in Dask tasks can deadlock."""

from __future__ import annotations

import itertools
import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar
from urllib.parse import quote

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from avng_dask.campaign import recipe as recipes
from avng_dask.campaign import reprocessing
from avng_dask.campaign.catalogue import take_in_notes
from avng_dask.campaign.changes import leave_note
from avng_dask.campaign.inbox import unpack_prefixes
from avng_dask.campaign.ledger import HEARTBEAT_S, Ledger, is_key
from avng_dask.campaign.processing import list_line
from avng_dask.campaign.uploads import Piece, Upload, check_complete, list_inbox
from avng_dask.correction.atmosphere import Source, read_sources
from avng_dask.correction.line import LineJob
from avng_dask.engine.cluster import connect
from avng_dask.engine.retries import RETRY_DELAYS_S
from avng_dask.errors import AvngError, PassingError, is_permanent
from avng_dask.raster.products.listings import Listing
from avng_dask.result import Result
from avng_dask.settings import Settings
from avng_dask.storage.location import Location

Outcome = TypeVar("Outcome")
_Published = dict[str, tuple[dict[str, Any], Result]]
"""By flight id: report.json and the result."""

_MOST_NAMED = 5


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    return not is_permanent(state.result(raise_on_failure=False))


def _stage(name: str, work: Callable[[], Outcome], on_retry: Callable[[], Outcome] | None = None) -> Outcome:
    """Runs `work` as a Prefect task, whose retries call `on_retry` if there is one.

    Both are closures and the outcome bypasses Prefect, which would otherwise look into the client, job and plan.
    """
    retrying: dict[str, Any] = {"retries": len(RETRY_DELAYS_S), "retry_delay_seconds": list(RETRY_DELAYS_S)}
    as_task = task(name=name, retry_condition_fn=_may_pass, cache_policy=NO_CACHE, **retrying)
    attempts = itertools.chain([work], itertools.repeat(on_retry or work))
    outcomes: list[Outcome] = []
    as_task(lambda: outcomes.append(next(attempts)()))()
    return outcomes[-1]


@contextmanager
def _logs_in_prefect() -> Iterator[None]:
    run_logger, ours = get_run_logger(), logging.getLogger("avng_dask")

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            run_logger.log(record.levelno, "%s", record.getMessage())

    before, level, propagate = ours.handlers, ours.level, ours.propagate
    ours.handlers, ours.propagate = [Forward()], False
    ours.setLevel(logging.INFO)
    try:
        yield
    finally:
        ours.handlers, ours.propagate = before, propagate
        ours.setLevel(level)


def _plain(text: object) -> str:
    """Users' text must not become Markdown or HTML."""
    return re.sub(r"([\\`*_\[\]<>|#!&~])", r"\\\1", " ".join(str(text).split()))


def _table(rows: dict[str, object]) -> str:
    return "| Figure | Value |\n|---|---|\n" + "".join(
        f"| {name} | {_plain(value)} |\n" for name, value in rows.items()
    )


def _artifact(report: dict[str, Any], result: Result) -> None:
    medians = {f"median {name.replace('_', ' ')}": f"{layer['median']:.3g}" for name, layer in report["layers"].items()}
    figures = {"verdict": report["verdict"], "run key": report["run_key"], **medians}
    figures |= {"cloud": f"{report['flag_shares']['cloud']:.1%}", "match-ups": len(report["matchups"])}
    figures |= {f"{stage} time": f"{seconds:.1f} s" for stage, seconds in result.seconds.items()}
    link = quote(Location(result.report).browser_address, safe=":/?=%")
    warnings = "".join(f"- {_plain(warning)}\n" for warning in report["warnings"])
    text = f"{_table(figures)}\n{warnings}\n[Report]({link}): {_plain(result.report)}\n"
    create_markdown_artifact(text, key=report["flight_id"].replace("_", "-"), description="Key figures")


def _atmosphere_sources(settings: Settings) -> list[Source]:
    """A photometer's file may be caught half written. The delivery is not at fault, so the service must try again."""
    try:
        return read_sources(settings)
    except AvngError as error:
        raise PassingError(str(error)) from None


def _correct_piece(piece: Piece, job: LineJob) -> tuple[dict[str, Any], Result]:
    """Returns report.json and the result."""

    def publish() -> dict[str, Any]:
        reprocessing.note_own_settings(run.product, piece.own_names)
        return job.publish(connection, run)

    with connect(piece.settings, job.places) as connection, closing(job):
        plan = _stage("ingest", lambda: job.ingest(connection))
        run = _stage("correct", lambda: job.correct(connection, plan), lambda: job.correct_again(connection, plan))
        return _stage("publish", publish), job.result(run)


def _correct_upload(upload: Upload, out: Location, settings: Settings, strict: bool) -> _Published:
    published: _Published = {}

    def inspect() -> list[tuple[Piece, LineJob]]:
        pieces = upload.pieces(settings)
        for piece in pieces if strict else ():
            check_complete(piece, is_recent=False)
        return [(each, LineJob(each.found, out, each.settings, sources_of(each), published)) for each in pieces]

    def sources_of(piece: Piece) -> list[Source]:
        return read_sources(piece.settings) if "atmosphere" in piece.own_names else general_sources

    line = upload.found.line
    with Ledger(out).tracking(line, upload.fingerprint(), delivery=upload.unnamed_at) as seconds:
        general_sources = _atmosphere_sources(settings)
        for piece, job in _stage("inspect", inspect):
            report, result = _correct_piece(piece, job)
            published[report["flight_id"]] = report, result
            seconds |= {stage: seconds.get(stage, 0) + taken for stage, taken in result.seconds.items()}
            if report["flight_id"] != line:
                _stage("list", partial(leave_note, out, report["flight_id"]))
    return published


@flow(name="avng-process", flow_run_name="{line}", persist_result=False)
def process_line(
    inbox: str, line: str, out: str, settings: dict[str, Any] | None = None, prefixes: str = "", strict: bool = False
) -> Result:
    """Corrects the line with this flight id, wherever its files lie under `inbox`; `prefixes` may say where.

    Several pieces of the flight are corrected in turn, and the result is the last one's. If `strict`, a line with no
    loc file and no elevation fails, where it would be put at sea level.
    """
    if not is_key(line):
        raise AvngError(f"{line[:60]!r} is not a flight id")
    root, target, chosen = Location.of(inbox), Location.of(out), Settings.load(**(settings or {}))
    with _logs_in_prefect():
        upload = _stage("find", lambda: list_inbox(root, target, unpack_prefixes(prefixes)).uploads.get(line))
        if upload is None:
            raise AvngError(f"{root}: holds no files of {line}")
        try:
            published = _correct_upload(upload, target, chosen, strict)
        except AvngError:
            with suppress(AvngError, OSError):  # the line's own error is the one to tell
                list_line(target, line)
            raise
        _stage("list", partial(list_line, target, line))
        for report, result in published.values():
            _artifact(report, result)
    return result


def _step_flow(verb: str, name: str, work: Callable[[], None]) -> None:
    """Runs one step of a recipe, for one file, as a flow within the present one."""

    @flow(name=f"avng-{verb}", flow_run_name=lambda: name, persist_result=False)
    def step() -> None:
        with _logs_in_prefect():
            _stage(verb, work)

    step()


@flow(name="avng-recipe", persist_result=False)
def follow_recipe(out: str, recipe: dict[str, Any], scheduler: str | None = None, thorough: bool = False) -> list[str]:
    """Takes the lines that are due through a recipe; if `thorough`, every line. Returns the files that it made."""
    target = Location.of(out)
    with _logs_in_prefect():
        followed = recipes.follow(recipes.Recipe(**recipe), target, scheduler, _step_flow, thorough=thorough)
        _stage("list", partial(take_in_notes, target))
    if followed.failed:
        raise AvngError("; ".join(f"{line}: {reason}" for line, reason in list(followed.failed.items())[:_MOST_NAMED]))
    return followed.made


@flow(name="avng-reprocess", persist_result=False)
def reprocess_archive(
    out: str,
    settings: dict[str, Any] | None = None,
    concurrency: int | None = None,
    recipe: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Brings every line under `out` up to date, and then all that `recipe` makes of them."""
    target, chosen = Location.of(out), Settings.load(**(settings or {}))
    reprocess = partial(reprocessing.reprocess, target, chosen, reprocessing.Filter(), concurrency, spare_own=True)
    with _logs_in_prefect():
        if not recipe:
            _stage("list", partial(recipes.forget_failures, target))
        summary = _stage("reprocess", reprocess)
    counts: dict[str, object] = {name: len(summary[name]) for name in ("published", "current", "running", "failed")}
    text = f"{_table(counts | summary['failed'])}\nCampaign page: {_plain(Listing.PAGE.within(target))}\n"
    create_markdown_artifact(text, key="avng-reprocess", description="Summary")
    if recipe:
        while recipes.is_under_way(target):
            time.sleep(HEARTBEAT_S)
        follow_recipe(out, recipe, chosen.scheduler, thorough=True)
    if summary["failed"]:
        raise AvngError(f"{target}: could not reprocess {', '.join(summary['failed'])}")
    return summary
