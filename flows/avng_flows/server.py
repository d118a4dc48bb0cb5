"""A Prefect server to talk to: the user's, or one of our own."""

from __future__ import annotations

import logging
import os
import re
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from avng_dask.errors import AvngError, PassingError
from avng_flows.guard import guarded

log = logging.getLogger("avng_dask.flows.server")

_START_TIMEOUT_S = 180


def _answers(api_url: str) -> bool:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{api_url}/health", timeout=2):
            return True
    except OSError:
        return False


@contextmanager
def embedded_server(home: Path, host: str = "127.0.0.1", usual_port: int = 4200) -> Iterator[str]:
    """Yields the API's address. The database and log are kept in `home`."""
    home.mkdir(parents=True, exist_ok=True)
    address_file, log_file = home / "address.txt", home / "server.log"
    address_file.unlink(missing_ok=True)
    environment = os.environ | {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
    }
    command = [sys.executable, "-P", "-m", "avng_flows.prefect_process", host, str(usual_port), str(address_file)]
    log.info("Starting a Prefect server")
    with log_file.open("wb") as output, guarded(command, environment, output) as server:
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not (address_file.exists() and _answers(address_file.read_text())):
            if server.poll() is not None or time.monotonic() > deadline:
                last = log_file.read_text(errors="replace").strip().rsplit("\n", 1)[-1]
                raise PassingError(f"the Prefect server did not start: {last}")
            time.sleep(0.25)
        yield address_file.read_text()


@contextmanager
def prefect_api(url: str | None, home: Path, host: str = "127.0.0.1") -> Iterator[tuple[str, bool]]:
    """Points Prefect at `url`, at PREFECT_API_URL, or at a new server. Yields its address and whether it is ours."""
    url = url or os.environ.get("PREFECT_API_URL")
    if url and re.search(r"://[^/]*@", url):
        raise AvngError("the Prefect address holds credentials: give them in PREFECT_API_AUTH_STRING")
    with ExitStack() as stack:
        embedded = not url
        url = (url or stack.enter_context(embedded_server(home, host))).rstrip("/")
        url = url if "/api" in url else f"{url}/api"
        from prefect import get_client
        from prefect.settings import PREFECT_API_URL, temporary_settings

        stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
        with get_client(sync_client=True) as client:
            if client.api_healthcheck():
                raise PassingError(f"{url}: no Prefect server answers there")
        stack.callback(_flush)
        log.info("Prefect UI: %s", url.split("/api")[0])
        yield url, embedded


def _flush() -> None:
    """Prefect sends logs and events in the background, and would wait at exit for a server that has gone."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=10)
