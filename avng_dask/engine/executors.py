"""The places where a runner's tasks can run: a Dask cluster, the user's own Dask scheduler, or local threads."""

from __future__ import annotations

import operator
import pickle
import threading
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from avng_dask.engine.tasks import portable, run_task, shared, task_name
from avng_dask.errors import AvngError

if TYPE_CHECKING:
    from distributed import Client

    from avng_dask.engine.connection import Connection

Task = Any
"""A result to come: a future or a Delayed. Only the executor that made it can use it."""

_FILTERING_WARNINGS = threading.Lock()
_AHEAD = 1  # Dask's priority, where all other tasks have 0
_WAITING_PER_THREAD = 4
_WAITING_PER_LOCAL_THREAD = 3
_MOST_LOCAL_THREADS = 8  # one thread writes their results, and keeps up with no more


class Executor(ABC):
    """All that differs between the places."""

    @abstractmethod
    def most_waiting(self) -> int:
        """How many tasks to have begun and not yet collected: enough to keep every thread busy."""

    @abstractmethod
    def share(self, value: Any) -> Task:
        """An argument that stands for `value`."""

    @abstractmethod
    def submit(self, stage: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Task]:
        """A task for each tuple of arguments."""

    def collect(self, waiting: deque[Task]) -> Sequence[Any]:
        """Takes the oldest task or tasks out of `waiting`, and returns their results."""
        return [waiting.popleft().result()]

    def submit_alone(self, stage: str, work: Callable[..., Any], arguments: tuple[Task, ...]) -> Task:
        """A task that others wait for. `work` may hold data, which travels with it."""
        return self.submit(stage, work, [arguments])[0]

    def finish(self, waiting: deque[Task]) -> Sequence[Any]:
        """As `collect`, but the results need not be fetched. There is an item for each task that was taken."""
        return self.collect(waiting)

    def abandon(self, waiting: Sequence[Task], error: BaseException) -> None:  # noqa: B027
        """Cancels tasks whose results are no longer wanted, because of `error`."""

    def close(self) -> None:  # noqa: B027
        """Stops whatever was started for the tasks."""


@contextmanager
def _sending_data() -> Iterator[None]:
    """Without Dask's advice to scatter it. Lines take turns, since the warning filters are the whole process's."""
    with _FILTERING_WARNINGS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        yield


