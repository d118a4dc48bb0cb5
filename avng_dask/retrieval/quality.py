"""Quality flags. A flag never changes a pixel's values."""

from __future__ import annotations

from enum import IntFlag

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.bands import in_windows
from avng_dask.retrieval.pixels import from_counts, normalised_difference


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

Flags = dict[Quality, np.ndarray]

# Snow absorbs at 1650 nm and is bright in the near infrared.
_SNOW_NDSI, _SNOW_MIN_NEAR, _SNOW_MAX_SWIR = 0.5, 0.25, 0.22
# Cloud is bright and white into the violet, where playa and white paint darken.
_CLOUD_MIN_BLUE, _CLOUD_MIN_SWIR = 0.28, 0.1
_CLOUD_VIOLET_OVER_RED, _CLOUD_RED_OVER_NEAR = 0.8, 0.75
# A high surface has less oxygen and vapour above it than we remove.
_HIGH_OXYGEN_PEAK, _HIGH_DRYNESS = 1.07, 0.7
# Thick low cloud is whiter still, and its droplets absorb at 2130 nm.
_THICK_MIN_BLUE, _THICK_VIOLET_OVER_RED = 0.45, 0.92
_DROPLET_FAR_OVER_NEAR, _DROPLET_FAR_OVER_SWIR = 0.8, 0.92
# Cirrus sends more light at 1380 nm than the ground could send through the vapour.
_CIRRUS_NM, _CIRRUS_REACH_NM = 1380, 15
_CIRRUS_AT_SENSOR, _CIRRUS_OVER_PLATEAU, _CIRRUS_EXCESS = 0.01, 2, 0.1
# Skylight alone leaves ground this dark, most of all in the infrared.
_SHADOW_GREEN, _SHADOW_NEAR, _SHADOW_SWIR = 0.08, 0.12, 0.045


def pack_flags(flags: Flags, valid: np.ndarray) -> np.ndarray:
    quality = sum(mask * np.uint16(flag) for flag, mask in flags.items())
    return np.where(valid, quality, np.uint16(Quality.NO_DATA))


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
) -> Flags:
    """From surface reflectance `counts` (band, row, column); `dryness` is water vapour over its surroundings'."""

    def surface(wavelength: float) -> np.ndarray:
        return from_counts(counts[atmosphere.bands.nearest(wavelength)])

    def at_sensor(wavelength: float) -> np.ndarray:
        band = atmosphere.bands.nearest(wavelength)
        return radiance[:, band] * to_reflectance / float(atmosphere.irradiance[band])

    violet, blue, green, red, near, plateau, swir, far = map(surface, (395, 450, 550, 660, 865, 1240, 1650, 2130))
    snow = normalised_difference(green, swir) > _SNOW_NDSI
    snow &= (near > _SNOW_MIN_NEAR) & (swir < _SNOW_MAX_SWIR) & ~water

    white = (violet > _CLOUD_VIOLET_OVER_RED * red) & (red > _CLOUD_RED_OVER_NEAR * near)
    white &= (blue > _CLOUD_MIN_BLUE) & (swir > _CLOUD_MIN_SWIR)
    high = (surface(762) > _HIGH_OXYGEN_PEAK * (surface(752) + surface(777)) / 2) | (dryness < _HIGH_DRYNESS)
    droplets = (far < _DROPLET_FAR_OVER_NEAR * near) & (far < _DROPLET_FAR_OVER_SWIR * swir)
    droplets &= (blue > _THICK_MIN_BLUE) & (violet > _THICK_VIOLET_OVER_RED * red) & ~snow
    cloud = white & (high | droplets)

    cirrus = at_sensor(_CIRRUS_NM) > _CIRRUS_AT_SENSOR
    cirrus &= surface(_CIRRUS_NM) > _CIRRUS_OVER_PLATEAU * plateau + _CIRRUS_EXCESS
    cirrus &= atmosphere.bands.covers(_CIRRUS_NM, _CIRRUS_REACH_NM)

    saturated = [at_sensor(nm) > SATURATED_REFLECTANCE for nm in (550, 865, 1040, 1650, 2200)]
    return {
        Quality.SATURATED: np.any(saturated, axis=0),
        Quality.CLOUD: cloud,
        Quality.SNOW: snow & ~cloud,
        Quality.CIRRUS: cirrus & ~cloud,
        Quality.SHADOW: (swir < _SHADOW_SWIR) & (near < _SHADOW_NEAR) & (green < _SHADOW_GREEN) & ~water,
    }
