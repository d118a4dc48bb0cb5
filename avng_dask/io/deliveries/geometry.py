"""The order and validity of obs and loc bands."""

from __future__ import annotations

import re
from enum import IntEnum

import numpy as np

from avng_dask.io.rasters.header import Header


class Obs(IntEnum):
    """Bands of `obs`, in JPL's order. Metres, degrees, hours and AU."""

    PATH_LENGTH = 0
    VIEW_AZIMUTH = 1
    VIEW_ZENITH = 2
    SUN_AZIMUTH = 3
    SUN_ZENITH = 4
    PHASE = 5
    SLOPE = 6
    ASPECT = 7
    COSINE_I = 8
    UTC_HOURS = 9
    EARTH_SUN_DISTANCE = 10


NEEDED_OBS = 5
"""The first bands of `Obs`, without which a pixel cannot be corrected."""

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


def obs_order(header: Header) -> tuple[int | None, ...]:
    """By name where the names say it all, otherwise JPL's order unless a name contradicts it."""
    count, found = header.integer("bands"), find_obs_bands(_band_names(header))
    if None not in found[:NEEDED_OBS]:
        return found
    if count not in (10, 11):
        raise header.error(f"obs needs 10 or 11 bands, or bands named as JPL names them; it has {count}")
    if any(index not in (None, usual) for usual, index in enumerate(found)):
        raise header.error("the band names are not in JPL's order, and not all of them are recognised")
    return tuple(band if band < count else None for band in range(len(Obs)))


def loc_order(header: Header) -> tuple[int | None, ...]:
    """Longitude or easting, latitude or northing, elevation."""
    if header.integer("bands") != 3:
        raise header.error(f"loc and igm need 3 bands, not {header.integer('bands')}")
    found = _find(_LOC_NAMES, _band_names(header))
    return (0, 1, 2) if None in found else found


def usable_geometry(obs: np.ndarray, latitude: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """False for no data, declared or not. `obs` is (rows, band, samples)."""
    return (
        (obs[:, Obs.PATH_LENGTH] > 0)
        & (obs[:, Obs.PATH_LENGTH] < 5e7)
        & (obs[:, Obs.SUN_ZENITH] >= 0)
        & (obs[:, Obs.SUN_ZENITH] < 90)
        & (abs(obs[:, Obs.VIEW_ZENITH]) < 90)
        & (abs(obs[:, Obs.SUN_AZIMUTH]) <= 720)
        & (abs(obs[:, Obs.VIEW_AZIMUTH]) <= 720)
        & np.isfinite(latitude)
        & (elevation > -600)
        & (elevation < 9100)
    )
