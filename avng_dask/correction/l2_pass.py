"""The pass over a line, which turns each block of radiance into every array of L2.

It also copies each block to L1 or a geometry store where the plan says so, and gathers the overview: thinned maps and
exact counts, from which the report and the STAC item are made without reading L2.
"""

from __future__ import annotations

import importlib
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.correction.provenance import Provenance, as_stored, provenance_of, with_copies
from avng_dask.correction.scene import Solution
from avng_dask.correction.survey import BlockManifest, RadianceSource, is_long, read_blocks
from avng_dask.engine.executors import Task
from avng_dask.engine.host import return_freed_memory
from avng_dask.engine.runner import Runner
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.kernels.buffers import scratch
from avng_dask.layers.base import Layer
from avng_dask.layers.registry import chosen_layers
from avng_dask.layers.standard import QUALITY, REFLECTANCE, RRS, TERRAIN_QUALITY
from avng_dask.layers.variables import Cube, Plane, Variable
from avng_dask.nodata import NO_DATA
from avng_dask.raster import zarr
from avng_dask.raster.line import Block, LineInfo
from avng_dask.raster.products import l1, l2
from avng_dask.raster.products.l1 import L1, LineStore
from avng_dask.raster.products.product import Run
from avng_dask.raster.zarr import ArraySpec, Manifest, SmallArray, small_array
from avng_dask.retrieval.correction import Corrector
from avng_dask.retrieval.instrument.mending import mended
from avng_dask.retrieval.quality import FLAG_NAMES, Quality
from avng_dask.retrieval.rows import Rows, ground_elevation, line_seconds
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.slopes import BlockEdges, Halo
from avng_dask.science import science_choices
from avng_dask.settings import Settings
from avng_dask.storage.background import writing_behind
from avng_dask.storage.location import Location
from avng_dask.storage.records import write_arrays
from avng_dask.version import __version__

CROP_STEP = 64
"""Margins of no data are cut off in multiples of so many columns, so that no pixel moves out of a vector loop."""

_OVERVIEW_PIXELS = 250_000
_TRUE_COLOUR_NM = (640, 550, 460)


class _Overview(NamedTuple):
    """A block's part of overview.npz, which stores these fields under their names."""

    maps: dict[str, np.ndarray]
    """Every plane of L2, thinned, by name."""
    before: np.ndarray
    """(row, column, colour): apparent reflectance."""
    after: np.ndarray
    """(row, column, colour): surface reflectance."""
    flag_counts: np.ndarray
    """(1, flag), over every pixel."""
    rrs_sum: np.ndarray
    """(1, band), over the thinned water pixels."""
    edges: np.ndarray


class WrittenBlock(NamedTuple):
    """What is needed of a block to commit L2, and the store that the block was copied to."""

    manifest: Manifest
    overview: _Overview
    row_seconds: np.ndarray
    copied: BlockManifest


def _variables(setup: Setup) -> list[Variable]:
    variables = [variable for layer in chosen_layers(setup.settings.products) for variable in layer.variables]
    return [TERRAIN_QUALITY if each is QUALITY and setup.settings.terrain else each for each in variables]


def pixel_arrays(setup: Setup) -> dict[str, ArraySpec]:
    """L2's arrays that have a value for each pixel, by name."""
    specs = [variable.spec(setup.info) for variable in _variables(setup)] + l2.location_arrays(setup.info)
    return {spec.name: spec for spec in specs}


def small_arrays(setup: Setup, scene: Scene, row_seconds: np.ndarray) -> list[SmallArray]:
    """L2's coordinates, and the arrays that come from the scene alone."""
    windowed = (each for each in _variables(setup) if isinstance(each, Cube) and each.window_nm)
    band_axes = {cube.axis: cube.wavelength(setup.info) for cube in windowed}
    of_layers = [array for layer in chosen_layers(setup.settings.products) for array in layer.small_arrays(scene)]
    return l2.coordinates(setup.info, band_axes, row_seconds) + of_layers + _instrument_arrays(setup)


