"""The Dask client, and running one stage's tasks on it."""

from __future__ import annotations

import logging
import math
import operator
import pickle
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.system import CPU_COUNT
from distributed import Client, Future, LocalCluster, as_completed, performance_report
from distributed.protocol.pickle import dumps
from threadpoolctl import threadpool_limits

from avng_dask.engine.interrupts import never_lost
from avng_dask.engine.memory import keep_freed_memory
from avng_dask.engine.progress import progress_bar
from avng_dask.engine.release import check_workers, guarded
from avng_dask.engine.sampling_frames import make_sampling_safe
from avng_dask.errors import AvngError, PassingError
from avng_dask.settings import Settings
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

_REPORT_TITLE = b"Dask Performance Report"
_REPORT_HEAD_BYTES = 4096
_THREADS_TO_A_WAITING_CORE = 1.5  # each holds a block, about 0.3 GiB

_LOCAL_CONFIG = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,  # its sampling thread costs the workers the GIL
}


@contextmanager
def local_cluster(settings: Settings, *, processes: bool = False) -> Iterator[LocalCluster]:
    """Threads in this process by default: kernels, codecs and file I/O all release the GIL."""
    make_sampling_safe()
    count = settings.workers or CPU_COUNT
    # Dask's own `silence_logs` would also silence the handlers of the program that calls us.
    chatter = logging.getLogger("distributed")
    with ExitStack() as stack:
        stack.callback(chatter.setLevel, chatter.level)
        chatter.setLevel(logging.CRITICAL)
        is_profiled = processes or settings.performance_report is not None
        stack.enter_context(dask.config.set({} if is_profiled else _LOCAL_CONFIG))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=r"Port \d+ is already in use")
            cluster = LocalCluster(
                n_workers=count if processes else 1,
                threads_per_worker=1 if processes else count,
                processes=processes,
                host="127.0.0.1",
                protocol="tcp",
                dashboard_address=settings.dashboard_address or "127.0.0.1:0",
                scheduler_kwargs={"dashboard": bool(settings.dashboard_address)},
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,
                silence_logs=False,
            )
        yield stack.enter_context(cluster)


def _check_report_file(file: Location) -> None:
    if not file.is_local:
        raise AvngError(f"{file}: the performance report needs a local path")
    if file.entry():
        with file.open() as stream:
            head = stream.read(_REPORT_HEAD_BYTES)
        if head and _REPORT_TITLE not in head:
            raise AvngError(f"{file}: is there already, and is no performance report; choose another name")


@contextmanager
def connect(settings: Settings, *, over_network: bool = False) -> Iterator[Client]:
    """The client becomes the calling program's default only where Dask's performance report needs that.

    Tasks that read or write `over_network` spend a part of their time waiting, so a cluster of ours gets spare threads.
    """
    if over_network and not settings.workers:
        settings = settings.model_copy(update={"workers": math.ceil(_THREADS_TO_A_WAITING_CORE * CPU_COUNT)})
    reporting = settings.performance_report is not None
    with never_lost(), ExitStack() as stack:
        # BLAS threads would compete with Dask's, and could change the order of a sum.
        stack.enter_context(threadpool_limits(1))
        if settings.scheduler:
            try:
                client = stack.enter_context(Client(settings.scheduler, timeout=10, set_as_default=reporting))
            except (OSError, ValueError):
                raise PassingError(f"{settings.scheduler}: no Dask scheduler answers there") from None
            if not client.nthreads():
                log.info("Waiting for a worker to join %s", settings.scheduler)
            check_workers(client)
        else:
            client = stack.enter_context(Client(stack.enter_context(local_cluster(settings)), set_as_default=reporting))
        if settings.scheduler or settings.dashboard_address:
            log.info("Dask dashboard: %s", client.dashboard_link)
        if settings.performance_report:
            _check_report_file(Location.of(settings.performance_report))
            stack.enter_context(performance_report(filename=settings.performance_report))
        yield client


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    keep_freed_memory()
    make_sampling_safe()
    # No-data pixels run through every formula, and are masked afterwards.
    with np.errstate(all="ignore"):
        return function(*arguments)


class Tasks:
    """Submits tasks whose names on the dashboard are those of the stages."""

    def __init__(self, client: Client, label: str, progress: bool) -> None:
        self._client, self._label, self._progress = client, label, progress
        self._sent: dict[Callable[..., Any], Future] = {}

    def _send(self, function: Callable[..., Any]) -> Future:
        """Once, because its guard travels as code, which takes longer to pickle than a small task does to run."""
        if function not in self._sent:
            packed = dumps(guarded(partial(_quietly, function)))
            self._sent[function] = self._client.submit(pickle.loads, packed, key=f"tables-{uuid.uuid4().hex}")
        return self._sent[function]

    def submit(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Future:
        return self._client.submit(operator.call, self._send(function), *arguments, key=f"{stage}-{uuid.uuid4().hex}")

    def share(self, value: Any) -> Future:
        """Sends a value to each worker once. Unlike scattered data, it outlives the loss of a worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sending large graph")  # it advises scattering
            return self.submit("tables", pickle.loads, dumps(value))  # as bytes, or Dask would walk through its fields

    def map(self, stage: str, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> list[Future]:
        """Calls `function(item, *shared)` for each item."""
        items, token = list(items), uuid.uuid4().hex
        functions, *repeated = ([value] * len(items) for value in (self._send(function), *shared))
        keys = [(f"{stage}-{token}", number) for number in range(len(items))]
        return self._client.map(operator.call, functions, items, *repeated, key=keys)

    def completed(self, stage: str, futures: list[Future]) -> Iterator[tuple[Future, Any]]:
        """Results as they come. The first failure cancels the rest."""
        try:
            with progress_bar(f"{self._label} {stage:<7}", len(futures), shown=self._progress) as advance:
                for future in as_completed(futures, loop=self._client.loop):
                    yield future, future.result()
                    advance()
        except Exception as error:
            self._client.cancel(futures)
            if not isinstance(error, AvngError):
                check_workers(self._client)  # another release may fail on a task's inputs, before the task can refuse
            raise

    def gather(self, stage: str, futures: list[Future]) -> list[Any]:
        results = {future.key: result for future, result in self.completed(stage, futures)}
        return [results[future.key] for future in futures]
