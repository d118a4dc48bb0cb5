"""An HTTP proxy on loopback that makes a local S3 server fail as AWS documents.

    with Proxy(server.url) as proxy:                      # give clients proxy.url as their endpoint
        proxy.rule = when(SLOW_DOWN, action="list", key="/loc/")

A rule takes a `Request`, and returns a `Fault` or else None, which lets the request through.
"""

from __future__ import annotations

import contextlib
import http.client
import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Literal, NamedTuple, Self
from urllib.parse import parse_qs, unquote, urlsplit

Action = Literal["list", "head", "get", "put", "delete", "bucket"]

_ACTIONS: dict[str, Action] = {"HEAD": "head", "GET": "get", "PUT": "put", "POST": "put", "DELETE": "delete"}
_HOP_HEADERS = {"connection", "transfer-encoding", "expect", "keep-alive"}


class Request(NamedTuple):
    action: Action
    """`bucket` is any request about the bucket itself, such as HeadBucket."""
    bucket: str
    key: str
    """For a listing, its prefix."""
    query: Mapping[str, str]
    headers: Mapping[str, str]
    """With names in lower case."""

    @property
    def access_key(self) -> str | None:
        """None if the request is not signed."""
        found = re.search(r"Credential=([^/]+)/", self.headers.get("authorization", ""))
        return found[1] if found else None


@dataclass(frozen=True)
class ErrorReply:
    """The store never sees the request."""

    status: int
    code: str
    message: str


@dataclass(frozen=True)
class Silence:
    """No reply for this long, and then a closed connection. If `applied`, the store has acted on the request."""

    seconds: float = 0
    applied: bool = False


@dataclass(frozen=True)
class CutOff:
    """The store's own reply, ended after this share of its body."""

    share: float = 0.5


Fault = ErrorReply | Silence | CutOff
Rule = Callable[[Request], Fault | None]

SLOW_DOWN = ErrorReply(503, "SlowDown", "Please reduce your request rate.")
UNAVAILABLE = ErrorReply(503, "ServiceUnavailable", "Service is unable to handle request.")
INTERNAL_ERROR = ErrorReply(500, "InternalError", "We encountered an internal error. Please try again.")
DENIED = ErrorReply(403, "AccessDenied", "Access Denied")
EXPIRED = ErrorReply(400, "ExpiredToken", "The provided token has expired.")
REQUEST_TIMEOUT = ErrorReply(400, "RequestTimeout", "Your socket connection to the server was not read from in time.")
NO_SUCH_BUCKET = ErrorReply(404, "NoSuchBucket", "The specified bucket does not exist")
HANG_UP = Silence()
LOST_REPLY = Silence(applied=True)
CUT_OFF = CutOff()


@dataclass(frozen=True)
class Unlisted:
    """Lets a request through, but answers 403 for a missing key, as AWS does to those who may not list."""


def no_faults(_request: Request) -> None:
    return None


def when(fault: Fault, *, action: Action | None = None, key: str = "", skip: int = 0, times: int | None = None) -> Rule:
    """Fails the requests whose key matches the pattern `key`: after the first `skip` of them, `times` or all."""
    lock, matched = threading.Lock(), 0

    def rule(request: Request) -> Fault | None:
        nonlocal matched
        if action not in (None, request.action) or not re.search(key, request.key):
            return None
        with lock:
            matched += 1
            is_due = matched > skip and (times is None or matched <= skip + times)
        return fault if is_due else None

    return rule


def first_of(*rules: Rule) -> Rule:
    return lambda request: next((fault for rule in rules if (fault := rule(request))), None)


def only_prefixes(*prefixes: str, may_list: bool = True) -> Callable[[Request], Fault | Unlisted | None]:
    """A policy for objects under these prefixes. With `may_list`, it has s3:ListBucket with an s3:prefix condition."""

    def rule(request: Request) -> Fault | Unlisted | None:
        if request.action == "bucket" or not request.key.startswith(prefixes):
            return DENIED
        if request.action == "list":
            return None if may_list else DENIED
        return Unlisted()  # a GET has no s3:prefix, so it never meets the condition

    return rule


def requester_pays(request: Request) -> Fault | None:
    agrees = request.access_key and request.headers.get("x-amz-request-payer") == "requester"
    return None if agrees else DENIED


