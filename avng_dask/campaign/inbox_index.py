"""Where each line's files lie in an inbox, so that one line can be listed without all the others."""

from __future__ import annotations

from collections.abc import Iterable

from avng_dask.formats.deliveries.discovery import Candidate, group_lines
from avng_dask.storage import naming
from avng_dask.storage.location import Entry, Location

EVERYTHING = ""
"""The prefix of every name."""


def line_of(inbox: Location, name: str) -> str | None:
    return naming.line_id(f"{inbox.name}/{name}")


def own_prefix(inbox: Location, out: Location) -> str:
    """Of our own files, since OUT may lie inside the inbox."""
    return out.url.removeprefix(f"{inbox}/") + "/"


def is_plain(name: str) -> bool:
    """Whether a name stays below its folder, however a store reads it."""
    return name.isprintable() and not {"", ".", ".."} & set(name.replace("\\", "/").split("/"))


def prefixes_of(line: str, names: Iterable[str]) -> list[str]:
    """Each name up to the end of the flight's id, which the files beside it share."""
    flight, _, _scene = line.partition("_")
    found = set()
    for name in names:
        start = name.lower().find(flight) if name.isascii() else name.find(flight)
        if start < 0 or not is_plain(name):  # as where the inbox itself is named for the line
            return [EVERYTHING]
        found.add(name[: start + len(flight)])
    return sorted(found)


def lines_under(inbox: Location, out: Location, prefixes: Iterable[str] = (EVERYTHING,)) -> dict[str, Candidate]:
    own = own_prefix(inbox, out)
    files: dict[str, Entry] = {}
    for prefix in prefixes:
        files |= inbox.files() if prefix == EVERYTHING else inbox.files_starting(prefix)
    return group_lines(inbox, {name: entry for name, entry in files.items() if not name.startswith(own)})
