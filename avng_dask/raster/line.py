"""A flight line in memory: what is known of the whole, and a block of its rows."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from avng_dask import flight_ids
from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.raster.frame import Frame
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.sensors.registry import sensor_of
from avng_dask.sensors.sensor import Sensor

TO_STANDARD_UNITS = {"uW/cm2/nm/sr": 1.0, "W/m2/um/sr": 0.1, "W/m2/nm/sr": 100.0, "W/cm2/um/sr": 1000.0}
"""Radiance in each of the units that we read, in uW cm-2 nm-1 sr-1."""

STRIP_ROWS = 20
"""Rows in a stored radiance chunk, and in an AOD box."""

_LONGEST_PATH_M = 5e7  # beyond geostationary orbit
_LARGEST_AZIMUTH = 720
_ELEVATIONS_M = (-600, 9100)
_BLOCK_PIXELS = 52_000
BLOCK_ROWS = 80
"""The most rows in a block. Stored products depend on it; only tests may change it."""

MAX_LINES, MAX_BANDS, MAX_SAMPLES = 500_000, 2_000, 20_000
"""A larger cube is refused at once. All lie well above real deliveries."""


def check_shape(name: object, lines: int, bands: int, samples: int) -> None:
    """Raises, naming the file `name`, if a cube is empty or beyond the limits."""
    sizes = ("lines", lines, MAX_LINES), ("bands", bands, MAX_BANDS), ("samples", samples, MAX_SAMPLES)
    for label, count, limit in sizes:
        if not 1 <= count <= limit:
            raise AvngError(f"{name}: {count} {label} is outside the limits of 1 to {limit:,}")


def block_rows(samples: int) -> int:
    """Rows in the other stored chunks. It depends on nothing but the width, so racing runs write the same objects."""
    return min(max(_BLOCK_PIXELS // samples // STRIP_ROWS, 1) * STRIP_ROWS, BLOCK_ROWS)


class Obs(IntEnum):
    """Bands of `obs`, in JPL's order. Metres, degrees, hours and AU."""

    PATH_LENGTH = 0
    VIEW_AZIMUTH = 1
    VIEW_ZENITH = 2
    SUN_AZIMUTH = 3
    SUN_ZENITH = 4
    PHASE = 5
    SLOPE = 6
    ASPECT = 7
    COSINE_I = 8
    UTC_HOURS = 9
    EARTH_SUN_DISTANCE = 10


class Block(NamedTuple):
    """Some rows of a line. Radiance and obs are (rows, band, samples); the others (rows, samples)."""

    radiance: np.ndarray
    obs: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray
    elevation: np.ndarray
    detector_column: np.ndarray
    """From 0; -1 where it is not known."""


class Placement(NamedTuple):
    """A `Block` without its radiance."""

    obs: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray
    elevation: np.ndarray
    detector_column: np.ndarray


@dataclass(frozen=True)
class LineInfo:
    """All that is known of a line apart from its pixels."""

    line: str
    """Its flight id."""
    lines: int
    samples: int
    wavelength: list[float]
    """In nm, as is `fwhm`."""
    fwhm: list[float]
    dead_bands: list[int]
    """Those that hold no signal, or one that the sensor is known to get wrong."""
    listed_bad_bands: list[int]
    """Those that the delivery calls bad; in L2, also those that are mostly noise."""
    earth_sun_distance: float
    """In AU."""
    radiance_units: str
    """A key of TO_STANDARD_UNITS."""
    has_elevation: bool
    crs: str | None
    transform: list[float] | None
    simulated: bool
    warnings: list[str]

    @cached_property
    def bands(self) -> Bands:
        valid = ~np.isin(np.arange(len(self.wavelength)), self.dead_bands)
        return Bands(np.array(self.wavelength), np.array(self.fwhm), valid)

    @property
    def sensor(self) -> Sensor:
        return sensor_of(self.line, self.wavelength)

    @property
    def good_band(self) -> np.ndarray:
        return self.bands.good & ~np.isin(np.arange(len(self.wavelength)), self.listed_bad_bands)

    @property
    def grid(self) -> MapGrid | None:
        return MapGrid(self.crs, tuple(self.transform)) if self.crs and self.transform else None

    @property
    def start(self) -> datetime:
        start = flight_ids.start_time(self.line)
        assert start is not None, "checked when the delivery was inspected"
        return start

    @property
    def block_rows(self) -> int:
        return min(block_rows(self.samples), self.lines)

    @property
    def frame(self) -> Frame:
        return Frame(self.line, self.lines, self.samples, (self.block_rows, self.samples), self.grid)


def usable_geometry(obs: np.ndarray, latitude: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """(rows, samples): whether path, angles and position are all plausible. `obs` is (rows, band, samples)."""
    return (
        (obs[:, Obs.PATH_LENGTH] > 0)
        & (obs[:, Obs.PATH_LENGTH] < _LONGEST_PATH_M)
        & (obs[:, Obs.SUN_ZENITH] >= 0)
        & (obs[:, Obs.SUN_ZENITH] < 90)
        & (abs(obs[:, Obs.VIEW_ZENITH]) < 90)
        & (abs(obs[:, Obs.SUN_AZIMUTH]) <= _LARGEST_AZIMUTH)
        & (abs(obs[:, Obs.VIEW_AZIMUTH]) <= _LARGEST_AZIMUTH)
        & np.isfinite(latitude)
        & (elevation > _ELEVATIONS_M[0])
        & (elevation < _ELEVATIONS_M[1])
    )
