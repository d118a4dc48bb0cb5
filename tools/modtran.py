"""The MODTRAN 6 channel files of the test data, and which of them the gas table may be fitted to."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from avng_dask.bands import Bands

FITTED = {("pasadena", 0.01, 1.5)} | {("high-altitude", 0.01, water) for water in (0.5, 1.5, 2.5, 3.5)}

SATURATED = ("high-altitude", 0.01, 4.0)
"""Holds less water than its name says: its bands deepen a third as much as in the step before."""

# Sun zenith, ground (km), sensor above ground (km), day of the year.
_SITES = {"pasadena": (52.007, 0.35, 1.95, 312), "high-altitude": (32.6, 1.155, 18.945, 149)}


@dataclass(frozen=True)
class Reference:
    site: str
    aod: float
    water_vapour: float
    sun_zenith: float
    ground_km: float
    sensor_height_km: float
    day_of_year: int
    bands: Bands
    sun: np.ndarray
    """Irradiance times cos(zenith) over pi, in uW cm-2 nm-1 sr-1."""
    path: np.ndarray
    transmittance: np.ndarray
    spherical_albedo: np.ndarray
    direct_upward: np.ndarray

    @property
    def held_out(self) -> bool:
        return (self.site, self.aod, self.water_vapour) not in FITTED

    def radiance(self, reflectance: np.ndarray | float) -> np.ndarray:
        return self.sun * (self.path + self.transmittance * reflectance / (1 - self.spherical_albedo * reflectance))


def read_reference(file: Path) -> Reference:
    lines = file.read_text().splitlines()[5:]
    column = np.array([line.split()[:25] for line in lines], float).T
    fwhm = [line.split("FWHM:")[1].split()[0] for line in lines]
    aod, water_vapour = map(float, re.findall(r"-(\d\.\d+)", file.name))
    sun = column[18] / column[8]
    return Reference(
        file.parent.name,
        aod,
        water_vapour,
        *_SITES[file.parent.name],
        Bands.of(column[0], np.array(fwhm, float)),
        sun * 1e6,
        column[4] / sun,
        column[21] + column[22],
        column[23],
        column[24],
    )


def read_references(data: Path) -> list[Reference]:
    return [read_reference(file) for file in sorted(data.glob("modtran/*/*.chn"))]
