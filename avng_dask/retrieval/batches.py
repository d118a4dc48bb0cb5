"""A whole line's cells or witnesses, a few at a time.

A thread keeps the kernels' buffers, and each place needs some kilobytes of them, so they must not grow with the line.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

_PLACES_AT_ONCE = 2048


def batches(places: int) -> Iterator[np.ndarray]:
    for first in range(0, places, _PLACES_AT_ONCE):
        yield np.arange(first, min(first + _PLACES_AT_ONCE, places))
