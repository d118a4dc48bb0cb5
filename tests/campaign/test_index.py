"""Searching an archive, and its STAC collection."""

import json
import shutil
from datetime import date

import pystac
import pytest

import avng_dask
from avng_dask.campaign import reprocessing
from avng_dask.campaign.catalogue import take_in_notes
from avng_dask.campaign.ledger import Ledger, Record
from avng_dask.raster.products.product import Product
from avng_dask.simulation import surfaces
from avng_dask.storage.location import Location
from tests.campaign.support import FAR, FIRST, SECOND, flat_scene
from tests.support import avng, refused, small_scene
from tests.validation.support import FINE, NOW, targets

pytestmark = pytest.mark.slow

BROKEN = "ang20160301t060000"


def found(out, **filters):
    return [line["flight_id"] for line in avng_dask.status(str(out), **filters)]


def fail(out, line=BROKEN):
    with refused("broken"), Ledger(Location.of(out)).tracking(line):
        raise avng_dask.AvngError("broken")


@pytest.mark.parametrize(
    ("filters", "lines"),
    [
        ({"bbox": (72.9, 22.9, 73.1, 23.1)}, [FIRST, SECOND]),
        ({"bbox": (73.00005, 22.9999, 73.00005, 22.9999)}, [FIRST]),
        ({"bbox": (10, 10, 11, 11)}, []),
        ({"start": "2016-02-11"}, [SECOND, FAR, BROKEN]),
        ({"start": date(2016, 2, 11), "end": date(2016, 2, 11)}, [SECOND]),
        ({"verdict": "poor"}, [FAR]),
        ({"verdict": "good, check", "end": "2016-02-10"}, [FIRST]),
        ({"state": ["failed"]}, [BROKEN]),
        ({"state": "stale"}, []),
        ({"state": "stale", "end": "2016-02-10", "ozone": 0.25}, [FIRST]),
    ],
)
def test_filters(filters, lines, campaign):
    fail(campaign)
    assert found(campaign, **filters) == lines


def test_a_search_opens_no_line_and_agrees_with_examining_them(campaign, monkeypatch):
    examined, read, usual = avng_dask.status(campaign), [], Location.read
    monkeypatch.setattr(Location, "read", lambda self, *span: (read.append(self.name), usual(self, *span))[1])
    assert avng_dask.status(campaign, start="2000-01-01") == examined and read == ["rows.json"]
    item = json.loads((campaign / FIRST / "item.json").read_text())
    assert (examined[0]["bbox"], examined[0]["start"]) == (item["bbox"], "2016-02-10T06:12:39.600000Z")
    assert examined[0]["aod550"] == pytest.approx(0.2, abs=0.001)


def test_the_command_searches_and_refuses_what_it_cannot(three_lines):
    said = avng("status", three_lines, "--bbox", "73.9,22,74.1,24", "--verdict", "poor", "--json", check=True).stdout
    assert [line["flight_id"] for line in json.loads(said)["lines"]] == [FAR]
    with refused("verdict", "'bad'", "good"):
        found(three_lines, verdict="bad")


def test_a_search_sees_what_no_writer_has_listed(campaign, tmp_path, cluster, monkeypatch):
    shutil.move(campaign / FAR, tmp_path)
    avng_dask.ingest(flat_scene(1e-6).noisy(3).write(tmp_path / "revised"), campaign, **cluster)
    assert (found(campaign, state="stale"), found(campaign, state="done")) == ([FIRST], [SECOND])
    monkeypatch.setattr("avng_dask.correction.provenance.ALGORITHM_VERSION", 999)
    assert found(campaign, state="stale") == [FIRST, SECOND]


def test_a_killed_run_does_not_stay_running(campaign, monkeypatch):
    Ledger(Location.of(campaign)).write(BROKEN, Record("running", attempts=1))
    assert take_in_notes(Location.of(campaign)).rows[BROKEN].state == "running"
    monkeypatch.setattr("avng_dask.campaign.ledger.SILENCE_S", -1)
    assert [line["reason"] for line in avng_dask.status(campaign, state="failed")] == ["interrupted"]


