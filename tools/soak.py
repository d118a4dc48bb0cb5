"""Injects seeded faults into the verbs that write, with a local S3 server, and checks what is left after each.

    python -m tools.soak --faults 300 --seed 1              # every verb, on disk and in S3: see tools/soak_verbs.py
    python -m tools.soak --faults 300 --seed 1 --archive    # fault after fault in one archive, and races

This module holds the second. A round restores a small archive, tries one job under fault after fault, and then lets it
finish. Objects are compared by their ETags with those of a run that met no fault.
"""

from __future__ import annotations

import argparse
import itertools
import logging
import multiprocessing
import os
import pickle
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from distributed import LocalCluster

import avng_dask
from avng_dask.campaign.inbox import Watcher
from avng_dask.campaign.ledger import DELIVERY, REPROCESS, Ledger
from avng_dask.engine.cluster import local_cluster
from avng_dask.errors import one_line
from avng_dask.raster.products.product import Product
from avng_dask.report import pages
from avng_dask.simulation import surfaces
from avng_dask.storage.location import Location
from avng_dask.validation import field_data
from tools import proxy as faults
from tools import scenes
from tools.proxy import Proxy, Request
from tools.servers import S3Server, wait_for
from tools.soak_cases import CASES
from tools.soak_verbs import DISK, S3, soaking_verbs, without_waits

OLD_LINE, NEW_LINE = "ang20160210t061239", "ang20160210t062000"
JOBS = ("process", "redeliver", "validate", "reprocess", "serve")
RIVALS = {"process": "reprocess_old", "redeliver": "validate", "validate": "validate_other", "reprocess": "validate"}
"""What races each job. Any job may also race itself."""

KILL, RACE = "kill", "race"
_UNTIL_CLEARED = 10**6
_FAULTS_IN_A_ROUND = 12
_ROUNDS_TO_A_RACE = 4
_RESTART_SHARE = 0.5
"""Of jobs that finished early in a round; the others are repeated on what they made."""

_HOUR_S = 3600
_BOOKKEEPING = (".status/", ".listing/")
_PRELOADED = ["avng_dask.campaign.reprocessing", "avng_dask.fieldwork", "tools.scenes", "s3fs", "xarray", "zarr"]
"""So that a process to be killed starts quickly."""

State = dict[str, str]
"""Each object's ETag, by its name under OUT."""


class Kind(NamedTuple):
    reply: faults.Fault
    action: faults.Action | None = None
    lasts: tuple[int, ...] = (2, _UNTIL_CLEARED, _UNTIL_CLEARED, _UNTIL_CLEARED)
    """For how many requests; one of these is drawn."""


KINDS = {
    "503": Kind(faults.SLOW_DOWN),
    "403": Kind(faults.DENIED),
    "time-out": Kind(faults.HANG_UP),
    "lost reply": Kind(faults.LOST_REPLY, "put"),
    "cut-off reply": Kind(faults.CUT_OFF, "get"),
    "failed listing": Kind(faults.UNAVAILABLE, "list"),
    "full disk": Kind(faults.ErrorReply(507, "XMinioStorageFull", "No room."), "put", (_UNTIL_CLEARED,)),
}


@dataclass(frozen=True)
class Jobs:
    """Each raises unless it reports success."""

    root: Location
    scheduler: str

    @property
    def out(self) -> Location:
        return self.root / "out"

    def _process(self, source: Location) -> None:
        avng_dask.process(str(source), str(self.out), scheduler=self.scheduler, aod=0.2)

    def _validate(self, table: str) -> None:
        avng_dask.validate(str(self.out / OLD_LINE), str(self.root / "field" / f"{table}.csv"))

    def begin(self) -> None:
        gains = str(self.root / "field" / "gains.csv")
        avng_dask.process(str(self.root / "first"), str(self.out), scheduler=self.scheduler, aod=0.2, gains=gains)
        self._validate("first")

    def process(self) -> None:
        self._process(self.root / "new")

    def redeliver(self) -> None:
        self._process(self.root / "inbox")

    def validate(self) -> None:
        self._validate("second")

    def validate_other(self) -> None:
        self._validate("third")

    def reprocess(self, lines: tuple[str, ...] = ()) -> None:
        summary = avng_dask.reprocess(str(self.out), lines=lines, scheduler=self.scheduler, ozone=0.25)
        if summary["failed"] or summary["running"]:
            raise avng_dask.AvngError(str(summary))

    def reprocess_old(self) -> None:
        self.reprocess((OLD_LINE,))

    def serve(self) -> None:
        """One sweep of a newly started service's watcher, with no Prefect. Its clock runs past every back-off."""
        clock, ready = itertools.count(time.time(), _HOUR_S), []
        Watcher(self.root / "inbox", self.out, avng_dask.Settings(), 1, ready.append, clock.__next__).look()
        if ready:
            self.redeliver()
        elif not ((record := Ledger(self.out).read(OLD_LINE)) and record.state == "done"):
            raise avng_dask.AvngError(f"not started: {record}")


