"""The order of obs and loc bands."""

from __future__ import annotations

import re

from avng_dask.raster.formats.envi_header import Header
from avng_dask.raster.line import Obs

NEEDED_OBS = 5
"""The first bands of `Obs`, without which a pixel cannot be corrected."""

OBS_BAND_COUNTS = (10, 11)
LOC_BANDS = 3
GLT_BANDS = 2

_OBS_NAMES = (
    r"path|range",
    r"(sensor|view|observer).*az|^vaa",
    r"(sensor|view|observer).*zen|^vza",
    r"(sun|solar).*az|^saa",
    r"(sun|solar).*zen|^sza",
    r"phase",
    r"slope",
    r"aspect",
    r"cos",
    r"utc|time",
    r"earth.*sun|sun.*dist",
)
_LOC_NAMES = (r"^lon|east|^x\b", r"^lat|north|^y\b", r"elev|alt|height|^z\b")


def find_obs_bands(names: list[str]) -> tuple[int | None, ...]:
    """Where each `Obs` band is among `names`."""
    return _find(_OBS_NAMES, names)


def _find(patterns: tuple[str, ...], names: list[str]) -> tuple[int | None, ...]:
    plain = [name.split("(")[0].strip().lower() for name in names]
    matches = ([index for index, name in enumerate(plain) if re.search(pattern, name)] for pattern in patterns)
    return tuple(found[0] if len(found) == 1 else None for found in matches)


def _band_names(header: Header) -> list[str]:
    names = [name for name in re.sub(r"\([^()]*\)", "", header.fields.get("band names", "")).split(",") if name.strip()]
    return names if len(names) == header.integer("bands") else []


def names_obs_bands(header: Header) -> bool:
    return None not in find_obs_bands(_band_names(header))[:NEEDED_OBS]


def names_loc_bands(header: Header) -> bool:
    return None not in _find(_LOC_NAMES, _band_names(header))


def obs_order(header: Header) -> tuple[int | None, ...]:
    """By name where the names say it all, otherwise JPL's order unless a name contradicts it."""
    count, found = header.integer("bands"), find_obs_bands(_band_names(header))
    if None not in found[:NEEDED_OBS]:
        return found
    if count not in OBS_BAND_COUNTS:
        raise header.error(f"obs needs 10 or 11 bands, or bands named as JPL names them; it has {count}")
    if any(index not in (None, usual) for usual, index in enumerate(found)):
        raise header.error("the band names are not in JPL's order, and not all of them are recognised")
    return tuple(band if band < count else None for band in range(len(Obs)))


def loc_order(header: Header) -> tuple[int | None, ...]:
    """Longitude or easting, latitude or northing, elevation."""
    if header.integer("bands") != LOC_BANDS:
        raise header.error(f"loc and igm need 3 bands, not {header.integer('bands')}")
    found = _find(_LOC_NAMES, _band_names(header))
    return (0, 1, 2) if None in found else found
