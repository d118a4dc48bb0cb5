"""A cache of arrays that is limited by their bytes."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable

import numpy as np


class ArrayCache:
    """Arrays by key, for several threads. Beyond `max_bytes`, the least recently used are dropped."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._arrays: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()
        self.nbytes = 0

    def get(self, key: Hashable) -> np.ndarray | None:
        """The array under `key`, or None if it was never put or has been dropped."""
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
            return self._arrays.get(key)

    def put(self, key: Hashable, values: np.ndarray) -> None:
        """Keeps `values`, unless another thread has already put an array under `key`."""
        with self._lock:
            if key not in self._arrays:
                self._arrays[key] = values
                self.nbytes += values.nbytes
            while self.nbytes > self._max_bytes:
                _, dropped = self._arrays.popitem(last=False)
                self.nbytes -= dropped.nbytes
