"""Decides which lines in an inbox need a run. All that must outlive the service is in the ledger.

One line's files are found by listing a few prefixes, so that an event does not cost a listing of the whole inbox.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal
from urllib.parse import quote, unquote

from avng_dask import flight_ids
from avng_dask.campaign.ledger import SILENCE_S, Ledger, Record
from avng_dask.correction.pieces import split_deliveries, stored_pieces
from avng_dask.correction.sources import overrides_of
from avng_dask.errors import AvngError, IncompleteError, is_permanent, one_line
from avng_dask.formats.deliveries.discovery import Candidate, group_lines
from avng_dask.settings import Settings
from avng_dask.storage import naming
from avng_dask.storage.backend import Entry
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

PATIENCE_S = 40
"""An incomplete line that has not changed for this long counts as failed, until it changes."""

_EVERYTHING = ""
"""The prefix of every name."""

_LOST_REQUEST_S = 60
_FIRST_RETRY_S, _LAST_RETRY_S = 15, 3600
_SETTLE_S, _ARCHIVE_SETTLE_S = 1.0, 3.0
_BUSY_S = 2
_NEVER = float("inf")


@dataclass
class _Line:
    """What the last look at a line showed."""

    found: Candidate
    fingerprint: str
    since: float
    """When these files were first seen."""
    state: Literal["waiting", "ready", "busy", "settled"] = "waiting"
    due: float = 0.0
    """When a waiting line is looked at again."""


@dataclass
class Watcher:
    """Watches an inbox, and calls `start(line)` for each line that needs a run. The run reports to the ledger.

    At most `concurrency` runs are under way. `clock` gives seconds since 1970.
    """

    inbox: Location
    out: Location
    settings: Settings
    concurrency: int
    start: Callable[[str], None]
    clock: Callable[[], float] = time.time
    _asked: dict[str, float] = field(default_factory=dict)
    _lines: dict[str, _Line] = field(default_factory=dict)

    def look(self) -> float:
        """One sweep of the whole inbox. Returns the seconds after which `follow` is due even if no event comes."""
        listed = lines_under(self.inbox, self.out)
        self._lines = {line: known for line, known in self._lines.items() if line in listed}
        for found in listed.values():
            self._examine(found)
        return self._start_ready(listed.keys())

    def follow(self, names: Iterable[str] = ()) -> float:
        """As `look`, but lists only the lines that these names in the inbox are of, and those that are due."""
        named: dict[str, list[str]] = {line: [] for line, known in self._lines.items() if self._is_due(known)}
        for name in filter(_is_plain, names):
            if (line := _line_of(self.inbox, name)) and not name.startswith(_own_prefix(self.inbox, self.out)):
                named.setdefault(line, []).append(name)
        for line, its_names in named.items():
            self._look_at(line, its_names)
        return self._start_ready(named.keys())

    def prefixes(self, line: str) -> list[str]:
        """The prefixes within the inbox under which the line's files lie."""
        return _prefixes_of(line, self._lines[line].found.files)

    def _is_due(self, known: _Line) -> bool:
        return known.state == "busy" or (known.state == "waiting" and known.due <= self.clock())

    def _look_at(self, line: str, names: Iterable[str] = ()) -> None:
        known = self._lines[line].found.files if line in self._lines else {}
        if found := lines_under(self.inbox, self.out, _prefixes_of(line, [*known, *names])).get(line):
            self._examine(found)
        else:
            self._lines.pop(line, None)

    def _examine(self, found: Candidate) -> None:
        """Updates the line's state from its files and its record in the ledger."""
        line, fingerprint, ledger = found.line, found.fingerprint(), Ledger(self.out)
        known = self._lines.get(line)
        if known is None or known.fingerprint != fingerprint:
            known = self._lines[line] = _Line(found, fingerprint, self.clock())
        known.found = found  # the same files may have moved
        if known.state == "settled":
            return
        record = ledger.read(line)
        asked = self._asked.get(line, 0.0)
        unanswered = self.clock() - asked < _LOST_REQUEST_S and (record is None or record.updated < asked)
        if unanswered or (record and record.state == "running" and self.clock() - record.updated < SILENCE_S):
            known.state = "busy"
            return
        wait = self._wait(known, record if record and record.fingerprint == fingerprint else None, ledger)
        known.state = "settled" if wait == _NEVER else "waiting" if wait else "ready"
        known.due = self.clock() + wait

    def _in_state(self, state: str) -> list[str]:
        return sorted(line for line, known in self._lines.items() if known.state == state)

    def _start_ready(self, just_seen: Container[str]) -> float:
        """Starts as many ready lines as there is room for. Returns the seconds until a line is next due."""
        free = self.concurrency - len(self._in_state("busy"))
        for line in self._in_state("ready"):
            if free <= 0:
                break
            if line not in just_seen:
                self._look_at(line)
            if line in self._in_state("ready"):
                self._asked[line], self._lines[line].state = self.clock(), "busy"
                self.start(line)
                log.info("%s: started", line)
                free -= 1
        waits = [max(self._lines[line].due - self.clock(), 0) for line in self._in_state("waiting")]
        return min([*waits, _BUSY_S if self._in_state("busy") else _NEVER])

    def _wait(self, known: _Line, record: Record | None, ledger: Ledger) -> float:
        """The seconds until the line should run: 0 for now, infinite for never. `record` is of these very files."""
        found, fingerprint = known.found, known.fingerprint
        line, unchanged_s = found.line, self.clock() - known.since
        if record and (record.permanent or (record.state == "done" and self._is_published(line))):
            log.info("%s: %s", line, f"failed: {record.reason}" if record.permanent else "published")
            return _NEVER
        if record and (record.state == "failed" or (record.state == "running" and record.attempts > 1)):
            back_off = min(_FIRST_RETRY_S * 2.0 ** min(record.attempts - 1, 20), _LAST_RETRY_S)
            return max(record.updated + back_off - self.clock(), 0)
        # Objects in a store appear whole, but files in a folder grow, and some copiers set their size first.
        is_packed = any(map(naming.is_archive, found.files))
        if self.inbox.is_local and unchanged_s < (_ARCHIVE_SETTLE_S if is_packed else _SETTLE_S):
            return _SETTLE_S
        is_recent = unchanged_s < PATIENCE_S
        try:
            for piece in split_deliveries(replace(found, overrides=overrides_of(self.settings))):
                self._check_complete(piece, is_recent)
        except Exception as error:  # one line's trouble must hold up no other
            may_clear = isinstance(error, IncompleteError) or not isinstance(error, AvngError)
            if not (is_recent and may_clear):
                attempts = record.attempts + 1 if record else 0
                ledger.write(line, Record("failed", fingerprint, one_line(error), is_permanent(error), attempts))
            elif not (record and record.state == "waiting"):
                ledger.write(line, Record("waiting", fingerprint, one_line(error)))
            return max(PATIENCE_S - unchanged_s, 1)
        return 0

    def _is_published(self, line: str) -> bool:
        return any(product.item.entry() for product in stored_pieces(self.out, line))

    def _check_complete(self, found: Candidate, is_recent: bool) -> None:
        """Raises if the delivery cannot be opened, or while it `is_recent`, if an optional file may yet arrive."""
        if found.archive:
            return
        delivery = found.open()
        if delivery.loc is None and self.settings.elevation is None:
            raise IncompleteError(f"{delivery.radiance.file}: its loc file is missing, and no elevation is set")
        if delivery.awaits and is_recent and delivery.loc:
            raise IncompleteError(f"{delivery.radiance.file}: its {delivery.awaits} file may yet arrive")


