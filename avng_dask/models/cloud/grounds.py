"""What may lie under a cloud: a few Gaussians of reflectance, in the windows of the ground prior."""

from __future__ import annotations

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.surface_prior import PRIOR_FILE, WINDOWS_NM, SurfacePrior

WINDOW_NM = np.mean(WINDOWS_NM, axis=1)

ALL_KINDS = 32

_GENERAL_KINDS, _LIKELY_KINDS, _SPARE_KINDS = 5, 6, 3
_OWN_SHARE = 0.9  # the chance that a cloud lies over ground like that which the line shows
_LEAST_SHARE, _LEAST_PIXELS = 0.02, 5  # of the clear pixels, for a kind of ground to count
_WATER_SWIR, _GREEN_NDVI, _SNOW_NDSI = 0.04, 0.45, 0.5
# Ground under a cloud is lit diffusely and through gas, and so is not quite what the sun shows elsewhere.
_BRIGHTNESS_ERROR, _WINDOW_ERROR, _FLOOR = 0.08, 0.02, 0.003
_AIR_BELOW = (0.01, 0.01)  # what air and haze under the cloud may add at 550 nm


class Ground(NamedTuple):
    share: float
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def spread(self) -> float:
        return self.share * np.linalg.slogdet(self.covariance)[1]

    def joined(self, other: Ground) -> Ground:
        share, apart = self.share + other.share, self.mean - other.mean
        mine, theirs = self.share / share, other.share / share
        covariance = mine * self.covariance + theirs * other.covariance + mine * theirs * np.outer(apart, apart)
        return Ground(share, mine * self.mean + theirs * other.mean, covariance)


def window(wavelength_nm: float) -> int:
    return int(np.argmin(abs(WINDOW_NM - wavelength_nm)))


@cache
def any_grounds(kinds: int = _GENERAL_KINDS) -> tuple[Ground, ...]:
    """The haze retrieval's prior, whose likest parts are joined until only so many are left."""
    with np.load(PRIOR_FILE) as stored:
        grounds = [_widened(*part) for part in zip(*SurfacePrior(**stored), strict=True)]

    def loss(pair: tuple[int, int]) -> float:
        first, second = (grounds[index] for index in pair)
        return first.joined(second).spread - first.spread - second.spread

    while len(grounds) > kinds:
        first, second = min(itertools.combinations(range(len(grounds)), 2), key=loss)
        grounds[first] = grounds[first].joined(grounds.pop(second))
    return tuple(grounds)


def line_grounds(clear: np.ndarray) -> list[Ground]:
    """The kinds among a line's `clear` spectra (window, pixel), and then those of any line."""
    green, red, near, swir = (clear[window(nm)] for nm in (555, 670, 865, 1650))
    tests = (
        swir < _WATER_SWIR,
        normalised_difference(green, swir) > _SNOW_NDSI,
        normalised_difference(near, red) > _GREEN_NDVI,
    )
    kind = np.select(tests, list(range(len(tests))), len(tests))
    own = []
    for spectra in (clear[:, kind == number].astype(float) for number in np.unique(kind)):
        share = spectra.shape[1] / len(kind)
        if share >= _LEAST_SHARE and spectra.shape[1] >= _LEAST_PIXELS:
            own.append(_widened(_OWN_SHARE * share, spectra.mean(axis=1).clip(0, 1), np.cov(spectra)))
    return _with_rest(own, any_grounds())


def hidden_grounds(chances: np.ndarray) -> list[Ground]:
    """For a line with no clear ground, given the mean chance that its clouds give each of `ALL_KINDS`."""
    likeliest, every = np.argsort(-chances, kind="stable")[:_LIKELY_KINDS], any_grounds(ALL_KINDS)
    own = [every[kind]._replace(share=_OWN_SHARE * float(chances[kind])) for kind in likeliest]
    return _with_rest(own, any_grounds(_SPARE_KINDS))


def _with_rest(own: list[Ground], others: tuple[Ground, ...]) -> list[Ground]:
    rest = 1 - sum(ground.share for ground in own)
    return [*own, *(ground._replace(share=rest * ground.share) for ground in others)]


def _widened(share: float, mean: np.ndarray, covariance: np.ndarray) -> Ground:
    errors = _BRIGHTNESS_ERROR**2 * np.outer(mean, mean) + np.diag((_WINDOW_ERROR * mean) ** 2 + _FLOOR**2)
    air = _AIR_BELOW[0] * (WINDOW_NM / 550) ** -4, _AIR_BELOW[1] * (WINDOW_NM / 550) ** -1.2
    errors += sum(np.outer(part, part) for part in air)
    return Ground(float(share), mean, covariance + errors)
