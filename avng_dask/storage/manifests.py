"""The hidden `.NAME.avng` beside an output, which tells what wrote it, and whether its parts have changed since."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import xxhash

from avng_dask.errors import AvngError, RefusedError
from avng_dask.storage.backend import Entry
from avng_dask.storage.location import Location, json_bytes

FORMAT_VERSION = 1
MAX_DIGESTED_BYTES = 2**26
"""Reading a larger part again would slow its writing, so it is known by its size and its stamp alone."""
_MAX_LIBRARY_BYTES = 500 * 10**6


def _files(part: Location) -> dict[Location, Entry]:
    """The file `part`, or those in that folder. Hidden ones do not count, as file managers leave their own."""
    if entry := part.visible_entry():
        return {part: entry}
    found = sorted(part.files().items())
    return {part / name: entry for name, entry in found if not name.rpartition("/")[-1].startswith(".")}


def _hash(part: Location, pieces: Iterable[tuple[Location, bytes]]) -> str:
    """Of a piece for each of its files, with their names within it."""
    digest = xxhash.xxh3_128()
    for file, piece in pieces:
        digest.update(os.fsencode(f"{file.url.removeprefix(part.url)} {len(piece)} "))
        digest.update(piece)
    return digest.hexdigest()


def _digest(part: Location, files: Iterable[Location]) -> str:
    return _hash(part, ((file, file.read()) for file in files))


def _stamp(part: Location, files: Mapping[Location, Entry]) -> str:
    """On a disk, a file's version would also change with its name or its owner."""
    stamps = {file: os.stat(file.url).st_mtime_ns if file.is_local else entry.version for file, entry in files.items()}
    return _hash(part, ((file, str(stamp).encode()) for file, stamp in stamps.items()))


class Fingerprint(NamedTuple):
    """Of a file or a Zarr folder. A field that is None is not known, and fits anything."""

    size: int | None = None
    digest: str | None = None
    """Of the content, so it also fits a copy."""
    stamp: str | None = None
    """Of the modification times, or of the versions in a bucket."""

    @classmethod
    def of(cls, part: Location, *, with_digest: bool = False) -> Fingerprint:
        files = _files(part)
        size = sum(entry.size for entry in files.values())
        digest = _digest(part, files) if with_digest and size <= MAX_DIGESTED_BYTES else None
        return cls(size, digest, _stamp(part, files))

    def fits(self, part: Location) -> bool:
        now = Fingerprint.of(part)
        if self.size not in (None, now.size):
            return False
        # A version in a bucket is exact, and saves the download. A disk's clock may be coarse.
        if self.digest and (part.is_local or self.stamp != now.stamp):
            return self.digest == _digest(part, _files(part))
        return self.stamp in (None, now.stamp)


Fingerprints = dict[str, list[Fingerprint]]
"""By a part's name. During a commit it has several, so that a rerun may replace whichever a kill left."""


class Manifest(NamedTuple):
    kind: str
    parts: Fingerprints
    is_final: bool
    """False during a commit, and after one that was cut short."""

    def holds(self, part: Location) -> bool:
        """Whether `part`, which exists, is as it was written."""
        return any(fingerprint.fits(part) for fingerprint in self.parts.get(part.name, ()))

    def to_bytes(self) -> bytes:
        parts = {name: [each._asdict() for each in known] for name, known in self.parts.items()}
        return json_bytes({"format_version": FORMAT_VERSION, **self._asdict(), "parts": parts})


def manifest_file(output: Location) -> Location:
    return output.parent / f".{output.name}.avng"


def stored_manifest(output: Location) -> bytes:
    """The bytes of its manifest; none if that is absent, or may not be read."""
    try:
        return manifest_file(output).read()
    except (FileNotFoundError, NotADirectoryError, RefusedError):
        return b""


def read_manifest(output: Location) -> Manifest | None:
    """None if it has none that can be read, as the outputs of earlier releases have not."""
    try:
        stored = json.loads(stored_manifest(output))
        if stored["format_version"] > FORMAT_VERSION:
            raise AvngError(f"{manifest_file(output)}: this file is from a newer avng-dask; upgrade")
        parts = {name: [Fingerprint(**each) for each in known] for name, known in stored["parts"].items()}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None
    # A commit removes the parts that it no longer writes, so a name must not lead out of the folder.
    own = {name: known for name, known in parts.items() if name.strip(".") and "/" not in name}
    return Manifest(str(stored.get("kind")), own, bool(stored.get("is_final")))


def check_not_cut_short(output: Location, part: Location) -> None:
    """Raises if `part`, which is absent, is so because the commit of `output` did not end."""
    manifest = read_manifest(output)
    if manifest and not manifest.is_final and part.name in manifest.parts:
        raise AvngError(f"{output}: lacks {part.name}, as the run that wrote it did not finish; run that again")


def is_in_digest_list(output: Location, part: Location) -> bool:
    """Whether `part` is listed in what earlier releases kept for a library under the manifest's name."""
    known, entry = stored_manifest(output).decode(errors="replace").split(), part.entry()
    if not known or entry is None or entry.size > _MAX_LIBRARY_BYTES:
        return False
    return hashlib.sha256(part.read()).hexdigest() in known
