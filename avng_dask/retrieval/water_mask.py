"""Where water is: dark in the infrared, with a colour of its own in the visible.

Haze, glint and sky-lit shadow all follow a power law in wavelength, and asphalt is flat; water stands above the power
law through its infrared. The AOD is needed only to take the surroundings out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.kernels import sightline as at
from avng_dask.retrieval.pixels import (
    Air,
    Selection,
    adjacency_change,
    apparent,
    normalised_difference,
    power_exponent,
    power_law,
)

_SCREEN_WINDOWS_NM = ((660, 665), (860, 865), (1645, 1650))
_WINDOWS_NM = ((432, 452), (552, 572), (652, 672), (850, 880), (1025, 1055), (1600, 1680))
_BLUE_NM, _GREEN_NM, _RED_NM, _NEAR_NM, _BLACK_NM, _SWIR_NM = 442, 562, 662, 865, 1040, 1640


class _Bound(NamedTuple):
    """A multiple of a reflectance, plus a margin for noise."""

    factor: float
    margin: float = 0.0

    def of(self, reflectance: np.ndarray) -> np.ndarray:
        return self.factor * reflectance + self.margin


# At the sensor, water is never brighter or greener than this, even in haze and glint and among fields.
_MAX_APPARENT_SWIR, _MAX_APPARENT_NDVI = 0.12, 0.5
# The steepest power laws that haze follows.
_MAX_INFRARED_EXPONENT, _MAX_VISIBLE_EXPONENT = 1.4, 2.5
_RED_EDGE_OF_LEAVES = _Bound(1.3, 0.001)
# Green water stands above both the haze and the power law from blue to near infrared.
_GREEN_OVER_HAZE, _GREEN_OVER_LINE = _Bound(1.1, 0.003), _Bound(1.04, 0.001)
# Sediment keeps water bright to 900 nm; beyond, water's own absorption ends that abruptly.
_MUD_NEAR_OVER_BLACK, _MUD_RED_OVER_BLACK = _Bound(1.6, 0.004), _Bound(1.3)
# Clear sea is bluer than any haze.
_BLUE_OVER_HAZE, _BLUE_OVER_RED = _Bound(1.22, 0.003), _Bound(1.8)
# Peaty water in clear air is nearly black, and still faintly green.
_PEAT_MAX_NEAR, _PEAT_BLACK_UNDER_RED, _PEAT_GREEN_OVER_LINE = 0.008, _Bound(0.5), _Bound(1.1)
# Land brightens towards 1640 nm; water, haze and glint do not.
_SWIR_UNDER_BLACK, _SWIR_UNDER_GREEN = _Bound(1, 0.003), _Bound(0.6, 0.02)


@dataclass(frozen=True)
class WaterMask:
    screen_bands: Broadbands
    bands: Broadbands

    @classmethod
    def of(cls, atmosphere: Atmosphere) -> WaterMask:
        return cls(Broadbands.of(atmosphere, _SCREEN_WINDOWS_NM), Broadbands.of(atmosphere, _WINDOWS_NM))

    def find(self, radiance: np.ndarray, air: Air, valid: np.ndarray) -> np.ndarray:
        red, near, swir = apparent(self.screen_bands, radiance, air.sight[:, at.TO_REFLECTANCE])
        found = valid & (swir < _MAX_APPARENT_SWIR) & (normalised_difference(near, red) < _MAX_APPARENT_NDVI)
        if not found.any():
            return found
        dark = Selection.where(found)
        bands, source = self.bands.packed(), self.bands.atmosphere.source
        own, air = dark.cube(radiance, source), dark.air(air, source)
        clear_sky = bands.reflectance(own, air.sight, 0, air.water_vapour) + adjacency_change(bands, own, air)
        return dark.unpack(_is_water(*clear_sky), found)


def _is_water(
    blue: np.ndarray, green: np.ndarray, red: np.ndarray, near: np.ndarray, black: np.ndarray, swir: np.ndarray
) -> np.ndarray:
    infrared_slope = power_exponent(black, swir, _SWIR_NM / _BLACK_NM).clip(0, _MAX_INFRARED_EXPONENT)
    visible_slope = power_exponent(red, near, _NEAR_NM / _RED_NM).clip(0, _MAX_VISIBLE_EXPONENT)
    line_slope = power_exponent(blue, near, _NEAR_NM / _BLUE_NM)
    green_haze = power_law(np.maximum(black, 0), infrared_slope, _GREEN_NM / _BLACK_NM)
    blue_haze = power_law(np.maximum(red, 0), visible_slope, _BLUE_NM / _RED_NM)
    green_line = power_law(np.maximum(near, 1e-4), line_slope, _GREEN_NM / _NEAR_NM)

    green_water = (green > _GREEN_OVER_HAZE.of(green_haze)) & (green > _GREEN_OVER_LINE.of(green_line))
    blue_water = (blue > _BLUE_OVER_HAZE.of(blue_haze)) & (blue > _BLUE_OVER_RED.of(red))
    peaty_water = (near < _PEAT_MAX_NEAR) & (black < _PEAT_BLACK_UNDER_RED.of(red))
    peaty_water &= green > _PEAT_GREEN_OVER_LINE.of(green_line)
    muddy_water = (near > _MUD_NEAR_OVER_BLACK.of(black)) & (red > _MUD_RED_OVER_BLACK.of(black))

    not_leaves = near < _RED_EDGE_OF_LEAVES.of(red)
    not_land = (swir < _SWIR_UNDER_BLACK.of(black)) & (swir < _SWIR_UNDER_GREEN.of(green))
    return (((green_water | blue_water | peaty_water) & not_leaves) | muddy_water) & not_land
