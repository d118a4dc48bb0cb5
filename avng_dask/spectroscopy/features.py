"""Absorption features: continuum removal, their measures, and fits to them. Chapters are the science report's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import in_windows
from avng_dask.errors import AvngError
from avng_dask.kernels.absorption import measure, regress, remove_continuum
from avng_dask.kernels.gaussians import AMPLITUDE, CENTRE, SIGMA, fit_gaussians, smooth

REPORT_SPACING_NM = 5

_FLAT = 1e-6  # a standard deviation that rounding alone can leave in a continuum-removed spectrum

_SMOOTHED_NM = 20  # five of AVIRIS-NG's bands; a parabola over them keeps any feature that the sensor resolves
_MAX_AMPLITUDE = 2.0  # depth passes 1 only where reflectance is negative


def continuum_removed(values: np.ndarray, wavelength: np.ndarray, straight: bool = False) -> np.ndarray:
    """`values` (band, pixel) over their upper convex hull, or over the `straight` line between their ends (chapter 28).

    `wavelength` ascends. The result is NaN where the continuum is not positive, and throughout a pixel that is not
    finite in every band.
    """
    if values.ndim != 2 or len(values) != len(wavelength) or (np.diff(wavelength) < 0).any():
        raise ValueError("spectra must be (band, pixel), at ascending wavelengths")
    removed = np.empty(values.shape, np.float32)
    if removed.size:
        from_first = (wavelength - wavelength[0]).astype(np.float32)
        remove_continuum(np.ascontiguousarray(values, np.float32), from_first, bool(straight), removed)
    return removed


class Feature(NamedTuple):
    """By pixel. Where nothing lies under the continuum, the depth is 0, and position and width are NaN."""

    depth: np.ndarray
    """1 - reflectance / continuum, at `position`."""
    position: np.ndarray
    """In nm: the vertex of the parabola through the deepest band and its two neighbours."""
    width: np.ndarray
    """In nm, at half the depth."""
    area: np.ndarray
    """In nm: depth integrated over the window. What stands above a straight continuum counts against it."""
    integrated_depth: np.ndarray
    """The sum of depths that bands 5 nm apart would give (chapter 28, equations 1 and 2)."""


def measure_feature(
    values: np.ndarray, wavelength: np.ndarray, straight: bool = False, within_nm: tuple[float, float] = (0, np.inf)
) -> Feature:
    """The deepest absorption in `values` (band, pixel), whose bands are the window. NaN where the continuum is.

    `within_nm` narrows the search for the minimum, and not the continuum or the area.
    """
    removed = continuum_removed(values, wavelength, straight)
    sought = in_windows(wavelength, (within_nm,))
    depth, position, width, area = measure(removed, np.ascontiguousarray(wavelength, float), sought)
    return Feature(depth, position, width, area, area / np.float32(REPORT_SPACING_NM))


class FeatureFit(NamedTuple):
    """Spectral feature fitting (chapters 16, 22 and 27): `pixel = offset + scale * reference`, as (spectrum, pixel)."""

    fit: np.ndarray
    """Their correlation, from 0 to 1. It is 0 if negative, or if either has no feature."""
    scale: np.ndarray
    """The depth of the pixel's features over the reference's, and never negative."""
    residual: np.ndarray
    """Root mean square, in continuum-removed reflectance."""


def fit_features(values: np.ndarray, references: np.ndarray, wavelength: np.ndarray) -> FeatureFit:
    """Fits each of `references` (spectrum, band) to each of `values` (band, pixel), after removing the hull of both.

    Removing a hull twice changes nothing, so either may be reflectance or already continuum-removed.
    """
    count = len(wavelength)
    flat = count * _FLAT**2
    shapes = np.ascontiguousarray(continuum_removed(references.T, wavelength).T)
    shapes -= shapes.mean(axis=1, keepdims=True)
    shape_squares = (shapes**2).sum(axis=1, keepdims=True)
    products, squares = regress(continuum_removed(values, wavelength), shapes)
    products = np.maximum(products, 0) * ((shape_squares > flat) & (squares > flat))
    scale = products / np.maximum(shape_squares, flat)
    explained = scale * products
    fit = np.sqrt(np.minimum(explained / np.maximum(squares, flat), 1))
    return FeatureFit(fit, scale, np.sqrt(np.maximum(squares - explained, 0) / count))


class Gaussians(NamedTuple):
    """A broad absorption as a sum of amplitude * exp(-((nm - centre) / sigma)² / 2), after chapter 12.

    Each is (Gaussian, pixel), in order of centre. Under a spectrum with no feature, amplitudes are 0 and the others
    NaN.
    """

    centre: np.ndarray
    amplitude: np.ndarray
    sigma: np.ndarray


def bands_needed(count: int) -> int:
    """Three for each Gaussian, and the two ends, which the continuum takes."""
    return 3 * count + 2


def smoothed(values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """Savitzky and Golay's parabola, for any spacing. Bands too far apart for it stay as they are."""
    spacing = float(np.median(np.diff(wavelength)))
    reach = round(_SMOOTHED_NM / 2 / spacing) if spacing > 0 else 0
    taps = min(2 * reach + 1, len(wavelength))
    first = (np.arange(len(wavelength)) - reach).clip(0, len(wavelength) - taps)
    offsets = (wavelength[first[:, None] + np.arange(taps)] - wavelength[:, None]) / _SMOOTHED_NM
    near = abs(offsets) < 1.5  # nothing is drawn across a gap
    weights = np.linalg.pinv(near[..., None] * offsets[..., None] ** np.arange(3))[:, 0]
    return smooth(np.ascontiguousarray(values, np.float32), first, weights.astype(np.float32))


