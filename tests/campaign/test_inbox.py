import os

import pytest

import avng_dask
from avng_dask.campaign.catalogue import take_in_notes
from avng_dask.campaign.inbox import PATIENCE_S, Watcher
from avng_dask.campaign.uploads import list_inbox
from avng_dask.storage.location import Location
from tests.campaign.support import Inbox
from tests.formats.deliveries.support import gain_text, orthorectify, write_counts
from tests.support import refused, small_scene, upload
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


def states(inbox):
    return {line["flight_id"]: (line["state"], line["reason"]) for line in avng_dask.status(str(inbox.out))}


def test_a_growing_file_waits_then_gets_a_run_to_fail_in_then_runs_when_whole(tmp_path):
    inbox = Inbox(Location.of(tmp_path))
    image = small_scene().write(tmp_path / "in") / f"{LINE}_rdn_v2_img"
    whole = image.read_bytes()
    image.write_bytes(whole[:5000])
    assert inbox.look() == inbox.look(2) == []
    assert states(inbox)[LINE][0] == "waiting" and "cut off" in states(inbox)[LINE][1]
    assert inbox.look(PATIENCE_S) == [LINE]
    with refused("cut off"):
        inbox.run(error=avng_dask.AvngError("cut off"))
    assert inbox.look(9999) == [LINE] and states(inbox) == {LINE: ("failed", "cut off")}
    image.write_bytes(whole)
    assert inbox.look() == [LINE] and inbox.look(2) == [LINE, LINE]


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
    assert inbox.look() == ["ang20160101t000000", LINE]  # the first only to fail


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


def test_a_line_with_no_free_place_is_listed_as_waiting(tmp_path, s3):
    inbox, later = Inbox(s3, concurrency=1), "ang20170101t000000"
    for line in (LINE, later):
        upload(small_scene().write(tmp_path / line, line), inbox.place)
    assert inbox.look() == [LINE] and states(inbox)[later] == ("waiting", "queued behind other lines")


@pytest.mark.parametrize("restarts", [False, True])
def test_chmod_restarts_no_finished_line_but_other_bytes_under_the_old_time_do(restarts, tmp_path):
    inbox = Inbox(Location.of(tmp_path))
    image = small_scene().write(tmp_path / "in") / f"{LINE}_rdn_v2_img"
    assert inbox.look() == [] and inbox.look(2) == [LINE]
    inbox.run()
    inbox = Inbox(Location.of(tmp_path)) if restarts else inbox
    before, fingerprint = inbox.look(), list_inbox(inbox.place, inbox.out).uploads[LINE].fingerprint()
    while list_inbox(inbox.place, inbox.out).uploads[LINE].fingerprint() == fingerprint:  # a disk's clock is coarse
        for file in image.parent.iterdir():
            file.chmod(0o640)
    assert inbox.look() == inbox.look(9999) == before
    was, fingerprint = image.stat(), list_inbox(inbox.place, inbox.out).uploads[LINE].fingerprint()
    while list_inbox(inbox.place, inbox.out).uploads[LINE].fingerprint() == fingerprint:
        image.write_bytes(image.read_bytes()[:-4] + bytes(4))
        os.utime(image, ns=(was.st_atime_ns, was.st_mtime_ns))
    assert inbox.look() == before and inbox.look(2) == [*before, LINE]


@pytest.mark.parametrize("packed", [False, True])
def test_a_delivery_with_no_id_is_listed_until_it_is_renamed(packed, tmp_path, inbox, s3):
    files = {file.name.replace(LINE, "site"): file.read_bytes() for file in small_scene().write(tmp_path).iterdir()}
    files = {"site.tar.gz": b"x"} if packed else files
    inbox.place.write_many(files.items())
    inbox.watcher.follow(files)
    ((name, (state, reason)),) = states(inbox).items()
    assert name == str(inbox.place / ("site.tar.gz" if packed else "site_rdn_v2_img")) and state == "waiting"
    assert "no flight id. Rename it" in reason
    assert len(inbox.look(PATIENCE_S)) == 1
    for file, content in files.items():
        (inbox.place / file).remove()
        (inbox.place / LINE / file).write(content)
    assert Inbox(s3).look() == [LINE] and name not in states(inbox)


