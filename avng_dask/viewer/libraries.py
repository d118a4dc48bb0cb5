"""Library spectra to lay over a pixel's: the user's, the shipped ones, and those in files picked on the page."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library import Library
from avng_dask.raster.cube import Cube
from avng_dask.spectroscopy.matching import shipped_references

_DECIMALS = 6


def _described(title: str, names: list[str], values: np.ndarray, cube: Cube, quantity: str) -> dict[str, Any]:
    values = np.where(cube.bands.valid, values, np.nan)
    if not np.isfinite(values).any():
        raise AvngError(f"{title}: covers none of the image's good bands")
    if (quantity == "radiance") != (cube.quantity == "radiance"):
        raise AvngError(f"{title}: is {quantity}, and the image is {cube.quantity}")
    if quantity != cube.quantity:
        values = values * (np.pi if quantity == "rrs" else 1 / np.pi)
    rows = [[value if math.isfinite(value) else None for value in row] for row in values.round(_DECIMALS).tolist()]
    return {"title": title, "names": names, "values": rows}


def overlay(library: Library, cube: Cube, scale: float | None = None) -> dict[str, Any]:
    """The library's spectra for the page, in the cube's own bands and quantity."""
    library = replace(library, quantity="radiance") if library.is_radiance else library.in_fractions(scale)
    values = library.on(cube.bands)
    return _described(library.source.rsplit("/", 1)[-1], list(library.names), values, cube, library.quantity)


def shipped_overlay(cube: Cube) -> dict[str, Any]:
    """As `overlay`, for the USGS spectra that ship with the package."""
    shipped = shipped_references()
    shipped = shipped.at(np.argsort(np.char.lower(shipped.title), kind="stable"))
    return _described("USGS (shipped)", shipped.title.tolist(), shipped.seen_by(cube.bands), cube, "reflectance")
