"""What a sensor's module states: how its files are named and laid out, its units, its noise and its artefacts."""

from __future__ import annotations

from typing import NamedTuple


class NoiseCurve(NamedTuple):
    """In uW cm-2 nm-1 sr-1. The variance is `read` squared, plus `shot_factor` times the radiance."""

    wavelength_nm: tuple[float, ...]
    read: tuple[float, ...]
    shot_factor: tuple[float, ...]


USUAL_NOISE = NoiseCurve(
    (380, 480, 730, 880, 1030, 1250, 1380, 1580, 1880, 2130, 2500),
    (0.025, 0.008, 0.005, 0.004, 0.0035, 0.0025, 0.0022, 0.0017, 0.0012, 0.0011, 0.0011),
    (1.5e-4, 1.1e-4, 6.8e-5, 4.7e-5, 3.5e-5, 2.0e-5, 1.5e-5, 7.5e-6, 6.0e-6, 5.8e-6, 4.8e-6),
)
"""AVIRIS-NG's, from the difference between two neighbouring scan lines of a 2018 flight."""


class Layout(NamedTuple):
    """The paths at which a NetCDF-4 or HDF5 delivery keeps its parts. A first part of * is any one group."""

    radiance: str
    centres: str
    widths: str
    obs: str
    """A group with a plane for each band, or one array (row, column, band)."""
    loc: tuple[str, str, str] | str
    """Planes of longitude, latitude and elevation, or one array (row, column, band)."""
    obs_names: str | None = None
    """Of the bands of an array. Without it they are in JPL's order."""
    fraction: str | None = None
    """An array that is added to the radiance, once divided by its scale."""
    lookup: tuple[str, str] | None = None
    """For raw geometry: the row and the column, from 1, of each cell of a map grid."""
    lookup_grid: str = "/"
    """What has that grid's coordinate system and transform among its attributes."""
    map_info: str | None = None
    """For radiance on a map grid: the group with its ENVI `Map_Info`."""
    glt: str | None = None
    """For radiance on a map grid: an array (row, column, 2) of each pixel's raw column and row, from 1."""


class Sensor(NamedTuple):
    name: str
    """As STAC's `instruments` has it."""
    id_start: str
    """A regular expression for the start of its flight ids."""
    file_names: tuple[tuple[str, str], ...] = ()
    """Regular expressions for its files' names in lower case, each with the template of the flight id that it gives.

    They must match that id too. JPL's usual ids, of three letters, a date and a time, need none.
    """
    date: tuple[str, str] | None = None
    """For ids with no time of day: an expression whose group is the date, and that date's format."""
    noon_utc: int = 18
    """The hour that stands for such a date, where the sensor flies."""
    layout: Layout | None = None
    """ENVI files with JPL's obs and loc need none."""
    radiance_units: str = "uW/cm2/nm/sr"
    noise: NoiseCurve = USUAL_NOISE
    """Nominal: a line that is large enough shows its own."""
    false_nm: tuple[tuple[float, float], ...] = ()
    """Where its radiance is known to be false. Those bands get no reflectance."""
    bands: tuple[int, float, float] | None = None
    """Their number, first and last in nm, by which a cube with no flight id of its own is known."""
