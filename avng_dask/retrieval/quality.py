"""Quality flags, and the tests for cloud, cirrus, snow and shadow. A flag never changes a pixel's values."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntFlag
from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.bands import in_windows
from avng_dask.retrieval.grids import Cells, cell_size
from avng_dask.retrieval.neighbours import without_specks
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.water_vapour import edge_contrast, find_vapour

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
# Thin cloud adds white to a surface, whose blue seldom passes this share of its red. So does a pale roof; but cloud
# also lies above some of the vapour, and the more white it adds, the drier the pixel must be.
_SURFACE_BLUE_OVER_RED, _THIN_MIN_WHITE, _THIN_MIN_BLUE, _THIN_MIN_NEAR = 0.6, 0.012, 0.035, 0.15
_THIN_DRIER, _THIN_DRIER_PER_WHITE, _THIN_DRIER_G_CM2 = 0.025, 0.3, 0.05
_THIN_MAX_CONTRAST = 0.3  # a cloud is soft, and at a hard edge the vapour cannot be trusted

EDGE_NM = 1040
"""Edges are judged between the two vapour bands."""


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
    POORLY_LIT = 8192
    BAD_PIXEL = 16384


TERRAIN_FLAG_NAMES = {flag: str(flag.name).lower() for flag in Quality}
"""Those of a product made with `terrain`."""
FLAG_NAMES: dict[Quality, str] = {flag: name for flag, name in TERRAIN_FLAG_NAMES.items() if flag != Quality.POORLY_LIT}
"""Those of every product."""
SATURATED_REFLECTANCE = 1.25
"""Deliveries carry no saturation mark, so an at-sensor reflectance above fresh snow's stands in for one."""

Flags = dict[Quality, np.ndarray]

# Cirrus sends more light at 1380 nm than the ground could send through the vapour.
_CIRRUS_NM, _CIRRUS_REACH_NM = 1380, 15
_CIRRUS_AT_SENSOR, _CIRRUS_OVER_PLATEAU, _CIRRUS_EXCESS = 0.01, 2, 0.1
# Skylight alone leaves ground dark, and darker the further into the infrared. Sunlit asphalt is as dark, but flat.
_SHADOW_GREEN, _SHADOW_NEAR, _SHADOW_SWIR = 0.08, 0.15, 0.055
_SHADOW_INFRARED_OVER_NEAR, _SHADOW_NOISE = 0.6, 0.002
# In the shadow of a cloud, the light is white and has crossed far more vapour.
_SHADOW_WETNESS = 1.4
# Each floor, and its windows in nm. The infrared is noisier, and most sensors read low in the violet.
_NEGATIVE_FLOORS = {
    -0.003: ((450, 890),),
    -0.01: ((410, 450), (990, 1090), (1180, 1300), (1520, 1750), (2080, 2300)),
}


def pack_flags(flags: Flags, valid: np.ndarray) -> np.ndarray:
    """The uint16 `quality` plane, from a mask for each flag."""
    quality = sum(mask * np.uint16(flag) for flag, mask in flags.items())
    return np.where(valid, quality, np.uint16(Quality.NO_DATA))


def negative_floor(wavelength: np.ndarray) -> np.ndarray:
    """Reflectance under which a band is negative by more than its usual error. Absorption bands do not count."""
    windows = [in_windows(wavelength, each) for each in _NEGATIVE_FLOORS.values()]
    return np.select(windows, list(_NEGATIVE_FLOORS), -np.inf).astype(np.float32)


def surface_flags(
    atmosphere: Atmosphere, radiance: np.ndarray, to_reflectance: np.ndarray, inputs: FlagInputs, water: np.ndarray
) -> Flags:
    """The masks of saturation, cloud, snow, cirrus and shadow, for a block whose `water` is known."""

    def at_sensor(wavelength: float) -> np.ndarray:
        band = atmosphere.bands.nearest(wavelength)
        return radiance[:, band] * to_reflectance / float(atmosphere.irradiance[band])

    green, near, plateau, swir, far = map(inputs.reflectance, (550, 865, 1240, 1650, 2130))
    thick = _is_thick_cloud(inputs)
    cloud = (thick | without_specks(thick | _is_thin_cloud(inputs))) & ~water  # roofs and roads pass in specks

    cirrus = at_sensor(_CIRRUS_NM) > _CIRRUS_AT_SENSOR
    cirrus &= inputs.reflectance(_CIRRUS_NM) > _CIRRUS_OVER_PLATEAU * plateau + _CIRRUS_EXCESS
    cirrus &= atmosphere.bands.covers(_CIRRUS_NM, _CIRRUS_REACH_NM)

    dark = (green < _SHADOW_GREEN) & (near < _SHADOW_NEAR) & (swir < _SHADOW_SWIR)
    sky_lit = (swir + far) / 2 < _SHADOW_INFRARED_OVER_NEAR * np.maximum(near, 0) + _SHADOW_NOISE
    cloud_lit = inputs.vapour > _SHADOW_WETNESS * inputs.vapour_field

    saturated = [at_sensor(nm) > SATURATED_REFLECTANCE for nm in (550, 865, 1040, 1650, 2200)]
    return {
        Quality.SATURATED: np.any(saturated, axis=0),
        Quality.CLOUD: cloud,
        Quality.SNOW: is_snow(inputs) & ~water & ~cloud,
        Quality.CIRRUS: cirrus & ~cloud,
        Quality.SHADOW: dark & (sky_lit | cloud_lit) & ~water,
    }


