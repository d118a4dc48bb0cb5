"""The unit of each variable of a radiance Dataset, and how people spell it."""

from __future__ import annotations

import math
import re
import unicodedata

from avng_dask.raster.line import TO_STANDARD_UNITS, Obs

OBS_UNITS = dict.fromkeys(Obs, "degree") | {
    Obs.PATH_LENGTH: "m",
    Obs.COSINE_I: "1",
    Obs.UTC_HOURS: "h",
    Obs.EARTH_SUN_DISTANCE: "au",
}

_SPELLINGS = {
    "degree": r"deg(rees?)?|°",
    "degrees_north": r"deg(rees?)?([_ ]?n(orth)?)?|°n?",
    "degrees_east": r"deg(rees?)?([_ ]?e(ast)?)?|°e?",
    "m": r"m|met(er|re)s?",
    "h": r"h|hr|hours?",
    "au": r"au|ua|astronomical[_ ]units?",
    "nm": r"[nu]m|(nano|micro)met(er|re)s?|microns?",  # which of the two is told by size
    "1": r".*",
}
# Each factor of a spectral radiance, in the standard's uW, cm-2, nm-1 and sr-1.
_FACTORS = (
    {"uw": 1.0, "mw": 1e3, "w": 1e6},
    {"cm2": 1.0, "m2": 1e-4},
    {"nm": 1.0, "um": 1e-3, "micron": 1e-3},
    {"sr": 1.0},
)


def _plain(text: object) -> str:
    """Superscripts become digits, and either micro sign a u."""
    return unicodedata.normalize("NFKC", str(text)).strip().lower().replace("\u03bc", "u")


def means(spelt: object, unit: str) -> bool:
    return re.fullmatch(_SPELLINGS[unit], _plain(spelt)) is not None


def radiance_units(spelt: object) -> str | None:
    """Our own name for these units, if we have one."""
    words = re.findall(r"[a-z]+2?", re.sub(r"(\^|\*\*)?[-\u2212]?2", "2", _plain(spelt)))
    sizes = [[factor[word] for word in words if word in factor] for factor in _FACTORS]
    if len(words) != len(_FACTORS) or any(len(found) != 1 for found in sizes):
        return None
    size = math.prod(found[0] for found in sizes)
    return next((name for name, own in TO_STANDARD_UNITS.items() if math.isclose(own, size)), None)
