"""Hands a verb's map to the user: as a Dataset, a raster file or a table."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any

import xarray as xr

from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.maps import tables
from avng_dask.analysis.maps.inputs import Input
from avng_dask.analysis.maps.lazy import as_dataset
from avng_dask.analysis.maps.plan import MapPlan
from avng_dask.analysis.maps.targets import Targets, check_is_no_input, check_table_is_free
from avng_dask.analysis.maps.writing import write_map
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import jsonable
from avng_dask.result import MapResult
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location, PathLike

Planner = Callable[[Input, Runner], MapPlan]
"""It may use the runner for passes of its own over the cube."""


def named_files(sources: Iterable[Any]) -> tuple[Location, ...]:
    """Those among a verb's arguments that are locations."""
    flat = (each for source in sources for each in (source if isinstance(source, list | tuple) else [source]))
    return tuple(Location.of(each) for each in flat if isinstance(each, str | os.PathLike | Location))


def computed(plan: MapPlan) -> xr.Dataset:
    """For a table, which is small."""
    return as_dataset(plan).compute(scheduler="synchronous")


def _deliver_table(
    table: Library, file: Location | None, mapped: xr.Dataset, report: dict[str, Any]
) -> xr.Dataset | MapResult:
    spectra = tables.as_spectra(mapped, table)
    if file is None:
        return spectra
    tables.write_spectra(spectra, file)
    return MapResult(str(file), None, jsonable(report))


def deliver(
    cube: Any,
    place: PathLike | None,
    settings: AnalysisSettings,
    planner: Planner,
    others: Iterable[Any] = (),
    map_table: Callable[[Input], xr.Dataset] | None = None,
) -> xr.Dataset | MapResult:
    """`others` are the verb's other inputs. The file is checked before the planner runs, since a fit may take long."""
    source, file = Input.open(cube, settings), None if place is None else Location.of(place)
    inputs = (*named_files([cube, *others]), *source.cube.image.files)
    if file and source.table:
        tables.check_table_file(file)
        check_is_no_input([file], inputs)
        check_table_is_free(file, tables.NAME_TITLE)
    elif file and file.name.lower().endswith(".csv"):
        raise AvngError(f"{file}: a cube gives a map (.zarr, .tif, .hdr or .nc); `avng summarise` makes tables of maps")
    targets = Targets.of(file, inputs) if file and not source.table else None
    if source.table and map_table:
        return _deliver_table(source.table, file, map_table(source), {})
    with Runner(settings, own_scheduler=source.is_object) as runner:
        plan = planner(source, runner)
        if source.table:
            return _deliver_table(source.table, file, computed(plan), plan.report)
        return write_map(plan, targets, runner) if targets else as_dataset(plan)
