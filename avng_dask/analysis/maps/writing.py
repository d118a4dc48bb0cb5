"""Computes a planned map into a file, with its picture and report; or writes the map of a table as a table."""

from __future__ import annotations

import math
import re
from codecs import BOM_UTF8
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.analysis.maps.geometry import M2_PER_HECTARE, pixel_areas
from avng_dask.analysis.maps.picture import Thinned, draw, thin
from avng_dask.analysis.maps.plan import (
    Mapped,
    MapPlan,
    Output,
    Report,
    Stack,
    attributes,
    pieces_with_positions,
    pixel_arrays,
    small_arrays,
    with_provenance,
)
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.exports.export import check_size, commit_raster, convert_map
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.raster import maps, zarr
from avng_dask.raster.formats.registry import all_formats, output_format
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION
from avng_dask.raster.maps import classes
from avng_dask.raster.zarr import ArraySpec, Manifest
from avng_dask.result import MapResult
from avng_dask.storage import outputs
from avng_dask.storage.backend import in_parallel
from avng_dask.storage.location import Location, json_bytes
from avng_dask.storage.manifests import read_manifest
from avng_dask.storage.outputs import Parts
from avng_dask.storage.records import jsonable
from avng_dask.storage.replacing import Made
from avng_dask.storage.stages import Stage
from avng_dask.version import __version__

NAME_TITLE = "spectrum"
"""The dimension of a table's map, and the title of its first column."""
_PICTURE, REPORT = ".png", ".report.json"


def is_csv(file: Location) -> bool:
    """Whether the user asks for a table, and not for a map."""
    return file.name.lower().endswith(".csv")


def checked_table(
    file: Location, verb: str, first_titles: Sequence[str], inputs: tuple[Location, ...], overwrite: bool
) -> outputs.Output:
    """The output for a table of `verb`, if it may be written. An earlier release's is known by its `first_titles`."""
    start = f"{','.join(first_titles)},".encode()
    kind = outputs.Kind("table", lambda part: outputs.head(part).removeprefix(BOM_UTF8).startswith(start), verb)
    output = outputs.Output(file, kind, inputs, overwrite)
    output.check()
    return output


def checked_map(file: Location, verb: str, inputs: tuple[Location, ...], overwrite: bool) -> outputs.Output:
    """The output for a map of `verb`, if it may be written. Call it before any work."""
    file_format = output_format(file)
    output = outputs.Output(file, file_format.kind(file, verb), inputs, overwrite)
    output.check(file_format.files(file, is_raw=False))
    return output


def _second_files(plan: MapPlan, file: Location) -> list[Location]:
    """Those that this map needs for its positions or its planes."""
    file_format = output_format(file)
    has_bands = {isinstance(each, Stack) and each.bands is not None for each in plan.outputs}
    is_split = len(has_bands) > 1 and not file_format.holds_planes_with_cube
    files = [file, maps.planes_file(file)] if is_split else [file]
    return [part for each in files for part in file_format.files(each, is_raw=plan.frame.grid is None)]


def _has_namesake(file: Location) -> bool:
    """Whether there is, or was, a map of the same stem in another format."""
    stem = PurePosixPath(file.name).stem
    others = [file.parent / f"{stem}{suffix}" for each in all_formats() for suffix in each.suffixes]
    return any(not outputs.is_vacant(other) or read_manifest(other) for other in others if other != file)


def _beside(output: outputs.Output, ending: str) -> Location:
    """The name of a picture or report: after the map's stem, or after its whole name if another file has that one."""
    file, manifest = output.file, read_manifest(output.file)
    short, full = (file.parent / f"{name}{ending}" for name in (PurePosixPath(file.name).stem, file.name))
    if outputs.is_vacant(short):
        is_free = not (manifest and full.name in manifest.parts)
    elif manifest:
        is_free = short.name in manifest.parts and (output.owns(short) or bool(output.overwrite))
    else:
        is_free = output.owns(short) and not _has_namesake(file)
    return short if is_free and not output.is_input(short) else full


class _ClassAreas(NamedTuple):
    """The extent of each class in one window, in the order of `flag_values`."""

    pixels: np.ndarray
    square_metres: np.ndarray


class _Written(NamedTuple):
    manifest: Manifest
    thinned: Thinned
    cover: dict[str, _ClassAreas]
    tally: Any


