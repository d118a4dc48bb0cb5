"""How a field file was understood, for a user to check before trusting its match-ups."""

from __future__ import annotations

import math
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from avng_dask.formats.field.observation import DAILY_MEAN, Observation

_LISTED = 50
_SHOWN_NM = 550


def _distinct(texts: Iterable[str]) -> list[str]:
    found = list(dict.fromkeys(filter(None, texts)))
    return found[:_LISTED] + ([f"and {len(found) - _LISTED} more"] if len(found) > _LISTED else [])


def _place(observation: Observation) -> str:
    north, east = observation.latitude, observation.longitude
    if math.isnan(north + east):
        return "not given"
    return f"{round(abs(north), 6)} {'S' if north < 0 else 'N'} {round(abs(east), 6)} {'W' if east < 0 else 'E'}"


def _period(times: list[float], *, by_day: bool) -> str:
    if not times:
        return "not given"
    form = "%Y-%m-%d" if by_day else "%Y-%m-%dT%H:%M:%SZ"
    ends = (datetime.fromtimestamp(time, UTC).strftime(form) for time in (min(times), max(times)))
    return " to ".join(dict.fromkeys(ends))


def _values(observation: Observation) -> str:
    values = np.array(observation.values)
    known = np.isfinite(values)
    if not known.any():
        return "no value"
    if not observation.wavelength:
        if len(values) == 1:
            return f"{values[0]:.4g}"
        return f"{len(values)} readings, first {values[0]:.4g}, median {np.median(values[known]):.4g}"
    wavelength = np.array(observation.wavelength)[known]
    shown = abs(wavelength - _SHOWN_NM).argmin()
    span = f"{known.sum()} values from {wavelength[0]:g} to {wavelength[-1]:g} nm"
    return f"{span}, {values[known][shown]:.5g} at {wavelength[shown]:g} nm"


def _line(observation: Observation) -> str:
    reading, period = observation.reading, _period(observation.times, by_day=observation.kind == DAILY_MEAN)
    return (
        f"{observation.name}: {observation.quantity}, {_values(observation)}; from {reading.column!r} of "
        f"{observation.source}, as {reading.unit}; place {_place(observation)}; time {period}"
    )


def understood(observations: list[Observation]) -> dict[str, Any]:
    """The whole file's facts, then a line for each of its first measurements."""
    readings = [observation.reading for observation in observations]
    times = [time for observation in observations for time in observation.times]
    return {
        "kind": "field file",
        "format": ", ".join(_distinct(reading.format for reading in readings)),
        "quantity": _distinct(observation.quantity for observation in observations),
        "column": _distinct(reading.column for reading in readings),
        "unit": _distinct(reading.unit for reading in readings),
        "place": _distinct(map(_place, observations)),
        "time": _period(times, by_day=all(observation.kind == DAILY_MEAN for observation in observations)),
        "columns_not_used": _distinct(title for reading in readings for title in reading.unused),
        "notes": _distinct(note for observation in observations for note in observation.notes),
        "measurements": len(observations),
        **{f"measurement_{number}": _line(one) for number, one in enumerate(observations[:_LISTED], 1)},
    }
