"""The plan of a map: its variables, and how to work out one window of them.

From a plan come the arrays and attributes of the stored map, and the same map as a lazy Dataset.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.bands import Bands
from avng_dask.engine.lazy import Blocks
from avng_dask.engine.tasks import Arrays, Pieces
from avng_dask.layers.variables import STATUS_ATTRIBUTE, Picture, Plane
from avng_dask.raster import maps
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION, Image, Piece
from avng_dask.raster.products import l2, layout
from avng_dask.raster.provenance import Provenance, as_attribute, warnings_of
from avng_dask.raster.zarr import ArraySpec, SmallArray, StoredArray, small_array
from avng_dask.report.colours import key_colours
from avng_dask.storage.records import jsonable

COORDINATE_NAMES = ("x", "y", "crs", "longitude", "latitude", "wavelength", "fwhm", "good_band", "spectrum", "angles")
"""No variable of the user's may have one of these names."""
Report = dict[str, Any]
"""The figures that a verb reports, by name."""
Beside = Callable[[Report], Mapping[str, bytes]]
"""From a written map's report, makes the tables and plots that go beside it, by the endings of their names."""


@dataclass(frozen=True)
class Stack:
    """A variable with several values a pixel: one for each of `labels`, or for each of `bands` on the axis
    `wavelength`.
    """

    name: str
    attrs: Mapping[str, Any] = field(compare=False)
    axis: str = "wavelength"
    labels: tuple[str, ...] = ()
    bands: Bands | None = field(default=None, compare=False)
    """`valid` marks the good ones."""
    picture: Picture | None = None
    dtype: str = "float32"
    fill: float = field(default=np.nan, compare=False)
    """An integer stack also has its `scale_factor` and `_FillValue` among `attrs`."""

    @property
    def count(self) -> int:
        return len(self.bands.wavelength) if self.bands else len(self.labels)


Output = Plane | Stack


class Mapped(NamedTuple):
    """The values of a map in one window."""

    values: Mapping[str, np.ndarray]
    """By name: a plane's are (row, column), and a stack's (layer, row, column)."""
    has_data: np.ndarray
    """(row, column): False where the input had no usable pixel."""
    tally: Any = None
    """Any small result of the window, which is passed to `MapPlan.conclude`."""
    unchanged: Mapping[str, StoredArray] = MappingProxyType({})
    """By name: arrays of an earlier store, whose chunks in this window are to be taken as they are."""

    def examined_for(self, output: Output) -> np.ndarray:
        """`has_data`, without the pixels that the variable's status plane says were not examined."""
        status = self.values.get(output.attrs.get(STATUS_ATTRIBUTE, ""))
        return self.has_data if status is None else self.has_data & (status != 0)


@dataclass(frozen=True)
class MapPlan:
    """All that is needed to compute a map, window by window."""

    verb: str
    title: str
    frame: Frame
    outputs: tuple[Output, ...]
    pieces: Pieces
    """Says what to read for a window."""
    work: Callable[[Window, Arrays], Mapped]
    """Runs on a worker, and turns what was read into the window's values."""
    placed_by: Image | None = None
    """The image on the same frame whose positions and axes the map keeps."""
    report: Report = field(default_factory=dict)
    conclude: Callable[[list[Any]], Report] | None = None
    """Adds to the report of a written map, from the windows' tallies."""
    tasks: tuple[Window, ...] | None = None
    """Windows of whole tiles, if not every tile is a task. What they leave out has no data."""
    attrs: Mapping[str, str] = field(default_factory=dict)
    """Further global attributes."""
    of_areas: Callable[[Report], Report] | None = None
    """Adds to the report of a written map, from the areas of its classes."""
    beside: Beside | None = None
    provenance: Provenance | None = None

    @property
    def windows(self) -> list[Window]:
        return self.frame.windows() if self.tasks is None else list(self.tasks)

    @property
    def keeps_positions(self) -> bool:
        """Whether the map stores each pixel's longitude and latitude, which a north-up grid has no need of."""
        is_north_up = self.frame.grid is not None and self.frame.grid.north_up
        return self.placed_by is not None and self.placed_by.has_positions and not is_north_up


def cf_word(text: str) -> str:
    """`text` with only the characters that CF allows in a variable's name or a flag's meaning."""
    return re.sub(r"[^\w.+@-]+", "_", text).strip("_") or "unnamed"


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """`names` with a number after each that recurs, so that they can label an axis."""
    counts, seen = Counter(names), Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} ({seen[name]})" if counts[name] > 1 else name)
    return tuple(numbered)


def classes_plane(name: str, long_name: str, classes: Mapping[int, str], picture: Picture) -> Plane:
    """A variable of class codes, with the user's own names by code. Code 0 is the fill."""
    codes = sorted(classes)
    attrs = {
        "long_name": long_name,
        "flag_values": codes,
        "flag_meanings": " ".join(cf_word(classes[code]) for code in codes),
        "class_names": json.dumps([classes[code] for code in codes]),
    }
    dtype = "int32" if codes[0] < 0 else np.min_scalar_type(codes[-1]).name
    return Plane(name, attrs, picture, dtype, 0)


