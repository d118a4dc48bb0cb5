"""Finds, for the pixels of the image in view, those of a second image that it is compared with."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from avng_dask.analysis.change.pairing import Pairing
from avng_dask.engine.runner import Runner
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, has_same_pixels

_KEPT_TILES = 64
_LAYERS_AT_ONCE = 3


class Counterpart:
    """It refuses images that share no ground. One with no place on the map is paired pixel for pixel."""

    def __init__(self, first: Image, second: Image) -> None:
        with Runner.on_threads() as runner:
            self._pairing = Pairing.of(first, second, 0, _LAYERS_AT_ONCE, runner)
        self._of_tile = lru_cache(_KEPT_TILES)(self._find)

    @classmethod
    def of(cls, first: Image, second: Image) -> Counterpart | None:
        """None if the two have the same pixels."""
        return None if has_same_pixels(first, second) else cls(first, second)

    def _find(self, top: int, left: int) -> np.ndarray:
        pairing, frame = self._pairing, self._pairing.before.frame
        ends = np.minimum(np.add((top, left), frame.tile), frame.shape).tolist()
        tile = Window(*map(slice, (top, left), ends))
        with Runner.on_threads() as runner:
            (places,) = runner.each("locate", [tile], pairing.pieces, pairing.pairer.places)
        return places

    def places(self, block: Window) -> np.ndarray:
        """(2, row, column): the second's row and column for each pixel of `block`, or -1. `block` lies in one tile."""
        steps = self._pairing.before.frame.tile
        top, left = (span.start - span.start % step for span, step in zip(block, steps, strict=True))
        rows, columns = (slice(span.start - at, span.stop - at) for span, at in zip(block, (top, left), strict=True))
        return self._of_tile(top, left)[:, rows, columns]
