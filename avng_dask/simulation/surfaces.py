"""Made-up reflectance spectra with the shapes of real ones. Wavelengths are in nm."""

from __future__ import annotations

import numpy as np

from avng_dask.atmosphere.gas import liquid_water_absorption


def bump(wavelength: np.ndarray, centre: float, fwhm: float) -> np.ndarray:
    return np.exp(-4 * np.log(2) * ((wavelength - centre) / fwhm) ** 2)


def _rise(wavelength: np.ndarray, centre: float, width: float) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh((wavelength - centre) / width)


def _damp(wavelength: np.ndarray, water_cm: float) -> np.ndarray:
    smooth = np.mean([liquid_water_absorption(wavelength + offset) for offset in range(-12, 13, 3)], axis=0)
    return 1 / (1 + water_cm * smooth)


def vegetation(wavelength: np.ndarray, near_infrared: float = 0.42, water_cm: float = 0.1) -> np.ndarray:
    visible = 0.03 + 0.05 * bump(wavelength, 552, 65)
    infrared = near_infrared * _damp(wavelength, water_cm) * (1 - 0.25 * _rise(wavelength, 1900, 500))
    edge = _rise(wavelength, 720, 20)
    return visible * (1 - edge) + infrared * edge


def soil(wavelength: np.ndarray, level: float = 0.3) -> np.ndarray:
    shape = (
        0.2
        + 0.45 * _rise(wavelength, 560, 110)
        + 0.4 * _rise(wavelength, 950, 450)
        - 0.2 * _rise(wavelength, 2400, 300)
    )
    return level * shape * _damp(wavelength, 0.001)


def clay(wavelength: np.ndarray, depth: float = 0.1) -> np.ndarray:
    return soil(wavelength, 0.42) * (1 - depth * bump(wavelength, 2205, 45))


def asphalt(wavelength: np.ndarray) -> np.ndarray:
    return 0.06 + 0.05 * _rise(wavelength, 700, 700)


def cloud(wavelength: np.ndarray) -> np.ndarray:
    return 0.78 / (1 + 0.25 * np.sqrt(np.maximum(1 / _damp(wavelength, 0.25) - 1, 0)))


def snow(wavelength: np.ndarray) -> np.ndarray:
    return 0.92 * np.exp(-np.sqrt(1 / _damp(wavelength, 0.8) - 1))


def water_rrs(wavelength: np.ndarray, sediment: float = 1.0) -> np.ndarray:
    """In sr-1, from backscatter over absorption. `sediment` 1 is a turbid lagoon, and 0.01 nearly clear sea."""
    backscatter = 0.0015 * (wavelength / 500) ** -4.3 + 0.15 * sediment * (wavelength / 550) ** -0.8
    dissolved = (0.02 + 1.3 * np.sqrt(sediment) * min(sediment * 10, 1)) * np.exp(-0.013 * (wavelength - 440))
    algae = 0.15 * min(sediment, 1) * (bump(wavelength, 440, 90) + 0.7 * bump(wavelength, 675, 30))
    return 0.05 * backscatter / (100 * liquid_water_absorption(wavelength) + dissolved + algae + backscatter)
