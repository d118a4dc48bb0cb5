import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from distributed import Client

import avng_dask
from avng_dask.engine import release
from tests.engine.clusters import empty_cluster, worker_process
from tests.support import refused, small_scene
from tools.servers import wait_for

pytestmark = pytest.mark.slow


def other_science(package):
    with (package / "retrieval" / "polish.py").open("a") as file:
        file.write("CHANGED = True\n")


def from_before_the_check(package):
    shutil.rmtree(package / "engine")


@pytest.mark.parametrize(("change", "named"), [(other_science, "(code "), (from_before_the_check, "an older")])
def test_a_worker_of_another_release_is_refused_though_it_joins_late(change, named, tmp_path, monkeypatch):
    monkeypatch.setattr("avng_dask.engine.retries.RETRY_DELAYS_S", ())
    package = tmp_path / "other" / "avng_dask"
    shutil.copytree(Path(avng_dask.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    change(package)
    source, out = small_scene().write(tmp_path / "in"), tmp_path / "out"
    with empty_cluster() as cluster, ThreadPoolExecutor(1) as pool:
        address, refusal = cluster.scheduler_address, ("worker tcp://127.0.0.1", named, release.IDENTITY)
        running = pool.submit(avng_dask.process, source, out, scheduler=address)
        wait_for(lambda: cluster.scheduler.tasks or running.done(), "the first tasks")
        with worker_process(address, environment={"PYTHONPATH": str(package.parent)}, cwd=package.parent):
            with refused(*refusal):
                running.result()
            with refused(*refusal):
                avng_dask.process(source, out, scheduler=address)
            if change is other_science:
                with Client(address), refused(*refusal):
                    avng_dask.correct(avng_dask.open_delivery(source))
    assert not list(out.rglob("zarr.json"))
