"""Match-ups as tables, for a spreadsheet or a paper."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from avng_dask.formats.tables.writing import table_bytes
from avng_dask.storage.location import Location

_NAMES = ("flight_id", "run_key", "name", "quantity")
_FIGURES = (
    *("source", "latitude", "longitude", "distance_m", "minutes", "pixels", "retrieved", "reference", "origin"),
    *("n", "bias", "rmse", "r", "within_envelope", "spectral_angle", "carder_error"),
)
_OWN_FILE = re.compile(r"(matchups|spectra)\.csv|(spectrum-\d+|(aod550|water_vapour|rrs|reflectance)(-spectra)?)\.png")
_BY_BAND = ("wavelength", "retrieved", "reference", "scored")


def matchup_tables(matchups: Sequence[dict[str, Any]]) -> dict[str, bytes]:
    """By file name: a row for each match-up, and one for each band of the spectra. Each needs its line's `_NAMES`."""
    rows = ([*map(each.get, (*_NAMES, *_FIGURES)), bool(each.get("used_as_evidence"))] for each in matchups)
    tables = {"matchups.csv": table_bytes([*_NAMES, *_FIGURES, "used_as_evidence"], rows)} if matchups else {}
    bands = [
        [*map(each.get, _NAMES), *band]
        for each in matchups
        if "spectra" in each
        for band in zip(*(each["spectra"][name] for name in _BY_BAND), strict=True)
    ]
    return tables | ({"spectra.csv": table_bytes([*_NAMES, "wavelength_nm", *_BY_BAND[1:]], bands)} if bands else {})


def write_files(folder: Location, files: Mapping[str, bytes]) -> None:
    """Writes a report's tables and figures, and removes those of an earlier report that it no longer has."""
    folder.write_many(files.items())
    for name in folder.files(depth=1).keys() - files.keys():
        if _OWN_FILE.fullmatch(name):
            (folder / name).remove()
