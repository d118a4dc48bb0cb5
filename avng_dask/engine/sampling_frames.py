"""Keeps Dask's profiler from hanging Python 3.11.

It samples with `sys._current_frames`, which there can start the collector while it holds the lock on the list of
threads. Freeing any `threading.local` then waits for that lock for ever (CPython gh-106883).
"""

from __future__ import annotations

import gc
import sys
import threading
from functools import cache
from types import FrameType


@cache
def make_sampling_safe() -> None:
    """As CPython's own remedy does, it pauses the collector for that call."""
    if sys.version_info >= (3, 12):
        return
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
