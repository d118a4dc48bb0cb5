"""What photometers, soundings and other lines say of a line's atmosphere, before its own radiance is looked at.

Each quantity's readings are weighed by ordinary block kriging in place and time, for its mean along the line. So an
error grows with a reading's distance, and readings that lie close together, or that share an instrument's calibration,
count as little more than one.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from avng_dask.atmosphere.gas import WATER_SCALE_HEIGHT_KM
from avng_dask.atmosphere.geometry import MAX_AOD
from avng_dask.atmosphere.sixs import USUAL_SCALE_HEIGHT_KM
from avng_dask.formats.field.observation import DAILY_MEAN
from avng_dask.raster.locating import great_circle_m

ANGSTROM_RANGE_NM = (440, 870)
"""AERONET's usual pair, between which `Prior.angstrom` holds."""

PRODUCT = "product"
"""The kind of a reading that is another line's mean."""

REACH_KM, REACH_HOURS = 200, 12
"""A reading from farther says little more than the climate does. Soundings are twelve hours apart."""

_HOUR_S, _DAY_S = 3600, 86400
_MOST_READINGS = 200  # of each quantity; the nearest screen the others

# The variogram. Air masses span some 400 km and a day, and the power is between a random walk's and a smooth field's.
_RANGE_KM, _RANGE_HOURS, _POWER = 400, 24, 1.3
_DAILY_MEAN_HOURS = 4  # a day's mean departs from the overpass about as much as a reading so long before it

# Correlations of two readings' errors.
_OF_ONE_STATION = 0.9  # nearly all of it is calibration
_OF_TWO_PRODUCTS = 0.5  # one sensor, and one method
_ONE_STATION_KM = 0.3

_HEIGHT_SHARE = 0.5  # the error of moving a column to another height, as a share of the change
_REWEIGHTINGS = 3
_LEAST_VARIANCE = 1e-9  # keeps the system regular
_MOST_LISTED = 10
_DECIMALS = 4


class Normal(NamedTuple):
    """A normal distribution."""

    mean: float
    error: float
    """One standard deviation."""


class _Variability(NamedTuple):
    """How a quantity differs between air masses: by `constant` plus a `share` of it, as one standard deviation."""

    constant: float
    share: float
    per_km_of_height: float
    """What two grounds differ by for each km between their heights, beyond what the scale height explains."""
    limits: tuple[float, float]
    scale_height_km: float = math.inf


_QUANTITIES = {
    "aod550": _Variability(0.1, 0.6, 0.03, (0, MAX_AOD), USUAL_SCALE_HEIGHT_KM),
    "angstrom": _Variability(0.6, 0, 0.2, (-1, 4)),
    "albedo": _Variability(0.06, 0, 0.02, (0, 1)),
    "water_vapour": _Variability(0.2, 0.4, 0.1, (0.01, 8), WATER_SCALE_HEIGHT_KM),
}


class Reading(NamedTuple):
    """One measured value. Times are POSIX seconds, places are in degrees, and elevations in m, or None if unknown."""

    quantity: str
    """A field of `Prior`."""
    kind: str
    """photometer, daily mean, sounding or product."""
    time: float
    latitude: float
    longitude: float
    elevation: float | None
    value: float
    error: float
    """One standard deviation, at its own place and time."""
    name: str
    """Of the station, or a product's flight id."""
    source: str
    """The name of the file."""

    @property
    def content(self) -> tuple[Any, ...]:
        """All that can change a prior. Names cannot."""
        return self[:-2]


class Track(NamedTuple):
    """A few points evenly along a line, in the units of a `Reading`."""

    time: Sequence[float]
    latitude: Sequence[float]
    longitude: Sequence[float]
    elevation: float | None
    """Of the typical ground."""


