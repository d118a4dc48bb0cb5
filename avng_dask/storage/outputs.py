"""The one rule for what an output may replace, and the one way to put an output in place.

An output is one or more parts: files, or a Zarr folder. Before any work, `check` refuses a part that is an input, or
that holds anything but our own earlier output of that `Kind`, from any release. Absent and empty files are free.

Parts are made in a hidden folder beside their target and then renamed, with the one that readers open last. A bucket
cannot rename, so there files are uploaded in that order, and a Zarr folder is written in place.
"""

from __future__ import annotations

import hashlib
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from avng_dask.errors import AvngError
from avng_dask.storage.location import Location

Parts = Mapping[Location, Path | bytes | None]
"""Each file of an output, with a staged file or its bytes, or with None if it must not be there."""

_HEAD_BYTES = 2**20
_MAX_DIGESTED_BYTES = 500 * 10**6  # no library is larger, so such a file is not worth reading
_STAGE_PREFIX = ".avng-"


class Kind(NamedTuple):
    """A kind of output, and the way to recognise an earlier one."""

    name: str
    """For the refusal, as in "is no earlier map"."""
    is_ours: Callable[[Location], bool]
    """Given a file that holds data, or a Zarr folder. It may look at another part, such as a data file's header."""


def head(file: Location, size: int = _HEAD_BYTES) -> bytes:
    """The start of a file, in which to look for a mark. Empty if the file is absent."""
    if not file.visible_entry():
        return b""
    with file.open() as stream:
        return stream.read(size)


def by_mark(name: str, mark: bytes, within: int = _HEAD_BYTES) -> Kind:
    """The kind whose files hold `mark` in their first `within` bytes."""
    return Kind(name, lambda file: mark in head(file, within))


def by_digest(file: Location) -> Kind:
    """The kind whose files have no room for a mark. They are ours if unchanged since `commit(digests_of=file)`."""
    known = _known_digests(file)

    def is_ours(part: Location) -> bool:
        entry = part.entry() if known else None
        return entry is not None and entry.size <= _MAX_DIGESTED_BYTES and _digest(part.read()) in known

    return Kind("output, or has changed since avng wrote it" if known else "output", is_ours)


def _digest_file(file: Location) -> Location:
    return file.parent / f".{file.name}.avng"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _known_digests(file: Location) -> list[str]:
    return head(_digest_file(file)).decode(errors="replace").split()


def _covers(part: Location, given: Location) -> bool:
    """Whether `part` is `given` or a folder above it, also through symbolic or hard links."""
    outer, inner = (os.path.realpath(each.url) if each.is_local else each.url for each in (part, given))
    are_here = part.is_local and given.is_local and os.path.exists(outer) and os.path.exists(inner)
    return f"{inner}/".startswith(f"{outer}/") or (are_here and os.path.samefile(outer, inner))


def is_free(part: Location, kind: Kind) -> bool:
    """Whether `part` is absent, empty, or an earlier output of this kind. A name that ends in .zarr is a folder's."""
    entry = part.visible_entry()
    if part.name.lower().endswith(".zarr"):
        return entry is None and (kind.is_ours(part) or not part.files())
    if entry is None:
        return not (part.is_local and part.is_folder())
    return entry.size == 0 or kind.is_ours(part)


def check(parts: Sequence[Location], kind: Kind, inputs: Iterable[Location] = ()) -> None:
    """Raises unless all the `parts` of an output, which lie in one folder, may be written. Call it before any work."""
    parts[0].check_can_be_written()
    inputs = list(inputs)
    for part in parts:
        # An input may be only a name at which its reader looks, as a library's table of metadata is.
        if any(_covers(part, given) for given in inputs) and (part.visible_entry() or part.is_folder()):
            raise AvngError(f"{part}: is an input, so it cannot be written too; choose another name")
    for part in parts:
        if not is_free(part, kind):
            raise AvngError(
                f"{part}: is there already, and is no earlier {kind.name}; choose another name, or remove it"
            )


@contextmanager
def scratch_beside(target: Location) -> Iterator[Location]:
    """A hidden folder on the disk or in the bucket of `target`, where workers can write. It goes at the end."""
    folder = target.parent / f"{_STAGE_PREFIX}{uuid.uuid4().hex[:12]}"
    try:
        yield folder
    finally:
        folder.remove_tree()


@contextmanager
def staging(target: Location) -> Iterator[Path]:
    """An empty folder on this machine, in which to make files for `commit`. It goes at the end."""
    beside = target.parent.url if target.is_local else None
    if beside:
        os.makedirs(beside, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=_STAGE_PREFIX, dir=beside) as folder:
        yield Path(folder)


def commit(parts: Parts, *, digests_of: Location | None = None) -> None:
    """Puts files in place in their order, in which the one that readers open must come last.

    With `digests_of`, the output's name, all parts are bytes, and their digests are kept for `by_digest`.
    """
    with ExitStack() as stack:
        # On a disk every byte is written before anything old goes, so a full disk leaves the earlier output whole.
        staged = {part: _staged(part, content, stack) for part, content in parts.items()}
        if digests_of:
            stack.enter_context(_keeping_digests(digests_of, parts))
        for part, content in staged.items():
            _put_in_place(part, content)


def _staged(part: Location, content: Path | bytes | None, stack: ExitStack) -> Path | bytes | None:
    if not (part.is_local and isinstance(content, bytes)):
        return content
    stage = stack.enter_context(scratch_beside(part)) / part.name
    try:
        stage.write(content)
    except OSError as error:
        error.filename = part.url  # the user knows nothing of the stage
        raise
    return Path(stage.url)


@contextmanager
def _keeping_digests(file: Location, parts: Parts) -> Iterator[None]:
    """While the parts change, both the old and the new count as ours, so that a rerun may replace what a kill left."""
    digests = [_digest(content) for content in parts.values() if isinstance(content, bytes)]
    _digest_file(file).write("\n".join([*_known_digests(file), *digests]))
    # Then no reader meets a mixture. A marked header could not go first, as its data file is known only by it.
    *others, last = parts
    if any(parts[part] is not None or part.visible_entry() for part in others):
        last.remove()
    yield
    _digest_file(file).write("\n".join(digests) + "\n")


def _put_in_place(part: Location, content: Path | bytes | None) -> None:
    if content is None:
        if part.visible_entry():  # a writer may have no right to delete
            part.remove()
    elif isinstance(content, bytes):
        part.write(content)
    elif part.is_local:
        os.replace(content, part.url)
    else:
        with content.open("rb") as stream:
            part.write(stream)


@contextmanager
def committing_zarr(target: Location) -> Iterator[Location]:
    """The folder in which to write a Zarr store, with zarr.json last. If the block ends well, it is `target`.

    On a disk an earlier store stays until then. In a bucket it ceases to be readable at once.
    """
    if not target.is_local:
        (target / "zarr.json").remove()
        yield target
        return
    with scratch_beside(target) as stage, scratch_beside(target) as earlier:
        yield stage
        if target.is_folder():
            os.rename(target.url, earlier.url)
        try:
            os.rename(stage.url, target.url)
        except BaseException:
            if earlier.is_folder() and not target.is_folder():
                os.rename(earlier.url, target.url)
            raise
