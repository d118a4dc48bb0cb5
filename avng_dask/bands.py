"""A sensor's bands: their responses, and finding them by wavelength."""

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
        return self.valid & in_windows(self.wavelength, USABLE_WINDOWS_NM)

    def shifted(self, shift_nm: float, local: Iterable[LocalShift] = ()) -> Bands:
        further = sum(each.shift_nm * in_windows(self.wavelength, ((each.low_nm, each.high_nm),)) for each in local)
        return Bands(self.wavelength + shift_nm + further, self.fwhm, self.valid)

    def subset(self, index: np.ndarray) -> Bands:
        return Bands(self.wavelength[index], self.fwhm[index], self.valid[index])

    def nearest(self, wavelength_nm: float) -> int:
        return int(np.argmin(np.where(self.valid, abs(self.wavelength - wavelength_nm), np.inf)))

    def covers(self, wavelength_nm: float, reach_nm: float | np.ndarray) -> bool:
        return bool((self.valid & (abs(self.wavelength - wavelength_nm) <= reach_nm)).any())

    def between(self, low_nm: float, high_nm: float) -> np.ndarray:
        """Live bands in a range, in order of wavelength; the nearest one if the range holds none."""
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
