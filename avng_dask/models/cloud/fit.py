"""A cloud's optical depth and droplet radius from its reflectance, over whichever ground explains that best."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.kernels import clouds as kernel
from avng_dask.kernels.clouds import Optics
from avng_dask.models.cloud import optics as table
from avng_dask.models.cloud.grounds import WINDOW_NM, Ground, window
from avng_dask.models.cloud.optics import tiled, untiled
from avng_dask.models.cloud.top import Top
from avng_dask.models.inversion import Table

_USUAL_STATE = np.log([10, 11], dtype=np.float32)
_STATE_SPREAD = np.array([2.0, 0.5], np.float32)
_LOWEST, _HIGHEST = (np.log([[table.DEPTHS[end]], [table.RADII_UM[end]]], dtype=np.float32) for end in (0, -1))
_LONGEST_STEP = np.float32(0.7)

# Shares of the reflectance, by wavelength: errors of calibration, the sun's spectrum, the gases and the table.
_GAIN_NM = (445, 470, 670, 750, 1240, 1550, 2220)
_OWN_GAIN_ERROR = (0.03, 0.015, 0.015, 0.007, 0.007, 0.01, 0.01)
_SMOOTH_GAIN_ERROR = (0.05, 0.04, 0.035, 0.007, 0.007, 0.015, 0.02)
_SMOOTH_WIDTH = 0.3  # in log wavelength
_NOISE = 0.002
# Haze darkens what is brighter than this and brightens the rest, by so much of the difference for an AOD of 1.
_HAZE_NEUTRAL, _HAZE_EFFECT, _HAZE_EXPONENT = 0.15, 0.26, 0.8
_LEAST_AOD_ERROR, _AOD_SHARE_ERROR = 0.05, 0.3
# The share of the light that the haze scatters into view that comes from the line as a whole, and not from this cloud.
_FROM_AFAR, _FROM_AFAR_ERROR = 0.4, 0.5

_GUESS_ENTRIES = 800
_GUESS_NOISE = 0.015  # the first guess knows nothing of a pixel's own angles
_GUESS_WINDOWS = [window(nm) for nm in (470, 670, 865, 1240, 1655, 2131, 2220)]


class Fitted(NamedTuple):
    """By pixel, as the last axis."""

    state: np.ndarray
    """The logs of the optical depth at 550 nm, and of the radius in um."""
    variance: np.ndarray
    covariance: np.ndarray
    misfit: np.ndarray
    """RMS, in units of all the errors that are allowed for."""
    cost: np.ndarray
    """-2 log of the evidence for such a cloud."""
    black: np.ndarray
    """By window: its reflectance without the ground."""
    chances: np.ndarray
    """By ground: that it is the one beneath."""

    def relative_errors(self, state: np.ndarray) -> np.ndarray:
        """Of depth, radius and their product, for a `state` that another method may have given."""
        (depth, radius), (depth_off, radius_off) = self.variance, state - self.state
        variances = np.array([depth, radius, depth + radius + 2 * self.covariance]) * np.maximum(self.misfit, 1) ** 2
        return np.sqrt(variances + np.square([depth_off, radius_off, depth_off + radius_off]))


def first_guesses(optics: Optics, angles: np.ndarray, grounds: Sequence[Ground]) -> Table:
    """Of clouds over these grounds, for one pixel's `angles`."""
    random = np.random.default_rng(0)
    state = random.uniform(_LOWEST, _HIGHEST, (len(_LOWEST), _GUESS_ENTRIES))
    shares = np.array([ground.share for ground in grounds])
    counts = random.multinomial(_GUESS_ENTRIES, shares / shares.sum())
    drawn = [
        random.multivariate_normal(ground.mean, ground.covariance, count, method="cholesky")
        for ground, count in zip(grounds, counts, strict=True)
    ]
    spectra = table.reflectance(optics, angles, state, np.concatenate(drawn).T.clip(0, 1))[_GUESS_WINDOWS]
    return Table.of(spectra.T, state.T, np.full(len(spectra), _GUESS_NOISE))