class Separation(NamedTuple):
    """Between each of some readings and each of some points, (reading, point)."""

    km: np.ndarray
    hours: np.ndarray

    @classmethod
    def between(cls, these: Track, those: Track) -> Separation:
        time, latitude, longitude = (np.array(values, float)[:, None] for values in these[:3])
        metres = great_circle_m(longitude, latitude, np.array(those.longitude), np.array(those.latitude))
        return cls(metres / 1000, abs(time - np.array(those.time)) / _HOUR_S)

    @classmethod
    def of(cls, readings: Sequence[Reading], track: Track) -> Separation:
        """To the nearest point of the track, so by reading alone."""
        return cls(*(values.min(axis=1) for values in cls.between(_places(readings, track), track)))

    @property
    def lag(self) -> np.ndarray:
        """Place and time together, in ranges of the variogram."""
        return np.hypot(self.km / _RANGE_KM, self.hours / _RANGE_HOURS)

    @property
    def semivariance(self) -> np.ndarray:
        """Half the variance of a difference, where that between air masses is 1."""
        return (1 - np.exp(-(self.lag**_POWER))) / 2


class Share(NamedTuple):
    """What one station or line gave to one quantity. `minutes` is None for a daily mean."""

    name: str
    source: str
    kind: str
    readings: int
    weight: float
    distance_km: float
    minutes: float | None


class Prior(NamedTuple):
    """Of the whole column above the line's typical ground, as a mean over the line. None where nothing is known.

    Each error allows for the instrument, and for its distance in time, place and height.
    """

    aod550: Normal | None = None
    angstrom: Normal | None = None
    """The Angstrom exponent of the AOD."""
    albedo: Normal | None = None
    """Of single scattering, at 550 nm."""
    water_vapour: Normal | None = None
    """In g cm-2."""
    readings: tuple[Reading, ...] = ()
    """All that these were weighed from."""
    shares: tuple[tuple[str, Share], ...] = ()
    """With their quantities, the heaviest first."""

    @classmethod
    def of(cls, readings: Iterable[Reading], track: Track) -> Prior:
        """From those of `readings` that are in reach. Neither their order nor their repeats matter."""
        distinct = {repr(reading.content): reading for reading in sorted(readings, key=repr, reverse=True)}
        found: dict[str, Any] = {"readings": (), "shares": ()}
        for quantity, variability in _QUANTITIES.items():
            own = [distinct[content] for content in sorted(distinct) if distinct[content].quantity == quantity]
            if near := _thinned(in_reach(own, track)):
                found[quantity], weights = _krige(near, track, variability)
                found["readings"] += tuple(near)
                found["shares"] += tuple((quantity, share) for share in _shares(near, weights, track))
        return cls(**found)

    def facts(self) -> dict[str, Any]:
        """As L2's `scene` attribute holds them, under `atmosphere`."""
        return {
            quantity: known._asdict() | {"sources": [share._asdict() for of, share in self.shares if of == quantity]}
            for quantity in _QUANTITIES
            if (known := getattr(self, quantity))
        }


NO_PRIOR = Prior()


def _places(readings: Sequence[Reading], track: Track) -> Track:
    """Where and when the readings were taken. A mean over the line's own UTC day is as of the line's time."""
    overpass = float(np.median(track.time))
    times = [
        overpass if each.kind == DAILY_MEAN and each.time // _DAY_S == overpass // _DAY_S else each.time
        for each in readings
    ]
    return Track(times, [each.latitude for each in readings], [each.longitude for each in readings], None)


