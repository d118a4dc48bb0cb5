"""The HTTP servers that the flows need: Prefect's, which is the user's or our own, and the endpoint for events.

A port is chosen by binding it and is never released, or another process could take it. `prefect server start` must be
told a port beforehand, so our own Prefect server is this module, run with HOST, USUAL_PORT and ADDRESS_FILE.
"""

from __future__ import annotations

import logging
import os
import re
import socket
import sys
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import uvicorn

from avng_dask.errors import AvngError, PassingError
from avng_flows.guard import guarded

log = logging.getLogger("avng_dask.flows.server")

_START_TIMEOUT_S = 180


def listening_socket(host: str, port: int | None, usual: int) -> socket.socket:
    """A socket that listens on `port`; if that is None, on the `usual` one or else any that is free."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, usual if port is None else port), family=family)
    except OSError as error:
        if port is None:
            return listening_socket(host, 0, 0)
        raise AvngError(f"{host}:{port}: cannot listen there: {error.strerror}") from None


def http_address(host: str, port: int) -> str:
    """How this machine reaches a server that listens on `host`."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def serving(app: Any, listener: socket.socket) -> Iterator[None]:
    """Serves an ASGI application on a thread, until the block ends."""
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", access_log=False, timeout_graceful_shutdown=2))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()


def _answers(api_url: str) -> bool:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{api_url}/health", timeout=2):
            return True
    except OSError:
        return False


@contextmanager
def embedded_server(home: Path, host: str = "127.0.0.1", usual_port: int = 4200) -> Iterator[str]:
    """Starts a Prefect server, and yields its API's address. The database and log are kept in `home`."""
    home.mkdir(parents=True, exist_ok=True)
    address_file, log_file = home / "address.txt", home / "server.log"
    address_file.unlink(missing_ok=True)
    environment = os.environ | {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
    }
    command = [sys.executable, "-P", "-m", "avng_flows.server", host, str(usual_port), str(address_file)]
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


def _serve_prefect(host: str, usual_port: int, address_file: Path) -> None:
    """Serves until killed, after writing the API's address to `address_file`."""
    listener = listening_socket(host, None, usual_port)
    api_url = f"{http_address(host, listener.getsockname()[1])}/api"
    os.environ["PREFECT_API_URL"] = api_url  # read as Prefect is imported
    from prefect.server.api.server import create_app

    app = create_app()
    partial = address_file.with_suffix(".partial")
    partial.write_text(api_url)
    partial.replace(address_file)
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


if __name__ == "__main__":
    _serve_prefect(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