def _instrument_arrays(setup: Setup) -> list[SmallArray]:
    """Each band's noise, in standard units, and as a reflectance."""
    noise, in_reflectance = setup.instrument.noise, setup.instrument.reflectance_noise
    read, shot = np.sqrt(noise.read_variance) * setup.to_standard, noise.shot_factor * setup.to_standard
    by_band = {
        "read_noise": (read, "standard deviation of the noise at no radiance", "uW cm-2 nm-1 sr-1"),
        "shot_noise_factor": (shot, "variance of the noise for each unit of radiance", "uW cm-2 nm-1 sr-1"),
        "reflectance_noise": (in_reflectance, "noise-equivalent reflectance at the line's median radiance", "1"),
    }
    return [
        small_array(name, ("wavelength",), values.astype(np.float32), long_name=long_name, units=units)
        for name, (values, long_name, units) in by_band.items()
    ]


def attributes(
    setup: Setup, settings: Settings, scene: Scene, key: str, made_from: Provenance, source_files: list[str]
) -> dict[str, Any]:
    """L2's global attributes. `settings` are as they should be stored."""
    info = setup.info
    return {
        "Conventions": "CF-1.10",
        "title": f"{'SIMULATED s' if info.simulated else 'S'}urface reflectance of {info.line}",
        "source": f"avng-dask {__version__}",
        "history": f"Corrected from radiance by avng-dask {__version__}",  # no time, so that a rerun has the same bytes
        "avng_level": "L2",
        "format_version": l2.FORMAT_VERSION,
        "flight_id": info.line,
        "run_key": key,
        "source_files": source_files,
        "wavelength_shift_nm": scene.spectral.shift_nm,
        "aod_source": scene.aerosol.source,
        "verdict": scene.assessment.expected_error.verdict,
        "expected_error": scene.assessment.expected_error.total,
        "warnings": "\n".join(scene.warnings),
        "settings": json.dumps(science_choices(settings)),
        "provenance": json.dumps(made_from),
        "scene": json.dumps(scene.facts(setup.prior)),
        "line_info": json.dumps(asdict(info)),
    }


