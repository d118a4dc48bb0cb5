"""Takes events from an SQS queue. The sweep finds whatever they miss, so a message is deleted once it is read."""

from __future__ import annotations

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from avng_dask.errors import AvngError, PassingError, one_line
from avng_dask.storage.access import access_to
from avng_dask.storage.location import Location
from avng_flows.events import News, changes_in

log = logging.getLogger("avng_dask.flows.sqs")

RETRY_S = 5
_LONG_POLL_S, _MOST_MESSAGES = 20, 10  # SQS's limits
_QUEUE_URL = re.compile(r"(?P<endpoint>https?://[\w.:-]+)(/[\w.-]+){2,}")
_REGION = re.compile(r"[/.]sqs(?:-fips)?\.(?P<region>[a-z]{2}(?:-[a-z]+)+-\d+)\.")


class Queue:
    """It is read with the keys of the inbox."""

    def __init__(self, url: str, inbox: Location) -> None:
        parts, in_aws = _QUEUE_URL.fullmatch(url), _REGION.search(url)
        if parts is None:  # not repeated, since it may hold a login
            raise AvngError("--queue takes a queue's URL, like https://sqs.REGION.amazonaws.com/ACCOUNT/NAME")
        self.url, access = url, access_to(inbox.url)
        with self._asking("sqs:ReceiveMessage"):
            session = botocore.session.Session(profile=access.profile)
            region = in_aws["region"] if in_aws else access.region or session.get_config_variable("region")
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

    def pass_on(self, news: News, wait_s: int = 0) -> None:
        """One batch of messages."""
        with self._asking("sqs:ReceiveMessage"):
            reply = self._client.receive_message(
                QueueUrl=self.url, MaxNumberOfMessages=_MOST_MESSAGES, WaitTimeSeconds=wait_s
            )
        messages: list[dict[str, Any]] = reply.get("Messages", [])
        for message in messages:
            try:
                news.add(changes_in(message["Body"]))
            except ValueError:
                log.warning("%s: dropped a message that is not an S3 event notification", self.url)
        for message in messages:
            with self._asking("sqs:DeleteMessage"):
                self._client.delete_message(QueueUrl=self.url, ReceiptHandle=message["ReceiptHandle"])

    @contextmanager
    def listening(self, news: News) -> Iterator[None]:
        """The first batch is taken here, so that a wrong queue or policy stops the service at its start."""
        stop = threading.Event()

        def listen() -> None:
            while not stop.is_set():
                try:
                    self.pass_on(news, _LONG_POLL_S)
                except Exception as error:  # whatever it is, the listener must not end
                    log.warning("%s; the sweep goes on", one_line(error))
                    stop.wait(RETRY_S)

        self.pass_on(news)
        threading.Thread(target=listen, daemon=True).start()  # not joined, since a poll lasts 20 s
        try:
            yield
        finally:
            stop.set()
