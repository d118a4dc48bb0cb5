"""Where the sun is."""

from __future__ import annotations

import math
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

_J2000_S = 946_728_000  # 2000-01-01 12:00 UTC, in seconds since 1970


class Direction(NamedTuple):
    """From the ground, in degrees; azimuth is clockwise from north. Numbers, or arrays of one shape."""

    zenith: Any
    azimuth: Any

    def degrees_from(self, other: Direction) -> np.ndarray:
        own, theirs = np.radians(self.zenith), np.radians(other.zenith)
        turn = np.radians(self.azimuth - other.azimuth)
        cosine = np.cos(own) * np.cos(theirs) + np.sin(own) * np.sin(theirs) * np.cos(turn)
        return np.degrees(np.arccos(np.clip(cosine, -1, 1)))


def _mean_anomaly(days: Any) -> Any:
    """Of the Earth, in radians, at so many days from J2000."""
    return np.radians(357.529 + 0.98560028 * days)


def earth_sun_distance(when: datetime) -> float:
    """In AU, to about 2e-4, from the Earth's mean anomaly (Astronomical Almanac, low-precision formula)."""
    anomaly = _mean_anomaly((when.timestamp() - _J2000_S) / 86400)
    return 1.00014 - 0.01671 * math.cos(anomaly) - 0.00014 * math.cos(2 * anomaly)


def sun_direction(seconds: float | np.ndarray, longitude: float, latitude: float) -> Direction:
    """At times in seconds since 1970 UTC and a place in degrees, without refraction.

    The Astronomical Almanac's low-precision formulas, good to about 0.01 degree from 1950 to 2050.
    """
    days = (seconds - _J2000_S) / 86400
    anomaly = _mean_anomaly(days)
    mean_longitude = 280.459 + 0.98564736 * days
    ecliptic_longitude = np.radians(mean_longitude + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 3.6e-7 * days)
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic_longitude), np.cos(ecliptic_longitude))
    declination = np.arcsin(np.sin(obliquity) * np.sin(ecliptic_longitude))
    sidereal_degrees = 280.46061837 + 360.98564736629 * days  # at Greenwich
    hour_angle = np.radians(sidereal_degrees + longitude) - right_ascension
    phi = np.radians(latitude)
    up = np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.cos(hour_angle)
    north = np.cos(phi) * np.sin(declination) - np.sin(phi) * np.cos(declination) * np.cos(hour_angle)
    east = -np.cos(declination) * np.sin(hour_angle)
    return Direction(np.degrees(np.arctan2(np.hypot(east, north), up)), np.degrees(np.arctan2(east, north)) % 360)
