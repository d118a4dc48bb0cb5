"""What was measured in the field, in one form for every instrument."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

SPECTRAL = ("reflectance", "rrs")
DAILY_MEAN = "daily mean"


class Reading(NamedTuple):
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

    `quantity` is reflectance, rrs (sr-1), aod550 or water_vapour (g cm-2). Times are POSIX seconds.
    `kind` is photometer, daily mean, sounding, spectrum, or cube: another L2, which `source` then locates.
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
    given_in: str = ""
    """The location of the file that the user named."""
    series_times: list[float] = field(default_factory=list)
    """For one of a site's repeated spectra, the times of them all. Only the nearest to an overpass counts."""
    notes: list[str] = field(default_factory=list)
    """What a reader of the match-up should know, such as scans left out."""
    reading: Reading = field(default=Reading(), compare=False)

    @property
    def identity(self) -> tuple[object, ...]:
        """Giving an observation again replaces it."""
        return self.name, self.quantity, f"{self.latitude:.5f} {self.longitude:.5f}", tuple(self.times[:1])

    def is_superseded(self, when: float) -> bool:
        """Whether another spectrum of its series is nearer in time."""
        return bool(self.series_times) and min(self.series_times, key=lambda time: abs(time - when)) != self.times[0]

    def near(self, when: float) -> Observation:
        """A series cut to the two days around `when`, or to its nearest entry."""
        if self.wavelength or not self.times:
            return self
        gap = abs(np.array(self.times) - when)
        kept = np.flatnonzero(gap <= max(gap.min(), 86400))
        return dataclasses.replace(self, times=[self.times[i] for i in kept], values=[self.values[i] for i in kept])

    def to_json(self) -> dict[str, Any]:
        return jsonable({name: value for name, value in dataclasses.asdict(self).items() if name != "reading"})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Observation:
        def restored(value: Any) -> Any:
            return (
                [restored(item) for item in value] if isinstance(value, list) else math.nan if value is None else value
            )

        return cls(**{name: restored(value) for name, value in stored.items()})


def jsonable(value: Any) -> Any:
    """Plain Python values, with None for NaN, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
