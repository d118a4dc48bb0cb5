"""Buckets as people have them: narrow policies, other keys, no keys."""

import os
import shutil
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.raster.formats.envi import open_pair
from avng_dask.raster.zarr_dataset import LocationStore
from avng_dask.storage.location import Location
from tests.formats.deliveries.support import orthorectify, write_netcdf
from tests.support import refused, small_scene, upload
from tools.proxy import DENIED, Proxy, only_key, only_prefixes, requester_pays, when
from tools.scenes import LINE

pytestmark = pytest.mark.slow

IMAGE = f"{LINE}_rdn_v2_img"


def key_of(place):
    return place.url.split("/", 3)[3]


def test_a_policy_for_two_prefixes(s3, proxy, folder, corrects):
    upload(folder, s3 / "in")
    proxy.rule = only_prefixes(key_of(s3 / "in/"), key_of(s3 / "out/"))
    corrects(s3 / "in", s3 / "out")
    assert [line["state"] for line in avng_dask.status(str(s3 / "out"))] == ["done"]
    with refused(f"{s3}/elsewhere", "not allowed to list", "s3:ListBucket"):
        avng_dask.process(str(s3 / "in"), str(s3 / "elsewhere"))


@pytest.mark.parametrize("name", [IMAGE, f"{IMAGE}.hdr", f"{LINE}.tar.gz"])
def test_a_named_file_needs_no_right_to_list(name, s3, proxy, folder, tmp_path, corrects):
    upload(folder, s3)
    (s3 / f"{LINE}.tar.gz").write(Path(shutil.make_archive(tmp_path / LINE, "gztar", folder)).read_bytes())
    proxy.rule = only_prefixes(key_of(s3), may_list=False)
    corrects(s3 / name)


def test_an_l1_store_needs_no_right_to_list(s3, proxy, folder, cluster, corrects):
    l1 = avng_dask.ingest(folder, str(s3), **cluster)
    proxy.rule = only_prefixes(key_of(s3), may_list=False)
    corrects(l1)


def test_files_of_other_names_must_be_named_where_nothing_can_be_listed(s3, proxy, tmp_path):
    for file in orthorectify(tmp_path).iterdir():
        (s3 / file.name.replace("_loc", "_places")).write(file.read_bytes())
    proxy.rule = only_prefixes(key_of(s3), may_list=False)
    with refused("no loc file can be seen", "--loc-file", "s3:ListBucket"):
        avng_dask.open_delivery(str(s3 / IMAGE))
    named = avng_dask.open_delivery(str(s3 / IMAGE), loc_file=str(s3 / f"{LINE}_rdn_v2_places"))
    assert np.nanmin(named.elevation) > 0


def test_a_named_envi_cube_needs_no_right_to_list(s3, proxy, folder):
    upload(folder, s3)
    proxy.rule = only_prefixes(key_of(s3), may_list=False)
    assert open_pair(s3, f"{IMAGE}.hdr").names == open_pair(s3, IMAGE).names == (IMAGE, f"{IMAGE}.hdr")


def test_netcdf_needs_no_right_to_list(s3, proxy, tmp_path):
    write_netcdf(tmp_path, small_scene())
    upload(tmp_path, s3)
    radiance, obs = (str(s3 / next(tmp_path.glob(f"*{kind}.nc")).name) for kind in ("RDN", "OBS"))
    proxy.rule = only_prefixes(key_of(s3), may_list=False)
    assert avng_dask.open_delivery(radiance, obs_file=obs).sizes["x"] == 8


def test_a_public_source_with_no_keys(s3, proxy, folder, corrects, monkeypatch):
    upload(folder, s3)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    proxy.rule = only_key(None)
    corrects(s3)
    proxy.rule = only_key("someone")
    with refused(str(s3), "not allowed to read", "had no keys"):
        avng_dask.info(str(s3))


def test_requester_pays_only_when_asked(s3, proxy, folder, corrects, monkeypatch):
    upload(folder, s3 / "in")
    proxy.rule = requester_pays
    with refused(str(s3 / "in"), "s3:GetObject", "requester-pays"):
        avng_dask.info(str(s3 / "in"))
    monkeypatch.setenv("AVNG_BUCKETS", "s3://avng requester-pays")
    corrects(s3 / "in", s3 / "out")


