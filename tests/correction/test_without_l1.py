"""`keep_l1=false`: the same L2, and no second copy of the radiance."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import avng_dask
from avng_dask.raster.products.product import Run
from avng_dask.simulation import surfaces
from avng_dask.storage.location import Location
from tests.support import avng, digests, refused, small_scene
from tools.scenes import LINE, NM

pytestmark = pytest.mark.slow


@pytest.fixture
def delivery(tmp_path):
    return small_scene().write(tmp_path / LINE)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def assets(result):
    item = json.loads(Path(result, "item.json").read_text())
    assert all(Path(result, asset["href"]).exists() for asset in item["assets"].values())
    return item["assets"].keys() & {"l1", "geometry"}


def state(out, **options):
    (line,) = avng_dask.status(out, **options)
    return line["state"], "needs the delivery" in line["reason"]


def test_the_same_l2_and_angles_with_no_radiance(delivery, out, tmp_path, cluster):
    kept = avng_dask.process(delivery, tmp_path / "kept", **cluster)
    result = avng_dask.process(delivery, out, keep_l1=False, **cluster)
    assert digests(result.l2) == digests(kept.l2) and result.l1 is None and assets(result) == {"geometry"}
    assert not any("radiance" in name or "l1" in name for name in Location.of(out).files())
    placements = (Run.find(each).placed_by().read_placement(0, 6) for each in (result, kept))
    for ours, theirs in zip(*placements, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_whatever_needs_the_radiance_says_so(delivery, out, tmp_path, cluster):
    result = avng_dask.process(delivery, out, keep_l1=False, **cluster)
    assert state(out) == ("done", False) and state(out, ozone=0.25) == ("stale", True)
    assert avng_dask.reprocess(out, prune=True, **cluster)["current"] == [LINE] and assets(result) == {"geometry"}
    assert "needs the delivery" in avng_dask.reprocess(out, ozone=0.25, **cluster)["failed"][LINE]
    with refused(LINE, "keep_l1=false", "needs the delivery"):
        avng_dask.process(result.product, out, aod=0.3, **cluster)
    np.savetxt(tmp_path / "soil.txt", np.column_stack([NM, surfaces.soil(NM)]))
    table = tmp_path / "soil.csv"
    table.write_text("name,latitude,longitude,time,quantity,file\nsoil,23,73,2016-02-10T06:15Z,reflectance,soil.txt")
    with refused(LINE, "calibration needs the delivery"):
        avng_dask.calibrate(result, table, aod=0.2)
    assert len(avng_dask.validate(result, table)["matchups"]) == 1


def test_a_finished_line_is_not_read_again_and_can_get_its_l1_later(delivery, out, cluster):
    packed = shutil.make_archive(delivery, "gztar", delivery)
    first = avng_dask.process(packed, out, keep_l1=False, **cluster)
    assert not Location.of(out / ".staging").files()
    assert list(avng_dask.process(packed, out, keep_l1=False, **cluster).seconds) == ["publish"]
    assert list(avng_dask.process(delivery, out, keep_l1=False, **cluster).seconds) == ["ingest", "publish"]
    assert list(avng_dask.process(delivery, out, keep_l1=False, **cluster).seconds) == ["publish"]
    later = avng_dask.process(delivery, out, **cluster)
    assert later.l2 == first.l2 and list(later.seconds) == ["ingest", "publish"] and assets(later) == {"l1"}
    assert avng_dask.reprocess(out, ozone=0.25, **cluster)["published"] == [LINE]


def test_an_l1_that_was_kept_stays_and_is_used(delivery, out, cluster):
    first = avng_dask.process(delivery, out, **cluster)
    before = Location.of(first.l1).files()
    second = avng_dask.process(delivery, out, keep_l1=False, aod=0.3, **cluster)
    assert second.l1 == first.l1 and Location.of(first.l1).files() == before and assets(second) == {"l1"}


def test_an_outdated_l1_stays_but_never_undoes_a_correction(delivery, out, tmp_path, cluster):
    first = avng_dask.process(delivery, out, **cluster)
    before = Location.of(first.l1).files()
    second = avng_dask.process(small_scene().noisy(5).write(tmp_path / "new"), out, keep_l1=False, **cluster)
    assert second.l1 is None and assets(second) == {"geometry"} and state(out) == ("done", False)
    assert avng_dask.reprocess(out, prune=True, **cluster)["current"] == [LINE]
    assert list(avng_dask.reprocess(out, ozone=0.25, **cluster)["failed"]) == [LINE]
    for source in (first.product, first.l1):
        with refused("needs the delivery"):
            avng_dask.process(source, out, **cluster)
    assert Location.of(first.l1).files() == before and avng_dask.info(second)["l2"] == second.l2
    back = avng_dask.process(delivery, out, **cluster)
    assert (back.l1, back.l2) == (first.l1, first.l2) and state(out, ozone=0.25) == ("stale", False)


def test_the_command_line(delivery, out, cluster):
    run = avng("process", delivery, out, "--set", "keep_l1=false", "--json", "--scheduler", cluster["scheduler"])
    assert run.returncode == 0 and json.loads(run.stdout)["l1"] is None
    again = avng("reprocess", out, "--set", "ozone=0.25")
    assert again.returncode == 1 and "needs the delivery" in again.stderr and "Traceback" not in again.stderr
