"""The steps that every mapping verb takes: check the options, open the input, plan, and write or return the map."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from avng_dask.analysis.maps.calls import Call, input_files
from avng_dask.analysis.maps.inputs import Input, Unpacker
from avng_dask.analysis.maps.plan import Mapped, MapPlan, Output, Report, Stack, as_dataset, with_provenance
from avng_dask.analysis.maps.writing import (
    NAME_TITLE,
    as_spectra,
    checked_map,
    checked_table,
    is_csv,
    spectra_table,
    write_map,
    write_table,
)
from avng_dask.engine.reach import Places
from avng_dask.engine.runner import Runner, with_runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.raster.frame import Window
from avng_dask.result import MapResult
from avng_dask.settings import AnalysisSettings
from avng_dask.storage import outputs
from avng_dask.storage.location import Location, PathLike
from avng_dask.storage.records import jsonable

Planner = Callable[[Input, Runner], MapPlan]
"""Plans a map of the input. It may use the runner for passes of its own over the cube."""
OfSpectra = Callable[[np.ndarray], Sequence[np.ndarray]]
"""From float32 (band, pixel) to each output's values, whose last axis is the pixel."""
MapOrFile = xr.Dataset | MapResult


def check_choice(option: str, value: object, choices: Any) -> None:
    """Refuses a `value` of the `option` that is not among `choices`."""
    if value not in choices:
        raise AvngError(f"{option}: there is no {str(value)[:40]!r}; choose from {', '.join(choices)}")


def check_counts(**counts: int | None) -> None:
    """Refuses any of these options that is given and is not a whole number above 0."""
    for option, count in counts.items():
        if count is not None and (count != int(count) or count < 1):
            raise AvngError(f"{option}: must be a whole number, 1 or more")


@dataclass(frozen=True)
class _Pixelwise:
    unpack: Unpacker
    outputs: tuple[Output, ...]
    function: OfSpectra

    def __call__(self, window: Window, read: Arrays) -> Mapped:
        spectra, maps = self.unpack(read), {}
        usable = spectra.usable
        found = self.function(spectra.of(usable)) if usable.any() else [output.fill for output in self.outputs]
        for output, values in zip(self.outputs, found, strict=True):
            layers = (output.count,) if isinstance(output, Stack) else ()
            if usable.all():
                whole = np.asarray(values, output.dtype)
            else:
                whole = np.full((*layers, len(usable)), output.fill, output.dtype)
                whole[..., usable] = values
            maps[output.name] = whole.reshape(*layers, *window.shape)
        return Mapped(maps, usable.reshape(window.shape))


def plan_pixelwise(
    source: Input,
    index: np.ndarray,
    function: OfSpectra,
    outputs: tuple[Output, ...],
    verb: str,
    title: str,
    report: Report | None = None,
) -> MapPlan:
    """Plans a map that is a `function` of each usable spectrum, in the bands `index`. Other pixels get the fill."""
    cube, reading = source.cube, source.reading(index)
    work = _Pixelwise(reading.unpack, outputs, function)
    title = f"{title} of {cube.title}"
    return MapPlan(verb, title, cube.frame, outputs, reading.pieces, work, cube.image, report or {})


def compute_now(plan: MapPlan) -> xr.Dataset:
    """Computes a small map, such as a table's, in this thread."""
    return as_dataset(plan).compute(scheduler="synchronous")


def _table_result(source: Input, output: outputs.Output | None, mapped: xr.Dataset, plan: MapPlan | None) -> MapOrFile:
    assert source.table is not None
    report = jsonable(with_provenance(plan.report if plan else {}, source.provenance))
    spectra = as_spectra(mapped, source.table)
    if output is None:
        return spectra.assign_attrs(report=json.dumps(report))
    beside = plan.beside(report) if plan and plan.beside else {}
    return write_table(output, {output.file: spectra_table(spectra)}, report, beside)


def _checked_output(verb: str, file: Location, source: Input, inputs: tuple[Location, ...]) -> outputs.Output:
    if source.table:
        if not is_csv(file):
            raise AvngError(f"{file}: a table of spectra gives a table, so the suffix must be .csv")
        return checked_table(file, verb, [NAME_TITLE], inputs, source.settings.overwrite)
    if is_csv(file):
        raise AvngError(f"{file}: a cube gives a map (.zarr, .tif, .hdr or .nc); `avng summarise` makes tables of maps")
    return checked_map(file, verb, inputs, source.settings.overwrite)


def make_map(
    verb: str,
    cube: Any,
    place: PathLike | None,
    settings: AnalysisSettings,
    planner: Planner,
    options: Mapping[str, Any],
    map_table: Callable[[Input], xr.Dataset] | None = None,
    model: outputs.Output | None = None,
) -> MapOrFile:
    """Plans a map of `cube` and writes it to `place`; without a place, returns it as a Dataset.

    `options` are the verb's own, by name. `map_table` takes the planner's place for a table of spectra. `model` is
    where the planner saves one. The outputs are checked before the planner runs, since a fit may take long.
    """
    source, file = Input.open(cube, settings), None if place is None else Location.of(place)
    call = Call(verb, [cube], options, settings)
    inputs = (*input_files([cube, *call.other_inputs.values()]), *source.cube.image.files) if file or model else ()
    output = _checked_output(verb, file, source, inputs) if file else None
    if model:
        if model.file == file:
            raise AvngError(f"{file}: cannot hold both the result and the model; choose another name for one")
        replace(model, inputs=inputs).check()
    source = replace(source, provenance=call.provenance([] if source.table else [source.cube.image]))
    if source.table and map_table:
        return _table_result(source, output, map_table(source), None)

    def work(runner: Runner) -> MapOrFile:
        plan = replace(planner(source, runner), provenance=source.provenance)
        if source.table:
            return _table_result(source, output, compute_now(plan), plan)
        return write_map(plan, output, runner) if output else as_dataset(plan)

    places = Places() if source.table else Places(tuple(source.cube.image.files), file)
    return with_runner(work, settings, places, own_scheduler=source.is_object)
