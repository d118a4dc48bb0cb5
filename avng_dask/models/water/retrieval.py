"""From Rrs to what water holds, how deep it is, and what covers its bottom, by inverting tables of the prior.

The relations for plankton at the end are the empirical open-sea ones that the science report's chapter 33 cites.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.bands import Bands
from avng_dask.models.inversion import Table
from avng_dask.models.water.optics import Bottoms, Column, Constants, Population, Sample, Water, constants

_WINDOW_NM = (400, 900)

# Finest over chlorophyll's red band and the rise of water's absorption.
_EDGES_NM = (*range(400, 655, 15), *range(655, 755, 10), 755, 772, 790, 810, 830, 850, 875)
_OXYGEN_NM = (756, 771)  # corrections leave a spike here
_WIDEST_NM = 12.0  # widths that were guessed from the spacing of a few narrow bands are far too great

# Error is 5% of Rrs, and no less than 5% of the knee. asinh makes that one size, and takes negative values too.
_ERROR, _KNEE_PER_SR = 0.05, 0.0015
_NOISE_PER_SR = (2e-5, 2e-4)  # in a channel, from a ship's radiometer to an aircraft's single pixel
_GLINT_FROM_NM = 840
_GLINT_WEIGHT = 0.15  # at full weight, glint would decide which entries are neighbours
_USUAL_VAPOUR_PATH = 4.0  # g cm-2, down and up
_BOTH_WAYS = 2.2  # the path down and back, over the depth
_ENOUGH_BOTTOM_LIGHT = 0.1

_QUALITY_ENTRIES, _QUALITY_SHALLOW_SHARE = 40_000, 0.2

_SHALLOWS_ENTRIES, _SHALLOWS_SHALLOW_SHARE = 50_000, 0.7
_FAINTLY_VISIBLE, _SURELY_VISIBLE = 0.5, 0.95
_LOOSEST_DEPTH = 0.3  # one standard deviation, over the depth
# Water that is bright in the red may be turbid and deep. A spectrometer fixes a real bottom there more tightly.
_BRIGHT_RED_PER_SR, _LOOSEST_IF_BRIGHT, _SPECTROMETER_CHANNELS = 0.005, 0.2, 20

_COLOUR_NM = (440, 720)
_INFRARED_NM, _DARK_INFRARED_NM, _SWIR_NM = (740, 900), (850, 900), (1550, 1700)

# Limits that tell water from land, as reflectances: pi times Rrs.
_BRIGHTEST = 0.55  # white sand, just awash
_BRIGHTEST_INFRARED = 0.25  # the muddiest estuaries
_NOISE = 0.004
# Water's own absorption holds its infrared under its colour: well under, beyond 850 nm. Land is flat, or rises.
_INFRARED_OVER_COLOUR, _DARK_INFRARED_OVER_COLOUR = 0.93, 0.85
# At 1600 nm water has nothing but glint, of which there is as much in the visible.
_SWIR_OVER_COLOUR, _BRIGHTEST_SWIR = 0.7, 0.08

_LINE_NM, _LINE_REACH_NM = (665, 681, 709), 6  # MERIS's bands
_CARBON_NM, _CARBON_REACH_NM = (443, 555), 10


class Channels(NamedTuple):
    """Narrow bands pooled into a few dozen channels, which hold all the information of water's smooth spectra."""

    of_band: np.ndarray
    """The channel that each band goes to, or -1."""

    @classmethod
    def of(cls, bands: Bands) -> Channels:
        used = _usable(bands)
        of_band = np.full(len(used), -1)
        of_band[used] = np.unique(np.digitize(bands.wavelength[used], _EDGES_NM), return_inverse=True)[1]
        return cls(of_band)

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """From (band, ...) to (channel, ...)."""
        used = np.flatnonzero(self.of_band >= 0)
        counts = np.bincount(self.of_band[used])
        total = np.zeros((len(counts), *values.shape[1:]), np.float32)
        for band in used:  # in order, so that the number of pixels cannot change a sum
            total[self.of_band[band]] += values[band]
        return total / counts.astype(np.float32).reshape(-1, *(1,) * (values.ndim - 1))

    def vapour_depth(self, bands: Bands) -> np.ndarray:
        fine = gas.water_depth(gas.fine_spectra(), _USUAL_VAPOUR_PATH)
        return self.pooled(gas.band_depth(_narrowed(bands), fine))

    def constants(self, bands: Bands) -> Constants:
        fine, narrow = constants(), _narrowed(bands)

        def in_channels(spectra: np.ndarray) -> np.ndarray:
            by_band = np.moveaxis(narrow.convolve(fine.wavelength, spectra), -1, 0)
            return np.moveaxis(self.pooled(by_band), 0, -1)

        return Constants(*map(in_channels, fine))


