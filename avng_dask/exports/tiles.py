"""Cuts a view into tiles, and fills them from the chunks of a store."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from avng_dask.engine.runner import Runner
from avng_dask.raster.frame import Window
from avng_dask.raster.writing import Item, Outcome, OutputVariable, Tile, TileSource, View
from avng_dask.storage.assembly import LocalFile, OutputFile
from avng_dask.storage.cache import ArrayCache

if TYPE_CHECKING:
    import xarray as xr

_CACHE_BYTES = 2**29  # the blocks of all bands under one row of tiles, on a line that runs diagonally


class _BandGroup:
    """A run of a variable's bands that are stored in the same chunks. Those last read stay in the cache."""

    def __init__(self, variable: OutputVariable, bands: slice, first_band: int, kept: ArrayCache) -> None:
        self.variable, self.bands, self.first_band, self._kept = variable, bands, first_band, kept
        self.count, self.chunk_shape = bands.stop - bands.start, _chunks(variable)[1:]
        wanted = variable.layers(bands)
        self._layers, order = np.unique(wanted, return_inverse=True)
        self._order = slice(None) if np.array_equal(self._layers, wanted) else order

    def chunk(self, down: int, across: int) -> np.ndarray:
        """(band, row, column) of one chunk, as stored."""
        key = self.variable.name, self.bands.start, down, across
        if (values := self._kept.get(key)) is None:
            height, width = self.chunk_shape
            window = Window(slice(down * height, (down + 1) * height), slice(across * width, (across + 1) * width))
            values = self.variable.reader.stored(window, self._layers)[self._order]
            self._kept.put(key, values)
        return values

    def tile(self, window: Window, fill: Filler) -> Tile:
        return Tile(window, self.variable, self.bands, self.first_band, fill(self))


def _chunks(variable: OutputVariable) -> tuple[int, ...]:
    """The bands, rows and columns of a stored chunk."""
    return (1, *variable.reader.variable.encoding["chunks"])[-3:]


def band_groups(variables: list[OutputVariable], kept: ArrayCache) -> Iterator[_BandGroup]:
    first_band = 0
    for variable in variables:
        stored_in = variable.layers() // _chunks(variable)[0]
        edges = [0, *(np.flatnonzero(np.diff(stored_in)) + 1).tolist(), variable.count]
        for start, stop in itertools.pairwise(edges):
            yield _BandGroup(variable, slice(start, stop), first_band + start, kept)
        first_band += variable.count


def _overlaps(span: slice, size: int) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that `span` meets, with their common part as the chunk counts it and as the span does."""
    for chunk in range(span.start // size, (span.stop - 1) // size + 1):
        first, stop = max(span.start, chunk * size), min(span.stop, (chunk + 1) * size)
        yield chunk, slice(first - chunk * size, stop - chunk * size), slice(first - span.start, stop - span.start)


Filler = Callable[[_BandGroup], np.ndarray]
"""Gives one window's values (band, row, column), for any group of bands."""


def _cut(source: Window, steps: Window) -> Filler:
    """For a window of the source itself, thinned by the steps of `steps`."""

    def fill(group: _BandGroup) -> np.ndarray:
        out = np.empty((group.count, *source.shape), group.variable.dtype)
        for (down, rows, to_rows), (across, columns, to_columns) in itertools.product(
            *map(_overlaps, source, group.chunk_shape)
        ):
            out[:, to_rows, to_columns] = group.chunk(down, across)[:, rows, columns]
        return out[:, :: steps.rows.step, :: steps.columns.step]

    return fill


class _Picks(NamedTuple):
    """The pixels that one stored chunk gives to a tile. Places count through a flattened band."""

    down: int
    across: int
    in_chunk: np.ndarray
    in_tile: np.ndarray


def _picked(row: np.ndarray, column: np.ndarray) -> Filler:
    """For a window whose pixels come from this `row` and `column` of the source."""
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

    def fill(group: _BandGroup) -> np.ndarray:
        variable = group.variable
        out = np.full((group.count, *row.shape), variable.fill, variable.dtype)
        for picks in by_chunk(*group.chunk_shape, variable.reader.variable.shape[-1]):
            copy_pixels(group.chunk(picks.down, picks.across), picks.in_chunk, out, picks.in_tile)
        return out

    return fill


def filler(view: View, window: Window) -> Filler | None:
    """None if no pixel of the source lies there."""
    if view.lookup is None:
        spans = (slice(span.start + at, span.stop + at) for span, at in zip(window, view.origin, strict=True))
        return _cut(Window(*spans), window)
    row, column = view.lookup(*window)
    return _picked(row, column) if (row >= 0).any() else None


class Tiler(TileSource):
    """`runner` must run on threads, which share the cache. `advance` is told each share of the work that is done."""

    def __init__(self, dataset: xr.Dataset, view: View, runner: Runner, advance: Callable[[float], None]) -> None:
        super().__init__(dataset, view)
        self._runner, self._advance, self._kept = runner, advance, ArrayCache(_CACHE_BYTES)

    def in_order(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        return self._runner.map("export", work, items)

    def each(
        self, variables: list[OutputVariable], windows: list[Window], work: Callable[[Tile], Outcome], share: float
    ) -> Iterator[Outcome]:
        groups = list(band_groups(variables, self._kept))

        def job(fill: Filler, window: Window, group: _BandGroup) -> Outcome:
            return work(group.tile(window, fill))

        def jobs() -> Iterator[Callable[[], Outcome]]:
            for window, fill in zip(windows, self.in_order(partial(filler, self.view), windows), strict=True):
                if fill:
                    yield from (partial(job, fill, window, group) for group in groups)
                self._advance(share / len(windows))

        return self.in_order(operator.call, jobs())

    def create(self, file: Path, *, in_order: bool = False) -> AbstractContextManager[OutputFile]:
        return LocalFile.create(file, in_order=in_order)
