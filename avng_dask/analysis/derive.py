"""The `derive` verb: named layers and the user's formulas, from a reflectance cube or a table of spectra."""

from __future__ import annotations

import difflib
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.analysis.maps.geometry import find_angles, typical_sun_zenith
from avng_dask.analysis.maps.inputs import Input, Reading, Unpacker, group_by_coverage
from avng_dask.analysis.maps.plan import COORDINATE_NAMES, Mapped, MapPlan, classes_plane
from avng_dask.analysis.maps.verb import MapOrFile, compute_now, make_map
from avng_dask.bands import Bands
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formulas import parsing
from avng_dask.formulas.terms import Classes
from avng_dask.layers import indices
from avng_dask.layers.base import Conditions, Pixels, ReflectanceLayer
from avng_dask.layers.indices import FormulaLayer
from avng_dask.layers.registry import derivable_layers, optional_layers
from avng_dask.layers.variables import Picture, Plane, Values
from avng_dask.raster.frame import Window
from avng_dask.raster.image import ImageVariable, Piece
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import PathLike

log = logging.getLogger(__name__)

Formulas = str | Sequence[str] | Mapping[str, str]
_NAME = re.compile(r"[a-z][a-z0-9_]{0,63}", re.IGNORECASE | re.ASCII)


def _named_layer(name: str) -> ReflectanceLayer:
    known = derivable_layers()
    if name in known:
        return known[name]
    if name in optional_layers():
        raise AvngError(f"the layer '{name}' needs radiance; ask for it with `avng process --products {name}`")
    alike = difflib.get_close_matches(name, known, 1)
    advice = f"is it {alike[0]}?" if alike else f"choose from {', '.join(known)}"
    raise AvngError(f"there is no layer {name[:60]!r}; {advice}")


def _name_and_text(formulas: Formulas) -> list[tuple[str, str]]:
    if isinstance(formulas, Mapping):
        return list(formulas.items())
    pairs = []
    for formula in [formulas] if isinstance(formulas, str) else formulas:
        name, mark, text = formula.partition("=")
        if not mark or text.startswith("=") or name.endswith(("<", ">", "!")):
            raise AvngError(f"formula {formula[:60]!r}: write it as NAME=EXPRESSION")
        pairs.append((name.strip(), text.strip()))
    return pairs


def chosen_layers(names: str | Sequence[str], formulas: Formulas) -> list[ReflectanceLayer]:
    """The layers that `names` lists, and then one for each formula, which may use any index and earlier formulas."""
    listed = (name.strip().lower() for name in ",".join([names] if isinstance(names, str) else names).split(","))
    layers, known = [_named_layer(name) for name in dict.fromkeys(listed) if name], dict(indices.TERMS)
    for name, text in _name_and_text(formulas):
        title, taken = f"formula {name[:60]!r}", {plane.name.lower() for layer in layers for plane in layer.variables}
        if not _NAME.fullmatch(name):
            raise AvngError(f"{title}: a name is letters, digits and underscores, and starts with a letter")
        if name.lower() in (*taken, *COORDINATE_NAMES, *parsing.RESERVED):
            raise AvngError(f"{title}: that name is taken")
        term = known[name.lower()] = parsing.parse(text, known, title)
        plane = Plane(name, {"long_name": text, "units": "1"}, Picture(f"{name} = {text}"))
        if isinstance(term, Classes):
            plane = classes_plane(name, text, dict(enumerate(("none", *term.names))), Picture(name))
        layers.append(FormulaLayer(plane, term, text, "formula"))
    if not layers:
        raise AvngError("nothing to derive: give layers, or a formula")
    return layers


class _PreparedLayer(NamedTuple):
    """A layer, with what a worker needs to run it."""

    layer: ReflectanceLayer
    quantity: str
    """The key of the reading that has its bands."""
    rows: np.ndarray
    """Its bands, among those of that reading."""
    bands: Bands
    factor: float
    """Converts the cube's quantity to the layer's: pi from Rrs to reflectance, 1/pi back, or 1."""
    tables: Any
    """What the layer's `prepare` gave."""


@dataclass(frozen=True)
class _MapWindow:
    unpackers: dict[str, Unpacker]
    layers: list[_PreparedLayer]

    def __call__(self, window: Window, read: Arrays) -> Mapped:
        spectra = {key: unpack(read) for key, unpack in self.unpackers.items()}
        planes: Values = {}
        for layer, quantity, rows, bands, factor, prepared in self.layers:
            own = (
                self.unpackers[quantity](read, int(layer.rechecked_flags))
                if layer.rechecked_flags
                else spectra[quantity]
            )
            values, wanted, quality, angles = own
            values = values if len(rows) == len(values) else values[rows]
            pixels = Pixels(values if factor == 1 else values * np.float32(factor), bands, quality, angles)
            if angles and (layer.needs_sun or layer.uses_sun):
                wanted = wanted & np.isfinite(angles.sun_zenith)
            planes |= layer.planes(pixels, wanted, prepared)
        has_data = np.any([each.wanted & np.isfinite(each.values[0]) for each in spectra.values()], axis=0)
        for plane, found in planes.items():
            has_data |= found != 0 if "flag_values" in plane.attrs else False
        by_name = {plane.name: found.reshape(window.shape) for plane, found in planes.items()}
        return Mapped(by_name, has_data.reshape(window.shape))


