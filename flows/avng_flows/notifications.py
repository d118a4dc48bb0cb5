"""The endpoint for events. An event only prompts a look at the inbox; nothing in it is ever opened."""

from __future__ import annotations

import base64
import hmac
from collections.abc import Callable

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from avng_flows.events import News, changes_in

MAX_BODY_BYTES = 2**20


def _offered_token(authorization: str) -> bytes:
    """MinIO may send the bare token. SNS can send only Basic authentication, whose password is then the token."""
    scheme, _, value = authorization.strip().partition(" ")
    if scheme.lower() != "basic":
        return (value if scheme.lower() == "bearer" else authorization).strip().encode()
    try:
        _user, _, password = base64.b64decode(value).partition(b":")
    except ValueError:
        return b""
    return password


def _challenge() -> JSONResponse:
    """SNS sends its password only after a Basic challenge that has a realm."""
    response = JSONResponse({"error": "the token is missing or wrong"}, 401)
    response.headers.append("WWW-Authenticate", 'Basic realm="avng"')
    response.headers.append("WWW-Authenticate", "Bearer")
    return response


def endpoint(news: News, token: str, healthy: Callable[[], bool]) -> Starlette:
    async def events(request: Request) -> JSONResponse:
        if not hmac.compare_digest(_offered_token(request.headers.get("authorization", "")), token.encode()):
            return _challenge()
        body = bytearray()
        async for piece in request.stream():
            body += piece
            if len(body) > MAX_BODY_BYTES:
                return JSONResponse({"error": f"the body is over {MAX_BODY_BYTES} bytes"}, 413)
        try:
            changes = changes_in(body)
        except ValueError:
            return JSONResponse({"error": "not an S3 event notification"}, 400)
        return JSONResponse({"accepted": news.add(changes)})

    async def health(_request: Request) -> JSONResponse:
        return JSONResponse({"ok": healthy()}, 200 if healthy() else 503)

    return Starlette(routes=[Route("/events", events, methods=["POST"]), Route("/health", health)])
