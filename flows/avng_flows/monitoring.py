"""What the service says of itself: GET /health and GET /metrics."""

from __future__ import annotations

import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Gauge, Summary, generate_latest

from avng_dask.errors import one_line
from avng_dask.flight_ids import as_delivered
from avng_dask.report.campaign import STATES, VERDICTS, Row

log = logging.getLogger("avng_dask.flows.monitoring")

PROBE_EVERY_S = 2
_PROBE_LIMIT_S = 15


@dataclass
class Part:
    """A part of the service. It is well if its last round of work succeeded, and the present one is not overdue."""

    name: str
    limit_s: float
    _fault: str | None = None
    _began: float | None = None

    @property
    def is_well(self) -> bool:
        began = self._began
        return self._fault is None and (began is None or time.monotonic() - began < self.limit_s)

    @contextmanager
    def working(self) -> Iterator[None]:
        """For one round. A fault is logged once, however long it lasts."""
        self._began = time.monotonic()
        try:
            yield
        except Exception as error:
            if one_line(error) != self._fault:
                log.warning("The check of %s failed: %s", self.name, one_line(error))
            self._fault = one_line(error)
            raise
        else:
            if self._fault:
                log.info("The check of %s passes again", self.name)
            self._fault = None
        finally:
            self._began = None


class Monitor:
    """Holds the service's parts and its metrics. Any thread may use it."""

    def __init__(self) -> None:
        self._parts: list[Part] = []
        self._rows: Sequence[Row] = ()
        self._timed = dict[str, float]()
        self._started = time.time()
        self._registry = CollectorRegistry()
        self._lines = self._gauge("avng_lines", "Lines by state.", "state")
        self._verdicts = self._gauge("avng_published_lines", "Published lines by verdict.", "verdict")
        self._well = self._gauge("avng_healthy", "1 if this part of the service works.", "part")
        self._queue_age = self._gauge("avng_queue_age_seconds", "How long the oldest waiting line has waited.")
        self._stages = Summary(
            "avng_stage_seconds", "Stages of the lines finished since the start.", ["stage"], registry=self._registry
        )
        self.unused_files = self._gauge("avng_unused_files", "Files in the inbox that are part of no line.")
        self.unsent = self._gauge("avng_unsent_notifications", "Messages that --notify has yet to deliver.")

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(name, meaning, labels, registry=self._registry)

    def part(self, name: str, limit_s: float) -> Part:
        self._parts.append(Part(name, limit_s))
        return self._parts[-1]

    @contextmanager
    def repeating(self, name: str, work: Callable[[], object], limit_s: float = _PROBE_LIMIT_S) -> Iterator[None]:
        """Does a part's `work` again and again. Each has a thread, so that one that hangs holds up no other."""
        part, stop = self.part(name, limit_s), threading.Event()

        def repeat() -> None:
            while not stop.is_set():
                with suppress(Exception), part.working():
                    work()
                stop.wait(PROBE_EVERY_S)

        context = contextvars.copy_context()  # which holds the address of Prefect's server
        thread = threading.Thread(target=context.run, args=(repeat,), name=f"avng-{name}", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(PROBE_EVERY_S)

    def health(self) -> dict[str, bool]:
        """By part. The causes are in the log alone, since anyone may ask for this."""
        return {part.name: part.is_well for part in self._parts}

    def observe(self, rows: Sequence[Row]) -> None:
        """Takes the index's rows, and counts the stages of each job that has ended since the last call."""
        self._rows = rows
        for row in rows:
            if row.seconds and row.since > self._timed.get(job := as_delivered(row.key), self._started):
                self._timed[job] = row.since
                for stage, seconds in row.seconds.items():
                    self._stages.labels(stage).observe(seconds)

    def metrics(self) -> bytes:
        """In Prometheus's text format."""
        rows, now = self._rows, time.time()
        for state in STATES:
            self._lines.labels(state).set(sum(row.state == state for row in rows))
        for verdict in VERDICTS:
            self._verdicts.labels(verdict).set(sum(row.published.verdict == verdict for row in rows if row.published))
        for name, is_well in self.health().items():
            self._well.labels(name).set(is_well)
        self._queue_age.set(max((now - row.since for row in rows if row.state == "waiting"), default=0))
        return generate_latest(self._registry)
