"""A simulation of a campaign on a large cluster. docs/speed.md explains the figures.

    python -m tests.benchmarks.campaign SCRATCH [--lines 150] [--workers 100]

One real 10 GB line is corrected from its tar.gz, and each task's time and result are recorded. The campaign is then run
by the real `process`, on a real scheduler, with workers whose tasks only wait that long and return that result.
SCRATCH needs 40 GB. A line, archive or recording that lies there is used again.
"""

import argparse
import asyncio
import json
import logging
import multiprocessing
import pickle
import shutil
import time
import uuid
from collections import Counter
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask
import psutil
from dask.sizeof import sizeof
from distributed import Client, LocalCluster, Scheduler, Worker, get_worker

import avng_dask
from avng_dask.engine import host, tasks
from avng_dask.simulation.flight import LINE
from tests.benchmarks.speed import Benchmark
from tools.servers import reserve_ports

NETWORK_BYTES_PER_S = 500e6
LEFT_ON_WORKERS = ("_read_thinned_blocks", "_read_whole_blocks", "_correct_blocks", "_Pass.of")
"""The client never fetches these results, so only their sizes are replayed."""

# A hundred workers share one process here, and would spend it on watching themselves.
LIGHT_WORKERS = {
    "distributed.admin.tick.interval": "5s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
}


class Recorded(NamedTuple):
    seconds: float
    result: bytes
    share: float
    """Of the task that gave `result`."""


class LeftOnWorker:
    """Stands for a result of so many bytes. Dask is told the size that it took the real one for."""

    def __init__(self, size, size_for_dask):
        self.size, self.size_for_dask = size, size_for_dask
        self.seen_by = set()

    def __sizeof__(self):
        return self.size_for_dask


def name_of(function):
    inner = getattr(function, "func", function)
    return inner.__module__, inner.__qualname__


def blocks_of(arguments):
    """The first row of each block that a task works on, or None alone if it is of the whole line."""
    return arguments[0] if arguments and isinstance(arguments[0], range) else [None]


def record_tasks(folder):
    """Makes this worker save each task's time and result in `folder`, shared evenly among its blocks."""
    run_task = tasks.run_task

    def recording(function, *arguments):
        start = time.perf_counter()
        result = run_task(function, *arguments)
        seconds, name, blocks = time.perf_counter() - start, name_of(function), blocks_of(arguments)
        if function is not pickle.loads:
            kept = LeftOnWorker(len(pickle.dumps(result)), sizeof(result)) if name[1] in LEFT_ON_WORKERS else result
            for block in blocks:
                recorded = Recorded(seconds / len(blocks), pickle.dumps(kept), 1 / len(blocks))
                (folder / uuid.uuid4().hex).write_bytes(pickle.dumps(((*name, block), recorded)))
        return result

    tasks.run_task = recording


def record(benchmark, folder):
    """On workers that have their imports and kernels loaded, as a standing cluster has."""
    packed, parts = benchmark.packed_line(), folder / "tasks"
    shutil.rmtree(folder, ignore_errors=True)
    parts.mkdir(parents=True)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "preload": [host.__name__]}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        for worker in client.nthreads():
            warm_up = partial(avng_dask.process, workers=1, dashboard_address="")
            client.submit(warm_up, benchmark.line(1000), folder / uuid.uuid4().hex, workers=[worker]).result()
        client.run(record_tasks, parts)
        product = Path(avng_dask.process(packed, folder / "out", scheduler=cluster).product)
    published = [product / "item.json", *product.glob("*/report.json")]
    recording = {
        "tasks": dict(pickle.loads(file.read_bytes()) for file in parts.iterdir()),
        "published": {str(file.relative_to(product)): file.read_text() for file in published},
    }
    shutil.rmtree(folder)
    return recording


def link_delivery(real, folder, line):
    folder.mkdir(parents=True, exist_ok=True)
    for file in real.iterdir():
        (folder / file.name.replace(LINE, line)).symlink_to(file)


class Replay:
    """Takes the place of `run_task`. It leaves only the files that the client reads."""

    def __init__(self, recording, real_line):
        self.recording, self.real_line = recording, real_line

    def __call__(self, function, *arguments):
        if function is pickle.loads:
            return function(*arguments)
        name, here = name_of(function), get_worker().address
        blocks = [self.recording["tasks"][*name, block] for block in blocks_of(arguments)]
        given = [each for argument in arguments for each in (argument if isinstance(argument, list) else [argument])]
        fetched = [each for each in given if isinstance(each, LeftOnWorker) and here not in each.seen_by]
        time.sleep(sum(each.seconds for each in blocks) + sum(each.size for each in fetched) / NETWORK_BYTES_PER_S)
        for each in fetched:
            each.seen_by.add(here)
        if isinstance(result := pickle.loads(blocks[0].result), LeftOnWorker):
            share = sum(each.share for each in blocks)
            result = LeftOnWorker(share * result.size, int(share * result.size_for_dask))
            result.seen_by.add(here)
        if name[1] == "unpack":
            _, folder, _ = function.args
            link_delivery(self.real_line, Path(folder.url), folder.name)
        elif name[1] == "write_report":
            product = function.args[0].product.folder
            for file, text in self.recording["published"].items():
                (product / file).write(text.replace(LINE, product.name))
        return result


