"""What an inbox holds: deliveries with the settings beside them, deliveries with no flight id, and unused files."""

from __future__ import annotations

import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import takewhile
from typing import Any, NamedTuple

import xxhash

from avng_dask import flight_ids
from avng_dask.campaign.changes import leave_note
from avng_dask.campaign.ledger import is_unnamed, unnamed_key
from avng_dask.correction.pieces import split_deliveries
from avng_dask.correction.sources import overrides_of
from avng_dask.errors import AvngError, IncompleteError, PassingError, printable
from avng_dask.formats.deliveries.delivery import fingerprint
from avng_dask.formats.deliveries.discovery import Candidate, files_without_id, group_lines
from avng_dask.formats.field.reading import has_field_suffix
from avng_dask.report.campaign import UnusedFiles
from avng_dask.science import ScienceSettings
from avng_dask.settings import MATCH_SETTINGS, SETTINGS_NAME, Settings, explicit
from avng_dask.storage import naming
from avng_dask.storage.backend import Entry, Span
from avng_dask.storage.location import Location
from avng_dask.storage.text import read_toml

EVERYTHING = ""
"""The prefix of every name."""

_OWN_SETTINGS = frozenset((*ScienceSettings.model_fields, *MATCH_SETTINGS, "date_order"))
_FILE_SETTINGS = ("gains", "lut", "responses", "atmosphere")
_NO_ID = "has no flight id. Rename it with one like ang20160210t061239, or move its files into a folder of that name"
_MOST_UNUSED_NAMED = 200
_SAMPLES, _SAMPLE_BYTES = 128, 2**16


# A line's own settings


def _is_within(file: Location, folder: Location) -> bool:
    inner, outer = (os.path.realpath(each.url) if each.is_local else each.url for each in (file, folder))
    return inner.startswith(f"{outer}/")


def _named_files(stored: dict[str, Any], file: Location) -> list[Location]:
    """Whoever may upload need not be allowed to read all that the service can, so no other place is even looked at."""
    values = [stored.get(name, []) for name in _FILE_SETTINGS]
    names = [name for value in values for name in (value if isinstance(value, list) else [value]) if name != ""]
    for name in names:
        is_relative = isinstance(name, str) and name.isprintable() and "://" not in name and not name.startswith("~")
        if not (is_relative and _is_within(file.parent.resolve(name), file.parent)):
            raise AvngError(f"{file}: may name only files in its own folder or below, by their relative paths")
    return [file.parent.resolve(name) for name in names]


class OwnSettings(NamedTuple):
    """Those of a settings.toml beside a delivery."""

    values: dict[str, Any]
    files: list[Location]
    """Those that they name."""


@lru_cache(4096)
def _parsed(file: Location, _version: Entry) -> dict[str, Any]:
    return read_toml(file)


def _checked_names(file: Location, version: Entry) -> tuple[dict[str, Any], list[Location]]:
    stored = _parsed(file, version)
    if refused := min(stored.keys() - _OWN_SETTINGS, default=None):
        if refused in Settings.model_fields:
            raise AvngError(f"{file}: may hold only the line's science settings, and '{refused}' is none")
        raise AvngError(f"{file}: there is no setting {refused[:60]!r}")
    return stored, _named_files(stored, file)


def _settings_names(found: Candidate) -> Iterator[str]:
    """Where a delivery's settings may lie, nearest first: with its files, or in a folder above that is the line's."""
    own = [name.split("/")[:-1] for name in found.files]
    outermost = [names[0] for names in takewhile(lambda names: len(set(names)) == 1, zip(*own, strict=False))]
    while flight_ids.line_id("/".join(outermost[:-1])) == found.line:
        outermost.pop()
    folders = {tuple(parts[:depth]) for parts in own for depth in range(len(outermost), len(parts) + 1)}
    for name in (f"{found.line}_{SETTINGS_NAME}", SETTINGS_NAME):
        yield from ("/".join([*folder, name]) for folder in sorted(folders, key=lambda parts: (-len(parts), parts)))


# Uploads


class Piece(NamedTuple):
    """One delivery of a flight, and the settings to correct it with."""

    found: Candidate
    settings: Settings
    own_names: list[str]
    """Of the settings that came with it."""


