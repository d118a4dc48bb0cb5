"""A mosaic, step by step: find the footprints, lay out the grid, sample the overlaps, fit the BRDF, fill the tiles."""

from __future__ import annotations

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from avng_dask.analysis.maps.calls import VALUE_SETTINGS, Call, input_files
from avng_dask.analysis.maps.plan import MapPlan, Output, Stack, as_dataset, classes_plane
from avng_dask.analysis.maps.writing import checked_map, write_map
from avng_dask.engine.reach import Places
from avng_dask.engine.runner import Runner, with_runner
from avng_dask.errors import AvngError
from avng_dask.layers.standard import QUALITY, REFLECTANCE
from avng_dask.layers.variables import Picture
from avng_dask.mosaics.brdf.fitting import Pairs, fit_sites
from avng_dask.mosaics.brdf.model import Anisotropy, Knots
from avng_dask.mosaics.compositing import Compositor, tile_pieces
from avng_dask.mosaics.footprints import Footprint, find_footprints
from avng_dask.mosaics.keeping import keeping_tiles, tile_keys
from avng_dask.mosaics.layout import Layout, choose_crs, lay_out
from avng_dask.mosaics.lines import Line, Role
from avng_dask.mosaics.overlaps import Sampler, Samples, map_agreement, sample_overlaps, spectral_agreement
from avng_dask.mosaics.selection import line_names, open_lines
from avng_dask.mosaics.variables import SOURCE, MosaicVariable, layers_of, mosaic_variables
from avng_dask.raster import maps
from avng_dask.raster.formats.registry import output_format
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, Piece
from avng_dask.raster.opening import open_image
from avng_dask.raster.products.l2 import BAND_GROUP
from avng_dask.raster.products.selection import Selection
from avng_dask.result import MapResult
from avng_dask.retrieval.quality import Quality
from avng_dask.settings import AnalysisSettings
from avng_dask.storage import outputs
from avng_dask.storage.location import Location, PathLike

log = logging.getLogger(__name__)

_NAMES_SHOWN = 3


@dataclass(frozen=True)
class Request:
    """The user's options. `resolution` is in the units of the mosaic's map, which are usually metres."""

    selection: Selection
    resolution: float | None
    brdf: bool
    blend: bool
    whole_box: bool = False
    """Whether the grid covers all of the box, and not only the lines in it."""

    @property
    def options(self) -> dict[str, Any]:
        """As the command has them."""
        others = {"resolution": self.resolution, "no_brdf": not self.brdf, "blend": self.blend}
        return vars(self.selection) | others | {"whole_box": self.whole_box}

    def check(self) -> None:
        if self.resolution is not None and not 0 < self.resolution < np.inf:
            raise AvngError("the resolution must be positive")
        if self.whole_box and self.selection.bbox is None:
            raise AvngError("whole_box needs a bbox")


@dataclass
class _TaskInputs:
    """Gives the pieces for the task of a window: of all its lines, or `only` some."""

    lines: Sequence[Line]
    footprints: Mapping[int, Footprint]
    layout: Layout
    anisotropy: dict[int, Anisotropy] = field(default_factory=dict)

    def __call__(self, window: Window, only: Collection[int] | None = None) -> dict[str, Piece]:
        parts = {line: part for line, part in self.layout.parts_in(window).items() if only is None or line in only}
        patches = [self.lines[line].patch(part.window) for line, part in parts.items()]
        return tile_pieces(patches, {line: self.footprints[line].swath for line in parts}, self.anisotropy)


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _normalise(samples: Samples, lines: Sequence[Line]) -> tuple[dict[int, Anisotropy], list[dict[str, str]]]:
    """Each line's anisotropy at the knots, and what the report says of it."""
    views = [
        "measured" if line.has(Role.ANGLES) else "guessed" if line.has_whole_swath else "unknown" for line in lines
    ]
    usable = {both: pairs for both, pairs in samples.items() if all(views[line] != "unknown" for line in both)}
    overlaps, neighbours = ([pairs for (a, b), pairs in usable.items() if (a == b) == own] for own in (False, True))
    sites = []
    if overlaps:
        sites = fit_sites(Pairs.joined(overlaps), Pairs.joined(neighbours or [overlaps[0].at(np.zeros(0, int))]))
    models = {line: site.hypothesis for site in sites for line in site.lines}
    rows = []
    for line, view in zip(lines, views, strict=True):
        otherwise = "none: its view is not known" if view == "unknown" else "none: too little like land in an overlap"
        rows.append({"line": line.name, "view_angles": view, "model": models.get(line.number, otherwise)})
    for view, outcome in (("unknown", "left as they are"), ("guessed", "normalised by the place in the swath")):
        if len(lines) > 1 and (names := [row["line"] for row in rows if row["view_angles"] == view]):
            log.warning("No view angles, and so %s: %s", outcome, _listed(names))
    return {line: found for site in sites for line, found in site.anisotropy.items()}, rows


def _compare(
    task_inputs: _TaskInputs, compositor: Compositor, values: Sequence[Output], brdf: bool, runner: Runner
) -> dict[str, Any]:
    """Samples the overlaps, and returns the report's entries on them. Any anisotropy found goes into `task_inputs`."""
    first, names = values[0], [line.name for line in task_inputs.lines]
    bands = first.bands if isinstance(first, Stack) else None
    knots, normalises = Knots.of(bands) if bands else None, brdf and first.name == REFLECTANCE.name
    width = float(np.median([each.swath.width * each.pixel_size for each in task_inputs.footprints.values()]))
    compared = tuple(values[:1] if bands else values)
    sampler = Sampler(
        compositor.grid, compared, compositor.masked, compositor.span, knots, width / compositor.grid.transform[0]
    )
    samples = sample_overlaps(task_inputs.layout, task_inputs, sampler, normalises, runner)
    if bands is None or knots is None:
        return map_agreement(samples, compared, names)
    if not normalises:
        return spectral_agreement(samples, {}, names)
    anisotropy, rows = _normalise(samples, task_inputs.lines)
    task_inputs.anisotropy = {line: found.in_bands(knots, bands.wavelength) for line, found in anisotropy.items()}
    return spectral_agreement(samples, anisotropy, names) | {"brdf": rows}


