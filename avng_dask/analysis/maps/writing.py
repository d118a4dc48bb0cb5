"""Computes a planned map into a file, with its picture and report; or writes the map of a table as a table."""

from __future__ import annotations

import json
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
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
    attributes,
    pieces_with_positions,
    pixel_arrays,
    small_arrays,
)
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.exports.export import convert_map
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.raster import maps, zarr
from avng_dask.raster.formats.registry import output_format
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION
from avng_dask.raster.maps import classes
from avng_dask.raster.zarr import ArraySpec, Manifest
from avng_dask.result import MapResult
from avng_dask.storage import outputs
from avng_dask.storage.location import Location
from avng_dask.storage.records import jsonable

NAME_TITLE = "spectrum"
"""The dimension of a table's map, and the title of its first column."""
_SIDE_FILE = outputs.by_mark("map", b"avng-dask", within=4096)  # a map's picture or report


def is_csv(file: Location) -> bool:
    """Whether the user asks for a table, and not for a map."""
    return file.name.lower().endswith(".csv")


def check_table(file: Location, first_titles: Sequence[str], inputs: Iterable[Location]) -> None:
    """Refuses to replace an input, or anything but an earlier table, which is known by its `first_titles`."""
    start = f"{','.join(first_titles)},".encode()
    kind = outputs.Kind("table of ours", lambda part: outputs.head(part).removeprefix(BOM_UTF8).startswith(start))
    outputs.check([file], kind, inputs)


def _beside(file: Location, ending: str) -> Location:
    """A name for a side file: after the map's stem, or after its whole name if a file of the user's has that one."""
    side = file.parent / f"{PurePosixPath(file.name).stem}{ending}"
    if not outputs.is_free(side, _SIDE_FILE):
        side = file.parent / f"{file.name}{ending}"
        outputs.check([side], _SIDE_FILE)
    return side


@dataclass(frozen=True)
class Targets:
    """Where a map, its picture and its report go."""

    file: Location
    picture: Location
    report: Location

    @classmethod
    def of(cls, file: Location, inputs: tuple[Location, ...]) -> Targets:
        """Refuses, before any work is done, to replace one of the `inputs` or anything but an earlier map."""
        output_format(file).check_map(file, inputs)
        return cls(file, _beside(file, ".png"), _beside(file, ".report.json"))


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
        chunks = (chunk for name, spec in self.specs.items() for chunk in spec.encode(values[name], *origin))
        thinned = thin(self.frame, window, self.outputs, mapped)
        return _Written(self.where.write_many(chunks), thinned, self._class_areas(window, read, mapped), mapped.tally)

    def _class_areas(self, window: Window, read: Arrays, mapped: Mapped) -> dict[str, _ClassAreas]:
        coded = [output for output in self.outputs if "flag_values" in output.attrs]
        areas = pixel_areas(self.frame, window, read)[mapped.has_data] if coded else None
        cover = {}
        for output in coded:
            codes = output.attrs["flag_values"]
            places = np.searchsorted(codes, mapped.values[output.name][mapped.has_data])
            cover[output.name] = _ClassAreas(
                np.bincount(places, None, len(codes)), np.bincount(places, areas, len(codes))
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


def _write_store(plan: MapPlan, where: Location, runner: Runner) -> tuple[bytes, Report]:
    """Computes the map into a Zarr store at `where`. Returns the picture, as a PNG, and the report."""
    specs, manifest, windows = pixel_arrays(plan), maps.begin(where), plan.windows
    writer = _Writer(plan.work, plan.frame, plan.outputs, specs, where)
    written = list(runner.each(plan.verb, windows, lambda window: pieces_with_positions(plan, window), writer))
    for each in written:
        manifest |= each.manifest
    report = plan.report | (plan.conclude([each.tally for each in written]) if plan.conclude else {})
    if areas := _areas(plan, written):
        report["areas"] = areas
    zarr.commit(where, specs.values(), manifest, small_arrays(plan), attributes(plan, report))
    return draw(plan, [each.thinned for each in written]), jsonable(report)


def _report_file(plan: MapPlan, report: Report) -> bytes | None:
    """None for an empty report, so that the file of an earlier map is removed."""
    heading = {"source": maps.attributes(plan.title, plan.verb)["source"], "title": plan.title}
    return f"{json.dumps(heading | report, indent=1, allow_nan=False)}\n".encode() if report else None


def write_map(plan: MapPlan, targets: Targets, runner: Runner) -> MapResult:
    """Computes the map into Zarr, converts that if another format is wanted, and adds the picture and the report."""
    file, is_store = targets.file, output_format(targets.file).is_store
    with outputs.committing_zarr(file) if is_store else outputs.scratch_beside(file) as store:
        try:
            picture, report = _write_store(plan, store, runner)
        except BaseException:
            runner.close()  # or its tasks would go on writing
            raise
        if not is_store:
            names, run = [output.name for output in plan.outputs], plan.placed_by.run if plan.placed_by else None
            convert_map(store, names, file, plan.frame, run, progress=runner.shows_progress(plan.windows))
    outputs.commit({targets.picture: picture, targets.report: _report_file(plan, report)})
    return MapResult(str(file), str(targets.picture), report)


def as_spectra(mapped: xr.Dataset, table: Library) -> xr.Dataset:
    """The computed map of `table`, on the dimension `spectrum` and with the table's metadata."""
    described = table.to_xarray().drop_dims("wavelength").coords
    by_spectrum = mapped.isel(x=0).rename_dims(y=NAME_TITLE).transpose(NAME_TITLE, ...)
    return by_spectrum.assign_coords({name: field for name, field in described.items() if name not in mapped.variables})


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


def write_spectra(spectra: xr.Dataset, file: Location) -> None:
    """Writes what `as_spectra` gave as CSV, with a spectrum to a row."""
    columns = titled_columns(spectra)
    outputs.commit({file: table_bytes(list(columns), zip(*columns.values(), strict=True))})
