"""Tells water from land in a cube that has no flags. Limits are reflectances: pi times Rrs."""

from __future__ import annotations

from functools import reduce

import numpy as np

from avng_dask.bands import Bands
from avng_dask.models.water.channels import usable

_COLOUR_NM = (440, 720)
_INFRARED_NM, _DARK_INFRARED_NM, _SWIR_NM = (740, 900), (850, 900), (1550, 1700)

_BRIGHTEST = 0.55  # white sand, just awash
_BRIGHTEST_INFRARED = 0.25  # the muddiest estuaries
_NOISE = 0.004
# Water's own absorption holds its infrared under its colour: well under, beyond 850 nm. Land is flat, or rises.
_INFRARED_OVER_COLOUR, _DARK_INFRARED_OVER_COLOUR = 0.93, 0.85
# At 1600 nm water has nothing but glint, of which there is as much in the visible.
_SWIR_OVER_COLOUR, _BRIGHTEST_SWIR = 0.7, 0.08


def telling_bands(bands: Bands) -> np.ndarray:
    """Those that the water's table reads, and those that show land."""
    return np.flatnonzero(usable(bands) | _within(bands, _SWIR_NM))


def is_water(rrs: np.ndarray, bands: Bands) -> np.ndarray:
    """`rrs` is (band, pixel). With no infrared, only the brightest land is told."""

    def mean(window: tuple[float, float]) -> np.ndarray | None:
        index = np.flatnonzero(_within(bands, window))
        return np.pi * reduce(np.add, rrs[index]) / len(index) if index.size else None

    colour = np.pi * rrs[_within(bands, _COLOUR_NM)].max(axis=0)
    water = (colour > 0) & (colour < _BRIGHTEST)
    if (infrared := mean(_DARK_INFRARED_NM)) is not None:
        water &= infrared < np.minimum(_DARK_INFRARED_OVER_COLOUR * colour + _NOISE, _BRIGHTEST_INFRARED)
    elif (infrared := mean(_INFRARED_NM)) is not None:
        water &= infrared < np.minimum(_INFRARED_OVER_COLOUR * colour + _NOISE, _BRIGHTEST_INFRARED)
    if (swir := mean(_SWIR_NM)) is not None:
        water &= swir < np.minimum(_SWIR_OVER_COLOUR * colour + _NOISE, _BRIGHTEST_SWIR)
    return water


def _within(bands: Bands, window: tuple[float, float]) -> np.ndarray:
    return bands.valid & (bands.wavelength >= window[0]) & (bands.wavelength <= window[1])
