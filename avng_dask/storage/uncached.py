"""Local files past the page cache (O_DIRECT), for bytes that nobody reads soon. `Location.uncached` selects this.

Filling the cache costs more processor time than compressing does. Going past it means waiting for the disk instead.
Where a system or a file system has no such thing, files are read and written plainly.
"""

from __future__ import annotations

import contextlib
import errno
import io
import os
from typing import IO, Any

import numpy as np

from avng_dask.kernels.buffers import aligned
from avng_dask.storage.backend import Span
from avng_dask.storage.disk import Disk, read_at

SECTOR = 4096
"""Direct transfers start and end on multiples of this many bytes, in the file and in memory."""

LEAST_UNCACHED_BYTES = 2**19
"""Fewer are not worth a wait for the disk."""

_STAGE_BYTES = 2**22


class UncachedDisk(Disk):
    """Long reads take what the page cache has, and neither they nor long writes add anything to it."""

    def read(self, url: str, span: Span | None = None) -> bytes:
        with self.open(url) as file:
            start, stop = span or (0, os.fstat(file.fileno()).st_size)
            file.seek(start)
            return file.read(stop - start)

    def read_pieces(self, url: str, pieces: list[tuple[int, np.ndarray]]) -> int:
        with open(url, "rb", buffering=0) as file:
            return sum(_read_past_cache(file, start, target) for start, target in pieces)

    def open(self, url: str) -> IO[bytes]:
        return _Reader(url)

    def create(self, url: str) -> IO[bytes]:
        return _Writer(url)

    def write(self, url: str, content: bytes | IO[bytes]) -> None:
        if isinstance(content, bytes) and len(content) < LEAST_UNCACHED_BYTES:
            Disk().write(url, content)
        else:
            super().write(url, content)


def _new_buffer(size: int, offset: int = 0) -> np.ndarray:
    """`size` bytes, which lie within a sector as a file's do at `offset`."""
    return aligned(np.empty(size + SECTOR, np.uint8), SECTOR, offset)


def _set_direct(file: int, is_direct: bool) -> None:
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
    """Reads whole sectors into an aligned buffer, and copies the wanted bytes from there."""
    stage, done = _new_buffer(_STAGE_BYTES), 0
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
    """Whole sectors need no copy where `target` is aligned as the file is at `start`."""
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


def _read_past_cache(file: io.FileIO, start: int, target: np.ndarray) -> int:
    """As `read_at`."""
    done = 0
    if len(target) >= LEAST_UNCACHED_BYTES and hasattr(os, "RWF_NOWAIT"):
        with contextlib.suppress(OSError):  # the plain read below needs neither, and meets any real fault again
            done = _read_cached(file.fileno(), start, target)
            if done < len(target):
                done += _read_direct(file.fileno(), start + done, target[done:])
    return done + read_at(file, start + done, target[done:])


class _Reader(io.FileIO):
    """Only `read(size)` goes past the cache. The system then reads nothing ahead, so use `reading_ahead`."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            return super().read()
        start = self.tell()
        piece = _new_buffer(size, start)
        return piece[: _read_past_cache(self, start, piece)].tobytes()


class _Writer(io.FileIO):
    """Writes a new file in order, and its last bytes on closing. It waits for the disk, so use a spare thread."""

    def __init__(self, path: str) -> None:
        self._stage, self._position = _new_buffer(_STAGE_BYTES), 0
        super().__init__(path, "w")

    def tell(self) -> int:
        return self._position

    def write(self, content: Any, /) -> int:
        data = np.frombuffer(content, np.uint8)  # NumPy copies without the GIL
        size = len(data)
        while len(data):
            staged = self._position % _STAGE_BYTES
            count = min(len(data), _STAGE_BYTES - staged)
            self._stage[staged : staged + count], data = data[:count], data[count:]
            self._position += count
            if staged + count == _STAGE_BYTES:
                self._write_all(self._stage.data, is_direct=True)
        return size

    def close(self) -> None:
        if self.closed:
            return
        staged = self._position % _STAGE_BYTES
        whole = staged - staged % SECTOR
        try:
            self._write_all(self._stage[:whole].data, is_direct=True)
            self._write_all(self._stage[whole:staged].data, is_direct=False)
        finally:
            super().close()

    def _write_all(self, data: memoryview, *, is_direct: bool) -> None:
        file = self.fileno()
        _set_direct(file, is_direct)
        while data:
            try:
                data = data[os.write(file, data) :]
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
                _set_direct(file, False)  # its sectors are larger, or a short write left us between two
                data = data[os.write(file, data) :]