@pytest.mark.parametrize("key", ["theirs", None])
def test_source_and_output_with_their_own_keys_and_endpoints(key, s3, s3_server, proxy, folder, corrects, monkeypatch):
    upload(folder, s3 / "in")
    with Proxy(s3_server.url, only_key(key)) as theirs:
        config = folder.parent / "config"
        config.write_text(
            f"[profile lab]\nendpoint_url = {theirs.url}\naws_access_key_id = theirs\naws_secret_access_key = x\n"
        )
        monkeypatch.setenv("AWS_CONFIG_FILE", str(config))
        options = "profile=lab" if key else f"anonymous endpoint={theirs.url} region=us-west-2"
        monkeypatch.setenv("AVNG_BUCKETS", f"s3://other requester-pays; {s3}/in {options}")
        proxy.rule = only_key(os.environ["AWS_ACCESS_KEY_ID"])
        proxy.requests.clear()
        corrects(s3 / "in", s3 / "out")
    assert theirs.requests and all(request.key.startswith(key_of(s3 / "in")) for request in theirs.requests)
    assert proxy.requests and all(request.key.startswith(key_of(s3 / "out")) for request in proxy.requests)


def test_zarr_reads_with_a_buckets_own_access(s3, proxy, folder, cluster, monkeypatch):
    l2 = avng_dask.process(folder, str(s3), **cluster).l2
    expected = xr.open_zarr(l2).load()
    proxy.rule = requester_pays
    monkeypatch.setenv("AVNG_BUCKETS", "s3://avng requester-pays")
    for consolidated in (True, False):
        xr.testing.assert_equal(xr.open_zarr(LocationStore(Location(l2)), consolidated=consolidated), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("avng anonymous", "must start with a bucket"),
        ("s3://avng secret=hunter2", "each option must be"),
        ("s3://avng endpoint=http://me:hunter2@127.0.0.1", "no login in a URL"),
        ("s3://avng anonymous requester-pays", "anonymous goes with neither"),
        ("gs://avng profile=lab", "for S3 alone"),
        ("s3://avng profile=absent", "profile (absent) could not be found"),
    ],
)
def test_a_faulty_description_of_buckets_is_refused_and_not_repeated(text, cause, s3, monkeypatch):
    monkeypatch.setenv("AVNG_BUCKETS", text)
    with refused(cause) as caught:
        avng_dask.info(str(s3))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("action", "attempt", "words"),
    [
        ("get", Location.read, "read it: s3:GetObject"),
        ("put", lambda file: file.write(b"y"), "write it: s3:PutObject"),
        ("delete", Location.remove, "delete it: s3:DeleteObject"),
        ("list", Location.files, "list it: s3:ListBucket"),
    ],
)
def test_a_refusal_names_the_object_and_the_action(action, attempt, words, s3, proxy):
    (s3 / "file").write(b"x")
    proxy.rule = when(DENIED, action=action)
    with pytest.raises(PermissionError, match=f"^{s3}/file: not allowed to {words} was answered with AccessDenied"):
        attempt(s3 / "file")


def test_a_browser_shows_the_report(s3, proxy, folder, corrects):
    report = Location(corrects(folder, s3).report)
    puts = [request for request in proxy.requests if request.action == "put"]
    sent = {request.key.rsplit("/")[-1]: request.headers.get("content-type") for request in puts}
    assert sent["report.html"] == sent["index.html"] == "text/html; charset=utf-8"
    assert (sent["item.json"], sent["thumbnail.png"]) == ("application/json", "image/png")
    with urllib.request.urlopen(report.browser_address) as reply:
        assert reply.headers.get_content_type() == "text/html" and reply.read() == report.read()


def test_addresses_for_a_browser(monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL", raising=False)
    report = Location("s3://avng/my out/report.html")
    assert report.browser_address == "https://s3.console.aws.amazon.com/s3/object/avng?prefix=my%20out/report.html"
    monkeypatch.setenv("AVNG_BUCKETS", "s3://avng web=https://example.org/lines/")
    assert report.browser_address == "https://example.org/lines/my%20out/report.html"


@pytest.mark.parametrize("url", ["ftp://127.0.0.1/line", "memory://line", "zip://line::file:///line.zip", "s3://"])
def test_other_urls_are_refused_at_once(url, folder):
    for arguments in ((url, folder), (folder, url)):
        with refused(url):
            avng_dask.process(*arguments)
