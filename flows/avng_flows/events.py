"""Storage events: what stores and brokers send when an object changes, by HTTP or through an SQS queue.

An event only prompts a look at the inbox. Nothing but names is taken from it, and no address in it is ever opened.
The sweep finds whatever events miss.
"""

from __future__ import annotations

import base64
import hmac
import json
import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from avng_dask.errors import AvngError, PassingError, one_line, printable
from avng_dask.storage.access import access_to
from avng_dask.storage.location import Location
from avng_dask.storage.s3 import region_of
from avng_flows.monitoring import Monitor

log = logging.getLogger("avng_dask.flows.events")

MOST_PENDING = 1000
"""Beyond so many names, one listing of the whole inbox is the cheaper."""

RETRY_S = 5
"""After the queue has failed."""

MAX_BODY_BYTES = 2**20
_LONG_POLL_S, _MOST_MESSAGES = 20, 10  # SQS's limits
_QUEUE_URL = re.compile(r"(?P<endpoint>https?://[\w.:-]+)(/[\w.-]+){2,}")
_REGION = re.compile(r"[/.]sqs(?:-fips)?\.(?P<region>[a-z]{2}(?:-[a-z]+)+-\d+)\.")
_MOST_ADDRESS_LETTERS = 2000
_SEAWEED_ROOT = "/buckets/"


class Change(NamedTuple):
    """One changed object, as BUCKET/KEY in each spelling that its sender may have meant."""

    spellings: tuple[str, ...]


def changes_in(body: str | bytes | bytearray) -> list[Change]:
    """The changes in an event of S3, EventBridge or SeaweedFS, bare or wrapped by SNS. Raises ValueError otherwise."""
    try:
        match message := json.loads(body):
            case {"Type": "Notification", "Message": str(inner)}:
                return _changes(json.loads(inner))
            case {"Type": "SubscriptionConfirmation", "SubscribeURL": str(address)}:
                shown = printable(address[:_MOST_ADDRESS_LETTERS])
                log.warning("SNS asks to confirm a subscription. If it is yours, open %s", shown)
                return []
            case {"Type": "UnsubscribeConfirmation"}:
                log.warning("An SNS subscription has ended")
                return []
        return _changes(message)
    except RecursionError:
        raise ValueError from None


def _changes(message: Any) -> list[Change]:
    match message:
        case {"Event": "s3:TestEvent"}:
            return []
        case {"Records": list(records)}:
            return [_record(record) for record in records]
        case {"source": "aws.s3", "detail": {"bucket": {"name": str(bucket)}, "object": {"key": str(key)}}}:
            # Senders of this form differ in whether they encode the key.
            return [Change((f"{bucket}/{key}", f"{bucket}/{unquote_plus(key)}"))]
        case {"event_type": str(), "key": str(path)}:
            return [Change((path.removeprefix(_SEAWEED_ROOT),))]
    raise ValueError


def _record(record: Any) -> Change:
    match record:
        case {"s3": {"bucket": {"name": str(bucket)}, "object": {"key": str(key)}}}:
            return Change((f"{bucket}/{unquote_plus(key)}",))
    raise ValueError


class PendingNames:
    """Gathers, from any thread, the names in the inbox that events have spoken of."""

    def __init__(self, inbox: Location) -> None:
        self._inbox, self._lock = inbox, threading.Lock()
        self._names: set[str] | None = set()
        self.arrived = threading.Event()

    def add(self, changes: list[Change]) -> int:
        """Notes the changes, and returns how many concern the inbox."""
        if self._inbox.is_local:  # it has no bucket to compare with, and a look at it costs little
            self._note(None if changes else set())
            return len(changes)
        root = self._inbox.url.split("://", 1)[1] + "/"
        inside = [[path for path in change.spellings if path.startswith(root)] for change in changes]
        self._note({path.removeprefix(root) for paths in inside for path in paths})
        return sum(map(bool, inside))

    def _note(self, names: set[str] | None) -> None:
        if names == set():
            return
        with self._lock:
            if names is None or self._names is None or len(self._names) + len(names) > MOST_PENDING:
                self._names = None
            else:
                self._names |= names
            self.arrived.set()

    def take(self) -> set[str] | None:
        """The names since it was last asked; None if anything may have changed."""
        with self._lock:
            names, self._names = self._names, set()
            self.arrived.clear()
        return names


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


def endpoint(pending: PendingNames, token: str, monitor: Monitor) -> Starlette:
    """The web application that serves POST /events, to callers with `token`, and GET /health and /metrics."""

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
        return JSONResponse({"accepted": pending.add(changes)})

    async def health(_request: Request) -> JSONResponse:
        parts = monitor.health()
        return JSONResponse({"ok": all(parts.values()), **parts}, 200 if all(parts.values()) else 503)

    async def metrics(_request: Request) -> Response:
        return Response(monitor.metrics(), media_type=CONTENT_TYPE_LATEST)

    routes = [Route("/events", events, methods=["POST"]), Route("/health", health), Route("/metrics", metrics)]
    return Starlette(routes=routes)


class Queue:
    """An SQS queue of the inbox's events, read with the inbox's keys."""

    def __init__(self, url: str, inbox: Location) -> None:
        parts, in_aws = _QUEUE_URL.fullmatch(url), _REGION.search(url)
        if parts is None:  # not repeated, since it may hold a login
            raise AvngError("--queue takes a queue's URL, like https://sqs.REGION.amazonaws.com/ACCOUNT/NAME")
        self.url, access = url, access_to(inbox.url)
        with self._asking("sqs:ReceiveMessage"):
            session = botocore.session.Session(profile=access.profile)
            region = in_aws["region"] if in_aws else region_of(access)
            # Not AWS_ENDPOINT_URL, which is the store's.
            self._client = session.create_client(
                "sqs", region or "us-east-1", endpoint_url=parts["endpoint"], config=Config(connect_timeout=10)
            )

    @contextmanager
    def _asking(self, right: str) -> Iterator[None]:
        try:
            yield
        except ClientError as error:
            raise PassingError(f"{self.url}: {right} was answered with {error.response['Error']['Code']}") from None
        except BotoCoreError as error:
            raise PassingError(f"{self.url}: {right} failed: {type(error).__name__}") from None

    def pass_on(self, pending: PendingNames, wait_s: int = 0) -> None:
        """Takes one batch of messages, and deletes them from the queue."""
        with self._asking("sqs:ReceiveMessage"):
            reply = self._client.receive_message(
                QueueUrl=self.url, MaxNumberOfMessages=_MOST_MESSAGES, WaitTimeSeconds=wait_s
            )
        messages: list[dict[str, Any]] = reply.get("Messages", [])
        for message in messages:
            try:
                pending.add(changes_in(message["Body"]))
            except ValueError:
                log.warning("%s: dropped a message that is not an S3 event notification", self.url)
        for message in messages:
            with self._asking("sqs:DeleteMessage"):
                self._client.delete_message(QueueUrl=self.url, ReceiptHandle=message["ReceiptHandle"])

    @contextmanager
    def listening(self, pending: PendingNames) -> Iterator[None]:
        """The first batch is taken here, so that a wrong queue or policy stops the service at its start."""
        stop = threading.Event()

        def listen() -> None:
            while not stop.is_set():
                try:
                    self.pass_on(pending, _LONG_POLL_S)
                except Exception as error:  # whatever it is, the listener must not end
                    log.warning("%s; the sweep goes on", one_line(error))
                    stop.wait(RETRY_S)

        self.pass_on(pending)
        threading.Thread(target=listen, daemon=True).start()  # not joined, since a poll lasts 20 s
        try:
            yield
        finally:
            stop.set()
