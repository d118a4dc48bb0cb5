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
from avng_dask.retrieval.pixels import in_batches

# A class's mean and covariance hold some of the variation that is still to be found, so each pass finds only most.
_FIRST_PASSES, _LAST_PASSES = 3, 2
_FINEST_KM = 0.1  # the narrowest Gaussian; finer detail is more often the ground's than the air's
_LEAST_ERROR = 0.003  # of the AOD at any scale, however many pixels show it
_CLEAREST_PERCENTILE = 10  # the level is raised if more of the line than this would have an AOD below zero


class Variation(NamedTuple):
    """A first AOD field, under the aerosol model that the likelihood was made with."""

    aod: np.ndarray
    """By box."""
    signatures: MeasuredSignatures | None = None
    """None if the field is flat."""

    @classmethod
    def of(
        cls, likelihood: Likelihood, level: float, shape: tuple[int, int], pixel_km: tuple[float, float]
    ) -> Variation:
        """`level` is a guess at the line's mean AOD, and `pixel_km` is along and across the track."""
        flat = np.full(shape, level, np.float32)
        if flat.size == 1 or np.count_nonzero(~likelihood.pixels.is_darkest) < LEAST_CLASS:
            return cls(flat)
        classes = SurfaceClasses.of(likelihood)
        aod = _refine(classes, flat, level, pixel_km, _FIRST_PASSES)
        if not np.ptp(aod):
            return cls(flat)
        by_pixel = _at(aod, classes.sample.pixels)
        examples = _under_one_aod(classes.sample.subset(classes.examples), aod, float(by_pixel.mean()))
        return cls(aod, classes.measured_signatures(by_pixel, examples))

    def log_likelihood(self, scattering: Scattering) -> float:
        """Of an aerosol model, from how well it explains the differences between thick and thin aerosol."""
        return self.signatures.fit(scattering)[1] if self.signatures else 0

    def under(self, scattering: Scattering, level: float) -> np.ndarray:
        """The field as another aerosol model would have it, about another level."""
        if not self.signatures:
            return np.full_like(self.aod, level)
        scale, _ = self.signatures.fit(scattering)
        return _about(level, scale * (self.aod - self.signatures.aod))


def without_variation(likelihood: Likelihood, aod: np.ndarray) -> Likelihood:
    """The sample pixels as they would look if the field `aod` were everywhere at its mean."""
    return _under_one_aod(likelihood, aod, _mean(aod, likelihood.pixels)) if np.ptp(aod) else likelihood


def aod_field(likelihood: Likelihood, start: np.ndarray, level: float, pixel_km: tuple[float, float]) -> np.ndarray:
    """The AOD by box, whose mean over the clear ground is `level`. A flat `start` stays flat."""
    if not np.ptp(start):
        return np.full_like(start, level)
    start = _about(level, start - _mean(start, likelihood.pixels))
    return _refine(SurfaceClasses.of(likelihood), start, level, pixel_km, _LAST_PASSES)


def _refine(
    classes: SurfaceClasses, aod: np.ndarray, level: float, pixel_km: tuple[float, float], passes: int
) -> np.ndarray:
    """Adds each box's mean anomaly to the field, and keeps what is significant of the sum."""
    pixels, box_km = classes.sample.pixels, np.multiply(pixel_km, BOX)
    for _ in range(passes):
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


def _under_one_aod(likelihood: Likelihood, aod: np.ndarray, level: float) -> Likelihood:
    """Corrects the pixels and their backgrounds under the field `aod`, and puts them under `level` by eq. 1."""
    windows = likelihood.windows

    def of_batch(index: np.ndarray) -> np.ndarray:
        part = likelihood.subset(index)
        viewing = windows.viewing_array(part.pixels.geometry)[0]
        own, even = windows.terms(viewing, _at(aod, part.pixels)), windows.terms(viewing, level)
        surface, background = (own.surface(values, part.background) for values in (part.apparent, part.background))
        seen = background + even.direct_share * np.array([surface - background, np.zeros_like(surface)])
        return even.path + even.transmittance * seen / (1 - even.spherical_albedo * background)

    apparent, background = in_batches(of_batch, (2, *likelihood.apparent.shape))
    return replace(likelihood, apparent=apparent, background=background)