def _sun(source: Input, layers: list[ReflectanceLayer]) -> tuple[ImageVariable | None, float | None]:
    """The angles by pixel and the typical solar zenith in degrees; both None if unknown or not needed."""
    image = source.cube.image
    wants_sun = any(layer.needs_sun or layer.uses_sun for layer in layers)
    angles = find_angles(image, source.settings.sun_zenith) if wants_sun else None
    typical = typical_sun_zenith(image, angles) if angles else None
    if typical is None and (needy := [layer.name for layer in layers if layer.needs_sun]):
        raise AvngError(f"{image.name}: does not say where the sun was, which '{needy[0]}' needs; give --sun-zenith")
    return (None, None) if typical is None else (angles, typical)


def _check_quantity(source: Input, layers: list[ReflectanceLayer]) -> None:
    """The named layers are defined on reflectance. The user's own formulas may be meant for radiance."""
    for layer in layers:
        if layer in derivable_layers().values():
            source.cube.check_not_radiance(f"the layer '{layer.name}'")
    source.cube.check_radiance_is_meant()


def plan_layers(source: Input, layers: list[ReflectanceLayer]) -> MapPlan:
    """Plans one map of all `layers`. Bands that several need are read once."""
    _check_quantity(source, layers)
    sources = [source if isinstance(layer, FormulaLayer) else source.as_quantity(layer.quantity) for layer in layers]
    for layer, each in zip(layers, sources, strict=True):
        layer.check_bands(each.cube.bands, each.cube.name)
    angles, sun_zenith = _sun(source, layers)
    indexes = [layer.bands(each.cube.bands, source.settings) for layer, each in zip(layers, sources, strict=True)]
    readings: dict[str, Reading] = {}
    for each, index in zip(sources, indexes, strict=True):
        earlier = readings[each.cube.quantity].index if each.cube.quantity in readings else index
        readings[each.cube.quantity] = each.reading(np.union1d(earlier, index), angles)
    prepared = []
    for layer, each, index in zip(layers, sources, indexes, strict=True):
        held, bands = each.cube.quantity, each.cube.bands.subset(index)
        factor = 1.0
        if not isinstance(layer, FormulaLayer) and layer.quantity != held:
            factor = np.pi if held == "rrs" else 1 / np.pi
        made = layer.prepare(bands, Conditions(source.settings, sun_zenith))
        prepared.append(_PreparedLayer(layer, held, np.searchsorted(readings[held].index, index), bands, factor, made))

    def pieces(window: Window) -> dict[str, Piece]:
        return {key: piece for reading in readings.values() for key, piece in reading.pieces(window).items()}

    work = _MapWindow({key: reading.unpack for key, reading in readings.items()}, prepared)
    outputs = tuple(plane for layer in layers for plane in layer.variables)
    cube = source.cube
    return MapPlan("derive", f"Layers of {cube.title}", cube.frame, outputs, pieces, work, cube.image)


def _missing_bands(layer: ReflectanceLayer, source: Input) -> AvngError | None:
    try:
        layer.check_bands(source.cube.bands, source.cube.name)
    except AvngError as error:
        return error
    return None


def derive_table(source: Input, layers: list[ReflectanceLayer]) -> xr.Dataset:
    """Works out `layers` for a table, whose spectra may cover different ranges.

    A spectrum that lacks a layer's bands gets no value. The layer is refused only if every spectrum lacks them.
    """
    table = source.table
    assert table is not None
    _check_quantity(source, layers)
    groups = [(rows, source.table_rows(rows)) for rows in group_by_coverage(table)]
    variables = {}
    for layer in layers:
        refusals = [_missing_bands(layer, group) for _, group in groups]
        if refusals[0] and all(refusals):
            raise refusals[0]
        for plane in layer.variables:
            empty = np.full((len(table.names), 1), plane.fill, plane.dtype)
            variables[plane.name] = xr.Variable(("y", "x"), empty, plane.attrs)
        for (rows, group), refusal in zip(groups, refusals, strict=True):
            if refusal:
                others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
                log.warning("No value for %r%s: %s", table.names[rows[0]][:60], others, refusal)
                continue
            mapped = compute_now(plan_layers(group, [layer]))
            for plane in layer.variables:
                variables[plane.name][rows] = mapped[plane.name].values
    return xr.Dataset(variables)


def run(
    cube: Any, file: PathLike | None, settings: AnalysisSettings, names: str | Sequence[str], formulas: Formulas
) -> MapOrFile:
    """Does the work of `avng_dask.derive`."""
    layers = chosen_layers(names, formulas)
    map_table = partial(derive_table, layers=layers)
    options = {"layers": names, "formula": formulas}
    return make_map("derive", cube, file, settings, lambda source, _: plan_layers(source, layers), options, map_table)
