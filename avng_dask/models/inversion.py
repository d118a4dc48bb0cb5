"""Inverts any model from a table of its spectra: the mean and spread of the states, weighted by likelihood.

Weighting single entries fails where they lie further apart than the noise, as they do in any model of many
parameters: one entry takes all the weight. So neighbouring entries are pooled into overlapping patches, each a joint
Gaussian of spectrum and state. Within a patch the posterior is exact and linear in the spectrum, which interpolates
between entries, and what is not linear there counts as error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.patches import posterior, project

_MAX_PATCHES, _MAX_AXES = 256, 16
_OVERLAP = (0.5, 0.3, 0.2)  # an entry's shares in its nearest patches
_ENTRIES_PER_DIMENSION = 2  # the fewest that a patch has to itself
_SETTLING_ROUNDS = 3
_LEAST_SPREAD = 1e-3  # of a parameter's spread over the whole table


class Inverted(NamedTuple):
    state: np.ndarray
    """float32 (parameter, pixel), within the table's range."""
    spread: np.ndarray
    """One standard deviation of `state`."""
    misfit: np.ndarray
    """(pixel,): the best fit's RMS residual in units of the noise. Up to about 1 where model and noise are right."""


class Patches(NamedTuple):
    """The local Gaussians, by patch. Spectra are scores on the table's axes, and states are standardised."""

    penalty: np.ndarray
    """-2 log of the likelihood at its middle, times its share of the table."""
    middle: np.ndarray
    root: np.ndarray
    """(axis, axis), lower triangular: makes standard deviates of a noisy spectrum's distance from `middle`."""
    reach: np.ndarray
    """The largest sum of squared deviates among its entries."""
    state: np.ndarray
    gain: np.ndarray
    """(parameter, axis): the change of state with each score."""
    variance: np.ndarray
    """Of the state, once the spectrum is known."""


class Table(NamedTuple):
    """A model's look-up table, prepared for Bayesian inversion."""

    centre: np.ndarray
    scale: np.ndarray
    """1 / the noise of each band."""
    decorrelation: np.ndarray
    """(band, band), or empty for independent noise."""
    axes: np.ndarray
    """(axis, band): the principal axes of the whitened spectra."""
    patches: Patches
    state_mean: np.ndarray
    state_deviation: np.ndarray
    state_low: np.ndarray
    state_high: np.ndarray

    @classmethod
    def of(cls, spectra: np.ndarray, states: np.ndarray, noise: np.ndarray, odds: np.ndarray | None = None) -> Table:
        """From `spectra` (entry, band) and `states` (entry, parameter), which are on a grid or drawn from the prior.

        `noise` is a standard deviation (band,) or a covariance (band, band), and includes the model's own error.
        Transform spectra and states so that they are about linear in each other. Parameters that nobody wants may be
        left out of `states`. Something known of each pixel, such as an angle, can be one more band, whose noise is a
        few per cent of its range. `odds` (entry,) weigh the entries, where a rare kind needs more of them than its due.
        """
        spectra, states, noise = (np.asarray(each, float) for each in (spectra, states, noise))
        deviation = noise if noise.ndim == 1 else np.sqrt(np.diag(noise))
        if not (np.isfinite(spectra).all() and np.isfinite(states).all() and (deviation > 0).all()):
            raise ValueError("a table needs finite spectra and states, and noise above zero")
        centre = spectra.mean(axis=0)
        white = (spectra - centre) / deviation
        decorrelation = np.empty((0, 0))
        if noise.ndim == 2:
            decorrelation = _inverse_root(noise / np.outer(deviation, deviation))
            white = white @ decorrelation.T
        axes = _principal_axes(white)
        state_mean, state_deviation = states.mean(axis=0), states.std(axis=0)
        standard = (states - state_mean) / np.where(state_deviation > 0, state_deviation, 1)
        patches = _patches(white @ axes.T, standard, np.ones(len(states)) if odds is None else odds)
        of_spectra = map(_single, (centre, 1 / deviation, decorrelation, axes))
        of_states = map(_single, (state_mean, state_deviation, states.min(axis=0), states.max(axis=0)))
        return cls._make((*of_spectra, patches, *of_states))

    def invert(self, values: np.ndarray) -> Inverted:
        """`values` are (band, pixel). A pixel that is not finite gets a misfit of NaN."""
        if len(values) != len(self.centre):
            raise ValueError(f"{len(values)} bands were given to a table of {len(self.centre)}")
        scores, beyond = project(_single(values), self.centre, self.scale, self.decorrelation, self.axes)
        mean, variance, within = posterior(scores, *self.patches)
        state = self.state_mean[:, None] + self.state_deviation[:, None] * mean
        low, high = self.state_low[:, None], self.state_high[:, None]
        spread = self.state_deviation[:, None] * np.sqrt(np.maximum(variance, _LEAST_SPREAD**2))
        misfit = np.sqrt((within + beyond) / len(values))
        return Inverted(state.clip(low, high), np.minimum(spread, high - low), misfit)


