"""Field spectrometers' files, with their GPS fixes. Each reader gives None for a file of another format."""

from __future__ import annotations

import dataclasses
import math
import re
import struct
from datetime import UTC, datetime

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.spectrum import Fix, Spectrum, check_whole, data_columns, stated_pairs
from avng_dask.formats.tables.cells import MIN_ROWS, Row, as_number, degrees, number, time_parser
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.spectra import Relevance, in_nanometres

_DAY_SECONDS = 86400
_SECONDS_PER_DEGREE = 240
_ASD_EXPORT_MARK = re.compile(r"Text conversion of header file|ASD spectrum file")
_FIRST_GPS_YEAR = 1990
_ASD_HEADER_BYTES = 484
_ASD_FORMATS = {0: "<f4", 2: "<f8"}
_RAW, _REFLECTANCE = 0, 1
_SIG_COLUMNS = ("wavelength", "reference", "target", "reflectance")
_NO_TIME = "the file has no time in UTC, since it lacks a GPS fix or its date is ambiguous"


def _nmea_degrees(text: str, limit: int) -> float:
    """Signed degrees from degrees and minutes run together, as in 11121.2335W. NaN if there is no fix."""
    digits, letter = re.search(r"\d{3,5}\.\d+", text), re.search("[NSEW]", text)
    if not (digits and letter):
        return math.nan
    whole, minutes = divmod(float(digits[0]), 100)
    angle = whole + minutes / 60
    if minutes >= 60 or not 0 < angle <= limit:
        return math.nan
    return -angle if letter[0] in "SW" else angle


def _utc_time(own_clock: float, gps_clock: str, longitude: float) -> float | None:
    """POSIX seconds. GPS gives the time of day; the instrument's clock, taken to be about local, gives the day."""
    found = re.fullmatch(r"(\d\d?):?([0-5]\d):?([0-5]\d)(\.\d*)?", gps_clock.strip())
    if not found or not math.isfinite(longitude):
        return None
    of_day = 3600 * int(found[1]) + 60 * int(found[2]) + int(found[3])
    roughly = own_clock - longitude * _SECONDS_PER_DEGREE
    return of_day + _DAY_SECONDS * round((roughly - of_day) / _DAY_SECONDS)


# ASD: the binary file, and ViewSpec's text export


def is_asd_binary(data: bytes) -> bool:
    return bool(re.match(rb"ASD|as[d2-9]", data)) and b"\0\0" in data[:_ASD_HEADER_BYTES]


