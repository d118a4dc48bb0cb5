"""The flows. Tasks run in the flow's process with a plain Dask client: graphs nested in Dask tasks can deadlock."""

from __future__ import annotations

import dataclasses
import itertools
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeVar
from urllib.parse import quote

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from avng_dask import flight_ids
from avng_dask.campaign import reprocessing
from avng_dask.campaign.inbox import lines_under, unpack_prefixes
from avng_dask.campaign.ledger import Ledger
from avng_dask.campaign.processing import list_line, publish_and_list
from avng_dask.correction.atmosphere import Source, read_sources
from avng_dask.correction.line import LineJob
from avng_dask.correction.pieces import split_deliveries
from avng_dask.correction.sources import overrides_of
from avng_dask.engine.cluster import connect
from avng_dask.engine.retries import RETRY_DELAYS_S
from avng_dask.errors import AvngError, PassingError, is_permanent
from avng_dask.result import Result
from avng_dask.settings import Settings
from avng_dask.storage.location import Location

Outcome = TypeVar("Outcome")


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


def _run_stages(job: LineJob, settings: Settings) -> tuple[dict[str, Any], Result]:
    """Returns report.json and the result."""
    with connect(settings, job.places) as connection, closing(job):
        plan = _stage("ingest", lambda: job.ingest(connection))
        run = _stage("correct", lambda: job.correct(connection, plan), lambda: job.correct_again(connection, plan))
        report = _stage("publish", lambda: publish_and_list(job, connection, run, partial(list_line, job.out)))
        return report, job.result(run)


@flow(name="avng-process", flow_run_name="{line}", persist_result=False)
def process_line(inbox: str, line: str, out: str, settings: dict[str, Any] | None = None, prefixes: str = "") -> Result:
    """Corrects the line with this flight id, wherever its files lie under `inbox`; `prefixes` may say where.

    Several pieces of the flight are corrected in turn, and the result is the last one's.
    """
    if not flight_ids.is_line_id(line):
        raise AvngError(f"{line[:60]!r} is not a flight id")
    root, target, chosen = Location.of(inbox), Location.of(out), Settings.load(**(settings or {}))
    with _logs_in_prefect():
        found = _stage("find", lambda: lines_under(root, target, unpack_prefixes(prefixes)).get(line))
        if found is None:
            raise AvngError(f"{root}: holds no files of {line}")
        found = dataclasses.replace(found, overrides=overrides_of(chosen))
        found.overrides.check_agrees(root, line)
        with Ledger(target).tracking(line, found.fingerprint()):
            sources = _atmosphere_sources(chosen)
            published: dict[str, tuple[dict[str, Any], Result]] = {}
            for job in _stage(
                "inspect",
                lambda: [LineJob(each, target, chosen, sources, published) for each in split_deliveries(found)],
            ):
                report, result = _run_stages(job, chosen)
                published[report["flight_id"]] = report, result
        for report, result in published.values():
            _artifact(report, result)
    return result


@flow(name="avng-reprocess", persist_result=False)
def reprocess_archive(
    out: str, settings: dict[str, Any] | None = None, concurrency: int | None = None
) -> dict[str, Any]:
    """Brings every line under `out` up to date."""
    target, chosen = Location.of(out), Settings.load(**(settings or {}))
    with _logs_in_prefect():
        summary = _stage(
            "reprocess", lambda: reprocessing.reprocess(target, chosen, reprocessing.Filter(), concurrency)
        )
    counts: dict[str, object] = {name: len(summary[name]) for name in ("published", "current", "running", "failed")}
    text = f"{_table(counts | summary['failed'])}\nCampaign page: {_plain(target / 'index.html')}\n"
    create_markdown_artifact(text, key="avng-reprocess", description="Summary")
    if summary["failed"]:
        raise AvngError(f"{target}: could not reprocess {', '.join(summary['failed'])}")
    return summary
