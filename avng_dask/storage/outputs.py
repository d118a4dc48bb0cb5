"""A library's files replace only what we wrote there before, and only if nobody has edited it since.

A table has no place for a mark of its maker, so a hidden receipt beside the output holds each file's digest.
"""

from __future__ import annotations

import hashlib
import os
import uuid
from collections.abc import Iterable, Mapping

from avng_dask.errors import AvngError
from avng_dask.storage import limits
from avng_dask.storage.location import Location


def _receipt(file: Location) -> Location:
    return file.parent / f".{file.name}.avng"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _known_digests(file: Location) -> list[str]:
    receipt = _receipt(file)
    return receipt.read().decode(errors="replace").split() if receipt.visible_entry() else []


def is_same_file(one: Location, other: Location) -> bool:
    both_here = one.is_local and other.is_local and os.path.exists(one.url) and os.path.exists(other.url)
    return one == other or (both_here and os.path.samefile(one.url, other.url))


def check_replaceable(file: Location, parts: Iterable[Location], inputs: Iterable[Location]) -> None:
    """`parts` are the files of the output `file`."""
    file.check_can_be_written()
    known, inputs = _known_digests(file), list(inputs)
    for part in parts:
        entry = part.visible_entry()
        if entry is None and part.is_local and part.is_folder():
            raise AvngError(f"{part}: is a folder; name a file to write")
        if entry is None:
            continue
        if any(is_same_file(part, other) for other in inputs):
            raise AvngError(f"{part}: is an input, so it cannot be written too; choose another name")
        if entry.size and not (known and entry.size <= limits.FIELD_FILE_BYTES and _digest(part.read()) in known):
            cause = "has changed since avng wrote it" if known else "is there already, and is no earlier output"
            raise AvngError(f"{part}: {cause}; choose another name, or remove it")


def publish(file: Location, contents: Mapping[Location, bytes | None]) -> None:
    """The last file is the one that readers open. It is absent while the others change, so none meets a mixture."""
    written = {part: content for part, content in contents.items() if content is not None}
    digests = [_digest(content) for content in written.values()]
    # On a disk every byte is in place before anything old goes. A bucket cannot rename.
    staged = {part: part.parent / f".{uuid.uuid4().hex}.part" for part in written if part.is_local}
    try:
        for part, stage in staged.items():
            stage.write(written[part])
        _receipt(file).write("\n".join([*_known_digests(file), *digests]))
        *others, last = contents
        if any(part in written or part.visible_entry() for part in others):
            last.remove()
        for part, content in contents.items():
            if part in staged:
                os.replace(staged[part].url, part.url)
            elif content is not None:
                part.write(content)
            elif part.visible_entry():
                part.remove()
        _receipt(file).write("\n".join(digests) + "\n")
    finally:
        for stage in staged.values():
            stage.remove()