@dataclass(frozen=True)
class _Writer:
    """Runs on a worker: computes one window, and writes its chunks."""

    work: Callable[[Window, Arrays], Mapped]
    frame: Frame
    outputs: tuple[Output, ...]
    specs: dict[str, ArraySpec]
    where: Location

    def __call__(self, window: Window, read: Arrays) -> _Written:
        mapped = self.work(window, read)
        values = {name: read[name][0] for name in POSITION if name in self.specs} | dict(mapped.values)
        origin = window.rows.start, window.columns.start
        made = {name: spec for name, spec in self.specs.items() if name not in mapped.unchanged}
        chunks = (chunk for name, spec in made.items() for chunk in spec.encode(values[name], *origin))
        thinned = thin(self.frame, window, self.outputs, mapped, read)
        manifest = self.where.write_many(chunks)
        for name, earlier in mapped.unchanged.items():
            manifest |= earlier.copy_chunks(*window, self.where, self.specs[name])
        return _Written(manifest, thinned, self._class_areas(window, read, mapped), mapped.tally)

    def _class_areas(self, window: Window, read: Arrays, mapped: Mapped) -> dict[str, _ClassAreas]:
        coded = [output for output in self.outputs if "flag_values" in output.attrs]
        areas, cover = pixel_areas(self.frame, window, read) if coded else np.zeros(0), {}
        for output in coded:
            codes, counted = output.attrs["flag_values"], mapped.examined_for(output)
            places = np.searchsorted(codes, mapped.values[output.name][counted])
            cover[output.name] = _ClassAreas(
                np.bincount(places, None, len(codes)), np.bincount(places, areas[counted], len(codes))
            )
        return cover


def _areas(plan: MapPlan, written: list[_Written]) -> dict[str, list[dict[str, Any]]]:
    """For the report: the pixels, share and hectares of each class, by variable."""
    areas = {}
    for output in (output for output in plan.outputs if "flag_values" in output.attrs):
        pixels = np.sum([each.cover[output.name].pixels for each in written], axis=0)
        square_metres = np.sum([each.cover[output.name].square_metres for each in written], axis=0)
        is_placed = plan.frame.grid is not None or plan.keeps_positions
        hectares = square_metres / M2_PER_HECTARE if is_placed else np.full(len(pixels), np.nan)
        areas[output.name] = [
            {"code": code, "name": name, "pixels": count, "share": count / max(pixels.sum(), 1), "hectares": area}
            for (code, name), count, area in zip(maps.classes(output.attrs).items(), pixels, hectares, strict=True)
        ]
    return areas


class _Computed(NamedTuple):
    """A map whose chunks are written."""

    specs: list[ArraySpec]
    manifest: Manifest
    picture: bytes
    """A PNG."""
    report: Report


def _compute(plan: MapPlan, where: Location, runner: Runner, separator: zarr.Separator = "/") -> _Computed:
    """Computes the map into the chunks of a Zarr store at `where`."""
    specs = {name: replace(spec, separator=separator) for name, spec in pixel_arrays(plan).items()}
    manifest, writer = maps.begin(where), _Writer(plan.work, plan.frame, plan.outputs, specs, where)
    try:
        written = list(runner.each(plan.verb, plan.windows, lambda at: pieces_with_positions(plan, at), writer))
    except BaseException:
        runner.close()  # or its tasks would go on writing
        raise
    for each in written:
        manifest |= each.manifest
    report = plan.report | (plan.conclude([each.tally for each in written]) if plan.conclude else {})
    if areas := _areas(plan, written):
        report |= {"areas": areas} | (plan.of_areas(areas) if plan.of_areas else {})
    report = jsonable(with_provenance(report, plan.provenance))
    return _Computed(list(specs.values()), manifest, draw(plan, [each.thinned for each in written]), report)


def _write_store(plan: MapPlan, where: Location, runner: Runner) -> _Computed:
    """Computes the map into a new Zarr store."""
    computed = _compute(plan, where, runner)
    zarr.commit(where, computed.specs, computed.manifest, small_arrays(plan), attributes(plan, computed.report))
    return computed


def _add_to_store(plan: MapPlan, store: Location, runner: Runner) -> tuple[_Computed, outputs.StoreInBucket]:
    """Computes the map into a store in a bucket, beside the chunks of any earlier one, and leaves its metadata."""
    separator = zarr.unused_separator(store)
    computed = _compute(plan, store, runner, separator)
    small = [each._replace(spec=replace(each.spec, separator=separator)) for each in small_arrays(plan)]
    present, attrs = store.files(), attributes(plan, computed.report)
    objects = zarr.last_objects(store, present, computed.specs, computed.manifest, small, attrs)
    new_chunk = re.compile(rf"[^/]+/c{re.escape(separator)}[\d./]+")
    chunks = computed.manifest | store.write_many(each for each in objects.items() if new_chunk.fullmatch(each[0]))
    # A killed run's chunks would be read where this map has none.
    in_parallel(Location.remove, [store / key for key in present if new_chunk.fullmatch(key) and key not in chunks])
    return computed, outputs.StoreInBucket({key: objects[key] for key in objects if key not in chunks}, chunks)


