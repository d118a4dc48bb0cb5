import subprocess
import sys

SAMPLING_AMID_GARBAGE = """
import gc, sys, threading
from avng_dask.engine.sampling_frames import make_sampling_safe

make_sampling_safe()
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


def test_sampling_frames_does_not_hang_when_the_collector_frees_a_thread_local():
    done = subprocess.run([sys.executable, "-c", SAMPLING_AMID_GARBAGE], capture_output=True, text=True, timeout=120)
    assert done.stdout == "1 True\n"
