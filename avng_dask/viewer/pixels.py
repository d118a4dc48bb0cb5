"""Describes one pixel for the page: its spectra, the value of each variable, its flags and its position."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np

from avng_dask.errors import one_line
from avng_dask.raster.decoding import Packing
from avng_dask.raster.frame import Window
from avng_dask.raster.image import read_positions
from avng_dask.raster.products import l1
from avng_dask.raster.zarr import StoredArray
from avng_dask.viewer.image import RRS, UNCERTAINTY, ViewedImage, ViewedVariable, spectral_axis

_READS_AT_ONCE = 6
_RADIANCE, _POSITION = ("radiance",), ("position",)  # not text, which might be a variable's name


def json_numbers(values: np.ndarray) -> list[float | None]:
    """`values` with None for NaN, which JSON lacks, and each float32 in the fewest digits that give it back."""
    return [float(str(value)) if np.isfinite(value) else None for value in values]


def _one_pixel(row: int, column: int) -> Window:
    return Window(slice(row, row + 1), slice(column, column + 1))


def _curve(title: str, units: str, wavelength: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    order = np.argsort(wavelength)
    return {"title": title, "units": units, **spectral_axis(wavelength[order]), "values": json_numbers(values[order])}


def _values(shown: ViewedVariable, values: np.ndarray) -> list[dict[str, Any]]:
    labels = shown.variable.labels or (shown.name,)
    names = [label if label.startswith(shown.name) else f"{shown.name}: {label}" for label in labels]
    classes = shown.variable.classes or {}
    return [
        {"name": name, "value": value, "units": shown.units, "meaning": None if value is None else classes.get(value)}  # type: ignore[call-overload]
        for name, value in zip(names, json_numbers(values), strict=True)
    ]


class PixelInspector:
    def __init__(self, viewed: ViewedImage) -> None:
        self._viewed = viewed

    @cached_property
    def _l1(self) -> l1.L1 | None:
        run = self._viewed.image.run
        return run.made_from() if run else None

    def _radiance(self, row: int, column: int) -> dict[str, Any] | None:
        if self._l1 is None:
            return None
        info, (stored, *_) = self._l1.info, l1.arrays(self._l1.info)
        values = Packing().decode(StoredArray(self._l1.where, stored)[row, :, column], np.arange(stored.shape[1]))
        return _curve("Radiance", info.radiance_units, info.bands.wavelength, values)

    def _read(self, row: int, column: int) -> tuple[dict[Any, Any], list[str]]:
        """The pixel's values by key, and a message for each read that failed: a lost chunk must not hide the rest."""
        viewed, window = self._viewed, _one_pixel(row, column)
        reads: dict[Any, Callable[[], Any]] = {_RADIANCE: partial(self._radiance, row, column)}
        reads |= {each.name: partial(each.read, window) for each in viewed.shown}
        reads[_POSITION] = partial(read_positions, viewed.image, window)
        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            futures = {key: pool.submit(read) for key, read in reads.items()}
        problems = [one_line(error) for future in futures.values() if (error := future.exception())]
        found = {key: future.result() for key, future in futures.items() if not future.exception()}
        return {key: value for key, value in found.items() if value is not None}, problems

    def describe(self, row: int, column: int) -> dict[str, Any]:
        viewed, cube, (found, problems) = self._viewed, self._viewed.cube, self._read(row, column)
        facts: dict[str, Any] = {"row": row, "column": column, "problems": problems, "values": [], "flags": None}
        facts["curves"] = [found[_RADIANCE]] if _RADIANCE in found else []
        if _POSITION in found:
            facts["longitude"], facts["latitude"] = json_numbers(found[_POSITION].ravel())
        for shown in (each for each in viewed.shown if each.name in found):
            values = found[shown.name].ravel()
            if shown is viewed.flag_plane:
                facts["flags"] = [name for mask, name in shown.flags.items() if int(np.nan_to_num(values[0])) & mask]
            elif shown.bands is None or cube is None:
                facts["values"] += _values(shown, values)
            elif shown.variable is cube.variable:
                facts["spectrum"] = json_numbers(np.where(cube.bands.valid, values, np.nan))
            elif shown.name == UNCERTAINTY and np.array_equal(shown.bands.wavelength, cube.bands.wavelength):
                facts["spread"] = json_numbers(values)
            elif np.isfinite(values).any():
                title = "Rrs" if shown.name == RRS else shown.name
                facts["curves"].append(_curve(title, shown.units, shown.bands.wavelength, values))
        return facts