def first_guess(guesses: Table, seen: np.ndarray) -> np.ndarray:
    state = guesses.invert(seen[kernel.REFLECTANCE, _GUESS_WINDOWS]).state
    return np.where(np.isfinite(state), state, _USUAL_STATE[:, None])


def with_errors(top: Top) -> np.ndarray:
    """(field, window, pixel), as the kernel reads it. A window that is missing says nothing."""
    seen = np.empty((kernel.MEASURED_FIELDS, *top.reflectance.shape), np.float32)
    reflectance = top.reflectance + _FROM_AFAR * top.adjacency
    present = np.isfinite(reflectance)
    reflectance = seen[kernel.REFLECTANCE] = np.where(present, reflectance, np.float32(_HAZE_NEUTRAL))
    seen[kernel.VARIANCE] = _NOISE**2 + ~present
    aod_error = np.hypot(_LEAST_AOD_ERROR, _AOD_SHARE_ERROR * top.aod)
    relative = (WINDOW_NM[:, None] / 550).astype(np.float32)
    seen[kernel.FIRST_ERROR] = _HAZE_EFFECT * relative**-_HAZE_EXPONENT * aod_error * (reflectance - _HAZE_NEUTRAL)
    seen[kernel.SECOND_ERROR] = _FROM_AFAR_ERROR * top.adjacency
    return seen


def fit_clouds(
    optics: Optics, grounds: Sequence[Ground], seen: np.ndarray, angles: np.ndarray, guess: np.ndarray, rounds: int
) -> Fitted:
    count = guess.shape[1]
    seen, angles, state = tiled(seen), tiled(angles), tiled(guess)
    shapes = kernel.shapes_at(optics.shapes, angles)
    for _ in range(rounds):
        terms = kernel.cloud_terms(optics, angles, shapes, state)
        found, chances = _step(terms, seen, state, grounds)
        change = found[:, [kernel.DEPTH, kernel.RADIUS]] - state
        state = (state + change.clip(-_LONGEST_STEP, _LONGEST_STEP)).clip(_LOWEST, _HIGHEST)
    found = untiled(found, count)
    return Fitted(
        untiled(state, count),
        found[[kernel.DEPTH_VARIANCE, kernel.RADIUS_VARIANCE]],
        found[kernel.COVARIANCE],
        np.sqrt(np.maximum(found[kernel.CHI_SQUARE], 0) / len(WINDOW_NM)),
        found[kernel.COST],
        untiled(terms[:, kernel.BLACK, kernel.VALUE], count),
        untiled(chances, count),
    )


def cost_of_no_cloud(grounds: Sequence[Ground], seen: np.ndarray) -> np.ndarray:
    """To set beside `Fitted.cost`."""
    count, seen = seen.shape[-1], tiled(seen)
    terms = np.zeros((len(seen), kernel.TERMS, kernel.WITH_SLOPES, *seen.shape[2:]), np.float32)
    terms[:, kernel.BOTH_WAYS, kernel.VALUE] = 1
    found, _ = _step(terms, seen, tiled(np.repeat(_USUAL_STATE[:, None], count, axis=1)), grounds)
    return untiled(found, count)[kernel.COST]


@cache
def _gain_covariance() -> np.ndarray:
    own, smooth = (np.interp(WINDOW_NM, _GAIN_NM, error) for error in (_OWN_GAIN_ERROR, _SMOOTH_GAIN_ERROR))
    likeness = np.exp(-0.5 * (np.log(WINDOW_NM[:, None] / WINDOW_NM) / _SMOOTH_WIDTH) ** 2)
    return (np.diag(own**2) + np.outer(smooth, smooth) * likeness).astype(np.float32)


def _step(
    terms: np.ndarray, seen: np.ndarray, state: np.ndarray, grounds: Sequence[Ground]
) -> tuple[np.ndarray, np.ndarray]:
    shares, means, covariances = (np.array(field, np.float32) for field in zip(*grounds, strict=True))
    prior = kernel.Prior(_USUAL_STATE, _STATE_SPREAD**-2, _gain_covariance(), shares, means, covariances)
    return kernel.gauss_newton_step(prior, terms, seen, state)
