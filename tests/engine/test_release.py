import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import avng_dask
from avng_dask.engine import release
from tests.support import refused, small_scene
from tools.servers import wait_for

pytestmark = pytest.mark.slow


@contextmanager
def worker_from(folder, address):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--nthreads", "1"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    options = {"cwd": folder, "env": environment, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, "--no-nanny", "--no-dashboard"], **options) as worker:
        try:
            yield
        finally:
            worker.kill()


def other_science(package):
    with (package / "retrieval" / "polish.py").open("a") as file:
        file.write("CHANGED = True\n")


def from_before_the_check(package):
    shutil.rmtree(package / "engine")


@pytest.mark.parametrize(("change", "named"), [(other_science, "(code "), (from_before_the_check, "an older")])
def test_a_worker_of_another_release_is_refused_though_it_joins_late(change, named, tmp_path, monkeypatch):
    monkeypatch.setattr("avng_dask.correction.line.RETRY_DELAYS_S", ())
    package = tmp_path / "other" / "avng_dask"
    shutil.copytree(Path(avng_dask.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    change(package)
    source, out = small_scene().write(tmp_path / "in"), tmp_path / "out"
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, **local) as cluster, ThreadPoolExecutor(1) as pool:
        address, refusal = cluster.scheduler_address, ("worker tcp://127.0.0.1", named, release.IDENTITY)
        running = pool.submit(avng_dask.process, source, out, scheduler=address)
        wait_for(lambda: cluster.scheduler.tasks or running.done(), "the first tasks")
        with worker_from(package.parent, address):
            with refused(*refusal):
                running.result()
            with refused(*refusal):
                avng_dask.process(source, out, scheduler=address)
            if change is other_science:
                with Client(address), refused(*refusal):
                    avng_dask.correct(avng_dask.open_delivery(source))
    assert not list(out.rglob("zarr.json"))
