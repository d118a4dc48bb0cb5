"""A cloud's optical depth and droplet radius from its reflectance, over whichever surface explains that best."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.kernels import clouds as kernel
from avng_dask.kernels.clouds import Optics, nearest_in_angle
from avng_dask.models.cloud import table
from avng_dask.models.cloud.table import tiled, untiled
from avng_dask.models.cloud.top import CloudTop
from avng_dask.models.inversion import Table
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.surface_prior import PRIOR_FILE, WINDOWS_NM, SurfacePrior

WINDOW_NM = np.mean(WINDOWS_NM, axis=1)

ALL_KINDS = 32

_GENERAL_KINDS, _LIKELY_KINDS, _SPARE_KINDS = 5, 6, 3
_OWN_SHARE = 0.9  # the chance that a cloud lies over ground like that which the line shows
_LEAST_SHARE, _LEAST_PIXELS = 0.02, 5  # of the clear pixels, for a kind of ground to count
_WATER_SWIR, _GREEN_NDVI, _SNOW_NDSI = 0.04, 0.45, 0.5
# Ground under a cloud is lit diffusely and through gas, and so is not quite what the sun shows elsewhere.
_BRIGHTNESS_ERROR, _SURFACE_WINDOW_ERROR, _FLOOR = 0.08, 0.02, 0.003
_AIR_BELOW = (0.01, 0.01)  # what air and aerosol under the cloud may add at 550 nm

_USUAL_STATE = np.log([10, 11], dtype=np.float32)
_STATE_SPREAD = np.array([2.0, 0.5], np.float32)
_LOWEST, _HIGHEST = (
    np.log([[table.FINE_DEPTHS[end]], [table.FINE_RADII_UM[end]]], dtype=np.float32) for end in (0, -1)
)
_LONGEST_STEP = np.float32(0.7)

# Shares of the reflectance, by wavelength: errors of calibration, the sun's spectrum, the gases and the table.
_GAIN_NM = (445, 470, 670, 750, 1240, 1550, 2220)
_OWN_GAIN_ERROR = (0.03, 0.015, 0.015, 0.007, 0.007, 0.01, 0.01)
_SMOOTH_GAIN_ERROR = (0.05, 0.04, 0.035, 0.007, 0.007, 0.015, 0.02)
_SMOOTH_WIDTH = 0.3  # in log wavelength
_NOISE = 0.002
# Aerosol darkens what is brighter than this and brightens the rest, by so much of the difference for an AOD of 1.
_AEROSOL_NEUTRAL, _AEROSOL_EFFECT, _AEROSOL_EXPONENT = 0.15, 0.26, 0.8
_LEAST_AOD_ERROR, _AOD_SHARE_ERROR = 0.05, 0.3
# The share of the adjacency effect that comes from the line as a whole, and not from this cloud.
_FROM_AFAR, _FROM_AFAR_ERROR = 0.4, 0.5

_GUESS_ENTRIES = 800
_GUESS_NOISE = 0.015  # the first guess knows nothing of a pixel's own angles
_GUESS_WINDOWS = [int(np.argmin(abs(WINDOW_NM - nm))) for nm in (470, 670, 865, 1240, 1655, 2131, 2220)]


class SurfaceComponent(NamedTuple):
    """One Gaussian of a mixture that describes the surface under a cloud, in the surface prior's windows."""

    share: float
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def spread(self) -> float:
        return self.share * np.linalg.slogdet(self.covariance)[1]

    def joined(self, other: SurfaceComponent) -> SurfaceComponent:
        share, apart = self.share + other.share, self.mean - other.mean
        mine, theirs = self.share / share, other.share / share
        covariance = mine * self.covariance + theirs * other.covariance + mine * theirs * np.outer(apart, apart)
        return SurfaceComponent(share, mine * self.mean + theirs * other.mean, covariance)


def window(wavelength_nm: float) -> int:
    return int(np.argmin(abs(WINDOW_NM - wavelength_nm)))


@cache
def general_surfaces(kinds: int = _GENERAL_KINDS) -> tuple[SurfaceComponent, ...]:
    """The surface prior, with its most alike components joined until only so many are left."""
    with np.load(PRIOR_FILE) as stored:
        surfaces = [_widened(*part) for part in zip(*SurfacePrior(**stored), strict=True)]

    def loss(pair: tuple[int, int]) -> float:
        first, second = (surfaces[index] for index in pair)
        return first.joined(second).spread - first.spread - second.spread

    while len(surfaces) > kinds:
        first, second = min(itertools.combinations(range(len(surfaces)), 2), key=loss)
        surfaces[first] = surfaces[first].joined(surfaces.pop(second))
    return tuple(surfaces)


