"""Plans a map that is a function of each usable spectrum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from avng_dask.analysis.maps.inputs import Input, Unpacker
from avng_dask.analysis.maps.plan import Mapped, MapPlan, Output, Stack
from avng_dask.engine.runner import Arrays
from avng_dask.raster.frame import Window

OfSpectra = Callable[[np.ndarray], Sequence[np.ndarray]]
"""From float32 (band, pixel) to each output's values, whose last axis is the pixel."""


@dataclass(frozen=True)
class _Work:
    unpack: Unpacker
    outputs: tuple[Output, ...]
    function: OfSpectra

    def __call__(self, window: Window, read: Arrays) -> Mapped:
        spectra, maps = self.unpack(read), {}
        usable = spectra.usable
        found = self.function(spectra.of(usable)) if usable.any() else [output.fill for output in self.outputs]
        for output, values in zip(self.outputs, found, strict=True):
            layers = (output.count,) if isinstance(output, Stack) else ()
            if usable.all():
                whole = np.asarray(values, output.dtype)
            else:
                whole = np.full((*layers, len(usable)), output.fill, output.dtype)
                whole[..., usable] = values
            maps[output.name] = whole.reshape(*layers, *window.shape)
        return Mapped(maps, usable.reshape(window.shape))


def plan_pixelwise(
    source: Input,
    index: np.ndarray,
    function: OfSpectra,
    outputs: tuple[Output, ...],
    *,
    verb: str,
    title: str,
    report: dict[str, Any] | None = None,
) -> MapPlan:
    cube, reading = source.cube, source.reading(index)
    work = _Work(reading.unpack, outputs, function)
    return MapPlan(
        verb, f"{title} of {cube.title}", cube.frame, outputs, reading.pieces, work, cube.image, report or {}
    )
