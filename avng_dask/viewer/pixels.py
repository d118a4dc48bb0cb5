"""All that is known of one pixel."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np

from avng_dask.errors import one_line
from avng_dask.raster.frame import Window
from avng_dask.raster.image import POSITION, Packing, positions
from avng_dask.raster.products import l1
from avng_dask.viewer.subject import RRS, UNCERTAINTY, Shown, Subject

_READS_AT_ONCE = 6
_RADIANCE, _POSITION = ("radiance",), ("position",)  # not text, which might be a variable's name


def listed(values: np.ndarray) -> list[float | None]:
    """For JSON, which has no NaN; a float32 in the fewest digits that give it back."""
    return [float(str(value)) if np.isfinite(value) else None for value in values]


def one_pixel(row: int, column: int) -> Window:
    return Window(slice(row, row + 1), slice(column, column + 1))


def places(subject: Subject, window: Window) -> np.ndarray | None:
    """(2, row, column): longitude and latitude."""
    image = subject.image
    read = {name: image.variables[name].read(window) for name in POSITION if image.has_positions}
    found = positions(image.frame, window, read if image.frame.grid is None else {})
    return None if found is None else np.array(found)


def _curve(title: str, units: str, wavelength: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    return {"title": title, "units": units, "wavelength": wavelength.tolist(), "values": listed(values)}


def _values(shown: Shown, values: np.ndarray) -> list[dict[str, Any]]:
    labels = shown.variable.labels or (shown.name,)
    names = [label if label.startswith(shown.name) else f"{shown.name}: {label}" for label in labels]
    classes = shown.variable.classes or {}
    return [
        {"name": name, "value": value, "units": shown.units, "meaning": None if value is None else classes.get(value)}  # type: ignore[call-overload]
        for name, value in zip(names, listed(values), strict=True)
    ]


class Pixels:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject

    @cached_property
    def _l1(self) -> l1.L1 | None:
        run = self._subject.image.run
        return run.made_from() if run else None

    def _radiance(self, row: int, column: int) -> dict[str, Any] | None:
        if self._l1 is None:
            return None
        info, (stored, *_) = self._l1.info, l1.arrays(self._l1.info)
        strip, within = divmod(row, stored.chunks[0])
        rows = stored.read(self._l1.where, strip * stored.chunks[0], np.empty(stored.chunks, np.float32))
        values = Packing().decode(rows[within, :, column], np.arange(stored.shape[1]))
        return _curve("Radiance", info.radiance_units, info.bands.wavelength, values)

    def _read(self, row: int, column: int) -> tuple[dict[Any, Any], list[str]]:
        """What could be read, and why the rest could not: one lost chunk must not hide the others."""
        subject, window = self._subject, one_pixel(row, column)
        reads: dict[Any, Callable[[], Any]] = {_RADIANCE: partial(self._radiance, row, column)}
        reads |= {each.name: partial(each.read, window) for each in subject.shown}
        reads[_POSITION] = partial(places, subject, window)
        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            futures = {key: pool.submit(read) for key, read in reads.items()}
        problems = [one_line(error) for future in futures.values() if (error := future.exception())]
        found = {key: future.result() for key, future in futures.items() if not future.exception()}
        return {key: value for key, value in found.items() if value is not None}, problems

    def describe(self, row: int, column: int) -> dict[str, Any]:
        subject, cube, (found, problems) = self._subject, self._subject.cube, self._read(row, column)
        facts: dict[str, Any] = {"row": row, "column": column, "problems": problems, "values": [], "flags": None}
        facts["curves"] = [found[_RADIANCE]] if _RADIANCE in found else []
        if _POSITION in found:
            facts["longitude"], facts["latitude"] = listed(found[_POSITION].ravel())
        for shown in (each for each in subject.shown if each.name in found):
            values = found[shown.name].ravel()
            if shown is subject.flag_plane:
                facts["flags"] = [name for mask, name in shown.flags.items() if int(np.nan_to_num(values[0])) & mask]
            elif shown.bands is None or cube is None:
                facts["values"] += _values(shown, values)
            elif shown.variable is cube.variable:
                facts["spectrum"] = listed(np.where(cube.bands.valid, values, np.nan))
            elif shown.name == UNCERTAINTY and np.array_equal(shown.bands.wavelength, cube.bands.wavelength):
                facts["spread"] = listed(values)
            elif np.isfinite(values).any():
                title = "Rrs" if shown.name == RRS else shown.name
                facts["curves"].append(_curve(title, shown.units, shown.bands.wavelength, values))
        return facts
