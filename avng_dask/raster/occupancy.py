"""Finds the tiles of an output that can hold data, so that writing a sparse mosaic costs no more than its lines do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np

from avng_dask.raster.frame import Window
from avng_dask.raster.writing import OutputVariable, View


def _stored_windows(variable: OutputVariable) -> list[Window] | None:
    """The source's pixels in each chunk that was written. None if the rest may hold anything but no data."""
    stored = variable.reader.variable
    bits, chunks = stored.attrs.get("stored_chunks"), stored.encoding["chunks"]
    if not bits or not np.array_equal(float(stored.encoding["fill_value"]), variable.fill, equal_nan=True):
        return None
    counts = [math.ceil(size / chunk) for size, chunk in zip(stored.shape, chunks, strict=True)]
    is_stored = np.unpackbits(np.frombuffer(bytes.fromhex(bits), np.uint8), count=math.prod(counts))
    height, width = chunks[-2:]
    return [
        Window(slice(down * height, (down + 1) * height), slice(across * width, (across + 1) * width))
        for down, across in np.argwhere(is_stored.reshape(-1, *counts[-2:]).any(axis=0)).tolist()
    ]


def _tile_starts(span: slice, origin: int, size: int, step: int) -> range:
    """Along one axis of a view, where each tile starts that meets the source's `span`."""
    first, stop = max(span.start - origin, 0), min(span.stop - origin, size)
    return range(first // step * step, stop, step) if first < stop else range(0)


def occupied_windows(variables: Iterable[OutputVariable], view: View, height: int, width: int) -> list[Window]:
    """As `view.windows`, without tiles that are known to hold only the fill of each of `variables`."""
    corners: set[tuple[int, ...]] = {(0, 0)}  # so that even an empty output has work to report as done
    for variable in variables:
        if view.lookup or (stored := _stored_windows(variable)) is None:
            return view.windows(height, width)
        for window in stored:
            corners.update(itertools.product(*map(_tile_starts, window, view.origin, view.shape, (height, width))))
    lines, samples = view.shape
    return [
        Window(slice(top, min(top + height, lines)), slice(left, min(left + width, samples)))
        for top, left in sorted(corners)
    ]
