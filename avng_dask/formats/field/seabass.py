"""NASA's SeaBASS files of remote-sensing reflectance."""

from __future__ import annotations

import math
import re

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.spectrum import Fix, Spectrum
from avng_dask.formats.tables.cells import Row, degrees, number, time_parser
from avng_dask.formats.tables.sniffer import Source


def read_seabass(source: Source) -> list[Spectrum] | None:
    """A spectrum to a row (Rrs412, Rrs443, ...), or one down a `wavelength` column. None for any other file."""
    text, name = source.text, source.name
    if "/begin_header" not in text[:2000].lower():
        return None
    end = re.search(r"/end_header.*\n", text, re.IGNORECASE)
    if not end:
        raise AvngError(f"{name}: /end_header is missing; is the file cut off?")
    pairs = re.findall(r"^\s*/(\w+)\s*=(.*)$", text[: end.start()], re.MULTILINE)
    header = {key.lower(): re.sub(r"\[\w+\]", "", value).strip(" \t,") for key, value in pairs}
    fields, units = ([item.strip() for item in header.get(key, "").lower().split(",")] for key in ("fields", "units"))
    lines = enumerate(text[end.end() :].split("\n"), text.count("\n", 0, end.end()) + 1)
    rows = [
        Row(at, re.split(r"\s*[,;]\s*|\s+", line.strip())) for at, line in lines if line.strip()[:1] not in ("", "!")
    ]
    for row in rows:
        if len(row.cells) < len(fields) or any(row.cells[len(fields) :]):
            raise AvngError(f"{name}: line {row.line} has {len(row.cells)} values for {len(fields)} fields")
    bands = {float(found[1]): i for i, field in enumerate(fields) if (found := re.fullmatch(r"rrs(\d+\.?\d*)", field))}
    columns = [*bands.values()] or ([fields.index("rrs")] if {"rrs", "wavelength"} <= set(fields) else [])
    if not columns or not rows:
        raise AvngError(f"{name}: this SeaBASS file holds no Rrs")
    if len(units) == len(fields) and (odd := {units[i] for i in columns} - {"1/sr", "sr^-1", "sr-1"}):
        raise AvngError(f"{name}: Rrs must be in 1/sr, not {odd.pop()!r}")
    missing = {number(Row(0, [header.get(key, "")]), 0, name) for key in ("missing", "below_detection_limit")}

    def rrs(row: Row, column: int) -> float:
        value = number(row, column, name)
        return math.nan if value in missing or value < -1 else value

    def spectrum(row: Row, wavelength: list[float], values: list[float]) -> Spectrum:
        own = dict(zip(fields, row.cells, strict=False))
        if {"year", "month", "day"} <= own.keys():
            own.setdefault("date", f"{own['year']}-{own['month']}-{own['day']}")
        if {"hour", "minute"} <= own.keys():
            own.setdefault("time", f"{own['hour']}:{own['minute']:0>2}:{own.get('second', '0'):0>2}")
        usual = {"lat": "north_latitude", "lon": "east_longitude", "date": "start_date", "time": "start_time"}
        place = Row(row.line, [own.get(field, header.get(key, "")) for field, key in usual.items()])
        when = time_parser([], name, None)(" ".join(place.cells[2:]), row.line)
        station, order = own.get("station") or header.get("station") or source.file.name, np.argsort(wavelength)
        fix = Fix(degrees(place, 0, name, 90), degrees(place, 1, name, 360), when)
        return Spectrum(
            station, "SeaBASS", "Rrs", np.array(wavelength)[order], np.array(values)[order], quantity="rrs", fix=fix
        )

    if bands:
        return [spectrum(row, list(bands), [rrs(row, column) for column in columns]) for row in rows]
    wavelength = [number(row, fields.index("wavelength"), name) for row in rows]
    if len(set(wavelength)) < len(wavelength):
        raise AvngError(f"{name}: its wavelengths repeat; give one spectrum to a file")
    return [spectrum(rows[0], wavelength, [rrs(row, columns[0]) for row in rows])]