class Cluster(Executor):
    """A distributed cluster. `connect` is called when the first task needs it."""

    def __init__(self, connect: Callable[[], AbstractContextManager[Connection]]) -> None:
        self._connect, self._stack = connect, ExitStack()
        self._connected: Client | None = None
        self._sent: dict[Callable[..., Any], Task] = {}

    @cached_property
    def _connection(self) -> Connection:
        return self._stack.enter_context(self._connect())

    @property
    def _client(self) -> Client:
        """Always the same, though the connection may make another: tasks mean nothing to a restarted scheduler."""
        if self._connected is None:
            self._connected = self._connection.client
        return self._connected

    def _explaining(self) -> AbstractContextManager[None]:
        return self._connection.explaining(self._client)

    def most_waiting(self) -> int:
        return _WAITING_PER_THREAD * max(self._connection.threads(), CPU_COUNT)

    def _send(self, function: Callable[..., Any]) -> Task:
        """Once, because its guard travels as code, which takes longer to pickle than a small task does to run."""
        from distributed.protocol.pickle import dumps

        if function not in self._sent:
            self._sent[function] = self._client.submit(
                pickle.loads, dumps(portable(function)), key=task_name("tables"), priority=_AHEAD
            )
        return self._sent[function]

    def share(self, value: Any) -> Task:
        """A task, since scattered data would not outlive the loss of a worker."""
        from distributed.protocol.pickle import dumps

        with self._explaining(), _sending_data():
            # As bytes, or Dask would walk through its fields.
            return self._client.submit(
                operator.call, self._send(pickle.loads), dumps(value), key=task_name("tables"), priority=_AHEAD
            )

    def _started(self, arguments: tuple[Any, ...]) -> list[Any]:
        """With a future in the place of each Delayed. They are computed together, as they may share chunks."""
        lazy = [each for each in arguments if isinstance(each, Delayed)]
        futures = iter(self._client.compute(lazy) if lazy else ())
        return [next(futures) if isinstance(each, Delayed) else each for each in arguments]

    def submit(self, stage: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Task]:
        # In one message and under one name, so that the scheduler sees a group, and spreads it over all workers.
        name = task_name(stage)
        keys = [(name, number) for number in range(len(calls))]
        with self._explaining():
            by_position = zip(*map(self._started, calls), strict=True)
            return self._client.map(operator.call, [self._send(function)] * len(calls), *by_position, key=keys)

    def collect(self, waiting: deque[Task]) -> Sequence[Any]:
        with self._explaining():
            return super().collect(waiting)

    def submit_alone(self, stage: str, work: Callable[..., Any], arguments: tuple[Task, ...]) -> Task:
        """It goes ahead of other lines' passes. It needs no shared task, which would draw it to that one's worker."""
        with self._explaining(), _sending_data():
            return self._client.submit(portable(work), *arguments, key=task_name(stage), priority=_AHEAD)

    def finish(self, waiting: deque[Task]) -> Sequence[Any]:
        future = waiting.popleft()
        with self._explaining():
            if not future.done():
                future.exception()  # it waits, and fetches no result
            return [None if future.status == "finished" else future.result()]

    def abandon(self, waiting: Sequence[Task], error: BaseException) -> None:
        from avng_dask.engine.release import check_workers

        if self._connected is None or self._connected.status != "running":
            return
        with self._explaining():
            self._connected.cancel(waiting)
            if isinstance(error, Exception) and not isinstance(error, AvngError):
                check_workers(self._connected)  # another release may fail on a task's inputs, before it can refuse

    def close(self) -> None:
        self._stack.close()


class OwnScheduler(Executor):
    """Whichever scheduler `dask.compute` uses in the user's program. Tasks run in batches, as they are collected.

    With `avoids_client`, threads take the place of the program's open client.
    """

    def __init__(self, workers: int | None, *, avoids_client: bool) -> None:
        self._workers, self._scheduler = workers, "threads" if avoids_client else None
        self._guarded: dict[Callable[..., Any], Delayed] = {}

    def most_waiting(self) -> int:
        return _WAITING_PER_THREAD * (self._workers or CPU_COUNT)

    def share(self, value: Any) -> Task:
        return shared(value)

    def submit(self, stage: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Task]:
        if function not in self._guarded:
            self._guarded[function] = dask.delayed(portable(function), pure=False)
        return [self._guarded[function](*arguments, dask_key_name=task_name(stage)) for arguments in calls]

    def collect(self, waiting: deque[Task]) -> Sequence[Any]:
        batch = list(waiting)
        waiting.clear()
        threads = {"num_workers": self._workers} if self._workers else {}
        return dask.compute(*batch, scheduler=self._scheduler, **threads)


class Threads(Executor):
    """Threads of this process, which start at once. Nothing is pickled, so tasks can share a cache."""

    def __init__(self) -> None:
        self._count = min(CPU_COUNT, _MOST_LOCAL_THREADS)
        self._pool = ThreadPoolExecutor(self._count)

    def most_waiting(self) -> int:
        return _WAITING_PER_LOCAL_THREAD * self._count

    def share(self, value: Any) -> Task:
        return value

    def submit(self, stage: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Task]:
        def run(arguments: tuple[Any, ...]) -> Any:
            return run_task(function, *map(_resolved, arguments))

        return [self._pool.submit(run, arguments) for arguments in calls]

    def abandon(self, waiting: Sequence[Task], error: BaseException) -> None:
        for future in waiting:
            future.cancel()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def _resolved(argument: Any) -> Any:
    """With results in the place of tasks, as Dask gives them. The pool began those earlier, so this cannot deadlock."""
    if type(argument) is list:
        return [_resolved(each) for each in argument]
    return argument.result() if isinstance(argument, Future) else argument
