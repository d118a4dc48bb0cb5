"""How air, water vapour and ozone are spread with height."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

WATER_SCALE_HEIGHT_KM = 2.0

# Share of a mid-latitude ozone column that lies below each altitude (US Standard Atmosphere 1976).
_OZONE_ALTITUDE_KM = (0, 5, 10, 15, 20, 25, 30, 40, 60)
_OZONE_SHARE_BELOW = (0, 0.035, 0.08, 0.19, 0.39, 0.64, 0.82, 0.975, 1)


def relative_pressure(altitude_km: ArrayLike) -> np.ndarray:
    """Pressure over sea-level pressure in the standard atmosphere, isothermal above 11 km."""
    altitude = np.asarray(altitude_km)
    troposphere = np.minimum(altitude, 11)
    return np.exp(5.2559 * np.log(1 - troposphere / 44.331) - (altitude - troposphere) / 6.342)


def water_share_below(height_km: ArrayLike) -> np.ndarray:
    """Share of the water column within `height_km` of the ground."""
    return 1 - np.exp(-np.asarray(height_km) / WATER_SCALE_HEIGHT_KM)


def ozone_share_below(altitude_km: ArrayLike) -> np.ndarray:
    return np.interp(np.asarray(altitude_km), _OZONE_ALTITUDE_KM, _OZONE_SHARE_BELOW).astype(np.float32)
