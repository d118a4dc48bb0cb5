"""A matched filter for a gas plume, with statistics for each detector column."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import noise_terms
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.pixels import filter_by_column

_OWN_STATISTICS = 50  # a detector column with fewer samples takes the pooled ones
_OWN_MEDIAN = 150  # with more, no plume fills half of it
_OUTLIER = 2.8
_DARKEST = 0.04  # of the mean spectrum: under this there is only noise


class MatchedFilter(NamedTuple):
    """Entry 0 of each detector axis is the pooled filter; entry n + 1 is that of detector column n."""

    weights: np.ndarray
    """(band, detector)"""
    offset: np.ndarray
    noise: np.ndarray
    brightness: np.ndarray
    """A spectrum's dot product with this is its albedo, relative to the scene's mean."""


def _spread(scores: np.ndarray) -> float:
    return float(1.4826 * np.median(abs(scores - np.median(scores)))) + 1e-6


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

    def solve(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        # Dividing by the albedo hides the part of a signature that only darkens.
        signatures = np.array([centre * (brightness @ (centre * tau) - tau) for tau in (depth, other_depth)]).T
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
    for _ in range(3):  # a plume must not become part of the background it is measured against
        centre, scatter = scatter_of(spectra[few][background[few]])
        pooled = solve(centre, scatter / background[few].sum())
        scores = spectra @ pooled.astype(np.float32)
        scores -= np.median(scores[few][background[few]])
        for member in members:
            if len(member) >= _OWN_MEDIAN:
                scores[member] -= np.median(scores[member])
        background = abs(scores) < _OUTLIER * _spread(scores[few][background[few]])

    def calibrated(weights: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, float, float]:
        scores = rows @ weights
        return weights, float(np.median(scores)), _spread(scores)

    filters = [calibrated(pooled, spectra[few][background[few]])] * (len(members) + 1)
    members = [member[background[member]] for member in members]
    by_column = {
        column: scatter_of(spectra[member]) for column, member in enumerate(members) if len(member) >= _OWN_STATISTICS
    }
    if by_column:
        # A few hundred samples cannot fix a covariance alone, so each is drawn towards the columns' mean one.
        prior_count = 6 * len(mean)
        prior = sum(scatter for _, scatter in by_column.values()) * (
            prior_count / sum(len(members[c]) for c in by_column)
        )
        for column, (centre, scatter) in by_column.items():
            weights = solve(centre, (scatter + prior) / (len(members[column]) + prior_count))
            filters[column + 1] = calibrated(weights, spectra[members[column]])
    weights, offset, noise = (np.array(values, np.float32) for values in zip(*filters, strict=True))
    return MatchedFilter(weights.T.copy(), offset, noise, brightness.astype(np.float32))


def two_way_airmass(viewing: np.ndarray) -> np.ndarray:
    """1 / cos(sun zenith) + 1 / cos(view zenith): a plume lies near the ground, so light crosses it both ways."""
    return 1 / viewing[:, at.SUN_COSINE] + 1 / viewing[:, at.VIEW_COSINE]


def apply_filter(
    matched: MatchedFilter, bands: np.ndarray, radiance: np.ndarray, viewing: np.ndarray, detector: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The enhancement and its noise, in ppm m; NaN over a surface too dark to tell."""
    group = np.where(detector + 1 < len(matched.offset), detector + 1, 0).astype(np.int32)
    score, albedo = filter_by_column(radiance, bands, group, matched.weights, matched.brightness)
    albedo = np.where(albedo > _DARKEST, albedo, np.nan)
    airmass = two_way_airmass(viewing)
    return (score / albedo - matched.offset[group]) / airmass, matched.noise[group] / np.sqrt(albedo) / airmass
