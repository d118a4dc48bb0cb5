"""What an output may replace, and how it is put in place."""

import os

import pytest

from avng_dask.errors import AvngError
from avng_dask.storage import outputs
from avng_dask.storage.location import Location

NOTE = outputs.by_mark("note", b"ours")
STORE = outputs.Kind("store", lambda folder: (folder / "mark").entry() is not None)


@pytest.fixture(params=["disk", "bucket"])
def folder(request, tmp_path):
    return Location.of(tmp_path if request.param == "disk" else request.getfixturevalue("s3"))


def contents(folder):
    return {name: (folder / name).read() for name in folder.files()}


def test_only_what_is_absent_empty_or_ours_is_free(folder):
    folder.write_many([("empty", b""), ("old", b"is ours"), ("mine", b"a user's")])
    folder.write_many([("old.zarr/mark", b""), ("mine.zarr/a", b""), ("file.zarr", b"ours")])
    outputs.check([folder / "absent", folder / "empty", folder / "old"], NOTE)
    outputs.check([folder / "absent.zarr", folder / "old.zarr"], STORE)
    for name, kind in (("mine", NOTE), ("mine.zarr", STORE), ("file.zarr", STORE)):
        with pytest.raises(AvngError, match=f"{name}: is there already, and is no earlier {kind.name}"):
            outputs.check([folder / "absent", folder / name], kind)


def test_a_folder_is_no_place_for_a_file(tmp_path):
    with pytest.raises(AvngError, match="is there already"):
        outputs.check([Location.of(tmp_path)], NOTE)


@pytest.mark.parametrize("name", ["a.zarr/mark", "a.zarr", "symbolic", "hard"])
def test_an_input_is_refused_even_if_it_is_ours(name, tmp_path):
    folder = Location.of(tmp_path)
    (given := folder / "a.zarr/mark").write(b"ours")
    os.symlink(given.url, tmp_path / "symbolic")
    os.link(given.url, tmp_path / "hard")
    with pytest.raises(AvngError, match=f"{name}: is an input"):
        outputs.check([folder / name], NOTE, [given])
    outputs.check([folder / "absent"], NOTE, [folder / "absent"])


def test_a_commit_places_files_and_bytes_and_removes_stale_parts(folder):
    folder.write_many([("stale", b"old"), ("header", b"old")])
    with outputs.staging(folder / "header") as stage:
        (stage / "data").write_bytes(b"values")
        outputs.commit({folder / "data": stage / "data", folder / "stale": None, folder / "header": b"new"})
    assert contents(folder) == {"data": b"values", "header": b"new"} and not folder.folders()


def test_a_failure_while_staging_leaves_the_earlier_output(folder):
    (folder / "data").write(b"old")
    with pytest.raises(KeyboardInterrupt), outputs.staging(folder / "data") as stage:
        (stage / "data").write_bytes(b"half")
        raise KeyboardInterrupt
    assert contents(folder) == {"data": b"old"} and not stage.exists()


def test_digests_tell_an_edited_output(folder):
    file = folder / "a.csv"
    outputs.commit({folder / "beside": b"1", file: b"2"}, digests_of=file)
    assert sorted(contents(folder)) == [".a.csv.avng", "a.csv", "beside"]
    outputs.check([folder / "beside", file], outputs.by_digest(file))
    file.write(b"3")
    with pytest.raises(AvngError, match="has changed since avng wrote it"):
        outputs.check([file], outputs.by_digest(file))


def test_a_zarr_folder_is_replaced(folder):
    for content in (b"old", b"new"):
        with outputs.committing_zarr(folder / "a.zarr") as where:
            (where / "zarr.json").write(content)
    assert contents(folder) == {"a.zarr/zarr.json": b"new"}


def test_a_failed_zarr_leaves_the_earlier_one_on_a_disk_and_none_in_a_bucket(folder):
    (folder / "a.zarr/zarr.json").write(b"old")
    with pytest.raises(KeyboardInterrupt), outputs.committing_zarr(folder / "a.zarr") as where:
        (where / "chunk").write(b"new")
        raise KeyboardInterrupt
    assert contents(folder) == ({"a.zarr/zarr.json": b"old"} if folder.is_local else {"a.zarr/chunk": b"new"})
