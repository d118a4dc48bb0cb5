"""Holds BLAS and OpenMP to one thread while our work runs.

Their threads would compete with Dask's, and change the order of a sum, and so the last bits of a result.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import LibController, OpenBLASController, ThreadpoolController


@lru_cache(1)
def _loaded_libraries(_imported_modules: int) -> list[LibController]:
    """Looking takes as long as a small task, and only an import can bring another library."""
    return ThreadpoolController().lib_controllers


def _counts_by_thread(library: LibController) -> bool:
    """Whether each calling thread has a count of its own. Otherwise the whole process shares one."""
    if isinstance(library, OpenBLASController):
        return bool(library.threading_layer == "openmp")
    return library.internal_api in ("openmp", "mkl")


def _set_for_process(library: LibController, threads: int) -> None:
    """threadpoolctl heeds only the first thread that sets OpenBLAS's count, until that is told to give way."""
    OpenBLASController.clear_controlling_thread(force=True)
    library.set_num_threads(threads)
    OpenBLASController.clear_controlling_thread()


class _SharedLimit:
    """On counts that the whole process shares, which only the last holder may put back."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._usual: dict[str, tuple[LibController, int]] = {}

    def hold(self, libraries: list[LibController]) -> None:
        with self._lock:
            self._holders += 1
            for library in libraries:
                self._usual.setdefault(library.filepath, (library, library.num_threads))
                _set_for_process(library, 1)

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            while self._usual and not self._holders:
                _, (library, threads) = self._usual.popitem()
                _set_for_process(library, threads)


_LIMIT = _SharedLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    """Blocks on different threads may overlap. When all have ended, the process is as it was."""
    libraries = _loaded_libraries(len(sys.modules))
    with ExitStack() as restoring:
        for library in filter(_counts_by_thread, libraries):
            restoring.callback(library.set_num_threads, library.num_threads)
            library.set_num_threads(1)
        _LIMIT.hold([library for library in libraries if not _counts_by_thread(library)])
        restoring.callback(_LIMIT.release)
        yield
