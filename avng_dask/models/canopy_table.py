"""Tables of PROSAIL's spectra for a sensor's bands, and a canopy's traits from them."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from avng_dask.bands import USABLE_WINDOWS_NM, Bands, in_windows
from avng_dask.models.canopy import constants, draw_canopies
from avng_dask.models.inversion import Table

_MODELLED_NM = np.r_[400:680:10, 680:760:5, 760:900:10, 900:2501:20].astype(float)
_LEAST_RESPONSE = 1e-3

# Channels are the means of the bands between these edges. Gas bands are left out, and the red edge is kept fine.
_CHANNEL_EDGES_NM = (
    (440, 470, 500, 520, 540, 565, 590, 620, 645, 670, 690, 700, 710, 720, 730, 742, 755),
    (772, 810, 850, 895),
    (970, 1010, 1050, 1090),
    (1170, 1230, 1310),
    (1500, 1560, 1630, 1700, 1770),
    (2040, 2110, 2180, 2260, 2340),
)
_BANDS_PER_CHANNEL = 3  # the model's error is far above the noise, so more would only take time
_WIDEST_BAND = 0.14  # of its wavelength. A width guessed from the spacing of a few bands can be absurd

# Of model and measurement together, after Weiss and Baret (2016): once for the whole spectrum, and once by channel.
_ADDED_ERROR, _RELATIVE_ERROR = 0.01, 0.02
_BRIGHTNESS_ERROR = 0.08  # slopes, and the shadows of crowns and rows, which SAIL lacks
_SUN_ERROR = 2.0  # degrees
_DARK = 0.01  # keeps the root of reflectance from steepening without end

# One entry in eight is a single leaf, at low odds. Only a spectrometer can tell one from a thin canopy.
_SINGLE_LEAF_STEP, _SINGLE_LEAF_ODDS, _SINGLE_LEAF_CHANNELS = 8, 0.03, 16


class Traits(NamedTuple):
    lai: np.ndarray
    chlorophyll: np.ndarray
    """In ug cm-2 of leaf."""
    water: np.ndarray
    """In g cm-2 of ground."""
    single_leaf: np.ndarray
    """The chance that this is one leaf that fills the view, as in a leaf clip. Its LAI is 1."""


class CanopyEstimate(NamedTuple):
    """By pixel: the posterior mean and standard deviation, and the RMS residual in units of the noise."""

    traits: Traits
    spread: Traits
    misfit: np.ndarray


class CanopyTable(NamedTuple):
    """PROSAIL's spectra in a sensor's bands, ready to invert."""

    table: Table
    channel: np.ndarray
    """By band, the channel that it counts towards, or -1."""
    suns: np.ndarray
    """The lowest and highest zenith. Empty for a table of any sun, which does not ask for a pixel's."""
    has_single_leaves: bool

    @classmethod
    def of(cls, bands: Bands, channel: np.ndarray, sun_zenith: float | None) -> CanopyTable:
        response = _channel_means(channel, _responses(bands))
        needed = response.max(axis=0) > _LEAST_RESPONSE
        response = response[:, needed] / response[:, needed].sum(axis=1, keepdims=True)
        leaves, optics, stands, reflectance = draw_canopies(constants().at(_MODELLED_NM[needed]), sun_zenith)

        single = np.zeros(len(reflectance), bool)
        single[::_SINGLE_LEAF_STEP] = len(response) >= _SINGLE_LEAF_CHANNELS
        reflectance[single] = optics.reflectance[single]
        lai = np.where(single, 1, stands.lai)
        states = np.stack(Traits(lai, np.sqrt(leaves.chlorophyll), lai * leaves.water, single), axis=1)

        spectra = _root(reflectance @ response.T)
        covariance, suns = _covariance(np.median(spectra, axis=0)), np.empty(0)
        if sun_zenith is not None:
            suns = np.array([stands.sun_zenith.min(), stands.sun_zenith.max()])
            spectra, covariance = np.column_stack([spectra, stands.sun_zenith]), np.pad(covariance, (0, 1))
            covariance[-1, -1] = _SUN_ERROR**2
        table = Table.of(spectra, states, covariance, np.where(single, _SINGLE_LEAF_ODDS, 1))
        return cls(table, channel, suns, bool(single.any()))

    def invert(self, reflectance: np.ndarray, sun_zenith: np.ndarray | None) -> CanopyEstimate:
        """`reflectance` is (band, pixel). The view counts as unknown: across a swath it moves LAI by a few per cent."""
        values = _root(_channel_means(self.channel, reflectance))
        if self.suns.size:
            given = np.full(values.shape[1], np.nan) if sun_zenith is None else sun_zenith
            known = np.where(np.isfinite(given), given, self.suns.mean()).clip(*self.suns)
            values = np.vstack([values, known], dtype=np.float32)
        state, spread, misfit = self.table.invert(values)
        traits, spreads = Traits(*state), Traits(*spread)
        root, root_spread = traits.chlorophyll, spreads.chlorophyll  # the table holds its root
        squared_spread = root_spread * np.sqrt(4 * root**2 + 2 * root_spread**2)
        return CanopyEstimate(
            traits._replace(chlorophyll=root**2), spreads._replace(chlorophyll=squared_spread), misfit
        )


def channels(bands: Bands) -> np.ndarray:
    """By band, its channel, or -1 for one that is not wanted."""
    channel = np.full(len(bands.wavelength), -1)
    for edges in _CHANNEL_EDGES_NM:
        for low, high in pairwise(edges):
            within = np.flatnonzero(bands.valid & (bands.wavelength >= low) & (bands.wavelength < high))
            if within.size:
                spaced = (np.arange(_BANDS_PER_CHANNEL) + 0.5) * within.size / _BANDS_PER_CHANNEL
                channel[within[spaced.astype(int)]] = channel.max() + 1
    return channel


def _channel_means(channel: np.ndarray, values: np.ndarray) -> np.ndarray:
    members = (np.flatnonzero(channel == each) for each in range(channel.max() + 1))
    return np.array([sum(values[band] for band in index) / len(index) for index in members])


def _responses(bands: Bands) -> np.ndarray:
    """(band, `_MODELLED_NM`). A broad band gets no light where water vapour takes it all."""
    fine = constants().wavelength
    interpolation = np.array([np.interp(fine, _MODELLED_NM, unit) for unit in np.eye(len(_MODELLED_NM))])
    plausible = Bands.of(bands.wavelength, bands.fwhm.clip(1, _WIDEST_BAND * bands.wavelength))
    return plausible.convolve(fine, interpolation, in_windows(fine, USABLE_WINDOWS_NM) + 1e-6).T


def _root(reflectance: np.ndarray) -> np.ndarray:
    """Nearer to linear in a leaf's contents than reflectance is."""
    return np.sqrt(np.maximum(reflectance + _DARK, 0))


def _covariance(root: np.ndarray) -> np.ndarray:
    """Of the errors in a typical `_root` spectrum."""
    products = np.outer(root**2 - _DARK, root**2 - _DARK)
    covariance = (1 + np.eye(len(root))) * (_ADDED_ERROR**2 + _RELATIVE_ERROR**2 * products)
    return (covariance + _BRIGHTNESS_ERROR**2 * products) / np.outer(2 * root, 2 * root)
