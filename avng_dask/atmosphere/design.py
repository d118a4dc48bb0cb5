"""The states at which 6S is run for a table.

A Sobol sequence spreads them through seven dimensions at once. A few hundred then fix the table's polynomials as well
as a grid of ten times as many would.
"""

from __future__ import annotations

import math

import numpy as np

from avng_dask.atmosphere import sight, sixs

RUNS = 256

_ORBIT_FROM_KM = 40
_SCALE_HEIGHTS_BELOW_SENSOR = 5  # with more, too little aerosol is left above it for 6S to honour the profile
_HIGHEST_FREE_KM = 25  # above this, that holds for any profile


def scale_height_range(sensor_height_km: float) -> tuple[float, float]:
    """The aerosol scale heights that a table knows for this sensor. Lower ones leave the same share below it."""
    if sensor_height_km > _HIGHEST_FREE_KM:
        return sixs.USUAL_SCALE_HEIGHT_KM, sixs.USUAL_SCALE_HEIGHT_KM
    lowest = min(sixs.USUAL_SCALE_HEIGHT_KM, round(sensor_height_km / _SCALE_HEIGHTS_BELOW_SENSOR, 2))
    return max(sight.MIN_SCALE_HEIGHT_KM, lowest), sight.MAX_SCALE_HEIGHT_KM


def _towards_ends(share: np.ndarray) -> np.ndarray:
    """A fitted polynomial errs most at the ends of its range, so more runs go there."""
    return (share + np.sin(np.pi / 2 * share) ** 2) / 2


def table_states(aerosol: str) -> list[sixs.State]:
    from scipy.stats import qmc

    aod, sun, height, view, ground, azimuth, scale = qmc.Sobol(7, scramble=False).random(RUNS).T
    lowest_sun = np.arcsinh(np.tan(np.radians(sight.MAX_SUN_ZENITH)))
    heights = np.geomspace(sight.MIN_HEIGHT_KM, sight.MAX_HEIGHT_KM, 400)
    scale_span = sight.MAX_SCALE_HEIGHT_KM / sight.MIN_SCALE_HEIGHT_KM
    columns = (
        np.degrees(np.arctan(np.sinh(_towards_ends(sun) * lowest_sun))).round(1),
        (sight.MAX_VIEW_ZENITH * view**0.65).round(1),
        (180 * azimuth).round(),
        ((1 + sight.MAX_AOD) ** (1.08 * aod - 0.06).clip(0, 1) - 1).round(3),  # some runs at each very end
        (sight.MAX_GROUND_KM * ground**2.5).round(2),  # most ground is low
        np.interp(2 * _towards_ends(height) - 1, sight.height_place(heights), heights).round(2),
        (sight.MIN_SCALE_HEIGHT_KM * scale_span ** _towards_ends(scale)).round(2),
    )
    return [honoured(aerosol, *row) for row in np.transpose(columns).tolist()]


def honoured(
    aerosol: str, sun: float, view: float, azimuth: float, aod: float, ground: float, height: float, scale: float
) -> sixs.State:
    """The nearest state that 6S will really run."""
    height = sixs.ORBIT_KM if height > _ORBIT_FROM_KM else height
    scale = max(scale, scale_height_range(min(height, _HIGHEST_FREE_KM))[0])
    if aod * math.exp(-height / scale) < sixs.LEAST_AOD_ABOVE:
        scale = sixs.USUAL_SCALE_HEIGHT_KM
    return sixs.State(sun, view, azimuth, aod, ground, height, aerosol, scale)
