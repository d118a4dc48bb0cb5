"""Makes a file on a cluster's workers, so that its bytes never pass through the caller.

Workers fill and compress the tiles, and store them in the stage's scratch folder. The format's writer lays the file out
from their sizes alone. Workers then fetch the pieces of each part of the file, and write or upload that part.
"""

from __future__ import annotations

import io
import math
import operator
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from avng_dask.engine.executors import Task
from avng_dask.engine.runner import Runner
from avng_dask.exports.tiles import band_groups, filler
from avng_dask.raster.frame import Window
from avng_dask.raster.writing import Item, Outcome, OutputVariable, Packed, Tile, TileSource, View
from avng_dask.storage.assembly import OutputFile, Part, PlannedFile, store_together
from avng_dask.storage.backend import Upload
from avng_dask.storage.cache import ArrayCache
from avng_dask.storage.location import Location
from avng_dask.storage.replacing import Made, Prepared
from avng_dask.storage.stages import Stage

if TYPE_CHECKING:
    import xarray as xr

STAGE = "export"
"""The name of every task."""

_CACHE_BYTES = 2**27  # the chunks of one group of bands under a task's windows
_MOST_BYTES_AT_ONCE = 2**26  # of one group of bands in a task's windows, as float32
_WINDOWS_IN_TASK = 16  # neighbours share chunks, which each task must fetch for itself


@dataclass(frozen=True)
class _ViewOnWorkers(View):
    """All of a view but its lookup, which may be as large as a band."""

    whole: Task = None


def _left_on_workers(_rows: slice, _columns: slice) -> NoReturn:
    raise AssertionError("only a task can look pixels up")


def _outline(view: View) -> View:
    return View(view.shape, view.grid, view.origin, view.lookup and _left_on_workers)


def find_view(runner: Runner, find: Callable[[], View]) -> View:
    """`find()` on a worker, since it may read the position of every pixel."""
    whole = runner.begin(STAGE, find)
    return _ViewOnWorkers(**vars(runner.call(STAGE, _outline, whole)), whole=whole)


def _with_pieces_stored(outcomes: list[Any], scratch: Location) -> list[Any]:
    pieces = [piece for each in outcomes if isinstance(each, Packed) for piece in each.pieces]
    stored = iter(store_together(pieces, scratch))
    return [
        Packed(each.label, [next(stored) for _ in each.pieces]) if isinstance(each, Packed) else each
        for each in outcomes
    ]


def _work_on_item(item: Item, scratch: Location, work: Callable[[Item], Outcome]) -> Any:
    return _with_pieces_stored([work(item)], scratch)[0]


def _work_on_windows(
    windows: list[Window], scratch: Location, view: View, variables: list[OutputVariable], work: Callable[[Tile], Any]
) -> list[Any]:
    """The outcomes window by window. It works group by group, so that only one group's chunks are in memory."""
    filled = [(window, fill) for window in windows if (fill := filler(view, window))]
    by_group = []
    for group in band_groups(variables, ArrayCache(_CACHE_BYTES)):
        outcomes = [work(group.tile(window, fill)) for window, fill in filled]
        by_group.append(_with_pieces_stored(outcomes, scratch))
    return [outcome for of_window in zip(*by_group, strict=True) for outcome in of_window]


def _write_part(part: Part, path: Path) -> None:
    with path.open("r+b") as file:
        file.seek(part.start)
        file.write(part.read())
        file.flush()
        os.fsync(file.fileno())  # the caller's own sync would not reach this machine's cache


def _send_part(part: Part, upload: Upload) -> str:
    return upload.send(part.number, part.read())


class _PartsStream(io.RawIOBase):
    def __init__(self, parts: list[Part]) -> None:
        self._coming, self._left = map(Part.read, parts), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._coming, b""))
        count = min(len(buffer), len(self._left))
        buffer[:count], self._left = self._left[:count], self._left[count:]
        return count


def _write_whole(parts: list[Part], file: Location) -> None:
    file.write(io.BufferedReader(_PartsStream(parts)))


class WorkersTiler(TileSource):
    """`advance` is told each share of the tiles that is done."""

    def __init__(
        self, dataset: xr.Dataset, view: View, runner: Runner, advance: Callable[[float], None], stage: Stage
    ) -> None:
        super().__init__(dataset, view)
        self._runner, self._advance, self._stage = runner, advance, stage
        self._scratch = stage.scratch / f".pieces-{uuid.uuid4().hex[:8]}"
        self._whole_view = view.whole if isinstance(view, _ViewOnWorkers) else runner.share(view)
        self._planned: dict[Path, PlannedFile] = {}

    def in_order(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        jobs = (partial(_work_on_item, item, self._scratch) for item in items)
        return self._runner.map(STAGE, operator.call, jobs, self._runner.share(work))

    def each(
        self, variables: list[OutputVariable], windows: list[Window], work: Callable[[Tile], Outcome], share: float
    ) -> Iterator[Outcome]:
        bands = max(group.count for group in band_groups(variables, ArrayCache(0)))
        window_bytes = 4 * bands * max(math.prod(window.shape) for window in windows)
        to_each_thread = math.ceil(len(windows) / self._runner.most_waiting())
        count = max(min(_MOST_BYTES_AT_ONCE // window_bytes, _WINDOWS_IN_TASK, to_each_thread), 1)
        batches = [windows[start : start + count] for start in range(0, len(windows), count)]
        jobs = (partial(_work_on_windows, batch, self._scratch) for batch in batches)
        shared = self._whole_view, self._runner.share(variables), self._runner.share(work)
        for outcomes in self._runner.map(STAGE, operator.call, jobs, *shared):
            yield from outcomes
            self._advance(share / len(batches))

    @contextmanager
    def create(self, file: Path, *, in_order: bool = False) -> Iterator[OutputFile]:
        yield self._planned.setdefault(file, PlannedFile())

    def finish(self, file: Path, target: Location) -> Made:
        if (planned := self._planned.pop(file, None)) is None:
            return file
        parts = planned.parts()
        if target.is_local:
            file.touch()
            list(self._runner.map(STAGE, _write_part, parts, file))
            return file
        if upload := target.begin_upload():
            self._stage.on_failure(upload.abandon)
            receipts = list(self._runner.map(STAGE, _send_part, parts, self._runner.share(upload)))
            return Prepared(planned.size, partial(upload.complete, receipts))
        return Prepared(planned.size, partial(self._runner.call, STAGE, partial(_write_whole, parts, target)))
