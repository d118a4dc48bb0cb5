"""Computes a planned map into a file, with its picture and report. Other formats are made from Zarr."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps import arrays, preview
from avng_dask.analysis.maps.areas import M2_PER_HECTARE, pixel_areas
from avng_dask.analysis.maps.plan import Mapped, MapPlan, Output
from avng_dask.analysis.maps.targets import Targets, suffix
from avng_dask.engine.progress import share_bar
from avng_dask.engine.runner import Arrays, Runner
from avng_dask.exports import export
from avng_dask.formats.field.observation import jsonable
from avng_dask.raster import maps, zarr
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION
from avng_dask.raster.variable import StoredVariable
from avng_dask.raster.views import View, north_up_view
from avng_dask.raster.zarr import ArraySpec, Manifest
from avng_dask.raster.zarr_direct import open_stored
from avng_dask.result import MapResult
from avng_dask.storage.location import Location


class _Cover(NamedTuple):
    """By code, in the order of `flag_values`."""

    pixels: np.ndarray
    square_metres: np.ndarray


class _Written(NamedTuple):
    manifest: Manifest
    thinned: preview.Thinned
    cover: dict[str, _Cover]
    tally: Any


@dataclass(frozen=True)
class _Writer:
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
        thinned = preview.thin(self.frame, window, self.outputs, mapped)
        return _Written(self.where.write_many(chunks), thinned, self._cover(window, read, mapped), mapped.tally)

    def _cover(self, window: Window, read: Arrays, mapped: Mapped) -> dict[str, _Cover]:
        coded = [output for output in self.outputs if "flag_values" in output.attrs]
        areas = pixel_areas(self.frame, window, read)[mapped.has_data] if coded else None
        cover = {}
        for output in coded:
            codes = output.attrs["flag_values"]
            places = np.searchsorted(codes, mapped.values[output.name][mapped.has_data])
            cover[output.name] = _Cover(np.bincount(places, None, len(codes)), np.bincount(places, areas, len(codes)))
        return cover


def _areas(plan: MapPlan, written: list[_Written]) -> dict[str, list[dict[str, Any]]]:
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


def _write_store(plan: MapPlan, where: Location, runner: Runner) -> tuple[bytes, dict[str, Any]]:
    """Returns the picture and the report."""
    specs, manifest, windows = arrays.pixel_arrays(plan), maps.begin(where), plan.windows
    writer = _Writer(plan.work, plan.frame, plan.outputs, specs, where)
    written = list(runner.each(plan.verb, windows, lambda window: arrays.pieces_with_positions(plan, window), writer))
    for each in written:
        manifest |= each.manifest
    report = plan.report | (plan.conclude([each.tally for each in written]) if plan.conclude else {})
    if areas := _areas(plan, written):
        report["areas"] = areas
    zarr.commit(where, specs.values(), manifest, arrays.small_arrays(plan), arrays.attributes(plan, report))
    return preview.draw(plan, [each.thinned for each in written]), jsonable(report)


def _convert(plan: MapPlan, source: Location, file: Location, runner: Runner) -> None:
    """Pixel for pixel, except that a GeoTIFF cannot hold raw geometry."""
    write, frame = export.writer_for(file), plan.frame
    assert write is not None
    dataset = open_stored(source)
    layers = [StoredVariable.of(dataset, output.name, None, str(file)) for output in plan.outputs]
    view = View(frame.shape, frame.grid)
    if suffix(file) in (".tif", ".tiff") and frame.grid is None and plan.keeps_positions:
        run = plan.placed_by.run if plan.placed_by else None
        view = north_up_view(dataset, frame, None, None, export.lookup_table(run) if run else None)
    bar = partial(share_bar, "export", shown=runner.shows_progress(plan.windows))
    cubes, planes = [layer for layer in layers if layer.bands], [layer for layer in layers if not layer.bands]
    if cubes and planes and suffix(file) != ".nc":
        export.write_whole(write, maps.planes_file(file), planes, view, dataset, bar)
        layers = cubes
    export.write_whole(write, file, layers, view, dataset, bar)


def _put_in_place(finished: Location, file: Location) -> None:
    if file.is_folder():
        os.rename(file.url, earlier := f"{finished.url}-earlier")
        os.rename(finished.url, file.url)
        Location(earlier).remove_tree()
    else:
        os.rename(finished.url, file.url)


def write_map(plan: MapPlan, targets: Targets, runner: Runner) -> MapResult:
    """An earlier map stays until the new one is whole, except for Zarr in a bucket, where nothing can be renamed."""
    file, is_zarr = targets.file, suffix(targets.file) == ".zarr"
    if is_zarr and not file.is_local:
        (file / "zarr.json").remove()
        picture, report = _write_store(plan, file, runner)
    else:
        scratch = file.parent / f".avng-{uuid.uuid4().hex[:12]}"
        try:
            picture, report = _write_store(plan, scratch, runner)
            if is_zarr:
                _put_in_place(scratch, file)
            else:
                _convert(plan, scratch, file, runner)
        except BaseException:
            runner.close()  # or its tasks would go on writing
            raise
        finally:
            scratch.remove_tree()
    targets.picture.write(picture)
    write_report(targets.report, plan, report)
    return MapResult(str(file), str(targets.picture), report)


def write_report(file: Location, plan: MapPlan, report: dict[str, Any]) -> None:
    """One that an earlier map left would now mislead."""
    if report:
        file.write_json({"source": maps.attributes(plan.title, plan.verb)["source"], "title": plan.title} | report)
    elif file.visible_entry():
        file.remove()
