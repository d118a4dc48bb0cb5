"""Cuts a view into tiles, and fills and encodes them on all cores. They come back in order."""

from __future__ import annotations

import itertools
import operator
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from avng_dask.raster.frame import Window
from avng_dask.raster.variable import StoredVariable
from avng_dask.raster.views import View

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 8  # one thread writes, and keeps up with no more
_AHEAD_PER_THREAD = 3
_CACHE_BYTES = 2**29  # the blocks of all bands under one row of tiles, on a line that runs diagonally


class Tile(NamedTuple):
    window: Window
    """With steps, it takes only some of the view's pixels."""
    layer: StoredVariable
    group: slice
    """Of the layer's bands."""
    first_band: int
    """Counted through all the layers."""
    values: np.ndarray
    """(band, row, column)"""


class _Chunks:
    """The stored chunks that were last read, for all threads."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[Any, ...], np.ndarray] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def get(self, layer: StoredVariable, group: slice, down: int, across: int) -> np.ndarray:
        key = layer.name, group.start, down, across
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        chunk = layer.read_chunk(group, down, across)
        with self._lock:
            self._bytes += 0 if key in self._kept else chunk.nbytes
            self._kept[key] = chunk
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._kept.popitem(last=False)[1].nbytes
        return chunk

    def paste(self, layer: StoredVariable, group: slice, source: Window, out: np.ndarray) -> np.ndarray:
        _, height, width = layer.chunks
        for (down, rows, to_rows), (across, columns, to_columns) in itertools.product(
            _overlaps(source.rows, height), _overlaps(source.columns, width)
        ):
            out[:, to_rows, to_columns] = self.get(layer, group, down, across)[:, rows, columns]
        return out


def _overlaps(span: slice, size: int) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that `span` meets, with their common part as the chunk counts it and as the span does."""
    for chunk in range(span.start // size, (span.stop - 1) // size + 1):
        first, stop = max(span.start, chunk * size), min(span.stop, (chunk + 1) * size)
        yield chunk, slice(first - chunk * size, stop - chunk * size), slice(first - span.start, stop - span.start)


Filler = Callable[[_Chunks, StoredVariable, slice], np.ndarray]


def _cut(source: Window, steps: Window) -> Filler:
    def fill(chunks: _Chunks, layer: StoredVariable, group: slice) -> np.ndarray:
        out = np.empty((group.stop - group.start, *source.shape), layer.values.dtype)
        return chunks.paste(layer, group, source, out)[:, :: steps.rows.step, :: steps.columns.step]

    return fill


class _Picks(NamedTuple):
    """The pixels that one stored chunk gives to a tile. Places count through a flattened band."""

    down: int
    across: int
    in_chunk: np.ndarray
    in_tile: np.ndarray


def _picked(row: np.ndarray, column: np.ndarray) -> Filler:
    from avng_dask.kernels.gridding import copy_pixels

    found = np.flatnonzero(row >= 0)
    rows, columns = row.ravel()[found], column.ravel()[found]

    @cache
    def by_chunk(height: int, width: int, line_width: int) -> list[_Picks]:
        (down, y), (across, x) = np.divmod(rows, height), np.divmod(columns, width)
        in_chunk = y * np.minimum(width, line_width - across * width) + x
        chunk = down * (int(across.max()) + 1) + across
        order = np.argsort(chunk, kind="stable")
        return [
            _Picks(int(down[here[0]]), int(across[here[0]]), in_chunk[here].astype("u4"), found[here].astype("u4"))
            for here in np.split(order, np.flatnonzero(np.diff(chunk[order])) + 1)
        ]

    def fill(chunks: _Chunks, layer: StoredVariable, group: slice) -> np.ndarray:
        out = np.full((group.stop - group.start, *row.shape), layer.fill, layer.values.dtype)
        for picks in by_chunk(*layer.chunks[1:], layer.values.shape[-1]):
            copy_pixels(chunks.get(layer, group, picks.down, picks.across), picks.in_chunk, out, picks.in_tile)
        return out

    return fill


def _filler(view: View, window: Window) -> Filler | None:
    """None if no pixel of the source lies there."""
    if view.lookup is None:
        spans = (slice(span.start + at, span.stop + at) for span, at in zip(window, view.origin, strict=True))
        return _cut(Window(*spans), window)
    row, column = view.lookup(*window)
    return _picked(row, column) if (row >= 0).any() else None


class Tiler:
    """`advance` is told the share of the work that each finished step was."""

    def __init__(self, view: View, pool: ThreadPoolExecutor, threads: int, advance: Callable[[float], None]) -> None:
        self.view, self._pool, self._threads, self._advance = view, pool, threads, advance
        self._chunks = _Chunks()

    def in_order(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Only a few results wait at any time."""
        begun: deque[Future[Outcome]] = deque()
        for item in items:
            begun.append(self._pool.submit(work, item))
            if len(begun) >= _AHEAD_PER_THREAD * self._threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()

    def each(
        self, layers: list[StoredVariable], windows: list[Window], work: Callable[[Tile], Outcome], share: float
    ) -> Iterator[Outcome]:
        """Window by window, and in each, band by band. Those that hold no pixel of the source are left out."""
        firsts = itertools.accumulate((layer.count for layer in layers), initial=0)
        groups = [
            (layer, group, first) for layer, first in zip(layers, firsts, strict=False) for group in layer.groups()
        ]

        def jobs() -> Iterator[Callable[[], Outcome]]:
            for window, fill in zip(windows, self.in_order(partial(_filler, self.view), windows), strict=True):
                for layer, group, first in groups if fill else ():
                    yield partial(job, fill, window, layer, group, first + group.start)
                self._advance(share / len(windows))

        def job(fill: Any, window: Window, layer: StoredVariable, group: slice, first_band: int) -> Outcome:
            return work(Tile(window, layer, group, first_band, fill(self._chunks, layer, group)))

        return self.in_order(operator.call, jobs())


@contextmanager
def tiling(view: View, advance: Callable[[float], None]) -> Iterator[Tiler]:
    """Threads, because codecs, NumPy's copies and the search for neighbours all release the GIL."""
    from dask.system import CPU_COUNT

    threads = min(CPU_COUNT, _MOST_THREADS)
    pool = ThreadPoolExecutor(threads)
    try:
        yield Tiler(view, pool, threads, advance)
    finally:
        pool.shutdown(cancel_futures=True)


def padded(values: np.ndarray, shape: tuple[int, ...], fill: Any) -> np.ndarray:
    """A tile at the view's edge, as large as the others."""
    if values.shape[-2:] == shape:
        return values
    whole = np.full((len(values), *shape), fill, values.dtype)
    whole[:, : values.shape[1], : values.shape[2]] = values
    return whole
