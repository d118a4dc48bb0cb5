"""Compares the sun in obs with the sun of the line's time and place.

Times and places are often nominal, so obs is believed unless exchanging whole bands explains it exactly.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from avng_dask.atmosphere.sun import Direction, sun_direction
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.formats.deliveries.places import Place
from avng_dask.raster.line import Block, Obs, Placement
from avng_dask.storage import naming

DISAGREEMENT = "The sun in obs"
"""How the warning starts."""

# A sun within both of these raises no warning: it moves reflectance by no more than a sensor's calibration does.
_TOLERATED_LIGHT = 0.05  # relative change in the cosine of the zenith
_TOLERATED_DEGREES = 10.0
_AGREES_DEGREES = 2.0
_CERTAIN_DEGREES = 1.0
_HORIZON_DEGREES = 90
_MINUTE_S, _HOUR_S, _DAY_S = 60, 3600, 86400
# A flight id gives the start of a line. These spans, in minutes from it, are where a pixel is sought if the UTC band
# is of no use, and where that band is believed.
_USUAL_LINE_MINUTES = (-5, 45)
_LONGEST_LINE_MINUTES = (-15, 120)

_ZENITH_FOR_AZIMUTH = ((Obs.SUN_ZENITH, Obs.SUN_AZIMUTH),)
_VIEW_ZENITH_FOR_AZIMUTH = ((Obs.VIEW_ZENITH, Obs.VIEW_AZIMUTH),)
_SUN_FOR_SENSOR = ((Obs.SUN_ZENITH, Obs.VIEW_ZENITH), (Obs.SUN_AZIMUTH, Obs.VIEW_AZIMUTH))


@dataclass(frozen=True)
class _Sighting:
    """One pixel from the middle of a line. Times are in seconds since 1970."""

    place: Place
    sun: Direction
    view: Direction
    stated: np.ndarray
    """The times that the flight id and the UTC band allow. Empty if neither tells the time of day."""
    possible: np.ndarray
    """Those, or else the whole day."""

    @classmethod
    def of(cls, line: str, rows: Placement | Block) -> _Sighting | None:
        start = naming.start_time(line)
        obs = rows.obs.transpose(0, 2, 1).astype(float)
        angles = obs[..., [Obs.SUN_ZENITH, Obs.SUN_AZIMUTH]]
        known = np.isfinite(rows.longitude + rows.latitude) & (obs[..., Obs.PATH_LENGTH] > 0)
        known &= (abs(angles) <= 720).all(axis=-1)
        if start is None or not known.any():
            return None
        middle = np.argsort(obs[known][:, Obs.SUN_ZENITH], kind="stable")[known.sum() // 2]
        pixel = obs[known][middle]
        stated, possible = _times(start.timestamp(), naming.has_time_of_day(line), pixel[Obs.UTC_HOURS])
        return cls(
            Place(float(rows.longitude[known][middle]), float(rows.latitude[known][middle])),
            Direction(pixel[Obs.SUN_ZENITH], pixel[Obs.SUN_AZIMUTH]),
            Direction(pixel[Obs.VIEW_ZENITH], pixel[Obs.VIEW_AZIMUTH]),
            stated,
            possible,
        )

    def misses(self, sun: Direction, times: np.ndarray, place: Place | None = None) -> np.ndarray:
        """Degrees from the true sun at each time."""
        return sun_direction(times, *(place or self.place)).degrees_from(sun)

    def fits(self, sun: Direction, place: Place | None = None) -> bool:
        return bool((self.misses(sun, self.possible, place) < _AGREES_DEGREES).any())

    def tolerates(self, sun: Direction) -> bool:
        true = sun_direction(self.possible, *self.place)
        light = np.cos(np.radians(sun.zenith)) / np.cos(np.radians(true.zenith))
        is_near = (abs(light - 1) < _TOLERATED_LIGHT) & (true.degrees_from(sun) < _TOLERATED_DEGREES)
        return bool(is_near.any()) or self.fits(sun)

    def is_certainly(self, sun: Direction) -> bool:
        if not 0 <= sun.zenith < _HORIZON_DEGREES:
            return False
        if self.sun.zenith >= _HORIZON_DEGREES:  # obs is impossible as it stands, so a fair match convinces
            return self.tolerates(sun)
        return bool((self.misses(sun, self.stated) < _CERTAIN_DEGREES).any())


def _times(start: float, has_time_of_day: bool, utc_hours: float) -> tuple[np.ndarray, np.ndarray]:
    """The stated and the possible times. The UTC band often holds nonsense, so alone it never rules a time out."""
    clock = np.empty(0)
    if 0 <= utc_hours < 48:  # a flight that passes midnight may count on
        since_start = (utc_hours * _HOUR_S - start + _DAY_S / 2) % _DAY_S - _DAY_S / 2
        clock = np.array([start + since_start])
    if not has_time_of_day:
        return clock, start + np.arange(-_DAY_S / 2, _DAY_S / 2, _MINUTE_S)
    earliest, latest = start + _MINUTE_S * np.array(_LONGEST_LINE_MINUTES)
    if clock.size and earliest <= clock[0] <= latest:
        # JPL's obs may hold the sun of the line's start in every row.
        stated = np.append(np.arange(start, clock[0], _MINUTE_S), [clock[0], start])
    else:
        stated = start + _MINUTE_S * np.arange(*_USUAL_LINE_MINUTES)
    return stated, stated


def with_bands_in_place(delivery: Delivery, rows: Placement) -> Delivery:
    """Puts back the bands of obs that were certainly swapped, and says so. `rows` are a few of the delivery's."""
    seen = _Sighting.of(delivery.line, rows)
    if seen is None or delivery.simulated or seen.tolerates(seen.sun):
        return delivery
    swaps: tuple[tuple[Obs, Obs], ...]
    if seen.is_certainly(Direction(seen.sun.azimuth, seen.sun.zenith)):
        swaps, what = _ZENITH_FOR_AZIMUTH, "The sun's zenith and azimuth"
        view_zenith, view_azimuth = rows.obs[:, Obs.VIEW_ZENITH], rows.obs[:, Obs.VIEW_AZIMUTH]
        if (view_zenith >= _HORIZON_DEGREES).any() and not (view_azimuth >= _HORIZON_DEGREES).any():
            swaps, what = swaps + _VIEW_ZENITH_FOR_AZIMUTH, "The zenith and azimuth of both sun and sensor"
    elif seen.is_certainly(seen.view):
        swaps, what = _SUN_FOR_SENSOR, "The angles of the sun and of the sensor"
    else:
        return delivery
    order = list(delivery.obs.order)
    for one, other in swaps:
        order[one], order[other] = order[other], order[one]
    warning = f"{what} are swapped in {delivery.obs.raster.file.name}, as the time and place show; they were put back."
    obs = dataclasses.replace(delivery.obs, order=tuple(order))
    return dataclasses.replace(delivery, obs=obs, warnings=(*delivery.warnings, warning))


