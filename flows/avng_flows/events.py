"""What stores and brokers send when an object changes. Only names are taken from it, and no address is ever opened."""

from __future__ import annotations

import json
import logging
import threading
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

from avng_dask.storage.location import Location

log = logging.getLogger("avng_dask.flows.events")

MOST_PENDING = 1000
"""Beyond so many names, one listing of the whole inbox is the cheaper."""

_MOST_ADDRESS_LETTERS = 2000
_SEAWEED_ROOT = "/buckets/"


class Change(NamedTuple):
    """One object, as BUCKET/KEY."""

    spellings: tuple[str, ...]


def changes_in(body: str | bytes | bytearray) -> list[Change]:
    """From S3's records, EventBridge or SeaweedFS, bare or in SNS's envelope. Raises ValueError for all else."""
    try:
        match message := json.loads(body):
            case {"Type": "Notification", "Message": str(inner)}:
                return _changes(json.loads(inner))
            case {"Type": "SubscriptionConfirmation", "SubscribeURL": str(address)}:
                log.warning("SNS asks to confirm a subscription. If it is yours, open %s", _printable(address))
                return []
            case {"Type": "UnsubscribeConfirmation"}:
                log.warning("An SNS subscription has ended")
                return []
        return _changes(message)
    except RecursionError:
        raise ValueError from None


def _changes(message: Any) -> list[Change]:
    match message:
        case {"Event": "s3:TestEvent"}:
            return []
        case {"Records": list(records)}:
            return [_record(record) for record in records]
        case {"source": "aws.s3", "detail": {"bucket": {"name": str(bucket)}, "object": {"key": str(key)}}}:
            # Senders of this form differ in whether they encode the key.
            return [Change((f"{bucket}/{key}", f"{bucket}/{unquote_plus(key)}"))]
        case {"event_type": str(), "key": str(path)}:
            return [Change((path.removeprefix(_SEAWEED_ROOT),))]
    raise ValueError


def _record(record: Any) -> Change:
    match record:
        case {"s3": {"bucket": {"name": str(bucket)}, "object": {"key": str(key)}}}:
            return Change((f"{bucket}/{unquote_plus(key)}",))
    raise ValueError


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text[:_MOST_ADDRESS_LETTERS])


class News:
    """Gathers, from any thread, the names in the inbox that events have spoken of."""

    def __init__(self, inbox: Location) -> None:
        self._inbox, self._lock = inbox, threading.Lock()
        self._names: set[str] | None = set()
        self.arrived = threading.Event()

    def add(self, changes: list[Change]) -> int:
        """Returns how many concern the inbox."""
        if self._inbox.is_local:  # it has no bucket to compare with, and a look at it costs little
            self._note(None if changes else set())
            return len(changes)
        root = self._inbox.url.split("://", 1)[1] + "/"
        inside = [[path for path in change.spellings if path.startswith(root)] for change in changes]
        self._note({path.removeprefix(root) for paths in inside for path in paths})
        return sum(map(bool, inside))

    def _note(self, names: set[str] | None) -> None:
        if names == set():
            return
        with self._lock:
            if names is None or self._names is None or len(self._names) + len(names) > MOST_PENDING:
                self._names = None
            else:
                self._names |= names
            self.arrived.set()

    def take(self) -> set[str] | None:
        """The names since it was last asked; None if anything may have changed."""
        with self._lock:
            names, self._names = self._names, set()
            self.arrived.clear()
        return names
