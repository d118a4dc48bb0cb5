"""A line as a lazy Dataset, and its correction as a Dask graph on the user's own scheduler. Nothing is written."""

from __future__ import annotations

import atexit
import dataclasses
import logging
import tempfile
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from avng_dask.correction.atmosphere import evidence_for, read_sources
from avng_dask.correction.inspection import Inspected, inspect_delivery, inspect_rows
from avng_dask.correction.l2_pass import Mapper, attributes, small_arrays
from avng_dask.correction.provenance import check_named_files, key_of, load_setup, provenance_of
from avng_dask.correction.scene import Solution, solve
from avng_dask.correction.sources import find_source, unpacked
from avng_dask.correction.survey import BlockSurvey, survey_block, surveyed_instrument
from avng_dask.engine import blas
from avng_dask.engine.lazy import Blocks
from avng_dask.engine.tasks import portable, shared
from avng_dask.exports.views import check_extent, native_view
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.formats.radiance_dataset import NAME, OBS_UNITS, DatasetLine, as_block, in_wavelength_order
from avng_dask.nodata import FILL
from avng_dask.raster.line import Block, LineInfo, Obs, Placement
from avng_dask.raster.products import l1, layout
from avng_dask.raster.products.l1 import L1
from avng_dask.retrieval.instrument_model import Instrument
from avng_dask.retrieval.rows import Rows, ground_elevation, line_seconds
from avng_dask.retrieval.setup import Setup
from avng_dask.settings import Settings
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)


def open_source(source: Location, settings: Settings, bbox: Sequence[float] | None = None) -> xr.Dataset:
    """The radiance and geometry of a delivery or an L1 store: all of it, or the window that holds `bbox`."""
    check_extent(bbox, None)
    line = _inspected(source, settings)
    dataset = _radiance_dataset(line)
    if bbox is None:
        return dataset
    view = native_view(dataset, dataclasses.replace(line.info.frame, name=str(source)), bbox)
    rows, columns = (slice(start, start + size) for start, size in zip(view.origin, view.shape, strict=True))
    return dataset.isel(y=rows, x=columns)


def _inspected(source: Location, settings: Settings) -> Inspected:
    """An archive is unpacked into a temporary folder."""
    found = find_source(source, settings)
    if isinstance(found, L1):
        units = settings.radiance_units or found.info.radiance_units
        return Inspected(found, dataclasses.replace(found.info, radiance_units=units))
    if not found.archive:
        return inspect_delivery(found, settings)
    # Graphs that read the unpacked files may outlive the Dataset, so they stay until Python ends.
    scratch = Location.of(tempfile.mkdtemp(prefix="avng-"))
    atexit.register(scratch.remove_tree)
    with unpacked(found, scratch) as inner:
        return inspect_delivery(inner, settings)


def _read_radiance(start: int, reader: Delivery | L1, info: LineInfo) -> dict[str, np.ndarray]:
    shape = min(info.block_rows, info.lines - start), len(info.wavelength), info.samples
    radiance = reader.read(start, np.empty(shape, np.float32)).radiance
    radiance[radiance == FILL] = np.nan
    return {"radiance": radiance}


def _read_geometry(start: int, reader: Delivery | L1, info: LineInfo) -> dict[str, np.ndarray]:
    return reader.read_placement(start, min(start + info.block_rows, info.lines))._asdict()


def _radiance_dataset(line: Inspected) -> xr.Dataset:
    """Geometry is read apart from radiance, so that choosing a window by latitude reads no spectra."""
    info, source = line.info, (shared(line.reader), shared(line.info))
    spectra = Blocks.of_rows("read", info.frame, _read_radiance, *source)
    geometry = Blocks.of_rows("locate", info.frame, _read_geometry, *source)
    plane = {"y": info.lines, "x": info.samples}
    cube = {"y": info.lines, "band": len(info.wavelength), "x": info.samples}
    radiance = spectra.array("radiance", cube, np.float32)
    obs = geometry.array("obs", cube | {"band": len(Obs)}, np.float32)
    detector = geometry.array("detector_column", plane, np.int16)

    variables: dict[str, Any] = {"radiance": (("y", "wavelength", "x"), radiance, {"units": info.radiance_units})}
    for band in Obs:
        variables[band.name.lower()] = (("y", "x"), obs[:, int(band)], {"units": OBS_UNITS[band]})
    for spec in layout.location_arrays(info):
        if spec.name != "elevation" or info.has_elevation:
            variables[spec.name] = (spec.dims, geometry.array(spec.name, plane, spec.dtype), spec.attrs)
    variables["detector_column"] = (("y", "x"), detector, {"long_name": "detector column, from 0; -1 where unknown"})
    dataset = xr.Dataset(variables, _radiance_coordinates(info), _radiance_attributes(info, line.files))
    return in_wavelength_order(dataset.set_coords(["longitude", "latitude"]))  # L1 may hold the bands as delivered


def _radiance_coordinates(info: LineInfo) -> dict[str, Any]:
    coordinates: dict[str, Any] = {
        spec.name: (spec.dims, values, spec.attrs) for spec, values in layout.band_arrays(info.bands, info.good_band)
    }
    coordinates["time"] = np.datetime64(info.start.replace(tzinfo=None), "ns")
    coordinates["line"] = ("y", np.arange(info.lines), {"long_name": "row in the delivery"})
    coordinates["sample"] = ("x", np.arange(info.samples), {"long_name": "column in the delivery"})
    if info.grid and info.grid.north_up:
        for name, (values, attrs) in info.grid.cf_variables(info.lines, info.samples).items():
            coordinates[name] = ((name,) * values.ndim, values, attrs)
    return coordinates


