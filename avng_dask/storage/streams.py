"""A remote file as a stream that can seek, and a stream that is read ahead of its reader."""

from __future__ import annotations

import io
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, Any

from avng_dask.errors import StoreError
from avng_dask.storage.backend import COPY_BYTES, Backend, Span, absent, failed

_AHEAD_BYTES, _AHEAD_PIECES = 2**21, 16


class Ranges(io.RawIOBase):
    """Asks the store for each piece, and remembers if that failed."""

    def __init__(self, backend: Backend, url: str) -> None:
        entry = backend.entry(url)
        if entry is None:
            raise absent(url)
        self._backend, self._url, self._entry = backend, url, entry
        self._position = 0
        self._failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._entry.size}[whence]
        if origin + offset < 0:
            raise OSError("a position before the start of the file")
        self._position = origin + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        span = Span(self._position, min(self._position + len(buffer), self._entry.size))
        if span.stop <= span.start:
            return 0
        if self._failure:
            raise self._failure
        try:
            data = self._fetch(span)
            if len(data) != span.stop - span.start:
                raise failed(self._url, "read", "the reply was cut off")
        except (StoreError, FileNotFoundError) as error:
            self._failure = error
            raise
        buffer[: len(data)] = data
        self._position = span.stop
        return len(data)

    def readall(self) -> bytes:
        rest = bytearray(max(self._entry.size - self._position, 0))
        self.readinto(rest)
        return bytes(rest)

    def _fetch(self, span: Span) -> bytes:
        return self._backend.read(self._url, span)

    def check(self) -> None:
        """Raises unless all that was read came whole, from one version of the file."""
        if self._failure:
            raise self._failure from None
        if self._backend.entry(self._url) != self._entry:
            raise failed(self._url, "read", "it changed meanwhile")


class RemoteFile(io.BufferedReader):
    """Use it in a `with`, whose end raises the store's error: h5py, zipfile and tarfile call that a damaged file."""

    def __init__(self, ranges: Ranges) -> None:
        super().__init__(ranges, COPY_BYTES)
        self._ranges = ranges

    def __exit__(self, kind: type[BaseException] | None, *_details: object) -> None:
        self.close()
        if kind is None or (issubclass(kind, Exception) and not issubclass(kind, StoreError)):
            self._ranges.check()


class _Ahead(io.RawIOBase):
    def __init__(self, begin_next: Callable[[], Future[Any]]) -> None:
        self._begin_next, self._piece = begin_next, memoryview(b"")
        self._coming = deque(begin_next() for _ in range(_AHEAD_PIECES))

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._piece:
            self._piece = memoryview(self._coming[0].result())  # a failure stays first, and is raised each time
            self._coming.popleft()
            self._coming.append(self._begin_next())
        count = min(len(buffer), len(self._piece))
        buffer[:count], self._piece = self._piece[:count], self._piece[count:]
        return count


@contextmanager
def reading_ahead(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """`stream`, which another thread reads in order, so that making its bytes overlaps with storing them."""
    pool = ThreadPoolExecutor(1)
    try:
        yield io.BufferedReader(_Ahead(lambda: pool.submit(stream.read, _AHEAD_BYTES)))
    finally:
        pool.shutdown(cancel_futures=True)
