"""Curves of log likelihood along AOD, and the estimates that they give. AOD is always the last axis."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.sight import MAX_AOD

_CROWDING = 1.6  # more trials in thin haze
_REFINEMENT = 6
_SHARPENING = 16  # the mean of a power of the posterior follows its peak smoothly
_USUAL_AOD = 0.6  # the mean of the prior, an exponential that spans clear deserts and Indian winters
# A broad posterior rests on bare ground, whose departures from the library go together. It errs by more than it says.
_SHARP_ERROR, _MOST_WIDENING = 0.05, 2

TRIAL_AODS = MAX_AOD * np.linspace(0, 1, 19) ** _CROWDING
FINE_AODS = MAX_AOD * np.linspace(0, 1, (len(TRIAL_AODS) - 1) * _REFINEMENT + 1) ** _CROWDING
LOG_STEP = np.log(np.gradient(FINE_AODS)).astype(np.float32)
LOG_PRIOR = LOG_STEP - (FINE_AODS / _USUAL_AOD).astype(np.float32)


class Estimate(NamedTuple):
    aod: np.ndarray
    error: np.ndarray
    """One standard deviation."""
    log_evidence: np.ndarray


@cache
def _refining() -> np.ndarray:
    """(trial, fine AOD): cubics through each four neighbouring trials."""
    place = np.arange(len(FINE_AODS)) / _REFINEMENT
    first = (place.astype(int) - 1).clip(0, len(TRIAL_AODS) - 4)
    matrix = np.zeros((len(TRIAL_AODS), len(place)), np.float32)
    for node in range(4):
        others = [other for other in range(4) if other != node]
        lagrange = np.prod([(place - first - other) / (node - other) for other in others], axis=0)
        matrix[first + node, np.arange(len(place))] = lagrange
    return matrix


def estimate(log_likelihood: np.ndarray, log_prior: np.ndarray = LOG_PRIOR) -> Estimate:
    """The posterior's mean and spread, from a likelihood at `TRIAL_AODS` and a prior at `FINE_AODS`."""
    posterior = log_likelihood.astype(np.float32) @ _refining() + log_prior
    best = posterior.max(axis=-1, keepdims=True)
    weight = np.exp(posterior - best)
    total = weight.sum(axis=-1)
    mean, square = (weight @ (FINE_AODS**power).astype(np.float32) / total for power in (1, 2))
    return Estimate(mean, np.sqrt(np.maximum(square - mean**2, 0)), best[..., 0] + np.log(total))


def cautious_estimate(log_likelihood: np.ndarray) -> Estimate:
    """The posterior's peak. Where the ground only bounds the haze from above, its mean would put haze in clear air."""
    found = estimate(log_likelihood)
    peak = estimate(_SHARPENING * log_likelihood, LOG_STEP + _SHARPENING * (LOG_PRIOR - LOG_STEP)).aod
    error = np.hypot(found.error, found.aod - peak)
    return found._replace(aod=peak, error=error * (error / _SHARP_ERROR).clip(1, _MOST_WIDENING))
