"""Spectra Vista's .sig and Spectral Evolution's .sed. Their headers give the reference's value, then the target's."""

from __future__ import annotations

import dataclasses
import math
import re

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field.gps import nmea_degrees, utc_time
from avng_dask.formats.field.source import Source
from avng_dask.formats.field.spectrum import Fix, Spectrum, check_whole, data_columns, stated_pairs
from avng_dask.formats.tables.cells import as_number, degrees, number
from avng_dask.formats.tables.spectra import Standing, in_nanometres
from avng_dask.formats.tables.tables import Row
from avng_dask.formats.tables.times import time_parser

_SIG_COLUMNS = ("wavelength", "reference", "target", "reflectance")
_SIG_MIN_CHANNELS = 3
_NO_TIME = "the file has no time in UTC, since it lacks a GPS fix or its date is ambiguous"


def _line_of(source: Source, pattern: str) -> int | None:
    return next((index for index, line in enumerate(source.head) if re.fullmatch(pattern, line, re.IGNORECASE)), None)


def _of_target(value: str) -> str:
    """The second half of a header's value, which may itself hold commas."""
    parts = value.split(",")
    return ",".join(parts[len(parts) // 2 :]).strip()


def _fix(source: Source, latitude: float, longitude: float, own_clock: str, gps_clock: str, usual: str | None) -> Fix:
    """The instrument's own clock has no zone, so without GPS there is no time."""
    try:
        own = time_parser([own_clock], source.name, source.date_order, usual)(own_clock, 0)
    except AvngError:  # the spectrum is still good, and a table can give its time
        return Fix(latitude, longitude)
    return Fix(latitude, longitude, utc_time(own, gps_clock, longitude))


def _with_fix(spectrum: Spectrum, fix: Fix) -> Spectrum:
    return dataclasses.replace(spectrum, fix=fix, notes=(_NO_TIME,) if fix.time is None else ())


def read_sig(source: Source) -> list[Spectrum] | None:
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
    if len(rows) < _SIG_MIN_CHANNELS:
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
    latitude, longitude = nmea_degrees(target.get("latitude", ""), 90), nmea_degrees(target.get("longitude", ""), 180)
    clock = target.get("time", "")
    usual = "month-first" if re.search("[AP]M", clock) else None  # it follows the computer's country
    return [_with_fix(spectrum, _fix(source, latitude, longitude, clock, target.get("gpstime", ""), usual))]


def _sed_degrees(text: str, name: str, limit: int) -> float:
    try:
        return degrees(Row(0, [text]), 0, name, limit) if as_number(text) != 0 else math.nan
    except AvngError:  # words, for want of a fix
        return math.nan


def read_sed(source: Source) -> list[Spectrum] | None:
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
    return [_with_fix(dataclasses.replace(spectrum, standing=Standing.PEER), fix)]
