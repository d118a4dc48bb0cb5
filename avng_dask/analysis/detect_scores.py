"""Scores for a known target among unknown backgrounds. Each gives (target, pixel) for values (band, pixel)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.analysis.moments import Moments, Projection, whitening
from avng_dask.spectroscopy.fitting import fit_features

_TINY = 1e-30


def lengths(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("bp,bp->p", values, values))


def cosines(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    directions = targets / np.maximum(lengths(targets.T), _TINY)[:, None]
    return directions.astype(values.dtype) @ values / np.maximum(lengths(values), _TINY)


class Angle(NamedTuple):
    """In radians (science report, chapter 13)."""

    targets: np.ndarray

    def score(self, values: np.ndarray) -> np.ndarray:
        # In float32 the cosine of a milliradian is 1.
        return np.arccos(cosines(values.astype(float), self.targets).clip(-1, 1))


class MatchedFilter(NamedTuple):
    """0 at the background's mean, and 1 at the target."""

    filters: Projection

    @classmethod
    def of(cls, targets: np.ndarray, background: Moments) -> MatchedFilter:
        whiten = whitening(background.covariance)
        whitened = (targets - background.mean) @ whiten.T
        energies = np.maximum((whitened**2).sum(axis=1, keepdims=True), _TINY)
        return cls(Projection(background.mean, whitened @ whiten / energies))

    def score(self, values: np.ndarray) -> np.ndarray:
        return self.filters.apply(values)


class Ace(NamedTuple):
    """The adaptive cosine estimator: the squared cosine to the target, with the background whitened."""

    whiten: Projection
    targets: np.ndarray
    """Whitened."""

    @classmethod
    def of(cls, targets: np.ndarray, background: Moments) -> Ace:
        whiten = Projection(background.mean, whitening(background.covariance))
        return cls(whiten, whiten.apply(targets.T).T)

    def score(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(cosines(self.whiten.apply(values), self.targets) ** 2, 1)


class FeatureFit(NamedTuple):
    """The correlation of the two after their hulls are removed (chapters 16, 22 and 27)."""

    targets: np.ndarray
    wavelength: np.ndarray

    def score(self, values: np.ndarray) -> np.ndarray:
        return fit_features(values, self.targets, self.wavelength).fit