def _in_a_child(jobs: Jobs, job: str, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    with without_waits():
        getattr(jobs, job)()


def _upload_inputs(root: Location) -> None:
    scene = scenes.by_own_model(scenes.side_by_side([surfaces.soil(scenes.NM)], 4, 4))
    for seed, (folder, line) in enumerate({"first": OLD_LINE, "inbox": OLD_LINE, "new": NEW_LINE}.items()):
        with tempfile.TemporaryDirectory() as scratch:
            for file in scene.noisy(seed).write(Path(scratch), line).iterdir():
                (root / folder / file.name).write(file.read_bytes())
    for name in ("first", "second", "third"):
        row = f"{name},23,73,2016-02-10T06:15Z,water_vapour,1.8"
        (root / "field" / f"{name}.csv").write(f"name,latitude,longitude,time,quantity,value\n{row}\n")
    (root / "field" / "gains.csv").write("wavelength_nm,gain\n" + "".join(f"{nm},1.02\n" for nm in scenes.NM))


def _under(state: State, folder: str) -> State:
    return {name: tag for name, tag in state.items() if name == folder or name.startswith(f"{folder}/")}


@dataclass
class Tally:
    by_kind: Counter[str] = field(default_factory=Counter)
    by_job: Counter[str] = field(default_factory=Counter)
    absorbed: int = 0
    """Faults in spite of which the job finished."""
    rounds: int = 0
    violations: list[str] = field(default_factory=list)


class _Trigger:
    """A rule for the proxy, which lets `skip` requests of an action through and then acts on the next `times`."""

    def __init__(self, act: Callable[[], faults.Fault], action: str | None, skip: int, times: int) -> None:
        self._act, self._action, self._due = act, action, range(skip, skip + times)
        self._counter, self.fired = itertools.count(), threading.Event()

    def __call__(self, request: Request) -> faults.Fault | None:
        if self._action not in (None, request.action) or next(self._counter) not in self._due:
            return None
        self.fired.set()
        return self._act()


class Soak:
    def __init__(self, root: Location, proxy: Proxy, cluster: LocalCluster, seed: int) -> None:
        self.jobs, self.tally = Jobs(root, cluster.scheduler_address), Tally()
        self._proxy, self._cluster, self._random = proxy, cluster, random.Random(seed)
        self._clean: dict[tuple[str, ...], State] = {}
        self._requests: dict[str, Counter[str | None]] = {}
        _upload_inputs(root)
        self.jobs.begin()
        files = self.jobs.out.files()
        self._start = {name: files[name].version for name in files if not name.startswith(".status/")}
        self._start_bytes = {name: (self.jobs.out / name).read() for name in self._start}

    def _restore(self) -> None:
        present = {name: entry.version for name, entry in self.jobs.out.files().items()}
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(Location.remove, [self.jobs.out / name for name in present.keys() - self._start.keys()]))
        changed = [name for name, tag in self._start.items() if present.get(name) != tag]
        self.jobs.out.write_many((name, self._start_bytes[name]) for name in changed)

    def _state(self) -> State:
        """A submission of field data goes by its content, since racing ones share a number."""
        files = {name: entry.version for name, entry in self.jobs.out.files().items()}
        kept = {name: tag for name, tag in files.items() if not name.startswith(_BOOKKEEPING)}
        return {f"submission {tag}" if "/field-data/" in name else name: tag for name, tag in kept.items()}

    def _clean_state(self, *jobs: str) -> State:
        if jobs not in self._clean:
            self._restore()
            self._proxy.requests.clear()
            for job in jobs:
                getattr(self.jobs, job)()
            if len(jobs) == 1:
                self._requests[jobs[0]] = Counter(request.action for request in self._proxy.requests)
                self._requests[jobs[0]][None] = len(self._proxy.requests)
            self._clean[jobs] = self._state()
        return self._clean[jobs]

    def _succeeds(self, job: str) -> bool:
        try:
            getattr(self.jobs, job)()
        except (avng_dask.AvngError, OSError):
            return False
        except Exception as error:
            self.tally.violations.append(f"{job}: an error that is not ours: {one_line(error)}")
            return False
        return True

    def _wait_for_workers(self) -> None:
        """Tasks that have begun outlive the run that asked for them."""
        workers = self._cluster.workers.values()
        wait_for(lambda: not any(worker.state.executing for worker in workers), "idle workers", pause=0.01)

    def _position(self, job: str, action: str | None, is_resumed: bool) -> int:
        """A resumed job makes fewer requests."""
        return self._random.randrange(max(self._requests[job][action] // (2 if is_resumed else 1), 1))

    def _try_with_reply(self, job: str, kind: Kind, is_resumed: bool) -> tuple[bool, bool]:
        """Whether the fault was met, and whether the job succeeded."""
        skip, times = self._position(job, kind.action, is_resumed), self._random.choice(kind.lasts)
        self._proxy.rule = trigger = _Trigger(lambda: kind.reply, kind.action, skip, times)
        succeeded = self._succeeds(job)
        return trigger.fired.is_set(), succeeded

    def _try_with_kill(self, job: str, is_resumed: bool) -> tuple[bool, bool]:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        environment = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
        child = context.Process(target=_in_a_child, args=(self.jobs, job, environment))

        def kill() -> faults.Fault:
            child.kill()
            return faults.LOST_REPLY

        self._proxy.rule = trigger = _Trigger(kill, None, self._position(job, None, is_resumed), 1)
        child.start()
        child.join()
        wait_for(lambda: not self._cluster.scheduler.tasks, "the scheduler to forget the run", pause=0.01)
        return trigger.fired.is_set(), child.exitcode == 0

    def _faults_of_line(self, line: str, now: State, versions: list[State]) -> Iterator[str]:
        product = Product(self.jobs.out / line)
        item = product.item.read_json()
        if item is None:
            if line == OLD_LINE:
                yield "item.json is gone"
            return
        named = {name: asset["href"].removeprefix("./") for name, asset in item["assets"].items()}
        for name in (named["l2"], named["l1"], named["thumbnail"], product.l1.name):
            found = _under(now, f"{line}/{name}")
            if not found or all(found != _under(version, f"{line}/{name}") for version in versions):
                yield f"{name} is neither the old one nor the new one"
        if not all(f"{line}/{named[name]}" in now for name in ("report", "report_json")):
            yield "the report is missing"
        given = field_data.stored_field_data(product, field_data.submissions(product)).observations
        if line == OLD_LINE and "first" not in {observation.name for observation in given}:
            yield "field data were lost"
        if any((record := Ledger(self.jobs.out).read(line, job)) and record.permanent for job in (DELIVERY, REPROCESS)):
            yield "the store's fault was recorded as the line's own"

    def _check_readers(self, label: str, clean: list[State]) -> None:
        now = self._state()
        for line in (OLD_LINE, NEW_LINE):
            found = self._faults_of_line(line, now, [self._start, *clean])
            self.tally.violations += [f"{label}: {line}: {fault}" for fault in found]

    def _check_converged(self, label: str, clean: list[State]) -> None:
        now = self._state()
        differing = min(({name for name, _ in now.items() ^ state.items()} for state in clean), key=len)
        if differing:
            self.tally.violations.append(f"{label}: differs from a clean run in {sorted(differing)[:5]}")

    def _finish(self, job: str, label: str) -> None:
        try:
            getattr(self.jobs, job)()
        except Exception as error:
            self.tally.violations.append(f"{label}: fails with no fault: {one_line(error)}")

    def _count(self, job: str, kind: str, succeeded: bool) -> None:
        self.tally.by_kind[kind] += 1
        self.tally.by_job[job] += 1
        self.tally.absorbed += succeeded

    def race(self, job: str) -> None:
        rival = self._random.choice([job, RIVALS.get(job, job), RIVALS.get(job, job)])
        orders = [(job,)] if rival == job else [(job, rival), (rival, job)]
        clean, label = [self._clean_state(*order) for order in orders], f"{job} racing {rival}"
        self._restore()
        with ThreadPoolExecutor(2) as pool:
            outcomes = list(pool.map(self._succeeds, (job, rival)))
        self._count(job, RACE, all(outcomes))
        self._check_readers(label, clean)
        for racer, succeeded in zip((job, rival), outcomes, strict=True):
            if not succeeded:
                self._finish(racer, label)
        self._check_converged(label, clean)

    def withstand(self, job: str, kinds: list[str]) -> None:
        """Tries `job` under each fault in turn. Once it says that it succeeded, that must be so."""
        clean, met, succeeded = [self._clean_state(job)], [], False
        self._restore()
        for kind in kinds:
            if kind == KILL:
                was_met, succeeded = self._try_with_kill(job, bool(met))
            else:
                was_met, succeeded = self._try_with_reply(job, KINDS[kind], bool(met))
            self._wait_for_workers()
            self._proxy.rule = faults.no_faults
            if was_met:
                met.append(kind)
                self._count(job, kind, succeeded)
                self._check_readers(f"{job} after {met}", clean)
            if succeeded:
                self._check_converged(f"{job} after {met}", clean)
                if self._random.random() < _RESTART_SHARE:
                    self._restore()
                    met = []
        if not succeeded:
            self._finish(job, f"{job} after {met}")
            self._check_converged(f"{job} after {met}", clean)

    def round(self, most_faults: int) -> None:
        job, kinds = JOBS[self.tally.rounds % len(JOBS)], [*KINDS, KILL]
        self.tally.rounds += 1
        self._proxy.requests.clear()
        if self._random.randrange(_ROUNDS_TO_A_RACE) == 0:
            self.race(job)
        else:
            self.withstand(job, self._random.choices(kinds, k=min(most_faults, _FAULTS_IN_A_ROUND)))


def _remembered(render: Callable[..., str]) -> Callable[..., str]:
    """Drawing the same page again is most of a round's work."""
    drawn: dict[bytes, str] = {}

    def once(*arguments: object) -> str:
        if (key := pickle.dumps(arguments)) not in drawn:
            drawn[key] = render(*arguments)
        return drawn[key]

    return once


@contextmanager
def soaking(server: S3Server, prefix: str, seed: int) -> Iterator[Soak]:
    with (
        Proxy(server.url) as proxy,
        mock.patch.dict(os.environ, server.environment | {"AWS_ENDPOINT_URL": proxy.url, "AWS_MAX_ATTEMPTS": "1"}),
        without_waits(),
        mock.patch.object(pages, "render_report", _remembered(pages.render_report)),
        mock.patch.object(pages, "render_campaign", _remembered(pages.render_campaign)),
        local_cluster(avng_dask.Settings(workers=2, dashboard_address="")) as cluster,
    ):
        yield Soak(Location(f"s3://{server.BUCKET}/{prefix}"), proxy, cluster, seed)


def _repeat(step: Callable[[int], None], counts: Counter[str], violations: list[str], faults: int) -> None:
    """Calls `step` with the number of faults still to come, until there are none."""
    began = time.monotonic()
    while (left := faults - counts.total()) > 0:
        known = len(violations)
        step(left)
        progress = f"{time.monotonic() - began:.0f} s: {counts.total()} faults"
        print(progress, *violations[known:], sep="\n  ", file=sys.stderr, flush=True)


def _soak_archive(server: S3Server, options: argparse.Namespace) -> list[str]:
    with soaking(server, "soak", options.seed) as soak:
        tally = soak.tally
        _repeat(soak.round, tally.by_kind, tally.violations, options.faults)
    print(f"{tally.by_kind.total()} faults in {tally.rounds} rounds; the job finished in spite of {tally.absorbed}")
    print(dict(tally.by_kind), dict(tally.by_job), sep="\n")
    return tally.violations


def _soak_verbs(server: S3Server, options: argparse.Namespace) -> list[str]:
    cases = options.case or list(CASES)
    turns = itertools.cycle(itertools.product(cases, (DISK, S3)))
    with tempfile.TemporaryDirectory() as folder, soaking_verbs(server, Path(folder), options.seed, cases) as soak:
        tally = soak.tally
        _repeat(lambda _: soak.trial(*next(turns)), tally.by_kind, tally.violations, options.faults)
    print(dict(tally.by_kind), dict(tally.by_job), dict(tally.found), sep="\n")
    return tally.violations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--archive", action="store_true")
    parser.add_argument("--case", action="append", choices=list(CASES), help="only this one; may be repeated")
    options = parser.parse_args()
    logging.getLogger("avng_dask").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        server = S3Server(Path(folder)).start()
        try:
            violations = (_soak_archive if options.archive else _soak_verbs)(server, options)
        finally:
            server.stop()
    print(f"{len(violations)} violations")
    sys.exit(bool(violations))


if __name__ == "__main__":
    main()