class FlagInputs(NamedTuple):
    """What the tests for cloud, snow and shadow look at, as planes."""

    reflectance: Callable[[float], np.ndarray]
    """Surface reflectance at a wavelength in nm."""
    vapour: np.ndarray
    """The pixel's own, in g cm-2; the field's where it is too dark to tell."""
    vapour_field: np.ndarray
    contrast: np.ndarray
    """As `edge_contrast` gives it."""


def is_snow(inputs: FlagInputs) -> np.ndarray:
    green, near, swir = map(inputs.reflectance, (550, 865, 1650))
    return (normalised_difference(green, swir) > _SNOW_NDSI) & (near > _SNOW_MIN_NEAR) & (swir < _SNOW_MAX_SWIR)


def is_cloud(inputs: FlagInputs) -> np.ndarray:
    """By the spectrum alone, for cells and samples."""
    return _is_thick_cloud(inputs) | _is_thin_cloud(inputs)


def _is_thick_cloud(inputs: FlagInputs) -> np.ndarray:
    """White, and either high or full of droplets."""
    violet, blue, red, near, swir, far = map(inputs.reflectance, (395, 450, 660, 865, 1650, 2130))
    before, oxygen, after = map(inputs.reflectance, (752, 762, 777))

    white = (violet > _CLOUD_VIOLET_OVER_RED * red) & (red > _CLOUD_RED_OVER_NEAR * near)
    white &= (blue > _CLOUD_MIN_BLUE) & (swir > _CLOUD_MIN_SWIR)
    high = (oxygen > _HIGH_OXYGEN_PEAK * (before + after) / 2) | (inputs.vapour < _HIGH_DRYNESS * inputs.vapour_field)
    droplets = (far < _DROPLET_FAR_OVER_NEAR * near) & (far < _DROPLET_FAR_OVER_SWIR * swir)
    droplets &= (blue > _THICK_MIN_BLUE) & (violet > _THICK_VIOLET_OVER_RED * red) & ~is_snow(inputs)
    return white & (high | droplets)


def _is_thin_cloud(inputs: FlagInputs) -> np.ndarray:
    """Whitish, soft and dry."""
    blue, red, near = map(inputs.reflectance, (450, 660, 865))
    drier = inputs.vapour_field - inputs.vapour
    added_white = blue - _SURFACE_BLUE_OVER_RED * red
    least_drier = (_THIN_DRIER + _THIN_DRIER_PER_WHITE * added_white) * inputs.vapour_field
    thin = (added_white > _THIN_MIN_WHITE) & (blue > _THIN_MIN_BLUE) & (near > _THIN_MIN_NEAR) & ~is_snow(inputs)
    thin &= (drier > np.maximum(least_drier, _THIN_DRIER_G_CM2)) & (inputs.contrast < _THIN_MAX_CONTRAST)
    return thin


def clear_cells(setup: Setup, atmosphere: Atmosphere, cells: Cells, aod: float) -> tuple[np.ndarray, float]:
    """A mask of the cells with data that are neither cloud nor beside it, and the typical water vapour in g cm-2."""
    field, estimate = find_vapour(setup, atmosphere, cells, aod, cells.cover > 0)
    from_field = field.at(*cells.centres(cell_size(setup.info)), cells.geometry.ground_km)
    vapour = np.where((estimate.reliability == 1) & (field.source == "retrieved"), estimate.column, from_field)
    viewing = atmosphere.viewing_array(cells.geometry, setup.info.earth_sun_distance)

    @cache
    def reflectance(wavelength_nm: float) -> np.ndarray:
        band = atmosphere.subset(np.array([atmosphere.bands.nearest(wavelength_nm)]))
        return band.packed().reflectance(cells.radiance(band.source), viewing, aod, vapour)[:, 0]

    cloud = np.pad(is_cloud(FlagInputs(reflectance, vapour, from_field, edge_contrast(reflectance(EDGE_NM)))), 1)
    beside = cloud[1:-1, 1:-1] | cloud[:-2, 1:-1] | cloud[2:, 1:-1] | cloud[1:-1, :-2] | cloud[1:-1, 2:]
    return (cells.cover > 0) & ~beside, field.typical
