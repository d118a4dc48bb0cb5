"""Runs one function on each window of an image, and hands the results back in order."""

from __future__ import annotations

import itertools
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Self, TypeVar

import dask
import numpy as np
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from avng_dask.engine.progress import progress_bar
from avng_dask.engine.release import guarded
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Piece
from avng_dask.settings import Settings

if TYPE_CHECKING:
    from distributed import Client

Arrays = Mapping[str, np.ndarray]
"""What was read for a window, each (layer, row, column), under the names that were asked for."""
Pieces = Callable[[Window], Mapping[str, Piece]]
Outcome = TypeVar("Outcome")

_FEW_WINDOWS = 4  # done before a cluster would have started
_AHEAD_PER_THREAD = 4


class Job:
    """One window's reading. It is no record, so that Dask does not walk through it."""

    def __init__(self, window: Window, pieces: Mapping[str, Piece]) -> None:
        self._window = window
        self._pieces = {
            name: piece._replace(fetch=None) if isinstance(piece.fetch, Delayed) else piece
            for name, piece in pieces.items()
        }

    @classmethod
    def with_lazy_parts(cls, window: Window, pieces: Mapping[str, Piece]) -> tuple[Job, list[Delayed]]:
        """Dask is to compute those parts, and pass them to `run`."""
        return cls(window, pieces), [piece.fetch for piece in pieces.values() if isinstance(piece.fetch, Delayed)]

    def run(self, work: Callable[[Window, Arrays], Outcome], *computed: Callable[[], np.ndarray]) -> Outcome:
        lazy = iter(computed)
        with np.errstate(all="ignore"):  # no-data pixels run through formulas, and are masked afterwards
            arrays = {name: decode((fetch or next(lazy))()) for name, (fetch, decode) in self._pieces.items()}
            return work(self._window, arrays)


def delayed_windows(
    stage: str, windows: Iterable[Window], pieces: Pieces, work: Callable[[Window, Arrays], Any]
) -> Iterator[Delayed]:
    token, run = uuid.uuid4().hex, dask.delayed(guarded(Job.run), pure=False)
    shared = dask.delayed(work, name=f"tables-{token}", traverse=False)
    for number, window in enumerate(windows):
        job, lazy = Job.with_lazy_parts(window, pieces(window))
        yield run(job, shared, *lazy, dask_key_name=(f"{stage}-{token}", number))


class Runner:
    """Work on the user's xarray objects goes to their own Dask scheduler, and so does small work, unless one is named.

    Only a few results wait at any time, so memory does not grow with the image.
    """

    def __init__(self, settings: Settings, *, own_scheduler: bool = False) -> None:
        self._settings, self._own_scheduler = settings, own_scheduler
        self._stack = ExitStack()
        self._client: Client | None = None

    def __enter__(self) -> Self:
        self._stack.enter_context(threadpool_limits(1))  # BLAS threads could change the order of a sum
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def close(self) -> None:
        self._stack.close()

    def shows_progress(self, windows: Sequence[Window]) -> bool:
        return self._settings.progress and len(windows) > _FEW_WINDOWS

    def each(
        self, stage: str, windows: Sequence[Window], pieces: Pieces, work: Callable[[Window, Arrays], Outcome]
    ) -> Iterator[Outcome]:
        """`work` is sent to each worker once. It must not hold the image, which may be the user's whole array."""
        settings, is_small = self._settings, len(windows) <= _FEW_WINDOWS
        wants_cluster = settings.scheduler or settings.performance_report or not (self._own_scheduler or is_small)
        run = self._on_cluster if wants_cluster else self._on_own_scheduler
        with progress_bar(stage, len(windows), shown=self.shows_progress(windows)) as advance:
            for outcome in run(stage, windows, pieces, work):
                yield outcome
                advance()

    def _on_own_scheduler(self, *arguments: Any) -> Iterator[Any]:
        tasks, workers = delayed_windows(*arguments), self._settings.workers
        while batch := list(itertools.islice(tasks, _AHEAD_PER_THREAD * (workers or CPU_COUNT))):
            yield from dask.compute(*batch, **({"num_workers": workers} if workers else {}))

    def _on_cluster(self, stage: str, windows: Sequence[Window], pieces: Pieces, work: Any) -> Iterator[Any]:
        from avng_dask.engine.cluster import Tasks, connect

        client = self._client = self._client or self._stack.enter_context(connect(self._settings))
        tasks, waiting = Tasks(client, stage, progress=False), deque[Any]()
        shared = tasks.share(work)
        ahead = _AHEAD_PER_THREAD * max(sum(client.nthreads().values()), CPU_COUNT)
        try:
            for window in windows:
                job, lazy = Job.with_lazy_parts(window, pieces(window))
                waiting.append(tasks.submit(stage, Job.run, job, shared, *(client.compute(lazy) if lazy else ())))
                if len(waiting) >= ahead:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            if waiting and client.status == "running":
                client.cancel(list(waiting))
