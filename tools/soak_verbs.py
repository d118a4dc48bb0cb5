"""Stops each verb that writes at one of its writes, on disk and in S3, and checks what a reader then finds.

A trial puts the old output in place, and forks a warm process that writes the new one and meets one fault. The verb
then runs again with no fault, which must give the new output and clear what the first run left.
"""

from __future__ import annotations

import errno
import gc
import itertools
import logging
import multiprocessing
import os
import random
import re
import resource
import signal
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from avng_dask.errors import AvngError, one_line
from avng_dask.storage.location import Location
from tools import proxy as faults
from tools.proxy import Proxy, Request
from tools.servers import S3Server
from tools.soak_cases import CASES, NEW, OLD, Seen, write_inputs

DISK, S3 = "disk", "S3"
KILL, KILL_IN_A_WRITE, FILE_CUT_SHORT = "kill", "kill within a write", "write cut short"
_LONGEST_RUN_S = 180
_COMMIT_WEIGHT = 8
"""A step that changes what readers see is so many times as likely to be hit as one that stages a file or a chunk."""

_BACKSTAGE = re.compile(r"(^|/)\.|/c[/.]\d")
_LITTER = re.compile(r"(^|/)\.avng-")
_DISK_EVENTS = {"open": 0, "os.remove": 0, "os.rename": 1, "os.link": 1}
"""The audit events that change a disk, and which of their arguments is the path that changes."""


class Fault(NamedTuple):
    reply: faults.Fault | int | None
    """The proxy's reply, or on a disk the errno."""
    lasts: bool = False
    """Whether every later write fails too, so that the verb cannot put anything back."""


FAULTS = {
    DISK: {
        KILL: Fault(None, lasts=True),
        KILL_IN_A_WRITE: Fault(None, lasts=True),
        FILE_CUT_SHORT: Fault(None),
        "I/O error": Fault(errno.EIO),
        "disk turns read-only": Fault(errno.EROFS, lasts=True),
    },
    S3: {
        KILL: Fault(faults.LOST_REPLY, lasts=True),
        "403": Fault(faults.DENIED),
        "503": Fault(faults.SLOW_DOWN, lasts=True),
        "lost reply": Fault(faults.LOST_REPLY),
        "time-out": Fault(faults.HANG_UP, lasts=True),
    },
}
_KILL_WEIGHT = 3


class _Order(NamedTuple):
    """One run of a verb. A `fault` on disk comes at step `at`, or for one within a write, at that byte of a file."""

    case: str
    folder: Location
    version: int
    fault: str | None = None
    at: int = 0


class _Outcome(NamedTuple):
    error: str | None = "killed"
    is_foreign: bool = False
    """Whether the error is neither ours nor the system's, and would reach the user as a traceback."""
    steps: Sequence[str] = ()
    """The paths that the run changed on disk, in order."""


@contextmanager
def without_waits() -> Iterator[None]:
    """So that each fault reaches our own code, and a dead run is known at once."""
    with (
        mock.patch("avng_dask.engine.retries.RETRY_DELAYS_S", ()),
        mock.patch("avng_dask.campaign.ledger.SILENCE_S", 0),
    ):
        yield


