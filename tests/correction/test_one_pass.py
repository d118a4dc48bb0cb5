"""A long line is surveyed by a tenth of its rows, and then written as L1 and L2 in one pass."""

import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.correction import line
from avng_dask.correction.plan import L1Stage
from avng_dask.correction.sources import find_source
from avng_dask.engine import retries
from avng_dask.engine.cluster import connect
from avng_dask.engine.runner import Runner
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.raster.image import FileVariable
from avng_dask.raster.products.l1 import L1
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation.flight import LINE, Flight
from avng_dask.storage.location import Location
from tests.correction.support import before_writing, deny, forbid_solving
from tests.support import digests, edit, refused, upload
from tools.servers import wait_for

pytestmark = pytest.mark.slow

LINES, BANDS, SAMPLES = 243, 425, 64
SKIPPED_ROW = 101


@pytest.fixture(scope="module", autouse=True)
def small_lines_are_long():
    """The cluster's workers are threads of this process."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("avng_dask.correction.survey.MAX_UNTHINNED_ROWS", 100)
        patch.setattr("avng_dask.correction.survey.LAYER_ROWS", 20)
        patch.setattr("avng_dask.layers.plumes.LAYER_ROWS", 20)
        patch.setattr("avng_dask.retrieval.grids.ENOUGH_CELLS", 50)
        patch.setattr("avng_dask.correction.survey.MAX_CACHED_PIXELS", 0)
        patch.setattr("avng_dask.correction.scene.CELL_ROWS_IN_CHUNK", 3)
        patch.setattr("avng_dask.retrieval.adjacency.VALUES_IN_GROUP", 10_000)
        yield


@pytest.fixture(scope="module")
def delivery(tmp_path_factory):
    return Flight(LINES, SAMPLES).write(tmp_path_factory.mktemp("long") / LINE)


@pytest.fixture(scope="module")
def clean(delivery, tmp_path_factory, cluster, small_lines_are_long):
    """Read-only."""
    return avng_dask.process(delivery, tmp_path_factory.mktemp("clean"), **cluster)


@pytest.fixture
def corrected(delivery, tmp_path):
    """It differs only in a row that the survey skips."""
    folder = shutil.copytree(delivery, tmp_path / "corrected")
    image(folder)[SKIPPED_ROW] *= 1.1
    return folder


@pytest.fixture
def rows_read(monkeypatch):
    counts, from_file, from_l1 = Counter(), FileVariable.read_into, L1.read

    def counted(name, usual):
        def read(self, start, out):
            counts[name] += len(out) * (out.shape[1] == BANDS)
            return usual(self, start, out)

        return read

    monkeypatch.setattr(FileVariable, "read_into", counted("delivery", from_file))
    monkeypatch.setattr(L1, "read", counted("L1", from_l1))
    return counts


def image(folder):
    return np.memmap(next(folder.glob("*_img")), "f4", "r+").reshape(LINES, BANDS, -1)


def key(result):
    return Path(result.l2).parent.name


def names(result):
    return set(Location.of(result.product).files())


def as_bsq(folder):
    np.ascontiguousarray(image(folder).transpose(1, 0, 2)).tofile(next(folder.glob("*_img")))
    edit(next(folder.glob("*_img.hdr")), "interleave = bil", "interleave = bsq")
    return folder


def test_the_delivery_is_read_little_more_than_once_and_l1_never(delivery, tmp_path, cluster, rows_read):
    result = avng_dask.process(delivery, tmp_path, **cluster)
    assert rows_read == {"delivery": LINES + 25 + 5}  # the pass, the survey, and the inspection
    assert xr.open_zarr(result.l1).radiance.values.tobytes() == image(delivery).tobytes()
    assert list(result.seconds) == ["ingest", "scene", "correct", "publish"]
    assert not any(Path(name).name.startswith(".") or name.endswith("scene.npz") for name in names(result))
    assert not any("surroundings" in name for name in names(result))
    rows_read.clear()
    assert list(avng_dask.process(delivery, tmp_path, **cluster).seconds) == ["publish"]
    assert rows_read == {"delivery": 5} and [found["state"] for found in avng_dask.status(tmp_path)] == ["done"]


def test_a_band_sequential_delivery_is_read_once(delivery, clean, tmp_path, cluster, rows_read):
    result = avng_dask.process(as_bsq(shutil.copytree(delivery, tmp_path / "bsq")), tmp_path / "out", **cluster)
    assert rows_read["delivery"] == LINES + 5 and digests(result.l2) == digests(clean.l2)


@pytest.mark.parametrize(("margin", "products"), [(0, "ch4"), (70, "")])
def test_every_way_in_gives_the_same_key_and_bytes(margin, products, tmp_path, cluster, s3):
    folder, options = Flight(LINES, SAMPLES, margin=margin).write(tmp_path / LINE), {"products": products, **cluster}
    first = avng_dask.process(folder, tmp_path / "a", **options)
    others = [
        avng_dask.process(first.l1, tmp_path / "b", **options),
        avng_dask.process(shutil.make_archive(tmp_path / LINE, "tar", folder), tmp_path / "c", **options),
        avng_dask.process(upload(folder, s3 / "in"), str(s3 / "out"), chunk_rows=160, **options),
        avng_dask.process(folder, tmp_path / "d", keep_l1=False, **options),
    ]
    assert all(key(other) == key(first) and digests(other.l2) == digests(first.l2) for other in others)
    stored = avng_dask.open_l2(first)
    for variable in stored.variables.values():
        variable.attrs.pop("stored_chunks", None)
    lazy = avng_dask.correct(avng_dask.open_delivery(folder), products=products)
    xr.testing.assert_identical(lazy.compute(), stored.compute())


def test_neither_stored_chunks_nor_layers_change_the_reflectance(delivery, clean, tmp_path, cluster, monkeypatch):
    usual = avng_dask.open_l2(clean)
    with_slopes = avng_dask.open_l2(avng_dask.process(delivery, tmp_path / "a", products="snow", **cluster))
    np.testing.assert_array_equal(with_slopes.reflectance, usual.reflectance)
    monkeypatch.setattr("avng_dask.raster.line.BLOCK_ROWS", 20)
    xr.testing.assert_equal(avng_dask.open_l2(avng_dask.process(delivery, tmp_path / "b", **cluster)), usual)


def test_the_thinned_scene_is_near_the_whole_one(delivery, clean, tmp_path, cluster, monkeypatch):
    monkeypatch.setattr("avng_dask.correction.survey.MAX_UNTHINNED_ROWS", LINES)
    thinned, whole = avng_dask.open_l2(clean), avng_dask.open_l2(avng_dask.process(delivery, tmp_path, **cluster))
    np.testing.assert_array_equal(thinned.time, whole.time)
    difference = abs(thinned - whole.drop_vars("time")).sel(wavelength=whole.good_band)
    assert 0 < difference.aod550.mean() < 0.03 and difference.water_vapour.mean() < 0.01
    assert difference.reflectance.mean() < 0.001


def test_a_line_with_data_only_in_rows_that_the_survey_skips(delivery, tmp_path, bench):
    folder = shutil.copytree(delivery, tmp_path / "sparse")
    image(folder)[np.arange(LINES) != 121] = -9999
    assert bench.l2(folder, products="ch4").reflectance[50].notnull().sum() == SAMPLES


def test_a_correction_to_skipped_rows_never_harms_the_published_run(delivery, corrected, tmp_path, cluster):
    first = avng_dask.process(delivery, tmp_path / "out", **cluster)
    before = Location.of(first.l2).parent.files()
    second = avng_dask.process(corrected, tmp_path / "out", **cluster)
    assert key(second) != key(first) and Location.of(first.l2).parent.files() == before
    blue = 20  # a row's edges move its neighbours' water vapour, which does not absorb here
    changed = (avng_dask.open_l2(second).reflectance[blue] != avng_dask.open_l2(first.l2).reflectance[blue]).any("x")
    assert np.flatnonzero(changed).tolist() == [SKIPPED_ROW]
    assert avng_dask.reprocess(tmp_path / "out", **cluster)["current"] == [LINE]
    again = avng_dask.process(delivery, tmp_path / "out", **cluster)
    assert again.l2 == first.l2 and "correct" not in again.seconds


def test_two_such_deliveries_at_once_never_share_a_run(delivery, corrected, clean, tmp_path, cluster, monkeypatch):
    rival, out = [], tmp_path / "out"
    with ThreadPoolExecutor(1) as pool:

        def race():
            rival.append(pool.submit(avng_dask.process, corrected, out, **cluster).result())

        before_writing(monkeypatch, "overview.npz", race)
        monkeypatch.setattr(retries, "RETRY_DELAYS_S", ())
        with refused("another run ingested other data meanwhile"):
            avng_dask.process(delivery, out, **cluster)
    assert digests(out / LINE / key(clean) / "l2.zarr") == digests(clean.l2)
    assert key(rival[0]) != key(clean) and avng_dask.info(out / LINE)["l2"] == rival[0].l2


def test_two_runs_of_one_delivery_at_once(delivery, clean, tmp_path, cluster):
    with ThreadPoolExecutor(2) as pool:
        results = list(
            pool.map(lambda rows: avng_dask.process(delivery, tmp_path, chunk_rows=rows, **cluster), (80, 160))
        )
    assert all(key(result) == key(clean) and digests(result.l2) == digests(clean.l2) for result in results)
    assert digests(results[0].l1) == digests(clean.l1)


UNSOLVED = "surroundings/0/c/0/", "scene.npz"


@pytest.mark.parametrize("part", [*UNSOLVED, "radiance/c/5/", "l1.zarr/zarr.json", "l2.zarr/zarr.json", "item.json"])
def test_a_run_that_stopped_ends_as_a_clean_one(part, delivery, clean, tmp_path, cluster, monkeypatch):
    before_writing(monkeypatch, part, deny)
    with pytest.raises(PermissionError):
        avng_dask.process(delivery, tmp_path, **cluster)
    assert not (tmp_path / LINE / "item.json").exists()
    if part not in UNSOLVED:
        forbid_solving(monkeypatch)
    result = avng_dask.process(delivery, tmp_path, **cluster)
    assert names(result) == names(clean)
    assert digests(result.l2) == digests(clean.l2) and digests(result.l1) == digests(clean.l1)


@pytest.mark.parametrize("spoil", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:-9])])
def test_a_saved_scene_that_lost_a_part_is_solved_again(spoil, delivery, clean, tmp_path, cluster, monkeypatch):
    before_writing(monkeypatch, "radiance/c/5/", deny)
    with pytest.raises(PermissionError):
        avng_dask.process(delivery, tmp_path, **cluster)
    spoil(tmp_path / LINE / key(clean) / "surroundings/0/c/2/0/0")
    monkeypatch.setattr(retries, "RETRY_DELAYS_S", (0,))
    result = avng_dask.process(delivery, tmp_path, **cluster)
    assert names(result) == names(clean) and digests(result.l2) == digests(clean.l2)


def test_a_run_ends_well_though_a_racing_one_took_its_scene_away(delivery, clean, tmp_path, cluster, monkeypatch):
    submit = Runner.submit_each

    def be_overtaken_at_the_pass(self, stage, *arguments):
        if stage == "correct":
            monkeypatch.setattr(Runner, "submit_each", submit)
            avng_dask.process(delivery, tmp_path, **cluster)
        return submit(self, stage, *arguments)

    monkeypatch.setattr(Runner, "submit_each", be_overtaken_at_the_pass)
    monkeypatch.setattr(retries, "RETRY_DELAYS_S", (0,))
    result = avng_dask.process(delivery, tmp_path, **cluster)
    assert names(result) == names(clean)
    assert digests(result.l2) == digests(clean.l2) and digests(result.l1) == digests(clean.l1)


def test_groups_of_bands_hardly_change_the_background(delivery, clean, tmp_path, cluster, monkeypatch):
    monkeypatch.setattr("avng_dask.retrieval.adjacency.VALUES_IN_GROUP", 10**9)
    whole, grouped = map(avng_dask.open_l2, (avng_dask.process(delivery, tmp_path, **cluster), clean))
    assert abs(whole.reflectance - grouped.reflectance)[whole.good_band.values].max() < 1.5e-4


def test_a_stored_background_gives_what_one_in_memory_does(delivery, clean, tmp_path, cluster, monkeypatch):
    monkeypatch.setattr("avng_dask.correction.scene.is_long", lambda info: False)
    assert digests(avng_dask.process(delivery, tmp_path, **cluster).l2) == digests(clean.l2)


@pytest.mark.parametrize("part", ["radiance/c/5/", "l2.zarr/zarr.json"])
def test_the_correction_alone_can_be_tried_again_as_the_flow_does(
    part, delivery, clean, tmp_path, cluster, monkeypatch
):
    settings = avng_dask.Settings(**cluster)
    job = line.LineJob(find_source(Location.of(delivery)), Location.of(tmp_path), settings)
    before_writing(monkeypatch, part, deny)
    with connect(settings) as connection:
        plan = job.ingest(connection)
        with pytest.raises(PermissionError):
            job.correct(connection, plan)
        run = job.correct_again(connection, plan)
    assert (
        run.key == key(clean) and digests(run.l2) == digests(clean.l2) and digests(run.product.l1) == digests(clean.l1)
    )


@pytest.mark.parametrize("part", ["scene.npz", "l2.zarr/zarr.json"])
def test_the_correction_alone_can_be_tried_again_after_l1_was_written(
    part, delivery, clean, tmp_path, cluster, monkeypatch, rows_read
):
    settings = avng_dask.Settings(**cluster)
    source = find_source(Location.of(as_bsq(shutil.copytree(delivery, tmp_path / "bsq"))))
    job = line.LineJob(source, Location.of(tmp_path / "out"), settings)
    before_writing(monkeypatch, part, deny)
    with connect(settings) as connection:
        plan = job.ingest(connection)
        with pytest.raises(PermissionError):
            job.correct(connection, plan)
        run = job.correct_again(connection, plan)
        assert (plan.l1, job.ingest(connection).l1) == (L1Stage.INGEST, L1Stage.EARLIER)
    assert rows_read["delivery"] == LINES + 5 and digests(run.l2) == digests(clean.l2)


@pytest.mark.parametrize(("keep_l1", "stage"), [(True, L1Stage.PASS), (False, L1Stage.NEVER)])
def test_the_workers_drop_the_survey_though_its_plan_is_still_held(keep_l1, stage, delivery, tmp_path, cluster):
    settings = avng_dask.Settings(keep_l1=keep_l1, **cluster)
    job = line.LineJob(find_source(Location.of(delivery)), Location.of(tmp_path), settings)
    with connect(settings) as connection:
        plan = job.ingest(connection)
        surveys = {part.key for part in plan.survey.reading.parts}
        assert plan.l1 is stage and surveys <= set(connection.client.who_has())
        assert job.correct(connection, plan) == plan.claimed
        wait_for(lambda: not any(map(connection.client.who_has().get, surveys)), "the survey to go", 10)


def test_a_file_that_changes_during_the_pass_is_not_published(delivery, tmp_path, cluster, monkeypatch):
    folder, read = shutil.copytree(delivery, tmp_path / "line"), Delivery.read

    def changed_at_the_second_block(self, start, radiance):
        if start == 80 and len(radiance) > 1:
            next(folder.glob("*_img")).touch()
        return read(self, start, radiance)

    with monkeypatch.context() as patch, refused("_img", "changed while it was being read"):
        patch.setattr(Delivery, "read", changed_at_the_second_block)
        avng_dask.process(folder, tmp_path / "out", **cluster)
    written = Location.of(tmp_path / "out" / LINE).files()
    assert not any(name.endswith(".json") or "reflectance/c/0/1/" in name for name in written)
    assert avng_dask.open_l2(avng_dask.process(folder, tmp_path / "out", **cluster)).reflectance[50].notnull().all()


def test_without_l1_a_long_line_is_read_as_little(delivery, corrected, clean, tmp_path, cluster, rows_read):
    first = avng_dask.process(delivery, tmp_path / "out", keep_l1=False, **cluster)
    assert rows_read == {"delivery": LINES + 25 + 5} and not any("radiance" in name for name in names(first))
    second = avng_dask.process(corrected, tmp_path / "out", keep_l1=False, **cluster)
    assert key(second) != key(first) and digests(first.l2) == digests(clean.l2)


def test_a_faulty_line_is_surveyed_again_and_resumes_as_it_began(delivery, tmp_path, cluster, rows_read, monkeypatch):
    folder = shutil.copytree(delivery, tmp_path / "faulty")
    image(folder)[:, 114, 30] = 0
    result = avng_dask.process(folder, tmp_path / "a", **cluster)
    assert rows_read == {"delivery": LINES + 2 * 25 + 5}
    l2 = avng_dask.open_l2(result)
    assert np.flatnonzero((l2.quality & Quality.BAD_PIXEL).any("y")).tolist() == [30]

    before_writing(monkeypatch, "l2.zarr/zarr.json", deny)
    with pytest.raises(PermissionError):
        avng_dask.process(folder, tmp_path / "b", **cluster)
    forbid_solving(monkeypatch)
    assert digests(avng_dask.process(folder, tmp_path / "b", **cluster).l2) == digests(result.l2)
