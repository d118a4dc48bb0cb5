"""AVIRIS-NG's noise, estimated from the difference between two neighbouring scan lines of a 2018 flight."""

from __future__ import annotations

import numpy as np

_WAVELENGTH_NM = (380, 480, 730, 880, 1030, 1250, 1380, 1580, 1880, 2130, 2500)
_READ_NOISE = (0.025, 0.008, 0.005, 0.004, 0.0035, 0.0025, 0.0022, 0.0017, 0.0012, 0.0011, 0.0011)
_SHOT_FACTOR = (1.5e-4, 1.1e-4, 6.8e-5, 4.7e-5, 3.5e-5, 2.0e-5, 1.5e-5, 7.5e-6, 6.0e-6, 5.8e-6, 4.8e-6)


def noise_terms(wavelength_nm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variance is the first plus the second x radiance, with radiance in uW cm-2 nm-1 sr-1."""
    return np.interp(wavelength_nm, _WAVELENGTH_NM, _READ_NOISE) ** 2, np.interp(
        wavelength_nm, _WAVELENGTH_NM, _SHOT_FACTOR
    )


def radiance_noise(wavelength_nm: np.ndarray, radiance: np.ndarray) -> np.ndarray:
    """One standard deviation, for a cube (row, band, column)."""
    read, shot = (term[:, None].astype(np.float32) for term in noise_terms(wavelength_nm))
    return np.sqrt(read + shot * np.maximum(radiance, 0))