def _watch_disk(order: _Order, steps: list[str]) -> None:
    """From now on, this process notes each change in the order's folder, and meets the order's fault."""
    if order.fault in (KILL_IN_A_WRITE, FILE_CUT_SHORT):  # a limit also reaches the writes of HDF5's C code
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (order.at, order.at))
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if order.fault == KILL_IN_A_WRITE else signal.SIG_IGN)
        return
    fault, counter = FAULTS[DISK].get(str(order.fault)), itertools.count()

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _DISK_EVENTS or (event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            return
        if not (path := str(arguments[_DISK_EVENTS[event]])).startswith(f"{order.folder}/"):
            return
        name = path.removeprefix(f"{order.folder}/")
        source = str(arguments[0]).removeprefix(f"{order.folder}/")
        steps.append(source if _BACKSTAGE.search(name) else name)  # withdrawing a part is a step of its commit too
        step = next(counter)
        if fault and (step == order.at or (fault.lasts and step > order.at)):
            if not isinstance(fault.reply, int):
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError(fault.reply, os.strerror(fault.reply), path)

    sys.addaudithook(hook)


def _run(order: _Order, inputs: Path) -> _Outcome:
    steps: list[str] = []
    if order.folder.is_local:
        _watch_disk(order, steps)
    try:
        CASES[order.case].write(inputs, order.folder, order.version)
    except Exception as error:
        return _Outcome(one_line(error), not isinstance(error, AvngError | OSError), steps)
    return _Outcome(None, False, steps)


def _empty_thread_pools() -> None:
    """A fork has none of a pool's threads, and would wait for them."""
    for pool in [each for each in gc.get_objects() if issubclass(type(each), ThreadPoolExecutor)]:
        pool.shutdown()
        ThreadPoolExecutor.__init__(pool, pool._max_workers)


def _serve_forks(pipe: Connection, inputs: Path, cases: Sequence[str]) -> None:
    """Runs each verb once, which loads its modules and kernels. Then it forks for each order, and sends the outcome."""
    logging.disable(logging.CRITICAL)
    write_inputs(inputs)
    for number, name in enumerate(cases):
        folder = Location.of(inputs / "warm" / str(number))
        if begin := CASES[name].begin:
            begin(inputs, folder)
        CASES[name].write(inputs, folder, NEW)
    import s3fs  # noqa: F401

    _empty_thread_pools()
    gc.freeze()
    while order := pipe.recv():
        reader, writer = multiprocessing.Pipe(duplex=False)
        if (child := os.fork()) == 0:
            signal.alarm(_LONGEST_RUN_S)
            pipe.send(os.getpid())
            with without_waits():
                writer.send(_run(order, inputs))
            os._exit(0)
        writer.close()
        try:
            outcome = reader.recv()
        except EOFError:
            outcome = _Outcome()
        has_hung = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGALRM
        pipe.send(_Outcome("it hangs", is_foreign=True) if has_hung else outcome)


@dataclass
class Tally:
    by_kind: Counter[str] = field(default_factory=Counter)
    by_job: Counter[str] = field(default_factory=Counter)
    found: Counter[str] = field(default_factory=Counter)
    """What readers found after the faults."""
    violations: list[str] = field(default_factory=list)


class _Reference(NamedTuple):
    """A case with no fault: the files before it, what readers see before and after, and the steps between."""

    files: dict[str, bytes]
    old: Seen
    new: Seen
    steps: Sequence[str]
    largest_write: int


def judge(parts: dict[str, str], old: dict[str, str], new: dict[str, str]) -> str:
    """What one output is: new, old, incomplete or mixed."""
    if parts in (new, old):
        return "new" if parts == new else "old"
    return "incomplete" if parts.items() <= old.items() or parts.items() <= new.items() else "mixed"


class VerbSoak:
    def __init__(self, folder: Path, bucket: Location, proxy: Proxy, cases: Sequence[str], seed: int) -> None:
        self.tally, self._random, self._proxy = Tally(), random.Random(seed), proxy
        self._inputs, self._roots = folder / "inputs", {DISK: Location.of(folder / "outputs"), S3: bucket}
        self._references: dict[tuple[str, str], _Reference] = {}
        self._child = 0
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._warm = context.Process(target=_serve_forks, args=(theirs, self._inputs, cases), daemon=True)
        self._warm.start()
        theirs.close()

    def close(self) -> None:
        self._warm.kill()
        self._warm.join()

    def _run(self, order: _Order, rule: Callable[[Request], faults.Fault | None] = faults.no_faults) -> _Outcome:
        self._proxy.rule, self._child = rule, 0
        self._proxy.requests.clear()
        self._pipe.send(order)
        self._child = self._pipe.recv()
        outcome: _Outcome = self._pipe.recv()
        self._proxy.rule = faults.no_faults
        if order.folder.is_local:
            return outcome
        prefix = order.folder.url.split("/", 3)[3] + "/"
        return outcome._replace(steps=[each.key.removeprefix(prefix) for each in self._proxy.requests if _writes(each)])

    def _reference(self, case: str, store: str, folder: Location) -> _Reference:
        if (case, store) not in self._references:
            if CASES[case].begin:
                assert self._run(_Order("process", folder, OLD)).error is None
            assert (error := self._run(_Order(case, folder, OLD)).error) is None, f"{case}: {error}"
            files, old = {name: (folder / name).read() for name in folder.files()}, CASES[case].read(folder)
            outcome, new = self._run(_Order(case, folder, NEW)), CASES[case].read(folder)
            assert outcome.error is None and new != old, f"{case}: {outcome.error}"
            largest = max(
                entry.size for name, entry in folder.files().items() if files.get(name) != (folder / name).read()
            )
            self._references[case, store] = _Reference(files, old, new, outcome.steps, largest)
        return self._references[case, store]

    def _rule(self, kind: str, at: int) -> Callable[[Request], faults.Fault | None]:
        """Fails the write with the number `at`, and if the fault lasts, all later ones. Reads go on."""
        fault, counter = FAULTS[S3][kind], itertools.count()

        def rule(request: Request) -> faults.Fault | None:
            if not _writes(request) or (step := next(counter)) < at or (step > at and not fault.lasts):
                return None
            if kind == KILL and step == at:
                os.kill(self._child, signal.SIGKILL)
            assert isinstance(fault.reply, faults.Fault)
            return faults.HANG_UP if kind == KILL and step > at else fault.reply

        return rule

    def _position(self, kind: str, reference: _Reference) -> int:
        if kind in (KILL_IN_A_WRITE, FILE_CUT_SHORT):
            return self._random.randrange(reference.largest_write)
        weights = [1 if _BACKSTAGE.search(step) else _COMMIT_WEIGHT for step in reference.steps]
        return self._random.choices(range(len(weights)), weights)[0]

    def trial(self, case: str, store: str, kind: str | None = None) -> None:
        """One fault of this `kind`, or of one that is drawn. It counts only if the run met it."""
        kinds = list(FAULTS[store])
        kind = kind or self._random.choices(kinds, [_KILL_WEIGHT if each == KILL else 1 for each in kinds])[0]
        folder = self._roots[store] / re.sub(r"\W+", "-", case)
        reference = self._reference(case, store, folder)
        folder.remove_tree()
        folder.write_many(reference.files.items())
        at, self._proxy.faults[:] = self._position(kind, reference), []
        if store == DISK:
            outcome = self._run(_Order(case, folder, NEW, kind, at))
            was_met = outcome.error is not None or len(outcome.steps) > at
        else:
            outcome, was_met = self._run(_Order(case, folder, NEW), self._rule(kind, at)), bool(self._proxy.faults)
        if was_met:
            self.tally.by_kind[f"{store}: {kind}"] += 1
            self.tally.by_job[case] += 1
            found = self._faults_after(case, folder, reference, outcome, FAULTS[store][kind])
            self.tally.violations += [f"{case}, {store}, {kind} at {at}: {fault}" for fault in found]

    def _faults_after(
        self, case: str, folder: Location, reference: _Reference, outcome: _Outcome, fault: Fault
    ) -> Iterator[str]:
        if outcome.is_foreign:
            yield f"an error that is not ours: {outcome.error}"
        try:
            seen = CASES[case].read(folder)
        except Exception as error:
            yield f"cannot be read: {one_line(error)}"
        else:
            old, new = reference.old, reference.new
            states = {name: judge(seen.get(name, {}), old.get(name, {}), new[name]) for name in new}
            allowed = ["new"] if outcome.error is None else ["new", "old", *["incomplete"] * fault.lasts]
            yield from (
                f"{name} is {state} ({outcome.error})" for name, state in states.items() if state not in allowed
            )
            lacking = sorted(part for name in states for part in reference.new[name] if part not in seen.get(name, {}))
            self.tally.found[_summary(states, lacking, seen == reference.new)] += 1
        if error := self._run(_Order(case, folder, NEW)).error:
            yield f"the rerun fails: {error}"
        elif CASES[case].read(folder) != reference.new:
            yield "the rerun differs from a clean run"
        elif litter := list(filter(_LITTER.search, folder.files())):
            yield f"the rerun leaves {litter[0]}"


def _writes(request: Request) -> bool:
    return request.action in ("put", "delete")


def _summary(states: dict[str, str], lacking: list[str], is_all_new: bool) -> str:
    if "mixed" in states.values():
        return "mixed"
    if "incomplete" in states.values():
        return f"lacks {', '.join(lacking)}"
    return "whole, new" if is_all_new else "whole, old"


@contextmanager
def soaking_verbs(server: S3Server, folder: Path, seed: int, cases: Sequence[str] = tuple(CASES)) -> Iterator[VerbSoak]:
    """`folder` is an empty one on disk, whose name also serves as the prefix in the server's bucket."""
    with (
        Proxy(server.url) as proxy,
        mock.patch.dict(os.environ, server.environment | {"AWS_ENDPOINT_URL": proxy.url, "AWS_MAX_ATTEMPTS": "1"}),
        closing(VerbSoak(folder, Location(f"s3://{server.BUCKET}/{folder.name}"), proxy, cases, seed)) as soak,
    ):
        yield soak
