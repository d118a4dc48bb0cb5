"""Serves a viewer on 127.0.0.1 from a thread of its own, and keeps its data from the other sites in the browser."""

from __future__ import annotations

import os
import re
import socket
import sys
import threading
import time
import webbrowser

import uvicorn
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from avng_dask.errors import AvngError

_HOST = "127.0.0.1"
_LARGEST_PORT = 65_535
_GRACE_S, _WAKE_S = 1, 0.5
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?")  # any port, as an SSH tunnel may change it
_HEADERS = {
    # Bokeh makes its own style elements, with icons in them.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; "
    "style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",  # the next viewer on this port shows other data
}


def _is_own(scope: Scope) -> bool:
    """Whether a request is from our page. Another Host means DNS rebinding. Other sites may only link to the page."""
    headers = Headers(scope=scope)
    host = headers.get("host", "")
    is_from_here = headers.get("sec-fetch-site", "none") in ("none", "same-origin") or scope["path"] == "/"
    return bool(_OWN_HOST.fullmatch(host)) and headers.get("origin") in (None, f"http://{host}") and is_from_here


def guarded(app: ASGIApp) -> ASGIApp:
    """`app` with security headers, and with 403 for any request that is not from its own page."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        answer = app if _is_own(scope) else PlainTextResponse("This viewer answers only its own page.", 403)
        await answer(scope, receive, with_headers)

    return guard


def _listener(port: int) -> socket.socket:
    if not 0 <= port <= _LARGEST_PORT:
        raise AvngError(f"port {port}: must be from 0 to {_LARGEST_PORT}")
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        raise AvngError(f"{_HOST}:{port}: cannot listen there: {os.strerror(error.errno or 0)}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each small answer waits 40 ms
    return listener


def _has_display() -> bool:
    """Without one, `webbrowser` would hand the terminal to a text browser."""
    is_desktop = sys.platform in ("darwin", "win32") and "SSH_CONNECTION" not in os.environ
    return is_desktop or any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY"))


class Viewer:
    """A page that is being served at `url`, until `close` or the end of a `with` statement."""

    def __init__(self, app: ASGIApp, port: int) -> None:
        self._listener = _listener(port)
        self.url = f"http://{_HOST}:{self._listener.getsockname()[1]}/"
        config = uvicorn.Config(
            app,
            log_config=None,  # the caller's logging is left as it is
            log_level="critical",
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=_GRACE_S,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([self._listener],), daemon=True)
        self._thread.start()

    def __repr__(self) -> str:
        return f"<Viewer at {self.url}{'' if self._thread.is_alive() else ', closed'}>"

    def __enter__(self) -> Viewer:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join()
        self._listener.close()


def open_browser(viewer: Viewer) -> None:
    """Opens the page in the user's browser, if there is a display."""
    if _has_display():  # in a thread, as some browsers do not return until they are closed
        threading.Thread(target=webbrowser.open, args=(viewer.url,), daemon=True).start()


def serve_until_interrupted(viewer: Viewer) -> None:
    try:
        while viewer._thread.is_alive():
            time.sleep(_WAKE_S)
    except KeyboardInterrupt:  # the usual way to end it
        pass
    finally:
        viewer.close()