def decompose(values: np.ndarray, wavelength: np.ndarray, count: int) -> Gaussians:
    """Smooths `values` (band, pixel), removes their hull, and fits `count` Gaussians to the depths by least squares."""
    nm = np.ascontiguousarray(wavelength, float)
    if count < 1:
        raise AvngError(f"cannot fit {count} Gaussians: ask for 1 or more")
    distinct = np.unique(nm)
    if len(distinct) < bands_needed(count):
        raise AvngError(f"{count} Gaussians need {bands_needed(count)} bands, and the window holds {len(distinct)}")
    limits = np.empty((2, 3))
    limits[:, CENTRE] = nm[0], nm[-1]
    limits[:, AMPLITUDE] = 0, _MAX_AMPLITUDE
    limits[:, SIGMA] = np.median(np.diff(distinct)) / 2, (nm[-1] - nm[0]) / 2
    fits = fit_gaussians(continuum_removed(smoothed(values, nm), nm), nm, int(count), limits).T
    fits = np.take_along_axis(fits, np.argsort(fits[CENTRE], axis=0, kind="stable")[None], axis=1)
    return Gaussians(fits[CENTRE], fits[AMPLITUDE], fits[SIGMA])


def steepest_rise(values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """Where `values` (band, pixel) rise fastest, in nm, as at the red edge (chapters 20 and 25).

    It is the vertex of the parabola through the steepest step and its neighbours.
    """
    slopes = np.diff(values, axis=0) / np.diff(wavelength).astype(np.float32)[:, None]
    middles, pixels = (wavelength[1:] + wavelength[:-1]) / 2, np.arange(values.shape[1])
    steepest = slopes.argmax(axis=0)
    centre = steepest.clip(1, len(slopes) - 2)
    before, after = middles[centre - 1] - middles[centre], middles[centre + 1] - middles[centre]
    rising = (slopes[centre - 1, pixels] - slopes[centre, pixels]) / before
    falling = (slopes[centre + 1, pixels] - slopes[centre, pixels]) / after
    curvature = (falling - rising) / (after - before)
    is_peak = (steepest == centre) & (curvature < 0)
    shift = np.divide(rising - curvature * before, -2 * curvature, out=np.zeros(len(pixels)), where=is_peak)
    return np.where(slopes[steepest, pixels] > 0, middles[steepest] + shift, np.nan)
