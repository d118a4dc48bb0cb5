"""Cubes that any worker can read by rows, whatever their layout on disk."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from avng_dask.nodata import FILL
from avng_dask.raster.image import spread_rows  # noqa: F401  # FORWARD
from avng_dask.storage.location import Location


class Raster(Protocol):
    @property
    def file(self) -> Location: ...

    @property
    def shape(self) -> tuple[int, int, int]:
        """Lines, bands, samples."""

    @property
    def has_rows_apart(self) -> bool:
        """Whether one row can be read at the cost of its own bytes."""

    def read(self, start: int, out: np.ndarray) -> np.ndarray:
        """Fills `out` (rows, bands, samples) with physical values from row `start`; declared no-data becomes FILL."""


def read_rows(raster: Raster, start: int, stop: int, dtype: type = np.float64) -> np.ndarray:
    return raster.read(start, np.empty((stop - start, *raster.shape[1:]), dtype))


def to_physical(stored: np.ndarray, out: np.ndarray, gain: Any, offset: Any, ignore: float | None) -> np.ndarray:
    scaled = gain is not None or offset is not None
    # Zero is also a real value; a pixel of nothing but zeros is found later, as any undeclared fill is.
    declared = ignore not in (None, 0) and (scaled or ignore != FILL)
    with np.errstate(all="ignore"):
        missing = (stored == FILL) | (stored == ignore) if declared else stored == FILL if scaled else None
        if scaled:
            out[:] = stored * (1.0 if gain is None else gain) + (0.0 if offset is None else offset)
        elif stored is not out:
            out[:] = stored
    if missing is not None:
        out[missing] = FILL
    return out
