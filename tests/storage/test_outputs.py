"""What an output may replace, and how it is put in place."""

import errno
import hashlib
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from avng_dask.errors import AvngError, PassingError
from avng_dask.storage import manifests, outputs, stages
from avng_dask.storage.location import Location
from avng_dask.storage.outputs import Kind, Output

NOTE = outputs.by_mark("note", b"ours")
STORE = Kind("store", lambda folder: (folder / "mark").entry() is not None)


@pytest.fixture(params=["disk", "bucket"])
def folder(request, tmp_path):
    return Location.of(tmp_path if request.param == "disk" else request.getfixturevalue("s3"))


def contents(folder):
    return {name: (folder / name).read() for name in folder.files()}


def visible(folder):
    return {name: (folder / name).read() for name in folder.files(1) if not name.startswith(".")}


def commit(folder, age, names=("data", "header", "report"), **options):
    Output(folder / "header", NOTE, **options).commit({folder / name: age.encode() for name in names})


def test_only_what_is_absent_empty_or_ours_is_free(folder):
    folder.write_many([("empty", b""), ("old", b"is ours"), ("mine", b"a user's")])
    folder.write_many([("old.zarr/mark", b""), ("mine.zarr/a", b""), ("file.zarr", b"ours")])
    Output(folder / "absent", NOTE).check([folder / "empty", folder / "old"])
    Output(folder / "absent.zarr", STORE).check([folder / "old.zarr"])
    for name, kind in (("mine", NOTE), ("mine.zarr", STORE), ("file.zarr", STORE)):
        with pytest.raises(AvngError, match=f"{name}: is there already"):
            Output(folder / "absent", kind).check([folder / name])


def test_overwrite_spares_folders_products_and_deliveries(tmp_path):
    folder = Location.of(tmp_path)
    free = ["dem.tif", "three.zarr/zarr.json", "two.zarr/.zgroup", "line/rgb.tif", "ang20160210t061239_rdn.tif"]
    kept = {
        "photos.zarr/a.jpg": "no Zarr store",
        "photos.tif/a.jpg": "a folder",
        "line/item.json": "product",
        "line/calibration/gains.csv": "product",
        "line/run/l2.zarr/zarr.json": "product",
        "line/run/thumbnail.png": "product",
        "ang20160210t061239_rdn_v2m2_img.hdr": "delivery",
        "ang20160210t061239_000_L1B_RDN_1a2b_RDN.nc": "delivery",
    }
    folder.write_many((name, b'{"avng_level": "L2"}' if "l2" in name else b"{}") for name in [*free, *kept])

    def output(name):
        part = folder / name
        return Output(part.parent if "." in part.parent.name else part, NOTE, overwrite=True)

    for name in free:
        output(name).check()
    for name, cause in kept.items():
        with pytest.raises(AvngError, match=f"{cause}; choose another name$"):
            output(name).check()


@pytest.mark.parametrize("name", ["a.zarr/cube.img", "a.zarr/cube.hdr", "a.zarr", "symbolic", "hard"])
def test_an_input_is_refused_even_with_overwrite(name, tmp_path):
    folder = Location.of(tmp_path)
    (given := folder / "a.zarr/cube.img").write(b"ours")
    (folder / "a.zarr/cube.hdr").write(b"ours")
    os.symlink(given.url, tmp_path / "symbolic")
    os.link(given.url, tmp_path / "hard")
    with pytest.raises(AvngError, match=f"{name}: is an input"):
        Output(folder / name, NOTE, (given,), overwrite=True).check()
    Output(folder / "absent", NOTE, (folder / "absent",)).check()


def test_a_commit_removes_stale_files_and_the_unedited_parts_that_it_lacks(folder):
    commit(folder, "old", ["data", "header", "report", "picture"])
    folder.write_many([("stale", b"old"), ("picture", b"mine")])
    output = Output(folder / "header", NOTE)
    with output.staging() as stage:
        (stage.folder / "data").write_bytes(b"values")
        output.commit({folder / "data": stage.folder / "data", folder / "header": b"new"}, stage, [folder / "stale"])
    assert visible(folder) == {"data": b"values", "header": b"new", "picture": b"mine"}
    assert len(folder.files()) == 4 and not stage.folder.exists()


@pytest.mark.parametrize("most_digested", [1, 100])
def test_an_edited_output_or_another_kind_is_kept(folder, most_digested, monkeypatch):
    monkeypatch.setattr(manifests, "MAX_DIGESTED_BYTES", most_digested)
    commit(folder, "ours")
    commit(folder, "ours 1")
    with pytest.raises(AvngError, match="is no earlier note of `avng other`"):
        Output(folder / "header", NOTE._replace(verb="other")).check()
    (folder / "data").write(b"ours 2")
    with pytest.raises(AvngError, match=r"data: .* has changed since avng wrote it.* --overwrite"):
        commit(folder, "new", overwrite=False)
    commit(folder, "new", overwrite=True)
    assert set(visible(folder).values()) == {b"new"}


def test_a_copy_of_the_folder_is_still_ours(folder, tmp_path):
    commit(folder / "a", "old")
    (copy := Location.of(tmp_path / "b")).write_many(contents(folder / "a").items())
    commit(copy, "new")


