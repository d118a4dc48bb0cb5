"""What a task does around its function, whether the runner submits it or it lies in a lazy graph."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np
from dask.delayed import Delayed

from avng_dask.engine import blas, host
from avng_dask.kernels.buffers import free_unused_scratch
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Piece

Outcome = TypeVar("Outcome")

Arrays = Mapping[str, np.ndarray]
"""What was read for a window, each (layer, row, column), under the names that were asked for."""
Pieces = Callable[[Window], Mapping[str, Piece]]
"""Says what to read for a window, by name."""


def task_name(stage: str) -> str:
    """A new name, which the dashboard shows as `stage`."""
    return f"{stage}-{uuid.uuid4().hex}"


def shared(value: Any) -> Delayed:
    """`value` as one node of a graph, so that each worker is sent it once."""
    return dask.delayed(value, name=task_name("tables"), traverse=False)


def run_task(function: Callable[..., Outcome], *arguments: Any) -> Outcome:
    """The body of every task."""
    host.tune_for_tasks()
    # No-data pixels run through every formula, and are masked afterwards.
    with blas.one_thread(), np.errstate(all="ignore"):
        outcome = function(*arguments)
    if free_unused_scratch():  # the thread has gone on to other work, for which Dask would count them against it
        host.return_freed_memory()
    return outcome


def portable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a task that may be sent to any worker. One of another release refuses it."""
    from avng_dask.engine.release import guarded  # it hashes the package, which work on local threads is spared

    return guarded(partial(run_task, function))


class WindowTask:
    """Reads one window and works on it. It is no record, so that Dask does not walk through it."""

    def __init__(self, window: Window, pieces: Mapping[str, Piece]) -> None:
        self._window = window
        self._pieces = {
            name: piece._replace(fetch=None) if isinstance(piece.fetch, Delayed) else piece
            for name, piece in pieces.items()
        }

    @classmethod
    def arguments(cls, window: Window, pieces: Pieces, work: Any) -> tuple[Any, ...]:
        """Those of `run`. Pieces of the user's own Dask arrays come last, for Dask to compute."""
        wanted = pieces(window)
        lazy = (piece.fetch for piece in wanted.values() if isinstance(piece.fetch, Delayed))
        return cls(window, wanted), work, *lazy

    def run(self, work: Callable[[Window, Arrays], Outcome], *computed: Callable[[], np.ndarray]) -> Outcome:
        lazy = iter(computed)
        arrays = {name: decode((fetch or next(lazy))()) for name, (fetch, decode) in self._pieces.items()}
        return work(self._window, arrays)
