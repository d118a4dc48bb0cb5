"""A planned map's arrays and attributes, whether it is stored or handed back as a Dataset."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from avng_dask.analysis.maps.plan import MapPlan, Output, Stack
from avng_dask.formats.field.observation import jsonable
from avng_dask.raster import maps
from avng_dask.raster.frame import Window
from avng_dask.raster.image import POSITION, Piece
from avng_dask.raster.products import l2, layout
from avng_dask.raster.zarr import ArraySpec, SmallArray, small_array
from avng_dask.report.colours import key_colours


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
    frame, specs = plan.frame, {output.name: _spec(output, plan) for output in plan.outputs}
    for name, attrs in layout.POSITION_ATTRS.items() if plan.keeps_positions else ():
        specs[name] = ArraySpec(name, ("y", "x"), frame.shape, frame.tile, "float64", np.nan, attrs)
    return specs


def small_arrays(plan: MapPlan) -> list[SmallArray]:
    arrays = {array.spec.name: array for array in l2.grid_arrays(plan.frame)}
    for stack in (output for output in plan.outputs if isinstance(output, Stack)):
        if stack.bands:
            arrays |= {array.spec.name: array for array in layout.band_arrays(stack.bands, stack.bands.valid)}
        else:
            arrays[stack.axis] = small_array(stack.axis, (stack.axis,), np.array(stack.labels), long_name=stack.axis)
    return list(arrays.values())


def attributes(plan: MapPlan, report: dict[str, Any]) -> dict[str, Any]:
    inherited = plan.placed_by.attrs if plan.placed_by else {}
    attrs = maps.attributes(plan.title, plan.verb) | {key: inherited[key] for key in ("flight_id",) if key in inherited}
    return attrs | ({"report": json.dumps(jsonable(report))} if report else {})


def pieces_with_positions(plan: MapPlan, window: Window) -> dict[str, Piece]:
    pieces = dict(plan.pieces(window))
    for name in POSITION if plan.keeps_positions and plan.placed_by else ():
        pieces[name] = plan.placed_by.variables[name].piece(window)  # type: ignore[union-attr]
    return pieces
