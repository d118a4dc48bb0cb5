import pytest

import avng_dask
from avng_dask.campaign.inbox import PATIENCE_S, Watcher
from avng_dask.campaign.ledger import Ledger
from avng_dask.storage.location import Location
from tests.campaign.support import Inbox
from tests.formats.deliveries.support import gain_text, orthorectify, write_counts
from tests.support import small_scene, upload
from tools.scenes import LINE


@pytest.fixture
def inbox(s3):
    return Inbox(s3)


@pytest.mark.parametrize("layout", ["raw", "orthorectified"])
def test_whichever_file_comes_last_starts_the_line(layout, tmp_path, s3):
    folder = small_scene().write(tmp_path) if layout == "raw" else orthorectify(tmp_path)
    needed = [
        file for file in sorted(folder.iterdir()) if layout == "raw" or not file.name.endswith(("obs", "obs.hdr"))
    ]
    for number, last in enumerate(needed):
        inbox = Inbox(s3 / str(number))
        upload(folder, inbox.place)
        (inbox.place / last.name).remove()
        assert inbox.look() == []
        (inbox.place / last.name).write(last.read_bytes())
        assert inbox.look() == inbox.look() == [LINE]


def test_raw_obs_does_not_start_a_line_whose_obs_ort_is_on_its_way(tmp_path, inbox):
    upload(orthorectify(tmp_path, obs_ort=False), inbox.place)
    assert inbox.look() == [] and inbox.look(PATIENCE_S) == [LINE]


def test_a_growing_file_waits_then_fails_then_runs_when_whole(tmp_path):
    inbox = Inbox(Location.of(tmp_path))
    image = small_scene().write(tmp_path / "in") / f"{LINE}_rdn_v2_img"
    whole = image.read_bytes()
    image.write_bytes(whole[:5000])
    for after, state in ((0, None), (2, "waiting"), (PATIENCE_S, "failed")):
        assert inbox.look(after) == []
        assert state is None or [
            (s["state"], "cut off" in s["reason"]) for s in avng_dask.status(tmp_path / "out")
        ] == [(state, True)]
    image.write_bytes(whole)
    assert inbox.look() == [] and inbox.look(2) == [LINE]


def test_a_done_line_runs_again_only_when_it_changes(tmp_path, inbox, s3):
    upload(small_scene().write(tmp_path), inbox.place)
    inbox.look()
    inbox.run()
    assert inbox.look(9999) == [LINE] and Inbox(s3).look() == []
    upload(small_scene().noisy(5).write(tmp_path), inbox.place)
    assert inbox.look() == [LINE, LINE]


@pytest.mark.parametrize(("error", "retried"), [(avng_dask.AvngError("bad"), False), (ConnectionError("down"), True)])
def test_only_passing_faults_are_retried_and_with_back_off(error, retried, tmp_path, inbox):
    upload(small_scene().write(tmp_path), inbox.place)
    for attempt, delay in enumerate((15, 30) if retried else (15,)):
        with pytest.raises(type(error)):
            inbox.run(error=error)
        assert len(inbox.look(delay - 5)) == attempt
        assert len(inbox.look(6)) == attempt + retried


def test_concurrency_is_bounded_and_a_lost_request_is_repeated(tmp_path, inbox):
    lines = [f"ang2016020{day}t060000" for day in range(1, 4)]
    for line in lines:
        upload(small_scene().write(tmp_path / line, line), inbox.place)
    assert inbox.look() == inbox.look(30) == lines[:2]
    assert inbox.look(40) == lines[:2] * 2
    inbox.run(lines[0])
    assert inbox.look()[4:] == [lines[2]]


def test_an_inbox_of_over_a_thousand_objects_is_listed_whole(tmp_path, inbox):
    inbox.place.write_many((f"a/{n}.txt", b"x") for n in range(1200))
    upload(small_scene().write(tmp_path), inbox.place / "z")
    assert len(inbox.place.files()) == 1206 and inbox.look() == [LINE]


def test_counts_wait_for_their_gain_file(tmp_path, inbox):
    write_counts(small_scene().write(tmp_path))
    upload(tmp_path, inbox.place)
    assert inbox.look() == []
    (inbox.place / f"{LINE}_rdn_v2_gain").write(gain_text())
    assert inbox.look() == [LINE]


def test_two_archives_of_one_line_hold_up_no_other(tmp_path, inbox):
    for suffix in (".zip", ".tar.gz"):
        (inbox.place / f"ang20160101t000000{suffix}").write(b"x")
    upload(small_scene().write(tmp_path), inbox.place)
    assert inbox.look() == [LINE]
    assert "2 archives" in Ledger(inbox.out).read("ang20160101t000000").reason


def listed(proxy, inbox):
    """The prefixes within the inbox that were listed since the last call."""
    root = inbox.place.url.split("/", 3)[3] + "/"
    found = {seen.key.removeprefix(root) for seen in proxy.requests if seen.action == "list" and root in seen.key}
    proxy.requests.clear()
    return found


def test_an_event_costs_the_same_however_many_lines_lie_in_the_inbox(tmp_path, s3, proxy):
    costs = []
    for count in (2, 30):
        inbox = Inbox(s3 / str(count), concurrency=1)
        inbox.place.write_many((f"ang20150101t0000{second:02}.tar.gz", b"x") for second in range(count))
        inbox.look()
        upload(small_scene().write(tmp_path), inbox.place / "day 2")
        proxy.requests.clear()
        inbox.watcher.follow([f"day 2/{LINE}_rdn_v2_img"])
        costs.append(len(proxy.requests))
        assert listed(proxy, inbox) == {"ang20150101t000000", f"day 2/{LINE}"}
    assert costs[0] == costs[1]


def test_events_alone_gather_a_line_from_several_folders_and_work_off_a_queue(tmp_path, s3, proxy):
    inbox, later = Inbox(s3, concurrency=1), "ang20170101t000000"
    for file in small_scene().write(tmp_path).iterdir():
        assert inbox.started == []
        name = f"{file.stem[-3:]}/{file.name}"
        (inbox.place / name).write(file.read_bytes())
        inbox.watcher.follow([name])
    (inbox.place / f"{later}.zip").write(b"x")
    inbox.watcher.follow([f"{later}.zip"])
    assert inbox.started == [LINE] and "" not in listed(proxy, inbox)
    assert inbox.watcher.prefixes(LINE) == [f"{kind}/{LINE}" for kind in ("img", "loc", "obs")]
    inbox.run()
    inbox.watcher.follow()
    assert inbox.started == [LINE, later]


def test_a_line_that_waits_is_looked_at_again_with_no_event(tmp_path, inbox):
    upload(orthorectify(tmp_path, obs_ort=False), inbox.place)
    due = inbox.watcher.follow([f"{LINE}_rdn_v2_img"])
    assert inbox.started == [] and 0 < due <= PATIENCE_S
    inbox.ahead += PATIENCE_S
    inbox.watcher.follow()
    assert inbox.started == [LINE]


def test_names_of_no_line_or_outside_the_inbox_cause_no_request(s3, proxy):
    watcher = Watcher(s3, s3 / "out", avng_dask.Settings(), 1, pytest.fail)
    watcher.follow(["notes.txt", f"../other/{LINE}.zip", f"/{LINE}.zip", f"out/{LINE}/item.json"])
    assert proxy.requests == []
