"""Keeps the tiles of an earlier Zarr mosaic that would come out the same, so that a new line costs only its own.

A mosaic stores a key for each task's tile: a hash of all that decides its values. Only products have a key, since a
run never changes. A kept tile's chunks are linked or copied by the store, and the mosaic is committed as any other is.
"""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from avng_dask.analysis.maps.plan import Mapped, MapPlan, Stack
from avng_dask.engine.release import IDENTITY
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError, PassingError
from avng_dask.mosaics.brdf.model import Anisotropy
from avng_dask.mosaics.layout import Layout
from avng_dask.mosaics.lines import Line, Role
from avng_dask.mosaics.variables import SOURCE
from avng_dask.raster import maps, zarr
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Piece, constant_piece
from avng_dask.storage import outputs
from avng_dask.storage.records import jsonable

log = logging.getLogger(__name__)

_KEYS = "tile_keys"
_KEPT = "kept"


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(jsonable(content), sort_keys=True).encode()).hexdigest()[:16]


def _name(window: Window) -> str:
    return f"{window.rows.start},{window.columns.start}"


def _spans(window: Window) -> list[int]:
    return [end for span in window for end in (span.start, span.stop)]


def tile_keys(
    plan: MapPlan, layout: Layout, lines: Sequence[Line], anisotropy: Mapping[int, Anisotropy], options: object
) -> dict[str, str]:
    """By tile. `options` are those of the user's that change values. A tile with a line that is no product has none."""
    assert plan.frame.grid is not None
    variables = [
        [each.name, each.dtype, each.attrs, each.bands.wavelength if isinstance(each, Stack) and each.bands else None]
        for each in plan.outputs
        if each.name != SOURCE
    ]
    shared = _digest([IDENTITY, plan.frame.grid.crs, plan.frame.grid.transform, plan.frame.tile, variables, options])
    line_keys = {
        line.number: _digest(
            [line.name, line.image.attrs["provenance"], line.has(Role.ANGLES), _fitted(anisotropy.get(line.number))]
        )
        for line in lines
        if line.image.run and "provenance" in line.image.attrs
    }
    keys = {}
    for window in plan.windows:
        parts = layout.parts_in(window)
        if parts.keys() <= line_keys.keys():
            own = [[line_keys[number], _spans(part.window)] for number, part in parts.items()]
            keys[_name(window)] = _digest([shared, _spans(window), own])
    return keys


def _fitted(anisotropy: Anisotropy | None) -> object:
    return anisotropy and list(anisotropy)


@dataclass(frozen=True)
class _StoredLayers:
    """Stands for a tile's array (layer, row, column), of which the picture reads a few layers."""

    array: zarr.StoredArray
    window: Window

    def __getitem__(self, layers: list[int]) -> np.ndarray:
        return self.array[np.array(layers), *self.window]


@dataclass(frozen=True)
class _KeptOrMade:
    """The work of a task. A line's code in `SOURCE` is its place among all lines, so that plane is written anew."""

    make: Callable[[Window, Arrays], Mapped]
    earlier: Mapping[str, zarr.StoredArray]
    new_codes: np.ndarray

    def __call__(self, window: Window, read: Arrays) -> Mapped:
        if _KEPT not in read:
            return self.make(window, read)
        values: dict[str, Any] = {
            name: array[tuple(window)] if len(array.spec.shape) == 2 else _StoredLayers(array, window)
            for name, array in self.earlier.items()
        }
        values[SOURCE] = self.new_codes[values[SOURCE]]
        unchanged = {name: array for name, array in self.earlier.items() if name != SOURCE}
        return Mapped(values, values[SOURCE] != 0, unchanged=unchanged)


def _earlier_root(output: outputs.Output) -> dict[str, Any] | None:
    """The metadata of the mosaic that is to be replaced, if that is whole, and as we wrote it."""
    try:
        is_usable = not output.overwrite and output.owns(output.file) and zarr.is_whole(output.file)
        return zarr.read_root(output.file) if is_usable else None
    except PassingError:
        raise
    except (AvngError, KeyError):  # what a killed run left
        return None


def keeping_tiles(plan: MapPlan, keys: dict[str, str], output: outputs.Output) -> MapPlan:
    """`plan`, storing its `keys`, and taking each tile whose key is the same from the store that it replaces."""
    plan = replace(plan, attrs={_KEYS: json.dumps(keys)}) if keys else plan
    root = _earlier_root(output) if keys else None
    earlier_keys = json.loads(root["attributes"].get(_KEYS, "{}")) if root else {}
    kept = {name for name, key in keys.items() if earlier_keys.get(name) == key}
    if root is None or not kept:
        return plan
    log.info("%s: %d of its %d tiles stay as they are", output.file, len(kept), len(plan.windows))
    source = next(each for each in plan.outputs if each.name == SOURCE)
    codes = {name: code for code, name in maps.classes(source.attrs).items()}
    earlier_names = maps.classes(root["consolidated_metadata"]["metadata"][SOURCE]["attributes"])
    new_codes = np.array([codes.get(earlier_names[code], 0) for code in sorted(earlier_names)], source.dtype)
    arrays = zarr.stored_arrays(output.file, root)
    work = _KeptOrMade(plan.work, {each.name: arrays[each.name] for each in plan.outputs}, new_codes)

    def pieces(window: Window) -> Mapping[str, Piece]:
        return {_KEPT: constant_piece(True)} if _name(window) in kept else plan.pieces(window)

    def check_not_replaced(_tallies: list[Any]) -> dict[str, Any]:
        if zarr.read_root(output.file) != root:
            raise PassingError(f"{output.file}: another run replaced it meanwhile")
        return {}

    return replace(plan, pieces=pieces, work=work, conclude=check_not_replaced)
