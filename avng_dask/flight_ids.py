"""Flight ids, such as ang20160210t061239, which name a line and hold the time at which it starts."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

_FLIGHT = re.compile(r"(?<![a-z])([a-z][a-z0-9]{2}\d{8}t\d{6})(?:_(\d{3})_l1b)?|(f\d{6}t\d\dp\d\dr\d\d)")
_PIECE = re.compile(r"_p[1-9]\d*\Z")
_MADE_PREFIX = "arr"
_CLASSIC_HOUR = 18  # UTC; about noon in North America

DATE_ONLY_HOUR = 12
"""Stands for a date with no time. Rows are dated within twelve hours of the start, so all fall on that date."""


def line_id(name: str) -> str | None:
    """The last flight id in a name. NetCDF scenes after the first keep their number.

    Products are stored under this id, so no other part of a name ever reaches a path.
    """
    found = _FLIGHT.findall(name.lower())
    if not found:
        return None
    flight, scene, classic = found[-1]
    return classic or (flight if scene in ("", "000") else f"{flight}_{scene}")


def is_line_id(name: str) -> bool:
    """Whether all of `name` is a flight id, with or without the number of a scene and of a piece."""
    delivered = as_delivered(name)
    return line_id(delivered + "_l1b") == delivered


def piece_id(line: str, number: int) -> str:
    """The id under which a further delivery of `line` is kept, if it covers other ground."""
    return f"{as_delivered(line)}_p{number}"


def as_delivered(line: str) -> str:
    """The id without the number of its piece."""
    return _PIECE.sub("", line)


def start_time(line: str) -> datetime | None:
    """The start of a line in UTC, or None if its digits are no date. AVIRIS Classic's ids hold only a date."""
    try:
        if line[7] == "t":
            return datetime.strptime(line[1:7], "%y%m%d").replace(hour=_CLASSIC_HOUR, tzinfo=UTC)
        clock = timedelta(hours=int(line[12:14]), minutes=int(line[14:16]), seconds=int(line[16:18]))
        return datetime.strptime(line[3:11], "%Y%m%d").replace(tzinfo=UTC) + clock
    except ValueError:
        return None


def made_id(start: datetime) -> str:
    """An id for a cube that has none, from its start in UTC."""
    return f"{_MADE_PREFIX}{start:%Y%m%dt%H%M%S}"


def has_time_of_day(line: str) -> bool:
    """False for an AVIRIS Classic id, and for one that was made from a date alone."""
    return line[7] != "t" and not (line.startswith(_MADE_PREFIX) and line.endswith(f"t{DATE_ONLY_HOUR}0000"))
