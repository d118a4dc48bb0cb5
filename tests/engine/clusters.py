"""Real Dask schedulers and workers as processes on 127.0.0.1, which a test can stop, or keep from a folder."""

import os
import shlex
import subprocess
import sys
from contextlib import contextmanager

import pytest
from distributed import LocalCluster

QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def empty_cluster(**options):
    """A scheduler in this process, with no workers unless `options` ask for some."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    local |= {"worker_dashboard_address": "127.0.0.1:0", "silence_logs": False}  # that would silence our log too
    return LocalCluster(**{"n_workers": 0} | local | options)


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def scheduler_process(port):
    return running([sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", f"127.0.0.1:{port}", *QUIET])


def worker_process(address, *arguments, hidden=None, environment=None, cwd=None):
    """Of one thread. In the place of the folder `hidden`, it has an empty disk of its own, as another machine would."""
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", *QUIET]
    command += ["--nthreads", "1", "--no-nanny", *arguments]
    if hidden:
        if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
            pytest.skip("hiding a folder from a worker needs root")
        script = f"mount -t tmpfs tmpfs {shlex.quote(str(hidden))} && exec {shlex.join(command)}"
        command = ["unshare", "--mount", "sh", "-c", script]
    return running(command, env=os.environ | (environment or {}), cwd=cwd)
