"""The prior distribution of surface reflectance: a mixture that covers any surface, made by tools/derive_prior.py."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

PRIOR_FILE = Path(__file__).parent / "data" / "ground_prior.npz"
WINDOWS_NM = (
    (437, 453),
    (462, 478),
    (492, 508),
    (522, 538),
    (547, 563),
    (607, 623),
    (662, 678),
    (742, 755),
    (775, 788),
    (857, 878),
    (1025, 1050),
    (1232, 1252),
    (1545, 1570),
    (1640, 1670),
    (2118, 2145),
    (2205, 2235),
)
"""Nearly free of gas. The violet is left out: real radiance is too poorly calibrated there to constrain aerosol."""

_FREEDOM = 3  # Student tails, so that a surface unlike any in the library has little weight
# Errors of a measured reflectance: noise, the calibration of each window, and more of both towards the violet.
_VISIBLE_NOISE, _INFRARED_NOISE, _INFRARED_FROM_NM = 0.001, 0.0006, 900
_WINDOW_ERROR = 0.015
# Real radiance errs by about 7% at 440 nm, and that holds for the path radiance in it too, which is the offset.
_VIOLET_OFFSET, _VIOLET_GAIN, _VIOLET_NM, _VIOLET_FADE_NM = 0.008, 0.07, 440, 40
_BATCH = 4096  # keeps the products in the cache


class SurfacePrior(NamedTuple):
    """The mixture as it is stored."""

    weights: np.ndarray
    means: np.ndarray
    """(component, window)"""
    covariances: np.ndarray


@dataclass(frozen=True)
class SurfaceDensity:
    """The prior in the windows that a sensor has, widened by the errors of measurement."""

    present: np.ndarray
    """Marks those windows among `WINDOWS_NM`."""
    log_weights: np.ndarray
    whitening: np.ndarray
    """(component x window, window + 1): takes a spectrum, with a 1 appended, to its deviations from each mean."""

    @classmethod
    def of(cls, present: np.ndarray) -> SurfaceDensity:
        with np.load(PRIOR_FILE) as stored:
            prior = SurfacePrior(**stored)
        wavelength, means = np.mean(WINDOWS_NM, axis=1)[present], prior.means[:, present]
        noise = np.where(wavelength < _INFRARED_FROM_NM, _VISIBLE_NOISE, _INFRARED_NOISE)
        independent = noise**2 + (_WINDOW_ERROR * means) ** 2
        violet = (_VIOLET_OFFSET + _VIOLET_GAIN * means) * np.exp((_VIOLET_NM - wavelength) / _VIOLET_FADE_NM)
        errors = independent[:, None] * np.eye(len(wavelength)) + violet[:, None] * violet[..., None]
        inverse = np.linalg.inv(np.linalg.cholesky(prior.covariances[:, present][..., present] + errors))
        log_weights = np.log(prior.weights) + np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum(axis=1)
        whitening = np.concatenate([inverse, -inverse @ means[..., None]], axis=2)
        return cls(
            present, log_weights.astype(np.float32), whitening.reshape(-1, len(wavelength) + 1).astype(np.float32)
        )

    def log_density(self, spectra: np.ndarray) -> np.ndarray:
        """By pixel, less a constant, for surface reflectance (window, pixel)."""
        windows, count = spectra.shape
        padded = np.vstack([spectra, np.ones(count)]).astype(np.float32)
        density = np.empty(count, np.float32)
        for first in range(0, count, _BATCH):
            batch = slice(first, first + _BATCH)
            deviations = (self.whitening @ padded[:, batch]).reshape(len(self.log_weights), windows, -1)
            distance = np.einsum("kws,kws->ks", deviations, deviations)
            each = self.log_weights[:, None] - (_FREEDOM + windows) / 2 * np.log(1 + distance / _FREEDOM)
            best = each.max(axis=0)
            density[batch] = best + np.log(np.exp(each - best).sum(axis=0))
        return density
