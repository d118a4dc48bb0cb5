"""Flight ids, such as ang20160210t061239, which name a line and hold the time at which it starts."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

from avng_dask.sensors.registry import all_sensors, sensor_of

_USUAL = re.compile(r"(?<![a-z])([a-z][a-z0-9]{2}\d{8}t\d{6})(?:_(\d{3})_l1b)?")
_START = re.compile(r"(\d{8})t(\d\d)(\d\d)(\d\d)")
_PIECE = re.compile(r"_p[1-9]\d*\Z")
_MADE_PREFIX = "arr"

DATE_ONLY_HOUR = 12
"""Stands for a date with no time. Rows are dated within twelve hours of the start, so all fall on that date."""


def line_id(name: str) -> str | None:
    """The last flight id in a name. NetCDF scenes after the first keep their number.

    Products are stored under this id, so no other part of a name ever reaches a path.
    """
    name = name.lower()
    found = [(each.end(), "_".join(filter(_is_named, each.groups()))) for each in _USUAL.finditer(name)]
    for pattern, template in (form for sensor in all_sensors() for form in sensor.file_names):
        found += [(each.end(), each.expand(template)) for each in re.finditer(pattern, name)]
    return max(found)[1] if found else None


def _is_named(part: str | None) -> bool:
    return part not in (None, "000")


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
    """The start of a line in UTC, or None if its digits are no date. Some sensors' ids hold only a date."""
    sensor = sensor_of(line)
    try:
        if found := _START.search(line):
            clock = timedelta(hours=int(found[2]), minutes=int(found[3]), seconds=int(found[4]))
            return datetime.strptime(found[1], "%Y%m%d").replace(tzinfo=UTC) + clock
        if sensor.date and (found := re.match(sensor.date[0], line)):
            return datetime.strptime(found[1], sensor.date[1]).replace(hour=sensor.noon_utc, tzinfo=UTC)
    except ValueError:
        pass
    return None


def made_id(start: datetime) -> str:
    """An id for a cube that has none, from its start in UTC."""
    return f"{_MADE_PREFIX}{start:%Y%m%dt%H%M%S}"


def has_time_of_day(line: str) -> bool:
    """False for an id that holds only a date, and for one that was made from a date alone."""
    is_of_a_date = line.startswith(_MADE_PREFIX) and line.endswith(f"t{DATE_ONLY_HOUR}0000")
    return bool(_START.search(line)) and not is_of_a_date
