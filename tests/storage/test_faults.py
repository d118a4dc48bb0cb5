"""A store's error is never a fact about the data."""

import io
import os
import shutil

import numpy as np
import pytest

import avng_dask
from avng_dask.campaign.ledger import Ledger, Record
from avng_dask.campaign.uploads import check_complete, list_inbox
from avng_dask.errors import StoreError, is_permanent
from avng_dask.formats.deliveries import archive
from avng_dask.storage.location import Location
from tests.campaign.support import Inbox
from tests.formats.deliveries.support import orthorectify, write_netcdf
from tests.support import refused, small_scene, upload
from tools.proxy import CUT_OFF, DENIED, EXPIRED, HANG_UP, NO_SUCH_BUCKET, SLOW_DOWN, UNAVAILABLE, no_faults, when
from tools.scenes import LINE

pytestmark = pytest.mark.slow

QUESTIONS = {
    "entry": lambda root: (root / "a/b/file").entry(),
    "is_folder": lambda root: root.is_folder(),
    "files": lambda root: root.files(),
    "files to a depth": lambda root: root.files(3),
    "folders": lambda root: root.folders(),
    "read_json": lambda root: (root / "a/b/file").read_json(),
    "check_can_hold_files": lambda root: root.check_can_hold_files(),
    "remove_tree": lambda root: root.remove_tree(),
}


def assert_is_the_stores(error, place):
    assert not is_permanent(error) and not isinstance(error, FileNotFoundError)
    assert str(place) in str(error)


@pytest.mark.parametrize("fault", [UNAVAILABLE, DENIED, EXPIRED, HANG_UP], ids=["503", "403", "expired", "hang-up"])
@pytest.mark.parametrize("question", QUESTIONS)
def test_no_question_is_answered_while_the_store_fails(question, fault, s3, proxy):
    (s3 / "a/b/file").write("{}")
    proxy.rule = when(fault)
    with pytest.raises(OSError) as caught:
        QUESTIONS[question](s3)
    assert_is_the_stores(caught.value, s3)


@pytest.mark.parametrize("fault", [SLOW_DOWN, DENIED, CUT_OFF], ids=["503", "403", "cut-off"])
def test_one_folder_that_fails_fails_the_listing(fault, s3, proxy):
    s3.write_many([("a/file", b"x"), ("b/file", b"x")])
    proxy.rule = when(fault, action="list", key="/b/$")
    with pytest.raises(OSError) as caught:
        s3.files(3)
    assert_is_the_stores(caught.value, s3 / "b")


def test_a_missing_bucket_is_not_a_missing_file(s3, proxy):
    proxy.rule = when(NO_SUCH_BUCKET)
    with pytest.raises(PermissionError, match="s3://avng: no such bucket"):
        (s3 / "item.json").read_json()


@pytest.mark.parametrize("named", ["", f"/rdn/{LINE}_rdn_v2_img"], ids=["folder", "file"])
@pytest.mark.parametrize("fault", [UNAVAILABLE, DENIED], ids=["503", "403"])
def test_a_loc_folder_that_fails_does_not_put_the_line_at_sea_level(fault, named, s3, proxy, tmp_path, cluster):
    for file in orthorectify(tmp_path).iterdir():
        (s3 / "in" / ("loc" if "_loc" in file.name else "rdn") / file.name).write(file.read_bytes())
    proxy.rule = when(fault, action="list", key="/loc/$")
    with refused(f"{s3}/in/loc", "list", fault.code):
        avng_dask.process(f"{s3}/in{named}", str(s3 / "out"), **cluster)
    assert (s3 / "out").files() == {}
    proxy.rule = no_faults
    assert np.nanmin(avng_dask.open_delivery(f"{s3}/in{named}").elevation) > 0


def test_a_refused_header_does_not_hide_a_loc_file_of_unusual_name(s3, proxy, tmp_path):
    for file in orthorectify(tmp_path).iterdir():
        (s3 / file.name.replace("_loc", "_places")).write(file.read_bytes())
    assert np.nanmin(avng_dask.open_delivery(str(s3)).elevation) > 0
    proxy.rule = when(DENIED, action="get", key="places.hdr")
    with refused("no loc file can be seen", "places.hdr", "s3:GetObject"):
        avng_dask.open_delivery(str(s3))
    assert avng_dask.open_delivery(str(s3), elevation=100).sizes["x"] == 10


@pytest.mark.parametrize("fault", [UNAVAILABLE, CUT_OFF], ids=["503", "cut-off"])
def test_a_netcdf_file_that_cannot_be_fetched_is_tried_again(fault, s3, proxy, tmp_path):
    inbox = Inbox(s3)
    write_netcdf(tmp_path, small_scene())
    upload(tmp_path, inbox.place)
    proxy.rule = when(fault, action="get", key="RDN.nc")
    assert inbox.look() == []
    record = Ledger(inbox.out).read(LINE)
    assert not record.permanent and "RDN.nc: could not read it" in record.reason
    with pytest.raises(StoreError, match="could not read it"):  # as its run would, which is then tried again
        check_complete(*list_inbox(inbox.place, inbox.out).uploads[LINE].pieces(avng_dask.Settings()), False)
    proxy.rule = no_faults
    assert inbox.look(1) == [LINE]


@pytest.mark.parametrize("kind", ["zip", "gztar", "tar"])
def test_an_archive_is_not_blamed_for_any_failed_request(kind, s3, proxy, folder, tmp_path, monkeypatch):
    monkeypatch.setattr("avng_dask.storage.backend.COPY_BYTES", 2**14)
    packed = Location.of(shutil.make_archive(tmp_path / LINE, kind, folder))
    (s3 / packed.name).write(packed.read())
    assert len(archive.names(s3 / packed.name)) == 6
    for served in range(sum(request.action == "get" for request in proxy.requests)):
        proxy.rule = when(UNAVAILABLE, action="get", skip=served, times=1)
        with pytest.raises(OSError) as caught:
            archive.names(s3 / packed.name)
        assert_is_the_stores(caught.value, s3 / packed.name)


def test_a_record_that_cannot_be_read_is_not_a_line_never_seen(s3, proxy):
    Ledger(s3).write(LINE, Record("running"))
    proxy.rule = when(UNAVAILABLE, key=r"\.status/.")
    with refused(".status", "could not read"):
        avng_dask.status(str(s3))


def test_a_file_replaced_while_it_is_read_is_an_error(s3):
    (s3 / "file").write(b"old")
    with pytest.raises(OSError, match="changed meanwhile"), (s3 / "file").open() as stream:
        (s3 / "file").write(b"new")
        stream.read()


class BreakingSource(io.BytesIO):
    def read(self, size=-1):
        if data := super().read(size):
            return data
        raise ConnectionError("the source broke")


@pytest.mark.parametrize("size", [10, 11 * 2**20], ids=["one part", "three parts"])
def test_a_source_that_breaks_leaves_the_old_object(size, s3, monkeypatch):
    monkeypatch.setattr("avng_dask.storage.s3.PART_BYTES", 5 * 2**20)
    old = np.random.default_rng(0).bytes(size)
    (s3 / "file").write(io.BytesIO(old))
    with pytest.raises(ConnectionError, match="the source broke"):
        (s3 / "file").write(BreakingSource(bytes(size)))
    assert (s3 / "file").read() == old


def test_a_failing_disk_is_not_a_missing_file(tmp_path, monkeypatch):
    def broken(path):
        raise OSError(5, "Input/output error", path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", broken)
        for question in (Location.entry, Location.is_folder):
            with pytest.raises(OSError, match="Input/output"):
                question(Location(str(tmp_path)))
