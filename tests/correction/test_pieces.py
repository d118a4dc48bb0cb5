"""Deliveries that share a flight id: a correction replaces its piece, and other ground is kept beside it."""

import shutil
from contextlib import nullcontext

import numpy as np
import pytest

import avng_dask
from avng_dask.campaign.uploads import check_complete, list_inbox
from avng_dask.correction.pieces import Ground, Placing
from avng_dask.correction.plan import Request
from avng_dask.correction.sources import Staging, find_source
from avng_dask.raster.line import Obs, Placement
from avng_dask.storage.location import Location
from tests.campaign.support import Inbox
from tests.support import digests, refused, small_scene
from tools.scenes import LINE

SECOND = f"{LINE}_p2"
ROW_DEGREES = 4.5e-5


def moved(rows, seed=0):
    """The small scene, which has six rows, so many rows further south."""
    scene = small_scene().noisy(seed)
    scene.loc[:, 1] -= rows * ROW_DEGREES
    return scene


def stored(out):
    return sorted(file.parent.parent.name for file in out.glob("*/l1*.zarr/zarr.json"))


def test_other_ground_is_kept_beside_the_first_and_said_to_be(cluster, tmp_path, caplog):
    out = tmp_path / "out"
    first = avng_dask.process(moved(0).write(tmp_path / "a"), out, aod=0.2, **cluster)
    before = digests(first.product)
    second = avng_dask.process(moved(6).write(tmp_path / "b"), out, aod=0.2, **cluster)
    assert second.product == str(out / SECOND) and digests(first.product) == before
    assert f"Both are kept, and this one is {SECOND}" in caplog.text
    assert "Both are kept" in Location(second.report).read().decode()
    assert [(row["flight_id"], row["state"]) for row in avng_dask.status(out)] == [(LINE, "done"), (SECOND, "done")]
    assert SECOND in (out / "catalog.json").read_text()
    assert avng_dask.mosaic(out, resolution=5, brdf=False).sizes["y"] >= 12

    again = avng_dask.process(tmp_path / "b", out, aod=0.2, **cluster)
    assert again.l2 == second.l2 and "ingest" not in again.seconds
    corrected = avng_dask.process(moved(7, seed=1).write(tmp_path / "b"), out, aod=0.2, **cluster)
    assert corrected.product == second.product and corrected.l2 != second.l2
    assert stored(out) == [LINE, SECOND] and digests(first.product) == before
    assert not list(out.glob(".status/pieces/*"))


def test_a_piece_with_no_l1_is_known_by_its_published_outline(cluster, tmp_path):
    def process(name, rows):
        source = moved(rows).write(tmp_path / name)
        return Location(avng_dask.process(source, tmp_path / "out", aod=0.2, keep_l1=False, **cluster).product).name

    assert [process("a", 0), process("b", 600), process("c", 1)] == [LINE, SECOND, LINE]


def test_deliveries_that_race_for_an_empty_out_get_a_piece_each(tmp_path):
    out, settings = Location.of(tmp_path / "out"), avng_dask.Settings()

    def place(name, rows):
        found = find_source(Location.of(moved(rows).write(tmp_path / name)))
        return Placing(out).placed(Request.of(found, out, settings).open(Staging(out), pytest.fail)).info.line

    placed = [place("a", 0), place("b", 6), place("c", 12), place("d", 6), place("e", 0)]
    assert placed == [LINE, SECOND, f"{LINE}_p3", SECOND, LINE]


def test_archives_of_one_flight_are_pieces_unless_they_cover_the_same_ground(cluster, tmp_path):
    for name, rows in {"a": 0, "b": 6, "c": 0}.items():
        shutil.make_archive(tmp_path / "in" / f"{LINE}_{name}", "tar", moved(rows).write(tmp_path / name))
    with refused("2 were published", "two of its archives cover the same ground"):
        avng_dask.process(tmp_path / "in", tmp_path / "out", all_lines=True, aod=0.2, **cluster)
    assert stored(tmp_path / "out") == [LINE, SECOND]


@pytest.mark.parametrize(
    ("rows", "absent", "cause"),
    [(6, "none", None), (0, "none", "2 radiance files"), (6, "*_obs*", "have only this file of its kind")],
)
def test_the_service_takes_two_whole_pieces_but_not_two_versions(rows, absent, cause, tmp_path):
    inbox = Inbox(Location.of(tmp_path))
    moved(0).write(tmp_path / "in/a")
    for file in moved(rows).write(tmp_path / "in/b").glob(absent):
        file.unlink()
    inbox.look()
    assert inbox.look(2) == ([] if absent != "none" else [LINE])  # a missing file may yet arrive
    with refused(cause) if cause else nullcontext():
        for piece in list_inbox(inbox.place, inbox.out).uploads[LINE].pieces(avng_dask.Settings()):
            check_complete(piece, is_recent=False)


def ground(first, last, east=0.0, lines=4000, samples=600, longitude=73.0):
    """Rows `first` to `last` of a flight that heads south-east and wobbles, moved `east` by so many pixels."""

    def read(start, _stop):
        row = first + start * (last - first) / lines
        column = np.arange(samples)[None] + east + row / 2 + 10 * np.sin(row / 50)
        x, y = (longitude + ROW_DEGREES * column + 180) % 360 - 180, np.full_like(column, 23 - ROW_DEGREES * row)
        return Placement(np.ones((1, len(Obs), samples)), x, y, np.zeros_like(x), np.zeros_like(x))

    return Ground.of(read, lines, samples)


@pytest.mark.parametrize("longitude", [73, 179.95])
@pytest.mark.parametrize(
    ("first", "last", "east", "replaces"),
    [
        (0, 4000, 0, True),
        (50, 3950, 10, True),  # trimmed, with better geolocation
        (-4000, 8000, 0, True),  # the whole, after a part
        (4000, 8000, 0, False),
        (1000, 5000, 0, False),
        (0, 2000, 0, False),  # a part, after the whole
        (0, 4000, 600, False),  # beside it, though their boxes overlap
    ],
)
def test_only_a_delivery_that_covers_the_ground_replaces_it(first, last, east, replaces, longitude):
    assert (
        ground(first, last, east, longitude=longitude).covers(ground(0, 4000, longitude=longitude).outline) == replaces
    )
