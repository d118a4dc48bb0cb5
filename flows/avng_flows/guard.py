"""Child processes that end with their parent, even one killed by SIGKILL.

Run as a script, this starts a command and ends its whole process group once standard input closes.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import IO

_GRACE_S = 3


@contextlib.contextmanager
def guarded(command: list[str], environment: Mapping[str, str], output: IO[bytes] | int) -> Iterator[subprocess.Popen]:
    child = subprocess.Popen(
        [sys.executable, "-P", __file__, *command],
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=output,
        env=environment,
        start_new_session=True,
    )
    try:
        yield child
    finally:
        assert child.stdin is not None
        child.stdin.close()
        child.wait()


def _main() -> None:
    child, ended = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL), threading.Event()

    def watch(wait: Callable[[], object]) -> None:
        wait()
        ended.set()

    for wait in (child.wait, lambda: os.read(0, 1)):
        threading.Thread(target=watch, args=(wait,), daemon=True).start()
    ended.wait()
    child.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(_GRACE_S)
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    _main()
