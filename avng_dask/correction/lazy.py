"""The stages as one Dask graph over a Dataset, for whichever scheduler the user has. Nothing is written."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from avng_dask.correction import contents
from avng_dask.correction.correct import Mapper
from avng_dask.correction.inspection import inspect_rows
from avng_dask.correction.scene import BlockSurvey, Solution, solve, survey_block
from avng_dask.correction.setup import check_named_files, key_of, load_setup, provenance
from avng_dask.engine.blocks import block_starts, per_block, shared, unpacked
from avng_dask.engine.release import guarded
from avng_dask.formats.datasets.reading import NAME, DatasetLine
from avng_dask.raster.line import Block
from avng_dask.raster.products import l1
from avng_dask.raster.zarr import ArraySpec
from avng_dask.retrieval.rows import Rows, ground_elevation, line_seconds
from avng_dask.retrieval.setup import Setup
from avng_dask.settings import Settings

log = logging.getLogger(__name__)


class _Surveyed(NamedTuple):
    survey: BlockSurvey
    checksum: str
    row_seconds: np.ndarray


class _Solved(NamedTuple):
    solution: Solution
    identity: str
    surveyed_identity: str
    row_seconds: np.ndarray


class _Mapped(NamedTuple):
    height: int
    values: dict[str, np.ndarray]


# No-data pixels run through every formula, and are masked afterwards.
@np.errstate(all="ignore")
def _survey(start: np.ndarray, block: Block, setup: Setup) -> _Surveyed:
    seconds = Rows.of(start.item(), block, setup.info, setup.settings).seconds()
    return _Surveyed(survey_block(start.item(), block, setup), l1.checksum(block), seconds)


@np.errstate(all="ignore")
def _solve(setup: Setup, *blocks: _Surveyed) -> _Solved:
    with threadpool_limits(1):  # BLAS threads could change the order of a sum
        solution = solve(setup, [block.survey for block in blocks])
    identity = l1.identity(setup.info, [block.checksum for block in blocks])
    surveyed = l1.identity(setup.info, [block.survey.checksum for block in blocks])
    return _Solved(solution, identity, surveyed, line_seconds([block.row_seconds for block in blocks]))


@np.errstate(all="ignore")
def _map(start: np.ndarray, block: Block, mapper: Mapper) -> _Mapped:
    values = mapper.map(mapper.rows(start.item(), block))
    return _Mapped(len(block.radiance), {name: array.copy() for name, array in values.items()})


def _take(spec: ArraySpec, mapped: _Mapped) -> np.ndarray:
    if spec.name in mapped.values:
        return mapped.values[spec.name]
    return np.full((*spec.shape[:-2], mapped.height, spec.shape[-1]), spec.fill, spec.dtype)


def correct_dataset(dataset: xr.Dataset, settings: Settings) -> xr.Dataset:
    line = DatasetLine.of(dataset, settings)
    info = inspect_rows(NAME, line.info, line.read_row, settings)
    check_named_files(info, settings)
    starts, blocks = block_starts(info), line.blocks()
    with threadpool_limits(1), np.errstate(all="ignore"):
        setup = load_setup(info, settings)
    tables = shared(setup)
    surveys = per_block("survey", guarded(_survey), starts, blocks, tables).to_delayed()
    solved = dask.delayed(guarded(_solve), name="scene")(tables, *surveys).compute()
    solution = solved.solution
    for warning in solution.scene.warnings:
        log.warning("%s: %s", info.line, warning)
    with threadpool_limits(1), np.errstate(all="ignore"):
        mapper = Mapper.of(setup, solution)
    mapped = per_block("correct", guarded(_map), starts, blocks, shared(mapper))

    # Positions come straight from the input, so that looking at them corrects nothing.
    located: dict[str, Any] = {"longitude": line.arrays.longitude, "latitude": line.arrays.latitude}
    located["elevation"] = ground_elevation(line.arrays, info, settings)
    variables = {}
    for name, spec in mapper.specs.items():
        sizes = dict(zip(spec.dims, spec.shape, strict=True))
        values = located[name] if name in located else unpacked(mapped, partial(_take, spec), sizes, spec.dtype, info)
        variables[name] = xr.Variable(spec.dims, values, spec.attrs)
    for spec, values in contents.small_arrays(setup, solution.scene, solved.row_seconds):
        variables[spec.name] = xr.Variable(spec.dims, values, spec.attrs)
    own_axes = {axis: dataset.variables[axis] for axis in ("y", "x") if axis in dataset.variables}
    made_from = provenance(info, solved.identity, settings)
    key = key_of(provenance(info, solved.surveyed_identity, settings))
    files = np.ravel(dataset.attrs.get("source_files", [])).tolist()
    attrs = contents.attributes(info, settings, solution.scene, key, made_from, files)
    return xr.decode_cf(xr.Dataset(own_axes | variables, attrs=attrs))
