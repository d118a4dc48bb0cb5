"""Loads what the settings name, and makes the run key from its content."""

from __future__ import annotations

import hashlib
import json
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.aerosols import SHIPPED_TYPES, AerosolLibrary
from avng_dask.atmosphere.table import ScatteringTable
from avng_dask.formats.tables.gains import read_gains
from avng_dask.layers.registry import chosen_layers
from avng_dask.raster.line import LineInfo
from avng_dask.retrieval.ground_prior import PRIOR_FILE
from avng_dask.retrieval.setup import Setup
from avng_dask.science import science_choices
from avng_dask.settings import Settings
from avng_dask.storage.location import Entry, Location

ALGORITHM_VERSION = 3
"""Raise it whenever the same input and settings would give another L2."""


class Tables(NamedTuple):
    aerosols: AerosolLibrary
    identity: str


def load_tables(lut: str | None) -> Tables:
    """The user's table, or else all that are shipped."""
    return _load_tables(lut, Location.of(lut).entry() if lut else None)


@lru_cache(4)
def _load_tables(lut: str | None, _version: Entry | None) -> Tables:
    tables = [ScatteringTable.load(Location.of(lut))] if lut else list(map(ScatteringTable.shipped, SHIPPED_TYPES))
    with threadpool_limits(1):  # BLAS threads could change the order of a sum
        return Tables(AerosolLibrary.of(tables), _digest("".join(table.identity for table in tables).encode()))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _file_identity(file: Path) -> str:
    return _digest(file.read_bytes())


def _gains(info: LineInfo, settings: Settings) -> np.ndarray:
    wavelength = info.bands.wavelength
    return read_gains(Location.of(settings.gains), wavelength) if settings.gains else np.ones(len(wavelength))


def gains_identity(file: Location, info: LineInfo) -> str:
    return _digest(read_gains(file, info.bands.wavelength).tobytes())


def table_identities(file: Location) -> set[str]:
    """As the provenance of each algorithm version names a user's table."""
    table = ScatteringTable.load(file)
    of_version_1 = _digest(table.terms.tobytes() + table.optics.tobytes())
    return {of_version_1, _digest(table.identity.encode())}


def check_named_files(info: LineInfo, settings: Settings) -> None:
    load_tables(settings.lut)
    _gains(info, settings)
    for layer in chosen_layers(settings.products):
        layer.check_bands(info.bands, info.line)


def load_setup(info: LineInfo, settings: Settings) -> Setup:
    return Setup.of(info, settings, load_tables(settings.lut).aerosols, _gains(info, settings))


def provenance(info: LineInfo, identity: str, settings: Settings) -> dict[str, object]:
    """Everything that decides L2. Files count by their content, not by where they lie."""
    choices = science_choices(settings)
    choices.pop("lut", None)
    if settings.gains:
        choices["gains"] = gains_identity(Location.of(settings.gains), info)
    return {
        "input": identity,
        "settings": choices,
        "scattering_table": load_tables(settings.lut).identity,
        "gas_table": _file_identity(gas.SPECTRA_FILE),
        "ground_prior": _file_identity(PRIOR_FILE),
        "algorithm_version": ALGORITHM_VERSION,
    }


def key_of(made_from: dict[str, object]) -> str:
    return _digest(json.dumps(made_from, sort_keys=True).encode())
