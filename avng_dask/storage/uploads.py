"""Writes that go on, over a network or to a disk, while their caller computes."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager

from avng_dask.storage.location import Location

_WRITES_AT_ONCE = 4  # for each task; more only made a store on the same machine slower

WriteMany = Callable[[Location, Iterable[tuple[str, bytes]]], dict[str, int]]


class _Writers(threading.local):
    """Each thread keeps its own, since starting a thread means waiting for it to get the GIL."""

    process: int | None = None

    def pool(self) -> ThreadPoolExecutor:
        if self.process != os.getpid():  # threads are not copied into a forked process
            self.process, self._pool = os.getpid(), ThreadPoolExecutor(_WRITES_AT_ONCE, "avng-writer")
        return self._pool


_writers = _Writers()


@contextmanager
def writing_behind(*, uncached: bool = False) -> Iterator[WriteMany]:
    """Gives a `Location.write_many` that does not wait. The `with` ends when all is written, or raises."""
    begun: list[Future[None]] = []

    def write_many(folder: Location, objects: Iterable[tuple[str, bytes]]) -> dict[str, int]:
        folder = folder.uncached() if uncached else folder  # FORWARD
        if folder.is_local and not folder.is_uncached:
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
