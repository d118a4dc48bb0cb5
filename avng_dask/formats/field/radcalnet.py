"""RadCalNet's daily files: a column for each half hour, with the atmosphere, a spectrum, and then their errors."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import Interpretation, Observation
from avng_dask.formats.field.photometers import plausible_elevation
from avng_dask.formats.libraries.spectrum import Fix, Spectrum
from avng_dask.formats.tables.cells import Row, as_number, degrees, key, number
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.spectra import in_nanometres

_FORMAT = "RadCalNet"
_FILL_FROM = 9990
_OXYGEN_NM, _BESIDE_OXYGEN_NM = 760, (750, 780)
_OXYGEN_DIP = 0.9
"""Above the atmosphere, reflectance at 760 nm is about a quarter below its neighbours. On the ground it is level."""
_TOP_OF_ATMOSPHERE = "its reflectance is at the top of the atmosphere; the .input file of that day has the ground's"


@dataclass(frozen=True)
class _Day:
    """One site's file: AOD at 550 nm and water vapour (g cm-2) by time, and reflectance by time and wavelength (nm)."""

    site: str
    latitude: float
    longitude: float
    elevation: float
    times: np.ndarray
    aod550: np.ndarray
    water_vapour: np.ndarray
    wavelength: np.ndarray
    reflectance: np.ndarray
    """(time, wavelength), as is `spread`."""
    spread: np.ndarray
    is_top_of_atmosphere: bool


def _values(row: Row, count: int, name: str) -> np.ndarray:
    """The `count` numbers after a row's label, with NaN for fill."""
    if len(row.cells) != count + 1:
        raise AvngError(f"{name}: line {row.line} has {len(row.cells) - 1} values for {count} times; is it cut off?")
    values = np.array([number(row, index, name) for index in range(1, count + 1)])
    return np.where(abs(values) >= _FILL_FROM, np.nan, values)


def _times(stated: dict[str, Row], name: str) -> np.ndarray:
    clocks = stated["utc"]
    years, days = (_values(stated[label], len(clocks.cells) - 1, name) for label in ("year", "doyu"))
    try:
        moments = [
            datetime.strptime(f"{year:.0f} {day:.0f} {clock[:5].rstrip(':')}", "%Y %j %H:%M").replace(tzinfo=UTC)
            for year, day, clock in zip(years, days, clocks.cells[1:], strict=True)
        ]
    except ValueError:
        raise AvngError(f"{name}: line {clocks.line}: the Year, DOY(U) and UTC rows do not make times") from None
    return np.array([moment.timestamp() for moment in moments])


def _shows_oxygen(wavelength: np.ndarray, reflectance: np.ndarray) -> bool:
    """Whether any spectrum dips in the oxygen A band, as only those above the atmosphere do."""

    def at(nm: float) -> np.ndarray:
        return reflectance[:, abs(wavelength - nm).argmin()]

    return bool((at(_OXYGEN_NM) < _OXYGEN_DIP * np.minimum(*map(at, _BESIDE_OXYGEN_NM))).any())


def _read_day(source: Source) -> _Day | None:
    labels = {key(line.partition(":")[0]) for line in source.head}
    if not {"site", "doyu", "utc"} <= labels:
        return None
    name = source.name
    lines = enumerate(source.text.split("\n"), 1)
    between = r"[\s;]+" if re.search(r"(?m)^\W*UTC:[^,]*$", source.text) else r"[\s,]+"
    rows = [Row(at, cells) for at, line in lines if (cells := re.sub(between, " ", line.replace('"', "")).split())]
    # The first of each label is the measurement, and the second its error.
    stated = {key(row.cells[0]): row for row in reversed(rows) if row.cells[0].endswith(":")}
    spectral = [row for row in rows if as_number(row.cells[0]) is not None]
    needed = {"site": "Site", "lat": "Lat", "lon": "Lon", "year": "Year", "doyu": "DOY(U)", "utc": "UTC"}
    for label, written in (needed | {"wv": "WV", "aod": "AOD"}).items():
        if label not in stated or len(stated[label].cells) < 2:
            raise AvngError(f"{name}: this RadCalNet file has no '{written}:' row; is it cut off?")
    if not spectral:
        raise AvngError(f"{name}: this RadCalNet file holds no spectra; is it cut off?")
    times = _times(stated, name)
    listed = np.array([number(row, 0, name) for row in spectral])
    table = np.array([_values(row, len(times), name) for row in spectral]).T
    again = np.flatnonzero(~(np.diff(listed) > 0))
    bands = int(again[0]) + 1 if len(again) else len(listed)
    if len(again) and not np.array_equal(listed[:bands], listed[bands:]):
        raise AvngError(f"{name}: its errors are not at the wavelengths of its spectra; is it cut off?")
    wavelength, reflectance = in_nanometres(listed[:bands], name), table[:, :bands]
    kind = re.search(r"\.(in|out)put\b", source.file.name.lower())
    return _Day(
        site=stated["site"].cells[1],
        latitude=degrees(stated["lat"], 1, name, 90),
        longitude=degrees(stated["lon"], 1, name, 360),
        elevation=plausible_elevation(as_number(stated["alt"].cell(1))) if "alt" in stated else np.nan,
        times=times,
        aod550=_values(stated["aod"], len(times), name),
        water_vapour=_values(stated["wv"], len(times), name),
        wavelength=wavelength,
        reflectance=reflectance,
        spread=table[:, bands:] if len(again) else np.full_like(reflectance, np.nan),
        is_top_of_atmosphere=kind[1] == "out" if kind else _shows_oxygen(wavelength, reflectance),
    )


def _spectra(day: _Day) -> list[Spectrum]:
    found = []
    for time, values, spread in zip(day.times.tolist(), day.reflectance, day.spread, strict=True):
        if np.isfinite(values).any():
            clock, fix = f"{datetime.fromtimestamp(time, UTC):%H:%M}", Fix(day.latitude, day.longitude, time)
            found.append(Spectrum(f"{day.site} {clock}", _FORMAT, clock, day.wavelength, values, spread, fix=fix))
    return found


def read_radcalnet_spectra(source: Source) -> list[Spectrum] | None:
    """The surface spectrum of each half hour that has one. None for a file of another format."""
    day = _read_day(source)
    if day and day.is_top_of_atmosphere:
        raise AvngError(f"{source.name}: {_TOP_OF_ATMOSPHERE}")
    return _spectra(day) if day else None


def read_radcalnet(source: Source) -> list[Observation] | None:
    """The site's spectra, AOD and water vapour. None for a file of another format."""
    day = _read_day(source)
    if day is None:
        return None
    spectra = [] if day.is_top_of_atmosphere else _spectra(day)
    turns = [spectrum.fix.time for spectrum in spectra if spectrum.fix.time is not None]
    found = [Observation.of_spectrum(spectrum, source.file, series_times=turns) for spectrum in spectra]
    for quantity, values, row, unit in (
        ("aod550", day.aod550, "AOD", "optical depth at 550 nm"),
        ("water_vapour", day.water_vapour, "WV", "g/cm2"),
    ):
        if (known := values >= 0).any():
            found.append(
                Observation(
                    day.site,
                    quantity,
                    "photometer",
                    source.file.name,
                    day.latitude,
                    day.longitude,
                    times=day.times[known].tolist(),
                    values=values[known].tolist(),
                    notes=[_TOP_OF_ATMOSPHERE] if day.is_top_of_atmosphere else [],
                    interpretation=Interpretation(_FORMAT, row, unit),
                    elevation=day.elevation,
                )
            )
    return found
