"""Results must not depend on how many threads BLAS has where a task runs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import avng_dask
from avng_dask.engine import blas
from avng_dask.engine.connection import Connection
from avng_dask.engine.runner import Runner
from avng_dask.simulation import surfaces
from tests.engine.clusters import empty_cluster, worker_process
from tools import scenes


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_blocks_hold_the_limit_until_the_last_ends():
    first, second = blas.one_thread(), blas.one_thread()
    with threadpool_limits(3), ThreadPoolExecutor(1) as other_thread:
        first.__enter__()
        other_thread.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        other_thread.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == {3}


def test_a_task_holds_its_own_worker_to_one_thread(cluster):
    with threadpool_limits(3), closing(Connection(cluster["scheduler"])) as connection:
        runner = Runner.on_connection(connection)
        assert list(runner.results("test", [runner.submit("test", blas_threads)])) == [{1}]
        assert blas_threads() == {3}


def stored_bytes(result):
    return {file.relative_to(result.l2): file.read_bytes() for file in Path(result.l2).rglob("*") if file.is_file()}


@pytest.mark.slow
def test_a_worker_with_a_threaded_blas_writes_the_same_l2(cluster, tmp_path):
    soil = scenes.by_own_model(scenes.side_by_side([surfaces.soil(scenes.NM)], 4, 4))
    line = soil.noisy(1).write(tmp_path / "line")
    here = avng_dask.process(line, tmp_path / "here", aod=0.2, **cluster)
    with empty_cluster() as other, worker_process(other.scheduler_address, environment={"OPENBLAS_NUM_THREADS": "2"}):
        there = avng_dask.process(line, tmp_path / "there", aod=0.2, scheduler=other)
    assert stored_bytes(there) == stored_bytes(here)
