"""Field spectra: ASD binary, plain columns (ASD's text export is one), and SeaBASS."""

from __future__ import annotations

import math
import re
import struct

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.io import limits
from avng_dask.io.location import Location
from avng_dask.io.text.cells import degrees, number
from avng_dask.io.text.decoding import decode, read_limited
from avng_dask.io.text.spectra import spectrum_table
from avng_dask.io.text.tables import Row, split_rows, workbook_sheets
from avng_dask.io.text.times import time_parser
from avng_dask.validation.observation import Observation

_ASD_HEADER_BYTES = 484
_ASD_FORMATS = {0: "<f4", 2: "<f8"}
_ASD_RAW, _ASD_REFLECTANCE = 0, 1


def is_asd(data: bytes) -> bool:
    return bool(re.match(rb"ASD|as[d2-9]", data)) and b"\0\0" in data[:_ASD_HEADER_BYTES]


def _read_asd(data: bytes, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The target over its white reference, which follows it in the file from version 2 on."""
    try:
        kind, first, step, data_format, channels = struct.unpack_from("<B4xffB4xH", data, 186)
        if kind not in (_ASD_RAW, _ASD_REFLECTANCE) or data_format not in _ASD_FORMATS:
            raise AvngError(f"{name}: this ASD file holds radiance or other data, not reflectance")
        values = np.frombuffer(data, _ASD_FORMATS[data_format], channels, _ASD_HEADER_BYTES)
        if data[:3] != b"ASD":
            after = _ASD_HEADER_BYTES + values.nbytes
            has_reference, comment_bytes = struct.unpack_from("<h16xH", data, after)
            if not has_reference:
                raise AvngError(f"{name}: this ASD file has no white reference, so it gives no reflectance")
            reference = np.frombuffer(data, values.dtype, channels, after + 20 + comment_bytes)
            values = values / np.where(reference != 0, reference, np.nan)
    except (struct.error, ValueError):
        raise AvngError(f"{name}: this ASD file is cut off") from None
    if channels < 3 or not (100 < first < 3000 and 0 < step < 50):
        raise AvngError(f"{name}: this ASD file's header is damaged")
    return first + step * np.arange(channels), values


def read_bare_spectrum(file: Location, quantity: str | None = None, percent: bool = False) -> Observation:
    data, name = read_limited(file, limits.FIELD_FILE_BYTES), str(file)
    if is_asd(data):
        wavelength, values = _read_asd(data, name)
        spread, title = np.full(len(values), np.nan), ""
    elif is_seabass(text := decode(data)):
        if len(found := read_seabass(text, file)) != 1:
            raise AvngError(f"{name}: holds {len(found)} spectra; give it directly and not through a table")
        return found[0]
    else:
        rows = workbook_sheets(data, name)[0] if data.startswith(b"PK\x03\x04") else split_rows(text, name)
        wavelength, values, spread, title = spectrum_table(rows, name)
    if not np.isfinite(values).any():
        raise AvngError(f"{name}: holds no valid measurement")
    quantity, typical = quantity or ("rrs" if "rrs" in title else "reflectance"), float(np.nanmedian(values))
    # Cells that carry their own % sign have been divided already.
    if (percent or "%" in title or "percent" in title) and not re.search(rb"\d ?%", data):
        values, spread = values / 100, spread / 100
    elif typical > (0.2 if quantity == "rrs" else 1.5):
        raise AvngError(
            f"{name}: the unit of values near {typical:.3g} is ambiguous; if percent, put % in the column's title"
        )
    columns = {"values": values.tolist(), "wavelength": wavelength.tolist(), "spread": spread.tolist()}
    return Observation(file.name.rsplit(".", 1)[0], quantity, "spectrum", file.name, **columns)


def is_seabass(text: str) -> bool:
    return "/begin_header" in text[:2000].lower()


def read_seabass(text: str, file: Location) -> list[Observation]:
    """A spectrum to a row (Rrs412, Rrs443, ...), or one down a `wavelength` column."""
    name, end = str(file), re.search(r"/end_header.*\n", text, re.IGNORECASE)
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

    def observation(row: Row, wavelength: list[float], values: list[float]) -> Observation:
        own = dict(zip(fields, row.cells, strict=False))
        if {"year", "month", "day"} <= own.keys():
            own.setdefault("date", f"{own['year']}-{own['month']}-{own['day']}")
        if {"hour", "minute"} <= own.keys():
            own.setdefault("time", f"{own['hour']}:{own['minute']:0>2}:{own.get('second', '0'):0>2}")
        usual = {"lat": "north_latitude", "lon": "east_longitude", "date": "start_date", "time": "start_time"}
        place = Row(row.line, [own.get(field, header.get(key, "")) for field, key in usual.items()])
        when = time_parser([], name, None)(" ".join(place.cells[2:]), row.line)
        station, order = own.get("station") or header.get("station") or file.name, np.argsort(wavelength)
        position = degrees(place, 0, name, 90), degrees(place, 1, name, 360)
        spectrum = np.array(values)[order].tolist(), np.array(wavelength)[order].tolist()
        return Observation(station, "rrs", "spectrum", file.name, *position, [when], *spectrum)

    if bands:
        return [observation(row, list(bands), [rrs(row, column) for column in columns]) for row in rows]
    wavelength = [number(row, fields.index("wavelength"), name) for row in rows]
    if len(set(wavelength)) < len(wavelength):
        raise AvngError(f"{name}: its wavelengths repeat; give one spectrum to a file")
    return [observation(rows[0], wavelength, [rrs(row, columns[0]) for row in rows])]
