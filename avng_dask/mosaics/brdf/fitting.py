"""Fits a site's anisotropy to pairs of pixels.

Only overlaps are fitted: they show the same ground from two angles, so bright fields on one side cannot pass for
brightening. But they can often be explained in several ways. Of two parallel lines, a tilt in both looks like a step
between them, and opposite tilts look like a bowl. So each hypothesis is fitted, and the likeliest is kept, with some
favour for one that leaves the lines flat within. Where the overlaps agree, every hypothesis is zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from avng_dask.mosaics.brdf.model import (
    COVERS,
    HALF_FIELD_DEGREES,
    Anisotropy,
    Term,
    ViewingGeometry,
    angle_terms,
    crossed,
)

_DARKEST = 0.003  # reflectance under which a ratio is noise
_COVER_CHANGE = 0.6  # of the way to the next cover: about 0.15 in NDVI
_OUTLIER_SCALES = 3.0
_LEAST_SCALE = 0.002
_TREND_ROUNDS = 8
_WITHIN_FIELD_QUANTILE = 0.25  # at least this share of neighbours lie in one field
_FEWEST_PAIRS = 20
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


class Observations(NamedTuple):
    """Some pixels, as their lines saw them. The last axis of each array runs over them."""

    line: np.ndarray
    angles: np.ndarray
    """The fields of a ViewingGeometry."""
    cover: np.ndarray
    """(cover, pixel): the share of each land cover."""
    spectra: np.ndarray
    """(knot, pixel)"""

    @property
    def view(self) -> ViewingGeometry:
        return ViewingGeometry(*self.angles)

    def at(self, index: np.ndarray) -> Observations:
        return Observations(*(field[..., index] for field in self))

    @classmethod
    def joined(cls, parts: Sequence[Observations]) -> Observations:
        return cls(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))


class Pairs(NamedTuple):
    """The same ground from two lines, or neighbours across the track of one."""

    first: Observations
    second: Observations

    @property
    def size(self) -> int:
        return len(self.first.line)

    @property
    def log_ratio(self) -> np.ndarray:
        """(pair, knot): the logarithm of the first reflectance over the second."""
        return np.log(np.maximum(self.first.spectra, _DARKEST) / np.maximum(self.second.spectra, _DARKEST)).T

    def at(self, index: np.ndarray) -> Pairs:
        return Pairs(self.first.at(index), self.second.at(index))

    @property
    def line_pair(self) -> np.ndarray:
        """Numbers the pairs by their two lines, from 0."""
        return np.unique(self.first.line.astype(np.int64) << 32 | self.second.line, return_inverse=True)[1]

    def of_one_cover(self, least_share: float = 0) -> Pairs:
        """Land that looks alike in both, of the pairs of lines that have such a share of it.

        Both pixels get their mean cover. With their own, the fit would take a change of cover for one of view.
        """
        first, second = (observed.cover.any(axis=0) & np.isfinite(observed.spectra).all(axis=0) for observed in self)
        land = self.at(first & second)
        is_alike, line_pair = abs(land.first.cover - land.second.cover).sum(axis=0) / 2 < _COVER_CHANGE, land.line_pair
        share = np.bincount(line_pair, is_alike) / np.bincount(line_pair)
        kept = land.at(is_alike & (share[line_pair] >= least_share))
        cover = (kept.first.cover + kept.second.cover) / 2
        return Pairs(*(observed._replace(cover=cover) for observed in kept))

    @classmethod
    def joined(cls, parts: Sequence[Pairs]) -> Pairs:
        return cls(
            Observations.joined([part.first for part in parts]), Observations.joined([part.second for part in parts])
        )


def _inlier_weights(residual: np.ndarray, quantile: float = 0.5) -> np.ndarray:
    """Geman and McClure's weight for each row of residuals. A pair across a field's edge counts for nothing."""
    size = np.sqrt(np.mean(residual**2, axis=1))
    scale = _OUTLIER_SCALES * max(float(np.quantile(size, quantile)), _LEAST_SCALE)
    return 1 / (1 + (size / scale) ** 2) ** 2


class _Trend(NamedTuple):
    """The smooth change of brightness across one line, whether the ground's or the view's."""

    pairs: np.ndarray
    """Their places among the neighbours."""
    measure: np.ndarray
    """(2, pair): gives the trend's straight and curved parts, each as an RMS over the swath, from log ratios."""

    @classmethod
    def of(cls, neighbours: Pairs, line: int) -> _Trend:
        places = np.flatnonzero(neighbours.first.line == line)
        own = neighbours.at(places)
        first, second = (np.array([observed.view.east, observed.view.north]) / HALF_FIELD_DEGREES for observed in own)
        across = np.linalg.eigh((first - second) @ (first - second).T).eigenvectors[:, -1]
        here, there = (np.array([across @ side, (across @ side) ** 2]) for side in (first, second))
        design, ratio, weights = (here - there).T, own.log_ratio, np.ones(own.size)
        for _ in range(_TREND_ROUNDS):
            measure = np.linalg.pinv((design.T * weights) @ design) @ (design.T * weights)
            weights = _inlier_weights(ratio - design @ (measure @ ratio), _WITHIN_FIELD_QUANTILE)
        return cls(places, here.std(axis=1)[:, None] * measure)


