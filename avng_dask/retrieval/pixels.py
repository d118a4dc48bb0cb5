"""Radiance with its geometry, and the packing of scattered pixels for the kernels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.kernels.inversion import Around
from avng_dask.kernels.pixels import gather
from avng_dask.nodata import NO_DATA

REFLECTANCE_SCALE = 1e-4
"""Reflectance of one stored count."""


class Air(NamedTuple):
    """What lies between a block's ground and the sensor."""

    sight: np.ndarray
    aod: np.ndarray
    water_vapour: np.ndarray
    around: Around | None
    """None where the ground is taken as uniform."""


@dataclass(frozen=True)
class Selection:
    """Some pixels of a block, packed into short rows so that kernels run on them alone."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def where(cls, mask: np.ndarray) -> Selection:
        return cls(*(np.ascontiguousarray(index) for index in np.nonzero(mask)))

    def cube(self, cube: np.ndarray, bands: np.ndarray | None = None) -> np.ndarray:
        return gather(cube, np.arange(cube.shape[1]) if bands is None else bands, self.rows, self.columns)

    def plane(self, plane: np.ndarray) -> np.ndarray:
        return self.cube(np.array(plane[:, None], np.float32, order="C"))[:, 0]

    def air(self, air: Air, bands: np.ndarray) -> Air:
        return Air(
            self.cube(air.sight), self.plane(air.aod), self.plane(air.water_vapour), self.around(air.around, bands)
        )

    def around(self, around: Around | None, bands: np.ndarray) -> Around | None:
        if around is None:
            return None
        upper, lower = (
            gather(around.lines, bands, line[self.rows], self.columns) for line in (around.upper, around.lower)
        )
        blend = np.broadcast_to(around.blend[:, None], (len(around.blend), around.lines.shape[-1]))
        lower -= upper
        lower *= self.plane(blend)[:, None]
        return Around.by_pixel(np.add(upper, lower, out=lower))

    def unpack(self, packed: np.ndarray, out: np.ndarray) -> np.ndarray:
        out[self.rows, self.columns] = packed.ravel()[: len(self.rows)]
        return out


def as_row(spectra: np.ndarray) -> np.ndarray:
    """(pixel, band) as a cube of one row."""
    return np.array(spectra.T[None], np.float32, order="C")


def apparent(bands: Broadbands, radiance: np.ndarray, to_reflectance: np.ndarray) -> np.ndarray:
    """At-sensor reflectance (window, row, column), with nothing removed."""
    own: Atmosphere = bands.atmosphere
    irradiance = bands.of_bands(own.irradiance).astype(np.float32)
    return bands.means(radiance[:, own.source]) / irradiance[:, None, None] * to_reflectance


def adjacency_change(bands: Broadbands, radiance: np.ndarray, air: Air) -> np.ndarray | float:
    """What taking the surroundings out does to the reflectance in each window."""
    if air.around is None:
        return 0.0
    scattered = bands.atmosphere.scattered(air.sight, air.aod)
    amid = bands.reflectance(radiance, *air, scattered=scattered)
    return amid - bands.reflectance(radiance, *air._replace(around=None), scattered=scattered)


def from_counts(counts: np.ndarray) -> np.ndarray:
    return np.where(counts == NO_DATA, np.float32(np.nan), counts * np.float32(REFLECTANCE_SCALE))


def normalised_difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first - second) / np.maximum(abs(first) + abs(second), 1e-6)


def power_law(far: np.ndarray, exponent: np.ndarray, wavelength_ratio: float | np.ndarray) -> np.ndarray:
    return far * np.exp(-exponent * np.log(wavelength_ratio, dtype=np.float32))


def power_exponent(near: np.ndarray, far: np.ndarray, wavelength_ratio: float) -> np.ndarray:
    """Mishra et al. (2019) eq. 15, for the ratio of the far wavelength to the near one."""
    return np.log(np.maximum(near, 1e-4) / np.maximum(far, 1e-4)) / float(np.log(wavelength_ratio))
