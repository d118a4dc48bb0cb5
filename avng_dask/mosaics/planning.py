"""A mosaic, step by step: outline the lines, lay out the grid, sample the overlaps, fit the view, fill the tiles."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from avng_dask.analysis.maps.plan import MapPlan, Output, Stack, classes_plane
from avng_dask.analysis.maps.targets import Targets
from avng_dask.analysis.maps.writing import write_map
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.layers.quality import QUALITY
from avng_dask.layers.reflectance import REFLECTANCE
from avng_dask.layers.variables import Picture
from avng_dask.mosaics import agreement
from avng_dask.mosaics.brdf.evidence import Pairs
from avng_dask.mosaics.brdf.fitting import fit_sites
from avng_dask.mosaics.brdf.model import Anisotropy, Knots
from avng_dask.mosaics.choosing import Choice, line_names, open_lines
from avng_dask.mosaics.contents import SOURCE, fields_of
from avng_dask.mosaics.layout import Layout, choose_crs, is_zarr, lay_out
from avng_dask.mosaics.lazy import as_dataset
from avng_dask.mosaics.lines import Line
from avng_dask.mosaics.outlines import Outline, outline_lines
from avng_dask.mosaics.overlaps import Sampler, Samples, layers_of, sample_overlaps
from avng_dask.mosaics.tiles import Tiler, tile_pieces
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Piece
from avng_dask.raster.opening import is_image, open_image
from avng_dask.raster.products.l2 import BAND_GROUP
from avng_dask.result import MapResult
from avng_dask.retrieval.quality import Quality
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location, PathLike

log = logging.getLogger(__name__)

_NAMES_SHOWN = 3


@dataclass(frozen=True)
class Request:
    choice: Choice
    resolution: float | None
    brdf: bool
    blend: bool


@dataclass
class _Supply:
    """What the tasks are sent."""

    lines: Sequence[Line]
    outlines: Mapping[int, Outline]
    layout: Layout
    anisotropy: dict[int, Anisotropy] = field(default_factory=dict)

    def __call__(self, window: Window, only: Collection[int] | None = None) -> dict[str, Piece]:
        shares = {line: share for line, share in self.layout.shares_in(window).items() if only is None or line in only}
        patches = [self.lines[line].patch(share.window) for line, share in shares.items()]
        return tile_pieces(patches, {line: self.outlines[line].swath for line in shares}, self.anisotropy)


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _normalise(samples: Samples, lines: Sequence[Line]) -> tuple[dict[int, Anisotropy], list[dict[str, str]]]:
    """Each line's anisotropy at the knots, and what the report says of it."""
    views = ["measured" if line.has_view else "guessed" if line.has_whole_swath else "unknown" for line in lines]
    usable = {couple: pairs for couple, pairs in samples.items() if all(views[line] != "unknown" for line in couple)}
    overlaps, neighbours = ([pairs for (a, b), pairs in usable.items() if (a == b) == own] for own in (False, True))
    sites = []
    if overlaps:
        sites = fit_sites(Pairs.joined(overlaps), Pairs.joined(neighbours or [overlaps[0].at(np.zeros(0, int))]))
    models = {line: site.explanation for site in sites for line in site.lines}
    rows = []
    for line, view in zip(lines, views, strict=True):
        otherwise = "none: its view is not known" if view == "unknown" else "none: too little like land in an overlap"
        rows.append({"line": line.name, "view_angles": view, "model": models.get(line.number, otherwise)})
    for view, told in (("unknown", "left as they are"), ("guessed", "normalised by the place in the swath")):
        if len(lines) > 1 and (names := [row["line"] for row in rows if row["view_angles"] == view]):
            log.warning("No view angles, and so %s: %s", told, _listed(names))
    return {line: found for site in sites for line, found in site.anisotropy.items()}, rows


