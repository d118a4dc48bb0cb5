"""A 6S table: the states at which 6S is run for one aerosol, and the stored results with that aerosol's optics."""

from __future__ import annotations

import hashlib
import io
import itertools
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import geometry, sixs
from avng_dask.errors import AvngError
from avng_dask.storage.location import Location
from avng_dask.storage.text import read_limited

SHIPPED = Path(__file__).parent / "data"
FORMAT_VERSION = 2

WAVELENGTHS_NM = (
    350,
    400,
    412,
    443,
    470,
    488,
    515,
    550,
    590,
    633,
    670,
    694,
    760,
    860,
    1240,
    1536,
    1650,
    1950,
    2250,
    2550,
)
"""6S solves at these wavelengths and follows power laws between them, as we do."""
PHASE_ANGLES = (5, 10, 15, *range(20, 140, 10), *range(140, 170, 5), 170, 172.5, 175, 177.5, 180)

_MAX_BYTES = 10**8
_QUANTITIES = 4  # path reflectance, downward and upward transmittance, spherical albedo

_RUNS = 256

_ORBIT_FROM_KM = 40
_SCALE_HEIGHTS_BELOW_SENSOR = 5  # with more, too little aerosol is left above it for 6S to honour the profile
_HIGHEST_FREE_KM = 25  # above this, that holds for any profile


class States(NamedTuple):
    """The numbers of `sixs.State`, by run."""

    sun_zenith: np.ndarray
    view_zenith: np.ndarray
    relative_azimuth: np.ndarray
    aod550: np.ndarray
    ground_km: np.ndarray
    sensor_height_km: np.ndarray
    scale_height_km: np.ndarray


def _format_1_states() -> States:
    """Format 1 stores no states: its runs lie on this grid."""
    views = (0, 0), (15, 0), (15, 180), (30, 0), (30, 60), (30, 120), (30, 180)
    grid = itertools.product((0, 25, 45, 60, 70), (0, 0.2, 0.5, 1, 2), (0, 2.5, 5.5), (1, 2.2, 4.5, 10, 100), views)
    rows = [(sun, *view, aod, ground, height, sixs.USUAL_SCALE_HEIGHT_KM) for sun, aod, ground, height, view in grid]
    return States(*np.array(rows, np.float32).T)


@dataclass(frozen=True)
class ScatteringTable:
    """The 6S runs of one aerosol.

    `terms` is (run, quantity, wavelength), as 6S printed it: path reflectance, downward and upward transmittance, and
    spherical albedo. `optics` is (scattering angle, wavelength, 4), as from `sixs.run_optics`.
    """

    aerosol: str
    states: States
    terms: np.ndarray
    optics: np.ndarray

    @classmethod
    def assemble(
        cls, aerosol: str, spectra: Mapping[sixs.State, np.ndarray], optics: Mapping[tuple[float, float], np.ndarray]
    ) -> ScatteringTable:
        """From `sixs.run_spectrum` by state, and `sixs.run_optics` by scattering angle and wavelength."""

        def at_nodes(spectrum: np.ndarray) -> list[np.ndarray]:
            wavelength, down, up, albedo, path = spectrum.T
            return [np.interp(WAVELENGTHS_NM, wavelength, values) for values in (path, down, up, albedo)]

        states = States(*(np.array([getattr(state, name) for state in spectra], np.float32) for name in States._fields))
        terms = np.array([at_nodes(spectrum) for spectrum in spectra.values()], np.float32)
        by_angle = [[optics[angle, wavelength] for wavelength in WAVELENGTHS_NM] for angle in PHASE_ANGLES]
        return cls(aerosol, states, terms, np.array(by_angle, np.float32))

    def save(self, file: Location) -> None:
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer,
            format_version=FORMAT_VERSION,
            aerosol=self.aerosol,
            states=np.array(self.states),
            terms=self.terms,
            optics=self.optics,
        )
        file.write(buffer.getvalue())

    @classmethod
    def load(cls, file: Location) -> ScatteringTable:
        try:
            with np.load(io.BytesIO(read_limited(file, _MAX_BYTES))) as stored:
                if stored["format_version"] > FORMAT_VERSION:
                    raise AvngError(f"{file}: this table is from a newer avng-dask; upgrade")
                states = _format_1_states() if stored["format_version"] == 1 else States(*stored["states"])
                terms = stored["terms"].reshape(len(states.aod550), _QUANTITIES, len(WAVELENGTHS_NM))
                optics = stored["optics"].reshape(len(PHASE_ANGLES), len(WAVELENGTHS_NM), 4)
                if not all(np.isfinite(values).all() for values in (states, terms, optics)):
                    raise ValueError
                return cls(str(stored["aerosol"]), states, terms, optics)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise AvngError(f"{file}: not a table made by 'avng lut build'") from None

    @classmethod
    def shipped(cls, aerosol: str) -> ScatteringTable:
        return cls.load(Location.of(SHIPPED / f"{aerosol}.npz"))

    @cached_property
    def identity(self) -> str:
        """A hash of the content, for run keys."""
        content = np.array(self.states).tobytes() + self.terms.tobytes() + self.optics.tobytes()
        return hashlib.sha256(content).hexdigest()[:16]