def test_every_file_that_no_line_reads_is_named_on_the_page(tmp_path, inbox):
    upload(small_scene().write(tmp_path), inbox.place)
    strays = ["ang20170101t000000.7z", "day 2/<b>notes.txt", "line.zarr/zarr.json", f"{LINE}_RGB.jpeg"]
    inbox.place.write_many((name, b"x") for name in [*strays, "field/targets.csv", ".DS_Store", "settings.toml"])
    inbox.look()
    assert list(inbox.watcher.unused.names) == [*strays[:2], "line.zarr", strays[3]]
    take_in_notes(inbox.out)
    assert b"<li>day 2/&lt;b&gt;notes.txt</li>" in (inbox.out / "index.html").read()


def own_settings(inbox, **general):
    (piece,) = list_inbox(inbox.place, inbox.out).uploads[LINE].pieces(avng_dask.Settings(**general))
    return piece.settings


@pytest.mark.parametrize(
    ("name", "applies"),
    [
        (f"a/{LINE}/rdn/settings.toml", True),
        (f"a/{LINE}/settings.toml", True),
        (f"a/{LINE}/rdn/{LINE}_settings.toml", True),
        ("a/settings.toml", False),
        (f"a/{LINE}/rdn/ang20170101t000000_settings.toml", False),
    ],
)
def test_settings_beside_a_delivery_win_over_the_services(name, applies, tmp_path):
    inbox = Inbox(Location.of(tmp_path))
    small_scene().write(tmp_path / "in/a" / LINE / "rdn")
    (inbox.place / name).write("\ufeffelevation = 820 # m\r\n".encode("utf-16"))
    settings = own_settings(inbox, elevation=5, ozone=0.25)
    assert (settings.elevation, settings.ozone) == (820 if applies else 5, 0.25)
    assert (name in list_inbox(inbox.place, inbox.out).unused().names) != applies


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('scheduler = "tcp://127.0.0.1:1"', "'scheduler' is none"),
        ('performance_report = "x.html"', "'performance_report' is none"),
        ('loc_file = "x"', "'loc_file' is none"),
        ("elevatoin = 3", "no setting 'elevatoin'"),
        ("elevation = 1e5", "setting 'elevation'"),
        ("elevation = ", "not valid TOML"),
        ('gains = "../../outside.csv"', "only files in its own folder"),
        ('gains = "{outside}"', "only files in its own folder"),
        ('gains = "link.csv"', "only files in its own folder"),
        ('atmosphere = ["s3://bucket/x"]', "only files in its own folder"),
        ('gains = "absent.csv"', "names absent.csv, which is not there"),
    ],
)
def test_settings_beside_a_delivery_reach_nothing_else(text, cause, tmp_path):
    folder, outside = small_scene().write(tmp_path / "in" / "day"), tmp_path / "outside.csv"
    outside.write_text("wavelength_nm,gain\n")
    (folder / "link.csv").symlink_to(outside)
    (folder / "settings.toml").write_text(text.format(outside=outside))
    with refused("settings.toml", cause):
        own_settings(Inbox(Location.of(tmp_path)))


def test_a_change_of_its_settings_or_of_their_files_runs_a_line_again(tmp_path, inbox):
    upload(small_scene().write(tmp_path), inbox.place / "day")
    inbox.look()
    inbox.run()
    (inbox.place / "day/settings.toml").write('gains = "gains.csv"')
    inbox.watcher.follow(["day/settings.toml"])
    assert inbox.started == [LINE] and "gains.csv" in states(inbox)[LINE][1]
    (inbox.place / "day/gains.csv").write("wavelength_nm,gain\n")
    assert inbox.look() == [LINE, LINE] and own_settings(inbox).gains == str(inbox.place / "day/gains.csv")


def test_by_hand_the_settings_beside_a_delivery_are_not_passed_over_in_silence(folder, tmp_path, cluster, caplog):
    (folder / "settings.toml").write_text("aod = 0.3")
    avng_dask.process(folder, tmp_path / "out", **cluster)
    assert "give it with --config" in caplog.text


def test_another_elevation_gives_another_product_from_the_same_l1(tmp_path, cluster):
    folder = orthorectify(tmp_path / "in")
    for file in [*folder.glob("*_loc*"), *folder.glob("*_igm*")]:
        file.unlink()
    for metres in (100, 820):
        product = avng_dask.process(folder, tmp_path / "out", elevation=metres, **cluster)
        assert float(avng_dask.open_l2(product).elevation.max()) == metres