def _narrowed(bands: Bands) -> Bands:
    return Bands.of(bands.wavelength, bands.fwhm.clip(2, _WIDEST_NM))


def _usable(bands: Bands) -> np.ndarray:
    nm = bands.wavelength
    in_oxygen = (nm > _OXYGEN_NM[0]) & (nm < _OXYGEN_NM[1])
    return bands.valid & (nm >= _WINDOW_NM[0]) & (nm <= _WINDOW_NM[1]) & ~in_oxygen


class Estimate(NamedTuple):
    value: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of_logarithm(cls, mean: np.ndarray, spread: np.ndarray) -> Estimate:
        """The median, and half the range that holds the middle 68%."""
        median = np.exp(mean)
        return cls(median, median * np.sinh(spread))


class Sensor(NamedTuple):
    """A sensor's channels, in which the tables of both water layers are made."""

    channels: Channels
    tabulated: Constants
    """By channel."""
    vapour_depth: np.ndarray
    """By channel: the optical depth of a usual path of water vapour."""

    @classmethod
    def of(cls, bands: Bands) -> Sensor:
        channels = Channels.of(bands)
        return cls(channels, channels.constants(bands), channels.vapour_depth(bands))

    @property
    def sees_glint(self) -> bool:
        """Whether the last channel is so far into the infrared that it holds more glint than water."""
        return bool(self.tabulated.wavelength[-1] >= _GLINT_FROM_NM)

    def sample(self, count: int, shallow_share: float) -> Sample:
        population = Population(count)
        sample = population.sample(self.tabulated, shallow_share)
        rrs = sample.rrs + population.between(*_NOISE_PER_SR) * population.white(sample.rrs.shape[1])
        if self.sees_glint:
            rrs = population.as_corrected(rrs, self.tabulated.wavelength, self.vapour_depth)
        return sample._replace(rrs=rrs)

    def table(self, rrs: np.ndarray, states: np.ndarray) -> Table:
        """From a sample's (entry, channel) and (entry, parameter)."""
        return Table.of(self._transformed(rrs.T).T, states, np.full(rrs.shape[1], _ERROR))

    def observed(self, rrs: np.ndarray) -> np.ndarray:
        """The transformed channels that its tables invert, from Rrs (band, pixel) in sr-1."""
        return self._transformed(self.channels.pooled(rrs))

    def _transformed(self, rrs: np.ndarray) -> np.ndarray:
        if self.sees_glint:  # which is flat, so that the last channel alone is left with any
            rrs = np.vstack([rrs[:-1] - rrs[-1], _GLINT_WEIGHT * rrs[-1]])
        return np.arcsinh(rrs / np.float32(_KNEE_PER_SR))


def bottom_visibility(sample: Sample) -> np.ndarray:
    """1 where enough light gets to the bottom and back in the clearest channel, falling to 0 for deep water."""
    light = np.exp(-_BOTH_WAYS * sample.least_attenuation * sample.depth_m)
    return np.minimum(light / _ENOUGH_BOTTOM_LIGHT, 1)


class _TurbidityBand(NamedTuple):
    """Dogliotti et al. 2015: turbidity in FNU is gain x reflectance / (1 - reflectance / saturation)."""

    wavelength: float
    gain: float
    saturation: float

    def turbidity(self, reflectance: np.ndarray) -> np.ndarray:
        return self.gain * reflectance / np.maximum(1 - reflectance / self.saturation, _LEAST_HEADROOM)


