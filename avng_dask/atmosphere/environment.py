"""6S's environment function, which weights the adjacency effect (Vermote et al. 1997, and the 6S manual).

The share of the diffuse light that comes from within a radius r is F(r) = 1 - sum of share x exp(-rate x r), for air
and for aerosol.
"""

from __future__ import annotations

import numpy as np

from avng_dask.atmosphere.sixs import USUAL_SCALE_HEIGHT_KM

# 6S's coefficients by the sensor's height above the ground. Rates are per km.
_HEIGHT_KM = (0.5, 1, 2, 3, 4, 5, 6, 8, 12, 16, 20, 60)
_AIR_NEAR_SHARE = (0.73, 0.71, 0.656, 0.606, 0.56, 0.516, 0.473, 0.395, 0.258, 0.171, 0.122, 0.07)
_AIR_NEAR_RATE = (2.8, 1.51, 0.845, 0.634, 0.524, 0.465, 0.429, 0.39, 0.409, 0.488, 0.608, 0.868)
_AIR_FAR_RATE = 0.08
_AEROSOL_FAR_SHARE = (0.239, 0.396, 0.588, 0.626, 0.612, 0.505, 0.454, 0.444, 0.444, 0.448, 0.448, 0.448)
_AEROSOL_FAR_RATE = (1.4, 1.2, 1.02, 0.86, 0.74, 0.56, 0.46, 0.38, 0.3, 0.27, 0.27, 0.27)
_AEROSOL_NEAR_RATE = (9.17, 6.26, 5.48, 5.16, 4.74, 3.65, 3.24, 3.07, 2.88, 2.83, 2.83, 2.83)


def _transfer(frequency: np.ndarray, share: float, rate: float, other_rate: float) -> np.ndarray:
    """The Hankel transform of a point spread whose F is two exponentials."""
    return share * rate / np.hypot(rate, frequency) + (1 - share) * other_rate / np.hypot(other_rate, frequency)


def rayleigh_transfer(frequency: np.ndarray, sensor_height_km: float) -> np.ndarray:
    """The modulation transfer function of light that air scatters, at a spatial `frequency` in radians per km."""
    share, rate = (float(np.interp(sensor_height_km, _HEIGHT_KM, row)) for row in (_AIR_NEAR_SHARE, _AIR_NEAR_RATE))
    return _transfer(frequency, share, rate, _AIR_FAR_RATE)


def aerosol_transfer(frequency: np.ndarray, sensor_height_km: float, scale_height_km: float) -> np.ndarray:
    """The same for aerosol. 6S has one scale height; another is the same picture at another size."""
    size = scale_height_km / USUAL_SCALE_HEIGHT_KM
    rows = _AEROSOL_FAR_SHARE, _AEROSOL_FAR_RATE, _AEROSOL_NEAR_RATE
    return _transfer(frequency * size, *(float(np.interp(sensor_height_km / size, _HEIGHT_KM, row)) for row in rows))