def disagreement(line: str, rows: Placement | Block) -> str | None:
    """A warning, if the sun in obs is not that of the line's time and place."""
    seen = _Sighting.of(line, rows)
    if seen is None or seen.tolerates(seen.sun):
        return None
    nearest = seen.possible[np.argmin(seen.misses(seen.sun, seen.possible))]
    true = sun_direction(nearest, *seen.place)
    when = f"{datetime.fromtimestamp(nearest, UTC):%Y-%m-%d %H:%M} UTC"
    where = f"latitude {seen.place.latitude:.2f}, longitude {seen.place.longitude:.2f}"
    return (
        f"{DISAGREEMENT} (zenith {seen.sun.zenith:.1f}, azimuth {seen.sun.azimuth:.1f}) disagrees with that of {when} "
        f"at {where} (zenith {true.zenith:.1f}, azimuth {true.azimuth:.1f}); obs was used as given.{_hint(seen)}"
    )


def _hint(seen: _Sighting) -> str:
    zenith, azimuth = seen.sun
    longitude, latitude = seen.place
    readings = {
        "its zenith and azimuth were swapped": (Direction(azimuth, zenith), seen.place),
        "its zenith were an elevation": (Direction(90 - zenith, azimuth), seen.place),
        "its angles were in radians": (Direction(*np.degrees(seen.sun)), seen.place),
        "its azimuth were from the south": (Direction(zenith, azimuth + 180), seen.place),
        "longitude and latitude were swapped": (seen.sun, Place(latitude, longitude)),
        "longitude had the other sign": (seen.sun, Place(-longitude, latitude)),
    }
    return next((f" It would agree if {cause}." for cause, reading in readings.items() if seen.fits(*reading)), "")
