import contextlib
import json
import os
import re
import socket
import subprocess
import urllib.error
import urllib.request
import uuid
from http import HTTPStatus

import botocore.session
import psutil
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from avng_flows.server import serving
from tools.servers import script, sqs_server, wait_for

TOKEN = "token-that-must-not-leak"


def post(url, body, token=None):
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
    request = urllib.request.Request(url, body if isinstance(body, bytes) else json.dumps(body).encode(), headers)
    try:
        with urllib.request.urlopen(request, timeout=30) as response:
            return response.status, json.load(response)
    except urllib.error.HTTPError as error:
        return error.code, None


def ask_prefect(url, body):
    """Its server answers 503 while SQLite is locked, and expects to be asked again, as its own client would."""

    def answered():
        status, answer = post(url, body)
        return status != HTTPStatus.SERVICE_UNAVAILABLE and (status, answer)

    status, answer = wait_for(answered, url)
    assert status in (HTTPStatus.OK, HTTPStatus.CREATED), f"{url} answered {status}"
    return answer


def records(*keys, bucket="avng"):
    objects = [{"bucket": {"name": bucket}, "object": {"key": key}} for key in keys]
    return {"Records": [{"eventName": "ObjectCreated:Put", "s3": found} for found in objects]}


class Service:
    """`avng serve` as its own process."""

    def __init__(self, log, command, environment):
        self.log, self._command, self._environment = log, command, environment

    def start(self):
        with self.log.open("w") as output:
            self.process = psutil.Popen(
                self._command, stderr=output, env=os.environ | {"AVNG_EVENT_TOKEN": TOKEN} | self._environment
            )
        self.wait_for(lambda: "Watching" in self.log.read_text(), "the service")
        self.addresses = dict(
            re.findall(r"^(Prefect UI|Dask dashboard|S3 events): (?:POST )?(\S+)", self.log.read_text(), re.M)
        )
        return self

    def wait_for(self, condition, what, pause=0.2):
        def checked():
            assert self.process.poll() is None, "the service ended"
            return condition()

        try:
            return wait_for(checked, what, 180, pause)
        except (TimeoutError, AssertionError) as error:
            pytest.fail(f"{error}\n{self.log.read_text()}")

    def prefect(self, kind):
        return ask_prefect(f"{self.addresses['Prefect UI']}/api/{kind}/filter", {})

    def runs(self):
        return [run for run in self.prefect("flow_runs") if not run["auto_scheduled"]]

    def notify(self, *keys, bucket="avng", token=TOKEN):
        return post(self.addresses["S3 events"], records(*keys, bucket=bucket), token)

    def get(self, path):
        return requests.get(self.addresses["S3 events"].replace("/events", path), timeout=30)

    def metrics(self):
        """By name and label, as in avng_lines:done."""
        samples = (
            each for family in text_string_to_metric_families(self.get("/metrics").text) for each in family.samples
        )
        return {":".join([each.name, *each.labels.values()]): each.value for each in samples}

    def end(self, how="terminate"):
        """Returns the descendants that outlived it."""
        if self.process.poll() is not None:
            return []
        family = self.process.children(recursive=True)
        getattr(self.process, how)()
        self.process.wait()

        def alive():
            return [member for member in family if member.is_running() and member.status() != psutil.STATUS_ZOMBIE]

        with contextlib.suppress(TimeoutError, psutil.Error):
            wait_for(lambda: not alive(), "its children", 30)
        return alive()


@pytest.fixture(scope="session")
def aws(tmp_path_factory, s3_server):
    """Makes clients of a local SQS server. The S3 server is there for its dummy keys."""
    with sqs_server(tmp_path_factory.mktemp("sqs")) as address:
        yield lambda service: botocore.session.Session().create_client(service, "us-east-1", endpoint_url=address)


@pytest.fixture
def queue(aws):
    return aws("sqs").create_queue(QueueName=uuid.uuid4().hex)["QueueUrl"]


class Receiver:
    """A webhook on 127.0.0.1, with a secret in its address."""

    SECRET = "hook-that-must-not-leak"

    def __init__(self, port):
        self.address, self.messages, self.is_down = f"127.0.0.1:{port}/{self.SECRET}", [], False

    async def receive(self, request):
        if not self.is_down:
            self.messages.append(await request.json())
        return Response(status_code=503 if self.is_down else 200)

    @property
    def titles(self):
        return [message["title"] for message in self.messages]


@pytest.fixture
def receiver():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        made = Receiver(listener.getsockname()[1])
        with serving(Starlette(routes=[Route(f"/{made.SECRET}", made.receive, methods=["POST"])]), listener):
            yield made


@pytest.fixture
def serve(tmp_path):
    services = []

    def make(*arguments, command=None, environment=None):
        command = command or [script("avng"), "serve", *map(str, arguments), "--port", "0"]
        services.append(Service(tmp_path / f"service{len(services)}.log", command, environment or {}))
        return services[-1].start()

    yield make
    for service in services:
        service.end()


@pytest.fixture
def background(tmp_path):
    processes = []

    def start(command, environment):
        with (tmp_path / f"process{len(processes)}.log").open("w") as log:
            processes.append(psutil.Popen(command, env=os.environ | environment, stdout=log, stderr=subprocess.STDOUT))

    yield start
    for process in reversed(processes):
        for member in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.Error):
                member.kill()
        process.wait()
