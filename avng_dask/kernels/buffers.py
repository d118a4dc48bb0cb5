"""Aligned buffers that a thread uses again for each block."""

from __future__ import annotations

import math
import threading

import numpy as np

CACHE_LINE = 64  # bytes
_VECTOR = 16  # floats


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.by_name: dict[str, np.ndarray] = {}
        self.was_used = False


_scratch = _Scratch()


def aligned(memory: np.ndarray, alignment: int, offset: int = 0) -> np.ndarray:
    """All but `alignment` bytes of uint8 `memory`, from an address that lies `offset` past a multiple of that."""
    return memory[(offset - memory.ctypes.data) % alignment :][: len(memory) - alignment]


def scratch(name: str, shape: tuple[int, ...], dtype: type, alignment: int = CACHE_LINE, offset: int = 0) -> np.ndarray:
    """An uninitialised, `aligned` array, which this thread's next call with the same `name` overwrites.

    Faulting in fresh pages for each block would cost as much as filling them.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer, _scratch.was_used = _scratch.by_name.get(name), True
    if buffer is None or len(buffer) < size + alignment:
        buffer = _scratch.by_name[name] = np.empty(size + alignment, np.uint8)
    return aligned(buffer, alignment, offset)[:size].view(dtype).reshape(shape)


def free_unused_scratch() -> bool:
    """Frees this thread's buffers unless it has asked for one since the last call. Returns whether any were freed."""
    is_idle, _scratch.was_used = bool(_scratch.by_name) and not _scratch.was_used, False
    if is_idle:
        _scratch.by_name.clear()
    return is_idle


def padded_scratch(name: str, *shape: int) -> np.ndarray:
    """Float32 `scratch` whose rows are whole vectors long: no load straddles cache lines, and no loop has a tail."""
    return scratch(name, (*shape[:-1], -(-shape[-1] // _VECTOR) * _VECTOR), np.float32)


def zero_padded_scratch(name: str, *shape: int) -> np.ndarray:
    """`padded_scratch` with zeros in its padding, for loops that read it: stale bytes could be subnormal, and slow."""
    rows = padded_scratch(name, *shape)
    rows[..., shape[-1] :] = 0
    return rows
