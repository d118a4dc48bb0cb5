"""What was measured in the field, in one form for every instrument, and an account of it for the user to check."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from avng_dask.formats.libraries.spectrum import Spectrum
from avng_dask.storage.location import Location
from avng_dask.storage.records import jsonable

SPECTRAL = ("reflectance", "rrs")
OPTICS = ("angstrom", "albedo")
"""The aerosol's Angstrom exponent, and its single-scattering albedo at 550 nm. No product has them to compare with."""
DAILY_MEAN = "daily mean"
_NOT_STORED = ("interpretation", "elevation")
_KEPT_SECONDS = 86400
_LISTED = 50
_SHOWN_NM = 550


class Interpretation(NamedTuple):
    """How a file was understood. It is shown to the user, and not stored."""

    format: str = ""
    column: str = ""
    unit: str = ""
    file: str = ""
    """Where a spectrum's values came from, which a table may have named."""
    unused: tuple[str, ...] = ()
    """The titles of a table's columns that were passed over."""


@dataclass(frozen=True)
class Observation:
    """A series at one place (`values` by `times`), or one spectrum (`values` by `wavelength`).

    `quantity` is reflectance, rrs (sr-1), aod550, water_vapour (g cm-2) or one of `OPTICS`. Times are POSIX seconds.
    `kind` is photometer, daily mean, sounding, spectrum, or cube: another L2, which `source` then locates.
    The names of the fields are the keys of the field data stored with a product.
    """

    name: str
    quantity: str
    kind: str
    source: str
    latitude: float = math.nan
    longitude: float = math.nan
    times: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    wavelength: list[float] = field(default_factory=list)
    spread: list[float] = field(default_factory=list)
    """The standard deviation of each value of a spectrum."""
    given_in: str = ""
    """The location of the file that the user named."""
    series_times: list[float] = field(default_factory=list)
    """For one of a site's repeated spectra, the times of them all. Only the nearest to an overpass counts."""
    notes: list[str] = field(default_factory=list)
    """What a reader of the match-up should know, such as scans left out."""
    interpretation: Interpretation = field(default=Interpretation(), compare=False)
    elevation: float = field(default=math.nan, compare=False)
    """Of a station, in m. Match-ups do not need it, so it is not stored."""

    @classmethod
    def of_spectrum(cls, spectrum: Spectrum, file: Location, series_times: list[float] | None = None) -> Observation:
        fix = spectrum.fix
        return cls(
            spectrum.name,
            spectrum.quantity,
            "spectrum",
            file.name,
            fix.latitude,
            fix.longitude,
            times=[] if fix.time is None else [fix.time],
            values=spectrum.values.tolist(),
            wavelength=spectrum.wavelength.tolist(),
            spread=[] if spectrum.spread is None else spectrum.spread.tolist(),
            series_times=series_times or [],
            notes=list(spectrum.notes),
            interpretation=Interpretation(spectrum.format, spectrum.column, spectrum.unit, str(file)),
        )

    @property
    def identity(self) -> tuple[object, ...]:
        """What makes two observations the same one, so that giving it again replaces it."""
        return self.name, self.quantity, f"{self.latitude:.5f} {self.longitude:.5f}", tuple(self.times[:1])

    def is_superseded(self, when: float) -> bool:
        """Whether another spectrum of its series is nearer to the time `when`."""
        return bool(self.series_times) and min(self.series_times, key=lambda time: abs(time - when)) != self.times[0]

    def near(self, when: float) -> Observation:
        """A series cut to the two days around `when`, or to its nearest entry."""
        if self.wavelength or not self.times:
            return self
        gap = abs(np.array(self.times) - when)
        kept = np.flatnonzero(gap <= max(gap.min(), _KEPT_SECONDS))
        return dataclasses.replace(self, times=[self.times[i] for i in kept], values=[self.values[i] for i in kept])

    def to_json(self) -> dict[str, Any]:
        return jsonable({name: value for name, value in dataclasses.asdict(self).items() if name not in _NOT_STORED})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Observation:
        def restored(value: Any) -> Any:
            return (
                [restored(item) for item in value] if isinstance(value, list) else math.nan if value is None else value
            )

        return cls(**{name: restored(value) for name, value in stored.items()})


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
    interpretation = observation.interpretation
    period = _period(observation.times, by_day=observation.kind == DAILY_MEAN)
    return (
        f"{observation.name}: {observation.quantity}, {_values(observation)}; from {interpretation.column!r} of "
        f"{observation.source}, as {interpretation.unit}; place {_place(observation)}; time {period}"
    )


def describe_observations(observations: list[Observation]) -> dict[str, Any]:
    """How a field file was read, for `avng info`: its facts, then a line for each measurement."""
    interpretations = [observation.interpretation for observation in observations]
    times = [time for observation in observations for time in observation.times]
    return {
        "kind": "field file",
        "format": ", ".join(_distinct(interpretation.format for interpretation in interpretations)),
        "quantity": _distinct(observation.quantity for observation in observations),
        "column": _distinct(interpretation.column for interpretation in interpretations),
        "unit": _distinct(interpretation.unit for interpretation in interpretations),
        "place": _distinct(map(_place, observations)),
        "time": _period(times, by_day=all(observation.kind == DAILY_MEAN for observation in observations)),
        "columns_not_used": _distinct(title for interpretation in interpretations for title in interpretation.unused),
        "notes": _distinct(note for observation in observations for note in observation.notes),
        "measurements": len(observations),
        **{f"measurement_{number}": _line(one) for number, one in enumerate(observations[:_LISTED], 1)},
    }
