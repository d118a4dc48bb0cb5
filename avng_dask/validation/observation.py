"""What was measured in the field, in one form for every instrument."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SPECTRAL = ("reflectance", "rrs")


@dataclass(frozen=True)
class Observation:
    """A series at one place (`values` by `times`), or one spectrum (`values` by `wavelength`).

    `quantity` is reflectance, rrs (sr-1), aod550 or water_vapour (g cm-2). Times are POSIX seconds.
    `kind` is photometer, sounding, spectrum, or cube: another L2, which `source` then locates.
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

    @property
    def identity(self) -> tuple[object, ...]:
        """Giving an observation again replaces it."""
        return self.name, self.quantity, f"{self.latitude:.5f} {self.longitude:.5f}", tuple(self.times[:1])

    def near(self, when: float) -> Observation:
        """A series cut to the two days around `when`, or to its nearest entry."""
        if self.wavelength or not self.times:
            return self
        gap = abs(np.array(self.times) - when)
        kept = np.flatnonzero(gap <= max(gap.min(), 86400))
        return dataclasses.replace(self, times=[self.times[i] for i in kept], values=[self.values[i] for i in kept])

    def to_json(self) -> dict[str, Any]:
        return jsonable(dataclasses.asdict(self))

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
