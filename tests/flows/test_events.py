"""Events as each sender shapes them. The endpoint and the queue's listener run here without Prefect."""

import json
import socket
import urllib.request
import uuid
from pathlib import Path

import pytest
import requests
import yaml

import avng_dask
from avng_dask.campaign.inbox import pack_prefixes, unpack_prefixes
from avng_dask.storage.location import Location
from avng_flows.events import MOST_PENDING, PendingNames, Queue, changes_in, endpoint
from avng_flows.monitoring import Monitor
from avng_flows.server import serving
from tests.flows.conftest import TOKEN, post, records
from tests.support import refused
from tools.proxy import UNAVAILABLE, Proxy, when
from tools.servers import S3Server, answers, wait_for

DOCKER = Path(__file__).parents[2] / "docker"
INBOX = Location("s3://avng/inbox")
BRIDGED = {
    "detail-type": "Object Created",
    "source": "aws.s3",
    "detail": {"bucket": {"name": "avng"}, "object": {"key": "inbox/day 2/x", "size": 5}},
}


def enveloped(message):
    return {"Type": "Notification", "TopicArn": "arn:aws:sns:us-east-1:1:avng", "Message": json.dumps(message)}


@pytest.fixture
def pending():
    return PendingNames(INBOX)


@pytest.fixture
def events(pending):
    with socket.create_server(("127.0.0.1", 0)) as listener, serving(endpoint(pending, TOKEN, Monitor()), listener):
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/events"


def post_as_sns(url, message, password=TOKEN):
    """With no password until it is challenged, and as plain text."""
    passwords = urllib.request.HTTPPasswordMgr()
    passwords.add_password("avng", url, "sns", password)
    request = urllib.request.Request(url, json.dumps(message).encode(), {"Content-Type": "text/plain; charset=UTF-8"})
    with urllib.request.build_opener(urllib.request.HTTPBasicAuthHandler(passwords)).open(request) as reply:
        return json.load(reply)


@pytest.mark.parametrize("message", [records("inbox/day+2/x", "out/y"), BRIDGED], ids=["S3", "EventBridge"])
def test_events_bare_and_from_sns(message, events, pending):
    assert post(events, message, TOKEN) == (200, {"accepted": 1}) and pending.take() == {"day 2/x"}
    assert post_as_sns(events, enveloped(message)) == {"accepted": 1} and pending.take() == {"day 2/x"}


def test_wrong_logins_and_bodies_are_refused(events, pending):
    assert requests.post(events, json=BRIDGED, auth=(TOKEN, "wrong")).status_code == 401
    assert requests.post(events, json=BRIDGED, headers={"Authorization": "Basic é"}).status_code == 401
    for body in (enveloped("hello"), {"Type": "Notification", "Message": "{"}, records(5), b"[" * 10**5, b"\xff"):
        assert post(events, body, TOKEN)[0] == 400
    assert not pending.arrived.is_set()


def test_a_confirmation_address_is_shown_and_never_opened(events, caplog):
    with socket.create_server(("127.0.0.1", 0)) as sns:
        address = f"http://127.0.0.1:{sns.getsockname()[1]}/?Action=ConfirmSubscription&Token=abc"
        message = {"Type": "SubscriptionConfirmation", "SubscribeURL": f"{address}\n\x1b[2J"}
        assert post_as_sns(events, message) == {"accepted": 0}
        sns.setblocking(False)
        with pytest.raises(BlockingIOError):
            sns.accept()
    assert f"open {address}??[2J" in caplog.text


def test_a_flood_of_names_becomes_one_sweep(pending):
    pending.add(changes_in(json.dumps(records(*(f"inbox/{number}" for number in range(MOST_PENDING + 1))))))
    assert pending.take() is None and pending.take() == set()


def test_prefixes_pass_as_text_and_stay_in_the_inbox():
    for prefixes in (["day 2/ang1", "{{ é }}/%41"], [""]):
        assert unpack_prefixes(pack_prefixes(prefixes)) == prefixes
    with refused("within the inbox"):
        unpack_prefixes("../elsewhere")


