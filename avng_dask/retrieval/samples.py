"""A few thousand whole spectra on a lattice of the line, from which its scene is worked out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.atmosphere.sight import Geometry
from avng_dask.kernels import sightline as at
from avng_dask.retrieval.rows import Rows

_SAMPLED_PIXELS = 4000
_USUAL_PATHS = gas.Paths(*np.array([2.0, 2.0, 1.2]))


class Samples(NamedTuple):
    """Laid out as a cube of one row."""

    radiance: np.ndarray
    geometry: Geometry
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> Samples:
        stride = math.ceil(math.sqrt(rows.info.lines * rows.info.samples / _SAMPLED_PIXELS))
        sampled = np.zeros_like(rows.valid)
        sampled[rows.lattice(stride)] = True
        y, x = np.nonzero(sampled & rows.valid)
        geometry = Geometry.of(*(field[y, x] for field in rows.geometry))
        return cls(rows.radiance[y, :, x].T[None], geometry, y + rows.first_row, x + rows.first_column)

    @classmethod
    def join(cls, parts: list[Samples]) -> Samples:
        return cls(
            np.ascontiguousarray(np.concatenate([part.radiance for part in parts], axis=-1)),
            Geometry(*np.concatenate([part.geometry for part in parts], axis=-1)),
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.columns for part in parts]),
        )


@dataclass(frozen=True)
class SampledAir:
    """The samples, and the air over each of them as far as it is known."""

    samples: Samples
    atmosphere: Atmosphere
    sight: np.ndarray
    aod: np.ndarray
    water_vapour: np.ndarray

    @property
    def radiance(self) -> np.ndarray:
        return self.samples.radiance

    def reflectance(self) -> np.ndarray:
        """(sample, band)"""
        return self.atmosphere.reflectance(self.radiance, self.sight, self.aod, self.water_vapour)[0].T

    def typical_paths(self, default_water_vapour: float) -> tuple[gas.Paths, float]:
        """The median ray, and the median water vapour in g cm-2."""
        if not len(self.water_vapour):
            return _USUAL_PATHS, default_water_vapour
        water, dry_root, ozone = np.median(self.sight[0, [at.WATER, at.DRY_ROOT, at.OZONE]], axis=1).astype(float)
        return gas.Paths(water, dry_root**2, ozone), float(np.median(self.water_vapour))
