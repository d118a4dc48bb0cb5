"""Multivariate statistics of spectra: covariances, linear projections, norms and cosines.

Arrays of spectra are (band, pixel) unless a docstring says otherwise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_SMALLEST_VARIANCE = 1e-10  # of the largest: under 16-bit rounding, and over float32's
TINY = 1e-30
"""The least divisor, so that a spectrum of zeros gives 0 and not NaN."""


class Moments(NamedTuple):
    """The mean and scatter of a set of spectra, in a form that can be merged window by window."""

    pixels: int
    mean: np.ndarray
    scatter: np.ndarray
    """(band, band): the sum of the outer products about the mean."""

    @classmethod
    def of(cls, values: np.ndarray) -> Moments:
        """`values` is (band, pixel)."""
        bands, pixels = values.shape
        mean = values.mean(axis=1, dtype=float) if pixels else np.zeros(bands)
        centred = values - mean[:, None]
        return cls(pixels, mean, centred @ centred.T)

    def merged(self, other: Moments) -> Moments:
        """The moments of both sets, by Chan, Golub and LeVeque's update, which loses no digits to a large mean."""
        pixels, step = self.pixels + other.pixels, other.mean - self.mean
        share = other.pixels / max(pixels, 1)
        scatter = self.scatter + other.scatter + np.outer(step, step) * self.pixels * share
        return Moments(pixels, self.mean + share * step, scatter)

    @property
    def covariance(self) -> np.ndarray:
        return self.scatter / max(self.pixels - 1, 1)


def neighbour_differences(image: np.ndarray, usable: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Estimates noise by shift differences: (band, pair), scaled to the noise of one pixel.

    `image` is (band, row, column). Each `counted` pixel is paired with its diagonal neighbour, if that is `usable`, so
    that the two share no scan line or detector.
    """
    rows, columns = (slice(1, None) if size > 1 else slice(None) for size in usable.shape)
    above, left = (slice(None, -1) if size > 1 else slice(None) for size in usable.shape)
    both = counted[above, left] & usable[rows, columns]
    return (image[:, above, left] - image[:, rows, columns])[:, both] / np.float32(np.sqrt(2))


class Projection(NamedTuple):
    """A linear projection of spectra, about their mean."""

    mean: np.ndarray
    axes: np.ndarray
    """(component, band)"""

    def apply(self, values: np.ndarray) -> np.ndarray:
        """From (band, pixel) to (component, pixel), in the type of `values`."""
        return self.axes.astype(values.dtype) @ (values - self.mean.astype(values.dtype)[:, None])

    def leading(self, count: int) -> Projection:
        return Projection(self.mean, self.axes[:count])


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a covariance from the largest down, and its eigenvectors as rows."""
    variances, axes = np.linalg.eigh(covariance)
    return variances[::-1].clip(0), axes.T[::-1]


def whitening(covariance: np.ndarray) -> np.ndarray:
    """The matrix that gives uncorrelated values of variance 1. A direction that does not vary is not blown up."""
    variances, axes = principal_axes(covariance)
    return axes / np.sqrt(np.maximum(variances, _SMALLEST_VARIANCE * variances[0] or 1))[:, None]


def _with_fixed_signs(axes: np.ndarray) -> np.ndarray:
    """Makes each axis's largest loading positive, since an eigenvector has no sign of its own."""
    return axes * np.sign(axes[np.arange(len(axes)), abs(axes).argmax(axis=1)])[:, None]


def pca(signal: Moments) -> tuple[Projection, np.ndarray]:
    """Principal components of the covariance, and the variance of each."""
    variances, axes = principal_axes(signal.covariance)
    return Projection(signal.mean, _with_fixed_signs(axes)), variances


def mnf(signal: Moments, noise: Moments) -> tuple[Projection, np.ndarray]:
    """Minimum noise fraction (Green et al. 1988), with each component's variance in units of its noise's."""
    whiten = whitening(noise.covariance)
    variances, axes = principal_axes(whiten @ signal.covariance @ whiten.T)
    return Projection(signal.mean, _with_fixed_signs(axes @ whiten)), variances


def norms(values: np.ndarray) -> np.ndarray:
    """The Euclidean length of each spectrum: (pixel,)."""
    return np.sqrt(np.einsum("bp,bp->p", values, values))


def broad_bands(values: np.ndarray, most: int) -> np.ndarray:
    """The means of up to `most` runs of neighbouring bands. Bands are on the first axis, before any others."""
    return np.stack([run.mean(axis=0) for run in np.array_split(values, min(most, len(values)))])


def cosines(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The cosine of the angle between each of `targets` (target, band) and each spectrum: (target, pixel)."""
    directions = targets / np.maximum(norms(targets.T), TINY)[:, None]
    return directions.astype(values.dtype) @ values / np.maximum(norms(values), TINY)