@dataclass(frozen=True)
class Mapper:
    """All that is needed to turn a block into L2. It is built once, and sent once to each worker."""

    corrector: Corrector
    layers: list[Layer]
    fits: dict[str, Any]
    specs: dict[str, ArraySpec]
    edges: list[BlockEdges] | None

    @classmethod
    def of(cls, setup: Setup, solution: Solution) -> Mapper:
        return_freed_memory()
        layers = chosen_layers(setup.settings.products)
        corrector = Corrector.of(setup, solution.scene, with_sigma=any(layer.needs_sigma for layer in layers))
        return cls(corrector, layers, solution.fits, pixel_arrays(setup), solution.edges)

    def rows(self, start: int, block: Block) -> Rows:
        """The block that starts at row `start`, mended, with its geometry, and its halo if slopes are needed."""
        setup = self.corrector.setup
        rows = mended(Rows.of(start, block, setup.info, setup.settings), setup.instrument)
        return replace(rows, halo=Halo.of(start // rows.info.block_rows, self.edges)) if self.edges else rows

    def map(self, rows: Rows) -> dict[str, np.ndarray]:
        """Each array's stored values for these rows, by name. This thread's next block overwrites them."""
        columns = _columns_with_data(rows.valid)
        if columns == slice(0, rows.info.samples):
            values = self._map_layers(rows)
        else:
            inside = self._map_layers(rows.cropped(columns))
            values = {name: _widened(part, columns, self.specs[name]) for name, part in inside.items()}
        elevation = ground_elevation(rows.block, rows.info, self.corrector.setup.settings)
        return values | {"longitude": rows.block.longitude, "latitude": rows.block.latitude, "elevation": elevation}

    def _map_layers(self, rows: Rows) -> dict[str, np.ndarray]:
        corrected, stored = self.corrector.correct(rows), {}
        for layer in self.layers:
            for variable, values in layer.map(corrected, self.fits[layer.name]).items():
                if isinstance(variable, Plane):
                    values = np.where(rows.valid, values, variable.fill).astype(variable.dtype)
                stored[variable.name] = values
        return stored


def _columns_with_data(valid: np.ndarray) -> slice:
    steps = np.flatnonzero(valid.any(axis=0)) // CROP_STEP if valid.any() else np.zeros(1, int)
    return slice(int(steps[0]) * CROP_STEP, min((int(steps[-1]) + 1) * CROP_STEP, valid.shape[1]))


def _widened(values: np.ndarray, columns: slice, spec: ArraySpec) -> np.ndarray:
    """`values`, which cover only `columns`, in an array of the full width."""
    whole = scratch(f"whole {spec.name}", (*values.shape[:-1], spec.shape[-1]), values.dtype.type)
    whole[..., : columns.start] = whole[..., columns.stop :] = spec.fill
    whole[..., columns] = values
    return whole


class _Pass(NamedTuple):
    """All that the tasks of a pass share, so that a worker fetches it in one go."""

    reader: Delivery | L1
    mapper: Mapper
    l2_store: Location
    copy: LineStore | None

    @classmethod
    def of(cls, reader: Delivery | L1, setup: Setup, solution: Solution, run: Run, copy: LineStore | None) -> _Pass:
        return cls(reader, Mapper.of(setup, solution), run.l2, copy)


def _correct_blocks(starts: range, shared: _Pass) -> list[WrittenBlock]:
    """One task: writes the L2 of the blocks that start at these rows, and writes each to any `copy`."""
    reader, mapper, l2_store, copy = shared
    info, irradiance = mapper.corrector.setup.info, mapper.corrector.atmosphere.irradiance
    written = []
    for start, block in read_blocks(starts, reader, info, again=False):
        if isinstance(reader, Delivery):
            reader.check_unchanged()  # before anything is written: a racing run may have published these objects
        with writing_behind() as write_many:
            copied = BlockManifest({}, [], [])
            if copy:
                objects = write_many(copy.where.uncached(is_long(info)), copy.encode(start, block))
                copied = BlockManifest(objects, [l1.checksum(block)], [])
            rows = mapper.rows(start, block)
            values = mapper.map(rows)
            chunks = (chunk for name in values for chunk in mapper.specs[name].encode(values[name], start))
            manifest = write_many(l2_store.uncached(is_long(info)), chunks)
            overview = _block_overview(rows, values, mapper.specs, irradiance)
        written.append(WrittenBlock(manifest, overview, rows.seconds(), copied))
    return written


def run_pass(
    runner: Runner, source: RadianceSource, run: Run, setup: Setup, solution: Solution, copy: LineStore | None
) -> list[Task]:
    """Writes every chunk of the run's L2, and of `copy` if there is one. It commits neither.

    Returns the tasks, each of which holds its `WrittenBlock`s on its worker.
    """
    shared = runner.begin("tables", partial(_Pass.of, source.reader, setup, solution, run, copy))
    tasks = runner.submit_each("correct", _correct_blocks, source.task_rows, shared)
    for module in ("zarr", "avng_dask.correction.publish"):  # needed next, and the tasks seldom want the GIL
        importlib.import_module(module)
    runner.wait("correct", tasks)
    return tasks


def copied_blocks(parts: list[list[WrittenBlock]]) -> BlockManifest:
    """A task on the results of the pass: what it wrote to L1 or to the geometry store."""
    return BlockManifest.join(block.copied for part in parts for block in part)


def commit_l2(
    runner: Runner, run: Run, source: RadianceSource, setup: Setup, settings: Settings, scene: Scene, parts: list[Task]
) -> None:
    """Commits the chunks that the tasks `parts` wrote."""
    made_from = provenance_of(setup.info, source.identity, with_copies(run, settings), setup.prior)
    attrs = attributes(setup, as_stored(settings, setup.prior), scene, run.key, made_from, source.files)
    runner.call("commit", partial(_commit_on_worker, run, setup, scene, attrs), parts)


def _commit_on_worker(
    run: Run, setup: Setup, scene: Scene, attrs: dict[str, Any], parts: list[list[WrittenBlock]]
) -> None:
    """Writes overview.npz, and then L2's metadata, without which it does not open."""
    blocks = [block for part in parts for block in part]
    seconds = line_seconds([block.row_seconds for block in blocks])
    write_arrays(run.overview, _line_overview([block.overview for block in blocks], setup.info, scene, seconds))
    manifest = {key: size for block in blocks for key, size in block.manifest.items()}
    zarr.commit(run.l2, pixel_arrays(setup).values(), manifest, small_arrays(setup, scene, seconds), attrs)


def _stride(info: LineInfo) -> int:
    return math.ceil(math.sqrt(info.lines * info.samples / _OVERVIEW_PIXELS))


def _block_overview(
    rows: Rows, values: Mapping[str, np.ndarray], specs: Mapping[str, ArraySpec], irradiance: np.ndarray
) -> _Overview:
    quality = values[QUALITY.name]
    y, x = thin = rows.lattice(_stride(rows.info))
    maps = {}
    for name, spec in specs.items():
        if spec.dims == ("y", "x"):
            plane = values[name][thin] if name in values else np.full(quality[thin].shape, spec.fill, spec.dtype)
            maps[name] = plane.astype(np.float32 if plane.dtype.kind == "f" else plane.dtype)
    colours = [rows.info.bands.nearest(wavelength) for wavelength in _TRUE_COLOUR_NM]
    before = np.stack([rows.radiance[y, band, x] / irradiance[band] for band in colours], axis=-1)
    before *= rows.to_reflectance[thin][..., None]
    after = np.stack([values[REFLECTANCE.name][band][thin] * REFLECTANCE.scale for band in colours], axis=-1)
    rrs = np.zeros((specs[RRS.name].shape[0], 0), np.int16)
    if RRS.name in values:
        rrs = values[RRS.name][:, y, x][:, quality[thin] & Quality.WATER > 0]
    return _Overview(
        maps,
        before.astype(np.float16),
        after.astype(np.float16),
        np.array([[np.count_nonzero(quality & np.uint16(flag)) for flag in FLAG_NAMES]]),
        rrs.sum(axis=1, where=rrs != NO_DATA)[None] * RRS.scale,
        _edges(rows.block, rows.valid),
    )


def _line_overview(
    blocks: list[_Overview], info: LineInfo, scene: Scene, row_seconds: np.ndarray
) -> dict[str, np.ndarray]:
    """The arrays of overview.npz."""
    parts = [block.maps | block._asdict() for block in blocks]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0] if name != "maps"}
    return joined | {
        "example_surface": scene.examples.surface,
        "example_apparent": scene.examples.at_sensor,
        "polishing_gain": scene.polishing.gain,
        "row_seconds": row_seconds,
        "rrs_wavelength": RRS.wavelength(info),
        "stride": np.array(_stride(info)),
    }


def _edges(block: Block, valid: np.ndarray) -> np.ndarray:
    """(row, 2, 2): longitude and latitude of each row's first and last pixel with data; NaN if it has none."""
    rows = np.arange(len(valid))[:, None]
    ends = np.column_stack([valid.argmax(axis=1), valid.shape[1] - 1 - valid[:, ::-1].argmax(axis=1)])
    places = np.stack([block.longitude[rows, ends], block.latitude[rows, ends]], axis=-1)
    return np.where(np.reshape(valid.any(axis=1), (-1, 1, 1)), places, np.nan)