def _radiance_attributes(info: LineInfo, files: list[str]) -> dict[str, Any]:
    """Only kinds of value that NetCDF can hold."""
    attrs: dict[str, Any] = {"flight_id": info.line, "source_files": files, "simulated": int(info.simulated)}
    attrs |= {"has_elevation": int(info.has_elevation), "warnings": "\n".join(info.warnings)}
    return attrs | ({"map_crs": info.crs, "map_transform": info.transform} if info.grid else {})


class _Surveyed(NamedTuple):
    survey: BlockSurvey
    checksum: str
    row_seconds: np.ndarray


class _Solved(NamedTuple):
    solution: Solution
    identity: str
    surveyed_identity: str
    """Of the rows that the scene saw, from which the run key is made."""
    row_seconds: np.ndarray


def _as_block(_start: int, *arrays: np.ndarray) -> Block:
    return as_block(*arrays)


def _survey(start: int, block: Block, setup: Setup) -> _Surveyed:
    seconds = Rows.of(start, block, setup.info, setup.settings).seconds()
    return _Surveyed(survey_block(start, block, setup), l1.checksum(block), seconds)


def _solve(setup: Setup, *blocks: _Surveyed) -> _Solved:
    solution = solve(setup, [block.survey for block in blocks])
    identity = l1.identity(setup.info, [block.checksum for block in blocks])
    surveyed = l1.identity(setup.info, [block.survey.checksum for block in blocks])
    return _Solved(solution, identity, surveyed, line_seconds([block.row_seconds for block in blocks]))


def _measure_and_solve(setup: Setup, *blocks: _Surveyed) -> tuple[Instrument, _Solved | None]:
    """The instrument, and the scene unless the radiance must first be mended."""
    instrument = surveyed_instrument(setup, [block.survey for block in blocks])
    return instrument, None if instrument.changes_radiance else _solve(setup.with_instrument(instrument), *blocks)


def _after_survey(task: Callable[..., Any], blocks: Blocks, setup: Setup) -> Any:
    """Surveys the blocks, and computes `task(setup, *surveys)`."""
    tables = shared(setup)
    surveys = Blocks.of_rows("survey", blocks.frame, _survey, blocks, tables).results.to_delayed()
    return dask.delayed(portable(task), name="scene")(tables, *surveys).compute()


def _correct(start: int, block: Block, mapper: Mapper) -> dict[str, np.ndarray]:
    return {name: array.copy() for name, array in mapper.map(mapper.rows(start, block)).items()}


def correct_dataset(dataset: xr.Dataset, settings: Settings) -> xr.Dataset:
    """The L2 of a Dataset of radiance and geometry. The scene is computed now, and each block when it is used."""
    line, sources = DatasetLine.of(dataset, settings), read_sources(settings)
    info = inspect_rows(NAME, line.info, line.read_row, settings)
    check_named_files(info, settings)
    prior, unused = evidence_for(info, lambda row, _: Placement(*line.read_row(row)[1:]), sources, settings)
    with blas.one_thread(), np.errstate(all="ignore"):
        setup = load_setup(info, settings, prior)
    blocks = Blocks.of_rows("block", info.frame, _as_block, *line.arrays)
    instrument, unmended = _after_survey(_measure_and_solve, blocks, setup)
    setup = setup.with_instrument(instrument)
    solved: _Solved = unmended or _after_survey(_solve, blocks, setup)
    scene = solved.solution.scene._replace(warnings=[*solved.solution.scene.warnings, *unused])
    for warning in scene.warnings:
        log.warning("%s: %s", info.line, warning)
    with blas.one_thread(), np.errstate(all="ignore"):
        mapper = Mapper.of(setup, solved.solution)
    corrected = Blocks.of_rows("correct", info.frame, _correct, blocks, shared(mapper))

    # Positions come straight from the input, so that looking at them corrects nothing.
    located: dict[str, Any] = {"longitude": line.arrays.longitude, "latitude": line.arrays.latitude}
    located["elevation"] = ground_elevation(line.arrays, info, settings)
    variables = {}
    for name, spec in mapper.specs.items():
        sizes = dict(zip(spec.dims, spec.shape, strict=True))
        values = located[name] if name in located else corrected.array(name, sizes, spec.dtype, spec.fill)
        variables[name] = xr.Variable(spec.dims, values, spec.attrs)
    for spec, values in small_arrays(setup, scene, solved.row_seconds):
        variables[spec.name] = xr.Variable(spec.dims, values, spec.attrs)
    own_axes = {axis: dataset.variables[axis] for axis in ("y", "x") if axis in dataset.variables}
    made_from = provenance_of(info, solved.identity, settings, prior)
    key = key_of(provenance_of(info, solved.surveyed_identity, settings, prior))
    files = np.ravel(dataset.attrs.get("source_files", [])).tolist()
    attrs = attributes(setup, settings, scene, key, made_from, files)
    return xr.decode_cf(xr.Dataset(own_axes | variables, attrs=attrs))
