import json
from datetime import date
from pathlib import Path

import pytest

import avng_dask
from avng_dask.campaign.ledger import Ledger
from avng_dask.storage.location import Location
from tests.support import avng, small_scene

LINES = [f"ang201602{day:02}t06{minute:02}00" for day in range(1, 11) for minute in range(5)]


def states(out, **options):
    return {line["flight_id"]: line["state"] for line in avng_dask.status(out, **options)}


@pytest.mark.slow
def test_fifty_lines_two_of_them_corrupt(tmp_path, cluster):
    out = tmp_path / "out"
    for line in LINES:
        avng_dask.ingest(small_scene().write(tmp_path / line, line), out, **cluster)
    (out / LINES[7] / "l1.zarr/radiance/c/0/0/0").write_bytes(b"junk")
    (out / LINES[30] / "l1.zarr/zarr.json").write_text("{")
    first = avng("reprocess", out, "--json")
    summary = json.loads(first.stdout)
    assert first.returncode == 1 and len(summary["published"]) == len(list(out.glob("*/item.json"))) == 48
    assert list(summary["failed"]) == [LINES[7], LINES[30]] and LINES[7] in first.stderr and LINES[30] in first.stderr
    assert len(json.loads((out / "catalog.json").read_text())["links"]) == 49
    before = {name: entry for name, entry in Location.of(out).files().items() if name.startswith("ang")}
    again = avng_dask.reprocess(out, **cluster)
    assert (len(again["current"]), again["published"], len(again["failed"])) == (48, [], 2)
    assert before.items() <= Location.of(out).files().items()
    assert [line for line, state in states(out).items() if state != "done"] == [LINES[7], LINES[30]]


@pytest.fixture
def out(tmp_path, cluster):
    for line, options in ((LINES[0], {"aod": 0.25}), (LINES[5], {})):
        avng_dask.process(small_scene().write(tmp_path / line, line), tmp_path / "out", **cluster, **options)
    return tmp_path / "out"


def test_filters_dry_run_and_pruning(out, cluster):
    old = avng_dask.info(out / LINES[5])["l2"]
    assert set(states(out).values()) == {"done"} and set(states(out, ozone=0.25).values()) == {"stale"}
    before = Location.of(out).files()
    assert avng_dask.reprocess(out, ozone=0.25, dry_run=True, lines=["*0201t*"])["stale"] == [LINES[0]]
    assert Location.of(out).files() == before
    assert avng_dask.reprocess(out, ozone=0.25, since=date(2016, 2, 2), **cluster)["published"] == [LINES[5]]
    assert avng_dask.info(out / LINES[5])["l2"] != old and avng_dask.open_l2(old).reflectance.notnull().all()
    assert len(avng_dask.reprocess(out, prune=True)["pruned"]) == 1 and not Path(old).exists()
    assert avng_dask.open_l2(out / LINES[5]).reflectance.notnull().all()


def test_a_line_keeps_its_measured_aod_until_reset(out, cluster, monkeypatch):
    monkeypatch.setattr("avng_dask.correction.provenance.ALGORITHM_VERSION", 999)
    assert len(avng_dask.reprocess(out, **cluster)["published"]) == 2
    assert avng_dask.info(out / LINES[0])["settings"] == {"aod": 0.25}
    assert avng_dask.reprocess(out, reset=True, **cluster)["published"] == [LINES[0]]
    assert avng_dask.info(out / LINES[0])["settings"] == {}


def test_a_running_line_is_listed_and_left_alone(out):
    with Ledger(Location.of(out)).tracking(LINES[0]):
        assert states(out)[LINES[0]] == "running"
        assert avng_dask.reprocess(out, ozone=0.2, dry_run=True)["running"] == [LINES[0]]
