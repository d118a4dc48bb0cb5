"""From log likelihoods at trial AODs to estimates of the AOD.

The trial AOD is always the last axis.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import MAX_AOD
from avng_dask.retrieval.priors import Normal

_CROWDING = 1.6  # more trials in clear air
_REFINEMENT = 6  # fine AODs to each step between trials
_SHARPENING = 16  # the mean of a power of the posterior follows its peak smoothly
_PRIOR_MEAN_AOD = 0.6  # the mean of the prior, an exponential that spans clear deserts and Indian winters
# A broad posterior rests on bare soils, which depart from the surface prior together, so its error is widened.
_SHARP_ERROR, _MOST_WIDENING = 0.05, 2
# The AOD that a scene shows under the right aerosol model still errs: by what 3% of calibration does to the path
# radiance, and by a share for the ground's departure from the surface prior.
_LEAST_ERROR, _LEAST_ERROR_SHARE = 0.03, 0.1
_FREEDOM = 3  # of the Student tails of that error, since some ground is quite unlike the prior

TRIAL_AODS = MAX_AOD * np.linspace(0, 1, 19) ** _CROWDING
FINE_AODS = MAX_AOD * np.linspace(0, 1, (len(TRIAL_AODS) - 1) * _REFINEMENT + 1) ** _CROWDING
_LOG_STEP = np.log(np.gradient(FINE_AODS)).astype(np.float32)
_LOG_PRIOR = _LOG_STEP - (FINE_AODS / _PRIOR_MEAN_AOD).astype(np.float32)


class Estimate(NamedTuple):
    """An AOD at 550 nm, and the log of the likelihood's integral over the prior."""

    aod: np.ndarray
    error: np.ndarray
    """One standard deviation."""
    log_evidence: np.ndarray


@cache
def _cubic_interpolation() -> np.ndarray:
    """The matrix (trial AOD, fine AOD) of cubics through each four neighbouring trials."""
    place = np.arange(len(FINE_AODS)) / _REFINEMENT
    first = (place.astype(int) - 1).clip(0, len(TRIAL_AODS) - 4)
    matrix = np.zeros((len(TRIAL_AODS), len(place)), np.float32)
    for node in range(4):
        others = [other for other in range(4) if other != node]
        lagrange = np.prod([(place - first - other) / (node - other) for other in others], axis=0)
        matrix[first + node, np.arange(len(place))] = lagrange
    return matrix


def at_fine_aods(log_likelihood: np.ndarray) -> np.ndarray:
    """Interpolates a log likelihood from `TRIAL_AODS` to `FINE_AODS`, unless it is at those already."""
    log_likelihood = log_likelihood.astype(np.float32)
    return log_likelihood if log_likelihood.shape[-1] == len(FINE_AODS) else log_likelihood @ _cubic_interpolation()


def least_error(aod: float) -> float:
    """One standard deviation of an AOD from a scene, however sharp its likelihood."""
    return float(np.hypot(_LEAST_ERROR, _LEAST_ERROR_SHARE * aod))


def log_prior_of(measured: Normal | None) -> np.ndarray:
    """At `FINE_AODS`: of the AOD that a scene will show, given any outside measurement."""
    if measured is None:
        return _LOG_PRIOR
    deviations = (FINE_AODS - measured.mean) / np.hypot(measured.error, least_error(measured.mean))
    return (_LOG_STEP - (_FREEDOM + 1) / 2 * np.log1p(deviations**2 / _FREEDOM)).astype(np.float32)


def disagreement(first: Normal, second: Normal) -> float:
    """In standard deviations."""
    return float(abs(first.mean - second.mean) / np.hypot(first.error, second.error))


def combined(of_scene: Normal, measured: Normal | None) -> Normal:
    """Their mean by inverse variance. The scene's error has Student tails, so it gives way where the two disagree."""
    if measured is None:
        return of_scene
    widening = max((_FREEDOM + disagreement(of_scene, measured) ** 2) / (_FREEDOM + 1), 1)
    gain = measured.error**2 / (measured.error**2 + widening * of_scene.error**2)
    return Normal(measured.mean + gain * (of_scene.mean - measured.mean), measured.error * (1 - gain) ** 0.5)


def posterior_mean(log_likelihood: np.ndarray, log_prior: np.ndarray = _LOG_PRIOR) -> Estimate:
    """The mean AOD and its spread, from a log likelihood at the trial or fine AODs, and a log prior at the fine."""
    posterior = at_fine_aods(log_likelihood) + log_prior
    best = posterior.max(axis=-1, keepdims=True)
    weight = np.exp(posterior - best)
    total = weight.sum(axis=-1)
    mean, square = (weight @ (FINE_AODS**power).astype(np.float32) / total for power in (1, 2))
    return Estimate(mean, np.sqrt(np.maximum(square - mean**2, 0)), best[..., 0] + np.log(total))


def posterior_mode(log_likelihood: np.ndarray) -> Estimate:
    """The likeliest AOD. Where the surface only bounds the AOD from above, the mean would be biased high."""
    found = posterior_mean(log_likelihood)
    peak = posterior_mean(_SHARPENING * log_likelihood, _LOG_STEP + _SHARPENING * (_LOG_PRIOR - _LOG_STEP)).aod
    error = np.hypot(found.error, found.aod - peak)
    return found._replace(aod=peak, error=error * (error / _SHARP_ERROR).clip(1, _MOST_WIDENING))