def test_lines_that_process_refuses_on_sight_are_on_the_page(tmp_path, cluster):
    flat_scene().write(tmp_path / "in")
    (flat_scene().write(tmp_path / "in", BROKEN) / f"{BROKEN}_rdn_v2_img").write_bytes(b"short")
    with refused("1 of 2 lines failed"):
        avng_dask.process(tmp_path / "in", tmp_path / "out", all_lines=True, **cluster)
    assert found(tmp_path / "out", state="failed") == [BROKEN]
    assert "1 failed" in (page := (tmp_path / "out/index.html").read_text()) and "cut off" in page


def test_pystac_reads_the_collection_and_its_items(campaign):
    collection = pystac.Collection.from_file(campaign / "collection.json")
    first, _, far = collection.get_items()
    west, _, east, _ = collection.extent.spatial.bboxes[0]
    assert (west, east) == (first.bbox[0], far.bbox[2]) and first.get_collection().id == collection.id
    assert collection.extent.temporal.intervals[0] == [first.datetime, far.common_metadata.end_datetime]
    facts = avng_dask.info(campaign / FAR)
    assert far.properties["avng:verdict"] == facts["verdict"] == "poor"
    assert (far.properties["view:sun_elevation"], far.properties["view:sun_azimuth"]) == (55, 150)
    assert (
        far.properties["avng:aod550"] == pytest.approx(0.2, abs=0.001) and 1 < far.properties["avng:water_vapour"] < 3
    )


def test_field_data_that_lower_the_verdict_lower_the_items(campaign, tmp_path):
    table = targets(tmp_path, ("wrong", 2, 1, NOW, "reflectance", surfaces.soil(FINE) + 0.2))
    assert avng_dask.validate(campaign / FIRST, table)["verdict"] == "poor"
    assert json.loads((campaign / FIRST / "item.json").read_text())["properties"]["avng:verdict"] == "poor"
    assert found(campaign, verdict="poor") == [FIRST, FAR]


def test_foreign_listings_are_kept_and_ours_go_beside_them(folder, tmp_path, cluster, caplog):
    out, names = tmp_path / "out", ("index.html", "catalog.json", "collection.json")
    out.mkdir()
    for name in names:
        (out / name).write_text("theirs")
    product = avng_dask.process(folder, out, **cluster)
    assert all((out / name).read_text() == "theirs" for name in names) and "ours is avng-index.html" in caplog.text
    (item,) = pystac.Collection.from_file(out / "avng-collection.json").get_items()
    assert item.get_parent().id == "avng-dask" and FIRST in (out / "avng-index.html").read_text()
    assert f'href="../../avng-index.html#{FIRST}"' in Location.of(product.report).read().decode()


def test_publishing_asks_the_store_for_no_listing_of_every_line(s3, proxy, tmp_path, cluster):
    out = s3 / "out"
    avng_dask.process(small_scene().write(tmp_path / "a", SECOND), str(out), **cluster)
    proxy.requests.clear()
    avng_dask.process(small_scene().write(tmp_path / "b"), str(out), **cluster)
    root = out.url.split("/", 3)[3] + "/"
    whole = [seen for seen in proxy.requests if seen.key == root and seen.query.get("max-keys") != "1"]
    assert whole == [] and not any(SECOND in seen.key for seen in proxy.requests)


def test_the_nightly_run_spares_the_settings_that_came_with_a_delivery(campaign, cluster):
    reprocessing.note_own_settings(Product(Location.of(campaign / FIRST)), ["aod"])
    settings, every = avng_dask.Settings(aod=0.3, **cluster), reprocessing.Filter()
    nightly = reprocessing.reprocess(Location.of(campaign), settings, every, None, dry_run=True, spare_own=True)
    assert (nightly["current"], nightly["stale"]) == ([FIRST], [SECOND, FAR])
    assert FIRST in avng_dask.reprocess(campaign, aod=0.3, dry_run=True)["stale"]
