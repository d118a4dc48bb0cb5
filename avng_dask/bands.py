"""A sensor's bands: their responses, finding them by wavelength, and AVIRIS-NG's noise in them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

SCORED_WINDOWS_NM = ((400, 1300), (1450, 1780), (1980, 2450))
"""Where reflectance is compared with references."""

USABLE_WINDOWS_NM = ((380, 1340), (1445, 1790), (1965, 2470))
"""Outside these, too little sunlight reaches the ground for reflectance to mean anything."""

_FWHM_PER_SIGMA = 2.3548200450309493

# From the difference between two neighbouring scan lines of a 2018 flight.
_NOISE_NM = (380, 480, 730, 880, 1030, 1250, 1380, 1580, 1880, 2130, 2500)
_READ_NOISE = (0.025, 0.008, 0.005, 0.004, 0.0035, 0.0025, 0.0022, 0.0017, 0.0012, 0.0011, 0.0011)
_SHOT_FACTOR = (1.5e-4, 1.1e-4, 6.8e-5, 4.7e-5, 3.5e-5, 2.0e-5, 1.5e-5, 7.5e-6, 6.0e-6, 5.8e-6, 4.8e-6)


def in_windows(wavelength: np.ndarray, windows: tuple[tuple[float, float], ...]) -> np.ndarray:
    return np.any([(wavelength >= low) & (wavelength <= high) for low, high in windows], axis=0)


class LocalShift(NamedTuple):
    """How far the bands within one window lie from where the header says."""

    low_nm: float
    high_nm: float
    shift_nm: float


@dataclass(frozen=True)
class Bands:
    """Gaussian bands, in nm. `valid` is False where the delivery holds no signal."""

    wavelength: np.ndarray
    fwhm: np.ndarray
    valid: np.ndarray

    @classmethod
    def of(cls, wavelength: np.ndarray, fwhm: np.ndarray) -> Bands:
        return cls(np.asarray(wavelength, float), np.asarray(fwhm, float), np.ones(len(wavelength), bool))

    @property
    def good(self) -> np.ndarray:
        """Valid, and outside the deep water vapour bands."""
        return self.valid & in_windows(self.wavelength, USABLE_WINDOWS_NM)

    def shifted(self, shift_nm: float, local: Iterable[LocalShift] = ()) -> Bands:
        further = sum(each.shift_nm * in_windows(self.wavelength, ((each.low_nm, each.high_nm),)) for each in local)
        return Bands(self.wavelength + shift_nm + further, self.fwhm, self.valid)

    def subset(self, index: np.ndarray) -> Bands:
        return Bands(self.wavelength[index], self.fwhm[index], self.valid[index])

    def nearest(self, wavelength_nm: float) -> int:
        """The index of the nearest valid band."""
        return int(np.argmin(np.where(self.valid, abs(self.wavelength - wavelength_nm), np.inf)))

    def covers(self, wavelength_nm: float, reach_nm: float | np.ndarray) -> bool:
        """Whether a valid band lies within reach of the wavelength."""
        return bool((self.valid & (abs(self.wavelength - wavelength_nm) <= reach_nm)).any())

    def between(self, low_nm: float, high_nm: float) -> np.ndarray:
        """The indices of the valid bands in a range, by wavelength; the nearest one if the range holds none."""
        index = np.flatnonzero(self.valid & (self.wavelength >= low_nm) & (self.wavelength <= high_nm))
        if not index.size:
            return np.array([self.nearest((low_nm + high_nm) / 2)])
        return index[np.argsort(self.wavelength[index], kind="stable")]

    def convolve(self, fine_nm: np.ndarray, spectra: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
        """Band means of `spectra`, whose last axis follows the ascending grid `fine_nm`.

        A band that the grid does not reach is NaN.
        """
        weight = weight * np.gradient(fine_nm)
        sigma = self.fwhm / _FWHM_PER_SIGMA
        starts = np.searchsorted(fine_nm, self.wavelength - 4 * sigma)
        stops = np.searchsorted(fine_nm, self.wavelength + 4 * sigma)
        means = np.full((*spectra.shape[:-1], len(sigma)), np.nan)
        for band in np.flatnonzero(stops > starts):
            span = slice(starts[band], stops[band])
            response = np.exp(-0.5 * ((fine_nm[span] - self.wavelength[band]) / sigma[band]) ** 2) * weight[span]
            means[..., band] = spectra[..., span] @ response / response.sum()
        return means


def noise_terms(wavelength_nm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """AVIRIS-NG's noise variance is the first plus the second x radiance, with radiance in uW cm-2 nm-1 sr-1."""
    return np.interp(wavelength_nm, _NOISE_NM, _READ_NOISE) ** 2, np.interp(wavelength_nm, _NOISE_NM, _SHOT_FACTOR)


def radiance_noise(wavelength_nm: np.ndarray, radiance: np.ndarray) -> np.ndarray:
    """One standard deviation of AVIRIS-NG's noise, for a cube (row, band, column) in uW cm-2 nm-1 sr-1."""
    read, shot = (term[:, None].astype(np.float32) for term in noise_terms(wavelength_nm))
    return np.sqrt(read + shot * np.maximum(radiance, 0))
