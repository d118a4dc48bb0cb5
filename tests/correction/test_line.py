import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import avng_dask
from avng_dask.correction import plan, publish
from avng_dask.engine.cluster import local_cluster
from avng_dask.layers.registry import optional_layers
from avng_dask.simulation.flight import Flight
from avng_dask.storage.location import Location
from tests.correction.support import before_writing, deny, forbid_solving
from tests.support import avng, digests, refused, small_scene, upload
from tools.scenes import LINE, Scene
from tools.servers import script, wait_for

pytestmark = pytest.mark.slow

ALL = "ch4,co2,o2a,uncertainty"


def test_l1_is_lossless_and_opens_with_plain_xarray(landscape_line, landscape_product):
    source, l1 = Scene.read(landscape_line), xr.open_zarr(landscape_product.l1)
    assert l1.radiance.values.tobytes() == next(landscape_line.glob("*_img")).read_bytes()
    np.testing.assert_array_equal(l1.obs, source.obs)
    np.testing.assert_array_equal(l1.latitude, source.loc[:, 1])


def test_l2_follows_the_format(landscape_product):
    l2 = xr.open_zarr(landscape_product.l2)
    assert (l2.reflectance.encoding["dtype"], l2.reflectance.encoding["scale_factor"]) == (np.int16, 1e-4)
    assert l2.rrs.encoding["scale_factor"] == 1e-5 and l2.aod550_box.shape == (13, 7)
    assert len(l2.quality.flag_masks) == len(l2.quality.flag_meanings.split()) == 14
    assert not l2.good_band.sel(wavelength=[1400, 1880], method="nearest").any() and l2.good_band.sum() > 340
    assert l2.format_version == 1 and "SIMULATED" in l2.title
    stored = {path.parent.name for path in Path(landscape_product.l2).glob("rrs/c/*/*/0")}
    assert stored == {str(row // 80) for row in np.flatnonzero(l2.rrs[0].notnull().any("x"))} != {"0", "1", "2", "3"}


def test_output_is_identical_across_chunks_workers_and_stores(landscape_line, tmp_path, cluster, s3):
    first = avng_dask.process(landscape_line, tmp_path / "a", products=ALL, **cluster)
    others = [
        avng_dask.process(
            landscape_line, tmp_path / "b", products=ALL, workers=1, chunk_rows=160, dashboard_address=""
        ),
        avng_dask.process(first.l1, tmp_path / "c", products=ALL, chunk_rows=1000, **cluster),
        avng_dask.process(upload(landscape_line, s3 / "in"), str(s3 / "out"), products=ALL, **cluster),
    ]
    assert all(digests(other.l2) == digests(first.l2) for other in others)
    secret = os.environ["AWS_SECRET_ACCESS_KEY"].encode()
    assert not any(secret in (s3 / "out" / name).read() for name in (s3 / "out").files())


def test_values_do_not_depend_on_the_stored_chunks_either(landscape_line, tmp_path, cluster, monkeypatch):
    usual = avng_dask.open_l2(avng_dask.process(landscape_line, tmp_path / "a", products=ALL, **cluster))
    monkeypatch.setattr("avng_dask.raster.line.BLOCK_ROWS", 20)
    small = avng_dask.open_l2(avng_dask.process(landscape_line, tmp_path / "b", products=ALL, **cluster))
    assert small.quality.encoding["chunks"][0] == 20
    xr.testing.assert_equal(small, usual)


def test_finished_stages_are_not_redone(tmp_path, cluster, monkeypatch):
    folder = small_scene().write(tmp_path / "line")
    assert avng_dask.ingest(folder, tmp_path / "out", **cluster) == str(tmp_path / "out" / LINE / "l1.zarr")
    before = Location.of(tmp_path / "out" / LINE / "l1.zarr").files()
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="stopped"):
        patch.setattr(publish, "commit", lambda *_: int("stopped"))
        avng_dask.process(folder, tmp_path / "out", **cluster)
    assert not (tmp_path / "out" / LINE / "item.json").exists()
    result = avng_dask.process(folder, tmp_path / "out", **cluster)
    assert list(result.seconds) == ["publish"] and Location.of(result.l1).files() == before


def test_a_run_resumes_from_its_saved_scene_and_fits(tmp_path, cluster, monkeypatch):
    folder = Flight(lines=60, samples=40).write(tmp_path / "line")
    options = {"products": list(optional_layers()), **cluster}
    wanted = digests(avng_dask.process(folder, tmp_path / "whole", **options).l2)
    before_writing(monkeypatch, "overview.npz", deny)
    with pytest.raises(PermissionError):
        avng_dask.process(folder, tmp_path / "out", **options)
    forbid_solving(monkeypatch)
    assert digests(avng_dask.process(folder, tmp_path / "out", **options).l2) == wanted


def test_the_run_key_follows_content_and_settings(tmp_path, cluster):
    def key(scene, **options):
        return Path(
            avng_dask.process(scene.write(tmp_path / "line"), tmp_path / "out", **cluster, **options).l2
        ).parent.name

    changed = small_scene()
    changed.radiance[0, 7, 0] += 0.01
    first = key(small_scene())
    assert key(small_scene(), match_minutes=5, polish=True) == first
    assert len({first, key(small_scene(), aod=0.3), key(changed)}) == 3


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:-9] + b"scrambled")])
def test_a_lost_l1_chunk_is_an_error_or_is_ingested_again(damage, tmp_path, cluster):
    folder = small_scene().write(tmp_path / "line")
    first = avng_dask.process(folder, tmp_path / "out", **cluster)
    whole = digests(first.l1)
    damage(Path(first.l1, "radiance/c/0/0/0"))
    with refused("l1.zarr"):
        avng_dask.process(first.l1, tmp_path / "out", aod=0.3, **cluster)
    assert avng_dask.info(first)["l2"] == first.l2
    assert digests(avng_dask.process(folder, tmp_path / "out", aod=0.3, **cluster).l1) == whole


