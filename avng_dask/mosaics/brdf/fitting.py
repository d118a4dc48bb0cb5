"""Fits a site's anisotropy.

Only overlaps are fitted: they show the same ground from two angles, so bright fields on one side cannot pass for
brightening. But they can often be explained in several ways. Of two parallel lines, a tilt in both looks like a step
between them, and opposite tilts look like a bowl. So each explanation is fitted, and the likeliest is kept, with some
favour for one that leaves the lines flat within. Where the overlaps agree, every explanation is zero.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from avng_dask.mosaics.brdf.evidence import Pairs, Seen, Trend, inlier_weights
from avng_dask.mosaics.brdf.model import COVERS, Anisotropy, Term, angle_terms, crossed

FEWEST_PAIRS = 20
_LEAST_UNCHANGED = 0.6  # of an overlap's land; with less, it is another season, or misplaced

# The usual size of each weight, which is the spread of its prior.
_VOLUME, _SHADOWS, _TILT, _BOWL = 0.6, 0.2, 0.12, 0.1
_SLIGHT_STEP, _STEP = 0.02, 0.1
_BETWEEN_COVERS = 0.5  # of those

_OVERLAP_ERROR = 0.003  # what no number of pixels averages away
_INDEPENDENT_PAIRS = (8, 300)  # in one overlap
_ROUNDS = 6
_TREND_ERROR, _FLAT_TREND = 0.005, 0.015
_LARGEST_STEP = 0.11
_TREND_WEIGHT = 2.0  # half the numbers in two lines' trends; more lines may well share one trend of the ground
_TILTS = [Term.EAST, Term.NORTH]
_OWN_TERMS = len(_TILTS) + 1  # and a step
_GROUPS = 1 + COVERS  # what all covers share, then how each differs


class Explanation(NamedTuple):
    """The prior spreads of its terms. A step is a factor on a whole line: it is allowed for, but never removed."""

    name: str
    kernels: float = 0
    tilt: float = 0
    bowl: float = 0
    own_tilt: float = 0
    step: float = 0
    doubt: float = 0
    """Minus the logarithm of its prior odds."""

    def spreads(self, lines: int, between_covers: float) -> np.ndarray:
        """For each column of the design."""
        groups = np.r_[1, np.full(COVERS, between_covers)]
        shared = [self.kernels * _VOLUME, self.kernels * _SHADOWS, self.tilt, self.tilt, self.bowl]
        own = np.outer(groups, [self.own_tilt, self.own_tilt, self.step]).ravel()
        return np.r_[np.outer(groups, shared).ravel(), np.tile(own, lines)]


_STEPS_ALONE = Explanation("none: the lines differ as wholes", step=_STEP, doubt=1.5)
_EVERYTHING = Explanation("kernels, bowl and each line's tilt", 1, _TILT, _BOWL, _TILT, _SLIGHT_STEP, doubt=1.5)
_EXPLANATIONS = (
    Explanation("none: the overlaps agree"),
    Explanation("kernels", kernels=1),
    Explanation("tilt", tilt=_TILT),
    Explanation("tilt and bowl", tilt=_TILT, bowl=_BOWL),
    Explanation("kernels, tilt and bowl", 1, _TILT, _BOWL),
    Explanation("kernels, tilt and bowl", 1, _TILT, _BOWL, step=_SLIGHT_STEP, doubt=1),
    Explanation("each line's tilt", own_tilt=_TILT, doubt=1),
    _EVERYTHING,
    _STEPS_ALONE,
)


class Site(NamedTuple):
    """Lines that overlaps join."""

    lines: list[int]
    explanation: str
    anisotropy: dict[int, Anisotropy]
    """At the knots. It is empty if nothing is to change."""


class _Solution(NamedTuple):
    weights: np.ndarray
    """(column, knot)"""
    surprise: float
    """Minus the logarithm of the marginal likelihood, but for a constant."""


def _columns(seen: Seen, lines: np.ndarray, sun_zenith: float) -> sparse.csr_array:
    """(pixel, column): the shared terms, and then each line's own."""
    terms, ones = angle_terms(seen.view, sun_zenith), np.ones((1, len(seen.line)), np.float32)
    groups = np.concatenate([ones, seen.cover])
    shared, own = crossed(groups, terms), crossed(groups, np.concatenate([terms[_TILTS], ones]))
    pixel, column = np.nonzero(own.T)
    placed = pixel, column + len(own) * np.searchsorted(lines, seen.line)[pixel]
    by_line = sparse.csr_array((own[column, pixel], placed), (len(seen.line), len(own) * len(lines)))
    return sparse.hstack([sparse.csr_array(shared.T), by_line], format="csr", dtype=float)


def _design(pairs: Pairs, lines: np.ndarray, sun_zenith: float) -> sparse.csr_array:
    return _columns(pairs.first, lines, sun_zenith) - _columns(pairs.second, lines, sun_zenith)


