"""Aligned buffers that a thread uses again for each block."""

from __future__ import annotations

import math
import threading

import numpy as np

CACHE_LINE = 64  # bytes
_VECTOR = 16  # floats

_scratch = threading.local()


def aligned(memory: np.ndarray, alignment: int, offset: int = 0) -> np.ndarray:
    """All but `alignment` bytes of uint8 `memory`, from an address that lies `offset` past a multiple of that."""
    return memory[(offset - memory.ctypes.data) % alignment :][: len(memory) - alignment]


def scratch(name: str, shape: tuple[int, ...], dtype: type, alignment: int = CACHE_LINE, offset: int = 0) -> np.ndarray:
    """An uninitialised, `aligned` array, which this thread's next call with the same `name` overwrites.

    Faulting in fresh pages for each block would cost as much as filling them.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = getattr(_scratch, name, None)
    if buffer is None or len(buffer) < size + alignment:
        buffer = np.empty(size + alignment, np.uint8)
        setattr(_scratch, name, buffer)
    return aligned(buffer, alignment, offset)[:size].view(dtype).reshape(shape)


def padded_scratch(name: str, *shape: int) -> np.ndarray:
    """Float32 `scratch` whose rows are whole vectors long: no load straddles cache lines, and no loop has a tail."""
    return scratch(name, (*shape[:-1], -(-shape[-1] // _VECTOR) * _VECTOR), np.float32)


def zero_padded_scratch(name: str, *shape: int) -> np.ndarray:
    """`padded_scratch` with zeros in its padding, for loops that read it: stale bytes could be subnormal, and slow."""
    rows = padded_scratch(name, *shape)
    rows[..., shape[-1] :] = 0
    return rows
