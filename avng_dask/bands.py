"""A sensor's bands: their responses, finding them by wavelength, and its noise in them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from avng_dask.sensors.sensor import USUAL_NOISE, NoiseCurve

SCORED_WINDOWS_NM = ((400, 1300), (1450, 1780), (1980, 2450))
"""Where reflectance is compared with references."""

USABLE_WINDOWS_NM = ((380, 1340), (1445, 1790), (1965, 2470))
"""Outside these, too little sunlight reaches the ground for reflectance to mean anything."""

_FWHM_PER_SIGMA = 2.3548200450309493

_LONGEST_VNIR_NM = 1100  # silicon sees no further


def in_windows(wavelength: np.ndarray, windows: tuple[tuple[float, float], ...]) -> np.ndarray:
    return np.any([(wavelength >= low) & (wavelength <= high) for low, high in windows], axis=0)


class LocalShift(NamedTuple):
    """How far the bands within one window lie from where the header says."""

    low_nm: float
    high_nm: float
    shift_nm: float


class Response(NamedTuple):
    """A band's measured response, by the distance in nm from its wavelength, so that it moves with that."""

    offset_nm: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class Bands:
    """Bands, in nm. `valid` is False where the delivery holds no signal."""

    wavelength: np.ndarray
    fwhm: np.ndarray
    valid: np.ndarray
    responses: tuple[Response, ...] = ()
    """One for each band, or none if they are Gaussian."""

    @classmethod
    def of(cls, wavelength: np.ndarray, fwhm: np.ndarray) -> Bands:
        return cls(np.asarray(wavelength, float), np.asarray(fwhm, float), np.ones(len(wavelength), bool))

    @property
    def good(self) -> np.ndarray:
        """Valid, and outside the deep water vapour bands."""
        return self.valid & in_windows(self.wavelength, USABLE_WINDOWS_NM)

    @property
    def is_vnir(self) -> bool:
        """Whether they end in the near infrared, and so lack the short-wave infrared altogether."""
        return bool(self.wavelength.max() < _LONGEST_VNIR_NM)

    def shifted(self, shift_nm: float, local: Iterable[LocalShift] = ()) -> Bands:
        further = sum(each.shift_nm * in_windows(self.wavelength, ((each.low_nm, each.high_nm),)) for each in local)
        return replace(self, wavelength=self.wavelength + shift_nm + further)

    def subset(self, index: np.ndarray) -> Bands:
        responses = tuple(self.responses[band] for band in np.arange(len(self.valid))[index]) if self.responses else ()
        return Bands(self.wavelength[index], self.fwhm[index], self.valid[index], responses)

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
        if self.responses:
            reach = np.transpose([each.offset_nm[[0, -1]] for each in self.responses])
        else:
            reach = np.outer([-4, 4], sigma)
        starts, stops = np.searchsorted(fine_nm, self.wavelength + reach)
        means = np.full((*spectra.shape[:-1], len(sigma)), np.nan)
        for band in np.flatnonzero(stops > starts):
            span = slice(starts[band], stops[band])
            offset = fine_nm[span] - self.wavelength[band]
            if self.responses:
                shape = np.interp(offset, *self.responses[band])
            else:
                shape = np.exp(-0.5 * (offset / sigma[band]) ** 2)
            response = shape * weight[span]
            means[..., band] = spectra[..., span] @ response / response.sum()
        return means


def noise_terms(wavelength_nm: np.ndarray, curve: NoiseCurve = USUAL_NOISE) -> tuple[np.ndarray, np.ndarray]:
    """The noise's variance is the first plus the second x radiance, with radiance in uW cm-2 nm-1 sr-1."""
    read, shot = (np.interp(wavelength_nm, curve.wavelength_nm, term) for term in (curve.read, curve.shot_factor))
    return read**2, shot


def radiance_noise(wavelength_nm: np.ndarray, radiance: np.ndarray) -> np.ndarray:
    """One standard deviation of the usual noise, for a cube (row, band, column) in uW cm-2 nm-1 sr-1."""
    read, shot = (term[:, None].astype(np.float32) for term in noise_terms(wavelength_nm))
    return np.sqrt(read + shot * np.maximum(radiance, 0))