_RED, _INFRARED = _TurbidityBand(645, 228.1, 0.1641), _TurbidityBand(859, 3078.9, 0.2112)
_RED_GIVES_WAY = (0.05, 0.07)
_LEAST_HEADROOM = 0.2


class Constituents(NamedTuple):
    """By pixel: chlorophyll a in mg m-3, suspended matter in g m-3, CDOM at 440 nm in m-1, and turbidity in FNU."""

    chlorophyll: Estimate
    suspended_matter: Estimate
    cdom: Estimate
    turbidity: Estimate
    bottom_visibility: np.ndarray
    """About the probability that the bottom shows."""
    misfit: np.ndarray


class ConstituentsTable(NamedTuple):
    """One table spans clear and turbid water, so that no method hands over to another."""

    sensor: Sensor
    table: Table

    @classmethod
    def of(cls, bands: Bands) -> ConstituentsTable:
        sensor = Sensor.of(bands)
        sample = sensor.sample(_QUALITY_ENTRIES, _QUALITY_SHALLOW_SHARE)
        chlorophyll, matter, water = sample.contents
        amounts = np.hstack([chlorophyll, matter, water.cdom, _turbidity(water)])
        return cls(sensor, sensor.table(sample.rrs, np.hstack([bottom_visibility(sample), np.log(amounts)])))

    def invert(self, rrs: np.ndarray) -> Constituents:
        """`rrs` is (band, pixel), in sr-1."""
        (visibility, *logarithms), (_, *spreads), misfit = self.table.invert(self.sensor.observed(rrs))
        chlorophyll, matter, cdom, turbidity = map(Estimate.of_logarithm, logarithms, spreads)
        return Constituents(chlorophyll, matter, cdom, turbidity, visibility, misfit)


def _turbidity(water: Water) -> np.ndarray:
    """Of the water if it were deep and free of glint, so that neither passes for turbidity."""
    known = constants().at(np.array([_RED.wavelength, _INFRARED.wavelength]))
    red, infrared = np.hsplit(np.pi * Column.of(water, known).rrs(), 2)
    weight = np.interp(red, _RED_GIVES_WAY, (0, 1))
    return (1 - weight) * _RED.turbidity(red) + weight * _INFRARED.turbidity(infrared)


class Shallows(NamedTuple):
    """By pixel. Depth and cover mean nothing where the bottom is not `seen`."""

    seen: np.ndarray
    depth: Estimate
    cover: Bottoms
    cover_deviation: Bottoms
    misfit: np.ndarray


class ShallowsTables(NamedTuple):
    sensor: Sensor
    bottom: Table
    """Of all waters: whether the bottom is visible, and its cover."""
    depth: Table
    """Of those whose bottom is visible. With no other question to answer, it resolves dark bottoms better."""

    @classmethod
    def of(cls, bands: Bands) -> ShallowsTables:
        sensor = Sensor.of(bands)
        sample = sensor.sample(_SHALLOWS_ENTRIES, _SHALLOWS_SHALLOW_SHARE)
        visibility, even = bottom_visibility(sample), 1 / len(sample.cover)
        cover = even + visibility * (np.hstack(sample.cover) - even)  # what nobody can see would only be scatter
        shallow = visibility[:, 0] > _FAINTLY_VISIBLE
        return cls(
            sensor,
            sensor.table(sample.rrs, np.hstack([visibility, cover])),
            sensor.table(sample.rrs[shallow], np.log(sample.depth_m[shallow])),
        )

    def invert(self, rrs: np.ndarray) -> Shallows:
        """`rrs` is (band, pixel), in sr-1."""
        observed = self.sensor.observed(rrs)
        (visibility, *cover), (_, *cover_deviation), misfit = self.bottom.invert(observed)
        log_depth, spread = np.full((2, len(visibility)), np.nan, np.float32)
        if (shallow := visibility > _SURELY_VISIBLE).any():
            (log_depth[shallow],), (spread[shallow],), _ = self.depth.invert(observed[:, shallow])
        total = sum(cover)  # over 1 where a share was raised to 0
        shares = Bottoms(*(share / total for share in cover))
        depth = Estimate.of_logarithm(log_depth, spread)
        red = _KNEE_PER_SR * np.sinh(observed[abs(self.sensor.tabulated.wavelength - _RED.wavelength).argmin()])
        is_bright = (red > _BRIGHT_RED_PER_SR) & (len(observed) >= _SPECTROMETER_CHANNELS)
        loosest = np.where(is_bright, _LOOSEST_IF_BRIGHT, _LOOSEST_DEPTH)
        return Shallows(spread < loosest, depth, shares, Bottoms(*cover_deviation), misfit)


