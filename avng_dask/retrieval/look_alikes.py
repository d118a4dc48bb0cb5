"""Whether a gas or the ground explains a spectrum, and how far an unusual spectrum widens a filter's error.

Paint, plastics and carbonates absorb where methane does, but in broad bands, without its fine structure. So a spectrum
is taken as the line's background, plus a smooth departure of unknown size, plus noise of unknown size. It is fitted
with and without the gas, in a generalised likelihood ratio test.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.patches import project
from avng_dask.retrieval.neighbours import without_holes, without_specks

_FEATURE_NM = 25  # the correlation length of a surface's departure from the background
_FEATURE_DEPTHS = np.array([0, 0.01, 0.04, 0.16])  # its sizes that are tried, as shares of the spectrum
_RARITY = 4  # of such a departure, in -2 log of the odds: one pixel in eight
_SHAPES = 11  # of those departures: enough for a window of 340 nm
_PRIOR_BANDS = 8  # the noise that a pixel's albedo predicts counts as much as the residuals of so many bands
_OTHER_GAS_SIGMAS = 100  # so wide a prior that any amount of it passes
# In standard deviations. A plume spreads over pixels, so a patch needs less evidence than a speck at an object's edge.
_STANDS_OUT, _CONFIRMED_ALONE, _CONFIRMED_IN_PATCH = 4, 4.5, 2.5


class Evidence(NamedTuple):
    """By pixel."""

    for_gas: np.ndarray
    """The likelihood ratio of gas to none, as a number of standard deviations. Negative for a lack of gas."""
    variance: np.ndarray
    """Of the matched filter's result, over that of a usual pixel."""

    def is_look_alike(self, enhancement: np.ndarray, usual_noise: np.ndarray) -> np.ndarray:
        """Where a value (row, column) stands out, from the line's noise or its own, and gas is not shown to be why."""
        stands_out = abs(enhancement) > _STANDS_OUT * usual_noise * np.sqrt(np.fmin(self.variance, 1))
        in_patch = without_holes(without_specks(self.for_gas > _CONFIRMED_IN_PATCH))
        confirmed = in_patch | (self.for_gas > _CONFIRMED_ALONE)
        return stands_out & ~(confirmed & (enhancement > 0))


class LookAlikes(NamedTuple):
    """The background's covariance, on axes along which a surface's smooth departures are independent too."""

    decorrelation: np.ndarray
    """(band, band), lower triangular."""
    axes: np.ndarray
    """(axis, band): the smooth shapes, and last the gas's fine structure that they leave."""
    smooth_variance: np.ndarray
    """By axis, of a departure of depth 1."""
    signature: np.ndarray
    """By axis: the gas's, of length 1."""

    @classmethod
    def of(cls, wavelength: np.ndarray, mean: np.ndarray, covariance: np.ndarray, signatures: np.ndarray) -> LookAlikes:
        """From the background's statistics, and the `signatures` (band, 2) of this gas and of the other."""
        gas, other = signatures.T
        other = other / np.sqrt(max(other @ np.linalg.solve(covariance, other), np.finfo(float).tiny))
        covariance = covariance + _OTHER_GAS_SIGMAS**2 * np.outer(other, other)
        decorrelation = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))

        likeness = np.exp(-0.5 * ((wavelength[:, None] - wavelength) / _FEATURE_NM) ** 2)
        at_same_albedo = np.eye(len(mean)) - np.outer(mean, mean) / (mean @ mean)
        whitened = decorrelation @ at_same_albedo * mean
        variances, vectors = np.linalg.eigh(whitened @ likeness @ whitened.T)
        count = min(_SHAPES, len(mean) - 1)
        variances, shapes = variances[::-1][:count].clip(0), vectors.T[::-1][:count]

        target = decorrelation @ gas
        fine = target - shapes.T @ (shapes @ target)
        axes = np.vstack([shapes, fine / np.linalg.norm(fine)])
        fields = decorrelation, axes, np.append(variances, 0), axes @ target / np.linalg.norm(target)
        return cls(*(np.ascontiguousarray(field, np.float32) for field in fields))

    def weigh(self, departures: np.ndarray, albedo: np.ndarray) -> Evidence:
        """`departures` (band, pixel) are spectra over their `albedo`, less the background's mean."""
        bands = len(departures)
        zero = np.zeros(bands, np.float32)
        scores, beyond = project(departures, zero, zero + 1, self.decorrelation, self.axes)
        beyond += _PRIOR_BANDS * (1 / albedo + 1 / albedo**2) / 2  # shot noise and read noise
        freedom = bands - 2 + _PRIOR_BANDS  # the albedo takes one band, and the gas one
        squares = scores**2

        without, with_gas, variance, amount = np.empty((4, len(_FEATURE_DEPTHS), len(albedo)), np.float32)
        for tried, depth in enumerate(_FEATURE_DEPTHS.tolist()):
            spread = 1 + depth**2 * self.smooth_variance
            total = beyond + _weighted_sum(1 / spread, squares)
            amount[tried] = _weighted_sum(self.signature / spread, scores)
            left = np.maximum(total - amount[tried] ** 2 / (self.signature**2 / spread).sum(), beyond)
            penalty = np.log(spread).sum() + _RARITY * (depth > 0)
            without[tried], with_gas[tried] = (freedom * np.log(each) + penalty for each in (total, left))
            variance[tried] = left / freedom * (self.signature**2 * spread).sum()
        best = with_gas.min(axis=0)
        odds = np.exp((best - with_gas) / 2)
        sigmas = np.sqrt(np.maximum(without.min(axis=0) - best, 0)) * np.sign(_weighted_sum(odds, amount))
        return Evidence(sigmas, _weighted_sum(odds, variance) / sum(odds))


def _weighted_sum(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """In order, so that the number of pixels cannot change it."""
    total = np.zeros_like(rows[0])
    for weight, row in zip(weights, rows, strict=True):
        total += weight * row
    return total
