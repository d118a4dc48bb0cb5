"""The hidden folder beside an output in which a run makes it, and through which runs take turns to commit.

A stage holds a heartbeat, which its run renews. The next run of that name removes the stages of runs that have died. To
take its turn, a run says so in its heartbeat and then reads the others', so it needs neither `flock` nor conditional
writes, which some disks and stores lack.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import random
import re
import shutil
import socket
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from avng_dask.errors import PassingError
from avng_dask.storage.location import Location

LEASE_S = 60
"""A run whose heartbeat is older counts as dead."""
_BEAT_S = 10
_LONGEST_WAIT_S = LEASE_S + _BEAT_S  # so a dead run's turn is waited out
_LONGEST_PAUSE_S = 1.0
_HEARTBEAT, _MADE, _EARLIER, _SCRATCH = "heartbeat", "made", "earlier", "scratch"
_NAME = re.compile(r"\.avng-[0-9a-f]{8}-(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{8}")

_in_use: set[str] = set()
"""The names of this process's stages."""


class _Heartbeat(NamedTuple):
    time: float
    has_turn: bool


def _short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]


def _machine() -> str:
    """The same for processes that can see each other's ids. Containers may share a host name, but no namespace."""
    namespace = os.path.realpath("/proc/self/ns/pid").rpartition("/")[-1]
    return _short_hash(f"{socket.gethostname()} {namespace}")


def _local_folder(place: Location) -> Path:
    return Path(place.url) if place.is_local else Path(tempfile.gettempdir(), place.name)


def _heartbeat(place: Location) -> _Heartbeat | None:
    try:
        return _Heartbeat(**json.loads((place / _HEARTBEAT).read()))
    except (FileNotFoundError, ValueError, TypeError):  # a power cut can leave it empty
        return None


def _is_abandoned(place: Location, heartbeat: _Heartbeat | None) -> bool:
    """On this machine the process tells at once. A suspended one may yet go on, however old its heartbeat."""
    has_expired = heartbeat is None or time.time() - heartbeat.time > LEASE_S
    owner = _NAME.fullmatch(place.name)
    if owner is None or owner["machine"] != _machine():
        return has_expired
    if int(owner["process"]) == os.getpid():
        return place.name not in _in_use
    try:
        status = psutil.Process(int(owner["process"])).status()
    except psutil.NoSuchProcess:
        return True
    except psutil.AccessDenied:
        return has_expired
    return status == psutil.STATUS_ZOMBIE or (heartbeat is not None and has_expired and status != psutil.STATUS_STOPPED)


def _remove(place: Location) -> None:
    """A folder is replaced by two renames. If its run ended between them, the earlier one is put back."""
    (place / _HEARTBEAT).remove()
    if place.is_local and (place / _MADE).folders():
        for earlier in (place / _EARLIER).folders():
            if not os.path.lexists(target := (place.parent / earlier.name).url):
                os.rename(earlier.url, target)
    shutil.rmtree(_local_folder(place), ignore_errors=True)
    place.remove_tree()


class Stage:
    """One run's place to make `target`. It lasts for a `with` block."""

    def __init__(self, target: Location) -> None:
        self._target = target
        self._prefix = f".avng-{_short_hash(PurePosixPath(target.name).stem)}-"  # a.tif and a.nc may both want a.png
        self._place = target.parent / f"{self._prefix}{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
        self._is_announced = self._has_turn = False
        self._beating = threading.Lock()
        self._undoing: list[Callable[[], None]] = []

    @property
    def folder(self) -> Path:
        """On this machine, for the files to commit."""
        return _local_folder(self._place) / _MADE

    @property
    def earlier(self) -> Path:
        """On this machine, for the files that a commit replaces, until it has succeeded."""
        return _local_folder(self._place) / _EARLIER

    @property
    def scratch(self) -> Location:
        """On the disk or in the bucket of the target, where workers can write."""
        return self._place / _SCRATCH

    def on_failure(self, undo: Callable[[], None]) -> None:
        """Has `undo` called if the `with` block fails."""
        self._undoing.append(undo)

    def take_turn(self) -> None:
        """Waits until no other run is changing the target. The turn lasts until the stage goes."""
        if not self._is_announced:
            return
        deadline, pause = time.monotonic() + _LONGEST_WAIT_S, _LONGEST_PAUSE_S / 32
        while not self._has_turn:
            if not any(other.has_turn for other in self._others()):
                self._renew(has_turn=True)
                if not any(other.has_turn for other in self._others()):
                    break
                self._renew(has_turn=False)  # both asked at once
            if time.monotonic() > deadline:
                raise PassingError(f"{self._target}: another run is writing it; try again when that has ended")
            pause = min(2 * pause, _LONGEST_PAUSE_S)
            time.sleep(random.SystemRandom().uniform(0, pause))
        self._renew()

    def _others(self) -> list[_Heartbeat]:
        """The heartbeats of the other runs that are alive. The stages of dead ones are removed."""
        alive = []
        for place in self._target.parent.folders():
            if place.name.startswith(self._prefix) and place != self._place:
                heartbeat = _heartbeat(place)
                if _is_abandoned(place, heartbeat):
                    with contextlib.suppress(OSError):  # it may be another user's
                        _remove(place)
                elif heartbeat:
                    alive.append(heartbeat)
        return alive

    def _beat(self) -> None:
        (self._place / _HEARTBEAT).write_json(_Heartbeat(time.time(), self._has_turn)._asdict())

    def _renew(self, has_turn: bool | None = None) -> None:
        with self._beating:
            if not (self._place / _HEARTBEAT).entry():
                raise PassingError(f"{self._target}: this run stalled, and another has taken its place")
            self._has_turn = self._has_turn if has_turn is None else has_turn
            self._beat()

    def _keep_beating(self, has_ended: threading.Event) -> None:
        while not has_ended.wait(_BEAT_S):
            with contextlib.suppress(OSError, PassingError):  # `take_turn` meets a lasting fault again
                self._renew()

    def _announce(self) -> None:
        """A writer that may not list the folder cannot see other runs, and goes on without them."""
        try:
            self._others()
        except PermissionError:
            return
        self._is_announced = True
        try:
            self._beat()
        except OSError as error:  # the user knows nothing of the stage
            if error.filename:
                error.filename = self._target.url
            else:
                error.args = (str(error).replace((self._place / _HEARTBEAT).url, self._target.url),)
            raise

    def __enter__(self) -> Stage:
        with contextlib.ExitStack() as stack:
            _in_use.add(self._place.name)
            stack.callback(self._clear)
            self._announce()
            if not self._place.is_local:
                _local_folder(self._place).mkdir(mode=0o700)
            self.folder.mkdir(parents=True)
            self.earlier.mkdir()
            if self._is_announced:
                has_ended = threading.Event()
                thread = threading.Thread(target=self._keep_beating, args=(has_ended,), name="avng-beat", daemon=True)
                thread.start()
                stack.callback(thread.join)
                stack.callback(has_ended.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_details: object) -> None:
        with self._stack:
            for undo in self._undoing if kind else ():
                undo()

    def _clear(self) -> None:
        """What a failing store will not let go is left to the next run."""
        with contextlib.suppress(OSError):
            _remove(self._place)
        if not self._place.is_local:
            shutil.rmtree(_local_folder(self._place), ignore_errors=True)
        _in_use.discard(self._place.name)