def _single(values: np.ndarray) -> np.ndarray:
    return np.require(values, np.float32, ["C", "W"])


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))


def _principal_axes(centred: np.ndarray) -> np.ndarray:
    """(axis, band), and rows of zeros up to a multiple of four, as the kernel takes them."""
    _, vectors = np.linalg.eigh(centred.T @ centred)
    largest = vectors.T[::-1][:_MAX_AXES]
    return np.pad(largest, ((0, -len(largest) % 4), (0, 0)))


def _patches(scores: np.ndarray, states: np.ndarray, odds: np.ndarray) -> Patches:
    deviation = scores.std(axis=0)
    dimensions = states.shape[1] + np.count_nonzero(deviation > 1)
    count = int(np.clip(len(scores) // (_ENTRIES_PER_DIMENSION * dimensions), 1, _MAX_PATCHES))
    # Neighbours are alike in state too, so that two states with one spectrum stay apart.
    tempered = scores / np.sqrt((1 + deviation) * (1 + deviation.sum()))
    nearest = _nearest_centres(np.hstack([tempered, states / np.sqrt(states.shape[1])]), count)
    found = []
    for patch in np.unique(nearest):
        entries, rank = np.nonzero(nearest == patch)
        found.append(_patch(scores[entries], states[entries], odds[entries] * np.take(_OVERLAP, rank)))
    return Patches(*(_single(np.array(field)) for field in zip(*found, strict=True)))


def _nearest_centres(points: np.ndarray, count: int) -> np.ndarray:
    """(entry, rank): k-means, started from even halvings so that it needs no random numbers."""
    points = _single(points)
    groups = [points]
    while len(groups) < count:
        group = groups.pop(0)
        order = np.argsort(group[:, group.var(axis=0).argmax()], kind="stable")
        groups += np.array_split(group[order], 2)
    centres = np.array([group.mean(axis=0) for group in groups])

    def distances() -> np.ndarray:
        found = points @ (-2 * centres.T)
        found += (centres**2).sum(axis=1)
        return found

    for _ in range(_SETTLING_ROUNDS):
        own = distances().argmin(axis=1)
        sizes = np.bincount(own)
        sums = np.stack([np.bincount(own, column) for column in points.T], axis=1)
        centres = _single(sums[sizes > 0] / sizes[sizes > 0, None])
    distance, nearest = distances(), []
    for _ in _OVERLAP[: len(centres)]:
        nearest.append(distance.argmin(axis=1))
        distance[np.arange(len(points)), nearest[-1]] = np.inf
    return np.stack(nearest, axis=1)


def _patch(scores: np.ndarray, states: np.ndarray, shares: np.ndarray) -> Patches:
    """A Gaussian conditioned on part of itself: Bishop 2006, equations 2.81-2.82. The noise is 1 on each axis."""
    weights = shares / shares.sum()
    middle, state = weights @ scores, weights @ states
    scores, states = scores - middle, states - state
    root = _inverse_root((scores.T * weights) @ scores + np.eye(len(middle)))
    deviates = scores @ root.T
    gain = (states.T * weights) @ deviates
    variance = weights @ states**2 - (gain**2).sum(axis=1)
    squares = (deviates**2).sum(axis=1)
    # A regression flatters the entries that it was fitted to, by the share of their freedom that it used.
    used = min((1 + weights @ squares) * (weights**2).sum(), 0.5)
    penalty = -2 * np.log(np.diag(root)).sum() - 2 * np.log(shares.sum())
    return Patches(penalty, middle, root, squares.max(initial=1), state, gain @ root, variance.clip(0) / (1 - used))
