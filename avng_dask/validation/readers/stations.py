"""A user's own table of stations or targets."""

from __future__ import annotations

import dataclasses
import math
import re

from avng_dask.errors import AvngError
from avng_dask.io.location import Location
from avng_dask.io.text.cells import degrees, number
from avng_dask.io.text.tables import Row, key
from avng_dask.io.text.times import time_parser
from avng_dask.validation.observation import SPECTRAL, Observation
from avng_dask.validation.readers.photometers import aod_at_550, aod_channels, column, find_header
from avng_dask.validation.readers.spectra import read_bare_spectrum

_UNIT = r"(deg.*|dd|wgs84|n|e)?"
_LATITUDE, _LONGITUDE = rf"lat(itude)?{_UNIT}", rf"(lon|long|lng|longitude){_UNIT}"
_QUANTITIES = {
    "reflectance": r"(surface)?refl(ectance)?%?",
    "rrs": r"rrs|remotesensingreflectance",
    "aod550": r"ao[dt](550(nm)?)?",
    "water_vapour": r"(watervapou?r|pwv?|precipitablewater)(?P<unit>.*)",
}
_TO_G_CM2 = {"": 1.0, "gcm2": 1.0, "gcm": 1.0, "cm": 1.0, "mm": 0.1, "kgm2": 0.1, "kgm": 0.1}


def _scalar(quantity: str, value: float, unit: str, where: str) -> float:
    if quantity == "water_vapour":
        if unit not in _TO_G_CM2:
            raise AvngError(f"{where}: water vapour in {unit!r}; use g/cm2, cm, mm or kg/m2")
        value *= _TO_G_CM2[unit]
        if value > 8:
            raise AvngError(
                f"{where}: the unit of water vapour {value:g} is ambiguous; add a 'unit' column that says mm"
            )
    if value < -0.05 or value > 8:
        raise AvngError(f"{where}: {quantity} {value:g} is out of range")
    return value


def read_table(rows: list[Row], file: Location, date_order: str | None) -> list[Observation] | None:
    header = find_header(rows, _LATITUDE, _LONGITUDE)
    if header is None:
        return None
    name, (index, keys) = str(file), header
    known: tuple[str, ...] = (
        r"(station|site|target)?(name|id)?",
        _LATITUDE,
        _LONGITUDE,
        "date(utc)?",
        "(date)?time(stamp)?(utc|gmt|z)?|utc",
    )
    known += "quantity|variable", "file(name)?|path|spectrum", "value", "units?"
    named = [title or "?" for title in keys]
    if twice := [pattern for pattern in known[1:] if sum(bool(re.fullmatch(pattern, title)) for title in named) > 1]:
        raise AvngError(f"{name}: two columns are titled '{rows[index].cell(column(named, twice[0]))}'")
    label, latitude, longitude, date, time, quantity, spectrum, value, unit = (
        column(named, pattern) for pattern in known
    )
    if date is None and time is None:
        raise AvngError(f"{name}: the table needs a 'time' column, in UTC or with its zone")
    body = [row for row in rows[index + 1 :] if row.cells != rows[index].cells and not row.cells[0].startswith("#")]
    body = [row for row in body if sum(map(bool, row.cells)) > 1]  # a lone cell is a note

    def when(row: Row) -> str:
        day = row.cell(date)
        return day if time is None else f"{re.sub('[T ]00:00:00$', '', day)} {row.cell(time)}".strip()

    parse, found = time_parser(map(when, body), name, date_order), []
    for row in body:
        where, title = f"{name}: line {row.line}", row.cell(label) or f"{file.name} line {row.line}"
        if any(row.cells[len(keys) :]):
            raise AvngError(f"{where} has more cells than the table has columns; is a comma unquoted?")
        position = degrees(row, latitude, name, 90), degrees(row, longitude, name, 360)
        times = [parse(when(row), row.line)] if when(row) else []
        stated = key(row.cell(quantity))
        kind = next((kind for kind, pattern in _QUANTITIES.items() if re.fullmatch(pattern, stated)), None)
        if stated and kind is None:
            raise AvngError(f"{where}: the quantity {row.cell(quantity)[:40]!r} is none of {', '.join(_QUANTITIES)}")
        if row.cell(spectrum):
            if kind not in (*SPECTRAL, None):
                raise AvngError(f"{where}: a file can give only reflectance or rrs here")
            percent = key(row.cell(unit)) in ("%", "percent") or stated.endswith("%")
            read = read_bare_spectrum(file.parent.resolve(row.cell(spectrum).replace("\\", "/")), kind, percent)
            found.append(
                dataclasses.replace(read, name=title, latitude=position[0], longitude=position[1], times=times)
            )
            continue
        if kind in SPECTRAL:
            raise AvngError(f"{where}: a spectrum needs its 'file'")
        cells = [(stated, value)] if kind else [(heading, i) for i, heading in enumerate(keys)]
        numbers = {
            scalar: (number(row, i, name), match.groupdict().get("unit") or key(row.cell(unit)))
            for heading, i in cells
            for scalar in ("aod550", "water_vapour")
            if (match := re.fullmatch(_QUANTITIES[scalar], heading))
        }
        if not kind and "aod550" not in numbers and (channels := aod_channels(keys)):
            numbers["aod550"] = aod_at_550({nm: number(row, i, name) for nm, i in channels.items()}), ""
        if not numbers or (kind and value is None):
            raise AvngError(
                f"{where}: give a 'file', a 'quantity' with its 'value', or an 'aod550' or 'water_vapour' column"
            )
        for scalar, (amount, units) in numbers.items():
            amount = math.nan if amount < -90 else _scalar(scalar, amount, units, where)
            if kind or math.isfinite(amount):
                found.append(Observation(title, scalar, "photometer", file.name, *position, times, [amount]))
    return found
