"""Replaces several files, so that those which are there at any moment are all old or all new.

All but the first are withdrawn, from the last backwards. The first is then replaced in one step, and the others follow.
So a file is never there without those before it: a header goes after its data, and a report after its map.
"""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from avng_dask.storage.backend import Entry, in_parallel
from avng_dask.storage.location import Location

_MAX_COPIED_BYTES = 2**26
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES)  # as of a folder, on some systems


class Prepared(NamedTuple):
    """A file of `size` bytes for a bucket, which is not on this machine. `put` puts it in place in one step."""

    size: int
    put: Callable[[], None]


Made = Path | Prepared
"""A part that is ready to be committed."""


def _sync_one(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def sync(made: Path) -> None:
    """Waits until a file, or all in a folder, is on the disk. A power cut could otherwise keep only its new name."""
    in_parallel(_sync_one, [made, *made.rglob("*")])


def _is_folder(part: Location) -> bool:
    return part.is_local and os.path.isdir(part.url)


def put(part: Location, made: Made) -> None:
    """Moves or uploads `made` in one step. A folder's place must be free."""
    if isinstance(made, Prepared):
        made.put()
    elif part.is_local:
        os.replace(made, part.url)
    else:
        with made.open("rb") as stream:
            part.write(stream)


def sync_names(folder: Location) -> None:
    """Waits until the renames within `folder` are on the disk."""
    if folder.is_local:
        _sync_one(Path(folder.url))


class _Earlier:
    """A part as it was before the commit, with a way to put it back."""

    def __init__(self, part: Location, copy: Path) -> None:
        self._part, self._copy = part, copy
        self._entry: Entry | None = part.visible_entry()
        self._is_folder = _is_folder(part)
        self._is_touched = False

    @property
    def exists(self) -> bool:
        return self._is_folder or self._entry is not None

    def keep(self) -> None:
        """As a hard link, or else as a copy if it is small. A folder is kept when it is withdrawn."""
        if self._entry is None:
            return
        if self._part.is_local:
            with contextlib.suppress(OSError):
                return os.link(self._part.url, self._copy, follow_symlinks=False)
        if self._entry.size <= _MAX_COPIED_BYTES:
            self._copy.write_bytes(self._part.read())

    def withdraw(self) -> None:
        self._is_touched = self.exists
        if self._is_folder:
            os.rename(self._part.url, self._copy)
        elif self.exists:
            self._part.remove()

    def replace_with(self, made: Made | None) -> None:
        if (made is None or self._is_folder) and not self._is_touched:
            self.withdraw()
        if made is not None:
            self._is_touched = True
            put(self._part, made)

    def has_changed(self) -> bool:
        """A request that failed may still have been carried out, so the store is asked."""
        if not self._is_touched or self._is_folder:
            return self._is_touched and os.path.lexists(self._copy)
        return self._part.visible_entry() != self._entry or _is_folder(self._part)

    @property
    def can_return(self) -> bool:
        return not self.exists or os.path.lexists(self._copy)

    def remove_new(self) -> None:
        if _is_folder(self._part):
            os.rename(self._part.url, discarded := f"{self._copy}.new")
            shutil.rmtree(discarded, ignore_errors=True)
        elif self._part.visible_entry():
            self._part.remove()

    def put_back(self) -> None:
        if self._is_folder or not self.exists:
            self.remove_new()
        if self.exists:
            put(self._part, self._copy)


class Replacement:
    """Of `parts`, each by what was made for it, or by nothing. `spare` is an empty folder on this machine."""

    def __init__(self, parts: Mapping[Location, Made | None], spare: Path) -> None:
        copies = (spare / (part.name if _is_folder(part) else str(number)) for number, part in enumerate(parts))
        found = in_parallel(lambda named: _Earlier(*named), zip(parts, copies, strict=True))
        steps = zip(found, parts.values(), strict=True)
        self._steps = [(earlier, made) for earlier, made in steps if made is not None or earlier.exists]

    def carry_out(self, when_undone: Callable[[], None] | None = None) -> None:
        """After a failure it takes its steps back, and calls `when_undone` if all is then as it was."""
        try:
            self._take_steps()
        except BaseException:
            with contextlib.suppress(OSError):
                if self._undo() and when_undone:
                    when_undone()
            raise

    def _take_steps(self) -> None:
        if len(self._steps) > 1:
            in_parallel(_Earlier.keep, [earlier for earlier, _ in self._steps])
        for earlier, _ in reversed(self._steps[1:]):
            earlier.withdraw()
        for earlier, made in self._steps:
            earlier.replace_with(made)

    def _undo(self) -> bool:
        """Returns whether all is as it was."""
        first, *others = (earlier for earlier, _ in self._steps)
        if first.has_changed():
            if not first.can_return:
                return False
            for earlier in reversed(others):
                earlier.remove_new()
            first.put_back()
        for earlier in others:
            if earlier.has_changed():
                if not earlier.can_return:
                    return False
                earlier.put_back()
        return True
