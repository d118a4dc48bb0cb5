"""Decides which lines in an inbox need a run. All that must outlive the service is in the ledger.

One line's files are found by listing a few prefixes, so that an event does not cost a listing of the whole inbox.
"""

from __future__ import annotations

import logging
import posixpath
import time
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal
from urllib.parse import quote, unquote

from avng_dask import flight_ids
from avng_dask.campaign import uploads
from avng_dask.campaign.ledger import DELIVERY, LOST_REQUEST_S, SILENCE_S, Ledger, Record, is_unnamed
from avng_dask.campaign.uploads import EVERYTHING, Upload, check_complete, list_inbox, own_prefix
from avng_dask.correction.pieces import stored_pieces
from avng_dask.errors import AvngError, IncompleteError, one_line
from avng_dask.report.campaign import UnusedFiles
from avng_dask.settings import SETTINGS_NAME, Settings
from avng_dask.storage import naming
from avng_dask.storage.backend import Entry
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

PATIENCE_S = 40
"""An incomplete line that has not changed for this long is started all the same, so that its run fails."""

_SETTLE_S, _ARCHIVE_SETTLE_S = 1.0, 3.0
_BUSY_S = 2
_NEVER = float("inf")
_QUEUED = "queued behind other lines"


@dataclass
class _Line:
    """What the last look at a line showed."""

    upload: Upload
    fingerprint: str
    since: float
    """When these files were first seen."""
    state: Literal["waiting", "ready", "busy", "settled"] = "waiting"
    due: float = 0.0
    """When a waiting line is looked at again."""
    is_listed_as_queued: bool = False

    @cached_property
    def content(self) -> str:
        return self.upload.content_digest()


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
    unused: UnusedFiles | None = None
    """None until the first sweep."""
    _asked: dict[str, float] = field(default_factory=dict)
    _lines: dict[str, _Line] = field(default_factory=dict)

    def look(self) -> float:
        """One sweep of the whole inbox. Returns the seconds after which `follow` is due even if no event comes."""
        listed = list_inbox(self.inbox, self.out)
        known = {*self._lines, *(self._unnamed_on_record() if self.unused is None else ())}
        for line in known - listed.uploads.keys():
            self._withdraw(line)
        for upload in listed.uploads.values():
            self._examine(upload)
        self._note_unused(listed.unused())
        return self._start_ready(listed.uploads.keys())

    def follow(self, names: Iterable[str] = ()) -> float:
        """As `look`, but lists only the lines that these names in the inbox are of, and those that are due."""
        named: dict[str, list[str]] = {line: [] for line, known in self._lines.items() if self._is_due(known)}
        for name in names:
            if _is_plain(name) and not name.startswith(own_prefix(self.inbox, self.out)):
                for line, its_names in self._concerned_by(name).items():
                    named.setdefault(line, []).extend(its_names)
        for line, its_names in named.items():
            self._look_at(line, its_names)
        return self._start_ready(named.keys())

    def prefixes(self, line: str) -> list[str]:
        """The prefixes within the inbox under which the line's files lie."""
        return _prefixes_of(line, self._lines[line].upload.found.files)

    def _concerned_by(self, name: str) -> dict[str, list[str]]:
        """The lines that a changed file may belong to, each with any name under which to list it."""
        if line := flight_ids.line_id(f"{self.inbox.name}/{name}"):
            return {line: [name]}
        if posixpath.basename(name) == SETTINGS_NAME:
            folder = name.removesuffix(SETTINGS_NAME)
            below = self._lines.items()
            return {line: [] for line, known in below if any(f.startswith(folder) for f in known.upload.found.files)}
        return {key: [name] for key in uploads.unnamed_deliveries(self.inbox, {name: Entry(0, "")})}

    def _is_due(self, known: _Line) -> bool:
        return known.state == "busy" or (known.state == "waiting" and known.due <= self.clock())

    def _look_at(self, line: str, names: Iterable[str] = ()) -> None:
        known = self._lines[line].upload.found.files if line in self._lines else {}
        if upload := list_inbox(self.inbox, self.out, _prefixes_of(line, [*known, *names])).uploads.get(line):
            self._examine(upload)
        elif line in self._lines:
            self._withdraw(line)

    def _unnamed_on_record(self) -> list[str]:
        """They may have been renamed while the service was down."""
        ledger = Ledger(self.out)
        records = {key: ledger.read(key) for key in ledger.lines() if is_unnamed(key)}
        return [key for key, record in records.items() if record and record.delivery.startswith(f"{self.inbox}/")]

    def _withdraw(self, line: str) -> None:
        """A delivery that is gone from the inbox no longer waits, and its failure is dismissed."""
        ledger = Ledger(self.out)
        if (record := ledger.read(line)) and record.state in ("waiting", "failed"):
            ledger.forget(line, DELIVERY)
        self._lines.pop(line, None)

    def _note_unused(self, unused: UnusedFiles) -> None:
        before = uploads.read_unused_files(self.out) if self.unused is None else self.unused
        if unused != before:
            uploads.write_unused_files(self.out, unused)
        if new := [name for name in unused.names if name not in before.names]:
            log.info("Not part of any line: %s%s", new[0], f" and {len(new) - 1} more" if new[1:] else "")
        self.unused = unused

    def _examine(self, upload: Upload) -> None:
        """Updates the line's state from its files and its record in the ledger."""
        line, fingerprint, ledger = upload.found.line, upload.fingerprint(), Ledger(self.out)
        known = self._lines.get(line)
        if known is None or known.fingerprint != fingerprint:
            known = self._lines[line] = _Line(upload, fingerprint, self.clock())
        known.upload = upload  # the same files may have moved
        if known.state == "settled":
            return
        record = ledger.read(line)
        asked = self._asked.get(line, 0.0)
        unanswered = self.clock() - asked < LOST_REQUEST_S and (record is None or record.updated < asked)
        if unanswered or (record and record.state == "running" and self.clock() - record.updated < SILENCE_S):
            known.state = "busy"
            return
        wait = self._wait(known, record if record and self._is_of(known, record) else None, ledger)
        known.state = "settled" if wait == _NEVER else "waiting" if wait else "ready"
        known.due = self.clock() + wait

    def _content_file(self, line: str) -> Location:
        return self.out / ".status" / "inbox" / f"{line}.content"

    def _stored_content(self, line: str) -> list[str]:
        """The fingerprint of the files that were last started, and the digest of their content."""
        try:
            return self._content_file(line).read().decode(errors="replace").split()
        except FileNotFoundError:
            return []

    def _remember_content(self, known: _Line) -> None:
        line = known.upload.found.line
        if self.inbox.is_local and self._stored_content(line)[:1] != [known.fingerprint]:
            with suppress(FileNotFoundError, PermissionError):  # the line's run meets that too
                self._content_file(line).write(f"{known.fingerprint} {known.content}")

    def _is_of(self, known: _Line, record: Record) -> bool:
        """Whether the record is of these files. A chmod changes their fingerprint, and may mend a failed line."""
        if record.fingerprint == known.fingerprint:
            return True
        stored = self._stored_content(known.upload.found.line) if self.inbox.is_local and record.state == "done" else []
        with suppress(FileNotFoundError, PermissionError):
            return stored[:1] == [record.fingerprint] and stored[1:] == [known.content]
        return False

    def _in_state(self, state: str) -> list[str]:
        return sorted(line for line, known in self._lines.items() if known.state == state)

    def _start_ready(self, just_seen: Container[str]) -> float:
        """Starts as many ready lines as there is room for. Returns the seconds until a line is next due."""
        free = self.concurrency - len(self._in_state("busy"))
        for line in self._in_state("ready"):
            if free <= 0:
                self._list_as_queued(self._lines[line])
                continue
            if line not in just_seen:
                self._look_at(line)
            if line in self._in_state("ready"):
                self._remember_content(self._lines[line])
                self._asked[line], self._lines[line].state = self.clock(), "busy"
                self.start(line)
                log.info("%s: started", self._lines[line].upload.unnamed_at or line)
                free -= 1
        waits = [max(self._lines[line].due - self.clock(), 0) for line in self._in_state("waiting")]
        return min([*waits, _BUSY_S if self._in_state("busy") else _NEVER])

    def _list_as_queued(self, known: _Line) -> None:
        """A line that is to be tried again keeps its record, and with it the reason and the count of attempts."""
        line, ledger = known.upload.found.line, Ledger(self.out)
        if not known.is_listed_as_queued:
            record = ledger.read(line)
            if not (record and record.fingerprint == known.fingerprint and record.attempts):
                ledger.write(line, Record("waiting", known.fingerprint, _QUEUED, delivery=known.upload.unnamed_at))
            known.is_listed_as_queued = True

    def _wait(self, known: _Line, record: Record | None, ledger: Ledger) -> float:
        """The seconds until the line should run: 0 for now, infinite for never. `record` is of these very files."""
        found = known.upload.found
        line, unchanged_s = found.line, self.clock() - known.since
        if record and (record.permanent or (record.state == "done" and self._is_published(line))):
            log.info("%s: %s", line, f"failed: {record.reason}" if record.permanent else "published")
            if record.state == "done" and record.fingerprint == known.fingerprint:
                self._remember_content(known)
            return _NEVER
        if record and (record.state == "failed" or (record.state == "running" and record.attempts > 1)):
            return max(record.retry_at - self.clock(), 0)
        # Objects in a store appear whole, but files in a folder grow, and some copiers set their size first.
        is_packed = any(map(naming.is_archive, found.files))
        if self.inbox.is_local and unchanged_s < (_ARCHIVE_SETTLE_S if is_packed else _SETTLE_S):
            return _SETTLE_S
        is_recent = unchanged_s < PATIENCE_S
        try:
            if is_unnamed(line) and not found.may_hold_radiance:
                return _NEVER
            for piece in known.upload.pieces(self.settings):
                check_complete(piece, is_recent)
        except Exception as error:  # one line's trouble must hold up no other
            may_clear = isinstance(error, IncompleteError) or not isinstance(error, AvngError)
            if is_recent and may_clear:
                waiting = Record("waiting", known.fingerprint, one_line(error), delivery=known.upload.unnamed_at)
                if not (record and replace(record, updated=0.0) == waiting):
                    ledger.write(line, waiting)
                return max(PATIENCE_S - unchanged_s, 1)
        return 0  # a broken delivery too, so that its failure is a run's, and is seen as any other is

    def _is_published(self, line: str) -> bool:
        return any(product.item.entry() for product in stored_pieces(self.out, line))


