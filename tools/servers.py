"""Real servers on loopback, for the tests and benchmarks."""

from __future__ import annotations

import contextlib
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from filelock import FileLock

_QUIET_PORTS = range(20_000, 30_000)
"""Below the range from which Linux, macOS and Windows hand out ports to clients and to servers that ask for any."""

_claims: list[FileLock] = []


def reserve_ports(count: int) -> list[int]:
    """For servers that must be told their port. Until this process ends, no other caller is given the same ones."""
    folder = Path(tempfile.gettempdir(), f"avng-ports-{getpass.getuser()}")
    folder.mkdir(exist_ok=True)
    ports: list[int] = []
    for port in _QUIET_PORTS:
        claim = FileLock(folder / str(port), blocking=False, thread_local=False)
        try:
            claim.acquire()
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.release()
            continue
        _claims.append(claim)
        ports.append(port)
        if len(ports) == count:
            return ports
    raise OSError(f"fewer than {count} ports are free in {_QUIET_PORTS}")


def script(name: str) -> str:
    """A command of this Python environment."""
    found = shutil.which(name, path=str(Path(sys.executable).parent)) or shutil.which(name)
    if found is None:
        raise FileNotFoundError(name)
    return found


def wait_for(condition: Callable[[], Any], what: str, timeout: float = 120, pause: float = 0.1) -> Any:
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(pause)
    return result


def answers(url: str, method: str = "GET", data: bytes | None = None) -> bool:
    try:
        urllib.request.urlopen(urllib.request.Request(url, data, method=method), timeout=5).close()
    except OSError:
        return False
    return True


class S3Server:
    """SeaweedFS. Its defaults are public, so every address is given, and telemetry is off."""

    BUCKET = "avng"

    def __init__(self, folder: Path) -> None:
        self._folder, self._ports = folder, reserve_ports(8)
        self.url = f"http://127.0.0.1:{self._ports[0]}"
        self.environment = {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret-that-must-not-leak",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    @staticmethod
    def _catalogue_ports() -> list[str]:
        """The options of services that would take a fixed port. Which of them there are depends on the version."""
        usage = subprocess.run([script("weed"), "server", "-h"], capture_output=True, text=True).stderr
        return [option for option in ("-s3.port.iceberg", "-s3.port.lance") if option in usage]

    def start(self) -> S3Server:
        names = (f"-{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc"))
        command = [script("weed"), "server", f"-dir={self._folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3"]
        command += ["-master.telemetry=false", "-master.volumeSizeLimitMB=1024", "-volume.max=0"]
        command += ["-s3.iam=false"]  # with it, some versions want accounts to be set up first
        command += [f"{option}=0" for option in self._catalogue_ports()]
        command += [f"{name}={port}" for name, port in zip(names, self._ports, strict=True)]
        plain = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}  # or it wants them
        with (self._folder / "weed.log").open("ab") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self._folder, env=plain)
        bucket = f"{self.url}/{self.BUCKET}"
        wait_for(lambda: answers(bucket) or answers(bucket, "PUT"), "the S3 server", pause=0.3)
        wait_for(lambda: answers(f"{bucket}/.ready", "PUT", b"x" * 4096), "the S3 server's first volume", pause=0.3)
        wait_for(self._has_all_volumes, "the S3 server's other volumes", pause=0.3)
        self._keep_empty_folders()
        return self

    def _keep_empty_folders(self) -> None:
        """Its cleaner of them can take an object that has just been written there (seaweedfs/seaweedfs#10779)."""
        address = f"http://127.0.0.1:{self._ports[6]}/buckets/{self.BUCKET}?tagging"
        request = urllib.request.Request(address, headers={"Seaweed-X-Amz-Allow-Empty-Folders": "true"}, method="PUT")
        urllib.request.urlopen(request, timeout=30).close()

    def _has_all_volumes(self) -> bool:
        """A new server may pause for 15 s after making the bucket's first volume, and holds up writes meanwhile."""
        with urllib.request.urlopen(f"http://127.0.0.1:{self._ports[2]}/dir/status", timeout=30) as answer:
            layouts = json.load(answer)["Topology"]["Layouts"] or ()
        return any(each["collection"] == self.BUCKET and len(each["writables"] or ()) > 1 for each in layouts)

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()


@contextlib.contextmanager
def _process(command: list[str], port: int, folder: Path) -> Iterator[str]:
    """Yields its address once it listens."""

    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (folder / "server.log").open("ab") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
    try:
        wait_for(listens, command[0])
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def slurm(folder: Path) -> Iterator[dict[str, str]]:
    """One node of two cores and 4 GB, as root. Yields the variables that lead Slurm's commands to it."""
    (controller, node), host, munge = reserve_ports(2), socket.gethostname().split(".")[0], folder / "munge"
    (key := folder / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    (conf := folder / "slurm.conf").write_text(f"""
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={controller}
SlurmdPort={node}
SlurmUser=root
AuthInfo=socket={munge}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=all Nodes={host} Default=YES State=UP
""")
    environment = {"SLURM_CONF": str(conf)}
    munge_files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed", "log")]
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((folder / "server.log").open("ab"))

        def start(*command: str) -> None:
            process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | environment)
            stack.callback(process.wait)
            stack.callback(process.terminate)

        def ask(*command: str) -> str:
            return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment).stdout.strip()

        start("munged", "--foreground", "--force", f"--socket={munge}", *munge_files)
        wait_for(munge.exists, "munge")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: ask("sinfo", "--noheader", "--format=%t") == "idle", "Slurm's node")
        stack.callback(wait_for, lambda: not ask("squeue", "--noheader"), "Slurm's jobs to end")
        stack.callback(ask, "scancel", "--user=root", "--signal=KILL", "--full")
        yield environment


def sqs_server(folder: Path) -> AbstractContextManager[str]:
    """Moto, which also has SNS and an S3 that notifies both."""
    (port,) = reserve_ports(1)
    return _process([script("moto_server"), "--host", "127.0.0.1", "--port", str(port)], port, folder)


def google_server(folder: Path) -> AbstractContextManager[str]:
    """With the bucket `avng`."""
    (port,) = reserve_ports(1)
    options = ["--host", "127.0.0.1", "--port", str(port), "--in-memory", "--default-bucket", "avng"]
    return _process([script("gcp-storage-emulator"), "start", *options], port, folder)


def azure_server(folder: Path) -> AbstractContextManager[str]:
    """Azurite, with the accounts that AZURITE_ACCOUNTS names."""
    (port,) = reserve_ports(1)
    options = ["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    return _process(
        [script("azurite-blob"), "--blobHost", "127.0.0.1", "--blobPort", str(port), *options], port, folder
    )