def _line_of(inbox: Location, name: str) -> str | None:
    return flight_ids.line_id(f"{inbox.name}/{name}")


def _own_prefix(inbox: Location, out: Location) -> str:
    """The prefix of OUT within the inbox, in case it lies there."""
    return out.url.removeprefix(f"{inbox}/") + "/"


def _is_plain(name: str) -> bool:
    """Whether a name stays below its folder, however a store reads it."""
    return name.isprintable() and not {"", ".", ".."} & set(name.replace("\\", "/").split("/"))


def _prefixes_of(line: str, names: Iterable[str]) -> list[str]:
    """Each name up to the end of the flight's id, which the files beside it share."""
    flight, _, _scene = line.partition("_")
    found = set()
    for name in names:
        start = name.lower().find(flight) if name.isascii() else name.find(flight)
        if start < 0 or not _is_plain(name):  # as where the inbox itself is named for the line
            return [_EVERYTHING]
        found.add(name[: start + len(flight)])
    return sorted(found)


def lines_under(inbox: Location, out: Location, prefixes: Iterable[str] = (_EVERYTHING,)) -> dict[str, Candidate]:
    """The lines whose files lie under these prefixes of the inbox, by flight id."""
    own = _own_prefix(inbox, out)
    files: dict[str, Entry] = {}
    for prefix in prefixes:
        files |= inbox.files() if prefix == _EVERYTHING else inbox.files_starting(prefix)
    return group_lines(inbox, {name: entry for name, entry in files.items() if not name.startswith(own)})


def pack_prefixes(prefixes: list[str]) -> str:
    """The prefixes as one text, which passes unharmed through the template of a flow's trigger."""
    return " ".join(map(quote, prefixes))


def unpack_prefixes(text: str) -> list[str]:
    """The reverse of `pack_prefixes`. It refuses any that leads out of the inbox."""
    prefixes = [unquote(word) for word in text.split()]
    if not all(map(_is_plain, prefixes)):
        raise AvngError(f"{text[:60]!r} does not name prefixes within the inbox")
    return prefixes or [_EVERYTHING]
