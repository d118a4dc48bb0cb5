"""`avng serve`: joins the inbox, the event endpoint, Prefect and Dask."""

from __future__ import annotations

import dataclasses
import json
import logging
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from distributed.system import MEMORY_LIMIT

from avng_dask.campaign.catalogue import take_in_notes
from avng_dask.campaign.changes import notes_in
from avng_dask.campaign.concurrency import lines_to_fill
from avng_dask.campaign.inbox import Watcher, pack_prefixes
from avng_dask.campaign.index import Index, changed_keys
from avng_dask.campaign.recipe import Recipe, may_start
from avng_dask.correction.atmosphere import read_sources
from avng_dask.engine.cluster import local_cluster
from avng_dask.engine.connection import Connection
from avng_dask.engine.reach import Places, check_reach
from avng_dask.engine.release import check_workers
from avng_dask.errors import AvngError, PassingError
from avng_dask.kernels.jit import cache_folder
from avng_dask.settings import Settings, explicit, scheduler_address
from avng_dask.storage.disk import state_folder
from avng_dask.storage.location import Location
from avng_flows.deployments import READY_EVENT, RECIPE_EVENT, DeploymentPlan
from avng_flows.events import PendingNames, Queue, endpoint
from avng_flows.guard import guarded
from avng_flows.monitoring import Monitor, Part
from avng_flows.notifying import Notifier
from avng_flows.server import http_address, listening_socket, prefect_api, serving

log = logging.getLogger("avng_dask.flows.service")

_USUAL_PORT = 8642
_MIN_LOOK_GAP_S = 1.0
_AFTER_FAILURE_S = 5
_RUNNER_TIMEOUT_S = 120
_LONGEST_ROUND_S = 900  # a first sweep, or a first index, reads something of every line
_NOTIFY_VARIABLE = "AVNG_NOTIFY"
_SECRET_VARIABLES = ("AVNG_EVENT_TOKEN", _NOTIFY_VARIABLE)
_BYTES_FOR_A_FLOW_RUN = 2**30  # each is a process on this machine


class ServiceOptions(NamedTuple):
    """The arguments of `avng_dask.serve` that are not settings."""

    host: str
    port: int | None
    prefect_url: str | None
    sweep_seconds: float
    cron: str
    concurrency: int | None
    queue: str | None = None
    recipe: Location | None = None
    notify: str | None = None


def _token(state: Path) -> str:
    """The token that events must bring: the environment's, or one that is kept in the folder `state`."""
    if token := os.environ.get("AVNG_EVENT_TOKEN", "").strip():
        return token
    file = state / "event-token"
    file.touch(mode=0o600)
    if not file.read_text().strip():
        file.write_text(secrets.token_urlsafe(32))
    log.info("AVNG_EVENT_TOKEN is not set, so events need the token in %s", file)
    return file.read_text().strip()


def _check(inbox: Location, out: Location, options: ServiceOptions) -> None:
    from prefect.client.schemas.schedules import CronSchedule

    if inbox == out:
        raise AvngError(f"{inbox} and {out} must be two different folders")
    if (options.concurrency is not None and options.concurrency < 1) or not options.sweep_seconds > 0:
        raise AvngError("the concurrency and the sweep's interval must be positive")
    try:
        CronSchedule(cron=options.cron or "0 0 * * *")
    except ValueError:
        raise AvngError(f"--cron {options.cron!r}: not a cron schedule like '0 2 * * *'") from None
    for folder in (inbox, out):
        folder.check_can_hold_files()
        if folder.is_local:
            os.makedirs(folder.url, exist_ok=True)


@contextmanager
def _scheduler(settings: Settings, host: str) -> Iterator[str]:
    """Yields the address of the user's Dask scheduler, or of a cluster that it starts."""
    if settings.scheduler:
        yield scheduler_address(settings.scheduler)  # the flows run in other processes, and get nothing more
        return
    if "dashboard_address" not in settings.model_fields_set:
        settings = settings.model_copy(update={"dashboard_address": f"{host}:8787"})
    # Processes, so that a worker that dies is replaced and takes nothing else with it.
    with local_cluster(settings, processes=True) as cluster:
        log.info("Dask dashboard: %s", cluster.dashboard_link)
        log.info("Dask scheduler: %s", cluster.scheduler_address)
        yield cluster.scheduler_address