def scale_height_range(sensor_height_km: float) -> tuple[float, float]:
    """The lowest and highest aerosol scale height, in km, that a table holds for a sensor at this height.

    Lower ones leave the same share of the aerosol below the sensor.
    """
    if sensor_height_km > _HIGHEST_FREE_KM:
        return sixs.USUAL_SCALE_HEIGHT_KM, sixs.USUAL_SCALE_HEIGHT_KM
    lowest = min(sixs.USUAL_SCALE_HEIGHT_KM, round(sensor_height_km / _SCALE_HEIGHTS_BELOW_SENSOR, 2))
    return max(geometry.MIN_SCALE_HEIGHT_KM, lowest), geometry.MAX_SCALE_HEIGHT_KM


def _towards_ends(share: np.ndarray) -> np.ndarray:
    """A fitted polynomial errs most at the ends of its range, so more runs go there."""
    return (share + np.sin(np.pi / 2 * share) ** 2) / 2


def table_states(aerosol: str) -> list[sixs.State]:
    """The states at which 6S is run for a table.

    A Sobol sequence spreads them through seven dimensions at once. A few hundred then fix the table's polynomials as
    well as a grid of ten times as many would.
    """
    from scipy.stats import qmc

    aod, sun, height, view, ground, azimuth, scale = qmc.Sobol(7, scramble=False).random(_RUNS).T
    lowest_sun = np.arcsinh(np.tan(np.radians(geometry.MAX_SUN_ZENITH)))
    heights = np.geomspace(geometry.MIN_HEIGHT_KM, geometry.MAX_HEIGHT_KM, 400)
    scale_span = geometry.MAX_SCALE_HEIGHT_KM / geometry.MIN_SCALE_HEIGHT_KM
    columns = (
        np.degrees(np.arctan(np.sinh(_towards_ends(sun) * lowest_sun))).round(1),
        (geometry.MAX_VIEW_ZENITH * view**0.65).round(1),
        (180 * azimuth).round(),
        ((1 + geometry.MAX_AOD) ** (1.08 * aod - 0.06).clip(0, 1) - 1).round(3),  # some runs at each very end
        (geometry.MAX_GROUND_KM * ground**2.5).round(2),  # most ground is low
        np.interp(2 * _towards_ends(height) - 1, geometry.height_coordinate(heights), heights).round(2),
        (geometry.MIN_SCALE_HEIGHT_KM * scale_span ** _towards_ends(scale)).round(2),
    )
    return [runnable_state(aerosol, *row) for row in np.transpose(columns).tolist()]


def runnable_state(
    aerosol: str, sun: float, view: float, azimuth: float, aod: float, ground: float, height: float, scale: float
) -> sixs.State:
    """The nearest state whose aerosol profile 6S will honour. Angles are in degrees, and heights in km."""
    height = sixs.ORBIT_KM if height > _ORBIT_FROM_KM else height
    scale = max(scale, scale_height_range(min(height, _HIGHEST_FREE_KM))[0])
    if aod * math.exp(-height / scale) < sixs.LEAST_AOD_ABOVE:
        scale = sixs.USUAL_SCALE_HEIGHT_KM
    return sixs.State(sun, view, azimuth, aod, ground, height, aerosol, scale)