def _plan(
    lines: Sequence[Line], values: Sequence[Output], request: Request, settings: AnalysisSettings, runner: Runner
) -> tuple[MapPlan, _TaskInputs, int]:
    """Runs the first two passes. Returns the plan, what its tasks are given, and how many bands to read at once."""
    crs = choose_crs([line.image for line in lines], request.resolution)
    footprints = find_footprints(lines, crs, runner)
    layout = lay_out(lines, footprints, crs, request.resolution, request.selection.bbox, request.whole_box)
    if empty := [line.name for line in lines if line.number not in footprints]:
        log.warning("No pixel with data in %s", _listed(empty))
    grid, task_inputs = layout.frame.grid, _TaskInputs(lines, footprints, layout)
    assert grid is not None
    names = {0: "none"} | {line.number + 1: line.name for line in lines}
    source = classes_plane(SOURCE, "the line that the pixel is from", names, Picture("Source line"))
    written = (*values, *([QUALITY] if any(line.has(Role.FLAGS) for line in lines) else []), source)
    span = BAND_GROUP if all(line.is_zarr for line in lines) else layers_of(values[0])
    masked = int(sum(Quality[name.upper()] for name in settings.mask))
    compositor = Compositor(grid, written, masked, request.blend, span)
    report = {"lines": len(lines), "crs": crs, "pixel_size": grid.transform[0], "shape": list(layout.frame.shape)}
    report |= _compare(task_inputs, compositor, values, request.brdf, runner)
    title = f"Mosaic of {len(lines)} line{'s' * (len(lines) > 1)}"
    plan = MapPlan(
        "mosaic", title, layout.frame, written, task_inputs, compositor, report=report, tasks=tuple(layout.windows)
    )
    return plan, task_inputs, span


def _is_forgotten_input(file: Location, images: Sequence[Image]) -> bool:
    """If FILE is forgotten, the last input stands in its place. Among mosaics, that is one made of other lines."""
    if not any(SOURCE in image.variables for image in images) or outputs.is_vacant(file):
        return False
    try:
        source = open_image(file).variables.get(SOURCE)
    except AvngError:  # what a killed run left
        return False
    return source is None or set(maps.classes(source.attrs).values()).isdisjoint(line_names(images))


def _checked_output(file: Location, products: Any, images: Sequence[Image], overwrite: bool) -> outputs.Output:
    objects = [each for each in products if isinstance(each, xr.Dataset | xr.DataArray)]
    inputs = (*input_files(objects), *(each for image in images for each in image.files))
    output = checked_map(file, "mosaic", inputs, overwrite)
    if not overwrite and _is_forgotten_input(file, images):
        raise AvngError(
            f"{file}: is there already, and is a mosaic of other lines; name a FILE after it, or give --overwrite"
        )
    return output


def _lines(images: Sequence[Image], variables: Sequence[MosaicVariable]) -> list[Line]:
    lines = []
    for number, (name, image) in enumerate(zip(line_names(images), images, strict=True)):
        values = {variable.output.name: variable.readers[number] for variable in variables}
        lines.append(Line.of(number, name, image, variables[0].output, values))
    return lines


def _keeps_pixels(image: Image, plan: MapPlan) -> bool:
    """Whether each of the line's pixels is one of the mosaic's."""
    own, grid = image.frame.grid, plan.frame.grid
    if not (own and grid and own.north_up and own.crs == grid.crs):
        return False
    return bool(np.allclose(own.transform[::4], grid.transform[::4]))


def make_mosaic(
    products: Any, place: PathLike | None, request: Request, settings: AnalysisSettings
) -> xr.Dataset | MapResult:
    """Writes the mosaic of `products` to `place`. With no place it returns a lazy Dataset, already fitted."""
    request.check()
    is_one = isinstance(products, str | os.PathLike | Location | xr.Dataset | xr.DataArray)
    products = [products] if is_one else list(products)
    images = open_lines(products, request.selection, settings)
    output = None if place is None else _checked_output(Location.of(place), products, images, settings.overwrite)
    variables = mosaic_variables(images, settings)
    lines = _lines(images, variables)
    provenance = Call("mosaic", products, request.options, settings).provenance(images)

    def work(runner: Runner) -> xr.Dataset | MapResult:
        plan, given, span = _plan(lines, [each.output for each in variables], request, settings, runner)
        is_resampled = not all(_keeps_pixels(image, plan) for image in images)
        plan = replace(plan, provenance=provenance | ({"resampled": True} if is_resampled else {}))
        if output is None:
            return as_dataset(plan, given.layout.task, span)
        if output_format(output.file).is_store:
            options = [request.blend, settings.model_dump(mode="json", include=VALUE_SETTINGS)]
            plan = keeping_tiles(plan, tile_keys(plan, given.layout, lines, given.anisotropy, options), output)
        return write_map(plan, output, runner)

    places = Places(tuple(each for image in images for each in image.files), output.file if output else None)
    # The tasks share nothing, so a cluster of threads in this process would only add its own memory.
    return with_runner(work, settings, places, own_scheduler=True)
