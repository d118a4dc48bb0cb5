"""The cluster for a run: the one that the settings name, that of the open Dask client, or a local one."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import dask
from dask.system import CPU_COUNT
from distributed import LocalCluster, performance_report

from avng_dask.engine import blas, host
from avng_dask.engine.connection import Connection
from avng_dask.engine.reach import NOWHERE, Places, check_reach, probing, unseen, with_open_client
from avng_dask.engine.release import check_workers
from avng_dask.engine.tasks import portable, task_name
from avng_dask.errors import AvngError
from avng_dask.settings import Settings
from avng_dask.storage import outputs
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

_REPORT = outputs.by_mark("performance report", b"Dask Performance Report", within=4096)
_THREADS_TO_A_WAITING_CORE = 1.5  # each holds a block, about 0.3 GiB

_WITHOUT_PROFILERS = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,  # its sampling thread costs the workers the GIL
}


@contextmanager
def local_cluster(settings: Settings, *, processes: bool = False) -> Iterator[LocalCluster]:
    """A cluster on 127.0.0.1, by default of threads in this process: kernels, codecs and I/O release the GIL.

    With `processes`, each worker is a process of our own, and is tuned as one.
    """
    count = settings.workers or CPU_COUNT
    # Dask's own `silence_logs` would also silence the handlers of the program that calls us.
    chatter = logging.getLogger("distributed")
    with ExitStack() as stack:
        stack.callback(chatter.setLevel, chatter.level)
        chatter.setLevel(logging.CRITICAL)
        is_profiled = (processes or settings.performance_report is not None) and host.can_profile()
        stack.enter_context(dask.config.set({} if is_profiled else _WITHOUT_PROFILERS))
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
                preload=[host.__name__] if processes else [],
                silence_logs=False,
            )
        yield stack.enter_context(cluster)


@contextmanager
def _reporting(file: Location) -> Iterator[None]:
    """Writes Dask's performance report of the block, also if that fails."""
    if not file.is_local:
        raise AvngError(f"{file}: the performance report needs a local path")
    output = outputs.Output(file, _REPORT)
    output.check()
    with output.staging() as stage:
        staged = stage.folder / file.name
        try:
            with performance_report(filename=str(staged)):
                yield
        finally:
            if staged.exists():
                output.commit({file: staged}, stage)


def _check_fit(connection: Connection, places: Places) -> None:
    """Raises unless the workers run this release and see `places`. With no worker, it waits for the first."""
    with connection.explaining(client := connection.client):
        if not client.nthreads():
            log.info("Waiting for a worker to join %s", connection.address)
            with probing(places) as probes:  # by a task, for which an adaptive cluster starts a worker
                if fault := client.submit(portable(partial(unseen, probes)), key=task_name("reach")).result():
                    raise AvngError(fault)
        check_workers(client)
        check_reach(client, places)


@contextmanager
def connect(settings: Settings, places: Places = NOWHERE, *, tries_open_client: bool = True) -> Iterator[Connection]:
    """A connection for tasks that read and write `places`. Our client never becomes the program's default."""
    scheduler = (with_open_client(settings, places) if tries_open_client else settings).scheduler
    if not (places.are_local or settings.workers):  # tasks then spend a part of their time waiting
        settings = settings.model_copy(update={"workers": math.ceil(_THREADS_TO_A_WAITING_CORE * CPU_COUNT)})
    with ExitStack() as stack:
        stack.enter_context(blas.one_thread())
        connection = Connection(scheduler or stack.enter_context(local_cluster(settings)))
        stack.enter_context(closing(connection))
        if settings.scheduler:
            _check_fit(connection, places)
        if scheduler:
            connection.watch()
        if scheduler or settings.dashboard_address:
            log.info("Dask dashboard: %s", connection.client.dashboard_link)
        if settings.performance_report:
            stack.enter_context(connection.client.as_current())
            stack.enter_context(_reporting(Location.of(settings.performance_report)))
        yield connection
