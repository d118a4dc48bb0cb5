"""The posterior under a mixture of local linear Gaussian models ("patches"), which models/inversion.py makes.

The inner loops run over a batch of pixels, so that they vectorise and every pixel is summed in one order.
"""

from __future__ import annotations

import numpy as np

from avng_dask.kernels.jit import F, aligned_rows, exp, formula, kernel

_NEGLIGIBLE = 20.0  # in -2 log likelihood, from the best patch
_BATCH = 128


@formula
def _combine(into: np.ndarray, at: int, start: float, weights: np.ndarray, rows: np.ndarray, count: int) -> None:
    """into[at] = start + weights[:count] @ rows[:count]. Several rows a pass save loads and stores."""
    for i in range(_BATCH):
        into[at, i] = start
    fours = count // 4 * 4
    for row in range(0, fours, 4):
        a, b, c, d = weights[row], weights[row + 1], weights[row + 2], weights[row + 3]
        for i in range(_BATCH):
            into[at, i] = (
                into[at, i] + a * rows[row, i] + b * rows[row + 1, i] + c * rows[row + 2, i] + d * rows[row + 3, i]
            )
    for row in range(fours, count):
        a = weights[row]
        for i in range(_BATCH):
            into[at, i] += a * rows[row, i]


@kernel
def project(
    values: np.ndarray, centre: np.ndarray, scale: np.ndarray, decorrelation: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whitened `values` (band, pixel) as scores (axis, pixel), and the sum of squares that the axes leave.

    `decorrelation` is lower triangular, or empty for independent noise.
    """
    bands, pixels = values.shape
    scores, beyond = np.empty((len(axes), pixels), np.float32), np.zeros(pixels, np.float32)
    white, along, total = aligned_rows(bands, _BATCH), aligned_rows(len(axes), _BATCH), aligned_rows(1, _BATCH)
    back = np.ascontiguousarray(axes.T)
    for start in range(0, pixels, _BATCH):
        count = min(_BATCH, pixels - start)
        for band in range(bands):
            given, middle, factor = values[band, start : start + count], centre[band], scale[band]
            for i in range(count):
                white[band, i] = (given[i] - middle) * factor
        for band in range(len(decorrelation) - 1, -1, -1):
            _combine(total, 0, F(0), decorrelation[band], white, band + 1)
            for i in range(_BATCH):
                white[band, i] = total[0, i]
        for axis in range(len(axes)):
            _combine(along, axis, F(0), axes[axis], white, bands)
            for i in range(count):
                scores[axis, start + i] = along[axis, i]
        left = beyond[start : start + count]
        for band in range(bands):
            _combine(total, 0, F(0), back[band], along, len(axes))
            for i in range(count):
                left[i] += (white[band, i] - total[0, i]) ** 2
    return scores, beyond


@formula
def _add_squares(cost: np.ndarray, patch: int, root: np.ndarray, row: int, count: int, away: np.ndarray) -> None:
    """Adds the squares of four deviates, from `row` on. `count` is a constant, so that its loop unrolls."""
    for i in range(_BATCH):
        a, b, c, d = F(0), F(0), F(0), F(0)
        for axis in range(count):
            a += root[patch, row, axis] * away[axis, i]
            b += root[patch, row + 1, axis] * away[axis, i]
            c += root[patch, row + 2, axis] * away[axis, i]
            d += root[patch, row + 3, axis] * away[axis, i]
        cost[patch, i] += a * a + b * b + c * c + d * d


@formula
def _residual(away: np.ndarray, root: np.ndarray, reach: float, z: np.ndarray) -> float:
    """The sum of squares from a patch's best spectrum, which may lie no further out than its entries do."""
    for row in range(len(away)):
        deviate = F(0)
        for axis in range(row + 1):
            deviate += root[row, axis] * away[axis]
        z[row] = deviate
    noise_squares, fitted_squares, product, z_squares = F(0), F(0), F(0), F(0)
    for axis in range(len(away)):
        noise = F(0)
        for row in range(axis, len(away)):
            noise += root[row, axis] * z[row]
        fitted = away[axis] - noise
        noise_squares += noise * noise
        fitted_squares += fitted * fitted
        product += noise * fitted
        z_squares += z[axis] * z[axis]
    excess = F(1) - np.sqrt(reach / max(z_squares - noise_squares, reach))
    return noise_squares + F(2) * excess * product + excess * excess * fitted_squares


@formula
def _centre(score: np.ndarray, middle: np.ndarray, patch: int, away: np.ndarray) -> None:
    for axis in range(len(score)):
        of_patch = middle[patch, axis]
        for i in range(_BATCH):
            away[axis, i] = score[axis, i] - of_patch


@formula
def _weigh(cost: np.ndarray, least: np.ndarray, weight: np.ndarray, total: np.ndarray) -> bool:
    """Fills `weight` and adds it to `total`. False if it is zero for every pixel."""
    counted = np.int32(0)
    for i in range(_BATCH):
        excess = cost[i] - least[i]
        weight[i] = exp(F(-0.5) * excess) if excess < F(_NEGLIGIBLE) else F(0)
        total[i] += weight[i]
        counted += np.int32(excess < F(_NEGLIGIBLE))
    return bool(counted)


@kernel
def posterior(
    scores: np.ndarray,
    penalty: np.ndarray,
    middle: np.ndarray,
    root: np.ndarray,
    reach: np.ndarray,
    state: np.ndarray,
    gain: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and the variance (parameter, pixel), and the best fit's sum of squares. See `inversion.Patches`.

    There are 4, 8, 12 or 16 axes.
    """
    (axes, pixels), (patches, parameters) = scores.shape, state.shape
    means, variances = np.empty((parameters, pixels), np.float32), np.empty((parameters, pixels), np.float32)
    squares, best = np.empty(pixels, np.float32), np.empty(_BATCH, np.int32)
    score, away, cost = aligned_rows(axes, _BATCH), aligned_rows(axes, _BATCH), aligned_rows(patches, _BATCH)
    least, weight, total = aligned_rows(1, _BATCH)[0], aligned_rows(1, _BATCH)[0], np.empty(_BATCH)
    value, first, second = aligned_rows(1, _BATCH), np.empty((parameters, _BATCH)), np.empty((parameters, _BATCH))
    own, z = np.empty(axes, np.float32), np.empty(axes, np.float32)
    for start in range(0, pixels, _BATCH):
        count = min(_BATCH, pixels - start)
        for axis in range(axes):
            for i in range(count):
                score[axis, i] = scores[axis, start + i]
        least[:], best[:] = np.inf, 0
        for patch in range(patches):
            _centre(score, middle, patch, away)
            cost[patch] = penalty[patch]
            _add_squares(cost, patch, root, 0, 4, away)
            if axes > 4:
                _add_squares(cost, patch, root, 4, 8, away)
            if axes > 8:
                _add_squares(cost, patch, root, 8, 12, away)
            if axes > 12:
                _add_squares(cost, patch, root, 12, 16, away)
            for i in range(_BATCH):
                better = cost[patch, i] < least[i]
                best[i], least[i] = (np.int32(patch) if better else best[i]), (cost[patch, i] if better else least[i])
        total[:], first[:], second[:] = 0, 0, 0
        for patch in range(patches):
            if not _weigh(cost[patch], least, weight, total):
                continue
            _centre(score, middle, patch, away)
            for parameter in range(parameters):
                _combine(value, 0, state[patch, parameter], gain[patch, parameter], away, axes)
                within = variance[patch, parameter]
                for i in range(_BATCH):
                    each = np.float64(value[0, i] if weight[i] > 0 else F(0))
                    first[parameter, i] += weight[i] * each
                    second[parameter, i] += weight[i] * (each * each + within)
        for i in range(count):
            for parameter in range(parameters):
                mean = first[parameter, i] / total[i] if total[i] else 0.0
                means[parameter, start + i] = mean
                variances[parameter, start + i] = second[parameter, i] / total[i] - mean * mean if total[i] else np.inf
            for axis in range(axes):
                own[axis] = score[axis, i] - middle[best[i], axis]
            squares[start + i] = _residual(own, root[best[i]], reach[best[i]], z)
    return means, variances, squares
