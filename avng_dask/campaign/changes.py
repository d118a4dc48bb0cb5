"""The notes in OUT/.listing/changes, by which whoever changes a line tells the index."""

from __future__ import annotations

import re
import time
import uuid
from typing import NamedTuple

from avng_dask.storage.location import Location

EVERY_LINE = "all"
_NOTE_NAME = re.compile(r"\d+\.[0-9a-f]+\.\w+")


class Note(NamedTuple):
    """An empty file whose name says that a line changed, and when (seconds since 1970)."""

    written: int
    token: str
    line: str

    @classmethod
    def named(cls, name: str) -> Note:
        written, token, line = name.split(".")
        return cls(int(written), token, line)

    @property
    def name(self) -> str:
        return f"{self.written}.{self.token}.{self.line}"


def _folder(out: Location) -> Location:
    return out / ".listing" / "changes"


def notes_in(out: Location) -> set[Note]:
    return {Note.named(name) for name in _folder(out).files(depth=1) if _NOTE_NAME.fullmatch(name)}


def leave_note(out: Location, line: str) -> None:
    (_folder(out) / Note(int(time.time()), uuid.uuid4().hex, line).name).write(b"")


def remove_note(out: Location, note: Note) -> None:
    (_folder(out) / note.name).remove()