def _close_abandoned_runs() -> None:
    """Marks as crashed the flow runs that a killed service left. The sweep starts their lines again."""
    from prefect import get_client, states
    from prefect.client.schemas.filters import FlowRunFilter

    unfinished = FlowRunFilter.model_validate({"state": {"type": {"any_": ["RUNNING", "PENDING", "SCHEDULED"]}}})
    with get_client(sync_client=True) as client:
        for run in client.read_flow_runs(flow_run_filter=unfinished):
            if not run.auto_scheduled or run.start_time:
                client.set_flow_run_state(run.id, states.Crashed(message="The service stopped."), force=True)


@contextmanager
def _prefect_runner(plan: DeploymentPlan, api_url: str, state: Path) -> Iterator[subprocess.Popen]:
    """Serves the deployments, and waits until their triggers are in place."""
    from prefect import get_client

    def triggers() -> set[object]:
        return {found.id for name in plan.trigger_names for found in client.read_automations_by_name(name)}

    command = [sys.executable, "-P", "-m", "avng_flows.deployments", json.dumps(dataclasses.asdict(plan))]
    environment = {name: value for name, value in os.environ.items() if name not in _SECRET_VARIABLES}
    environment |= {"PREFECT_API_URL": api_url, "PREFECT_RUNNER_POLL_FREQUENCY": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment.setdefault("PREFECT_HOME", str(state / "prefect"))
    with get_client(sync_client=True) as client:
        for old in triggers():
            client.delete_automation(old)  # type: ignore[arg-type]
        with guarded(command, environment, 2) as runner:
            deadline = time.monotonic() + _RUNNER_TIMEOUT_S
            while len(triggers()) < 1 + bool(plan.recipe):
                if runner.poll() is not None or time.monotonic() > deadline:
                    raise PassingError("the Prefect deployments did not start")
                time.sleep(0.3)
            yield runner


def _watch(
    watcher: Watcher,
    pending: PendingNames,
    sweep_seconds: float,
    goes_on: Callable[[], bool],
    lines: Callable[[], int],
    part: Part,
) -> None:
    """Lists the whole inbox every `sweep_seconds`, and in between only the lines that need it.

    `lines` says how many may run now.
    """
    next_sweep = time.monotonic()
    while goes_on():
        names = pending.take()
        try:
            with part.working():
                watcher.concurrency = lines()
                if names is None or time.monotonic() >= next_sweep:
                    due = watcher.look()
                    next_sweep = time.monotonic() + sweep_seconds
                else:
                    due = watcher.follow(names)
        except Exception:  # the store may be down; a whole sweep makes up for the names that were taken
            due, next_sweep = _AFTER_FAILURE_S, time.monotonic() + min(_AFTER_FAILURE_S, sweep_seconds)
        time.sleep(min(_MIN_LOOK_GAP_S, sweep_seconds))  # a burst of events makes one look
        pending.arrived.wait(max(min(due - _MIN_LOOK_GAP_S, next_sweep - time.monotonic()), 0))


@dataclasses.dataclass
class _Follower:
    """Follows the index. It keeps the page and the metrics current, tells of troubles, and starts the recipe."""

    out: Location
    monitor: Monitor
    notifier: Notifier | None
    recipe: Recipe | None
    start_recipe: Callable[[], object]
    _index: Index | None = None
    _asked: float = 0.0

    def __call__(self) -> None:
        notes, index = notes_in(self.out), self._index
        if index is None or notes - index.taken_in or changed_keys(self.out, index, notes):
            index = self._index = take_in_notes(self.out)
        rows = list(index.rows.values())
        self.monitor.observe(rows)
        if self.recipe and self.recipe.due_among(rows) and may_start(self.out, self._asked):
            self._asked = time.time()
            self.start_recipe()
        if self.notifier:
            self.monitor.unsent.set(self.notifier.tell(rows))


def _check_store(inbox: Location, out: Location) -> None:
    for folder in (inbox, out):
        if not folder.is_folder() and folder.is_local:  # a bucket has no empty folders, and raises if it is down
            raise PassingError(f"{folder}: the folder is gone")


def _check_cluster(connection: Connection) -> None:
    if not connection.threads():
        raise PassingError(f"{connection.address}: it has no worker")


def _check_prefect(runner: subprocess.Popen, client: Any) -> None:
    if runner.poll() is not None:
        raise PassingError("its runner stopped")
    if client.api_healthcheck():
        raise PassingError("its server does not answer")


def run_service(inbox: Location, out: Location, settings: Settings, options: ServiceOptions) -> None:
    """Starts every part of the service, and watches the inbox until interrupted."""
    from prefect import get_client
    from prefect.events import emit_event

    _check(inbox, out, options)
    read_sources(settings)  # refuses a bad file now; each line reads them anew, as they may have grown
    most_runs = options.concurrency or max(MEMORY_LIMIT // _BYTES_FOR_A_FLOW_RUN, 1)
    plan = DeploymentPlan(str(inbox), str(out), {}, options.cron, options.concurrency, most_runs)
    pending = PendingNames(inbox)
    recipe = Recipe.read(options.recipe, out) if options.recipe else None
    address = options.notify or os.environ.get(_NOTIFY_VARIABLE)
    notifier = Notifier(address, out, plan.name) if address else None
    state, monitor = state_folder(plan.name), Monitor()

    def start(line: str) -> None:
        emit_event(
            READY_EVENT, plan.resource, payload={"line": line, "prefixes": pack_prefixes(watcher.prefixes(line))}
        )

    def lines_at_once() -> int:
        return options.concurrency or min(lines_to_fill(connection), most_runs)

    watcher = Watcher(inbox, out, settings, most_runs, start)
    monitor.unused_files.set_function(lambda: watcher.unused.total if watcher.unused else 0)
    follower = _Follower(out, monitor, notifier, recipe, partial(emit_event, RECIPE_EVENT, plan.resource))
    with ExitStack() as stack:
        if options.queue:
            stack.enter_context(Queue(options.queue, inbox).listening(pending))
            log.info("Taking events from %s", options.queue)
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        listener = stack.enter_context(listening_socket(options.host, options.port, _USUAL_PORT))
        # So that the first line need not wait for the compiler.
        if not any(cache_folder().glob("*/*invert_to_counts*")):
            plain = {name: value for name, value in os.environ.items() if not name.startswith("AVNG_")}
            warm_up = [sys.executable, "-P", "-m", "avng_flows.warm_up"]
            stack.enter_context(guarded(warm_up, plain, subprocess.DEVNULL))
        scheduler = stack.enter_context(_scheduler(settings, options.host))
        connection = stack.enter_context(closing(Connection(scheduler)))
        if settings.scheduler:
            check_workers(connection.client)
            check_reach(connection.client, Places((inbox,), out))
        api_url, embedded = stack.enter_context(prefect_api(options.prefect_url, state / "prefect", options.host))
        if embedded:
            _close_abandoned_runs()
        steps = recipe.model_dump(mode="json") if recipe else None
        plan = dataclasses.replace(plan, settings=explicit(settings) | {"scheduler": scheduler}, recipe=steps)
        runner = stack.enter_context(_prefect_runner(plan, api_url, state))
        prefect = stack.enter_context(get_client(sync_client=True))
        watching = monitor.part("watcher", _LONGEST_ROUND_S)
        stack.enter_context(monitor.repeating("store", partial(_check_store, inbox, out)))
        stack.enter_context(monitor.repeating("cluster", partial(_check_cluster, connection)))
        stack.enter_context(monitor.repeating("prefect", partial(_check_prefect, runner, prefect)))
        stack.enter_context(monitor.repeating("index", follower, _LONGEST_ROUND_S))
        stack.enter_context(serving(endpoint(pending, _token(state), monitor), listener))
        own_address = http_address(options.host, listener.getsockname()[1])
        log.info("S3 events: POST %s/events", own_address)
        log.info("Monitoring: GET %s/health and /metrics", own_address)
        log.info("Watching %s", inbox)
        try:
            _watch(watcher, pending, options.sweep_seconds, lambda: runner.poll() is None, lines_at_once, watching)
        except KeyboardInterrupt:
            log.info("Stopping")
            return
        raise PassingError("the Prefect runner stopped")
