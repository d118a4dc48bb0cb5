"""The user's own Client or cluster, and what is said when it misbehaves."""

import logging
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from distributed import Client, get_task_stream
from distributed.core import Status

import avng_dask
from avng_dask import Settings
from avng_dask.engine import connection, retries
from avng_dask.engine.reach import NOWHERE
from avng_dask.engine.runner import Runner, with_runner
from avng_dask.errors import PassingError
from tests.engine.clusters import empty_cluster, scheduler_process, worker_process
from tests.support import refused
from tools.servers import reserve_ports, wait_for


def threads_cluster(**options):
    return empty_cluster(n_workers=1, threads_per_worker=2, processes=False, **{"protocol": "tcp"} | options)


def stages_run(stream):
    return {(task["key"][0] if isinstance(task["key"], tuple) else task["key"]).split("-")[0] for task in stream.data}


def is_same(result, clean):
    return np.array_equal(avng_dask.open_l2(result).reflectance, clean.reflectance, equal_nan=True)


@pytest.mark.parametrize("given", ["client", "cluster"])
def test_a_cluster_with_tls_does_the_work_and_stays_open(given, folder, clean, tmp_path):
    with threads_cluster(security=True, protocol="tls") as cluster, Client(cluster, set_as_default=False) as client:
        settings = Settings(scheduler=client if given == "client" else cluster)
        with get_task_stream(client) as stream:
            result = avng_dask.process(folder, tmp_path / "out", settings)
        assert {"scene", "correct"} <= stages_run(stream) and is_same(result, clean)
        assert client.submit(abs, -1).result() == 1
        assert pickle.loads(pickle.dumps(settings)).scheduler == cluster.scheduler_address
        with refused(cluster.scheduler_address, "needs TLS keys"):
            avng_dask.process(folder, tmp_path / "out", scheduler=cluster.scheduler_address)


def test_what_is_no_running_cluster_is_refused(cluster, folder, tmp_path):
    with Client(cluster["scheduler"]) as closed:
        pass
    for scheduler in (8786, closed):
        with refused("'scheduler'", "a Dask Client or cluster that is running"):
            avng_dask.process(folder, tmp_path / "out", scheduler=scheduler)


def test_the_open_client_is_used_unless_local_workers_are_asked_for(cluster, folder, tmp_path):
    with Client(cluster["scheduler"]) as client:
        with get_task_stream(client) as stream:
            result = avng_dask.process(folder, tmp_path / "out")
            in_memory = avng_dask.open_l2(result).persist()
            avng_dask.derive(in_memory, tmp_path / "ndvi.zarr", layers="ndvi")
        assert {"correct", "derive"} <= stages_run(stream)
        with get_task_stream(client) as stream:
            avng_dask.process(folder, tmp_path / "other", workers=1, dashboard_address="")
        assert not stages_run(stream)


@pytest.mark.slow
def test_a_path_that_workers_cannot_see_is_refused_or_worked_on_here(folder, clean, tmp_path, caplog):
    (private := tmp_path / "private").mkdir()
    with empty_cluster() as cluster, worker_process(cluster.scheduler_address, hidden=private):
        for _ in ("before the worker has joined", "and after"):
            with refused(str(private / "out"), "workers cannot see it"):
                avng_dask.process(folder, private / "out", scheduler=cluster)
        assert not list(private.iterdir())

        with Client(cluster) as client, get_task_stream(client) as stream:
            result = avng_dask.process(folder, private / "out", dashboard_address="")
            avng_dask.derive(result.product, tmp_path / "here.zarr", layers="ndvi")
        assert caplog.text.count("Working on this machine, and not on the open Dask client") == 2
        assert is_same(result, clean) and not stages_run(stream)

        with refused(str(private / "out"), "workers cannot see it", "worker tcp://127.0.0.1"):
            avng_dask.derive(result.product, tmp_path / "ndvi.zarr", layers="ndvi", scheduler=cluster)
    assert not (tmp_path / "ndvi.zarr").exists()


@pytest.fixture
def said(caplog, monkeypatch):
    monkeypatch.setattr(connection, "WATCH_EVERY_S", 0.05)
    caplog.set_level(logging.INFO, "avng_dask")
    return lambda words: wait_for(lambda: words in caplog.text, words, pause=0.02)


def test_with_no_worker_left_or_all_paused_it_says_so_and_goes_on(said, caplog):
    def set_status(status):
        for worker in cluster.workers.values():
            worker.loop.add_callback(setattr, worker, "status", status)

    with (
        ThreadPoolExecutor(1) as pool,
        threads_cluster(memory_limit=0) as cluster,
        Runner.for_settings(Settings(scheduler=cluster)) as runner,
    ):
        assert list(runner.map("abs", abs, [-1])) == [1]
        cluster.scale(0)
        said("the cluster has no worker")
        waiting = pool.submit(list, runner.map("abs", abs, [-2]))
        cluster.scale(1)
        assert waiting.result() == [2]
        said("a worker is ready, and the run goes on")

        set_status(Status.paused)
        said("every worker is paused for lack of memory")
        waiting = pool.submit(list, runner.map("abs", abs, [-3]))
        set_status(Status.running)
        assert waiting.result() == [3]


@pytest.mark.slow
def test_a_task_that_kills_its_workers_gets_a_sentence():
    with (
        empty_cluster(scheduler_kwargs={"dashboard": False, "allowed_failures": 0}) as cluster,
        worker_process(cluster.scheduler_address),
        Runner.for_settings(Settings(scheduler=cluster)) as runner,
        pytest.raises(PassingError, match="died each time; if they ran out of memory"),
    ):
        list(runner.map("exit", os._exit, [1]))


def test_any_verb_begins_again_after_the_cluster_is_restarted(caplog):
    attempts = []

    def work(runner):
        attempts.append(waiting := runner.submit("sleep", time.sleep, 0.5))
        if len(attempts) == 1:
            wait_for(lambda: cluster.scheduler.tasks, "the task", pause=0.01)
            client.restart(wait_for_workers=False)
            cluster.scale(2)
        return list(runner.results("sleep", [waiting]))

    with threads_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        assert with_runner(work, Settings(scheduler=client), NOWHERE) == [None]
    assert len(attempts) == 2 and "the Dask scheduler stopped or was restarted; trying again" in caplog.text


@pytest.mark.slow
def test_a_line_outlives_its_scheduler(landscape_line, landscape_product, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(retries, "RETRY_DELAYS_S", (0, 4, 10))
    (port,), out = reserve_ports(1), tmp_path / "out"
    address = f"tcp://127.0.0.1:{port}"
    with ThreadPoolExecutor(1) as pool:
        with scheduler_process(port) as first, worker_process(address):
            wait_for(lambda: answers(address), "the scheduler")
            running = pool.submit(avng_dask.process, landscape_line, out, scheduler=address)
            wait_for(lambda: running.done() or any(out.glob("*/l1.zarr/radiance")), "the first chunk", pause=0.005)
            first.kill()
        with scheduler_process(port), worker_process(address):
            assert is_same(running.result(), avng_dask.open_l2(landscape_product))
    assert "the Dask scheduler stopped or was restarted; trying again" in caplog.text


def answers(address):
    try:
        with closing(connection.Connection(address)):
            return True
    except PassingError:
        return False