def _spec(output: Output, plan: MapPlan) -> ArraySpec:
    frame = plan.frame
    attrs = {**output.attrs, **l2.placement(frame.grid, has_positions=plan.keeps_positions)}
    if "flag_values" in attrs:
        attrs.setdefault("flag_colours", " ".join(key_colours(attrs["flag_values"])))
    if not isinstance(output, Stack):
        return ArraySpec(output.name, ("y", "x"), frame.shape, frame.tile, output.dtype, output.fill, attrs, True)
    if output.bands:
        attrs["coordinates"] = f"{attrs.get('coordinates', '')} fwhm good_band".strip()
    shape, chunks = (output.count, *frame.shape), (min(l2.BAND_GROUP, output.count), *frame.tile)
    return ArraySpec(output.name, (output.axis, "y", "x"), shape, chunks, output.dtype, output.fill, attrs, True)


def pixel_arrays(plan: MapPlan) -> dict[str, ArraySpec]:
    """The layout of each array that has a value for every pixel, by name."""
    frame, specs = plan.frame, {output.name: _spec(output, plan) for output in plan.outputs}
    for name, attrs in layout.POSITION_ATTRS.items() if plan.keeps_positions else ():
        specs[name] = ArraySpec(name, ("y", "x"), frame.shape, frame.tile, "float64", np.nan, attrs)
    return specs


def small_arrays(plan: MapPlan) -> list[SmallArray]:
    """The coordinates: those of the grid, and the bands or labels of each stack."""
    arrays = {array.spec.name: array for array in l2.grid_arrays(plan.frame)}
    for stack in (output for output in plan.outputs if isinstance(output, Stack)):
        if stack.bands:
            arrays |= {array.spec.name: array for array in layout.band_arrays(stack.bands, stack.bands.valid)}
        else:
            arrays[stack.axis] = small_array(stack.axis, (stack.axis,), np.array(stack.labels), long_name=stack.axis)
    return list(arrays.values())


def with_provenance(report: Report, provenance: Provenance | None) -> Report:
    """The report, with the warnings of the lines behind it after its own."""
    if provenance is None:
        return report
    return report | {"warnings": [*report.get("warnings", ()), *warnings_of(provenance)], "provenance": provenance}


def attributes(plan: MapPlan, report: Report) -> Report:
    """The map's global attributes, with its report as JSON."""
    inherited = plan.placed_by.attrs if plan.placed_by else {}
    attrs = maps.attributes(plan.title, plan.verb) | {key: inherited[key] for key in ("flight_id",) if key in inherited}
    attrs |= dict(plan.attrs) | (as_attribute(plan.provenance) if plan.provenance else {})
    return attrs | ({"report": json.dumps(jsonable(report))} if report else {})


def pieces_with_positions(plan: MapPlan, window: Window) -> dict[str, Piece]:
    """What to read for a window: what the plan asks for, and the positions if the map keeps them."""
    pieces = dict(plan.pieces(window))
    for name in POSITION if plan.keeps_positions and plan.placed_by else ():
        pieces[name] = plan.placed_by.variables[name].piece(window)  # type: ignore[union-attr]
    return pieces


@dataclass(frozen=True)
class _Values:
    work: Callable[[Window, Arrays], Mapped]

    def __call__(self, window: Window, read: Arrays) -> Arrays:
        return {name: read[name][0] for name in POSITION if name in read} | dict(self.work(window, read).values)


def as_dataset(plan: MapPlan, tile: tuple[int, int] | None = None, band_chunk: int | None = None) -> xr.Dataset:
    """The map as a Dataset backed by Dask. Nothing is computed or written.

    A chunk is a `tile` of rows and columns, by default the frame's, by `band_chunk` bands, by default all.
    """
    frame = replace(plan.frame, tile=tile) if tile else plan.frame
    blocks = Blocks.of_windows(plan.verb, frame, plan.windows, partial(pieces_with_positions, plan), _Values(plan.work))
    chunks = {"wavelength": band_chunk} if band_chunk else None
    variables = {}
    for name, spec in pixel_arrays(plan).items():
        pixels = blocks.array(name, dict(zip(spec.dims, spec.shape, strict=True)), spec.dtype, spec.fill, chunks)
        attrs = {key: value for key, value in spec.attrs.items() if key != "_CRS"}  # which NetCDF cannot hold
        variables[name] = xr.Variable(spec.dims, pixels, attrs)
    for spec, values in small_arrays(plan):
        variables[spec.name] = xr.Variable(spec.dims, values, spec.attrs)
    own_axes = dict(plan.placed_by.axes) if plan.placed_by else {}
    return xr.decode_cf(
        xr.Dataset(variables | own_axes, attrs=attributes(plan, with_provenance(plan.report, plan.provenance)))
    )