class _Hypothesis(NamedTuple):
    """One way to explain the overlaps, as the prior spreads of its terms.

    A step is a factor on a whole line: it is allowed for, but never removed.
    """

    name: str
    kernels: float = 0
    tilt: float = 0
    bowl: float = 0
    own_tilt: float = 0
    step: float = 0
    prior_cost: float = 0
    """Minus the logarithm of its prior odds."""

    def spreads(self, lines: int, between_covers: float) -> np.ndarray:
        """The prior standard deviation of each column of the design, for so many `lines`."""
        groups = np.r_[1, np.full(COVERS, between_covers)]
        shared = [self.kernels * _VOLUME, self.kernels * _SHADOWS, self.tilt, self.tilt, self.bowl]
        own = np.outer(groups, [self.own_tilt, self.own_tilt, self.step]).ravel()
        return np.r_[np.outer(groups, shared).ravel(), np.tile(own, lines)]


_STEPS_ALONE = _Hypothesis("none: the lines differ as wholes", step=_STEP, prior_cost=1.5)
_EVERYTHING = _Hypothesis("kernels, bowl and each line's tilt", 1, _TILT, _BOWL, _TILT, _SLIGHT_STEP, prior_cost=1.5)
_HYPOTHESES = (
    _Hypothesis("none: the overlaps agree"),
    _Hypothesis("kernels", kernels=1),
    _Hypothesis("tilt", tilt=_TILT),
    _Hypothesis("tilt and bowl", tilt=_TILT, bowl=_BOWL),
    _Hypothesis("kernels, tilt and bowl", 1, _TILT, _BOWL),
    _Hypothesis("kernels, tilt and bowl", 1, _TILT, _BOWL, step=_SLIGHT_STEP, prior_cost=1),
    _Hypothesis("each line's tilt", own_tilt=_TILT, prior_cost=1),
    _EVERYTHING,
    _STEPS_ALONE,
)


class Site(NamedTuple):
    """Lines that overlaps join."""

    lines: list[int]
    hypothesis: str
    """The name of the one that was kept, for the report."""
    anisotropy: dict[int, Anisotropy]
    """At the knots. It is empty if nothing is to change."""


class _Solution(NamedTuple):
    weights: np.ndarray
    """(column, knot)"""
    evidence_cost: float
    """Minus the logarithm of the marginal likelihood, but for a constant."""


def _columns(observed: Observations, lines: np.ndarray, sun_zenith: float) -> sparse.csr_array:
    """(pixel, column): the shared terms, and then each line's own."""
    terms, ones = angle_terms(observed.view, sun_zenith), np.ones((1, len(observed.line)), np.float32)
    groups = np.concatenate([ones, observed.cover])
    shared, own = crossed(groups, terms), crossed(groups, np.concatenate([terms[_TILTS], ones]))
    pixel, column = np.nonzero(own.T)
    placed = pixel, column + len(own) * np.searchsorted(lines, observed.line)[pixel]
    by_line = sparse.csr_array((own[column, pixel], placed), (len(observed.line), len(own) * len(lines)))
    return sparse.hstack([sparse.csr_array(shared.T), by_line], format="csr", dtype=float)


def _design(pairs: Pairs, lines: np.ndarray, sun_zenith: float) -> sparse.csr_array:
    """The design matrix (pair, column), which gives each pair's log ratio from the weights."""
    return _columns(pairs.first, lines, sun_zenith) - _columns(pairs.second, lines, sun_zenith)


