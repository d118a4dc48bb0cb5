"""The AOD and water vapour in a row of a user's table, with every column or title that gives a unit or wavelength."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from avng_dask.errors import AvngError
from avng_dask.formats.field.photometers import REFERENCE_NM, SAME_CHANNEL_NM, aod_at_550, aod_by_exponent
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.tables import key

_AOD = re.compile(r"(?:total)?(?:ao[dt]|aerosoloptical(?:depth|thickness))(?:at)?(\d*)(?:nm|um|m|microns?)?")
_WATER = re.compile(r"(?:(?:total)?column)?(?:precipitablewater(?:vapou?r)?|watervapou?r|pwv?|[ic]wv|tcwv)(?P<unit>.*)")
_SPECTRAL = {"reflectance": r"(surface)?refl(ectance)?(%|percent)?", "rrs": r"(rrs|remotesensingreflectance)(1?sr1?)?"}
_TO_G_CM2 = {"gcm2": 1.0, "gcm": 1.0, "cm": 1.0, "mm": 0.1, "kgm2": 0.1, "kgm": 0.1}
_FILL_BELOW = -90
_LOWEST, _HIGHEST = -0.05, 8
_MICRONS_BELOW = 5
_PHOTOMETER_NM = (300, 2500)
QUANTITIES = ("reflectance", "rrs", "aod550", "water_vapour")


@dataclass(frozen=True)
class Meaning:
    """Of a column's title, or of a cell in the `quantity` column."""

    quantity: str
    nm: float | None = None
    unit: str = ""


def wavelength_in(text: str) -> float | None:
    """In nm, from text such as "870", "AOD_870nm" or "0.87 um"."""
    found = re.search(r"\d*[.,]?\d+", text)
    value = as_number(found[0]) if found else None
    if not value or not found:
        return None
    if re.fullmatch(r"0\d+", found[0]):  # MODIS writes 0.55 um as 055
        value = float(f"0.{found[0][1:]}")
    return round(value * 1000, 3) if value < _MICRONS_BELOW else value


def meaning(text: str) -> Meaning | None:
    plain = key(text)
    for quantity, pattern in _SPECTRAL.items():
        if re.fullmatch(pattern, plain):
            return Meaning(quantity, unit="%" if re.search("%|percent", plain) else "")
    if _AOD.fullmatch(plain):
        return Meaning("aod550", nm=wavelength_in(text))
    if (water := _WATER.fullmatch(plain)) and not titles.is_statistic(text) and "unit" not in plain:
        return Meaning("water_vapour", unit=water["unit"])
    return None


def _in_range(quantity: str, value: float, where: str) -> float:
    if value < _FILL_BELOW:
        return math.nan
    if value < _LOWEST or value > _HIGHEST:
        raise AvngError(f"{where}: {quantity} {value:g} is out of range")
    return value


def water_vapour(value: float, own_unit: str, row_unit: str, where: str) -> tuple[float, str]:
    """In g/cm2, and the unit that it was in."""
    if own_unit and row_unit in _TO_G_CM2 and _TO_G_CM2.get(own_unit) != _TO_G_CM2[row_unit]:
        raise AvngError(f"{where}: water vapour is in {own_unit!r} by its title, and in {row_unit!r} by its row")
    unit = own_unit or row_unit or "gcm2"
    if unit not in _TO_G_CM2:
        raise AvngError(f"{where}: water vapour in {unit[:40]!r}; use g/cm2, cm, mm or kg/m2")
    value = math.nan if value < _FILL_BELOW else value * _TO_G_CM2[unit]
    if value > _HIGHEST:
        raise AvngError(f"{where}: the unit of water vapour {value:g} is ambiguous; add a 'unit' column that says mm")
    return _in_range("water_vapour", value, where), {"gcm2": "g/cm2", "kgm2": "kg/m2"}.get(unit, unit)


def aod(by_nm: dict[float, float], exponent: float, where: str) -> float:
    """At 550 nm: as given there, else between two channels, else from one by its Angstrom exponent."""
    known = {nm: value for nm, value in by_nm.items() if math.isfinite(_in_range("AOD", value, where))}
    if odd := [nm for nm in by_nm if not _PHOTOMETER_NM[0] <= nm <= _PHOTOMETER_NM[1]]:
        raise AvngError(f"{where}: an AOD cannot be at {odd[0]:g} nm; title the column like 'aod550'")
    if REFERENCE_NM in known:
        return known[REFERENCE_NM]
    if len(known) != 1:
        return aod_at_550(known)
    ((nm, value),) = known.items()
    if math.isfinite(moved := aod_by_exponent(value, nm, exponent)):
        return moved
    if abs(nm - REFERENCE_NM) <= SAME_CHANNEL_NM:
        return value
    if len(by_nm) > 1:  # the other channels failed in this row
        return math.nan
    raise AvngError(
        f"{where}: the AOD is at {nm:g} nm, not 550; add a second wavelength, or an 'angstrom' column of exponents"
    )
