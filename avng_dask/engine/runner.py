"""Runs tasks and hands their results back in order. Only its executor knows where they run."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, Self, cast

from avng_dask.engine import blas
from avng_dask.engine.executors import Cluster, Executor, OwnScheduler, Task, Threads
from avng_dask.engine.progress import progress_bar
from avng_dask.engine.reach import NOWHERE, Places, open_client, with_open_client
from avng_dask.engine.retries import with_retries
from avng_dask.engine.tasks import Arrays, Outcome, Pieces, WindowTask
from avng_dask.errors import SchedulerLostError
from avng_dask.raster.frame import Window

if TYPE_CHECKING:
    from avng_dask.engine.connection import Connection
    from avng_dask.settings import Settings

log = logging.getLogger(__name__)

_FEW_WINDOWS = 4  # done before a cluster would have started
_STAGE_WIDTH = 7  # so that the bars of a line's stages align


class Runner:
    """Make one with `on_connection`, or in a `with` block with `for_settings` or `on_threads`.

    A `stage` names tasks on the dashboard, and titles their progress bar. Among a task's arguments, another task, a
    list of tasks or a shared value arrives as its result. Every task ignores floating-point warnings, and a worker of
    another release refuses it.
    """

    def __init__(
        self,
        executor: Executor,
        *,
        progress: bool = False,
        label: str = "",
        for_few_windows: Executor | None = None,
        is_on_users_cluster: bool = False,
    ) -> None:
        self._executor, self._for_few_windows = executor, for_few_windows or executor
        self._progress, self._label = progress, label
        self.is_on_users_cluster = is_on_users_cluster
        self._stack = ExitStack()

    @classmethod
    def for_settings(cls, settings: Settings, places: Places = NOWHERE, *, own_scheduler: bool = False) -> Self:
        """On the user's cluster, or on a local one that starts when it is first needed.

        With no cluster of the user's and no performance report, work on a few windows goes to the program's own Dask
        scheduler. With `own_scheduler`, which suits the user's xarray objects, all work does.
        """
        settings = with_open_client(settings, places)
        cluster = Cluster(partial(_connect, settings, places))
        if settings.scheduler or settings.performance_report:
            return cls(cluster, progress=settings.progress, is_on_users_cluster=bool(settings.scheduler))
        own = OwnScheduler(settings.workers, avoids_client=open_client() is not None and not settings.workers)
        return cls(own if own_scheduler else cluster, progress=settings.progress, for_few_windows=own)

    @classmethod
    def on_connection(cls, connection: Connection, *, progress: bool = False, label: str = "") -> Self:
        """On a connection that stays the caller's, and may serve other runners. `label` leads each bar's title."""
        return cls(Cluster(lambda: nullcontext(connection)), progress=progress, label=label)

    @classmethod
    def on_threads(cls) -> Self:
        """In this process, for tasks that release the GIL and share its memory."""
        return cls(Threads())

    def __enter__(self) -> Self:
        self._stack.enter_context(blas.one_thread())
        self._stack.callback(self._executor.close)
        return self

    def __exit__(self, *failure: Any) -> None:
        self.close()

    def close(self) -> None:
        """Stops the cluster or the threads that this runner started, and so their tasks."""
        self._stack.close()

    def most_waiting(self) -> int:
        """How many tasks keep every thread busy."""
        return self._executor.most_waiting()

    def share(self, value: Any) -> Task:
        """An argument for many tasks, which is sent to each worker once."""
        return self._executor.share(value)

    def submit(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Task:
        """Begins `function(*arguments)`. Its result stays where it is made until `results` asks for it."""
        return self._executor.submit(stage, function, [arguments])[0]

    def submit_each(self, stage: str, function: Callable[..., Any], items: Iterable[Any], *common: Any) -> list[Task]:
        """Begins `function(item, *common)` for all the items at once. For results that are small, or stay put."""
        return self._executor.submit(stage, function, [(item, *common) for item in items])

    def begin(self, stage: str, work: Callable[..., Any], *tasks: Task | list[Task]) -> Task:
        """Begins `work(*tasks)`, a step that has only one task. Bind its other arguments with `partial`."""
        return self._executor.submit_alone(stage, work, tasks)

    def call(self, stage: str, work: Callable[..., Outcome], *tasks: Task | list[Task]) -> Outcome:
        """As `begin`, and returns the result."""
        return cast("Outcome", self.result(self.begin(stage, work, *tasks)))

    def result(self, task: Task) -> Any:
        """That of one task, with no bar."""
        (result,) = self._in_order("", [task], self._executor.collect)
        return result

    def wait(self, stage: str, tasks: list[Task]) -> None:
        """Until all have ended, with a bar. Their results stay on the workers. The first failure cancels the rest."""
        for _ in self._in_order(stage, tasks, self._executor.finish, len(tasks)):
            pass

    def results(self, stage: str, tasks: Iterable[Task], total: int | None = None) -> Iterator[Any]:
        """The tasks' results, in order. The first failure cancels the rest.

        Tasks that come from a generator are drawn only as room is made, so few results wait at any time. A bar is
        shown if their number is known: `total`, or their length.
        """
        return self._in_order(stage, tasks, self._executor.collect, len(tasks) if isinstance(tasks, Sized) else total)

    def _in_order(
        self, stage: str, tasks: Iterable[Task], take: Callable[[deque[Task]], Sequence[Any]], total: int | None = None
    ) -> Iterator[Any]:
        is_begun = isinstance(tasks, Sized)
        title = f"{self._label} {stage:<{_STAGE_WIDTH}}" if self._label else stage
        executor, waiting = self._executor, deque[Task](tasks if is_begun else ())

        def in_order() -> Iterator[Any]:
            if not is_begun:
                most_waiting = executor.most_waiting()
                for task in tasks:
                    waiting.append(task)
                    if len(waiting) >= most_waiting:
                        yield from take(waiting)
            while waiting:
                yield from take(waiting)

        try:
            with progress_bar(title, total, shown=self._progress and total is not None) as advance:
                for result in in_order():
                    yield result
                    advance(1)
        except BaseException as error:
            executor.abandon(list(waiting), error)
            raise

    def map(
        self, stage: str, function: Callable[..., Outcome], items: Iterable[Any], *common: Any
    ) -> Iterator[Outcome]:
        """`function(item, *common)` for each item, in order, with few results waiting at any time."""
        tasks = (self.submit(stage, function, item, *common) for item in items)
        return self.results(stage, tasks, len(items) if isinstance(items, Sized) else None)

    def each(
        self, stage: str, windows: Sequence[Window], pieces: Pieces, work: Callable[[Window, Arrays], Outcome]
    ) -> Iterator[Outcome]:
        """As `map`, for `work(window, arrays)`, where the task itself reads the arrays that `pieces(window)` names.

        `work` is sent to each worker once. It must not hold the image, which may be the user's whole array.
        """
        runner = self if len(windows) > _FEW_WINDOWS else Runner(self._for_few_windows)
        sent = runner.share(work)
        tasks = (runner.submit(stage, WindowTask.run, *WindowTask.arguments(at, pieces, sent)) for at in windows)
        yield from runner.results(stage, tasks, len(windows))

    def shows_progress(self, windows: Sequence[Window]) -> bool:
        """Whether `each` shows a bar for so many windows."""
        return self._progress and len(windows) > _FEW_WINDOWS


def _connect(settings: Settings, places: Places) -> AbstractContextManager[Connection]:
    from avng_dask.engine.cluster import connect  # distributed is slow to import, and small work does without it

    return connect(settings, places, tries_open_client=False)


def with_runner(
    work: Callable[[Runner], Outcome], settings: Settings, places: Places, *, own_scheduler: bool = False
) -> Outcome:
    """Calls `work` with `Runner.for_settings`, and from its start again if the scheduler is restarted under it."""

    def attempt() -> Outcome:
        with Runner.for_settings(settings, places, own_scheduler=own_scheduler) as runner:
            return work(runner)

    try:
        return attempt()
    except SchedulerLostError as error:
        log.warning("%s; trying again", error)
    return with_retries(attempt)
