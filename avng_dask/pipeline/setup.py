"""Loads what the settings name, and makes the run key from its content."""

from __future__ import annotations

import hashlib
import json
from functools import cache, lru_cache

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.table import ScatteringTable
from avng_dask.io.line import LineInfo
from avng_dask.io.location import Entry, Location
from avng_dask.io.stores.l1 import L1
from avng_dask.io.text.gains import read_gains
from avng_dask.layers.registry import chosen_layers
from avng_dask.retrieval.setup import Setup
from avng_dask.science import science_choices
from avng_dask.settings import Settings

ALGORITHM_VERSION = 1
"""Raise it whenever the same input and settings would give another L2."""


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
    for layer in chosen_layers(settings.products):
        layer.check_bands(info.bands, info.line)


def load_setup(info: LineInfo, settings: Settings) -> Setup:
    return Setup.of(info, settings, load_table(settings.lut).polynomials, _gains(info, settings))


def provenance(info: LineInfo, identity: str, settings: Settings) -> dict[str, object]:
    """Everything that decides L2. Files count by their content, not by where they lie."""
    choices = science_choices(settings)
    choices.pop("lut", None)
    if settings.gains:
        choices["gains"] = hashlib.sha256(_gains(info, settings).tobytes()).hexdigest()[:16]
    return {
        "input": identity,
        "settings": choices,
        "scattering_table": load_table(settings.lut).identity,
        "gas_table": _spectra_identity(),
        "algorithm_version": ALGORITHM_VERSION,
    }


def key_of(made_from: dict[str, object]) -> str:
    return hashlib.sha256(json.dumps(made_from, sort_keys=True).encode()).hexdigest()[:16]


def run_key(l1: L1, settings: Settings) -> str:
    return key_of(provenance(l1.info, l1.identity, settings))
