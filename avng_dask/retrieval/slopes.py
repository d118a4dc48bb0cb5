"""The slope of the terrain: from obs where its slope and aspect are believable, and otherwise from the elevation.

Obs's own cos i band is never read: in real deliveries it is often wrong where slope and aspect are right.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.nodata import LOWEST_GROUND_M
from avng_dask.raster.line import Obs

_WINDOW = (1, 4, 6, 4, 1)  # weights along each axis; narrower ones would show the steps that a GLT leaves
_UNROUNDING = 2  # the fit and its pooling have each rounded as much as a further pooling does
REACH = 3 * (len(_WINDOW) // 2)
"""Pixels further off than this have no part in a slope that is taken from the elevation."""

_METRES_PER_DEGREE = 111_200
_HIGHEST_GROUND_M = 9100
# Added to the variance of a window's positions, so that where they repeat or lie in a line, no slope is made up.
_LEAST_SPREAD_M2, _LEAST_SPREAD_SHARE = 0.003, 5e-4
_STEEPEST_DEGREES = 75  # a steeper rise in the elevation is a fault in it
_FROM_VERTICAL_DEGREES = 55  # no landscape's slopes centre above this, so such a band holds 90 minus the slope
_LEAST_RELIEF = 0.03  # RMS sine of the slope; a flatter elevation may be a stand-in, and cannot judge obs
_LEAST_CORRELATION, _LEAST_STEEPNESS_RATIO = 0.4, 0.5  # of obs against the elevation


class Positions(NamedTuple):
    """(row, column), in degrees and metres."""

    longitude: np.ndarray
    latitude: np.ndarray
    elevation: np.ndarray

    def rows(self, which: slice) -> Positions:
        return Positions(*(field[which].copy() for field in self))


class Edge(NamedTuple):
    """One end of a block: obs of its outermost row, and the positions that the slopes of that row need."""

    obs: np.ndarray
    positions: Positions

    @classmethod
    def blank(cls, columns: int) -> Edge:
        """Beyond the line's ends."""
        return cls(np.full((1, len(Obs), columns), np.nan, np.float32), Positions(*np.full((3, 1, columns), np.nan)))


class BlockEdges(NamedTuple):
    """What a block gives to the halos of its neighbours."""

    first: Edge
    last: Edge

    @classmethod
    def of(cls, obs: np.ndarray, positions: Positions, valid: np.ndarray) -> BlockEdges:
        first, last = np.where(valid[[0, -1], None], obs[[0, -1]], np.nan)[:, None]
        return cls(Edge(first, positions.rows(slice(REACH + 1))), Edge(last, positions.rows(slice(-REACH - 1, None))))


class Halo(NamedTuple):
    """The edges of the blocks before and after. With them, a slope does not depend on where the blocks were cut."""

    before: Edge
    after: Edge

    @classmethod
    def of(cls, block: int, edges: list[BlockEdges]) -> Halo:
        """For the block of this number, from the `edges` of all."""
        blank = Edge.blank(edges[block].first.obs.shape[-1])
        return cls(
            edges[block - 1].last if block else blank, edges[block + 1].first if block + 1 < len(edges) else blank
        )


class Slopes(NamedTuple):
    """Cosines, as float32 (row, column): of the sun's incidence, of the slope, and of the sun's zenith."""

    incidence_cosine: np.ndarray
    """Of the sun on the slope; negative where the slope faces away from it."""
    slope_cosine: np.ndarray
    sun_cosine: np.ndarray