def _independent(size: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """How many of an overlap's pairs count. They come in rows, so a changed field makes a run of like residuals."""
    alike = max(float(residual[1:] @ residual[:-1]) / max(float(residual @ residual), 1e-30), 0)
    return np.clip(size * ((1 - alike) / (1 + alike)) ** 2, *_INDEPENDENT_PAIRS)


class _Equations:
    """The normal equations of the overlaps, with outliers weighted down."""

    def __init__(self, overlaps: Pairs, lines: np.ndarray, sun_zenith: float) -> None:
        design, ratio = _design(overlaps, lines, sun_zenith), overlaps.log_ratio
        line_pair = overlaps.line_pair
        size, inlier, residual = (
            np.bincount(line_pair)[line_pair],
            np.ones(overlaps.size),
            ratio - np.median(ratio, axis=0),
        )
        freest = _EVERYTHING._replace(step=_STEP).spreads(len(lines), _BETWEEN_COVERS)
        for _ in range(_ROUNDS):
            by_knot = inlier @ residual**2 / inlier.sum() + _OVERLAP_ERROR**2
            scatter = float(np.median(by_knot))
            variance = scatter * size / _independent(size, inlier * residual.mean(axis=1)) + size * _OVERLAP_ERROR**2
            weighted = design.T @ sparse.diags_array(inlier / variance)
            self._matrix, self._right = (weighted @ design).tocsr(), weighted @ ratio
            self._knot_weights = np.minimum(scatter / by_knot, 1)  # a noisy knot has less say in the choice
            residual = ratio - design @ self.solve(freest).weights
            inlier = _inlier_weights(residual)
        self.rms = math.sqrt(np.median(inlier @ (ratio - residual) ** 2 / inlier.sum()))
        """Of the differences in the overlaps, without their noise."""

    def solve(self, spreads: np.ndarray) -> _Solution:
        """The most probable weights, under Gaussian priors of these standard deviations."""
        used, weights = np.flatnonzero(spreads), np.zeros(self._right.shape)
        if not used.size:
            return _Solution(weights, 0.0)
        scale = sparse.diags_array(spreads[used])
        factors = splu((scale @ self._matrix[used][:, used] @ scale + sparse.eye_array(len(used))).tocsc())
        right = scale @ self._right[used]
        scaled = factors.solve(right)
        weights[used] = scale @ scaled
        explained = np.average((right * scaled).sum(axis=0), weights=self._knot_weights)
        return _Solution(weights, float(np.log(abs(factors.U.diagonal())).sum() - explained) / 2)


class _Trends:
    """The across-track trends of a site's lines."""

    def __init__(self, neighbours: Pairs, lines: np.ndarray, sun_zenith: float) -> None:
        counted, counts = np.unique(neighbours.first.line, return_counts=True)
        self._trends = [_Trend.of(neighbours, line) for line in counted[counts >= _FEWEST_PAIRS]]
        self._design, self._ratio = _design(neighbours, lines, sun_zenith), neighbours.log_ratio

    def left_by(self, weights: np.ndarray) -> float:
        """The RMS trend of a line after normalising; 1 if none could be measured."""
        residual = self._ratio - self._design @ weights
        squares = [np.sum((trend.measure @ residual[trend.pairs]) ** 2, axis=0) for trend in self._trends]
        return math.sqrt(np.median(np.mean(squares, axis=0))) if squares else 1.0


def _by_line(weights: np.ndarray, lines: np.ndarray, sun_zenith: float) -> dict[int, Anisotropy]:
    """Each line's anisotropy, from a solution's weights (column, knot). Lines that need no change are left out."""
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
    """Fits every hypothesis to one site's overlaps, and keeps the likeliest."""
    suns = np.concatenate([observed.view.sun_zenith for observed in overlaps])
    sun_zenith = float(np.nanmean(suns)) if np.isfinite(suns).any() else math.nan
    equations, trends = _Equations(overlaps, lines, sun_zenith), _Trends(neighbours, lines, sun_zenith)
    best = math.inf, "", np.zeros(0)
    for hypothesis in _HYPOTHESES:
        for between_covers in (0, _BETWEEN_COVERS):
            weights, evidence_cost = equations.solve(hypothesis.spreads(len(lines), between_covers))
            trend = trends.left_by(weights)
            cost = evidence_cost + hypothesis.prior_cost + _TREND_WEIGHT * math.log(trend**2 + _TREND_ERROR**2)
            # A seam is left standing only between lines that are plainly flat, and differ no more than flights may.
            is_believable = hypothesis is not _STEPS_ALONE or (trend < _FLAT_TREND and equations.rms < _LARGEST_STEP)
            if cost < best[0] and is_believable:
                best = cost, hypothesis.name, weights
    _, name, weights = best
    return Site(lines.tolist(), name, _by_line(weights, lines, sun_zenith))


def fit_sites(overlaps: Pairs, neighbours: Pairs) -> list[Site]:
    """Fits each group of lines that overlap. A line that shares too little land with any other is in no site.

    `overlaps` are pairs of pixels from two lines, and `neighbours` pairs across the track of one.
    """
    overlaps, neighbours = overlaps.of_one_cover(_LEAST_UNCHANGED), neighbours.of_one_cover()
    if not overlaps.size:
        return []
    ends = overlaps.first.line, overlaps.second.line
    count = int(np.max(ends)) + 1
    shared = sparse.csr_array((np.ones(overlaps.size), ends), (count, count))
    _, site_of = connected_components(shared >= _FEWEST_PAIRS, directed=False)
    sites = []
    for site in np.flatnonzero(np.bincount(site_of) > 1):
        lines = np.flatnonzero(site_of == site)
        own = (
            pairs.at(np.isin(pairs.first.line, lines) & np.isin(pairs.second.line, lines))
            for pairs in (overlaps, neighbours)
        )
        sites.append(_fit_site(next(own), next(own), lines))
    return sites
