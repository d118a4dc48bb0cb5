"""A library's grid of wavelengths, and the weights that resample it to other bands without reaching past its data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands

_FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_REACH_SIGMAS = 4
_SAME_BAND_NM = 0.051
"""Wavelengths that were rounded to a tenth of a nm are still the same bands."""
_HOLE_STEPS = 3.5
"""A step this many times its neighbours' is a stretch that was left out, such as a water band."""
_NARROWEST_HOLE_NM = 10
_NEIGHBOURS = 4
_FINER = 1.75
"""A band is convolved from samples this many times as narrow. An imager's own bands are 1 to 1.5 steps wide."""
_LEAST_SHARE = 0.8
"""Of a band's response. Losing the rest from one side moves a Gaussian's centre by 0.15 of its width."""
_WHOLE = 1 - 1e-9
_TOO_BROAD = 2
"""A sample this many times as wide as a measured response says little about it."""


class Weights(NamedTuple):
    """A linear resampling from one set of bands to another."""

    shares: np.ndarray
    """(new band, band): the share of each new band's response that each band stands for."""
    least: np.ndarray
    """(new band,): the share that must have been measured."""

    def apply(self, values: np.ndarray) -> np.ndarray:
        """From `values` (spectrum, band) to (spectrum, new band), NaN where gaps take too much of a new band."""
        result = np.full((len(values), len(self.least)), np.nan)
        for band, shares in enumerate(self.shares):
            used = np.flatnonzero(shares)
            known = np.isfinite(values[:, used])
            share = (known * shares[used]).sum(axis=1)
            total = (np.where(known, values[:, used], 0) * shares[used]).sum(axis=1)
            np.divide(total, share, out=result[:, band], where=share >= self.least[band])
        return result


class Curve(NamedTuple):
    """A band's relative response, at ascending wavelengths in nm."""

    wavelength: np.ndarray
    response: np.ndarray

    @property
    def centre(self) -> float:
        """The mean wavelength, weighted by the response."""
        return float(np.average(self.wavelength, weights=self.response * np.gradient(self.wavelength)))

    @property
    def fwhm(self) -> float:
        half = self.response.max() / 2
        first, last = np.flatnonzero(self.response >= half)[[0, -1]]
        rising = [max(first - 1, 0), first]
        falling = [min(last + 1, len(self.response) - 1), last]
        low, high = (np.interp(half, self.response[side], self.wavelength[side]) for side in (rising, falling))
        return float(high - low)

    def share_below(self, wavelength: np.ndarray) -> np.ndarray:
        """The share of the response's area that lies below each wavelength."""
        areas = np.diff(self.wavelength) * (self.response[1:] + self.response[:-1]) / 2
        return np.interp(wavelength, self.wavelength, np.append(0, np.cumsum(areas)) / areas.sum())


