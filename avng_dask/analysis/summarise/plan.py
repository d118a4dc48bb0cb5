"""The options of `summarise`, and its steps from the maps to a table, a Dataset or another map."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from avng_dask.analysis.maps.calls import Call, input_files
from avng_dask.analysis.maps.plan import Report, as_dataset, with_provenance
from avng_dask.analysis.maps.verb import MapOrFile
from avng_dask.analysis.maps.writing import checked_map, checked_table, write_map, write_table
from avng_dask.analysis.summarise.inputs import Maps, Selection, listed_names
from avng_dask.analysis.summarise.results import FIRST_TITLES, Summary
from avng_dask.analysis.summarise.scores import fit_scores
from avng_dask.analysis.summarise.statistics import zonal_totals
from avng_dask.analysis.summarise.tables import Table, writer_for
from avng_dask.analysis.summarise.zones import by_cells, by_shapes, whole_image
from avng_dask.engine.reach import Places
from avng_dask.engine.runner import Runner, with_runner
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import Shapes, read_shapes, separate_sources
from avng_dask.layers.variables import Status
from avng_dask.raster.formats.registry import format_to_write
from avng_dask.raster.provenance import Provenance, as_attribute
from avng_dask.settings import AnalysisSettings
from avng_dask.storage import outputs
from avng_dask.storage.location import Location
from avng_dask.storage.records import jsonable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """The options of `avng_dask.summarise`. `weights` is its `overlay`, parsed."""

    zones: Any
    by: str | None
    cell: float | None
    variables: str | Sequence[str]
    classes: bool
    edges: str | Sequence[str]
    against: str
    weights: list[tuple[str, float]]
    poor_fits: bool = False

    def __post_init__(self) -> None:
        if self.zones is not None and self.cell is not None:
            raise AvngError("give --zones or --cell, not both")
        if self.by and self.zones is None:
            raise AvngError("--by names a field of --zones, and none were given")
        if self.cell is not None and not (isinstance(self.cell, int | float) and 0 < self.cell < math.inf):
            raise AvngError(f"--cell {self.cell}: give the side of a cell in metres, above 0")
        if self.has_scores and (self.variables or self.classes):
            raise AvngError("--edges and --overlay choose their own variables; leave out --variables and --classes")

    @property
    def options(self) -> dict[str, Any]:
        """As the command has them."""
        own = {name: value for name, value in vars(self).items() if name != "weights"}
        return own | {"against": self.against if self.edges else None, "overlay": dict(self.weights)}

    @property
    def has_scores(self) -> bool:
        return bool(listed_names(self.edges) or self.weights)


def _checked_output(file: Location, request: Request, inputs: tuple[Location, ...], overwrite: bool) -> outputs.Output:
    """Raises unless `file` suits the request and may be written."""
    if writer_for(file):
        return checked_table(file, "summarise", FIRST_TITLES, inputs, overwrite)
    if format_to_write(file) is None:
        raise AvngError(f"{file}: the suffix must be .csv, .xlsx or .gpkg; or for a map .zarr, .tif, .hdr or .nc")
    if request.zones is not None or not (request.cell or request.has_scores):
        raise AvngError(
            f"{file}: this summary is a table (.csv, .xlsx or .gpkg); "
            "only --cell, --edges or --overlay alone make a map"
        )
    return checked_map(file, "summarise", inputs, overwrite)


def _summary(maps: Maps, selection: Selection, shapes: list[Shapes], request: Request, runner: Runner) -> Summary:
    image = maps.image
    if shapes:
        zoning = by_shapes(image, shapes, request.by, runner)
    else:
        zoning = by_cells(image, request.cell, runner) if request.cell else whole_image(image)
    totals = zonal_totals(image, selection, zoning, runner)
    if not totals.pixels.any():
        raise AvngError(f"{image.name}: every pixel{' in the zones' if shapes else ''} is flagged or has no data")
    return Summary.of(zoning, selection.measures, totals, is_located=image.is_located)


def _chosen_variables(maps: Maps, request: Request) -> Selection:
    selection = maps.select(maps.chosen(request.variables), classes=request.classes)
    only, *others = selection.measures
    if not others and only.classes is None and only.labels is None and maps.variables[only.name].is_integer:
        log.info("%s: its whole numbers are averaged; if they are class codes, add --classes", maps.name)
    return selection


def _caveats(maps: Maps, selection: Selection, provenance: Provenance) -> Report:
    """What a reader of the counts must know."""
    rules = {each.name: maps.left_out(each.name) for each in selection.measures if each.name in maps.variables}
    report: Report = {}
    if poor := [name for name, rule in rules.items() if rule and rule[1] == Status.POOR_FIT]:
        report["poor_fits_left_out_of"] = poor
    if provenance.get("resampled"):
        warning = (
            "The map was resampled, so `pixels` counts its own, and not the sensor's: one measurement may be counted "
            "several times. Areas and means hold. For true counts, summarise a .zarr or .nc map of the line."
        )
        log.warning("%s: %s", maps.name, warning)
        report |= {"pixels_are_resampled": True, "warnings": [warning]}
    return report


def summarise(sources: Sequence[Any], file: Location | None, request: Request, settings: AnalysisSettings) -> MapOrFile:
    """Does the work of `avng_dask.summarise`."""
    maps = Maps.open(sources, settings, keeps_poor_fits=request.poor_fits)
    inputs = (*input_files([sources, request.zones]), *(each for image in maps.images for each in image.files))
    output = _checked_output(file, request, inputs, settings.overwrite) if file else None
    write = writer_for(file) if file else None
    is_table = write is not None
    provenance = Call("summarise", sources[:1], request.options | {"with": sources[1:]}, settings).provenance(
        maps.images
    )
    shapes = [] if request.zones is None else [read_shapes(each) for each in separate_sources(request.zones)]
    title = str(maps.image.attrs.get("flight_id") or maps.name.rsplit("/", 1)[-1])

    def work(runner: Runner) -> MapOrFile:
        if request.has_scores:
            indices = listed_names(request.edges, list(maps.variables))
            scores = fit_scores(maps, indices, request.against, request.weights, runner)
            if not (shapes or request.cell) and not is_table:
                plan = replace(scores.plan(maps, f"Scores of {title}"), provenance=provenance)
                return write_map(plan, output, runner) if output else as_dataset(plan)
            selection, report = scores.selection, scores.report
        else:
            selection, report = _chosen_variables(maps, request), {}
        summary = _summary(maps, selection, shapes, request, runner)
        report = {"zones": len(summary.listed), "pixels": summary.pixels.sum()} | report
        report |= _caveats(maps, selection, provenance)
        if output and not is_table:
            plan = summary.plan(f"{title}, in cells of {request.cell:g} m", jsonable(report))
            of_cells = {name: value for name, value in provenance.items() if name != "resampled"}
            return write_map(replace(plan, provenance=of_cells), output, runner)
        report = jsonable(with_provenance(report, provenance))
        if output is None or write is None:
            attrs = {"title": f"Summary of {title}", "report": json.dumps(report), **as_attribute(provenance)}
            return summary.dataset().assign_attrs(attrs)
        table = Table(summary.columns(), report, summary.outlines)
        return write_table(output, {output.file: write(table, output.file)}, report)

    places = Places(tuple(each for image in maps.images for each in image.files), None if is_table else file)
    return with_runner(work, settings, places, own_scheduler=not all(image.files for image in maps.images))
