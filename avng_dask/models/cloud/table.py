"""The cloud table as it is stored: a plane layer of water droplets over black ground, with no air.

Its reflectance is the sum of a sharp part, the phase function times `once_scattered`, and a smooth part, which is a
weighted sum of a few shapes over the sun and view angles.
"""

from __future__ import annotations

import io
import zipfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from avng_dask.atmosphere.geometry import MAX_SUN_ZENITH, MAX_VIEW_ZENITH
from avng_dask.errors import AvngError
from avng_dask.storage.location import Location
from avng_dask.storage.text import read_limited

SHIPPED = Path(__file__).parents[1] / "data" / "cloud.npz"
FORMAT_VERSION = 1

WAVELENGTHS_NM = np.array([380.0, 550, 865, 1038, 1240, 1655, 1557, 2220, 2131, 2400, 1940])
"""In the order of water's absorption, from 865 nm on."""
RADII_UM = np.geomspace(2.5, 40, 9)
DEPTHS = np.geomspace(0.25, 256, 11)
"""At each wavelength itself."""
SUN_ZENITHS = np.linspace(0, MAX_SUN_ZENITH, 29)
VIEW_ZENITHS = np.linspace(0, MAX_VIEW_ZENITH, 9)
AZIMUTHS = np.linspace(0, 180, 25)
SCATTERING_ANGLES = np.linspace(75, 180, 421)
SHAPES = 24

OUT_OF_BEAM = 0.5
"""Half of a droplet's extinction is diffraction, which leaves light on its way."""

_MAX_BYTES = 10**8


class CloudTable(NamedTuple):
    extinction: np.ndarray
    """(wavelength, radius): the efficiency."""
    phase: np.ndarray
    """(wavelength, radius, scattering angle), times the albedo of single scattering."""
    shapes: np.ndarray
    """(sun, view, azimuth, shape)"""
    weights: np.ndarray
    """(wavelength, radius, depth, shape)"""
    transmittance: np.ndarray
    """(wavelength, radius, depth, sun): of flux, direct and scattered."""
    spherical_albedo: np.ndarray
    """(wavelength, radius, depth)"""

    def save(self, file: Location) -> None:
        buffer = io.BytesIO()
        np.savez_compressed(buffer, cloud_format_version=FORMAT_VERSION, **self._asdict())
        file.write(buffer.getvalue())

    @classmethod
    def load(cls, file: Location) -> CloudTable:
        try:
            with np.load(io.BytesIO(read_limited(file, _MAX_BYTES))) as stored:
                if stored["cloud_format_version"] > FORMAT_VERSION:
                    raise AvngError(f"{file}: this table is from a newer avng-dask; upgrade")
                return cls(*(stored[name] for name in cls._fields))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise AvngError(f"{file}: not a table made by 'avng lut build --table cloud'") from None


@cache
def shipped_table() -> CloudTable:
    return CloudTable.load(Location.of(SHIPPED))


def scattering_cosine(sun_zenith: ArrayLike, view_zenith: ArrayLike, azimuth: ArrayLike) -> np.ndarray:
    """Degrees; the azimuth is 0 with the sun behind the sensor."""
    sun, view = np.radians(sun_zenith), np.radians(view_zenith)
    return (-np.cos(sun) * np.cos(view) - np.sin(sun) * np.sin(view) * np.cos(np.radians(azimuth))).clip(-1, 1)


def phase_at(phase: np.ndarray, sun_zenith: ArrayLike, view_zenith: ArrayLike, azimuth: ArrayLike) -> np.ndarray:
    """The last axis of `phase`, the scattering angle, gives way to the axes of the angles."""
    angle = np.degrees(np.arccos(scattering_cosine(sun_zenith, view_zenith, azimuth)))
    place = np.interp(angle, SCATTERING_ANGLES, np.arange(len(SCATTERING_ANGLES)))
    lower = np.minimum(place.astype(int), len(SCATTERING_ANGLES) - 2)
    return phase[..., lower] + (place - lower) * (phase[..., lower + 1] - phase[..., lower])


def once_scattered(depth: ArrayLike, sun_zenith: ArrayLike, view_zenith: ArrayLike) -> np.ndarray:
    """The reflectance, for a phase function of 1, of light that is turned aside only once."""
    sun, view = np.cos(np.radians(sun_zenith)), np.cos(np.radians(view_zenith))
    return -np.expm1(-OUT_OF_BEAM * np.asarray(depth) * (1 / sun + 1 / view)) / (4 * OUT_OF_BEAM * (sun + view))
