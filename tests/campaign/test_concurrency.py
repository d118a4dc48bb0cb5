"""Several lines in progress at once."""

import json
import threading
from contextlib import closing

import pytest
from distributed import Client, get_task_stream

import avng_dask
from avng_dask.campaign.concurrency import lines_to_fill, several_at_once
from avng_dask.engine import retries
from avng_dask.engine.connection import Connection
from avng_dask.engine.runner import Runner
from avng_dask.errors import PassingError
from tests.engine.clusters import empty_cluster
from tests.support import digests, refused, small_scene, upload
from tools import proxy as faults

LINES = [f"ang20160210t06{minute}00" for minute in (12, 13, 14, 15)]


@pytest.fixture(scope="module")
def inbox(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inbox")
    for seed, line in enumerate(LINES):
        small_scene().noisy(seed).write(folder, line)
    return folder


def without_bookkeeping(out):
    return {name: digest for name, digest in digests(out).items() if not name.startswith(".")}


def test_lines_at_once_give_the_bytes_of_lines_in_turn_and_workers_make_the_reports(inbox, cluster, tmp_path):
    in_turn = avng_dask.process(inbox, tmp_path / "a", all_lines=True, concurrency=1, aod=0.2, **cluster)
    with Client(cluster["scheduler"], set_as_default=False) as client, get_task_stream(client) as stream:
        at_once = avng_dask.process(inbox, tmp_path / "b", all_lines=True, aod=0.2, **cluster)
    assert [each.product[-18:] for each in at_once] == [each.product[-18:] for each in in_turn] == LINES
    assert without_bookkeeping(tmp_path / "b") == without_bookkeeping(tmp_path / "a")
    assert sum(str(task["key"]).startswith("report-") for task in stream.data) == len(LINES)


def test_a_store_error_in_one_line_does_not_stop_the_rest(inbox, cluster, s3, proxy, monkeypatch):
    monkeypatch.setattr(retries, "RETRY_DELAYS_S", ())
    source = upload(inbox, s3 / "in")
    proxy.rule = lambda request: faults.DENIED if f"out/{LINES[0]}/" in request.key else None
    with pytest.raises(PassingError, match=f"1 of 4 lines failed, and 3 were published; the first: .*{LINES[0]}"):
        avng_dask.process(source, str(s3 / "out"), all_lines=True, aod=0.2, **cluster)
    listed = json.dumps((s3 / "out" / "catalog.json").read_json())
    assert [line in listed for line in LINES] == [False, True, True, True]


def test_there_is_a_line_for_each_thread_and_one_more():
    with (
        empty_cluster(n_workers=2, threads_per_worker=3, processes=False, protocol="tcp") as cluster,
        closing(Connection(cluster)) as connection,
    ):
        together, under_way, most = threading.Barrier(7, timeout=60), set(), []

        def work(line):
            under_way.add(line)
            most.append(len(under_way))
            together.wait()
            under_way.remove(line)
            return line

        assert several_at_once(work, range(21), connection, lambda: lines_to_fill(connection)) == list(range(21))
    assert max(most) == 7


def test_an_interrupt_stops_the_lines_that_wait_for_tasks():
    begun, ended = threading.Barrier(2, timeout=60), []

    def work(line):
        runner = Runner.on_connection(connection)
        never_run = runner.begin("abs", abs, line)
        begun.wait()
        if line == 0:
            raise KeyboardInterrupt
        with refused("the run was stopped"):
            runner.result(never_run)
        ended.append(line)

    with empty_cluster() as cluster, pytest.raises(KeyboardInterrupt):
        connection = Connection(cluster)
        several_at_once(work, range(5), connection, lambda: 2)
    assert ended == [1]


def test_a_concurrency_below_one_is_refused(inbox, tmp_path):
    with refused("concurrency must be 1 or more"):
        avng_dask.process(inbox, tmp_path, all_lines=True, concurrency=0)
