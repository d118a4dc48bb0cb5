"""A matched filter for a gas plume, with statistics for each detector column."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import noise_terms
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.pixels import filter_by_column
from avng_dask.raster.line import STRIP_ROWS
from avng_dask.retrieval.instrument.noise import spread
from avng_dask.retrieval.look_alikes import Evidence, LookAlikes

_OWN_STATISTICS = 50  # a detector column with fewer samples takes the pooled ones
_OWN_MEDIAN = 150  # with more, no plume fills half of it
_OUTLIER = 2.8
# Noise added in each round, as a share of the spectrum. A sharp filter would learn how a strong plume differs from the
# signature, and by that hide it; so blunt ones go first.
_LOADINGS = (0.03, 0.005, 0, 0)
_DARKEST = 0.04  # of the mean spectrum: under this there is only noise


class MatchedFilter(NamedTuple):
    """Entry 0 of each detector axis is the pooled filter; entry n + 1 is that of detector column n."""

    weights: np.ndarray
    """(band, detector)"""
    offset: np.ndarray
    noise: np.ndarray
    brightness: np.ndarray
    """A spectrum's dot product with this is its albedo, relative to the scene's mean."""
    centre: np.ndarray
    """(band, detector): the background's mean spectrum, at an albedo of 1."""
    look_alikes: LookAlikes


class Filtered(NamedTuple):
    """By pixel; NaN over a surface too dark to tell."""

    enhancement: np.ndarray
    """In ppm m."""
    usual_noise: np.ndarray
    """In ppm m: that of the detector column's background."""
    evidence: Evidence


def robust_spread(scores: np.ndarray) -> float:
    """Never zero."""
    return float(spread(scores, 0)) + 1e-6


def train_filter(
    samples: np.ndarray,
    detector: np.ndarray,
    wavelength: np.ndarray,
    depth: np.ndarray,
    other_depth: np.ndarray,
    to_standard: np.ndarray,
) -> MatchedFilter:
    """From background spectra (sample, band) and the optical depth of one ppm m, of this gas and of the other.

    The matched filter of Thompson et al. (2015), on spectra divided by their albedo as in Foote et al. (2020).
    """
    mean = samples.mean(axis=0, dtype=float)
    brightness = mean / (mean @ mean)
    spectra = samples / (samples @ brightness.astype(np.float32))[:, None]
    read, shot = noise_terms(wavelength)
    floor = np.diag(0.05 * (read + shot * np.maximum(mean * to_standard, 0)) / to_standard**2)

    def signatures_at(centre: np.ndarray) -> np.ndarray:
        # Dividing by the albedo hides the part of a signature that only darkens.
        return np.array([centre * (brightness @ (centre * tau) - tau) for tau in (depth, other_depth)]).T

    def solve(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        signatures = signatures_at(centre)
        whitened = np.linalg.solve(covariance + floor, signatures)
        (target, shared), (_, other) = signatures.T @ whitened
        weights = whitened[:, 0] - whitened[:, 1] * shared / (other + 1e-6 * target)  # blind to the other gas
        return weights / (weights @ signatures[:, 0])

    def scatter_of(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = rows.mean(axis=0, dtype=float)
        offsets = rows - centre
        return centre, offsets.T @ offsets

    order = np.argsort(detector, kind="stable")
    edges = np.searchsorted(detector[order], np.arange(detector.max() + 2))
    members = [order[edges[column] : edges[column + 1]] for column in range(len(edges) - 1)]
    few = slice(None, None, 1 + len(spectra) // 30_000)
    background = np.ones(len(spectra), bool)
    for loading in _LOADINGS:  # a plume must not become part of the background it is measured against
        centre, scatter = scatter_of(spectra[few][background[few]])
        covariance = scatter / background[few].sum()
        pooled = solve(centre, covariance + np.diag((loading * centre) ** 2))
        scores = spectra @ pooled.astype(np.float32)
        scores -= np.median(scores[few][background[few]])
        for member in members:
            if len(member) >= _OWN_MEDIAN:
                scores[member] -= np.median(scores[member])
        background = abs(scores) < _OUTLIER * robust_spread(scores[few][background[few]])

    def calibrated(weights: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, float, float]:
        scores = rows @ weights
        return weights, float(np.median(scores)), robust_spread(scores)

    filters = [calibrated(pooled, spectra[few][background[few]])] * (len(members) + 1)
    centres = [centre] * len(filters)
    members = [member[background[member]] for member in members]
    by_column = {
        column: scatter_of(spectra[member]) for column, member in enumerate(members) if len(member) >= _OWN_STATISTICS
    }
    if by_column:
        # A few hundred samples cannot fix a covariance alone, so each is drawn towards the columns' mean one.
        prior_count = 6 * len(mean)
        covariance = sum(scatter for _, scatter in by_column.values()) / sum(len(members[c]) for c in by_column)
        for column, (centre, scatter) in by_column.items():
            weights = solve(centre, (scatter + prior_count * covariance) / (len(members[column]) + prior_count))
            filters[column + 1] = calibrated(weights, spectra[members[column]])
            centres[column + 1] = centre
    weights, offset, noise = (np.array(values, np.float32) for values in zip(*filters, strict=True))
    look_alikes = LookAlikes.of(wavelength, centres[0], covariance + floor, signatures_at(centres[0]))
    by_detector = np.array(centres, np.float32).T.copy()
    return MatchedFilter(weights.T.copy(), offset, noise, brightness.astype(np.float32), by_detector, look_alikes)


def two_way_airmass(viewing: np.ndarray) -> np.ndarray:
    """1 / cos(sun zenith) + 1 / cos(view zenith): a plume lies near the ground, so light crosses it both ways."""
    return 1 / viewing[:, at.SUN_COSINE] + 1 / viewing[:, at.VIEW_COSINE]


def apply_filter(
    matched: MatchedFilter, bands: np.ndarray, radiance: np.ndarray, viewing: np.ndarray, detector: np.ndarray
) -> Filtered:
    """Of these `bands` of a block's `radiance`."""
    group = np.where(detector + 1 < len(matched.offset), detector + 1, 0).astype(np.int32)
    score, albedo = filter_by_column(radiance, bands, group, matched.weights, matched.brightness)
    albedo = np.where(albedo > _DARKEST, albedo, np.nan)
    airmass = two_way_airmass(viewing)
    enhancement = (score / albedo - matched.offset[group]) / airmass
    return Filtered(enhancement, matched.noise[group] / airmass, _evidence(matched, bands, radiance, group, albedo))


def _evidence(
    matched: MatchedFilter, bands: np.ndarray, radiance: np.ndarray, group: np.ndarray, albedo: np.ndarray
) -> Evidence:
    """A few rows at a time, which stay in the processor's cache."""
    found = np.empty((len(Evidence._fields), *albedo.shape), np.float32)
    for start in range(0, len(albedo), STRIP_ROWS):
        rows = slice(start, start + STRIP_ROWS)
        departures = np.empty((len(bands), *albedo[rows].shape), np.float32)
        for departure, band, centre in zip(departures, bands, matched.centre, strict=True):
            np.divide(radiance[rows, band], albedo[rows], out=departure)
            departure -= centre.take(group[rows])
        weighed = matched.look_alikes.weigh(departures.reshape(len(bands), -1), albedo[rows].ravel())
        found[:, rows] = np.reshape(weighed, found[:, rows].shape)
    return Evidence(*np.where(np.isnan(albedo), np.nan, found))
