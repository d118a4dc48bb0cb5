"""The smooth field of water vapour that stands in over water and very dark ground."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from avng_dask.retrieval import boxes
from avng_dask.retrieval.samples import SampledAir
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.water_vapour import VapourRetrieval

# Cloud tops are dry. They and other strays lie this far from the median, and count for next to nothing.
_STRAY_SHARE, _STRAY_G_CM2 = 0.3, 0.1
_STRAY_WEIGHT = 1e-4


class VapourField(NamedTuple):
    background: np.ndarray
    """g cm-2, by box"""
    source: Literal["given", "retrieved", "default"]

    @property
    def warnings(self) -> list[str]:
        if self.source != "default":
            return []
        return [
            f"No ground is bright enough to measure water vapour; {self.background.flat[0]:g} g/cm2 was assumed. "
            "Give a measured value with --water-vapour."
        ]


def find_vapour(setup: Setup, air: SampledAir) -> tuple[VapourField, np.ndarray]:
    """The field, and the value that each sample takes."""
    settings, samples = setup.settings, air.samples
    shape = boxes.box_shape(setup.info.lines, setup.info.samples)
    retrieval = VapourRetrieval.of(air.atmosphere, settings.water_vapour_method)
    (measured,), (trust,) = retrieval.retrieve(air.radiance, air.sight, air.aod, air.water_vapour)
    if settings.water_vapour is not None:
        field, trust = VapourField(np.full(shape, settings.water_vapour), "given"), np.zeros_like(trust)
    elif (trusted := trust == 1).any():
        centre = np.median(measured[trusted])
        weight = trusted * np.where(abs(measured - centre) <= _STRAY_SHARE * centre + _STRAY_G_CM2, 1, _STRAY_WEIGHT)
        sums = (boxes.box_sums(values, samples.rows, samples.columns, shape) for values in (weight * measured, weight))
        field = VapourField(boxes.fill_and_smooth(*sums), "retrieved")
    else:
        field = VapourField(np.full(shape, settings.default_water_vapour), "default")
    around = boxes.bilinear(field.background, samples.rows, samples.columns)
    return field._replace(background=field.background.astype(np.float32)), trust * measured + (1 - trust) * around