def line_surfaces(clear: np.ndarray) -> list[SurfaceComponent]:
    """Components for the kinds of surface among a line's `clear` spectra (window, pixel), and then general ones."""
    green, red, near, swir = (clear[window(nm)] for nm in (555, 670, 865, 1650))
    tests = (
        swir < _WATER_SWIR,
        normalised_difference(green, swir) > _SNOW_NDSI,
        normalised_difference(near, red) > _GREEN_NDVI,
    )
    kind = np.select(tests, list(range(len(tests))), len(tests))
    seen = []
    for spectra in (clear[:, kind == number].astype(float) for number in np.unique(kind)):
        share = spectra.shape[1] / len(kind)
        if share >= _LEAST_SHARE and spectra.shape[1] >= _LEAST_PIXELS:
            seen.append(_widened(_OWN_SHARE * share, spectra.mean(axis=1).clip(0, 1), np.cov(spectra)))
    return _with_rest(seen, general_surfaces())


def hidden_surfaces(probabilities: np.ndarray) -> list[SurfaceComponent]:
    """For a line with no clear ground, given the mean probability that its clouds give each of `ALL_KINDS`."""
    likeliest, every = np.argsort(-probabilities, kind="stable")[:_LIKELY_KINDS], general_surfaces(ALL_KINDS)
    likely = [every[kind]._replace(share=_OWN_SHARE * float(probabilities[kind])) for kind in likeliest]
    return _with_rest(likely, general_surfaces(_SPARE_KINDS))


def _with_rest(particular: list[SurfaceComponent], others: tuple[SurfaceComponent, ...]) -> list[SurfaceComponent]:
    rest = 1 - sum(surface.share for surface in particular)
    return [*particular, *(surface._replace(share=rest * surface.share) for surface in others)]


def _widened(share: float, mean: np.ndarray, covariance: np.ndarray) -> SurfaceComponent:
    errors = _BRIGHTNESS_ERROR**2 * np.outer(mean, mean) + np.diag((_SURFACE_WINDOW_ERROR * mean) ** 2 + _FLOOR**2)
    air = _AIR_BELOW[0] * (WINDOW_NM / 550) ** -4, _AIR_BELOW[1] * (WINDOW_NM / 550) ** -1.2
    errors += sum(np.outer(part, part) for part in air)
    return SurfaceComponent(float(share), mean, covariance + errors)


class CloudFit(NamedTuple):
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
    """By window: the cloud's reflectance over a black surface."""
    probabilities: np.ndarray
    """By surface component: that it is the one beneath."""

    def relative_errors(self, state: np.ndarray) -> np.ndarray:
        """Of depth, radius and their product, for a `state` that another method may have given."""
        (depth, radius), (depth_off, radius_off) = self.variance, state - self.state
        variances = np.array([depth, radius, depth + radius + 2 * self.covariance]) * np.maximum(self.misfit, 1) ** 2
        return np.sqrt(variances + np.square([depth_off, radius_off, depth_off + radius_off]))


def first_guesses(optics: Optics, angles: np.ndarray, surfaces: Sequence[SurfaceComponent]) -> Table:
    """A table for the first guess: clouds over these surfaces, at one pixel's `angles`."""
    random = np.random.default_rng(0)
    state = random.uniform(_LOWEST, _HIGHEST, (len(_LOWEST), _GUESS_ENTRIES))
    shares = np.array([surface.share for surface in surfaces])
    counts = random.multinomial(_GUESS_ENTRIES, shares / shares.sum())
    drawn = [
        random.multivariate_normal(surface.mean, surface.covariance, count, method="cholesky")
        for surface, count in zip(surfaces, counts, strict=True)
    ]
    spectra = table.reflectance(optics, angles, state, np.concatenate(drawn).T.clip(0, 1))[_GUESS_WINDOWS]
    return Table.of(spectra.T, state.T, np.full(len(spectra), _GUESS_NOISE))


def first_guess(guesses: Table, measured: np.ndarray) -> np.ndarray:
    state = guesses.invert(measured[kernel.REFLECTANCE, _GUESS_WINDOWS]).state
    return np.where(np.isfinite(state), state, _USUAL_STATE[:, None])


def measurement(top: CloudTop) -> np.ndarray:
    """Reflectance and its errors (field, window, pixel), as the kernel reads them. A missing window has no weight."""
    measured = np.empty((kernel.MEASURED_FIELDS, *top.reflectance.shape), np.float32)
    reflectance = top.reflectance + _FROM_AFAR * top.adjacency
    present = np.isfinite(reflectance)
    reflectance = measured[kernel.REFLECTANCE] = np.where(present, reflectance, np.float32(_AEROSOL_NEUTRAL))
    measured[kernel.VARIANCE] = _NOISE**2 + ~present
    aod_error = np.hypot(_LEAST_AOD_ERROR, _AOD_SHARE_ERROR * top.aod)
    relative = (WINDOW_NM[:, None] / 550).astype(np.float32)
    measured[kernel.FIRST_ERROR] = (
        _AEROSOL_EFFECT * relative**-_AEROSOL_EXPONENT * aod_error * (reflectance - _AEROSOL_NEUTRAL)
    )
    measured[kernel.SECOND_ERROR] = _FROM_AFAR_ERROR * top.adjacency
    return measured