@pytest.mark.parametrize("layer", ["reflectance", "rrs"])
def test_a_lost_l2_chunk_does_not_pass_as_no_data(layer, tmp_path, cluster):
    folder = small_scene().write(tmp_path / "line")
    result = avng_dask.process(folder, tmp_path / "out", **cluster)
    whole = digests(result.l2)
    Path(result.l2, layer, "c/1/0/0").unlink()
    with refused(f"{layer}/c/1/0/0", "missing"):
        avng_dask.open_l2(result)[layer].load()
    assert digests(avng_dask.process(folder, tmp_path / "out", **cluster).l2) == whole


def test_a_chunk_that_vanishes_during_a_run_is_written_again(
    landscape_line, landscape_product, tmp_path, cluster, monkeypatch
):
    write, dropped = Location.write, []

    def lossy(self, data, **options):
        if dropped or not self.url.endswith("reflectance/c/3/1/0"):
            return write(self, data, **options)
        dropped.append(self)

    monkeypatch.setattr(Location, "write", lossy)
    assert (
        digests(avng_dask.process(landscape_line, tmp_path, **cluster).l2) == digests(landscape_product.l2) and dropped
    )


def test_a_newer_format_is_refused(bench):
    result = bench.process(small_scene())
    root = Path(result.l2, "zarr.json")
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 2'))
    with refused("l2.zarr", "newer avng-dask"):
        avng_dask.open_l2(result)


@pytest.fixture
def undisturbed(landscape_product):
    """Runs `work(out)` while watching that item.json only ever names a whole product, and checks the end result."""

    def check(out, work):
        product, wanted = Location.of(out) / Path(landscape_product.product).name, digests(landscape_product.l2)

        def published(while_written=False):
            item = (product / "item.json").read_json()
            if item:
                assert digests(product.resolve(item["assets"]["l2"]["href"]), while_written) == wanted
                assert all(product.resolve(item["assets"][name]["href"]).entry() for name in ("report", "thumbnail"))
            return item

        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(work)
            wait_for(
                lambda: running.done() or (product.is_local and published(while_written=True)), "the run", 300, 0.02
            )
            running.result()
        assert published()

    return check


def written(out, part):
    return lambda: any(part in name for name in Location.of(out).files())


def test_two_runs_racing_on_one_line(landscape_line, tmp_path, undisturbed):
    def race():
        with ThreadPoolExecutor(2) as pool:
            runs = list(
                pool.map(
                    lambda rows: avng("process", landscape_line, tmp_path, "--set", f"chunk_rows={rows}"), (80, 160)
                )
            )
        assert [run.returncode for run in runs] == [0, 0], [run.stderr for run in runs]

    undisturbed(tmp_path, race)