def _is_plain(name: str) -> bool:
    """Whether a name stays below its folder, however a store reads it."""
    return name.isprintable() and not {"", ".", ".."} & set(name.replace("\\", "/").split("/"))


def _prefixes_of(line: str, names: Iterable[str]) -> list[str]:
    """Each name up to the end of the flight's id, which the files beside it share; or with no id, its stem."""
    flight, _, _scene = line.partition("_")
    found = set()
    for name in names:
        start = name.lower().find(flight) if name.isascii() else name.find(flight)
        prefix = naming.stem(name) if is_unnamed(line) else name[: start + len(flight)] if start >= 0 else EVERYTHING
        if not (_is_plain(name) and _is_plain(prefix)):  # as where the inbox itself is named for the line
            return [EVERYTHING]
        found.add(prefix)
    return sorted(found)


def pack_prefixes(prefixes: list[str]) -> str:
    """The prefixes as one text, which passes unharmed through the template of a flow's trigger."""
    return " ".join(map(quote, prefixes))


def unpack_prefixes(text: str) -> list[str]:
    """The reverse of `pack_prefixes`. It refuses any that leads out of the inbox."""
    prefixes = [unquote(word) for word in text.split()]
    if not all(map(_is_plain, prefixes)):
        raise AvngError(f"{text[:60]!r} does not name prefixes within the inbox")
    return prefixes or [EVERYTHING]