def _independent(size: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """How many of an overlap's pairs count. They come in rows, so a changed field makes a run of like residuals."""
    alike = max(float(residual[1:] @ residual[:-1]) / max(float(residual @ residual), 1e-30), 0)
    return np.clip(size * ((1 - alike) / (1 + alike)) ** 2, *_INDEPENDENT_PAIRS)


class _Equations:
    """The normal equations of the overlaps, with outliers weighted down."""

    def __init__(self, overlaps: Pairs, lines: np.ndarray, sun_zenith: float) -> None:
        design, ratio = _design(overlaps, lines, sun_zenith), overlaps.log_ratio
        couple = overlaps.couple
        size, inlier, residual = np.bincount(couple)[couple], np.ones(overlaps.size), ratio - np.median(ratio, axis=0)
        freest = _EVERYTHING._replace(step=_STEP).spreads(len(lines), _BETWEEN_COVERS)
        for _ in range(_ROUNDS):
            by_knot = inlier @ residual**2 / inlier.sum() + _OVERLAP_ERROR**2
            scatter = float(np.median(by_knot))
            variance = scatter * size / _independent(size, inlier * residual.mean(axis=1)) + size * _OVERLAP_ERROR**2
            weighted = design.T @ sparse.diags_array(inlier / variance)
            self._matrix, self._right = (weighted @ design).tocsr(), weighted @ ratio
            self._trust = np.minimum(scatter / by_knot, 1)  # a noisy knot has less say in the choice
            residual = ratio - design @ self.solve(freest).weights
            inlier = inlier_weights(residual)
        self.rms = math.sqrt(np.median(inlier @ (ratio - residual) ** 2 / inlier.sum()))
        """Of the differences in the overlaps, without their noise."""

    def solve(self, spreads: np.ndarray) -> _Solution:
        used, weights = np.flatnonzero(spreads), np.zeros(self._right.shape)
        if not used.size:
            return _Solution(weights, 0.0)
        scale = sparse.diags_array(spreads[used])
        factors = splu((scale @ self._matrix[used][:, used] @ scale + sparse.eye_array(len(used))).tocsc())
        right = scale @ self._right[used]
        scaled = factors.solve(right)
        weights[used] = scale @ scaled
        explained = np.average((right * scaled).sum(axis=0), weights=self._trust)
        return _Solution(weights, float(np.log(abs(factors.U.diagonal())).sum() - explained) / 2)


class _Trends:
    def __init__(self, neighbours: Pairs, lines: np.ndarray, sun_zenith: float) -> None:
        counted, counts = np.unique(neighbours.first.line, return_counts=True)
        self._trends = [Trend.of(neighbours, line) for line in counted[counts >= FEWEST_PAIRS]]
        self._design, self._ratio = _design(neighbours, lines, sun_zenith), neighbours.log_ratio

    def left_by(self, weights: np.ndarray) -> float:
        """The RMS trend of a line after normalising; 1 if none could be measured."""
        residual = self._ratio - self._design @ weights
        squares = [np.sum((trend.measure @ residual[trend.pairs]) ** 2, axis=0) for trend in self._trends]
        return math.sqrt(np.median(np.mean(squares, axis=0))) if squares else 1.0


def _by_line(weights: np.ndarray, lines: np.ndarray, sun_zenith: float) -> dict[int, Anisotropy]:
    shared, own = np.split(weights, [_GROUPS * len(Term)])
    found = {}
    for line, tilts in zip(lines.tolist(), own.reshape(len(lines), _GROUPS, _OWN_TERMS, -1), strict=True):
        groups = shared.reshape(_GROUPS, len(Term), -1).copy()
        groups[:, _TILTS] += tilts[:, : len(_TILTS)]
        by_cover = (groups[:1] + groups[1:]).reshape(COVERS * len(Term), -1)
        if by_cover.any():
            found[line] = Anisotropy(by_cover.T.astype(np.float32), sun_zenith)
    return found


def _fit_site(overlaps: Pairs, neighbours: Pairs, lines: np.ndarray) -> Site:
    suns = np.concatenate([seen.view.sun_zenith for seen in overlaps])
    sun_zenith = float(np.nanmean(suns)) if np.isfinite(suns).any() else math.nan
    equations, trends = _Equations(overlaps, lines, sun_zenith), _Trends(neighbours, lines, sun_zenith)
    best = math.inf, "", np.zeros(0)
    for explanation in _EXPLANATIONS:
        for between_covers in (0, _BETWEEN_COVERS):
            weights, surprise = equations.solve(explanation.spreads(len(lines), between_covers))
            trend = trends.left_by(weights)
            cost = surprise + explanation.doubt + _TREND_WEIGHT * math.log(trend**2 + _TREND_ERROR**2)
            # A seam is left standing only between lines that are plainly flat, and differ no more than flights may.
            is_believable = explanation is not _STEPS_ALONE or (trend < _FLAT_TREND and equations.rms < _LARGEST_STEP)
            if cost < best[0] and is_believable:
                best = cost, explanation.name, weights
    _, name, weights = best
    return Site(lines.tolist(), name, _by_line(weights, lines, sun_zenith))


def fit_sites(overlaps: Pairs, neighbours: Pairs) -> list[Site]:
    """A line that shares too little land with any other is in no site."""
    overlaps, neighbours = overlaps.of_one_cover(_LEAST_UNCHANGED), neighbours.of_one_cover()
    if not overlaps.size:
        return []
    ends = overlaps.first.line, overlaps.second.line
    count = int(np.max(ends)) + 1
    shared = sparse.csr_array((np.ones(overlaps.size), ends), (count, count))
    _, site_of = connected_components(shared >= FEWEST_PAIRS, directed=False)
    sites = []
    for site in np.flatnonzero(np.bincount(site_of) > 1):
        lines = np.flatnonzero(site_of == site)
        own = (
            pairs.at(np.isin(pairs.first.line, lines) & np.isin(pairs.second.line, lines))
            for pairs in (overlaps, neighbours)
        )
        sites.append(_fit_site(next(own), next(own), lines))
    return sites