def incidence_cosine(obs: np.ndarray, longitude: np.ndarray, latitude: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Of the sun on the slope (cos i), for a block whose `obs` is (row, band, column). An unknown slope is flat.

    The first and last `REACH` rows see the elevation on one side only: pass that many more rows, and drop them.
    """
    return bordered_slopes(obs, Positions(longitude, latitude, elevation)).incidence_cosine[1:-1]


@np.errstate(all="ignore")
def bordered_slopes(obs: np.ndarray, positions: Positions, halo: Halo | None = None) -> Slopes:
    """The slopes of a block and of one more row on either side, whose sun is NaN where the halo holds no data."""
    before, after = halo or [Edge.blank(obs.shape[-1])] * 2
    obs, first = np.concatenate([before.obs, obs, after.obs]), len(before.positions.elevation) - 1
    positions = Positions(*map(np.concatenate, zip(before.positions, positions, after.positions, strict=True)))
    stated, fitted = _stated_tilt(obs), _fitted_tilt(positions)[:, first : first + len(obs)]
    tilt = np.where(np.isnan(stated), fitted, stated) if _is_believable(stated, fitted) else fitted
    east, north = np.nan_to_num(tilt)
    slope_cosine = np.sqrt(np.maximum(1 - east**2 - north**2, 0))
    zenith, azimuth = (np.radians(obs[:, band], dtype=np.float32) for band in (Obs.SUN_ZENITH, Obs.SUN_AZIMUTH))
    towards_sun = east * np.sin(azimuth) + north * np.cos(azimuth)
    sun_cosine = np.cos(zenith)
    return Slopes(slope_cosine * sun_cosine + towards_sun * np.sin(zenith), slope_cosine, sun_cosine)


def _stated_tilt(obs: np.ndarray) -> np.ndarray:
    """A tilt is the east and north parts of the ground's unit normal: float32 (2, row, column), NaN if unknown."""
    slope, aspect = obs[:, Obs.SLOPE].astype(np.float32), obs[:, Obs.ASPECT].astype(np.float32)
    known = (slope >= 0) & (slope <= 90) & (abs(aspect) <= 360) & (obs[:, Obs.PATH_LENGTH] > 0)
    if known.any() and np.percentile(slope[known], (5, 95)).mean() > _FROM_VERTICAL_DEGREES:
        slope = 90 - slope
    known &= slope < 90  # JPL's mark of level ground, in either convention
    sine = np.where(known, np.sin(np.radians(slope)), np.float32(np.nan))
    return sine * np.array([np.sin(np.radians(aspect)), np.cos(np.radians(aspect))])


def _is_believable(stated: np.ndarray, fitted: np.ndarray) -> bool:
    """Whether obs holds slopes at all, and they follow the elevation's where that has any."""
    if not (abs(stated) > 0).any():
        return False
    both = np.isfinite(stated + fitted).all(axis=0)
    stated, fitted = stated[:, both].astype(float), fitted[:, both].astype(float)
    shared, stated_power, fitted_power = (stated * fitted).sum(), (stated**2).sum(), (fitted**2).sum()
    if fitted_power <= both.sum() * _LEAST_RELIEF**2:
        return True
    correlated = shared > _LEAST_CORRELATION * np.sqrt(stated_power * fitted_power)
    return bool(correlated and shared > _LEAST_STEEPNESS_RATIO * fitted_power)


def _fitted_tilt(positions: Positions) -> np.ndarray:
    rise = _rise(positions)
    return (-rise / np.sqrt(1 + (rise**2).sum(axis=0))).astype(np.float32)


def _rise(positions: Positions) -> np.ndarray:
    """Metres up for a metre east and north, of a plane fitted about each pixel. Positions may be spaced anyhow."""
    longitude, latitude, elevation = (np.asarray(field, float) for field in positions)
    known = (abs(longitude) <= 360) & (abs(latitude) <= 90)
    known &= (elevation > LOWEST_GROUND_M) & (elevation < _HIGHEST_GROUND_M)
    if not known.any():
        return np.full((2, *known.shape), np.nan)
    origin = np.unravel_index(known.argmax(), known.shape)
    turn = longitude - longitude[origin]
    x = (turn - 360 * np.rint(turn / 360)) * (_METRES_PER_DEGREE * np.cos(np.radians(latitude[origin])))
    y, z = (latitude - latitude[origin]) * _METRES_PER_DEGREE, elevation - elevation[origin]

    mean = _WindowMean(known)
    mean_x, mean_y, mean_z = mean(x), mean(y), mean(z)
    near = _Moments(
        mean(x * x) - mean_x**2,
        mean(y * y) - mean_y**2,
        mean(x * y) - mean_x * mean_y,
        mean(x * z) - mean_x * mean_z,
        mean(y * z) - mean_y * mean_z,
    )
    # Pooled with its neighbours', a window whose rows repeat still has a slope along the track.
    once = _Moments(*map(mean, near))
    twice = _Moments(*map(mean, once))
    # Windows round hills off. Pooling once more shows by how much, and that is given back.
    rise = once.rise() + _UNROUNDING * (once.rise() - twice.rise())
    return np.where(known & (np.hypot(*rise) < np.tan(np.radians(_STEEPEST_DEGREES))), rise, np.nan)


class _Moments(NamedTuple):
    """Covariances of east (x), north (y) and up (z) in a window, in m2."""

    xx: np.ndarray
    yy: np.ndarray
    xy: np.ndarray
    xz: np.ndarray
    yz: np.ndarray

    def rise(self) -> np.ndarray:
        least = _LEAST_SPREAD_M2 + _LEAST_SPREAD_SHARE * (self.xx + self.yy)
        xx, yy, xy = self.xx + least, self.yy + least, self.xy
        return np.array([yy * self.xz - xy * self.yz, xx * self.yz - xy * self.xz]) / (xx * yy - xy**2)


class _WindowMean:
    """Over the known pixels about each pixel, summed in a fixed order."""

    def __init__(self, known: np.ndarray) -> None:
        self.known = known
        self.weight = _window_sum(known.astype(float))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return _window_sum(np.where(self.known, values, 0)) / self.weight


def _window_sum(values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import correlate1d

    return correlate1d(correlate1d(values, _WINDOW, axis=0, mode="constant"), _WINDOW, axis=1, mode="constant")