class _SideFiles(NamedTuple):
    """The files that go with an output, by the endings of their names."""

    places: dict[str, Location]
    contents: Mapping[str, bytes]

    @property
    def parts(self) -> Parts:
        return {place: self.contents[ending] for ending, place in self.places.items()}

    def result(self, file: Location, report: Report) -> MapResult:
        files = {ending.lstrip("."): str(place) for ending, place in self.places.items() if ending != _PICTURE}
        picture = self.places.get(_PICTURE)
        return MapResult(str(file), str(picture) if picture else None, report, files)


def _side_files(output: outputs.Output, stage: Stage, contents: Mapping[str, bytes]) -> _SideFiles:
    stage.take_turn()  # or a map of the same stem might choose the same names
    return _SideFiles({ending: _beside(output, ending) for ending in contents}, contents)


def _report_bytes(report: Report, **heading: str) -> bytes:
    return json_bytes({"source": f"avng-dask {__version__}", **heading} | report)


def _of_map(plan: MapPlan, computed: _Computed) -> dict[str, bytes]:
    beside = plan.beside(computed.report) if plan.beside else {}
    return {_PICTURE: computed.picture, **beside, REPORT: _report_bytes(computed.report, title=plan.title)}


def _band_count(plan: MapPlan) -> int:
    specs = pixel_arrays(plan)
    return sum(math.prod(specs[each.name].shape[:-2]) for each in plan.outputs)


def write_map(plan: MapPlan, output: outputs.Output, runner: Runner) -> MapResult:
    """Computes the map into Zarr, converts that if another format is wanted, and commits it with picture and report."""
    file, is_store = output.file, output_format(output.file).is_store
    output.check([*_second_files(plan, file), _beside(output, _PICTURE)])
    with output.staging() as stage:
        check_size(file, plan.frame.shape, _band_count(plan), stage, runner)
        if is_store and not file.is_local:
            with output.adding_chunks(stage):
                computed, store = _add_to_store(plan, file, runner)
                sides = _side_files(output, stage, _of_map(plan, computed))
                output.commit({file: store, **sides.parts}, stage)
        else:
            computed = _write_store(plan, Location.of(stage.folder / file.name) if is_store else stage.scratch, runner)
            made: Mapping[Location, Made]
            made = {file: stage.folder / file.name} if is_store else _converted(plan, file, stage, runner)
            sides = _side_files(output, stage, _of_map(plan, computed))
            commit_raster(output, stage, made, sides.parts)
    return sides.result(file, computed.report)


def _converted(plan: MapPlan, file: Location, stage: Stage, runner: Runner) -> dict[Location, Made]:
    names, run = [each.name for each in plan.outputs], plan.placed_by.run if plan.placed_by else None
    return convert_map(stage, names, file, plan.frame, run, runner, progress=runner.shows_progress(plan.windows))


def as_spectra(mapped: xr.Dataset, table: Library) -> xr.Dataset:
    """The computed map of `table`, on the dimension `spectrum` and with the table's fields.

    A field that has a result's name gains an underscore.
    """
    by_spectrum = mapped.isel(x=0).rename_dims(y=NAME_TITLE).transpose(NAME_TITLE, ...)
    fields = table.to_xarray(taken={*by_spectrum.variables, *by_spectrum.dims}).drop_dims("wavelength").variables
    return by_spectrum.assign_coords(fields)


def _columns(name: str, array: xr.DataArray) -> dict[str, Any]:
    if "flag_values" in array.attrs:
        names = classes(array.attrs)
        return {name: [names[code] for code in array.values.tolist()]}
    if array.ndim == 1:
        return {name: array.values}
    labels = array[array.dims[1]].values.tolist()
    titles = [f"{label:g}" if isinstance(label, float) else f"{name}_{label}" for label in labels]
    return dict(zip(titles, array.values.T, strict=True))


def titled_columns(spectra: xr.Dataset) -> dict[str, Any]:
    """The columns of a table's map, by title. Class codes become their names."""
    columns: dict[str, Any] = {NAME_TITLE: spectra[NAME_TITLE].values.tolist()}
    for name, array in spectra.data_vars.items():
        columns |= _columns(str(name), array)
    return columns


def spectra_table(spectra: xr.Dataset) -> bytes:
    """What `as_spectra` gave, as CSV with a spectrum to a row."""
    columns = titled_columns(spectra)
    return table_bytes(list(columns), zip(*columns.values(), strict=True))


def write_table(
    output: outputs.Output, parts: Parts, report: Report, beside: Mapping[str, bytes] | None = None
) -> MapResult:
    """Commits the `parts` of a table with its report, which holds the provenance that a CSV has no room for."""
    with output.staging() as stage:
        sides = _side_files(output, stage, {**(beside or {}), REPORT: _report_bytes(report)})
        output.commit({**parts, **sides.parts}, stage)
    return sides.result(output.file, report)
