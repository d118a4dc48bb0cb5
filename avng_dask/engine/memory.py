"""How this process gets its memory."""

from __future__ import annotations

import ctypes
import platform
from functools import cache


@cache
def keep_freed_memory() -> None:
    """Otherwise glibc hands each chunk's buffer back to the kernel, and the page faults double compression's cost."""
    trim_threshold, mmap_threshold = -1, -3
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 2**25)
        mallopt(trim_threshold, 2**28)


def return_freed_memory() -> None:
    """Between stages, whose buffers are of other sizes and on other threads, and so would not be used again."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
