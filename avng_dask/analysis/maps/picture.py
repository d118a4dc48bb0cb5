"""The quicklook picture of a map. It is drawn from thinned copies of the windows, and so needs no pass of its own."""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps.plan import Mapped, MapPlan, Output, Stack
from avng_dask.engine.tasks import Arrays
from avng_dask.layers.variables import STATUS_ATTRIBUTE, Picture
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION
from avng_dask.raster.locating import projected
from avng_dask.raster.mapgrid import WGS84
from avng_dask.raster.maps import classes
from avng_dask.raster.provenance import Provenance
from avng_dask.report import sheets
from avng_dask.report.colours import key_colours

_LONGEST_SIDE, _MAX_PIXELS = 1600, 500_000
_MAX_PANELS, _MOST_NAMED_LINES = 12, 2
_TRUE_COLOUR_NM, _COLOUR_REACH_NM = (640, 550, 460), 60


class Thinned(NamedTuple):
    """The pixels of one window that the picture shows."""

    layers: dict[str, np.ndarray]
    """(layer, row, column), by variable; and any positions, and which pixels a variable's status says were examined."""
    has_data: np.ndarray


def _drawn_outputs(outputs: tuple[Output, ...]) -> list[Output]:
    return [output for output in outputs if output.picture][:_MAX_PANELS] or list(outputs[:1])


def _is_true_colour(stack: Stack) -> bool:
    has_colours = stack.bands and all(stack.bands.covers(nm, _COLOUR_REACH_NM) for nm in _TRUE_COLOUR_NM)
    return stack.name in ("reflectance", "rrs") and bool(has_colours)


def _drawn_layers(stack: Stack) -> list[int]:
    """The indices of a stack's first layers; or of three bands, for red, green and blue."""
    if stack.bands is None:
        return list(range(min(stack.count, _MAX_PANELS)))
    if _is_true_colour(stack):
        return [stack.bands.nearest(nm) for nm in _TRUE_COLOUR_NM]
    good = np.flatnonzero(stack.bands.valid)
    return good[(np.array([0.85, 0.5, 0.15]) * len(good)).astype(int)].tolist()


def _stride(frame: Frame) -> int:
    return math.ceil(max(max(frame.shape) / _LONGEST_SIDE, math.sqrt(frame.lines * frame.samples / _MAX_PIXELS)))


def thin(frame: Frame, window: Window, outputs: tuple[Output, ...], mapped: Mapped, read: Arrays) -> Thinned:
    """Copies what the picture needs of one window. It runs on the worker."""
    rows, columns = frame.lattice(window, _stride(frame))
    layers = {}
    for output in _drawn_outputs(outputs):
        values = mapped.values[output.name]
        drawn = values[_drawn_layers(output)] if isinstance(output, Stack) else values[None]
        layers[output.name] = drawn[:, rows, columns].copy()
        if STATUS_ATTRIBUTE in output.attrs:
            layers[output.attrs[STATUS_ATTRIBUTE]] = mapped.examined_for(output)[None, rows, columns].copy()
    layers |= {name: read[name][:, rows, columns].copy() for name in POSITION if name in read}
    return Thinned(layers, mapped.has_data[rows, columns].copy())


def _panels(output: Output, layers: np.ndarray, has_data: np.ndarray) -> list[sheets.Panel]:
    picture = output.picture or Picture(output.name)
    title = f"{picture.title} ({picture.units})" if picture.units else picture.title
    if "flag_values" in output.attrs:
        names = classes(output.attrs)
        colours = output.attrs.get("flag_colours", "").split() or key_colours(list(names))
        return [sheets.keyed(title, layers[0], has_data, names, colours)]
    values = np.where(has_data & (layers != output.fill), layers, np.nan)
    if not isinstance(output, Stack):
        return [sheets.scaled(title, values[0], has_data, picture.colours, picture.span)]
    if output.bands:
        shown = ", ".join(f"{nm:.0f}" for nm in output.bands.wavelength[_drawn_layers(output)])
        return [sheets.composite(title, values, f"Red, green, blue: {shown} nm", alike=_is_true_colour(output))]
    panels = [
        sheets.scaled(f"{title}: {label}", plane, has_data, picture.colours, picture.span)
        for label, plane in zip(output.labels, values, strict=False)
    ]
    if output.count >= 3:
        panels.insert(0, sheets.composite(title, values[:3], f"Red, green, blue: {', '.join(output.labels[:3])}"))
    return panels


def draw(plan: MapPlan, windows: list[Thinned]) -> bytes:
    """A PNG of the map, from what `thin` gave for each of the plan's windows."""
    frame = plan.frame
    lattice = frame.lattice(Window(slice(0, frame.lines), slice(0, frame.samples)), _stride(frame))
    rows, columns = (np.arange(size)[kept] for size, kept in zip(frame.shape, lattice, strict=True))

    def joined(tiles: list[np.ndarray]) -> np.ndarray:
        whole = np.zeros((*tiles[0].shape[:-2], len(rows), len(columns)), tiles[0].dtype)
        for window, tile in zip(plan.windows, tiles, strict=True):
            top, left = rows.searchsorted(window.rows.start), columns.searchsorted(window.columns.start)
            whole[..., top : top + tile.shape[-2], left : left + tile.shape[-1]] = tile
        return whole

    has_data, panels = joined([window.has_data for window in windows]), []
    layers = {name: joined([window.layers[name] for window in windows]) for name in windows[0].layers}
    for output in _drawn_outputs(plan.outputs):
        status = layers.get(output.attrs.get(STATUS_ATTRIBUTE, ""))
        drawn = _panels(output, layers[output.name], has_data if status is None else has_data & status[0])
        panels += drawn if status is None else [sheets.with_unexamined(each, has_data & ~status[0]) for each in drawn]

    def locate(row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if frame.grid:
            return projected(frame.grid.crs, WGS84, *frame.grid.centres(rows[row], columns[column]))
        longitude, latitude = (layers[name][0, row, column] for name in POSITION)
        return longitude, latitude

    is_placed = frame.grid or layers.keys() >= set(POSITION)
    return sheets.sheet(plan.title, panels[:_MAX_PANELS], locate if is_placed else None, _footnote(plan.provenance))


def _footnote(provenance: Provenance | None) -> str:
    """A picture travels without its report, so it names its lines, and any doubt of them."""
    sources = provenance["sources"] if provenance else []
    if len(sources) <= _MOST_NAMED_LINES:
        named = (f"{each['flight_id']}, run {each['run_key']}, verdict {each.get('verdict')}" for each in sources)
        return "From " + "; ".join(named) if sources else ""
    verdicts = Counter(str(each.get("verdict")) for each in sources)
    return f"From {len(sources)} lines. Verdicts: {', '.join(f'{count} {name}' for name, count in verdicts.items())}"
