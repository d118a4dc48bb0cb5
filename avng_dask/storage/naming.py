"""What a file's name says: its flight line, and a hint of its role in a delivery."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from enum import StrEnum


class Role(StrEnum):
    RADIANCE = "radiance"
    OBS = "obs"
    LOC = "loc"
    IGM = "igm"
    GLT = "glt"
    GAIN = "gain"


ARCHIVE_SUFFIXES = (".tar.gz", ".tgz", ".tar", ".zip")
_DATA_SUFFIXES = (".img", ".bin", ".dat", ".bil", ".bip", ".bsq", ".raw")
_FLIGHT = re.compile(r"(?<![a-z])([a-z][a-z0-9]{2}\d{8}t\d{6})(?:_(\d{3})_l1b)?|(f\d{6}t\d\dp\d\dr\d\d)")
_LEVEL_2 = {"rfl", "corr", "h2o", "l2", "l2a", "l2b", "refl", "reflectance", "unc", "uncert", "ch4", "cmf", "mask"}
_ROLES = {
    Role.GLT: {"glt"},
    Role.IGM: {"igm"},
    Role.LOC: {"loc"},
    Role.OBS: {"obs"},
    Role.RADIANCE: {"rdn", "img", "radiance", "rad"},
}
_GAIN_WORDS = {"gain", "gains"}
_GAIN_SUFFIXES = (None, "gain", "gains", "txt", "csv", "asc")
_MADE_PREFIX = "arr"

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
    return line_id(name + "_l1b") == name


def start_time(line: str) -> datetime | None:
    """AVIRIS Classic ids hold only a date; None if the digits are no date."""
    try:
        if line[7] == "t":
            return datetime.strptime(line[1:7], "%y%m%d").replace(hour=18, tzinfo=UTC)
        clock = timedelta(hours=int(line[12:14]), minutes=int(line[14:16]), seconds=int(line[16:18]))
        return datetime.strptime(line[3:11], "%Y%m%d").replace(tzinfo=UTC) + clock
    except ValueError:
        return None


def made_id(start: datetime) -> str:
    """For a cube that has only a time, in UTC."""
    return f"{_MADE_PREFIX}{start:%Y%m%dt%H%M%S}"


def has_time_of_day(line: str) -> bool:
    """An AVIRIS Classic id has none, and nor has one that was made from a date alone."""
    return line[7] != "t" and not (line.startswith(_MADE_PREFIX) and line.endswith(f"t{DATE_ONLY_HOUR}0000"))


def is_archive(name: str) -> bool:
    return name.lower().endswith(ARCHIVE_SUFFIXES)


def is_header(name: str) -> bool:
    return name.lower().endswith(".hdr")


def is_netcdf(name: str) -> bool:
    return name.lower().endswith(".nc")


def is_hidden(path: str) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" or part.endswith(".zarr") for part in path.split("/"))


def stem(path: str) -> str:
    """What a header and its data file have in common."""
    if is_header(path):
        path = path[:-4]
    return path[:-4] if path.lower().endswith(_DATA_SUFFIXES) else path


def words(path: str) -> list[str]:
    return re.split(r"[_.\- ]+", stem(path).rsplit("/", 1)[-1].lower())


def is_level_2(path: str) -> bool:
    return bool(_LEVEL_2 & set(words(re.sub(r"\d{8}t\d{6}", "_", path.lower()))))


def _suffix(path: str) -> str | None:
    """Other than that of an ENVI header or data file."""
    found = re.search(r"\.([a-z]\w{0,9})$", stem(path).rsplit("/", 1)[-1].lower())
    return found[1] if found else None


def _is_gain_file(path: str) -> bool:
    return _suffix(path) in _GAIN_SUFFIXES and bool(_GAIN_WORDS & set(words(path)))


def may_be_used(path: str) -> bool:
    """False for hidden files, L2 and documents, which are not worth opening."""
    is_raster = _suffix(path) in (None, "nc", "rdn", *Role)
    return (is_raster or _is_gain_file(path)) and not is_hidden(path) and not is_level_2(path)


def role(path: str) -> Role | None:
    """Only a hint: what a file holds decides."""
    if not may_be_used(path):
        return None
    if _is_gain_file(path):
        return Role.GAIN
    return next((name for name, marks in _ROLES.items() if marks & set(words(path))), None)