@dataclass(frozen=True)
class Upload:
    """The files of one flight id, or of one delivery that has none. Its `line` is then an `unnamed_key`."""

    found: Candidate
    extras: dict[str, Entry]
    """Its files of settings, and those that they name."""

    @property
    def files(self) -> dict[str, Entry]:
        return self.found.files | self.extras

    @property
    def unnamed_at(self) -> str:
        """Where it lies, if it has no flight id."""
        return printable(str(self.found.root / min(self.found.files))) if is_unnamed(self.found.line) else ""

    def fingerprint(self) -> str:
        return fingerprint({self.found.root / name: entry for name, entry in self.files.items()})

    def content_digest(self) -> str:
        """Of files on a disk. Unlike the fingerprint, it stays when only their mode, owner or folder changes.

        It covers their modification times, and their bytes: those of a large file only in evenly spread samples.
        """
        digest = xxhash.xxh3_128()
        for name, entry in sorted(self.files.items(), key=lambda item: posixpath.basename(item[0])):
            file = self.found.root / name
            digest.update(ascii((file.name, entry.size, os.stat(file.url).st_mtime_ns)).encode())
            for start in range(0, entry.size, max(entry.size // _SAMPLES, _SAMPLE_BYTES)):
                digest.update(file.read(Span(start, start + _SAMPLE_BYTES)))
        return digest.hexdigest()

    def pieces(self, general: Settings) -> list[Piece]:
        """Its own settings win over the `general` ones. Raises IncompleteError while more may yet arrive."""
        if self.unnamed_at:
            raise IncompleteError(f"{self.unnamed_at}: {_NO_ID}")
        found = replace(self.found, overrides=overrides_of(general))
        found.overrides.check_agrees(found.root, found.line)
        pieces = []
        for each in split_deliveries(found):
            own = self._own_settings(each)
            settings = Settings.load(**(explicit(general) | own)) if own else general
            pieces.append(Piece(replace(each, overrides=overrides_of(settings)), settings, sorted(own)))
        return pieces

    def _own_settings(self, piece: Candidate) -> dict[str, Any]:
        name = next((name for name in _settings_names(piece) if name in self.extras), None)
        if name is None:
            return {}
        file = piece.root / name
        stored, named = _checked_names(file, self.extras[name])
        for each in named:
            if not each.entry():
                raise IncompleteError(f"{file}: names {each.name}, which is not there or is no file")
        return {key: value for key, value in explicit(Settings.load(str(file))).items() if key in stored}


def check_complete(piece: Piece, is_recent: bool) -> None:
    """Raises if the delivery cannot be opened, or while it `is_recent`, if an optional file may yet arrive."""
    if piece.found.archive:
        return
    delivery = piece.found.open()
    if delivery.loc is None and piece.settings.elevation is None:
        advice = f"upload it, or a {SETTINGS_NAME} with the ground's elevation"
        raise IncompleteError(f"{delivery.radiance.file}: its loc file is missing, and no elevation is set; {advice}")
    if delivery.awaits and is_recent and delivery.loc:
        raise IncompleteError(f"{delivery.radiance.file}: its {delivery.awaits} file may yet arrive")


def _extras(found: Candidate, entry_of: Callable[[str], Entry | None]) -> dict[str, Entry]:
    extras = {name: entry for name in _settings_names(found) if (entry := entry_of(name))}
    for name, version in list(extras.items()):
        with suppress(AvngError, OSError):  # the line's run says what is wrong with it
            _, named = _checked_names(found.root / name, version)
            names = [file.url.removeprefix(f"{found.root}/") for file in named]
            extras |= {other: entry for other in names if (entry := entry_of(other))}
    return extras


def unnamed_deliveries(inbox: Location, files: dict[str, Entry]) -> dict[str, Upload]:
    """The archives and cubes among `files` that have no flight id, by key. A cube need not be of radiance."""
    by_stem = defaultdict[str, dict[str, Entry]](dict)
    for name, entry in files_without_id(inbox, files).items():
        by_stem[naming.stem(name)][name] = entry
    keyed = {unnamed_key(inbox / stem): own for stem, own in by_stem.items()}
    return {key: Upload(Candidate(inbox, key, own), {}) for key, own in keyed.items()}


def own_prefix(inbox: Location, out: Location) -> str:
    """The prefix of OUT within the inbox, in case it lies there."""
    return out.url.removeprefix(f"{inbox}/") + "/"


class Listed(NamedTuple):
    uploads: dict[str, Upload]
    """By flight id or key."""
    files: dict[str, Entry]

    def unused(self) -> UnusedFiles:
        """Those that no line would read. Files that bear no known line's id come first, as the likelier mistakes."""
        lines = [upload for upload in self.uploads.values() if not upload.unnamed_at]
        used = {name for upload in lines for name in upload.files}
        beside = {posixpath.dirname(min(upload.found.files, key=lambda name: name.count("/"))) for upload in lines}
        beside |= {posixpath.join(folder, "field") for folder in beside}
        stores = (name.removesuffix("/zarr.json") for name in self.files if name.endswith(".zarr/zarr.json"))
        names = [name for name in self.files.keys() - used if not naming.is_hidden(name)]
        names = [name for name in names if not (has_field_suffix(name) and posixpath.dirname(name) in beside)]
        ordered = sorted([*names, *stores], key=lambda name: (flight_ids.line_id(name) in self.uploads, name))
        return UnusedFiles(len(ordered), [printable(name) for name in ordered[:_MOST_UNUSED_NAMED]])


def list_inbox(inbox: Location, out: Location, prefixes: Iterable[str] = (EVERYTHING,)) -> Listed:
    """What lies under these prefixes of the inbox."""
    own, prefixes = own_prefix(inbox, out), list(prefixes)
    files: dict[str, Entry] = {}
    for prefix in prefixes:
        files |= inbox.files() if prefix == EVERYTHING else inbox.files_starting(prefix)
    files = {name: entry for name, entry in files.items() if not name.startswith(own)}
    entry_of = files.get if EVERYTHING in prefixes else lambda name: (inbox / name).entry()
    named = {line: Upload(found, _extras(found, entry_of)) for line, found in group_lines(inbox, files).items()}
    return Listed(named | unnamed_deliveries(inbox, files), files)


# What the page says of unused files


def _unused_file(out: Location) -> Location:
    return out / ".status" / "inbox" / "unused.json"


def read_unused_files(out: Location) -> UnusedFiles:
    try:
        return UnusedFiles(**_unused_file(out).read_json() or {"names": []})
    except PassingError:
        raise
    except (AvngError, TypeError):  # the next sweep writes it afresh
        return UnusedFiles()


def write_unused_files(out: Location, unused: UnusedFiles) -> None:
    _unused_file(out).write_json(unused._asdict())
    leave_note(out, "inbox")
