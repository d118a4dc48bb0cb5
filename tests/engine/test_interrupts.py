import subprocess
import sys

import pytest

PROGRAM = """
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

signal.signal(signal.SIGINT, signal.default_int_handler)
avng_dask.status = status
sys.argv = ["avng", "status", "out"]
avng_dask.cli.main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("afterwards", ["pass", "threading.Event().wait()"])
def test_ctrl_c_during_a_garbage_collection_ends_the_command(afterwards):
    program = PROGRAM.format(afterwards=afterwards)
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert ended.returncode == 130 and "Exception ignored" not in ended.stderr