def test_a_worker_killed_mid_line(landscape_line, tmp_path, undisturbed):
    with (
        local_cluster(avng_dask.Settings(workers=2, dashboard_address=""), processes=True) as own,
        Client(own) as client,
    ):
        workers = client.run(os.getpid)

        def work():
            with ThreadPoolExecutor(1) as pool:
                running = pool.submit(avng_dask.process, landscape_line, tmp_path, scheduler=own.scheduler_address)
                for pid, part in zip(workers.values(), ("l1.zarr/radiance", "l2.zarr/reflectance"), strict=True):
                    wait_for(written(tmp_path, part), part, pause=0.002)
                    os.kill(pid, signal.SIGKILL)
                    assert not running.done()
                running.result()

        undisturbed(tmp_path, work)


def test_the_s3_server_restarted_mid_write(landscape_line, s3, s3_server, undisturbed):
    def work():
        with subprocess.Popen([script("avng"), "process", landscape_line, str(s3)], stderr=subprocess.PIPE) as running:
            wait_for(written(s3, "l2.zarr/reflectance"), "the first L2 chunk", pause=0.005)
            s3_server.stop()
            assert running.poll() is None
            s3_server.start()
            errors = running.communicate()[1]
        assert running.returncode == 0, errors

    undisturbed(s3, work)


def test_a_full_disk_that_is_then_freed(landscape_line, tmp_path, undisturbed):
    (disk := tmp_path / "disk").mkdir()
    if (
        not shutil.which("mount")
        or subprocess.run(["mount", "-t", "tmpfs", "-o", "size=120m", "tmpfs", disk], capture_output=True).returncode
    ):
        pytest.skip("mounting a small file system needs root")

    def work():
        (disk / "ballast").write_bytes(bytes(65 * 2**20))
        full = avng("process", landscape_line, disk / "out")
        assert full.returncode == 1 and "No space left on device" in full.stderr.splitlines()[-1]
        assert written(disk, "l2.zarr")() and not written(disk, "item.json")()
        (disk / "ballast").unlink()
        assert "ingest" not in avng("process", landscape_line, disk / "out", check=True).stderr

    try:
        undisturbed(disk / "out", work)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_tasks_are_named_as_the_stages_and_a_performance_report_is_written(tmp_path, cluster):
    folder = small_scene().write(tmp_path / "line")
    avng_dask.process(folder, tmp_path / "out", performance_report=tmp_path / "dask.html", **cluster)
    page = (tmp_path / "dask.html").read_text()
    assert all(json.dumps(stage) in page for stage in ("ingest", "scene", "correct"))


def test_margins_of_no_data_change_nothing_inside_them(tmp_path, bench):
    folder = Flight(lines=100, samples=70, margin=400).write(tmp_path / "line")
    image = np.memmap(next(folder.glob("*_img")), "f4", "r+", shape=(100, 425, 470))
    image[80:] = -9999
    image.flush()
    cropped = bench.l2(folder, products=ALL)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("avng_dask.correction.l2_pass.CROP_STEP", 512)
        xr.testing.assert_equal(cropped, bench.l2(folder, products=ALL))
    assert np.count_nonzero(cropped.reflectance[50].notnull()) == 80 * 70 and cropped.rrs.notnull().any()


def test_a_line_whose_only_pixel_misses_every_sample(bench):
    scene = Scene.stack([Scene.stack([small_scene()] * 15)] * 12, axis=2)
    kept = scene.radiance[9, :, 8].copy()
    scene.radiance[:] = -9999
    scene.radiance[9, :, 8] = kept
    assert np.argwhere(bench.l2(scene, products=ALL).reflectance[50].notnull().values).tolist() == [[9, 8]]


def test_a_file_replaced_while_it_is_read_is_not_published(tmp_path, cluster, monkeypatch):
    folder, inspect = small_scene().write(tmp_path / "line"), plan.inspect_delivery

    def replaced_after_inspection(*given):
        inspected = inspect(*given)
        small_scene().noisy(3).write(folder)
        return inspected

    monkeypatch.setattr(plan, "inspect_delivery", replaced_after_inspection)
    with refused(LINE, "changed while it was being read"):
        avng_dask.process(folder, tmp_path / "out", **cluster)
    assert not (tmp_path / "out" / LINE / "l1.zarr" / "zarr.json").exists()


def test_the_warm_up_runs():
    assert subprocess.run([sys.executable, "-m", "avng_flows.warm_up"]).returncode == 0
