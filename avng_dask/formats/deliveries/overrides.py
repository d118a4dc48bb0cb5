"""What the user says of a delivery that its names do not. None of it is stored as a setting of the product."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime

from avng_dask.errors import AvngError
from avng_dask.storage import naming
from avng_dask.storage.location import Location


@dataclass(frozen=True)
class Picks:
    line: str | None = None
    date: datetime | None = None
    obs: Location | None = None
    loc: Location | None = None
    gain: Location | None = None
    has_elevation: bool = field(default=False, compare=False)
    """Whether the ground's height is given, so that no loc file is needed for it."""

    @property
    def given_id(self) -> str | None:
        """For a cube whose name holds none."""
        return self.line or (naming.made_id(self.date) if self.date else None)

    @property
    def files(self) -> list[Location]:
        return [file for file in (self.obs, self.loc, self.gain) if file]

    def check_agrees(self, source: Location, line: str) -> None:
        if self.line not in (None, line):
            raise AvngError(f"{source}: this is the line {line}, not {self.line}")
        start = naming.start_time(line)
        if self.date and start and start.date() != self.date.date():
            raise AvngError(f"{source}: its flight id {line} is not of the date given, {self.date:%Y-%m-%d}")


NO_PICKS = Picks()