def in_reach(readings: Sequence[Reading], track: Track) -> list[Reading]:
    """Those that are near enough to count, the nearest first."""
    overpass = float(np.median(track.time))
    readings = [each for each in readings if abs(each.time - overpass) <= _DAY_S]  # a file may hold years
    if not readings:
        return []
    apart = Separation.of(readings, track)
    is_near = (apart.km <= REACH_KM) & (apart.hours <= REACH_HOURS)
    near = (readings[index] for index in np.argsort(apart.lag.round(9), kind="stable") if is_near[index])
    return [each for each in near if each.kind != DAILY_MEAN or each.time // _DAY_S == overpass // _DAY_S]


def _thinned(readings: list[Reading]) -> list[Reading]:
    """The first few of them, taken from each station in turn so that one with many cannot crowd the others out."""
    turns: dict[tuple[object, ...], Iterator[int]] = defaultdict(itertools.count)

    def turn(reading: Reading) -> int:
        return next(turns[reading.kind, round(reading.latitude, 2), round(reading.longitude, 2)])

    return sorted(readings, key=turn)[:_MOST_READINGS]


def _at_height(readings: list[Reading], track: Track, variability: _Variability) -> tuple[np.ndarray, np.ndarray]:
    """Each value as it would be over the line's ground, and its error there."""
    value, error = np.array([(each.value, each.error) for each in readings]).T
    heights = np.array([each.elevation for each in readings], float)
    above_km = np.nan_to_num(heights - np.array(track.elevation, float)) / 1000
    factor = np.exp(above_km / variability.scale_height_km)
    of_height = np.hypot(_HEIGHT_SHARE * value * (factor - 1), variability.per_km_of_height * above_km)
    return value * factor, np.hypot(error * np.maximum(factor, 1), of_height)


def _error_correlation(readings: list[Reading], among: Separation) -> np.ndarray:
    is_product = np.array([each.kind == PRODUCT for each in readings])
    of_one_station = (among.km < _ONE_STATION_KM) & np.outer(~is_product, ~is_product)
    correlation = _OF_ONE_STATION * of_one_station + _OF_TWO_PRODUCTS * np.outer(is_product, is_product)
    np.fill_diagonal(correlation, 1)
    return correlation


def _departure_covariance(readings: list[Reading], track: Track, among: Separation) -> np.ndarray:
    """Of the air at the readings less its mean along the track, where two air masses differ by 1."""
    to_line = Separation.between(_places(readings, track), track).semivariance.mean(axis=1)
    within_line = Separation.between(track, track).semivariance.mean()
    is_daily = np.array([each.kind == DAILY_MEAN for each in readings])
    of_day = 2 * Separation(np.zeros(1), np.full(1, _DAILY_MEAN_HOURS)).semivariance * np.outer(is_daily, is_daily)
    return np.add.outer(to_line, to_line) - among.semivariance - within_line + of_day


def _weights(covariance: np.ndarray) -> np.ndarray:
    """Those that sum to 1 with the least variance. None is negative, so the mean never lies outside the readings."""
    kept, weights = np.arange(len(covariance)), np.zeros(len(covariance))
    while True:
        solved = np.linalg.solve(
            covariance[np.ix_(kept, kept)] + _LEAST_VARIANCE * np.eye(len(kept)), np.ones(len(kept))
        )
        if (solved >= 0).all():
            weights[kept] = solved / solved.sum()
            return weights
        kept = kept[solved > 0]


def _krige(readings: list[Reading], track: Track, variability: _Variability) -> tuple[Normal, np.ndarray]:
    """The mean along the track, and the weight of each reading. The first reading is the nearest."""
    places = _places(readings, track)
    among = Separation.between(places, places)
    values, errors = _at_height(readings, track, variability)
    of_instruments = _error_correlation(readings, among) * np.outer(errors, errors)
    of_air = _departure_covariance(readings, track, among)

    # The air varies more the thicker it is, and more towards a reading that departs far, as one in a plume does.
    mean, departures = values[0], np.zeros(len(values))
    for _ in range(_REWEIGHTINGS):
        scale = np.hypot(variability.constant + variability.share * max(mean, 0), departures)
        covariance = of_instruments + of_air * np.outer(scale, scale)
        weights = _weights(covariance)
        mean = weights @ values
        departures = abs(values - mean)
    # Near readings that disagree show that the air, or an instrument, is less steady than is assumed here.
    error = math.hypot(math.sqrt(max(weights @ covariance @ weights, 0)), weights @ departures)
    return Normal(round(float(np.clip(mean, *variability.limits)), _DECIMALS), round(error, _DECIMALS)), weights


def _shares(readings: list[Reading], weights: np.ndarray, track: Track) -> list[Share]:
    """By station, the heaviest few. A table's unnamed rows at one place are one station."""
    apart = Separation.of(readings, track)
    stations: dict[tuple[object, ...], list[int]] = defaultdict(list)
    for index, each in enumerate(readings):
        stations[each.kind, each.source, each.latitude, each.longitude].append(index)
    shares = []
    for own in stations.values():
        nearest = readings[own[0]]
        minutes = None if nearest.kind == DAILY_MEAN else round(60 * float(apart.hours[own].min()), 1)
        weight, distance_km = round(float(weights[own].sum()), 3), round(float(apart.km[own[0]]), 2)
        shares.append(Share(nearest.name, nearest.source, nearest.kind, len(own), weight, distance_km, minutes))
    return sorted(shares, key=lambda share: -share.weight)[:_MOST_LISTED]
