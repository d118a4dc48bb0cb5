"""A 6S table as it is stored: the runs for one aerosol, and that aerosol's optics."""

from __future__ import annotations

import hashlib
import io
import itertools
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import sixs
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
    """`terms` is (run, quantity, wavelength), as 6S printed it.

    `optics` is (scattering angle, wavelength, 4), as from `sixs.run_optics`.
    """

    aerosol: str
    states: States
    terms: np.ndarray
    optics: np.ndarray

    @classmethod
    def assemble(
        cls, aerosol: str, spectra: Mapping[sixs.State, np.ndarray], optics: Mapping[tuple[float, float], np.ndarray]
    ) -> ScatteringTable:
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
        content = np.array(self.states).tobytes() + self.terms.tobytes() + self.optics.tobytes()
        return hashlib.sha256(content).hexdigest()[:16]