def only_key(access_key: str | None) -> Rule:
    """With None, only unsigned requests pass."""
    unknown = ErrorReply(403, "InvalidAccessKeyId", "The AWS Access Key Id you provided does not exist in our records.")
    return lambda request: None if request.access_key == access_key else unknown if request.access_key else DENIED


class Proxy:
    """`requests` holds all that were seen, and `faults` those that were failed. `rule` may be changed at any time."""

    def __init__(self, upstream: str, rule: Callable[[Request], Fault | Unlisted | None] = no_faults) -> None:
        if urlsplit(upstream).hostname != "127.0.0.1":
            raise ValueError(f"{upstream}: the proxy stands only before a server on 127.0.0.1")
        self.upstream, self.rule = urlsplit(upstream).netloc, rule
        self.requests: list[Request] = []
        self.faults: list[tuple[Request, Fault]] = []
        self.closing = threading.Event()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.proxy = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_error: object) -> None:
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()


class _Server(ThreadingHTTPServer):
    proxy: Proxy
    request_queue_size = 128


class _Reply(NamedTuple):
    status: int
    headers: list[tuple[str, str]]
    body: bytes


def _as_reply(error: ErrorReply) -> _Reply:
    detail = f"<Code>{error.code}</Code><Message>{error.message}</Message>"
    body = f'<?xml version="1.0" encoding="UTF-8"?>\n<Error>{detail}</Error>'.encode()
    return _Reply(error.status, [("Content-Type", "application/xml")], body)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def log_message(self, *_arguments: Any) -> None:
        pass

    def handle(self) -> None:
        with contextlib.suppress(OSError, http.client.HTTPException):  # a client that gave up, or was killed
            super().handle()

    def _request(self) -> Request:
        address = urlsplit(self.path)
        bucket, _, key = unquote(address.path).removeprefix("/").partition("/")
        query = {name: values[0] for name, values in parse_qs(address.query, keep_blank_values=True).items()}
        headers = {name.lower(): value for name, value in self.headers.items()}
        if key:
            return Request(_ACTIONS[self.command], bucket, key, query, headers)
        if self.command == "GET" and query.keys() & {"list-type", "prefix"}:
            return Request("list", bucket, query.get("prefix", ""), query, headers)
        return Request("delete" if "delete" in query else "bucket", bucket, "", query, headers)

    def _body(self) -> bytes:
        if "chunked" not in self.headers.get("Transfer-Encoding", ""):
            length = int(self.headers.get("Content-Length", 0))
            if len(body := self.rfile.read(length)) < length:
                raise ConnectionError
            return body
        pieces = []
        while size := int(self.rfile.readline().split(b";")[0], 16):
            pieces.append(self.rfile.read(size))
            self.rfile.readline()
        self.rfile.readline()
        return b"".join(pieces)

    def _forward(self, body: bytes) -> _Reply:
        headers = {name: value for name, value in self.headers.items() if name.lower() not in _HOP_HEADERS}
        with contextlib.closing(http.client.HTTPConnection(self.server.proxy.upstream, timeout=60)) as connection:
            connection.request(self.command, self.path, body or None, headers)
            reply = connection.getresponse()
            kept = [(name, value) for name, value in reply.getheaders() if name.lower() not in _HOP_HEADERS]
            return _Reply(reply.status, kept, reply.read())

    def _send(self, reply: _Reply, share: float = 1) -> None:
        self.send_response_only(reply.status)
        for name, value in reply.headers:
            self.send_header(name, value)
        if not any(name.lower() == "content-length" for name, _ in reply.headers):
            self.send_header("Content-Length", str(len(reply.body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body[: int(len(reply.body) * share)])

    def _answer(self) -> None:
        proxy, request, body = self.server.proxy, self._request(), self._body()
        if proxy.closing.is_set():
            raise ConnectionError
        proxy.requests.append(request)
        fault = proxy.rule(request)
        if isinstance(fault, Fault):
            proxy.faults.append((request, fault))
        match fault:
            case None:
                self._send(self._forward(body))
            case Unlisted():
                reply = self._forward(body)
                self._send(_as_reply(DENIED) if reply.status == http.HTTPStatus.NOT_FOUND else reply)
            case ErrorReply():
                self._send(_as_reply(fault))
            case CutOff(share):
                self._send(self._forward(body), share)
                self.close_connection = True
            case Silence(seconds, applied):
                if applied:
                    self._forward(body)
                proxy.closing.wait(seconds)
                self.close_connection = True

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _answer
