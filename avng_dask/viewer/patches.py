"""Cuts an image into patches of bounded cost. The page asks for those in view, at the stride that it needs."""

from __future__ import annotations

import itertools
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from avng_dask.raster.frame import Frame, Window
from avng_dask.storage.cache import ArrayCache
from avng_dask.storage.records import read_arrays
from avng_dask.viewer.image import ViewedImage, ViewedVariable

if TYPE_CHECKING:
    from avng_dask.viewer.counterpart import Counterpart

CACHE_BYTES = 256 * 2**20
_PATCH_PIXELS = 200_000
_WIDE_PATCH = 512
_WIDEST_WHOLE = 2600
_OVERVIEW_NM = (640, 550, 460)


class Overview(NamedTuple):
    """The thinned planes that a product stores for its report, by variable and layer. They spare reading L2."""

    stride: int
    planes: dict[tuple[str, int], np.ndarray]

    @classmethod
    def of(cls, viewed: ViewedImage) -> Overview:
        run, cube, frame = viewed.image.run, viewed.cube, viewed.image.frame
        if run is None or cube is None:
            return cls(1, {})
        try:
            arrays = read_arrays(run.overview)
            stride, colours, has_data = int(arrays["stride"]), arrays["after"], arrays["quality"] & 1 == 0
        except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):  # it only saves time
            return cls(1, {})
        planes = {(name, 0): arrays[name] for name in viewed.image.variables if name in arrays}
        planes = {key: plane for key, plane in planes.items() if plane.shape == has_data.shape}
        recorded = run.info().bands
        for channel, nm in enumerate(_OVERVIEW_NM):
            layer = int(np.flatnonzero(cube.order == recorded.nearest(nm))[0])
            planes[cube.variable.name, layer] = np.where(has_data, colours[..., channel], np.nan)
        return cls(stride, planes if stride <= min(frame.shape) else {})


def _patch_shape(frame: Frame) -> tuple[int, int]:
    """Rows and columns of a patch. It is whole tiles high, so that no stored chunk is decoded for two patches."""
    is_narrow = frame.samples <= _WIDEST_WHOLE
    height = _PATCH_PIXELS / frame.samples if is_narrow else _WIDE_PATCH
    return frame.tile[0] * max(round(height / frame.tile[0]), 1), frame.samples if is_narrow else _WIDE_PATCH


def _lattice(span: slice, stride: int) -> np.ndarray:
    """The multiples of `stride` in `span`."""
    return np.arange(span.start + -span.start % stride, span.stop, stride)


def blocks(frame: Frame, window: Window) -> list[Window]:
    """`window`, cut where the frame's tiles meet."""

    def cut(span: slice, step: int) -> list[slice]:
        edges = sorted({span.start, *_lattice(span, step).tolist(), span.stop})
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    return [Window(*pair) for pair in itertools.product(*map(cut, window, frame.tile))]


class Patches:
    """Reads the patches of `frame`, and caches the decoded tiles up to CACHE_BYTES.

    With a `counterpart`, the image has other pixels than `frame`, and gives the nearest.
    """

    def __init__(self, viewed: ViewedImage, frame: Frame, counterpart: Counterpart | None = None) -> None:
        self._frame, self._counterpart = frame, counterpart
        self._overview = Overview(1, {}) if counterpart else Overview.of(viewed)
        self.shape = _patch_shape(self._frame)
        self.cache = ArrayCache(CACHE_BYTES)

    def window(self, down: int, across: int) -> Window:
        spans = zip((down, across), self.shape, self._frame.shape, strict=True)
        return Window(*(slice(at * step, min((at + 1) * step, size)) for at, step, size in spans))

    def read(self, shown: ViewedVariable, layers: Sequence[int], window: Window, stride: int) -> np.ndarray:
        """float32 (layer, row, column) of the pixels whose row and column are multiples of `stride`."""
        rows, columns = (_lattice(span, stride) for span in window)
        thinned = [self._overview.planes.get((shown.name, layer)) for layer in layers]
        if stride > 1 and stride >= self._overview.stride and all(plane is not None for plane in thinned):
            return np.array([self._sampled(plane, rows, columns) for plane in thinned], np.float32)
        values = np.empty((len(layers), len(rows), len(columns)), np.float32)
        for block in blocks(self._frame, window):
            down, across = (
                slice(*np.searchsorted(places, (span.start, span.stop)))
                for places, span in zip((rows, columns), block, strict=True)
            )
            if values[:, down, across].size:
                inside = np.ix_(rows[down] - block.rows.start, columns[across] - block.columns.start)
                values[:, down, across] = [plane[inside] for plane in self._decoded(shown, layers, block)]
        return values

    def _sampled(self, plane: np.ndarray | None, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        assert plane is not None
        stride, (height, width) = self._overview.stride, plane.shape
        return plane[np.ix_(np.minimum(rows // stride, height - 1), np.minimum(columns // stride, width - 1))]

    def _read(self, shown: ViewedVariable, layers: list[int], block: Window) -> np.ndarray:
        if self._counterpart is None:
            return shown.read(block, layers)
        places = self._counterpart.places(block)
        values, is_covered = np.full((len(layers), *block.shape), np.nan, np.float32), places[0] >= 0
        if is_covered.any():
            places = places[:, is_covered]
            first = places.min(axis=1)
            span = Window(*map(slice, first.tolist(), (places.max(axis=1) + 1).tolist()))
            values[:, is_covered] = shown.read(span, layers)[:, *(places - first[:, None])]
        return values

    def _decoded(self, shown: ViewedVariable, layers: Sequence[int], block: Window) -> list[np.ndarray]:
        keys = {layer: (shown.name, layer, block.rows.start, block.columns.start) for layer in layers}
        planes = {layer: plane for layer, key in keys.items() if (plane := self.cache.get(key)) is not None}
        if missing := [layer for layer in keys if layer not in planes]:
            for layer, plane in zip(missing, self._read(shown, missing, block), strict=True):
                planes[layer] = plane.astype(np.float32)  # a copy, which keeps no other layer alive
                self.cache.put(keys[layer], planes[layer])
        return [planes[layer] for layer in layers]
