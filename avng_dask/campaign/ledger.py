"""What is happening to each line, or last went wrong with it: small files in OUT/.status."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

from avng_dask import flight_ids
from avng_dask.errors import AvngError, is_permanent, one_line
from avng_dask.storage.location import Location

HEARTBEAT_S = 4
SILENCE_S = 20
"""A run that has not reported for this long is taken for dead."""

DELIVERY, REPROCESS = "delivery", "reprocess"


@dataclass(frozen=True)
class Record:
    """`state` is waiting, running, done or failed. `fingerprint` is that of the delivered files."""

    state: str
    fingerprint: str = ""
    reason: str = ""
    permanent: bool = False
    attempts: int = 0
    updated: float = 0.0

    @property
    def alive(self) -> bool:
        return self.state == "running" and time.time() - self.updated < SILENCE_S


@dataclass(frozen=True)
class Ledger:
    """The records of one OUT. A line has one for each kind of `job`: DELIVERY and REPROCESS.

    The pieces of a flight share the first, since which piece a delivery is shows only once it is read.
    """

    out: Location

    def _file(self, line: str, job: str) -> Location:
        return self.out / ".status" / f"{flight_ids.as_delivered(line) if job == DELIVERY else line}.{job}.json"

    def lines(self) -> set[str]:
        return {name.split(".")[0] for name in (self.out / ".status").files(depth=1) if name.endswith(".json")}

    def read(self, line: str, job: str = DELIVERY) -> Record | None:
        try:
            stored = self._file(line, job).read_json()
            return Record(**stored) if stored else None
        except (AvngError, TypeError):  # a damaged record only means that the line is looked at afresh
            return None

    def is_running(self, line: str) -> bool:
        return any((record := self.read(line, job)) and record.alive for job in (DELIVERY, REPROCESS))

    def write(self, line: str, record: Record, job: str = DELIVERY) -> None:
        self._file(line, job).write_json(asdict(replace(record, updated=time.time())))

    def forget(self, line: str, job: str) -> None:
        self._file(line, job).remove()

    @contextlib.contextmanager
    def tracking(self, line: str, fingerprint: str = "", job: str = DELIVERY) -> Iterator[None]:
        """Keeps a heartbeat while the body runs, and records how it ended."""
        before = self.read(line, job)
        attempts = before.attempts if before and before.fingerprint == fingerprint and before.state != "done" else 0
        record, stop = Record("running", fingerprint, attempts=attempts + 1), threading.Event()

        def note(now: Record) -> None:
            with contextlib.suppress(Exception):  # the store may be the very thing that is down
                self.write(line, now, job)

        def beat() -> None:
            while not stop.wait(HEARTBEAT_S):
                note(record)

        note(record)
        heart = threading.Thread(target=beat, daemon=True)
        heart.start()
        outcome = replace(record, state="done")
        try:
            yield
            if job == DELIVERY:
                self.forget(line, REPROCESS)
        except BaseException as error:
            outcome = replace(record, state="failed", reason=one_line(error), permanent=is_permanent(error))
            raise
        finally:
            stop.set()
            heart.join()
            note(outcome)
