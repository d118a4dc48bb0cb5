"""The text files of the ECOSTRESS (earlier ASTER) and USGS libraries. Each reader gives None for other files."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.spectrum import Spectrum, check_whole, data_columns, stated_pairs
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import Row, number
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.spectra import Relevance, in_nanometres, without_fill
from avng_dask.storage.location import Location

_PAIR = re.compile(r"\s*[-+.,\dEe]+[\s,;]+[-+.,\dEe]+[\s,;]*")
_USGS_RECORD = re.compile(r"\s*(?P<library>\S+) +Record *= *\d+ *: *(?P<title>.*)")
_USGS_ENDING = re.compile(r"\s+(?P<instrument>\S+)\s+(?P<kind>AREF|RREF|RTGC|TRAN)\s*$")
_USGS_FOLDERS_UP = 2


class NoSpectrumError(AvngError):
    """The file is one of the USGS library's lists of wavelengths, widths or error bars."""


def read_ecostress(source: Source) -> list[Spectrum] | None:
    """A header of "Name: ..." lines, then wavelength and reflectance."""
    stated = stated_pairs(source.head, ":")
    if not {"name", "x units", "y units"} <= stated.keys():
        return None
    name, lines, unit = source.name, source.text.split("\n"), stated["y units"]
    if not re.search(r"refl", unit, re.IGNORECASE):
        raise AvngError(f"{name}: holds {unit[:40]!r}, not reflectance")
    units_line = next(index for index, line in enumerate(lines) if "y units" in line.lower())
    first = next((at for at in range(units_line, len(lines)) if _PAIR.fullmatch(lines[at])), len(lines))
    column, *others = data_columns(lines, first, name)
    if others:
        raise AvngError(f"{name}: has more than the two columns of an ECOSTRESS file")
    in_nanometres(column.wavelength, name, stated["x units"])  # refuses wavenumbers
    check_whole(sum(bool(line.strip()) for line in lines[first:]), stated.get("number of x values", ""), name)
    return [Spectrum.of_column(column, stated["name"] or source.stem, "ECOSTRESS", titles.stated_divisor(unit))]


def _usgs_name(title: str, source: Source) -> str:
    if (ending := _USGS_ENDING.search(title)) and ending["kind"] == "TRAN":
        raise AvngError(f"{source.name}: holds transmission, not reflectance")
    return " ".join(_USGS_ENDING.sub("", title).split()) or source.stem


def read_usgs_columns(source: Source) -> list[Spectrum] | None:
    """Versions 5 and 6: a preamble, a rule, the title, its history, then wavelength, reflectance and deviation."""
    rule = next((index for index, line in enumerate(source.head) if re.fullmatch(r"\s*-{10,}\s*", line)), None)
    if rule is None or not any("USGS Digital Spectral Library" in line for line in source.head[:rule]):
        return None
    lines = re.sub(r"\*{3,}", " NaN", source.text).split("\n")  # stars stand for a deleted number
    title, first = next(((at, at + 2) for at in range(rule + 1, len(lines)) if lines[at].strip()), (rule, rule))
    value, *rest = data_columns(lines, first, source.name)
    spectrum = Spectrum.of_column(value, _usgs_name(lines[title], source), "USGS splib06", 1)
    spread = np.where(rest[0].values > 0, rest[0].values, np.nan) if rest else None  # zero means not measured
    return [dataclasses.replace(spectrum, spread=spread, relevance=Relevance.TARGET)]


def _record_values(source: Source) -> np.ndarray:
    lines = [(at, line) for at, line in enumerate(source.text.split("\n"), 1) if line.strip()][1:]
    return without_fill(np.array([number(Row(at, [line.strip()]), 0, source.name) for at, line in lines]))


def _wavelength_files(folder: Location) -> list[Location]:
    """The nearest files of wavelengths. The library keeps them one or two folders above its spectra."""
    for _ in range(_USGS_FOLDERS_UP + 1):
        if names := [name for name in folder.files(depth=1) if re.search(r"wave(length)?s.*\.txt$", name, re.I)]:
            return [folder / name for name in sorted(names)]
        folder = folder.parent
    return []


def _usgs_wavelengths(source: Source, title: str, channels: int) -> np.ndarray:
    """The wavelengths, in um, of the instrument that measured a version 7 record of so many `channels`."""
    fitting = {}
    for file in _wavelength_files(source.file.parent):
        other = Source(file)
        if _USGS_RECORD.match(other.text) and len(values := _record_values(other)) == channels:
            fitting[file.name] = values
    if ending := _USGS_ENDING.search(title):  # ASDFRa was measured by the ASD, and BECKb by the BECK
        fitting = {name: values for name, values in fitting.items() if ending["instrument"][:3] in name} or fitting
    if not fitting:
        raise AvngError(
            f"{source.name}: a USGS spectrum needs the library's Wavelengths file of {channels} channels, "
            "in its folder or the one above"
        )
    first, *others = fitting.values()
    if any(not np.array_equal(first, other, equal_nan=True) for other in others):
        raise AvngError(f"{source.name}: its wavelengths may be those of {' or '.join(fitting)}; keep only one there")
    return first


def read_usgs_record(source: Source) -> list[Spectrum] | None:
    """Version 7: a title and one column, with the wavelengths in a file of their own."""
    record = _USGS_RECORD.match(source.text)
    if not record:
        return None
    if re.match(r"wave(length|number)|bandpass|resolution|error ?bars", record["title"], re.IGNORECASE):
        held = record["title"].strip()[:40]
        raise NoSpectrumError(f"{source.name}: this USGS record is no spectrum, but {held!r}")
    values = _record_values(source)
    wavelength = _usgs_wavelengths(source, record["title"], len(values))
    order = np.argsort(wavelength)[: np.isfinite(wavelength).sum()]
    if not len(order):
        raise AvngError(f"{source.name}: holds no valid measurement")
    name = _usgs_name(record["title"], source)
    return [Spectrum(name, "USGS splib07", "column 1", in_nanometres(wavelength[order], source.name), values[order])]
