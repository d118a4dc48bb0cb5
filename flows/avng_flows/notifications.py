"""The endpoint for S3 event notifications. An event only prompts a look at the inbox; nothing in it is ever opened."""

from __future__ import annotations

import hmac
import json
from collections.abc import Callable
from urllib.parse import unquote_plus

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from avng_dask.io.location import Location

MAX_BODY_BYTES = 2**20


def uploads_in(inbox: Location, message: object) -> int:
    """How many records of an AWS or MinIO message concern the inbox. Raises ValueError for another format."""
    if isinstance(message, dict) and message.get("Event") == "s3:TestEvent":
        return 0
    try:
        objects = [record["s3"] for record in message["Records"]]  # type: ignore[index]
        paths = [f"{found['bucket']['name']}/{unquote_plus(found['object']['key'])}" for found in objects]
    except (KeyError, TypeError, AttributeError):
        raise ValueError from None
    # A folder has no bucket to compare with, and a look at it costs little.
    return sum(inbox.is_local or path.startswith(inbox.url.split("://")[1] + "/") for path in paths)


def endpoint(inbox: Location, token: str, prompt: Callable[[], None], healthy: Callable[[], bool]) -> Starlette:
    async def events(request: Request) -> JSONResponse:
        # MinIO sends "Bearer TOKEN", or the bare token.
        offered = request.headers.get("authorization", "").removeprefix("Bearer ").strip()
        if not hmac.compare_digest(offered.encode(), token.encode()):
            return JSONResponse({"error": "the token is missing or wrong"}, 401, {"WWW-Authenticate": "Bearer"})
        body = bytearray()
        async for piece in request.stream():
            body += piece
            if len(body) > MAX_BODY_BYTES:
                return JSONResponse({"error": f"the body is over {MAX_BODY_BYTES} bytes"}, 413)
        try:
            accepted = uploads_in(inbox, json.loads(body))
        except (ValueError, RecursionError):
            return JSONResponse({"error": "not an S3 event notification"}, 400)
        if accepted:
            prompt()
        return JSONResponse({"accepted": accepted})

    async def health(_request: Request) -> JSONResponse:
        return JSONResponse({"ok": healthy()}, 200 if healthy() else 503)

    return Starlette(routes=[Route("/events", events, methods=["POST"]), Route("/health", health)])
