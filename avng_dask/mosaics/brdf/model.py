"""The logarithm of a pixel's brightening over nadir: a sum of terms in its angles, with weights by cover and band."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.mosaics.brdf.ross_li import li_sparse, ross_thick
from avng_dask.retrieval.quality import Quality

HALF_FIELD_DEGREES = 17.0
"""Of AVIRIS-NG. The empirical terms are 1 at the edge of its swath."""
LARGEST_FACTOR = 1.5
COVER_NM = (661, 862)

_NDVI_OF_COVERS = (0.15, 0.4, 0.65, 0.85)  # from bare to dense; a pixel between two is part of each
COVERS = len(_NDVI_OF_COVERS) + 1  # and snow
_LEFT_ALONE = Quality.NO_DATA | Quality.WATER | Quality.CLOUD | Quality.SATURATED
_LOWEST_SUN_DEGREES = 75  # beyond it the Li kernel runs away
# Narrowest at the red edge, where a canopy's anisotropy changes fastest.
_KNOT_EDGES_NM = np.r_[380:680:30, 680:760:16, 760:3000:60]


class Term(IntEnum):
    """The Ross-Thick and Li-Sparse kernels, the view zenith eastwards and northwards, and its square."""

    VOLUME = 0
    SHADOWS = 1
    EAST = 2
    NORTH = 3
    SQUARE = 4


class ViewingGeometry(NamedTuple):
    """By pixel, in degrees. The sun's two are NaN where it is not known."""

    sun_zenith: np.ndarray
    relative_azimuth: np.ndarray
    east: np.ndarray
    north: np.ndarray
    """With `east`, the parts of the view zenith, towards the sensor."""

    @property
    def zenith(self) -> np.ndarray:
        return np.hypot(self.east, self.north)

    def at(self, index: Any) -> ViewingGeometry:
        return ViewingGeometry(*(field[index] for field in self))


def angle_terms(view: ViewingGeometry, site_sun_zenith: float) -> np.ndarray:
    """The value of each term, float32 (Term, pixel). All are zero at nadir under the site's sun zenith, in degrees."""
    sun, site_sun = (
        np.radians(np.minimum(zenith, _LOWEST_SUN_DEGREES)) for zenith in (view.sun_zenith, site_sun_zenith)
    )
    zenith, azimuth, zero = np.radians(view.zenith), np.radians(view.relative_azimuth), np.zeros(())
    kernels = [kernel(sun, zenith, azimuth) - kernel(site_sun, zero, zero) for kernel in (ross_thick, li_sparse)]
    east, north = view.east / HALF_FIELD_DEGREES, view.north / HALF_FIELD_DEGREES
    return np.nan_to_num(np.array([*kernels, east, north, east**2 + north**2], np.float32), posinf=0, neginf=0)


def cover_shares(ndvi: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Each pixel's share of each land cover, float32 (cover, pixel).

    Water and cloud are of no cover, and so are neither fitted nor changed.
    """
    is_snow, ndvi = quality & np.uint16(Quality.SNOW) != 0, np.nan_to_num(ndvi)
    shares = [np.interp(ndvi, _NDVI_OF_COVERS, only) * ~is_snow for only in np.eye(len(_NDVI_OF_COVERS))]
    return np.array([*shares, is_snow], np.float32) * (quality & np.uint16(_LEFT_ALONE) == 0)


def crossed(cover: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The product of each cover with each term: (cover and term, pixel)."""
    return (cover[:, None] * terms).reshape(len(cover) * len(terms), -1)


class Knots(NamedTuple):
    """Broad bands, in which the fit is made, so that it can print no narrow feature on a spectrum."""

    wavelength: np.ndarray
    of_band: np.ndarray
    """Each band's knot, or -1 for a bad band."""

    @classmethod
    def of(cls, bands: Bands) -> Knots:
        of_band = np.full(len(bands.wavelength), -1)
        good = bands.wavelength[bands.valid]
        of_band[bands.valid] = knot = np.unique(np.searchsorted(_KNOT_EDGES_NM, good), return_inverse=True)[1]
        return cls(np.bincount(knot, good) / np.bincount(knot), of_band)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean (knot, pixel) of each knot's bands, from values (band, pixel)."""
        return np.array([values[self.of_band == knot].mean(axis=0) for knot in range(len(self.wavelength))])


class Anisotropy(NamedTuple):
    """One line's fitted model."""

    weights: np.ndarray
    """float32 (band, cover and term)"""
    site_sun_zenith: float

    def in_bands(self, knots: Knots, wavelength: np.ndarray) -> Anisotropy:
        """The model interpolated from the knots to bands at `wavelength`, in nm."""
        weights = [np.interp(wavelength, knots.wavelength, column) for column in self.weights.T]
        return self._replace(weights=np.array(weights, np.float32).T.copy())

    def to_nadir(self, cover: np.ndarray, terms: np.ndarray, bands: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The factor (band, pixel) that normalises reflectance, given `cover_shares` and `angle_terms`."""
        factor, limit = -self.weights[bands] @ crossed(cover, terms), np.float32(np.log(LARGEST_FACTOR))
        return np.exp(factor.clip(-limit, limit, out=factor), out=factor)
