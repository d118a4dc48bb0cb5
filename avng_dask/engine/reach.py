"""Whether workers see the files that the caller sees, and so whether the caller's open Dask client can be used."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import sys
import uuid
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from avng_dask.errors import AvngError, RefusedError, one_line
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client

    from avng_dask.settings import Settings

log = logging.getLogger(__name__)

_THIS_INTERPRETER = uuid.uuid4().hex
_FOLDER = -1  # in the place of a file's size


class Places(NamedTuple):
    """What a verb's tasks read, and the file or folder that they write, which need not exist yet."""

    inputs: tuple[Location, ...] = ()
    output: Location | None = None

    @property
    def are_local(self) -> bool:
        return all(place.is_local for place in (*self.inputs, self.output) if place)


NOWHERE = Places()
"""For tasks that read and write no file."""


class Probe(NamedTuple):
    """Something for a worker to look at."""

    place: Location
    size: int | None
    """As the caller sees it. None where it is enough that the worker is allowed to look."""
    stands_for: Location


def _size(place: Location) -> int | None:
    entry = place.visible_entry()
    return entry.size if entry else _FOLDER if place.is_folder() else None


def _input_probes(inputs: tuple[Location, ...]) -> Iterator[Probe]:
    """Every local file, since any may be a link to another disk. One object shows that a bucket's keys are there."""
    by_store = {place.url if place.is_local else place.url.split("/")[2]: place for place in inputs}
    for place in by_store.values():
        with contextlib.suppress(AvngError, OSError):  # its reader will say what is wrong with it
            yield Probe(place, _size(place), place)


@contextlib.contextmanager
def _output_probes(output: Location | None) -> Iterator[list[Probe]]:
    """A worker may have a folder of the same name on its own disk, so it must find a file that was just put there."""
    if output is None or not output.is_local:
        yield [probe._replace(size=None) for probe in _input_probes((output,) if output else ())]
        return
    marker = output.nearest_folder() / f".avng-probe-{uuid.uuid4().hex}"
    try:
        marker.write(b"")
    except OSError:  # the verb's own first write will say why
        yield []
        return
    try:
        yield [Probe(marker, 0, output)]
    finally:
        marker.remove()


@contextlib.contextmanager
def probing(places: Places) -> Iterator[list[Probe]]:
    """The probes for `unseen`, which hold for the `with` block."""
    with _output_probes(places.output) as of_output:
        yield [*_input_probes(places.inputs), *of_output]


def unseen(probes: list[Probe]) -> str | None:
    """Runs on a worker, and says what it cannot see."""
    for place, size, stands_for in probes:
        try:
            if _size(place) != size and size is not None:
                return f"{stands_for}: the cluster's workers cannot see it; use a bucket, or a disk that they all mount"
        except (RefusedError, PermissionError) as error:
            return f"{stands_for}: the cluster's workers have no access to it: {one_line(error)}"
        except OSError:  # a passing fault says nothing, and the tasks are tried again if they meet it
            continue
    return None


async def _unseen_off_the_loop(probes: list[Probe]) -> str | None:
    return await asyncio.to_thread(unseen, probes)


def _process() -> tuple[str, int]:
    return _THIS_INTERPRETER, os.getpid()


def check_reach(client: Client, places: Places) -> None:
    """Raises if any worker that is connected now cannot see `places`. They must run this release."""
    if not any(places):
        return
    others = [address for address, process in client.run(_process, on_error="ignore").items() if process != _process()]
    if not others:
        return
    with probing(places) as probes:
        faults: Mapping[str, str | None] = client.run(_unseen_off_the_loop, probes, workers=others, on_error="ignore")
    for address, fault in sorted(faults.items()):
        if fault:
            raise AvngError(f"{fault} (worker {address})")


def open_client() -> Client | None:
    """The program's default Dask client. None within a task, which could deadlock by waiting for tasks of its own."""
    if "distributed" not in sys.modules:  # it is slow to import, and then there can be no client
        return None
    from distributed import default_client, get_worker

    with contextlib.suppress(ValueError):
        get_worker()
        return None
    try:
        client = default_client()
    except ValueError:
        return None
    return client if client.status == "running" and not client.asynchronous else None


def with_open_client(settings: Settings, places: Places) -> Settings:
    """`settings` with the open client as their scheduler, if they ask for no other, and it can do the work."""
    client = None if settings.scheduler or settings.workers else open_client()
    if client is None:
        return settings
    from avng_dask.engine.release import check_workers

    try:
        if not client.nthreads():
            raise AvngError("it has no workers")
        check_workers(client)
        check_reach(client, places)
    except (AvngError, OSError) as error:
        log.warning("Working on this machine, and not on the open Dask client: %s", one_line(error))
        return settings
    return settings.model_copy(update={"scheduler": client})