@pytest.mark.slow
def test_the_compose_stacks_own_store_tells_of_uploads(seaweedfs, events, pending, tmp_path, monkeypatch):
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
    assert "./notification.toml:/etc/seaweedfs/notification.toml:ro" in services["store"]["volumes"]
    token = services["service"]["environment"]["AVNG_EVENT_TOKEN"]
    (variable,) = [name for name, value in services["store"]["environment"].items() if value == token]
    monkeypatch.setenv(variable, TOKEN)
    wiring = (DOCKER / "notification.toml").read_text()
    (tmp_path / "notification.toml").write_text(wiring.replace("http://service:8642/events", events))
    store, heard = S3Server(tmp_path).start(), set()
    try:
        assert answers(f"{store.url}/avng/inbox/day%202/a%2Bb", "PUT", b"x")
        wait_for(lambda: heard.update(pending.take()) or "day 2/a+b" in heard, "the event")
    finally:
        store.stop()


def waiting_in(aws, queue):
    counts = aws("sqs").get_queue_attributes(QueueUrl=queue, AttributeNames=["All"])["Attributes"]
    return int(counts["ApproximateNumberOfMessages"]) + int(counts["ApproximateNumberOfMessagesNotVisible"])


@pytest.mark.slow
@pytest.mark.parametrize("route", ["direct", "through SNS"])
def test_a_buckets_events_through_a_queue(route, aws, queue):
    bucket, s3, sns = uuid.uuid4().hex, aws("s3"), aws("sns")
    arn = aws("sqs").get_queue_attributes(QueueUrl=queue, AttributeNames=["QueueArn"])["Attributes"]["QueueArn"]
    wiring = {"QueueConfigurations": [{"QueueArn": arn, "Events": ["s3:ObjectCreated:*"]}]}
    if route != "direct":
        topic = sns.create_topic(Name=bucket)["TopicArn"]
        sns.subscribe(TopicArn=topic, Protocol="sqs", Endpoint=arn)
        wiring = {"TopicConfigurations": [{"TopicArn": topic, "Events": ["s3:ObjectCreated:*"]}]}
    s3.create_bucket(Bucket=bucket)
    s3.put_bucket_notification_configuration(Bucket=bucket, NotificationConfiguration=wiring)
    aws("sqs").send_message(QueueUrl=queue, MessageBody="not an event")
    s3.put_object(Bucket=bucket, Key="inbox/day 2/x", Body=b"x")
    pending = PendingNames(inbox := Location(f"s3://{bucket}/inbox"))
    Queue(queue, inbox).pass_on(pending)
    assert pending.take() == {"day 2/x"} and waiting_in(aws, queue) == 0


@pytest.mark.slow
def test_the_listener_outlives_a_queue_that_fails(aws, queue, pending, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr("avng_flows.events.RETRY_S", 0)
    server = aws("sqs").meta.endpoint_url
    with Proxy(server, when(UNAVAILABLE, skip=1, times=2)) as proxy:
        with Queue(queue.replace(server, proxy.url), INBOX).listening(pending):
            aws("sqs").send_message(QueueUrl=queue, MessageBody=json.dumps(BRIDGED))
            wait_for(pending.arrived.is_set, "the event")
        assert len(proxy.faults) == 2 and pending.take() == {"day 2/x"}


@pytest.mark.slow
def test_a_wrong_queue_stops_the_service_at_its_start(queue, s3):
    with refused(f"{queue}-absent", "sqs:ReceiveMessage", "NonExistentQueue"):
        avng_dask.serve(str(s3 / "in"), str(s3 / "out"), queue=f"{queue}-absent")
    with refused("--queue takes a queue's URL") as caught:
        avng_dask.serve(str(s3 / "in"), str(s3 / "out"), queue=queue.replace("//", "//me:hunter2@"))
    assert "hunter2" not in str(caught.value)