def fit_clouds(
    optics: Optics,
    surfaces: Sequence[SurfaceComponent],
    measured: np.ndarray,
    angles: np.ndarray,
    guess: np.ndarray,
    rounds: int,
) -> CloudFit:
    """So many `rounds` of Gauss-Newton from the `guess` (log of depth or radius, pixel)."""
    count = guess.shape[1]
    measured, angles, state = tiled(measured), tiled(angles), tiled(guess)
    shapes = kernel.shapes_at(optics.shapes, angles)
    for _ in range(rounds):
        terms = kernel.cloud_terms(optics, angles, shapes, state)
        found, probabilities = _step(terms, measured, state, surfaces)
        change = found[:, [kernel.DEPTH, kernel.RADIUS]] - state
        state = (state + change.clip(-_LONGEST_STEP, _LONGEST_STEP)).clip(_LOWEST, _HIGHEST)
    found = untiled(found, count)
    return CloudFit(
        untiled(state, count),
        found[[kernel.DEPTH_VARIANCE, kernel.RADIUS_VARIANCE]],
        found[kernel.COVARIANCE],
        np.sqrt(np.maximum(found[kernel.CHI_SQUARE], 0) / len(WINDOW_NM)),
        found[kernel.COST],
        untiled(terms[:, kernel.BLACK, kernel.VALUE], count),
        untiled(probabilities, count),
    )


def cost_of_no_cloud(surfaces: Sequence[SurfaceComponent], measured: np.ndarray) -> np.ndarray:
    """-2 log of the evidence for the bare surface, to set beside `CloudFit.cost`."""
    count, measured = measured.shape[-1], tiled(measured)
    terms = np.zeros((len(measured), kernel.TERMS, kernel.WITH_SLOPES, *measured.shape[2:]), np.float32)
    terms[:, kernel.BOTH_WAYS, kernel.VALUE] = 1
    found, _ = _step(terms, measured, tiled(np.repeat(_USUAL_STATE[:, None], count, axis=1)), surfaces)
    return untiled(found, count)[kernel.COST]


@cache
def _gain_covariance() -> np.ndarray:
    independent, smooth = (np.interp(WINDOW_NM, _GAIN_NM, error) for error in (_OWN_GAIN_ERROR, _SMOOTH_GAIN_ERROR))
    likeness = np.exp(-0.5 * (np.log(WINDOW_NM[:, None] / WINDOW_NM) / _SMOOTH_WIDTH) ** 2)
    return (np.diag(independent**2) + np.outer(smooth, smooth) * likeness).astype(np.float32)


def _step(
    terms: np.ndarray, measured: np.ndarray, state: np.ndarray, surfaces: Sequence[SurfaceComponent]
) -> tuple[np.ndarray, np.ndarray]:
    shares, means, covariances = (np.array(field, np.float32) for field in zip(*surfaces, strict=True))
    prior = kernel.Prior(_USUAL_STATE, _STATE_SPREAD**-2, _gain_covariance(), shares, means, covariances)
    return kernel.gauss_newton_step(prior, terms, measured, state)


class Library(NamedTuple):
    """Chapter 8's method: a cloud takes the state of the library spectrum that makes the least angle with its own.

    The chapter matches radiance. That is so much brighter in the visible that the droplets' bands count for nothing, so
    reflectance is matched here. A library is for one sun and view, over one surface.
    """

    states: np.ndarray
    """(log of depth or radius, entry)"""
    directions: np.ndarray
    """(entry, window): reflectance, scaled to a length of 1."""

    @classmethod
    def of(cls, optics: Optics, angles: np.ndarray, surfaces: Sequence[SurfaceComponent]) -> Library:
        states = np.log(np.meshgrid(table.FINE_DEPTHS, table.FINE_RADII_UM)).reshape(2, -1)
        surface = np.average([each.mean for each in surfaces], axis=0, weights=[each.share for each in surfaces])
        spectra = table.reflectance(optics, angles, states, surface[:, None]).T
        directions = np.ascontiguousarray(spectra / np.linalg.norm(spectra, axis=1, keepdims=True))
        return cls(states.astype(np.float32), directions)

    def match(self, reflectance: np.ndarray) -> np.ndarray:
        """A pixel that lacks a window has no match."""
        nearest = nearest_in_angle(self.directions, table.tiled(reflectance))
        whole = np.isfinite(reflectance).all(axis=0)
        return np.where(whole, self.states[:, table.untiled(nearest, len(whole))], np.nan)
