"""The AOD field: how the AOD varies about the line's level, found by comparing like ground with like.

The level and the aerosol model are found as if one AOD held for the whole line. So the variation is found first, under
a guess at both, and taken out of the sample pixels. Once they are known, the field is worked out again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.aerosols import Scattering
from avng_dask.atmosphere.geometry import MAX_AOD
from avng_dask.retrieval.aerosol.classes import LEAST_CLASS, MeasuredSignatures, SurfaceClasses
from avng_dask.retrieval.aerosol.likelihood import Likelihood
from avng_dask.retrieval.aerosol.sampling import SamplePixels
from avng_dask.retrieval.grids import BOX, bilinear, box_sums, denoise

# A class's mean and covariance hold some of the variation that is still to be found, so each pass finds only most.
_PASSES = 3
_FINEST_KM = 0.07  # the narrowest Gaussian; finer detail is more often the ground's than the air's
_LEAST_ERROR = 0.003  # of the AOD at any scale, however many pixels show it
_CLEAREST_PERCENTILE = 10  # the level is raised if more of the line than this would have an AOD below zero
# No candidate is the true aerosol, so a misfit to the measured signature has no known scale, and counts by its log.
_MISFIT_POWER = 1.5


class Variation(NamedTuple):
    """A first AOD field, under the aerosol model that the likelihood was made with."""

    aod: np.ndarray
    """By box."""
    signatures: MeasuredSignatures | None = None
    """None if the field is flat."""
    significant_share: float = 1
    """Of the variation in the sample pixels, how much the field kept. The rest may be the ground's."""

    @classmethod
    def of(
        cls, likelihood: Likelihood, level: float, shape: tuple[int, int], pixel_km: tuple[float, float]
    ) -> Variation:
        """`level` is a guess at the line's mean AOD, and `pixel_km` is along and across the track."""
        flat = np.full(shape, level, np.float32)
        if flat.size == 1 or np.count_nonzero(~likelihood.pixels.is_darkest) < LEAST_CLASS:
            return cls(flat)
        classes = SurfaceClasses.of(likelihood, flat)
        aod = _refine(classes, flat, level, pixel_km)
        if not np.ptp(aod):
            return cls(aod)
        signatures = classes.measured_signatures(_at(aod, classes.pixels))
        scale, _ = signatures.fit(likelihood.windows.scattering)
        return cls(aod, signatures, 1 / max(scale, 1))

    def log_likelihood(self, scattering: Scattering) -> float:
        """Of an aerosol model, from how well it explains the differences between thick and thin aerosol."""
        if not self.signatures:
            return 0
        _, chi_square = self.signatures.fit(scattering)
        return float(-_MISFIT_POWER * np.log1p(self.significant_share**2 * chi_square))

    def under(self, scattering: Scattering, level: float) -> np.ndarray:
        """The field as another aerosol model would have it, about another level."""
        if not self.signatures:
            return np.full_like(self.aod, level)
        scale, _ = self.signatures.fit(scattering)
        return _about(level, scale * (self.aod - self.signatures.aod))


def without_variation(likelihood: Likelihood, aod: np.ndarray, members: np.ndarray) -> Likelihood:
    """With the pixels `members` as they would look if the field `aod` were everywhere at its mean."""
    if not np.ptp(aod):
        return likelihood
    windows, part = likelihood.windows, likelihood.subset(members)
    viewing = windows.viewing_array(part.pixels.geometry)[0]
    own, even = (windows.terms(viewing, each) for each in (_at(aod, part.pixels), _mean(aod, likelihood.pixels)))
    background = own.surface(part.background, part.background)

    def under_mean(apparent: np.ndarray) -> np.ndarray:
        """By eq. 1, with the adjacency effect."""
        seen = background + even.direct_share * (own.surface(apparent[:, members], part.background) - background)
        changed = apparent.copy()
        changed[:, members] = even.path + even.transmittance * seen / (1 - even.spherical_albedo * background)
        return changed

    return replace(likelihood, apparent=under_mean(likelihood.apparent), background=under_mean(likelihood.background))


def aod_field(likelihood: Likelihood, start: np.ndarray, level: float, pixel_km: tuple[float, float]) -> np.ndarray:
    """The AOD by box, whose mean over the clear ground is `level`. A flat `start` stays flat."""
    if not np.ptp(start):
        return np.full_like(start, level)
    start = _about(level, start - _mean(start, likelihood.pixels))
    return _refine(SurfaceClasses.of(likelihood, start), start, level, pixel_km)


def _refine(classes: SurfaceClasses, aod: np.ndarray, level: float, pixel_km: tuple[float, float]) -> np.ndarray:
    """Adds each box's mean anomaly to the field, and keeps what is significant of the sum."""
    pixels, box_km = classes.pixels, np.multiply(pixel_km, BOX)
    for _ in range(_PASSES):
        anomaly, precision = classes.anomalies(_at(aod, pixels))
        total, weight = (
            box_sums(values, pixels.rows, pixels.columns, aod.shape) for values in (precision * anomaly, precision)
        )
        measured = aod + np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
        smooth = denoise(measured, weight, _FINEST_KM / box_km, _LEAST_ERROR)
        if not np.ptp(smooth):
            return np.full_like(aod, level)
        aod = _about(level, smooth - _mean(smooth, pixels))
    return aod


def _about(level: float, departure: np.ndarray) -> np.ndarray:
    """A plume shows that there is aerosol, even over ground that reads none, so the level may have to rise."""
    least_level = -float(np.percentile(departure, _CLEAREST_PERCENTILE))
    return (max(level, least_level) + departure).clip(0, MAX_AOD).astype(np.float32)


def _at(field: np.ndarray, pixels: SamplePixels) -> np.ndarray:
    return bilinear(field, pixels.rows, pixels.columns)


def _mean(field: np.ndarray, pixels: SamplePixels) -> float:
    return float(_at(field, pixels)[~pixels.is_darkest].mean())
