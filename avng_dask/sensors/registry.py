"""Finds the sensors, and the one that recorded a line."""

from __future__ import annotations

import pkgutil
import re
from collections.abc import Sequence
from functools import cache
from importlib import import_module

from avng_dask import sensors
from avng_dask.sensors.sensor import Sensor

UNKNOWN = Sensor("imaging-spectrometer", id_start="")
_RECALIBRATED_NM = 3


@cache
def all_sensors() -> tuple[Sensor, ...]:
    modules = (import_module(f"{sensors.__name__}.{found.name}") for found in pkgutil.iter_modules(sensors.__path__))
    return tuple(each for module in modules for each in getattr(module, "SENSORS", ()))


def sensor_of(line: str, wavelength: Sequence[float] = ()) -> Sensor:
    """By the flight id `line`, or else by the bands' centres in nm."""

    def has_bands(count: int, first: float, last: float) -> bool:
        return (
            len(wavelength) == count
            and max(abs(min(wavelength) - first), abs(max(wavelength) - last)) < _RECALIBRATED_NM
        )

    named = [each for each in all_sensors() if re.match(each.id_start, line)]
    return next(iter(named or [each for each in all_sensors() if each.bands and has_bands(*each.bands)]), UNKNOWN)
