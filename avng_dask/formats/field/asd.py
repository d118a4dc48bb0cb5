"""ASD spectrometers: the binary file, and ViewSpec's text export with its header."""

from __future__ import annotations

import dataclasses
import re
import struct
from datetime import UTC, datetime

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field.gps import nmea_degrees
from avng_dask.formats.field.source import Source
from avng_dask.formats.field.spectrum import Fix, Spectrum, data_columns

_EXPORT_MARK = re.compile(r"Text conversion of header file|ASD spectrum file")
_FIRST_GPS_YEAR = 1990
_HEADER_BYTES = 484
_FORMATS = {0: "<f4", 2: "<f8"}
_RAW, _REFLECTANCE = 0, 1


def is_binary(data: bytes) -> bool:
    return bool(re.match(rb"ASD|as[d2-9]", data)) and b"\0\0" in data[:_HEADER_BYTES]


def _binary_values(data: bytes, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The target over its white reference, which follows it in the file from version 2 on."""
    try:
        kind, first, step, data_format, channels = struct.unpack_from("<B4xffB4xH", data, 186)
        if kind not in (_RAW, _REFLECTANCE) or data_format not in _FORMATS:
            raise AvngError(f"{name}: this ASD file holds radiance or other data, not reflectance")
        values = np.frombuffer(data, _FORMATS[data_format], channels, _HEADER_BYTES)
        if data[:3] != b"ASD":
            after = _HEADER_BYTES + values.nbytes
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


def read_binary(source: Source) -> list[Spectrum] | None:
    if not is_binary(source.data):
        return None
    wavelength, values = _binary_values(source.data, source.name)
    return [Spectrum(source.stem, "ASD binary", "target over white reference", wavelength, values, divisor=None)]


def _export_fix(header: str) -> Fix:
    """With no receiver, the header says S0, E0 and 1970."""
    stated = dict(re.findall(r"GPS-(\w+) is (.*)", header))
    latitude, longitude = nmea_degrees(stated.get("Latitude", ""), 90), nmea_degrees(stated.get("Longitude", ""), 180)
    try:
        when = datetime.strptime(stated.get("UTC", "").strip(), "%a %b %d %H:%M:%S %Y").replace(tzinfo=UTC)
    except ValueError:
        return Fix(latitude, longitude)
    return Fix(latitude, longitude, when.timestamp() if when.year >= _FIRST_GPS_YEAR else None)


def read_export(source: Source) -> list[Spectrum] | None:
    """An export without its header is a plain table."""
    if not any(map(_EXPORT_MARK.search, source.head)):
        return None
    lines = source.text.split("\n")
    first = next((index for index, line in enumerate(lines) if re.match(r'\W*Wavelength"?\s*[\s,;]', line)), None)
    if first is None:
        raise AvngError(f"{source.name}: this ASD export has no 'Wavelength' column; export it with the x axis")
    header = "\n".join(lines[:first])
    if other := re.search(r"Spectrum file is ((?:ir)?radiance|transmittance|absorbance)", header, re.IGNORECASE):
        raise AvngError(f"{source.name}: this ASD export holds {other[1].lower()}, not reflectance")
    columns = data_columns(lines, first, source.name)
    fix = _export_fix(header) if len(columns) == 1 else Fix()
    return [
        dataclasses.replace(Spectrum.of_column(column, column.title, "ASD text export"), fix=fix) for column in columns
    ]