@dataclass(frozen=True)
class Grid:
    """Ascending wavelengths in nm, and the stretch from `low` to `high` that each stands for."""

    wavelength: np.ndarray
    fwhm: np.ndarray | None
    low: np.ndarray
    high: np.ndarray
    joined: np.ndarray
    """For each step, whether a spectrum may be interpolated across it."""

    @classmethod
    def of(cls, wavelength: np.ndarray, fwhm: np.ndarray | None = None) -> Grid:
        """The grid of band centres in nm. A step far longer than its neighbours is a hole, which no band stands for."""
        steps = np.diff(wavelength)
        if not len(steps):
            half = _SAME_BAND_NM if fwhm is None else fwhm / 2
            return cls(wavelength, fwhm, wavelength - half, wavelength + half, np.zeros(0, bool))
        padded = np.pad(steps, _NEIGHBOURS, mode="reflect")
        windows = np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS)
        # The coarser side counts, so that a change of detector is no hole.
        usual = np.maximum(np.median(windows[: len(steps)], axis=1), np.median(windows[-len(steps) :], axis=1))
        joined = steps <= np.maximum(_HOLE_STEPS * np.maximum(usual, np.median(steps)), _NARROWEST_HOLE_NM)
        half = np.where(joined, steps, usual) / 2
        return cls(
            wavelength, fwhm, wavelength - np.append(half[0], half), wavelength + np.append(half, half[-1]), joined
        )

    @property
    def holes(self) -> np.ndarray:
        """The index of the first band after each hole. A plot's line breaks there."""
        return np.flatnonzero(~self.joined) + 1

    def nearest(self, wavelength: np.ndarray) -> np.ndarray:
        """The index of the nearest band to each wavelength."""
        return np.searchsorted((self.wavelength[1:] + self.wavelength[:-1]) / 2, wavelength)

    def covers(self, wavelength: np.ndarray) -> np.ndarray:
        """Whether each wavelength lies on the grid, or between two of its bands with no hole between them."""
        is_own = abs(self.wavelength[self.nearest(wavelength)] - wavelength) <= _SAME_BAND_NM
        return is_own | np.concatenate([[False], self.joined, [False]])[np.searchsorted(self.wavelength, wavelength)]

    def interpolate(self, values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
        """`values` (spectrum, band) at other wavelengths; NaN beside a gap and outside the grid."""
        between = np.array([np.interp(wavelength, self.wavelength, row) for row in values])
        return np.where(self.covers(wavelength), between, np.nan)

    def _own(self, bands: Bands) -> np.ndarray | None:
        """Which of the grid's bands each of `bands` is, or -1; None unless they are one instrument's."""
        order = np.argsort(bands.wavelength, kind="stable")
        own = np.empty(len(order), int)
        is_whole = len(order) == len(self.wavelength)
        if is_whole and (abs(bands.wavelength[order] - self.wavelength) <= _SAME_BAND_NM).all():
            own[order] = np.arange(len(order))  # by rank, which also pairs two bands of one wavelength
            return own
        nearest = self.nearest(bands.wavelength)
        is_same = abs(self.wavelength[nearest] - bands.wavelength) <= _SAME_BAND_NM
        if is_same.sum() < max(1, _LEAST_SHARE * self.covers(bands.wavelength).sum()):
            return None
        width = self.high - self.low if self.fwhm is None else self.fwhm
        skips_none = is_same.sum() > 1 and np.median(np.diff(np.sort(nearest[is_same]))) <= 1
        is_finer = np.median((bands.fwhm / width[nearest])[is_same]) >= _FINER
        return None if is_finer and not skips_none else np.where(is_same, nearest, -1)

    def _convolving(self, centre: float, fwhm: float) -> np.ndarray:
        """Each band's share of a Gaussian response. They sum to the part of it that the grid covers."""
        from scipy.special import ndtr

        sigma = fwhm / _FWHM_PER_SIGMA
        distance = (self.wavelength - centre) / sigma
        response = np.exp(-0.5 * distance**2) * (self.high - self.low) * (abs(distance) <= _REACH_SIGMAS)
        covered = (ndtr((self.high - centre) / sigma) - ndtr((self.low - centre) / sigma)).sum()
        return response * covered / response.sum() if response.any() else response

    def _interpolating(self, centre: float) -> np.ndarray:
        """Each band's share in a linear interpolation at `centre`."""
        shares = np.zeros(len(self.wavelength))
        below, part = divmod(float(np.interp(centre, self.wavelength, np.arange(len(shares)))), 1)
        shares[int(below)] = 1 - part
        if part:
            shares[int(below) + 1] = part
        return shares

    def to_bands(self, bands: Bands) -> Weights:
        """Weights to Gaussian bands: exact for the grid's own, convolved where it is finer, else interpolated."""
        shares, least = np.zeros((len(bands.wavelength), len(self.wavelength))), np.full(len(bands.wavelength), _WHOLE)
        own, nearest = self._own(bands), self.nearest(bands.wavelength)
        # Gaussians add in quadrature, so samples with a width of their own need that much less smoothing.
        blur = 0 if self.fwhm is None else self.fwhm[nearest]
        kernel = np.sqrt(np.maximum(bands.fwhm**2 - blur**2, 0))
        is_finer = kernel >= _FINER * (self.high - self.low)[nearest]
        for band in np.flatnonzero(self.covers(bands.wavelength)):
            if own is not None and own[band] >= 0:
                shares[band, own[band]] = 1
            elif is_finer[band]:
                shares[band], least[band] = self._convolving(bands.wavelength[band], kernel[band]), _LEAST_SHARE
            else:
                shares[band] = self._interpolating(bands.wavelength[band])
        return Weights(shares, least)

    def to_curves(self, curves: tuple[Curve, ...]) -> Weights:
        """Weights to measured response curves. Bands far broader than a curve do not count towards it."""
        shares = np.array([curve.share_below(self.high) - curve.share_below(self.low) for curve in curves])
        width = self.high - self.low if self.fwhm is None else self.fwhm
        shares *= [width <= _TOO_BROAD * curve.fwhm for curve in curves]
        return Weights(shares, np.full(len(curves), _LEAST_SHARE))
