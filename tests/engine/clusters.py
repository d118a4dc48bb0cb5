"""Real Dask schedulers and workers as processes on 127.0.0.1, which a test can stop, or keep from a folder."""

import logging
import os
import re
import shlex
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from distributed import LocalCluster

QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


logging.getLogger("distributed").setLevel(logging.WARNING)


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


def peak_bytes(process):
    """Of its memory, on Linux."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())[0])


class Relay(socketserver.ThreadingTCPServer):
    """Passes connections on to a server's `address` on 127.0.0.1, and counts their bytes both ways."""

    daemon_threads = True

    def __init__(self, address):
        super().__init__(("127.0.0.1", 0), None)
        self._port, self._sizes = int(address.rpartition(":")[2]), []
        self.address = f"{address.rpartition(':')[0]}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def take_count(self):
        """The bytes since the last call."""
        sizes, self._sizes = self._sizes, []
        return sum(sizes)

    def finish_request(self, request, _address):
        with socket.create_connection(("127.0.0.1", self._port)) as server:
            threading.Thread(target=self._pass_on, args=(server, request), daemon=True).start()
            self._pass_on(request, server)

    def _pass_on(self, source, target):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            while data := source.recv(2**20):
                self._sizes.append(len(data))
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def __exit__(self, *failure):
        self.shutdown()
        super().__exit__(*failure)
