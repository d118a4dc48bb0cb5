"""Going past the page cache, for bytes that nobody reads soon. Filling the cache costs more than compressing."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Iterator
from contextvars import ContextVar
from io import FileIO

import numpy as np

SECTOR = 4096  # direct transfers start and end on these, in the file and in memory
_STAGE_BYTES = 2**22
LEAST_UNCACHED_BYTES = 2**19  # fewer are not worth a wait for the disk

_is_read_once = ContextVar("is_read_once", default=False)


@contextlib.contextmanager
def reading_once(is_so: bool) -> Iterator[None]:
    """Inside, this thread's long reads take from the page cache what it has, and add nothing to it."""
    before = _is_read_once.set(is_so)
    try:
        yield
    finally:
        _is_read_once.reset(before)


def in_step(memory: np.ndarray, offset: int) -> np.ndarray:
    """All but a SECTOR of these bytes, from where they lie within a sector as a file's do at `offset`."""
    return memory[(offset - memory.ctypes.data) % SECTOR :][: len(memory) - SECTOR]


def _new_stage() -> np.ndarray:
    return in_step(np.empty(_STAGE_BYTES + SECTOR, np.uint8), 0)


def _set_direct(file: int, is_direct: bool) -> None:
    """Where the system or the file system has no such thing, the file stays as it is."""
    if direct := getattr(os, "O_DIRECT", 0):
        import fcntl

        others = fcntl.fcntl(file, fcntl.F_GETFL) & ~direct
        with contextlib.suppress(OSError):
            fcntl.fcntl(file, fcntl.F_SETFL, others | direct * is_direct)


def _read_cached(file: int, start: int, target: np.ndarray) -> int:
    """Counts the bytes up to the first that the page cache lacks. Raises where the file system cannot tell."""
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
    try:
        os.preadv(file, [target[:1].data], start, os.RWF_NOWAIT)  # a miss starts caching what was asked, so ask little
        return os.preadv(file, [target.data], start, os.RWF_NOWAIT)
    except BlockingIOError:
        return 0


def _read_staged(file: int, start: int, target: np.ndarray) -> int:
    stage, done = _new_stage(), 0
    while done < len(target):
        skipped = (start + done) % SECTOR
        sectors = -(-(skipped + len(target) - done) // SECTOR)
        staged = os.preadv(file, [stage[: sectors * SECTOR].data], start + done - skipped)
        count = min(staged - skipped, len(target) - done)
        if count <= 0:
            break
        target[done : done + count] = stage[skipped : skipped + count]
        done += count
    return done


def _read_direct(file: int, start: int, target: np.ndarray) -> int:
    """Whole sectors need no copy where `target` lies `in_step` with the file."""
    done = 0
    _set_direct(file, True)
    try:
        if (target.ctypes.data - start) % SECTOR == 0:
            done = _read_staged(file, start, target[: -start % SECTOR])
            sectors = target[done:][: (len(target) - done) // SECTOR * SECTOR]
            done += os.preadv(file, [sectors.data], start + done)
        return done + _read_staged(file, start + done, target[done:])
    finally:
        _set_direct(file, False)


def read_at(file: FileIO, start: int, target: np.ndarray) -> int:
    """Fills `target`, an array of bytes, and counts them. They are fewer only where the file ends."""
    done = 0
    if _is_read_once.get() and len(target) >= LEAST_UNCACHED_BYTES and hasattr(os, "RWF_NOWAIT"):
        with contextlib.suppress(OSError):  # the plain read below needs neither, and meets any real fault again
            done = _read_cached(file.fileno(), start, target)
            done += _read_direct(file.fileno(), start + done, target[done:]) if done < len(target) else 0
    file.seek(start + done)
    while done < len(target) and (count := file.readinto(target[done:].data)):
        done += count
    return done


class ReadOnce:
    """A file from its start, as `reading_once` reads it. It waits for the disk, so nothing is read ahead."""

    def __init__(self, file: FileIO) -> None:
        self._file, self._position = file, 0

    def read(self, size: int) -> memoryview:
        piece = in_step(np.empty(size + SECTOR, np.uint8), self._position)
        with reading_once(True):
            count = read_at(self._file, self._position, piece)
        self._position += count
        return piece[:count].data


def _write_all(file: int, data: memoryview, *, is_direct: bool) -> None:
    _set_direct(file, is_direct)
    while data:
        try:
            data = data[os.write(file, data) :]
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            _set_direct(file, False)  # its sectors are larger, or a short write left us between two
            data = data[os.write(file, data) :]


class DirectStream:
    """Writes a file from its start. It waits for the disk, so use it on a spare thread."""

    def __init__(self, file: int) -> None:
        self._file, self._stage, self._position = file, _new_stage(), 0

    def tell(self) -> int:
        return self._position

    def write(self, content: bytes) -> None:
        data = np.frombuffer(content, np.uint8)  # NumPy copies without the GIL
        while len(data):
            staged = self._position % _STAGE_BYTES
            count = min(len(data), _STAGE_BYTES - staged)
            self._stage[staged : staged + count], data = data[:count], data[count:]
            self._position += count
            if staged + count == _STAGE_BYTES:
                _write_all(self._file, self._stage.data, is_direct=True)

    def finish(self) -> None:
        staged = self._position % _STAGE_BYTES
        whole = staged - staged % SECTOR
        _write_all(self._file, self._stage[:whole].data, is_direct=True)
        _write_all(self._file, self._stage[whole:staged].data, is_direct=False)