def _compare(supply: _Supply, tiler: Tiler, values: Sequence[Output], brdf: bool, runner: Runner) -> dict[str, Any]:
    """Returns the report, and gives `supply` the anisotropy that it finds."""
    first, names = values[0], [line.name for line in supply.lines]
    bands = first.bands if isinstance(first, Stack) else None
    knots, normalises = Knots.of(bands) if bands else None, brdf and first.name == REFLECTANCE.name
    width = float(np.median([each.swath.width * each.pixel_size for each in supply.outlines.values()]))
    compared = tuple(values[:1] if bands else values)
    sampler = Sampler(tiler.grid, compared, tiler.masked, tiler.span, knots, width / tiler.grid.transform[0])
    samples = sample_overlaps(supply.layout, supply, sampler, normalises, runner)
    if bands is None or knots is None:
        return agreement.of_maps(samples, compared, names)
    if not normalises:
        return agreement.of_spectra(samples, {}, names)
    anisotropy, rows = _normalise(samples, supply.lines)
    supply.anisotropy = {line: found.in_bands(knots, bands.wavelength) for line, found in anisotropy.items()}
    return agreement.of_spectra(samples, anisotropy, names) | {"brdf": rows}


def _plan(
    lines: Sequence[Line], values: Sequence[Output], request: Request, settings: AnalysisSettings, runner: Runner
) -> tuple[MapPlan, Layout, int]:
    crs = choose_crs([line.image for line in lines], request.resolution)
    outlines = outline_lines(lines, crs, runner)
    layout = lay_out(lines, outlines, crs, request.resolution, request.choice.bbox)
    if empty := [line.name for line in lines if line.number not in outlines]:
        log.warning("No pixel with data in %s", _listed(empty))
    grid, supply = layout.frame.grid, _Supply(lines, outlines, layout)
    assert grid is not None
    names = {0: "none"} | {line.number + 1: line.name for line in lines}
    source = classes_plane(SOURCE, "the line that the pixel is from", names, Picture("Source line"))
    outputs = (*values, *([QUALITY] if any(QUALITY.name in line.guides for line in lines) else []), source)
    span = BAND_GROUP if all(map(is_zarr, lines)) else layers_of(values[0])
    tiler = Tiler(grid, outputs, int(sum(Quality[name.upper()] for name in settings.mask)), request.blend, span)
    report = {"lines": len(lines), "crs": crs, "pixel_size": grid.transform[0], "shape": list(layout.frame.shape)}
    report |= _compare(supply, tiler, values, request.brdf, runner)
    title = f"Mosaic of {len(lines)} line{'s' * (len(lines) > 1)}"
    plan = MapPlan("mosaic", title, layout.frame, outputs, supply, tiler, report=report, tasks=tuple(layout.windows))
    return plan, layout, span


def _targets(file: Location, inputs: tuple[Location, ...]) -> Targets:
    """If FILE is forgotten, the last of the maps stands in its place, and must not be replaced."""
    targets = Targets.of(file, inputs)
    if is_image(file) and SOURCE not in open_image(file).variables:
        raise AvngError(f"{file}: is there already, and is no earlier mosaic; choose another name, or remove it")
    return targets


def make_mosaic(
    products: Any, place: PathLike | None, request: Request, settings: AnalysisSettings
) -> xr.Dataset | MapResult:
    if request.resolution is not None and not 0 < request.resolution < np.inf:
        raise AvngError("the resolution must be positive")
    images = open_lines(products, request.choice)
    inputs = tuple(file for image in images for file in image.files)
    targets = None if place is None else _targets(Location.of(place), inputs)
    fields = fields_of(images, settings)
    lines = [
        Line.of(number, *named, fields) for number, named in enumerate(zip(line_names(images), images, strict=True))
    ]
    # The tasks share nothing, so a cluster of threads in this process would only add its own memory.
    with Runner(settings, own_scheduler=True) as runner:
        plan, layout, span = _plan(lines, [each.output for each in fields], request, settings, runner)
        return write_map(plan, targets, runner) if targets else as_dataset(plan, layout.task, span)