def serve_scheduler(port):
    async def serve():
        async with Scheduler(host="127.0.0.1", port=port, dashboard=False, dashboard_address="127.0.0.1:0") as running:
            await running.finished()

    logging.disable(logging.INFO)
    asyncio.run(serve())


def serve_workers(address, count, replay):
    async def serve():
        async with AsyncExitStack() as stack:
            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            for _ in range(count):
                await stack.enter_async_context(Worker(address, nthreads=1, memory_limit=0, **local))
            await asyncio.Event().wait()

    logging.disable(logging.WARNING)
    tasks.run_task = replay
    with dask.config.set(LIGHT_WORKERS):
        asyncio.run(serve())


@contextmanager
def waiting_cluster(workers, replay):
    """Its address, and its processes by name."""
    (port,), spawning = reserve_ports(1), multiprocessing.get_context("spawn")
    address = f"tcp://127.0.0.1:{port}"
    processes = {
        "scheduler": spawning.Process(target=serve_scheduler, args=(port,)),
        "workers": spawning.Process(target=serve_workers, args=(address, workers, replay)),
    }
    for process in processes.values():
        process.start()
    try:
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
        yield address, {name: psutil.Process(process.pid) for name, process in processes.items()}
    finally:
        for process in reversed(processes.values()):
            process.kill()


def simulate(recording, real_line, folder, lines, workers, *, is_packed):
    shutil.rmtree(folder, ignore_errors=True)
    (inbox := folder / "inbox").mkdir(parents=True)
    for number in range(lines):
        line = f"{LINE[:-4]}{number // 60:02}{number % 60:02}"
        if is_packed:
            (inbox / f"{line}.tar.gz").write_bytes(b"never read")
        else:
            link_delivery(real_line, inbox, line)
    replayed = [each for name, each in recording["tasks"].items() if is_packed or name[1] != "unpack"]
    on_one_worker = lines * sum(each.seconds for each in replayed)
    with waiting_cluster(workers, Replay(recording, real_line)) as (address, processes):
        processes["client"] = psutil.Process()
        before = {name: sum(process.cpu_times()[:2]) for name, process in processes.items()}
        start = time.perf_counter()
        avng_dask.process(inbox, folder / "out", all_lines=True, scheduler=address)
        seconds = time.perf_counter() - start
        spent = {name: round(sum(process.cpu_times()[:2]) - before[name], 1) for name, process in processes.items()}
    assert len(json.loads((folder / "out" / ".listing" / "rows.json").read_text())["rows"]) == lines
    shutil.rmtree(folder)
    return {
        "seconds": round(seconds, 1),
        "on one worker": round(on_one_worker),
        "gain": round(on_one_worker / seconds, 1),
        "processor seconds": spent,
        "client GiB": round(psutil.Process().memory_info().rss / 2**30, 2),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--lines", type=int, default=150)
    parser.add_argument("--workers", type=int, default=100)
    parser.add_argument("--only", default="folders,tar.gz")
    chosen = parser.parse_args()
    logging.getLogger("avng_dask").setLevel(logging.ERROR)
    benchmark, saved = Benchmark(chosen.scratch.resolve(), 10_000, 1), chosen.scratch / "recording.pickle"
    if not saved.exists():
        saved.write_bytes(pickle.dumps(record(benchmark, benchmark.scratch / "recording")))
    recording, by_function = pickle.loads(saved.read_bytes()), Counter()
    for (_, function, _), each in recording["tasks"].items():
        by_function[function] += each.seconds
    print("recorded:", json.dumps({name: round(seconds, 2) for name, seconds in by_function.most_common()}))
    for kind in filter(None, chosen.only.split(",")):
        size = chosen.lines, chosen.workers
        found = simulate(recording, benchmark.line(), benchmark.scratch / "campaign", *size, is_packed=kind == "tar.gz")
        print(f"{kind}: {json.dumps(found)}", flush=True)


if __name__ == "__main__":
    from tests.benchmarks import campaign  # so that its classes pickle by a name that workers can import

    campaign.main()
