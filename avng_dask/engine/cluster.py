"""The Dask client: of the scheduler that the settings name, or of a local cluster."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, performance_report

from avng_dask.engine import blas, host
from avng_dask.engine.release import check_workers
from avng_dask.errors import AvngError, PassingError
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


@contextmanager
def connect(settings: Settings, *, over_network: bool = False) -> Iterator[Client]:
    """A client for the settings. It becomes the program's default only where Dask's performance report needs that.

    Tasks that read or write `over_network` spend a part of their time waiting, so a cluster of ours gets spare threads.
    """
    if over_network and not settings.workers:
        settings = settings.model_copy(update={"workers": math.ceil(_THREADS_TO_A_WAITING_CORE * CPU_COUNT)})
    reporting = settings.performance_report is not None
    with ExitStack() as stack:
        stack.enter_context(blas.one_thread())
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
            stack.enter_context(_reporting(Location.of(settings.performance_report)))
        yield client
