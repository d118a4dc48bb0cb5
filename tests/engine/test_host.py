"""A program that imports us is left as it was, and our own processes are tuned. Each needs a new interpreter."""

import json
import platform
import subprocess
import sys

import psutil
import pytest
from distributed import Client
from distributed.core import Status

from avng_dask import Settings
from avng_dask.engine import host
from avng_dask.engine.cluster import local_cluster
from tests.engine.clusters import empty_cluster, worker_process
from tests.support import small_scene
from tools.servers import wait_for

# Other packages come first: what they do as they are imported is not ours to undo.
STATE = """
import copy, ctypes, gc, json, logging, os, signal, sys, warnings
import dask, dask.array, distributed, distributed.dashboard.scheduler, matplotlib.figure, numba, numpy, pyproj
import rasterio, scipy.linalg, scipy.ndimage, scipy.optimize, scipy.spatial, threadpoolctl, xarray, zarr
from numcodecs import blosc

blosc.use_threads = None
xarray.decode_cf(xarray.Dataset())  # its first call adds a warning filter

def malloc_is_tuned():
    '''Setting either threshold stops glibc from raising its own when a mapped buffer is freed; ours is the highest.'''
    class Info(ctypes.Structure):
        _fields_ = [(name, ctypes.c_size_t) for name in "a b c mappings e f g h i j".split()]
    libc = ctypes.CDLL(None)
    libc.mallinfo2.restype, libc.malloc.restype = Info, ctypes.c_void_p
    before = libc.mallinfo2().mappings
    kept = [libc.malloc(2**25 - 2**13) for _ in range(40)]  # never touched, and more than the heap has free
    return libc.mallinfo2().mappings == before

def state():
    loggers = [logging.getLogger(name) for name in ("", "avng_dask", "distributed")]
    return {
        "malloc": malloc_is_tuned(),
        "frames": sys._current_frames,
        "hooks": (sys.unraisablehook, sys.excepthook),
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "blosc": blosc.use_threads,
        "dask": copy.deepcopy(dask.config.config),
        "blas": {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()},
        "logging": [(each.level, each.propagate, list(each.handlers)) for each in loggers],
        "warnings": list(warnings.filters),
        "collector": (gc.isenabled(), gc.get_threshold()),
        "numpy": numpy.geterr(),
    } | {f"${name}": hash(value) for name, value in os.environ.items()}  # a failure must not print secrets

def print_changes():
    after = state()
    pairs = {name: (before.get(name), after.get(name)) for name in before | after}
    changes = {name: [repr(old), repr(new)] for name, (old, new) in pairs.items() if old != new}
    print("\\n" + json.dumps(changes))

source, out, file = sys.argv[1:]
os.environ["AVNG_DASHBOARD_ADDRESS"] = ""
before = state()
"""

AS_A_LIBRARY = """
import avng_dask

def never_sampled(event, _):
    if event == "sys._current_frames" and sys.version_info < (3, 12):
        os._exit(3)

sys.addaudithook(never_sampled)
result = avng_dask.process(source, out, performance_report=file + ".html")
avng_dask.export(result.product, file)
print_changes()
"""

AS_A_COMMAND = """
import avng_dask.cli

sys.argv = ["avng", "process", source, out]
try:
    avng_dask.cli.main()
finally:
    print_changes()
"""

SAMPLING_AMID_GARBAGE = """
import gc, sys, threading
from avng_dask.engine.host import claim_process

claim_process()
sample = lambda: sys._current_frames()
for threshold in range(1, 30):
    gc.collect()
    gc.set_threshold(threshold)
    cycle = [threading.local()]
    cycle.append(cycle)
    del cycle
    for _ in range(40):
        kept = [sample(), locals().get("kept")]
print(len(sample()), gc.isenabled())
"""

CTRL_C_IN_A_COLLECTION = """
import gc, signal, sys, threading
import avng_dask, avng_dask.cli

def ctrl_c(*_):
    gc.callbacks.remove(ctrl_c)
    signal.raise_signal(signal.SIGINT)

def status(*_, **__):
    gc.callbacks.append(ctrl_c)
    gc.collect()
    {afterwards}
    return []

avng_dask.status = status
sys.argv = ["avng", "status", "out"]
avng_dask.cli.main()
"""

needs_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="asks glibc's malloc")


def run(program, *arguments):
    return subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True, timeout=600)


def changes_by(program, folder):
    ended = run(STATE + program, small_scene().write(folder / "in"), folder / "out", folder / "line.tif")
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout.splitlines()[-1])


@pytest.mark.slow
@needs_glibc
def test_process_and_export_leave_the_calling_program_as_it_was(tmp_path):
    changes = changes_by(AS_A_LIBRARY, tmp_path)
    assert not changes, json.dumps(changes)
    assert "Dask Performance Report" in (tmp_path / "line.tif.html").read_text()


@pytest.mark.slow
@needs_glibc
def test_the_command_line_tunes_its_own_process(tmp_path):
    changes = changes_by(AS_A_COMMAND, tmp_path)
    assert changes["malloc"] == ["False", "True"] and changes["blosc"] == ["None", "False"]
    assert ("frames" in changes) == (sys.version_info < (3, 12))


@pytest.mark.slow
def test_the_worker_processes_that_we_start_are_ours():
    with local_cluster(Settings(workers=1, dashboard_address=""), processes=True) as cluster, Client(cluster) as client:
        assert list(client.run(host.can_profile).values()) == [True]


def test_sampling_frames_does_not_hang_when_the_collector_frees_a_thread_local():
    assert run(SAMPLING_AMID_GARBAGE).stdout == "1 True\n"


@pytest.mark.slow
@pytest.mark.parametrize("afterwards", ["pass", "threading.Event().wait()"])
def test_ctrl_c_during_a_garbage_collection_ends_the_command(afterwards):
    ended = run(CTRL_C_IN_A_COLLECTION.format(afterwards=afterwards))
    assert ended.returncode == 130 and "Exception ignored" not in ended.stderr


@pytest.mark.slow
@needs_glibc
def test_a_paused_worker_of_ours_gives_back_what_malloc_has_kept():
    def pause(dask_worker):
        dask_worker.status = Status.paused

    def fill_and_free():
        host.tune_for_tasks()
        pieces = [bytearray(b"x") * 2**20 for _ in range(200)]
        return pieces[19::20]  # these pin the heap

    options = "--preload", host.__name__, "--memory-limit", "0"
    with (
        empty_cluster() as cluster,
        worker_process(cluster.scheduler_address, *options) as process,
        Client(cluster, set_as_default=False) as client,
    ):
        assert (held := client.submit(fill_and_free)).exception() is None
        worker = psutil.Process(process.pid)
        kept = worker.memory_info().rss
        client.run(pause)
        wait_for(lambda: worker.memory_info().rss < kept - 150e6, "the memory to return", 20)
        assert len(held.result()) == 10
