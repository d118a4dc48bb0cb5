"""A client of our own on any scheduler. It is made again after a restart, and tells when work stands still."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError

from avng_dask.errors import AvngError, PassingError, SchedulerLostError
from avng_dask.settings import scheduler_address

log = logging.getLogger(__name__)

WATCH_EVERY_S = 5.0
_ANSWER_WITHIN_S = 10
_ADVICE_ON_MEMORY = "each thread needs 1.5 GB"


class Connection:
    """`scheduler` is an address, a Client or a cluster. Several threads may share a connection.

    The user's own Client is never used, only its address and its TLS keys. So closing ours cancels all our tasks, and
    none of theirs.
    """

    def __init__(self, scheduler: Any) -> None:
        self.address = scheduler_address(scheduler)
        self._target = self.address if isinstance(scheduler, Client) else scheduler
        self._security: Any = getattr(scheduler, "security", None)
        self._lock, self._is_closed = threading.Lock(), threading.Event()
        self._client = self._new_client()

    def _new_client(self) -> Client:
        try:
            return Client(self._target, security=self._security, timeout=_ANSWER_WITHIN_S, set_as_default=False)
        except (OSError, ValueError, RuntimeError):
            raise PassingError(f"{self.address}: no Dask scheduler answers there") from None
        except TypeError:  # Dask's word for a TLS address with no keys
            raise AvngError(f"{self.address}: needs TLS keys; give the Client, or put them in Dask's config") from None

    @property
    def client(self) -> Client:
        with self._lock:
            if self._is_closed.is_set():
                raise AvngError("the run was stopped")
            if self._client.status != "running":
                self._client.close()
                self._client = self._new_client()
            return self._client

    @property
    def is_closed(self) -> bool:
        return self._is_closed.is_set()

    def threads(self) -> int:
        """Of all the workers that are connected now."""
        with self.explaining(client := self.client):
            return sum(client.nthreads().values())

    @contextlib.contextmanager
    def explaining(self, client: Client) -> Iterator[None]:
        """Puts our own errors in the place of Dask's, for a block that uses `client`."""
        try:
            yield
        except KilledWorker as error:
            deaths = f"one task was tried {error.allowed_failures + 1} times, and its workers died each time"
            raise PassingError(f"{self.address}: {deaths}; if they ran out of memory, {_ADVICE_ON_MEMORY}") from None
        except Exception as error:
            if self.is_closed:
                raise AvngError("the run was stopped") from None
            if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
                raise SchedulerLostError(f"{self.address}: the Dask scheduler stopped or was restarted") from None
            raise

    def watch(self) -> None:
        """Until the connection closes, says when no worker can run a task, and when one can again."""
        threading.Thread(target=self._watch, name="avng-watch", daemon=True).start()

    def _watch(self) -> None:
        said = None
        while not self._is_closed.wait(WATCH_EVERY_S):
            with contextlib.suppress(Exception):  # the run itself reports a scheduler that is gone
                if (standstill := self._standstill()) and standstill != said:
                    log.warning("%s: %s", self.address, standstill)
                elif said and not standstill:
                    log.info("%s: a worker is ready, and the run goes on", self.address)
                said = standstill

    def _standstill(self) -> str | None:
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        if self._client.status != "running":
            raise CommClosedError
        if not workers:
            return "the cluster has no worker; the run goes on when one joins"
        if all(worker["status"] == "paused" for worker in workers):
            return f"every worker is paused for lack of memory ({_ADVICE_ON_MEMORY}); the run goes on when one is free"
        return None

    def close(self) -> None:
        """Cancels our tasks. Threads that wait for them, or begin more, get an error."""
        self._is_closed.set()
        with self._lock:
            self._client.close()
