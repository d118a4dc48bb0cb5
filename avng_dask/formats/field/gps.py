"""The GPS fixes that field spectrometers record."""

from __future__ import annotations

import math
import re

_DAY_SECONDS = 86400
_SECONDS_PER_DEGREE = 240


def nmea_degrees(text: str, limit: int) -> float:
    """From degrees and minutes run together, as in 11121.2335W. NaN if there is no fix."""
    digits, letter = re.search(r"\d{3,5}\.\d+", text), re.search("[NSEW]", text)
    if not (digits and letter):
        return math.nan
    whole, minutes = divmod(float(digits[0]), 100)
    angle = whole + minutes / 60
    if minutes >= 60 or not 0 < angle <= limit:
        return math.nan
    return -angle if letter[0] in "SW" else angle


def utc_time(own_clock: float, gps_clock: str, longitude: float) -> float | None:
    """GPS gives the time of day. The instrument's clock, taken to be about local time, gives the day."""
    found = re.fullmatch(r"(\d\d?):?([0-5]\d):?([0-5]\d)(\.\d*)?", gps_clock.strip())
    if not found or not math.isfinite(longitude):
        return None
    of_day = 3600 * int(found[1]) + 60 * int(found[2]) + int(found[3])
    roughly = own_clock - longitude * _SECONDS_PER_DEGREE
    return of_day + _DAY_SECONDS * round((roughly - of_day) / _DAY_SECONDS)
