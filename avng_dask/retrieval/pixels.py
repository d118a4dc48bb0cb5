"""What the retrievals share: the atmospheric state, the packing of pixels for kernels, and spectral arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Broadbands
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.kernels.pixels import gather
from avng_dask.nodata import NO_DATA

REFLECTANCE_SCALE = 1e-4
"""Reflectance of one stored count."""

_BATCH = 2048  # pixels or cells, each of which needs some kilobytes in the kernels


class AtmosphericState(NamedTuple):
    """The inputs of eq. 1 for each pixel of a block, in the order that `Atmosphere.reflectance` takes them."""

    viewing: np.ndarray
    aod: np.ndarray
    """(row, column), at 550 nm."""
    water_vapour: np.ndarray
    """(row, column), in g cm-2."""
    background: BackgroundRadiance | None
    """None where the surface is taken as uniform."""


@dataclass(frozen=True)
class Selection:
    """Some pixels of a block, packed into short rows so that kernels run on them alone."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def where(cls, mask: np.ndarray) -> Selection:
        return cls(*(np.ascontiguousarray(index) for index in np.nonzero(mask)))

    def cube(self, cube: np.ndarray, bands: np.ndarray | None = None) -> np.ndarray:
        """These pixels of a cube, as (tile, band, pixel of the tile)."""
        return gather(cube, np.arange(cube.shape[1]) if bands is None else bands, self.rows, self.columns)

    def plane(self, plane: np.ndarray) -> np.ndarray:
        return self.cube(np.array(plane[:, None], np.float32, order="C"))[:, 0]

    def state(self, state: AtmosphericState, bands: np.ndarray) -> AtmosphericState:
        return AtmosphericState(
            self.cube(state.viewing),
            self.plane(state.aod),
            self.plane(state.water_vapour),
            self.background(state.background, bands),
        )

    def background(self, background: BackgroundRadiance | None, bands: np.ndarray) -> BackgroundRadiance | None:
        if background is None:
            return None
        upper, lower = (
            gather(background.lines, bands, line[self.rows], self.columns)
            for line in (background.upper, background.lower)
        )
        blend = np.broadcast_to(background.blend[:, None], (len(background.blend), background.lines.shape[-1]))
        lower -= upper
        lower *= self.plane(blend)[:, None]
        return BackgroundRadiance.by_pixel(np.add(upper, lower, out=lower))

    def unpack(self, packed: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Puts a packed plane's values back at their pixels of `out` (row, column)."""
        out[self.rows, self.columns] = packed.ravel()[: len(self.rows)]
        return out


def as_row(spectra: np.ndarray) -> np.ndarray:
    """(pixel, band) as a cube of one row."""
    return np.array(spectra.T[None], np.float32, order="C")


def apparent(bands: Broadbands, radiance: np.ndarray, to_reflectance: np.ndarray) -> np.ndarray:
    """Apparent (at-sensor) reflectance (window, row, column): rho* of eq. 1, with nothing removed."""

    irradiance = bands.of_bands(bands.atmosphere.irradiance).astype(np.float32)
    return bands.means(radiance[:, bands.atmosphere.source]) / irradiance[:, None, None] * to_reflectance


def adjacency_change(bands: Broadbands, radiance: np.ndarray, state: AtmosphericState) -> np.ndarray | float:
    """What the adjacency correction adds to the reflectance (window, row, column)."""
    if state.background is None:
        return 0.0
    interpolated = bands.atmosphere.interpolated(state.viewing, state.aod)
    with_background = bands.reflectance(radiance, *state, interpolated=interpolated)
    return with_background - bands.reflectance(radiance, *state._replace(background=None), interpolated=interpolated)


def from_counts(counts: np.ndarray) -> np.ndarray:
    """Reflectance from its stored counts, with NaN for no data."""
    return np.where(counts == NO_DATA, np.float32(np.nan), counts * np.float32(REFLECTANCE_SCALE))


def normalised_difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first - second) / np.maximum(abs(first) + abs(second), 1e-6)


def power_law(far: np.ndarray, exponent: np.ndarray, wavelength_ratio: float | np.ndarray) -> np.ndarray:
    """Angstrom's law (eq. 15): the value at `wavelength_ratio` times the wavelength where it is `far`."""
    return far * np.exp(-exponent * np.log(wavelength_ratio, dtype=np.float32))


def power_exponent(near: np.ndarray, far: np.ndarray, wavelength_ratio: float) -> np.ndarray:
    """The Angstrom exponent (eq. 15) of two values, given the far wavelength over the near one."""
    return np.log(np.maximum(near, 1e-4) / np.maximum(far, 1e-4)) / float(np.log(wavelength_ratio))


def batches(count: int) -> Iterator[np.ndarray]:
    """The indices up to `count`, a few at a time: each thread keeps the kernels' buffers, so they must stay small."""
    for first in range(0, count, _BATCH):
        yield np.arange(first, min(first + _BATCH, count))


def in_batches(function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """A float32 array of this `shape`, which `function` fills for one of the `batches` of its last axis at a time."""
    found = np.empty(shape, np.float32)
    for index in batches(shape[-1]):
        found[..., index] = function(index)
    return found
