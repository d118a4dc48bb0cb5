"""Smile: how the bands' wavelengths vary across the track, from where each column sees the gases absorb.

Each group of columns is compared with the whole swath, so that errors of the gas model and the calibration cancel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.retrieval.instrument_model import Smile
from avng_dask.retrieval.water_vapour import model_error, surface_shapes

STEP_NM = 1.0
"""Between the three shifts at which the model's radiance is needed."""

LEAST_COLUMNS = 24
_GROUPS, _LEAST_GROUPS = 24, 8
WINDOWS_NM = ((742, 788), (875, 1005), (1080, 1200), (1985, 2100))
"""The oxygen A band, two bands of water vapour, and carbon dioxide's."""
_LEAST_FREEDOM = 1
_ROUNDS = 3
_LEAST_WINDOWS = 2
_LEAST_ERROR_NM = 0.01
_MATTERS_NM = 0.2  # from end to end; half of it leaves spikes of 1% to 2% beside the gas bands
_LARGEST_NM = 2.5  # from the mean; the model's parabola in the shift holds no further
_LARGE_NM = 1.0  # from end to end: if so much is left, the output says so
_SIGNIFICANT, _LIKELY = 4, 2  # standard errors


class ShiftResponse(NamedTuple):
    """By band: a shift of d nm adds `slope` d + `bend` d^2 to the log of the radiance."""

    slope: np.ndarray
    bend: np.ndarray

    @classmethod
    def of(cls, lower: np.ndarray, middle: np.ndarray, upper: np.ndarray) -> ShiftResponse:
        """From the model's radiance at three shifts, `STEP_NM` apart."""
        lower, middle, upper = np.log([lower, middle, upper])
        slope, bend = (upper - lower) / (2 * STEP_NM), (upper + lower - 2 * middle) / (2 * STEP_NM**2)
        return cls(np.nan_to_num(slope), np.nan_to_num(bend))

    def at(self, shift_nm: np.ndarray) -> np.ndarray:
        """(band, shift)"""
        return np.outer(self.slope, shift_nm) + np.outer(self.bend, shift_nm**2)


def _window_shifts(spectra: np.ndarray, window: Atmosphere, response: ShiftResponse) -> np.ndarray | None:
    """The shift in nm of each of `spectra` (band, group) from their mean. None if the `window` cannot tell."""
    radiance, response = spectra[window.source], ShiftResponse(*(term[window.source] for term in response))
    wet, dry = window.gases.water_depth(4.0), window.gases.dry_depth(2.0)
    weight = 1 / model_error(wet + dry)[:, None]
    # Neither the surface nor the depth of a gas band may pass for its position.
    depths = [depth for depth in (wet, dry) if np.ptp(depth) > 0.1 * np.ptp(wet + dry)]
    shapes = surface_shapes(window.bands.wavelength, 2 if len(wet) < 8 else 3)
    nuisance = weight * np.column_stack([shapes, *depths])
    if len(wet) - nuisance.shape[1] < _LEAST_FREEDOM or not (radiance > 0).all():
        return None
    unexplained = (np.eye(len(wet)) - nuisance @ np.linalg.pinv(nuisance)) * weight.T
    shift = np.zeros(spectra.shape[1])
    for _ in range(_ROUNDS):
        unshifted = np.log(radiance) - response.at(shift)
        residual = unexplained @ (unshifted - unshifted.mean(axis=1, keepdims=True))
        slope = unexplained @ (response.slope[:, None] + 2 * np.outer(response.bend, shift))
        shift += (slope * residual).sum(axis=0) / np.maximum((slope**2).sum(axis=0), 1e-12)
        shift = (shift - shift.mean()).clip(-2 * _LARGEST_NM, 2 * _LARGEST_NM)
    return shift


def _parabola(place: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients that fit `shifts` (window, group) at each `place`, and the standard error of its range.

    The ground can pass for smile in one window, but not alike in all, so their disagreement counts as error.
    """
    design = np.vander(place, 3)
    fitting = np.linalg.pinv(design)
    curves = shifts @ (design @ fitting).T
    scatter = ((shifts - curves) ** 2).sum(axis=1) / (len(place) - 3) + _LEAST_ERROR_NM**2
    weight = (1 / scatter) / (1 / scatter).sum()
    curve = weight @ curves
    extremes = (design[curve.argmax()] - design[curve.argmin()]) @ fitting
    by_scatter = extremes @ extremes / (1 / scatter).sum()
    by_window = weight @ np.ptp(curves - curve, axis=1) ** 2 / (len(curves) - 1)
    return fitting @ curve, float(np.sqrt(by_scatter + by_window))


def measure_smile(
    mean: np.ndarray, pixels: np.ndarray, columns: np.ndarray, atmosphere: Atmosphere, response: ShiftResponse
) -> Smile:
    """From the `mean` radiance (band, column) of so many bright `pixels` in each of these detector `columns`."""
    groups = [each for each in np.array_split(np.arange(len(columns)), _GROUPS) if pixels[each].any()]
    if len(groups) < _LEAST_GROUPS:
        return Smile()
    spectra = np.column_stack([np.average(mean[:, each], 1, pixels[each]) for each in groups])
    centres = np.array([np.average(columns[each], weights=pixels[each]) for each in groups])
    windows = (atmosphere.subset(atmosphere.bands.between(*window)) for window in WINDOWS_NM)
    shifts = [found for window in windows if (found := _window_shifts(spectra, window, response)) is not None]
    if len(shifts) < _LEAST_WINDOWS:
        return Smile()
    width = columns[-1] + 1
    coefficients, error = _parabola(centres / width, np.array(shifts))
    reach = width / _GROUPS  # the parabola is not followed far beyond the bright ground that showed it
    shift = np.polyval(coefficients, np.arange(width).clip(centres[0] - reach, centres[-1] + reach) / width)
    smile, size = Smile("not significant", shift, round(error, 3)), np.ptp(shift)
    if size > max(_MATTERS_NM, _SIGNIFICANT * error) and abs(shift).max() <= _LARGEST_NM:
        # Where the gases leave no light, the model cannot be trusted with a gain.
        gain = np.exp(-response.at(shift) * atmosphere.bands.good[:, None])
        return smile._replace(state="corrected", gain=gain.astype(np.float32))
    return smile._replace(state="not corrected") if size > max(_LARGE_NM, _LIKELY * error) else smile
