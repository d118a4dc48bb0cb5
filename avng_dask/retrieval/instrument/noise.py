"""Each band's noise, as what the bands around it cannot predict (after Roger and Arnold, 1996).

Ground, shade and gases change many bands of a pixel together, so a regression takes them out: texture is not noise.
Noise that neighbouring bands share is taken out too, as when the dark level jumps from one scan to the next. That is
found in the reflectance, which it leaves rough where the light is weak. No band is held to be quieter than nominal.
"""

from __future__ import annotations

import numpy as np

from avng_dask.bands import Bands
from avng_dask.retrieval.instrument_model import Noise

NOISE_PIXELS = 3000
"""So many tell a standard deviation to 3%."""

_LEAST_PIXELS = 200
_PREDICTORS = 16
_RIDGE = 0.01  # of the nominal variance: it keeps the regression solvable on radiance with no noise
_ROUNDS = 5
_TAME_QUANTILE = 0.9
_SIGMA_PER_MAD = 1.4826

_SHARED_FROM_NM = 1400  # below it, light that the air scattered leaves dark ground rough as well
_SMOOTH_NM = 60
_SHARED_ROUNDS = 3
_GROUND_ROUGHNESS = 0.15  # of the reflectance: what minerals, leaves and errors of the gases may explain
_KEPT_QUANTILE = 0.99  # a fire or a plastic roof is no noise


def spread(values: np.ndarray, axis: int) -> np.ndarray:
    """A standard deviation that outliers do not move, from the median absolute deviation."""
    return _SIGMA_PER_MAD * np.median(abs(values - np.median(values, axis, keepdims=True)), axis)


def _regression(spectra: np.ndarray) -> np.ndarray:
    """(band, band): weights that predict each band from its neighbours. `spectra` are centred, in units of noise."""
    bands, count = spectra.shape
    covariance = spectra @ spectra.T / count + _RIDGE * np.eye(bands)
    own, reach = np.arange(bands)[:, None], min(_PREDICTORS, bands - 1)
    others = (own - reach // 2).clip(0, bands - 1 - reach) + np.arange(reach)
    others += others >= own
    among, with_own = covariance[others[:, :, None], others[:, None]], covariance[own, others]
    weights = np.zeros((bands, bands))
    weights[own, others] = np.linalg.solve(among, with_own[..., None])[..., 0]
    return weights


def _own_share(weights: np.ndarray, residual_variance: np.ndarray) -> np.ndarray:
    """The share of each residual's variance that is the band's own noise, and not that of its predictors."""
    own = residual_variance = residual_variance + _RIDGE
    for _ in range(_ROUNDS):
        own = residual_variance * own / (own + weights**2 @ own)
    return own / residual_variance


def measure_noise(spectra: np.ndarray, valid_bands: np.ndarray, nominal: Noise) -> Noise:
    """From `spectra` (band, pixel). Too few of them leave the `nominal` model."""
    count = spectra.shape[1]
    if count < _LEAST_PIXELS:
        return nominal
    unit = nominal.at(spectra.mean(axis=1, keepdims=True))[valid_bands].astype(float)
    radiance = spectra[valid_bands]
    centred = (radiance - radiance.mean(axis=1, keepdims=True)) / unit
    # A few wild pixels would bend the regression, and so hide the very faults that made them wild.
    roughness = abs(np.diff(centred, 2, axis=0))
    wildness = (roughness / (roughness.mean(axis=1, keepdims=True) + 1)).max(axis=0, initial=0)
    tame = centred[:, wildness <= np.quantile(wildness, _TAME_QUANTILE)]
    weights = _regression(tame - tame.mean(axis=1, keepdims=True))
    residual = (centred - weights @ centred).astype(np.float32)

    # The darker and the brighter half of each band's pixels tell read noise from shot noise.
    order, half = np.argpartition(radiance - residual * unit, count // 2, axis=1), count // 2
    halves = order[:, :half], order[:, half:]
    variances = np.array([spread(np.take_along_axis(residual, each, 1), 1) ** 2 for each in halves])
    variances = variances * _own_share(weights, variances.mean(axis=0)) * unit.T**2 / (1 - _PREDICTORS / count)
    levels = np.array([np.median(np.take_along_axis(radiance, each, 1), 1) for each in halves]).clip(unit.T)
    variance, level = variances.mean(axis=0), levels.mean(axis=0)
    slope = (variances[1] - variances[0]) / np.maximum(levels[1] - levels[0], level)  # even ground cannot tell it

    read, shot = nominal.read_variance.copy(), nominal.shot_factor.copy()
    excess = np.maximum(variance - read[valid_bands] - shot[valid_bands] * level, 0)
    more_shot = (slope - shot[valid_bands]).clip(0, excess / level)
    shot[valid_bands] += more_shot
    read[valid_bands] += excess - more_shot * level
    return Noise(read, shot, "measured")


def _smoothing(wavelength: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(band, band): weights that give each band from a straight line through those around it, the quiet ones first."""
    apart = (wavelength - wavelength[:, None]) / _SMOOTH_NM
    weight = np.exp(-0.5 * apart**2) * (1 - np.eye(len(wavelength))) / variance
    first, second = ((weight * apart**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weight *= second - first * apart
    return np.nan_to_num(weight / weight.sum(axis=1, keepdims=True))


def shared_variance(reflectance: np.ndarray, bands: Bands, sigma: np.ndarray) -> np.ndarray:
    """By band: the variance of the noise in `reflectance` (band, pixel) beyond `sigma`, which is each band's own."""
    variance = np.zeros(len(sigma))
    index = np.flatnonzero(bands.good & (bands.wavelength > _SHARED_FROM_NM) & np.isfinite(reflectance).all(axis=1))
    if len(index) < _PREDICTORS:
        return variance
    wavelength, own = bands.wavelength[index], sigma[index] ** 2
    brightness = np.average(reflectance[index], 0, 1 / own)
    darker = np.argsort(brightness, kind="stable")[: len(brightness) // 2]
    found, level = reflectance[index][:, darker], brightness[darker] - brightness[darker].mean()
    for _ in range(_SHARED_ROUNDS):  # each leans less on the bands that the last found noisy
        weights = _smoothing(wavelength, own + variance[index])
        ground = weights.astype(np.float32) @ found
        # Errors of the calibration or of the gas model give all pixels one gain and offset.
        residual = found - ground
        residual -= residual.mean(axis=1, keepdims=True) + np.outer(residual @ level / (level @ level + 1e-12), level)
        squares = np.minimum(residual**2, np.quantile(residual**2, _KEPT_QUANTILE, axis=1, keepdims=True))
        explained = own + weights**2 @ own + _GROUND_ROUGHNESS**2 * (ground**2).mean(axis=1)
        variance[index] = np.maximum(squares.mean(axis=1) - explained, 0)
    return variance
