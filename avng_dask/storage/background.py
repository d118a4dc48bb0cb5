"""Reading ahead and writing behind, on other threads, so that waiting for a disk or a network overlaps with work."""

from __future__ import annotations

import io
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import IO, Any

from avng_dask.storage.location import Location

_AHEAD_BYTES, _AHEAD_PIECES = 2**21, 16
_WRITES_AT_ONCE = 4  # for each task; more only made a store on the same machine slower

WriteMany = Callable[[Location, Iterable[tuple[str, bytes]]], dict[str, int]]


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


class _Writers(threading.local):
    """Each thread keeps its own, since starting a thread means waiting for it to get the GIL."""

    process: int | None = None

    def pool(self) -> ThreadPoolExecutor:
        if self.process != os.getpid():  # threads are not copied into a forked process
            self.process, self._pool = os.getpid(), ThreadPoolExecutor(_WRITES_AT_ONCE, "avng-writer")
        return self._pool


_writers = _Writers()


@contextmanager
def writing_behind() -> Iterator[WriteMany]:
    """Gives a `Location.write_many` that does not wait. The `with` ends when all is written, or raises."""
    begun: list[Future[None]] = []

    def write_many(folder: Location, objects: Iterable[tuple[str, bytes]]) -> dict[str, int]:
        if folder.is_local and not folder.is_uncached:  # the page cache writes behind already
            return folder.write_many(objects)
        sizes = {}
        for name, content in objects:
            sizes[name] = len(content)
            begun.append(_writers.pool().submit((folder / name).write, content))
        return sizes

    try:
        yield write_many
    finally:
        wait(begun)
    for each in begun:
        each.result()