def test_an_earlier_release_s_list_of_digests_is_honoured(tmp_path):
    file = Location.of(tmp_path / "a.csv")
    output = Output(file, Kind("output", partial(manifests.is_in_digest_list, file)))
    (tmp_path / ".a.csv.avng").write_text(hashlib.sha256(b"1").hexdigest() + "\n")
    file.write(b"2")
    with pytest.raises(AvngError, match="is there already"):
        output.check()
    file.write(b"1")
    output.commit({file: b"3"})


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    output = Output(Location.of(tmp_path / "a"), NOTE)
    with pytest.raises(AvngError, match="is there already"), output.staging() as stage:
        output.file.write(b"mine")
        output.commit({output.file: b"new"}, stage)
    assert contents(output.file.parent) == {"a": b"mine"}


def with_steps(patch, before):
    """Calls `before` ahead of each change to a file that readers see."""

    def stepping(change, place):
        def step(*arguments):
            if ".avng" not in str(arguments[place]):
                before()
            return change(*arguments)

        return step

    patch.setattr(os, "replace", stepping(os.replace, 1))
    patch.setattr(Location, "write", stepping(Location.write, 0))
    patch.setattr(Location, "remove", stepping(Location.remove, 0))


def test_no_moment_of_a_commit_shows_a_mixture_and_a_rerun_may_follow_each(tmp_path, monkeypatch):
    folder, moments = Location.of(tmp_path / "out"), []
    commit(folder, "old")
    with monkeypatch.context() as patch:
        with_steps(patch, lambda: moments.append(contents(folder)))
        commit(folder, "new")
    assert len(moments) == 5
    for number, moment in enumerate(moments):
        (killed := Location.of(tmp_path / str(number))).write_many(moment.items())
        seen = visible(killed)
        assert len(set(seen.values())) == 1 and sorted(seen) == ["data", "header", "report"][: len(seen)]
        commit(killed, "again")
        assert sorted(killed.files()) == [".header.avng", "data", "header", "report"]


def test_a_failure_at_any_step_leaves_the_earlier_output(folder, monkeypatch):
    commit(folder, "old")
    before = contents(folder)

    def fail_once(steps, failing):
        steps.append(None)
        if len(steps) == failing:
            raise OSError(errno.EIO, "failed")

    for failing in range(1, 6):
        with monkeypatch.context() as patch, pytest.raises(OSError, match="failed"):
            with_steps(patch, partial(fail_once, [], failing))
            commit(folder, "new")
        assert contents(folder) == before


def test_a_folder_returns_if_the_new_one_cannot_take_its_place(tmp_path, monkeypatch):
    output, replace = Output(Location.of(tmp_path / "a.zarr"), STORE), os.replace
    output.file.write_many([("mark", b"old")])

    def refusing(source, target):
        if "/made/a.zarr" in str(source) and str(target) == output.file.url:
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    with pytest.raises(KeyboardInterrupt), output.staging() as stage:
        Location.of(stage.folder / "a.zarr/mark").write(b"new")
        output.commit({output.file: stage.folder / "a.zarr"}, stage)
    assert contents(output.file.parent) == {"a.zarr/mark": b"old"}


def test_data_reach_the_disk_before_their_name_does(tmp_path, monkeypatch):
    synced, fsync, file = {}, os.fsync, tmp_path / "header"

    def noting(descriptor):
        synced[os.fstat(descriptor).st_ino] = file.exists()
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", noting)
    commit(Location.of(tmp_path), "new", ["header"])
    assert synced[file.stat().st_ino] is False and synced[tmp_path.stat().st_ino] is True


def test_runs_at_once_take_turns(folder):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(partial(commit, folder), "abc"))
    assert len(set(visible(folder).values())) == 1 and len(folder.files()) == 4
    Output(folder / "header", NOTE).check([folder / "data", folder / "report"])


def test_a_rerun_clears_a_killed_run_s_stage_and_spares_a_living_one(tmp_path):
    program = (
        "import sys; from avng_dask.storage.location import Location; from avng_dask.storage.stages import Stage\n"
        "with Stage(Location.of(sys.argv[1])) as stage: print(stage.folder, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path / "header"], **pipes) as other:
        its_folder = other.stdout.readline().strip()
        commit(Location.of(tmp_path), "first")
        assert os.path.isdir(its_folder)
        other.kill()
    commit(Location.of(tmp_path), "second")
    assert not list(tmp_path.glob(".avng-*"))


def test_a_run_on_another_machine_is_dead_once_its_heartbeat_is_old(folder):
    output = Output(folder / "header", NOTE)
    with output.staging() as stage:
        prefix = stage.scratch.parent.name.rsplit("-", 3)[0]
    for process, age in ((1, 0), (2, stages.LEASE_S + 1)):
        beat = {"time": time.time() - age, "has_turn": bool(age)}
        (folder / f"{prefix}-00000000-{process}-00000000/heartbeat").write(json.dumps(beat))
    commit(folder, "new")
    assert [name for name in folder.files() if "/" in name] == [f"{prefix}-00000000-1-00000000/heartbeat"]


def test_a_run_that_was_taken_for_dead_commits_nothing(folder):
    output = Output(folder / "header", NOTE)
    with pytest.raises(PassingError, match="another has taken its place"), output.staging() as stage:
        stage.scratch.parent.remove_tree()
        output.commit({output.file: b"late"}, stage)
    assert not folder.files()
