"""The short cut for large S3 transfers reaches the same objects, as the same user, as s3fs does."""

import contextlib
import io
import os
import uuid

import fsspec.config
import numpy as np
import pytest

from avng_dask.storage.s3 import LEAST_BULK_BYTES
from tests.support import refused
from tools.proxy import DENIED, CutOff, Proxy, only_key, requester_pays, when

pytestmark = pytest.mark.slow

CONTENT = np.random.default_rng(1).bytes(2 * LEAST_BULK_BYTES)


@pytest.fixture(autouse=True)
def no_failures_remembered(monkeypatch):
    """Any change to the AWS variables gives a new client."""
    monkeypatch.setenv("AWS_SDK_UA_APP_ID", uuid.uuid4().hex)


def read(file, start=7, size=LEAST_BULK_BYTES):
    target = np.zeros(size, np.uint8)
    file.read_into([(start, target)])
    return target.tobytes()


def round_trip(file):
    file.write(CONTENT)
    assert read(file) == CONTENT[7 : 7 + LEAST_BULK_BYTES]


def clients(proxy):
    transfers = (request for request in proxy.requests if request.action in ("get", "put"))
    return ["s3fs" if "botocore" in request.headers["user-agent"].lower() else "obstore" for request in transfers]


def test_large_transfers_take_it_and_keep_their_type(s3, proxy):
    round_trip(s3 / "c/0/report.html")
    assert clients(proxy) == ["obstore"] * 2
    assert proxy.requests[-2].headers["content-type"] == "text/html; charset=utf-8"
    assert (s3 / "c/0/report.html").read() == CONTENT


@pytest.mark.parametrize("name", ["a b", "a%20b", "a+b", "é", "a#b?c", ".hidden"])
def test_other_names_stay_literal(name, s3, proxy):
    round_trip(s3 / name)
    assert list(s3.files()) == [name] and clients(proxy) == ["s3fs"] * 2


@pytest.mark.parametrize("variable", ["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"])
@pytest.mark.parametrize("key", ["theirs", None])
def test_a_buckets_own_keys_and_endpoint_beat_the_environments(
    key, variable, s3, s3_server, proxy, tmp_path, monkeypatch
):
    with Proxy(s3_server.url, only_key(key)) as theirs:
        (tmp_path / "config").write_text(
            f"[profile lab]\nendpoint_url = {theirs.url}\naws_access_key_id = theirs\naws_secret_access_key = x\n"
        )
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        monkeypatch.setenv("AWS_SESSION_TOKEN", "for-other-buckets")
        monkeypatch.setenv(variable, proxy.url)
        monkeypatch.setenv("AVNG_BUCKETS", f"{s3} " + ("profile=lab" if key else f"anonymous endpoint={theirs.url}"))
        round_trip(s3 / "a")
    assert clients(theirs) == ["obstore"] * 2 and not proxy.requests
    assert not any("x-amz-security-token" in request.headers for request in theirs.requests)


def test_it_signs_with_the_environments_keys_and_region(s3, proxy, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "temporary")
    monkeypatch.setenv("AVNG_BUCKETS", "s3://avng region=eu-west-2")
    proxy.rule = when(DENIED)  # the server has no such token; only the request matters
    with pytest.raises(PermissionError):
        (s3 / "a").write(CONTENT)
    first = proxy.requests[0]
    assert clients(proxy)[0] == "obstore" and first.access_key == os.environ["AWS_ACCESS_KEY_ID"]
    assert "/eu-west-2/s3/" in first.headers["authorization"] and first.headers["x-amz-security-token"] == "temporary"


def refused_writes(file, proxy):
    """The requests that begin a small write, a large one and one in parts. The server need not know the options."""
    proxy.rule = when(DENIED)
    for content in (b"x", CONTENT, io.BytesIO(CONTENT)):
        with pytest.raises(PermissionError), pytest.MonkeyPatch.context() as patch:
            patch.setattr("avng_dask.storage.s3.PART_BYTES", LEAST_BULK_BYTES)
            file.write(content)
    assert clients(proxy) == ["s3fs", "obstore", "s3fs", "s3fs"] and "uploads" in proxy.requests[-1].query
    return proxy.requests


