"""Memory that a thread uses again for each block."""

from __future__ import annotations

import threading

import numpy as np

_scratch = threading.local()


def scratch(name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """This thread's reusable buffer. Faulting in fresh pages for each block would cost as much as filling them."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = getattr(_scratch, name, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size, np.uint8)
        setattr(_scratch, name, buffer)
    return buffer[:size].view(dtype).reshape(shape)