def _asd_reflectance(data: bytes, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths in nm, and the target over its white reference, which follows it from version 2 on."""
    try:
        kind, first, step, data_format, channels = struct.unpack_from("<B4xffB4xH", data, 186)
        if kind not in (_RAW, _REFLECTANCE) or data_format not in _ASD_FORMATS:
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


def read_asd_binary(source: Source) -> list[Spectrum] | None:
    if not is_asd_binary(source.data):
        return None
    wavelength, values = _asd_reflectance(source.data, source.name)
    return [Spectrum(source.stem, "ASD binary", "target over white reference", wavelength, values, divisor=None)]


def _asd_fix(header: str) -> Fix:
    """The fix in an export's header, which says S0, E0 and 1970 if there was no receiver."""
    stated = dict(re.findall(r"GPS-(\w+) is (.*)", header))
    latitude, longitude = _nmea_degrees(stated.get("Latitude", ""), 90), _nmea_degrees(stated.get("Longitude", ""), 180)
    try:
        when = datetime.strptime(stated.get("UTC", "").strip(), "%a %b %d %H:%M:%S %Y").replace(tzinfo=UTC)
    except ValueError:
        return Fix(latitude, longitude)
    return Fix(latitude, longitude, when.timestamp() if when.year >= _FIRST_GPS_YEAR else None)


def read_asd_export(source: Source) -> list[Spectrum] | None:
    """A text export with its header. Without one, it is read as a plain table."""
    if not any(map(_ASD_EXPORT_MARK.search, source.head)):
        return None
    lines = source.text.split("\n")
    first = next((index for index, line in enumerate(lines) if re.match(r'\W*Wavelength"?\s*[\s,;]', line)), None)
    if first is None:
        raise AvngError(f"{source.name}: this ASD export has no 'Wavelength' column; export it with the x axis")
    header = "\n".join(lines[:first])
    if other := re.search(r"Spectrum file is ((?:ir)?radiance|transmittance|absorbance)", header, re.IGNORECASE):
        raise AvngError(f"{source.name}: this ASD export holds {other[1].lower()}, not reflectance")
    columns = data_columns(lines, first, source.name)
    fix = _asd_fix(header) if len(columns) == 1 else Fix()
    return [
        dataclasses.replace(Spectrum.of_column(column, column.title, "ASD text export"), fix=fix) for column in columns
    ]


# Spectra Vista's .sig and Spectral Evolution's .sed, whose headers give the reference's value and then the target's


def _line_of(source: Source, pattern: str) -> int | None:
    return next((index for index, line in enumerate(source.head) if re.fullmatch(pattern, line, re.IGNORECASE)), None)


def _of_target(value: str) -> str:
    """The second half of a header's value, which may itself hold commas."""
    parts = value.split(",")
    return ",".join(parts[len(parts) // 2 :]).strip()


def _fix(source: Source, latitude: float, longitude: float, own_clock: str, gps_clock: str, usual: str | None) -> Fix:
    """A fix with its time in UTC. The instrument's own clock has no zone, so without GPS there is no time."""
    try:
        own = time_parser([own_clock], source.name, source.date_order, usual)(own_clock, 0)
    except AvngError:  # the spectrum is still good, and a table can give its time
        return Fix(latitude, longitude)
    return Fix(latitude, longitude, _utc_time(own, gps_clock, longitude))


def _with_fix(spectrum: Spectrum, fix: Fix) -> Spectrum:
    return dataclasses.replace(spectrum, fix=fix, notes=(_NO_TIME,) if fix.time is None else ())


def read_sig(source: Source) -> list[Spectrum] | None:
    """A Spectra Vista (SVC) file: wavelength, reference, target and reflectance in percent."""
    start = _line_of(source, r"\W*data\s*=\W*")
    if _line_of(source, r"\W*Spectra Vista.*") is None:
        return None
    if start is None:
        raise AvngError(f"{source.name}: this SVC file has no 'data=' line; is it cut off?")
    name, stated = source.name, stated_pairs(source.head[:start], "=")
    lines = enumerate(source.text.split("\n")[start + 1 :], start + 2)
    rows = [Row(at, line.split()) for at, line in lines if line.strip()]
    for row in rows:
        if len(row.cells) != len(_SIG_COLUMNS):
            raise AvngError(f"{name}: line {row.line} has {len(row.cells)} values, where an SVC file has 4")
    if len(rows) < MIN_ROWS:
        raise AvngError(f"{name}: this SVC file holds no spectrum; is it cut off?")
    wavelength, percent = (
        np.array([number(row, _SIG_COLUMNS.index(title), name) for row in rows])
        for title in ("wavelength", "reflectance")
    )
    # Where the detectors overlap, the earlier one is kept.
    advances = wavelength > np.fmax.accumulate(np.r_[0, wavelength[:-1]])
    if advances.mean() <= 0.5:
        raise AvngError(f"{name}: the wavelengths do not run in one direction; is it two spectra?")
    wavelength = in_nanometres(wavelength[advances], name)
    spectrum = Spectrum(source.stem, "SVC .sig", "column 4", wavelength, percent[advances] / 100, divisor=100)
    target = {field: _of_target(value) for field, value in stated.items()}
    latitude, longitude = _nmea_degrees(target.get("latitude", ""), 90), _nmea_degrees(target.get("longitude", ""), 180)
    clock = target.get("time", "")
    usual = "month-first" if re.search("[AP]M", clock) else None  # it follows the computer's country
    return [_with_fix(spectrum, _fix(source, latitude, longitude, clock, target.get("gpstime", ""), usual))]


def _sed_degrees(text: str, name: str, limit: int) -> float:
    try:
        return degrees(Row(0, [text]), 0, name, limit) if as_number(text) != 0 else math.nan
    except AvngError:  # words, for want of a fix
        return math.nan


def read_sed(source: Source) -> list[Spectrum] | None:
    """A Spectral Evolution file, of whose columns only the reflectance is taken."""
    start = _line_of(source, r"\W*Data:\W*")
    if start is None:
        return None
    name, stated = source.name, stated_pairs(source.head[:start], ":")
    if not {"instrument", "measurement"} <= stated.keys():
        return None
    lines = source.text.split("\n")
    columns = data_columns(lines, start + 1, name)
    ratios = [column for column in columns if re.match(r"reflect|tgt\W*/\W*ref", column.title, re.IGNORECASE)]
    if not ratios:
        held = ", ".join(repr(column.title) for column in columns)
        raise AvngError(f"{name}: this Spectral Evolution file holds no reflectance, only {held}")
    check_whole(sum(bool(line.strip()) for line in lines[start + 2 :]), stated.get("channels", ""), name)
    # "Reflect." is corrected for the panel, and "Tgt./Ref." is not.
    best = min(ratios, key=lambda column: column.title.lower().startswith("tgt"))
    spectrum = Spectrum.of_column(best, source.stem, "Spectral Evolution .sed")
    latitude = _sed_degrees(stated.get("latitude", ""), name, 90)
    longitude = _sed_degrees(stated.get("longitude", ""), name, 180)
    clock = f"{_of_target(stated.get('date', ''))} {_of_target(stated.get('time', ''))}"
    fix = _fix(source, latitude, longitude, clock, _of_target(stated.get("gps time", "")), "month-first")
    return [_with_fix(dataclasses.replace(spectrum, relevance=Relevance.TARGET), fix)]
