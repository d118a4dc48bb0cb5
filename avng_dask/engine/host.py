"""Changes to the whole process, which are made only in processes of our own.

Those are the command line, the flows' processes, and Dask workers that are started with
`--preload avng_dask.engine.host`. A program that imports us keeps its allocator and its interpreter as they were.
The command line imports this module before it prints its help, so it imports nothing heavy.
"""

from __future__ import annotations

import _thread
import gc
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import FrameType
from typing import Any, NoReturn

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_LARGEST_HEAP_BUFFER_BYTES = 2**25
_FREE_BYTES_KEPT = 2**28
_SAMPLING_CAN_HANG = sys.version_info < (3, 12)
_RESEND_EVERY_S = 0.05
_RELIEVE_EVERY_MS = 500

_is_ours = False


def claim_process() -> None:
    """Declares that this process is ours to tune, for the rest of its life."""
    global _is_ours
    if _SAMPLING_CAN_HANG and not _is_ours:
        _make_sampling_safe()
    _is_ours = True


def dask_setup(worker: Any) -> None:
    """Dask calls this in a worker that preloads the module."""
    from tornado.ioloop import PeriodicCallback

    def relieve() -> None:
        """Dask counts what malloc has kept, and a worker that it pauses runs no task that would give that back."""
        if worker.status.name == "paused":
            return_freed_memory()

    claim_process()
    worker.periodic_callbacks[__name__] = PeriodicCallback(relieve, _RELIEVE_EVERY_MS)


def can_profile() -> bool:
    """Whether Dask's sampling profiler can run in this process with no risk of a hang."""
    return _is_ours or not _SAMPLING_CAN_HANG


def tune_for_tasks() -> None:
    """Sets up malloc and Blosc, if the process is ours. It waits for the first task, to spare other commands."""
    if _is_ours:
        _tune_once()


def return_freed_memory() -> None:
    """Empties malloc's store, if the process is ours. The next stage's buffers are of other sizes, on other threads."""
    if _is_ours and (glibc := _glibc()):
        glibc.malloc_trim(0)


@cache
def _glibc() -> Any:
    """The C library, or None if it is another than GNU's."""
    import ctypes
    import platform

    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@cache
def _tune_once() -> None:
    from numcodecs import blosc

    blosc.use_threads = False  # Dask owns the threads
    if glibc := _glibc():
        # Otherwise each chunk's buffer goes back to the kernel, and the page faults double the cost of compression.
        glibc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BUFFER_BYTES)
        glibc.mallopt(_M_TRIM_THRESHOLD, _FREE_BYTES_KEPT)


def _make_sampling_safe() -> None:
    """Pauses the garbage collector during `sys._current_frames`, with which Dask's profiler samples.

    In Python 3.11 that call can start the collector while it holds the lock on the list of threads. Freeing any
    `threading.local` then waits for that lock for ever. This is CPython's own remedy (gh-106883).
    """
    current_frames, one_at_a_time = sys._current_frames, threading.RLock()

    def without_collector() -> dict[int, FrameType]:
        with one_at_a_time:
            was_enabled = gc.isenabled()
            gc.disable()
            try:
                return current_frames()
            finally:
                if was_enabled:
                    gc.enable()

    sys._current_frames = without_collector


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Makes sure that Ctrl-C ends the block. For the main thread of a process of our own.

    Python drops an exception that is raised in a finaliser or a garbage-collection callback. A KeyboardInterrupt that
    is dropped so is sent again, or raised at the end of the block if that comes first.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    resender = _InterruptResender()
    sys.unraisablehook = resender.hook
    try:
        yield
    finally:
        sys.unraisablehook = resender.usual_hook
        if resender.is_pending:
            resender.deliver()


def _interrupt_main_thread() -> None:
    main = threading.main_thread().ident
    if main and hasattr(signal, "pthread_kill"):
        signal.pthread_kill(main, signal.SIGINT)  # a real signal also ends a wait
    else:
        _thread.interrupt_main()


class _InterruptResender:
    """Sends a dropped interrupt again and again, until it has been raised outside `hook`, which would drop it too."""

    def __init__(self) -> None:
        self.usual_hook = sys.unraisablehook
        self._usual_handler = signal.getsignal(signal.SIGINT)
        self.is_pending = False

    def hook(self, dropped: Any) -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            self.usual_hook(dropped)
        elif not self.is_pending and threading.current_thread() is threading.main_thread():
            self.is_pending = True
            self._usual_handler = signal.signal(signal.SIGINT, self._on_signal)
            threading.Thread(target=self._resend, daemon=True).start()

    def _resend(self) -> None:
        time.sleep(_RESEND_EVERY_S)
        while self.is_pending:
            _interrupt_main_thread()
            time.sleep(_RESEND_EVERY_S)

    def _on_signal(self, _number: int, frame: FrameType | None) -> None:
        if all(caller.f_code is not _InterruptResender.hook.__code__ for caller, _ in traceback.walk_stack(frame)):
            self.deliver()

    def deliver(self) -> NoReturn:
        self.is_pending = False
        signal.signal(signal.SIGINT, self._usual_handler)
        raise KeyboardInterrupt
