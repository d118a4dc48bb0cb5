"""AOD across the line: each box's own estimate, and the field that weighs them all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.retrieval.blurring import blurred
from avng_dask.retrieval.boxes import BOX, box_sums
from avng_dask.retrieval.haze import posterior
from avng_dask.retrieval.haze.posterior import FINE_AODS, Estimate
from avng_dask.retrieval.haze.survey import Witnesses

_GROUNDS_IN_BOX = 1.5  # independent ones
_STRONGEST_VOICE = 20  # no box may call an AOD less likely than by this log ratio, so one bad box cannot set a line
_FREEDOM = 3  # Student tails let a plume of smoke stand out
_ROWS_AT_ONCE = 64


class _Scale(NamedTuple):
    """At this width, the AOD departs from the wider field by about `floor` plus `share` of itself."""

    width_km: float
    floor: float
    share: float
    grounds: float
    """How many independent ones speak for a place."""


_SCALES = (_Scale(0.6, 0.02, 0.12, 4), _Scale(0.12, 0.015, 0.08, 4))


class BoxCurves(NamedTuple):
    """(box row, box column, trial AOD): the log likelihood of one ground of the box, and of its darkest pixel."""

    ground: np.ndarray
    bound: np.ndarray
    has_witness: np.ndarray

    @classmethod
    def of(cls, log_likelihood: np.ndarray, witnesses: Witnesses, shape: tuple[int, int]) -> BoxCurves:
        relative = log_likelihood - log_likelihood.max(axis=0)
        softened = _STRONGEST_VOICE * np.tanh(relative / _STRONGEST_VOICE)

        def sums(values: np.ndarray) -> np.ndarray:
            return box_sums(values, witnesses.rows, witnesses.columns, shape).astype(np.float32)

        fair = ~witnesses.is_darkest
        count = sums(fair)
        ground = np.stack([sums(trial * fair) for trial in softened], axis=-1) / np.maximum(count, 1)[..., None]
        return cls(ground, np.stack([sums(trial * ~fair) for trial in softened], axis=-1), count > 0)

    def own_estimates(self) -> Estimate:
        return posterior.estimate(_GROUNDS_IN_BOX * self.ground + self.bound)


def weighted_field(curves: BoxCurves, start: np.ndarray, pixel_km: tuple[float, float]) -> np.ndarray:
    """From a wide field, through ever finer ones. Likelihoods are averaged, so each box counts as much as it knows."""
    field, extent_km = start, max(np.multiply(start.shape, pixel_km)) * BOX
    for scale in _SCALES:
        if 2 * scale.width_km > extent_km:
            continue
        along, across = (max(scale.width_km / (BOX * size), 1) for size in pixel_km)
        voices = scale.grounds * curves.ground + _GROUNDS_IN_BOX * curves.bound
        # Boxes with no witness stay in as silent ones, so a gap keeps the wider field.
        nearby = blurred(voices, np.ones(start.shape), [(along, across)], np.ones((1, 1)))
        parts = (slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(field), _ROWS_AT_ONCE))
        field = np.concatenate([_updated(field[part], nearby[part], scale) for part in parts])
    return field


def _updated(wider: np.ndarray, log_likelihood: np.ndarray, scale: _Scale) -> np.ndarray:
    centre = wider.astype(np.float32)[..., None]
    departure = (FINE_AODS.astype(np.float32) - centre) / (scale.floor + scale.share * centre)
    log_prior = posterior.LOG_STEP - (_FREEDOM + 1) / 2 * np.log(1 + departure**2 / _FREEDOM)
    # The prior is cut off at zero, which alone would raise the mean.
    unheard = posterior.estimate(np.zeros_like(log_likelihood), log_prior).aod
    return (wider + posterior.estimate(log_likelihood, log_prior).aod - unheard).clip(0, FINE_AODS[-1])
