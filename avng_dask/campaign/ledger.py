"""What is happening to each line, or last went wrong with it: small files in OUT/.status."""

from __future__ import annotations

import contextlib
import hashlib
import re
import threading
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace

from avng_dask import flight_ids
from avng_dask.campaign.changes import leave_note
from avng_dask.engine.retries import with_retries
from avng_dask.errors import AvngError, is_permanent, one_line
from avng_dask.storage.location import Location

HEARTBEAT_S = 4
SILENCE_S = 20
"""A run that has not reported for this long is taken for dead."""
LOST_REQUEST_S = 60
"""A run that was asked for, and has not begun after this long, is asked for again."""
_FIRST_RETRY_S, _LAST_RETRY_S = 15, 3600

DELIVERY, REPROCESS, RECIPE = "delivery", "reprocess", "recipe"

_UNNAMED = re.compile(r"unnamed_[0-9a-f]{12}")


def unnamed_key(delivery: Location) -> str:
    """Stands for the flight id of a delivery that has none."""
    return f"unnamed_{hashlib.sha256(ascii(delivery.url).encode()).hexdigest()[:12]}"


def is_unnamed(key: str) -> bool:
    return bool(_UNNAMED.fullmatch(key))


def is_key(name: str) -> bool:
    """Whether the ledger and the index can hold a line of this name."""
    return flight_ids.is_line_id(name) or is_unnamed(name)


@dataclass(frozen=True)
class Record:
    """`state` is waiting, running, done or failed. `fingerprint` is that of the delivered files."""

    state: str
    fingerprint: str = ""
    reason: str = ""
    permanent: bool = False
    attempts: int = 0
    updated: float = 0.0
    """In seconds since 1970."""
    delivery: str = ""
    """Where it lies, if it has no flight id."""
    seconds: dict[str, float] = field(default_factory=dict)
    """That each stage took."""

    @property
    def alive(self) -> bool:
        return self.state == "running" and time.time() - self.updated < SILENCE_S

    @property
    def retry_at(self) -> float:
        """When a job that met a passing fault is due again."""
        return self.updated + min(_FIRST_RETRY_S * 2.0 ** min(self.attempts - 1, 20), _LAST_RETRY_S)


@dataclass(frozen=True)
class Ledger:
    """The records of one OUT. A line has one for each kind of `job`: DELIVERY, REPROCESS and RECIPE.

    The pieces of a flight share the first, since which piece a delivery is shows only once it is read.
    """

    out: Location

    def _file(self, line: str, job: str) -> Location:
        return self.out / ".status" / f"{flight_ids.as_delivered(line) if job == DELIVERY else line}.{job}.json"

    def lines(self) -> set[str]:
        names = {name.split(".")[0] for name in (self.out / ".status").files(depth=1) if name.endswith(".json")}
        return set(filter(is_key, names))

    def read(self, line: str, job: str = DELIVERY) -> Record | None:
        try:
            stored = self._file(line, job).read_json()
            return Record(**stored) if stored else None
        except (AvngError, TypeError):  # a damaged record only means that the line is looked at afresh
            return None

    def is_running(self, line: str) -> bool:
        return any((record := self.read(line, job)) and record.alive for job in (DELIVERY, REPROCESS))

    def write(self, line: str, record: Record, job: str = DELIVERY) -> None:
        """Stores the record, and tells the index."""
        self._store(line, record, job)
        self._tell_index(line)

    def _store(self, line: str, record: Record, job: str) -> None:
        self._file(line, job).write_json(asdict(replace(record, updated=time.time())))

    def _tell_index(self, line: str) -> None:
        if is_key(line):
            leave_note(self.out, line)

    def forget(self, line: str, job: str) -> None:
        self._file(line, job).remove()
        self._tell_index(line)

    @contextlib.contextmanager
    def tracking(
        self, line: str, fingerprint: str = "", job: str = DELIVERY, delivery: str = ""
    ) -> Iterator[dict[str, float]]:
        """Keeps a heartbeat while the body runs, and records how it ended. It yields the record's `seconds`."""
        before = self.read(line, job)
        attempts = before.attempts if before and before.fingerprint == fingerprint and before.state != "done" else 0
        record = Record("running", fingerprint, attempts=attempts + 1, delivery=delivery)
        seconds: dict[str, float] = {}
        try:
            with self._beating(line, record, job):
                yield seconds
                if job == DELIVERY:
                    self._file(line, REPROCESS).remove()
        except BaseException as error:
            failed = replace(record, state="failed", reason=one_line(error), permanent=is_permanent(error))
            with contextlib.suppress(Exception):  # the store may be the very thing that is down
                self.write(line, failed, job)
            raise
        with_retries(lambda: self.write(line, replace(record, state="done", seconds=seconds), job))

    @contextlib.contextmanager
    def _beating(self, line: str, record: Record, job: str) -> Iterator[None]:
        """A beat that the store refuses is passed over: the work itself meets the fault, and knows what to do."""
        stop = threading.Event()

        def beat() -> None:
            while not stop.wait(HEARTBEAT_S):
                with contextlib.suppress(Exception):
                    self._store(line, record, job)

        with contextlib.suppress(Exception):
            self.write(line, record, job)
        heart = threading.Thread(target=beat, daemon=True)
        heart.start()
        try:
            yield
        finally:
            stop.set()
            heart.join()
