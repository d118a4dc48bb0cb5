"""Keeps enough lines in progress to fill a cluster.

A line's unpacking, scene and report each use one thread. They hide behind the passes of other lines only if there is a
line for every thread. Each line in progress has a thread of the caller's, which mostly waits.
"""

from __future__ import annotations

import contextlib
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from avng_dask.engine.connection import Connection
from avng_dask.engine.progress import progress_bar
from avng_dask.errors import AvngError, PassingError
from avng_dask.settings import Settings

Line = TypeVar("Line")
Outcome = TypeVar("Outcome")

_LEAST_LINES = 2
_LOOK_EVERY_S = 5  # for workers that have joined
_START_GAP_S = 0.05  # lines that all began at once would share the GIL, and none would reach the workers soon
_LINES_TO_A_THREAD_FOR_LONGER_TASKS = 0.25
_ROWS_IN_BLOCK, _MOST_BLOCKS_IN_TASK = 80, 8


def check_concurrency(concurrency: int | None) -> None:
    if concurrency is not None and concurrency < 1:
        raise AvngError("concurrency must be 1 or more")


def lines_to_fill(connection: Connection) -> int:
    """One for each thread that the cluster has now, and one more to be inspected meanwhile."""
    with contextlib.suppress(PassingError):  # the lines themselves report a scheduler that is gone
        return max(connection.threads() + 1, _LEAST_LINES)
    return _LEAST_LINES


def among_others(settings: Settings, lines: int, connection: Connection) -> Settings:
    """`settings` for one of so many `lines` that share the cluster. They change no result.

    The more lines there are to a thread, the fewer tasks each needs, and so the fewer workers must fetch its tables.
    """
    if lines == 1:
        return settings
    blocks = int(lines / lines_to_fill(connection) / _LINES_TO_A_THREAD_FOR_LONGER_TASKS)
    rows = _ROWS_IN_BLOCK * min(max(blocks, 1), _MOST_BLOCKS_IN_TASK)
    return settings.model_copy(update={"progress": False, "chunk_rows": settings.chunk_rows or rows})


def several_at_once(
    work: Callable[[Line], Outcome],
    lines: Sequence[Line],
    connection: Connection,
    most_at_once: Callable[[], int],
    *,
    progress: bool = False,
) -> list[Outcome]:
    """`work(line)` for each line, in order. An error or Ctrl-C closes the connection, which stops the others."""
    unbegun, begun, running = deque(lines), list[Future[Outcome]](), set[Future[Outcome]]()
    with (
        ThreadPoolExecutor(len(lines) or 1, "avng-line") as pool,
        progress_bar("lines", len(lines), shown=progress) as advance,
    ):
        try:
            while unbegun or running:
                for _ in range(min(most_at_once() - len(running), len(unbegun)) if unbegun else 0):
                    begun.append(pool.submit(work, unbegun.popleft()))
                    running.add(begun[-1])
                    time.sleep(_START_GAP_S)
                ended, running = wait(running, _LOOK_EVERY_S, FIRST_COMPLETED)
                for each in ended:
                    each.result()
                advance(len(ended))
        except BaseException:
            connection.close()
            raise
    return [each.result() for each in begun]
