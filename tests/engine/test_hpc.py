"""Slurm, and the home folders of its nodes."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import avng_dask
from tests.support import small_scene
from tools.servers import slurm

pytestmark = pytest.mark.slow

ON_LOOPBACK = {
    "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
    "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": "{'dashboard_address': '127.0.0.1:0'}",
}

A_KERNEL_WITHOUT_FLOCK = """
import fcntl, os, sys
import numpy as np

def flock(descriptor, operation, real=fcntl.flock):
    if os.readlink(f"/proc/self/fd/{descriptor}").startswith(sys.argv[1]):
        raise OSError(524, os.strerror(524))
    real(descriptor, operation)

fcntl.flock = flock
from avng_dask.kernels.gridding import copy_pixels

out = np.zeros((1, 1, 1))
copy_pixels(np.full((1, 1, 1), 7.0), np.zeros(1, "u4"), out, np.zeros(1, "u4"))
print(out.item())
"""


def test_the_manuals_script_runs_under_slurm(tmp_path, tmp_path_factory):
    if not shutil.which("slurmctld") or os.geteuid():
        pytest.skip("this needs Slurm, and root")
    (script,) = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/clusters.md").read_text(), re.S)
    script = script.replace('"--preload"', '"--dashboard-address", "127.0.0.1:0", "--preload"')
    small_scene().write(tmp_path / "campaign")
    with slurm(tmp_path_factory.mktemp("slurm")) as environment:
        options = {"cwd": tmp_path, "env": os.environ | environment | ON_LOOPBACK, "timeout": 300}
        ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
    assert ended.returncode == 0, ended.stderr
    assert [line["state"] for line in avng_dask.status(tmp_path / "out")] == ["done"]
    assert "Run preload setup: avng_dask.engine.host" in next(tmp_path.glob("slurm-*.out")).read_text()


@pytest.mark.parametrize(
    ("home_is", "without_flock", "is_kept"),
    [("a folder", "home", True), ("not writable", "nowhere", True), ("a folder", "", False)],
)
def test_kernels_compile_whatever_the_home_folder_allows(home_is, without_flock, is_kept, tmp_path):
    (temporary := tmp_path / "tmp").mkdir()
    if home_is == "not writable":
        (tmp_path / "home").touch()  # root could write in any folder
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "home"), "TMPDIR": str(temporary)}
    command = [sys.executable, "-c", A_KERNEL_WITHOUT_FLOCK, str(tmp_path / without_flock)]
    ended = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert ended.stdout == "7.0\n", ended.stderr
    assert any(temporary.rglob("*copy_pixels*")) == is_kept
