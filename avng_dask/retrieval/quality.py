"""Quality flags. A flag never changes a pixel's values."""

from __future__ import annotations

from enum import IntFlag

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.bands import in_windows
from avng_dask.nodata import NO_DATA
from avng_dask.retrieval.pixels import normalised_difference


class Quality(IntFlag):
    NO_DATA = 1
    SATURATED = 2
    CLOUD = 4
    CIRRUS = 8
    SHADOW = 16
    WATER = 32
    SNOW = 64
    GLINT = 128
    AOD_FILLED = 256
    AOD_DEFAULT = 512
    OUTSIDE_TABLE = 1024
    NEGATIVE = 2048
    WATER_VAPOUR_FILLED = 4096


FLAG_NAMES = {flag: str(flag.name).lower() for flag in Quality}
SATURATED_REFLECTANCE = 1.25
"""Deliveries carry no saturation mark, so an at-sensor reflectance above fresh snow's stands in for one."""


def negative_floor(wavelength: np.ndarray) -> np.ndarray:
    """Reflectance under which a band is negative by more than noise. Absorption bands do not count."""
    infrared = in_windows(wavelength, ((990, 1090), (1180, 1300), (1520, 1750), (2080, 2300)))
    return np.select([in_windows(wavelength, ((410, 890),)), infrared], [-0.003, -0.01], -np.inf).astype(np.float32)


def surface_flags(
    atmosphere: Atmosphere,
    radiance: np.ndarray,
    to_reflectance: np.ndarray,
    counts: np.ndarray,
    dryness: np.ndarray,
    water: np.ndarray,
) -> dict[Quality, np.ndarray]:
    """From surface reflectance `counts` (band, row, column); `dryness` is water vapour over its surroundings'."""

    def surface(wavelength: float) -> np.ndarray:
        values = counts[atmosphere.bands.nearest(wavelength)]
        return np.where(values == NO_DATA, np.float32(np.nan), values * np.float32(1e-4))

    def at_sensor(wavelength: float) -> np.ndarray:
        band = atmosphere.bands.nearest(wavelength)
        return radiance[:, band] * to_reflectance / float(atmosphere.irradiance[band])

    violet, blue, green, red, near, plateau, swir, far = map(surface, (395, 450, 550, 660, 865, 1240, 1650, 2130))
    snow = (normalised_difference(green, swir) > 0.5) & (near > 0.25) & (swir < 0.22) & ~water
    # Playa and white paint darken towards the violet. Cloud does not, and shows its height or its droplets.
    white = (blue > 0.28) & (violet > 0.8 * red) & (red > 0.75 * near) & (swir > 0.1)
    high = (surface(762) > 1.07 * (surface(752) + surface(777)) / 2) | (dryness < 0.7)
    droplets = (blue > 0.45) & (violet > 0.92 * red) & (far < 0.8 * near) & (far < 0.92 * swir) & ~snow
    cloud = white & (high | droplets)
    has_cirrus_band = abs(atmosphere.bands.wavelength[atmosphere.bands.nearest(1380)] - 1380) < 15
    return {
        Quality.SATURATED: np.any(
            [at_sensor(nm) > SATURATED_REFLECTANCE for nm in (550, 865, 1040, 1650, 2200)], axis=0
        ),
        Quality.CLOUD: cloud,
        Quality.SNOW: snow & ~cloud,
        # More light in the vapour band than the ground could send through it.
        Quality.CIRRUS: has_cirrus_band & (at_sensor(1380) > 0.01) & (surface(1380) > 2 * plateau + 0.1) & ~cloud,
        Quality.SHADOW: (swir < 0.045) & (near < 0.12) & (green < 0.08) & ~water,
    }
