"""Decides which lines in an inbox need a run. All that must outlive the service is in the ledger."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from avng_dask.errors import AvngError, IncompleteError, is_permanent, one_line
from avng_dask.io import naming
from avng_dask.io.deliveries.discovery import Candidate, group_lines
from avng_dask.io.location import Location
from avng_dask.io.stores.product import Product
from avng_dask.pipeline.records import SILENCE_S, Ledger, Record
from avng_dask.settings import Settings

log = logging.getLogger(__name__)

PATIENCE_S = 40
"""An incomplete line that has not changed for this long counts as failed, until it changes."""

_LOST_REQUEST_S = 60
_FIRST_RETRY_S, _LAST_RETRY_S = 15, 3600
_SETTLE_S = 1.0


@dataclass
class Watcher:
    """`start(line)` asks for a run, which reports to the ledger. At most `concurrency` are under way."""

    inbox: Location
    out: Location
    settings: Settings
    concurrency: int
    start: Callable[[str], None]
    clock: Callable[[], float] = time.time
    _asked: dict[str, float] = field(default_factory=dict)
    _settled: dict[str, str] = field(default_factory=dict)
    _seen: dict[str, tuple[str, float]] = field(default_factory=dict)

    def look(self) -> float:
        """One sweep. Returns the seconds after which another is due even if no event comes."""
        ledger, files, due, busy, ready = Ledger(self.out), self.inbox.files(), [float("inf")], 0, []
        own = self.out.url.removeprefix(self.inbox.url + "/") + "/"  # OUT may lie inside the inbox
        for line, found in group_lines(self.inbox, {n: e for n, e in files.items() if not n.startswith(own)}).items():
            fingerprint = found.fingerprint()
            if self._settled.get(line) == fingerprint:
                continue
            if self._seen.get(line, ("",))[0] != fingerprint:
                self._seen[line] = fingerprint, self.clock()
            record = ledger.read(line)
            asked = self._asked.get(line, 0.0)
            unanswered = self.clock() - asked < _LOST_REQUEST_S and (record is None or record.updated < asked)
            if unanswered or (record and record.state == "running" and self.clock() - record.updated < SILENCE_S):
                busy += 1
                due.append(2)
                continue
            wait = self._wait(found, record if record and record.fingerprint == fingerprint else None, ledger)
            due.append(wait or 2)
            ready += [] if wait else [line]
        for line in ready[: max(self.concurrency - busy, 0)]:
            self._asked[line] = self.clock()
            self.start(line)
            log.info("%s: started", line)
        return min(due)

    def _wait(self, found: Candidate, record: Record | None, ledger: Ledger) -> float:
        """Zero if the line should run now. `record` is of these very files."""
        line, (fingerprint, since) = found.line, self._seen[found.line]
        unchanged_s = self.clock() - since
        if record and (record.permanent or (record.state == "done" and Product(self.out / line).item.entry())):
            self._settled[line] = fingerprint
            log.info("%s: %s", line, f"failed: {record.reason}" if record.permanent else "published")
            return float("inf")
        if record and (record.state == "failed" or (record.state == "running" and record.attempts > 1)):
            back_off = min(_FIRST_RETRY_S * 2.0 ** min(record.attempts - 1, 20), _LAST_RETRY_S)
            return max(record.updated + back_off - self.clock(), 0)
        # Objects in a store appear whole, but files in a folder grow, and some copiers set their size first.
        is_packed = any(map(naming.is_archive, found.files))
        if self.inbox.is_local and unchanged_s < (3 * _SETTLE_S if is_packed else _SETTLE_S):
            return _SETTLE_S
        try:
            if not found.archive:
                delivery = found.open()
                if delivery.loc is None and self.settings.elevation is None:
                    raise IncompleteError(f"{delivery.radiance.file}: its loc file is missing, and no elevation is set")
                if delivery.awaits and unchanged_s < PATIENCE_S and delivery.loc:
                    raise IncompleteError(f"{delivery.radiance.file}: its {delivery.awaits} file may yet arrive")
        except Exception as error:  # one line's trouble must hold up no other
            patient = unchanged_s < PATIENCE_S and (
                isinstance(error, IncompleteError) or not isinstance(error, AvngError)
            )
            state, attempts = "waiting" if patient else "failed", record.attempts + 1 if record and not patient else 0
            if not (patient and record and record.state == state):
                ledger.write(
                    line, Record(state, fingerprint, one_line(error), is_permanent(error) and not patient, attempts)
                )
            return max(PATIENCE_S - unchanged_s, 1)
        return 0
