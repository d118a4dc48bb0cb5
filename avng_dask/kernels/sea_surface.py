"""Light that a water surface reflects, as an equivalent Lambertian reflectance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.counts import to_counts
from avng_dask.kernels.jit import F, clamp, exp, kernel
from avng_dask.kernels.scattering import phase_at, rayleigh_phase


class SurfaceOptics(NamedTuple):
    """By band, except `phase`, the aerosol's albedo x phase function by whole degree."""

    rayleigh_depth: np.ndarray
    aerosol_extinction: np.ndarray
    fresnel: np.ndarray
    phase: np.ndarray


@kernel
def reflected(optics: SurfaceOptics, viewing: np.ndarray, aod: np.ndarray, glint: np.ndarray, sky: float) -> np.ndarray:
    """(row, band, column): `sky` x the mirrored skylight, plus sun glint.

    `glint` is the share of the Fresnel reflectance that facets would send to the sensor under a clear sky.
    """
    rows, width = aod.shape
    out = np.empty((rows, len(optics.fresnel), width), np.float32)
    air_light, aerosol_light = np.empty(width, np.float32), np.empty(width, np.float32)
    air_loss, aerosol_loss = np.empty(width, np.float32), np.empty(width, np.float32)
    for y in range(rows):
        for x in range(width):
            both = viewing[y, at.SUN_COSINE, x] * viewing[y, at.VIEW_COSINE, x]
            # Between the sun and the sky that the sensor sees mirrored: gamma+ of Mishra et al. (2019), eq. 12.
            cosine = clamp(F(2) * both + viewing[y, at.SCATTERING_COSINE, x], -1, 1)
            air_light[x] = viewing[y, at.PRESSURE, x] * rayleigh_phase(cosine) / (F(4) * both)
            aerosol_light[x] = aod[y, x] * phase_at(optics.phase, np.arccos(cosine) * F(180 / np.pi)) / (F(4) * both)
            # The mirrored sun is scattered through the same angle, by what lies below the sensor (eq. 11).
            air_light[x] *= F(1) + viewing[y, at.AIR_BELOW, x]
            aerosol_light[x] *= F(1) + viewing[y, at.AEROSOL_BELOW, x]
            down, up = F(1) / viewing[y, at.SUN_COSINE, x], F(1) / viewing[y, at.VIEW_COSINE, x]
            air_loss[x] = F(0.5) * viewing[y, at.PRESSURE, x] * (down + up * viewing[y, at.AIR_BELOW, x])
            aerosol_loss[x] = F(0.35) * aod[y, x] * (down + up * viewing[y, at.AEROSOL_BELOW, x])
        for band in range(len(optics.fresnel)):
            air, aerosol, fresnel = optics.rayleigh_depth[band], optics.aerosol_extinction[band], optics.fresnel[band]
            for x in range(width):
                # pi L_sky / E_d in single scattering, levelled off in thick aerosol.
                thin = air * air_light[x] + aerosol * aerosol_light[x]
                # Glint needs light that goes straight, or nearly so, both ways.
                beam = exp(-air * air_loss[x] - aerosol * aerosol_loss[x])
                out[y, band, x] = fresnel * (F(sky) * thin / (F(1) + F(0.35) * thin) + glint[y, x] * beam)
    return out


@kernel
def scatter_counts(values: np.ndarray, scale: float, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Undoes `pixels.gather` into int16 `out` (band, row, column)."""
    tile_width = values.shape[2]
    for tile in range(len(values)):
        first = tile * tile_width
        for band in range(values.shape[1]):
            for x in range(min(tile_width, len(rows) - first)):
                out[band, rows[first + x], columns[first + x]] = to_counts(values[tile, band, x] * F(scale))