@pytest.mark.parametrize(
    ("variables", "region"),
    [
        ({"AWS_REGION": "eu-west-2"}, "eu-west-2"),
        ({"AWS_REGION": "eu-west-2", "AVNG_BUCKETS": "s3://avng profile=lab"}, "ap-south-1"),
        ({"AWS_REGION": "eu-west-2", "AVNG_BUCKETS": "s3://avng profile=lab region=ca-west-1"}, "ca-west-1"),
        ({"AWS_PROFILE": "lab", "AWS_DEFAULT_REGION": None}, "ap-south-1"),
        ({"AWS_PROFILE": "lab"}, "us-east-1"),
    ],
)
def test_every_request_is_signed_for_the_most_specific_region(variables, region, s3, proxy, tmp_path, monkeypatch):
    config = tmp_path / "config"
    config.write_text("[profile lab]\nregion = ap-south-1\naws_access_key_id = theirs\naws_secret_access_key = x\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(config))
    for name, value in variables.items():
        monkeypatch.setenv(name, value) if value else monkeypatch.delenv(name)
    assert all(f"/{region}/s3/" in request.headers["authorization"] for request in refused_writes(s3 / "a", proxy))


@pytest.mark.parametrize(
    ("variables", "asked"),
    [
        ({}, {}),
        ({"SERVER_SIDE_ENCRYPTION": "AES256"}, {"": "AES256"}),
        ({"SSE_KMS_KEY_ID": "alias/lab"}, {"": "aws:kms", "-aws-kms-key-id": "alias/lab"}),
        (
            {"SERVER_SIDE_ENCRYPTION": "aws:kms", "SSE_KMS_KEY_ID": "alias/lab", "SSE_BUCKET_KEY_ENABLED": "true"},
            {"": "aws:kms", "-aws-kms-key-id": "alias/lab", "-bucket-key-enabled": "true"},
        ),
    ],
)
def test_every_write_and_copy_asks_for_the_same_encryption(variables, asked, s3, proxy, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    requests, prefix = refused_writes(s3 / "a", proxy), "x-amz-server-side-encryption"
    with contextlib.suppress(PermissionError):
        s3.fs.call_s3("copy_object", Bucket="avng", Key="b", CopySource="avng/a")
    assert "x-amz-copy-source" in requests[-1].headers
    for request in requests:
        sent = {name.removeprefix(prefix): value for name, value in request.headers.items() if name.startswith(prefix)}
        assert sent == asked


@pytest.mark.parametrize(
    "variables",
    [
        {"AWS_SERVER_SIDE_ENCRYPTION": "kms"},
        {"AWS_SERVER_SIDE_ENCRYPTION": "AES256", "AWS_SSE_KMS_KEY_ID": "alias/lab"},
        {"AWS_SSE_CUSTOMER_KEY_BASE64": "dummy"},
    ],
)
def test_nothing_is_written_without_the_encryption_that_was_asked_for(variables, s3, proxy, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(PermissionError, match=".*".join(variables)):
        (s3 / "a").write(b"x")
    assert proxy.requests == []


def test_it_pays_only_when_asked(s3, proxy, monkeypatch):
    proxy.rule = requester_pays
    monkeypatch.setenv("AWS_REQUEST_PAYER", "true")  # obstore's own variable
    with pytest.raises(PermissionError, match="requester-pays"):
        round_trip(s3 / "a")
    proxy.requests.clear()
    monkeypatch.setenv("AVNG_BUCKETS", "s3://avng requester-pays")
    round_trip(s3 / "a")
    assert clients(proxy) == ["obstore"] * 2


def test_fsspecs_own_configuration_is_never_passed_over(s3, proxy, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", {"s3_additional_kwargs": {"CacheControl": "private"}})
    round_trip(s3 / "a")
    assert clients(proxy) == ["s3fs"] * 2 and proxy.requests[-2].headers["cache-control"] == "private"


@pytest.mark.parametrize("fault", [DENIED, CutOff()])
def test_what_it_fails_at_is_asked_of_s3fs_until_it_is_given_up(fault, s3, proxy, monkeypatch):
    monkeypatch.setattr("avng_dask.storage.s3.MOST_BULK_FAILURES", 2)
    (s3 / "a").write(CONTENT)
    proxy.requests.clear()
    proxy.rule = lambda request: None if "botocore" in request.headers["user-agent"].lower() else fault
    assert [read(s3 / "a", 0) for _ in range(3)] == [CONTENT[:LEAST_BULK_BYTES]] * 3
    assert clients(proxy) == ["obstore", "s3fs", "obstore", "s3fs", "s3fs"]


def test_a_short_or_missing_object_is_named(s3):
    (s3 / "a").write(CONTENT)
    with refused(f"{s3}/a: the file is cut off"):
        read(s3 / "a", len(CONTENT) - 1)
    with pytest.raises(FileNotFoundError):
        read(s3 / "b")
