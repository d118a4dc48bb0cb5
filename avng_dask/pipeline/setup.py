"""What every task of one line shares, and the run key that names it."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.atmosphere.sight import Geometry
from avng_dask.atmosphere.table import ScatteringTable
from avng_dask.io.line import Block, LineInfo, Obs, usable_geometry
from avng_dask.io.location import Entry, Location
from avng_dask.io.stores.l1 import L1
from avng_dask.io.text.gains import read_gains
from avng_dask.kernels.scattering import Table
from avng_dask.nodata import has_data
from avng_dask.settings import Settings, science_choices

ALGORITHM_VERSION = 1
"""Raise it whenever the same input and settings would give another L2."""

TO_STANDARD_UNITS = {"uW/cm2/nm/sr": 1.0, "W/m2/um/sr": 0.1, "W/m2/nm/sr": 100.0, "W/cm2/um/sr": 1000.0}
_PROBE_BANDS_NM = (450, 550, 660, 865, 1240, 1650, 2130)
_STAND_IN = Geometry(*np.array([30, 0, 0, 0, 4], np.float32))


def load_table(where: str | None) -> ScatteringTable:
    return _load_table(where, Location.of(where).entry() if where else None)


@lru_cache(4)
def _load_table(where: str | None, _version: Entry | None) -> ScatteringTable:
    return ScatteringTable.load(where)


@cache
def _spectra_identity() -> str:
    return hashlib.sha256(gas.SPECTRA_FILE.read_bytes()).hexdigest()[:16]


def _gains(info: LineInfo, settings: Settings) -> np.ndarray:
    wavelength = info.bands.wavelength
    return read_gains(Location.of(settings.gains), wavelength) if settings.gains else np.ones(len(wavelength))


def check_named_files(info: LineInfo, settings: Settings) -> None:
    load_table(settings.lut)
    _gains(info, settings)


def provenance(l1: L1, settings: Settings) -> dict[str, object]:
    """Everything that decides L2. Files count by their content, not by where they lie."""
    choices = science_choices(settings)
    choices.pop("lut", None)
    if settings.gains:
        choices["gains"] = hashlib.sha256(_gains(l1.info, settings).tobytes()).hexdigest()[:16]
    return {
        "input": l1.identity,
        "settings": choices,
        "scattering_table": load_table(settings.lut).identity,
        "gas_table": _spectra_identity(),
        "algorithm_version": ALGORITHM_VERSION,
    }


def run_key(l1: L1, settings: Settings) -> str:
    return hashlib.sha256(json.dumps(provenance(l1, settings), sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Setup:
    info: LineInfo
    settings: Settings
    polynomials: Table
    to_standard: np.ndarray
    """By band: turns stored radiance into calibrated uW cm-2 nm-1 sr-1."""
    atmosphere: Atmosphere
    """At the calibrated wavelengths."""

    @classmethod
    def of(cls, info: LineInfo, settings: Settings) -> Setup:
        polynomials = load_table(settings.lut).polynomials
        to_standard = TO_STANDARD_UNITS[settings.radiance_units or info.radiance_units] * _gains(info, settings)
        atmosphere = Atmosphere.build(
            polynomials, info.bands, settings.ozone, background_co2(info, settings), to_standard
        )
        return cls(info, settings, polynomials, to_standard, atmosphere)

    def in_flight(self, shift_nm: float, co2: float, index: np.ndarray) -> Atmosphere:
        """For a cube of just the bands in `index`."""
        bands = self.info.bands.subset(index).shifted(shift_nm)
        return Atmosphere.build(self.polynomials, bands, self.settings.ozone, co2, self.to_standard[index])

    def for_scene(self, facts: dict[str, Any]) -> Atmosphere:
        """With what the scene stage found."""
        return self.in_flight(
            facts["wavelength_shift_nm"], facts["effective_co2_ppm"], np.arange(len(self.to_standard))
        )


def background_co2(info: LineInfo, settings: Settings) -> float:
    return settings.co2 or gas.background_co2_ppm(info.start.year + info.start.month / 12)


def ground_elevation(block: Block, info: LineInfo, settings: Settings) -> np.ndarray:
    return block.elevation if info.has_elevation else np.full_like(block.elevation, settings.elevation or 0)


def pixel_geometry(block: Block, info: LineInfo, settings: Settings) -> tuple[Geometry, np.ndarray]:
    """Each pixel's geometry, and whether it holds data. Those that do not get a harmless stand-in."""
    obs, elevation = block.obs, ground_elevation(block, info, settings)
    probes = block.radiance[:, [info.bands.nearest(wavelength) for wavelength in _PROBE_BANDS_NM]]
    present = has_data(probes)
    # An undeclared fill is the same in every band, as no real spectrum is.
    valid = (2 * present.sum(axis=1) > len(_PROBE_BANDS_NM)) & (probes != probes[:, :1]).any(axis=1)
    valid &= usable_geometry(obs, block.latitude, elevation)
    view_zenith = obs[:, Obs.VIEW_ZENITH]
    turn = obs[:, Obs.SUN_AZIMUTH] - obs[:, Obs.VIEW_AZIMUTH] + np.float32(180) * (view_zenith < 0)
    fields = (
        obs[:, Obs.SUN_ZENITH],
        abs(view_zenith),
        abs(turn - 360 * np.rint(turn / 360)),
        elevation / 1000,
        obs[:, Obs.PATH_LENGTH] * np.cos(np.radians(view_zenith)) / 1000,
    )
    return Geometry(*(np.where(valid, field, other) for field, other in zip(fields, _STAND_IN, strict=True))), valid
