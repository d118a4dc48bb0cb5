"""Listening sockets. A port is chosen by binding it and is never released, or another process could take it."""

from __future__ import annotations

import socket

from avng_dask.errors import AvngError


def listening_socket(host: str, port: int | None, usual: int) -> socket.socket:
    """On `port`; if that is None, on the `usual` one or else any that is free."""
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