def retrieval_bands(bands: Bands) -> np.ndarray:
    """The indices of the bands that the water tables read, and of those that show land."""
    return np.flatnonzero(_usable(bands) | _within(bands, _SWIR_NM))


def is_water(rrs: np.ndarray, bands: Bands) -> np.ndarray:
    """Tells water from land by Rrs (band, pixel). With no infrared, only the brightest land is told."""

    def mean(window: tuple[float, float]) -> np.ndarray | None:
        index = np.flatnonzero(_within(bands, window))
        return np.pi * reduce(np.add, rrs[index]) / len(index) if index.size else None

    colour = np.pi * rrs[_within(bands, _COLOUR_NM)].max(axis=0)
    water = (colour > 0) & (colour < _BRIGHTEST)
    if (infrared := mean(_DARK_INFRARED_NM)) is not None:
        water &= infrared < np.minimum(_DARK_INFRARED_OVER_COLOUR * colour + _NOISE, _BRIGHTEST_INFRARED)
    elif (infrared := mean(_INFRARED_NM)) is not None:
        water &= infrared < np.minimum(_INFRARED_OVER_COLOUR * colour + _NOISE, _BRIGHTEST_INFRARED)
    if (swir := mean(_SWIR_NM)) is not None:
        water &= swir < np.minimum(_SWIR_OVER_COLOUR * colour + _NOISE, _BRIGHTEST_SWIR)
    return water


def _within(bands: Bands, window: tuple[float, float]) -> np.ndarray:
    return bands.valid & (bands.wavelength >= window[0]) & (bands.wavelength <= window[1])


class SizeClasses(NamedTuple):
    """Shares of chlorophyll."""

    micro: np.ndarray
    nano: np.ndarray
    pico: np.ndarray


def size_classes(chlorophyll: np.ndarray) -> SizeClasses:
    """Hirata et al. 2011, from mg m-3."""
    x = np.log10(chlorophyll)
    micro = (1 / (0.9117 + np.exp(-2.7330 * x + 0.4003))).clip(0, 1)
    pico = (2.9954 - 1.8597 * x - 1 / (0.1529 + np.exp(1.0306 * x - 1.5576))).clip(0, 1 - micro)
    return SizeClasses(micro, 1 - micro - pico, pico)


def fluorescence_line_height(rrs: np.ndarray, bands: Bands) -> np.ndarray:
    """In sr-1: the peak above the straight line between its neighbours. `rrs` is (band, pixel)."""
    if not all(bands.covers(nm, _LINE_REACH_NM) for nm in _LINE_NM):
        return np.full_like(rrs[0], np.nan)
    index = [bands.nearest(nm) for nm in _LINE_NM]
    (before, peak, after), (before_nm, peak_nm, after_nm) = rrs[index], bands.wavelength[index]
    return peak - before - (after - before) * float((peak_nm - before_nm) / (after_nm - before_nm))


def organic_carbon(rrs: np.ndarray, bands: Bands) -> np.ndarray:
    """In particles, in mg m-3 (Stramski et al. 2008). NaN unless blue and green are both above zero."""
    if not all(bands.covers(nm, _CARBON_REACH_NM) for nm in _CARBON_NM):
        return np.full_like(rrs[0], np.nan)
    blue, green = (rrs[bands.nearest(nm)] for nm in _CARBON_NM)
    ratio = np.divide(blue, green, out=np.full_like(blue, np.nan), where=(blue > 0) & (green > 0))
    return 203.2 * ratio**-1.034
