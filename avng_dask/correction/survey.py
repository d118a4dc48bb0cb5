"""The survey: reading a line's blocks, and taking from each the little that the scene needs.

A long line's scene is solved from its thinned rows, a tenth of them. Where nothing needs the others and the delivery's
layout allows, only those rows are read.

The survey also shows the instrument. If that has faults or smile, the line is surveyed again with its radiance mended.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.engine.executors import Task
from avng_dask.engine.runner import Runner
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.kernels.buffers import scratch
from avng_dask.layers.base import Layer, ReflectanceLayer
from avng_dask.layers.registry import chosen_layers
from avng_dask.raster.line import Block, LineInfo
from avng_dask.raster.products import l1
from avng_dask.raster.products.l1 import L1, LineStore
from avng_dask.raster.zarr import Manifest
from avng_dask.retrieval.grids import cell_size
from avng_dask.retrieval.instrument.measurement import measure_instrument
from avng_dask.retrieval.instrument.mending import mended
from avng_dask.retrieval.instrument.probe import ProbedRow, probe_rows
from avng_dask.retrieval.instrument_model import Instrument
from avng_dask.retrieval.rows import LAYER_ROWS, THINNED_STEP, Rows, thinned_rows
from avng_dask.retrieval.samples import SampleSpectra
from avng_dask.retrieval.scene import Survey
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.slopes import BlockEdges
from avng_dask.science import ScienceSettings
from avng_dask.storage.background import writing_behind
from avng_dask.storage.uncached import SECTOR

MAX_UNTHINNED_ROWS = 640
"""Thinning a line of no more rows would save little, and leave its scene too few pixels."""

MAX_CACHED_PIXELS = 250_000
"""For a larger line, filling the page cache costs more than waiting for the disk."""

_THINNED_BLOCKS_IN_TASK = 5  # a thinned block is so little work that Dask would spend as long on its task


def is_long(info: LineInfo) -> bool:
    """Whether the line bypasses the page cache, and its background radiance is stored and not held in memory."""
    return info.lines * info.samples > MAX_CACHED_PIXELS


def is_thinned(info: LineInfo, settings: ScienceSettings) -> bool:
    """Whether the scene is solved from the thinned rows alone."""
    # Slopes are judged by a pixel's neighbours, and the dark-vegetation method takes all the vegetation of a box.
    needs_every_row = settings.terrain or settings.aod_method == "dark-vegetation"
    return info.lines > MAX_UNTHINNED_ROWS and cell_size(info) >= THINNED_STEP and not needs_every_row


def needs_only_thinned_rows(setup: Setup) -> bool:
    """Whether neither the scene nor any layer surveys the other rows."""
    any_surveys = any(type(layer).survey is not Layer.survey for layer in chosen_layers(setup.settings.products))
    suits_layers = _thins_layers(setup) or not any_surveys
    return is_thinned(setup.info, setup.settings) and suits_layers and not _needs_slopes(setup)


def _thins_layers(setup: Setup) -> bool:
    return is_thinned(setup.info, setup.settings) and setup.info.lines >= LAYER_ROWS * THINNED_STEP


def _needs_slopes(setup: Setup) -> bool:
    layers = chosen_layers(setup.settings.products)
    return setup.settings.terrain or any(isinstance(layer, ReflectanceLayer) and layer.needs_sun for layer in layers)


class BlockSurvey(NamedTuple):
    """What the scene and the layers take from one block."""

    for_scene: Survey
    by_layer: dict[str, Any]
    checksum: str
    """Of the rows that the scene saw."""
    edges: BlockEdges | None
    """The rows from which the neighbouring blocks get their slopes. None where nothing needs slopes."""
    probed: list[ProbedRow]
    """For measuring the instrument. Empty once the radiance is mended."""


def survey_block(start: int, block: Block, setup: Setup) -> BlockSurvey:
    """Surveys the whole block that starts at row `start`."""
    whole = for_scene = Rows.of(start, block, setup.info, setup.settings)
    if is_thinned(setup.info, setup.settings):
        index = thinned_rows(start, start + len(block.radiance)) - start
        thinned = Block(*(values[index] for values in block))
        for_scene = Rows.of(start, thinned, setup.info, setup.settings, THINNED_STEP)
    edges = BlockEdges.of(block.obs, whole.positions, whole.valid) if _needs_slopes(setup) else None
    return _survey_rows(for_scene, for_scene if _thins_layers(setup) else whole, setup, edges)


def _survey_rows(for_scene: Rows, for_layers: Rows, setup: Setup, edges: BlockEdges | None) -> BlockSurvey:
    probed = [] if setup.instrument.changes_radiance else probe_rows(for_scene)
    rows = mended(for_scene, setup.instrument)
    of_scene = Survey.of(rows, setup)
    if for_layers is not for_scene:
        rows = mended(for_layers, setup.instrument)
    by_layer = {layer.name: layer.survey(rows, setup) for layer in chosen_layers(setup.settings.products)}
    return BlockSurvey(of_scene, by_layer, l1.checksum(for_scene.block), edges, probed)


def surveyed_instrument(setup: Setup, surveys: list[BlockSurvey]) -> Instrument:
    """The instrument as every block's survey shows it."""
    samples = SampleSpectra.join([survey.for_scene.samples for survey in surveys])
    return measure_instrument(setup, [row for survey in surveys for row in survey.probed], samples)


class BlockManifest(NamedTuple):
    """What the client needs to know of the blocks that were read, in order."""

    objects: Manifest
    """What was written to a store of L1 or geometry."""
    checksums: list[str]
    """Of each block that was read whole."""
    surveyed_checksums: list[str]
    """Of the rows that the scene saw in each block."""

    @classmethod
    def join(cls, parts: Iterable[BlockManifest]) -> BlockManifest:
        whole = cls({}, [], [])
        for part in parts:
            whole.objects.update(part.objects)
            whole.checksums.extend(part.checksums)
            whole.surveyed_checksums.extend(part.surveyed_checksums)
        return whole


class SurveyPart(NamedTuple):
    """The result of one task, which stays on its worker."""

    objects: Manifest
    checksums: list[str]
    surveys: list[BlockSurvey]

    def manifest(self) -> BlockManifest:
        return BlockManifest(self.objects, self.checksums, [survey.checksum for survey in self.surveys])


class Reading(NamedTuple):
    """What one reading of a line gave. `parts` are the tasks that hold each `SurveyPart`."""

    manifest: BlockManifest
    parts: list[Task]

    @classmethod
    def gather(cls, runner: Runner, stage: str, parts: list[Task]) -> Reading:
        manifest = runner.begin("manifest", _joined_manifest, parts)
        runner.wait(stage, parts)
        return cls(runner.result(manifest), parts)


def _joined_manifest(parts: list[SurveyPart]) -> BlockManifest:
    return BlockManifest.join(part.manifest() for part in parts)


class LineSurvey(NamedTuple):
    """A reading that surveyed the line, and the setup that it used, which the later stages must use too."""

    reading: Reading
    setup: Setup

    def release(self) -> None:
        """Frees the workers' memory before the pass. The survey cannot be solved afterwards."""
        for part in self.reading.parts:
            part.release()


class RadianceSource(NamedTuple):
    """Where a line's blocks are read from."""

    reader: Delivery | L1
    info: LineInfo
    files: list[str]
    """The names of the delivered files."""
    fingerprint: str
    """Of the delivered files."""
    chunk_rows: int | None
    """The setting of that name: the rows that one task reads."""
    checksums: list[str] | None = None
    """Of each block. None until every block has been read."""

    @classmethod
    def of(cls, stored: L1, chunk_rows: int | None) -> RadianceSource:
        return cls(stored, stored.info, stored.source_files, stored.source_fingerprint, chunk_rows, stored.checksums)

    @property
    def delivery_id(self) -> str:
        """The same for all runs that would write the same L1."""
        return f"{self.fingerprint} {self.info.radiance_units}"

    @property
    def identity(self) -> str:
        """The hash of the line's content."""
        assert self.checksums is not None
        return l1.identity(self.info, self.checksums)

    @property
    def task_rows(self) -> list[range]:
        """For each task, the first row of each of its blocks."""
        return _task_rows(self.info, self.chunk_rows or 1)

    def check_unchanged(self) -> None:
        if isinstance(self.reader, Delivery):  # L1 checks each block as it is read
            self.reader.check_unchanged()

    def read_whole(self, runner: Runner, copy: LineStore | None, setup: Setup | None, stage: str = "ingest") -> Reading:
        """Reads every block. Each is written to `copy` if there is one, and surveyed if there is a `setup`."""
        shared = (None if each is None else runner.share(each) for each in (self.reader, self.info, copy, setup))
        return Reading.gather(runner, stage, runner.submit_each(stage, _read_whole_blocks, self.task_rows, *shared))

    def survey_thinned(self, runner: Runner, setup: Setup) -> LineSurvey | None:
        """Reads and surveys only the thinned rows. None if more are needed, or they cannot be read alone."""
        can_skip_rows = isinstance(self.reader, Delivery) and self.reader.radiance.has_rows_apart
        if not (can_skip_rows and needs_only_thinned_rows(setup)):
            return None
        rows = _task_rows(self.info, _THINNED_BLOCKS_IN_TASK * max(self.info.block_rows, self.chunk_rows or 0))
        parts = runner.submit_each("survey", _read_thinned_blocks, rows, runner.share(self.reader), runner.share(setup))
        return LineSurvey(Reading.gather(runner, "survey", parts), setup)

    def with_instrument(self, runner: Runner, survey: LineSurvey) -> LineSurvey:
        """The survey with the measured instrument in its setup; a new one if that changes the radiance."""
        instrument = runner.call("scene", partial(_instrument_of_parts, survey.setup), survey.reading.parts)
        setup = survey.setup.with_instrument(instrument)
        if not instrument.changes_radiance:
            return survey._replace(setup=setup)
        survey.release()
        return self.survey_thinned(runner, setup) or LineSurvey(self.read_whole(runner, None, setup, "survey"), setup)


def _instrument_of_parts(setup: Setup, parts: list[SurveyPart]) -> Instrument:
    return surveyed_instrument(setup, [survey for part in parts for survey in part.surveys])


def _task_rows(info: LineInfo, rows_in_task: int) -> list[range]:
    step = math.ceil(rows_in_task / info.block_rows) * info.block_rows
    return [range(start, min(start + step, info.lines), info.block_rows) for start in range(0, info.lines, step)]


def read_blocks(
    starts: range, reader: Delivery | L1, info: LineInfo, *, again: bool = True
) -> Iterator[tuple[int, Block]]:
    """Each block with its first row; the next overwrites its radiance. `again` if a later stage will read it too."""
    if isinstance(reader, Delivery):
        reader = reader.uncached(is_long(info) and not again)
    for start in starts:
        shape = min(info.block_rows, info.lines - start), len(info.wavelength), info.samples
        # A buffer that is aligned as the file is can be filled past the page cache with no copy.
        offset = reader.byte_offset(start) if isinstance(reader, Delivery) else 0
        yield start, reader.read(start, scratch("radiance", shape, np.float32, SECTOR, offset))


def _read_whole_blocks(
    starts: range, reader: Delivery | L1, info: LineInfo, copy: LineStore | None, setup: Setup | None
) -> SurveyPart:
    part = SurveyPart({}, [], [])
    for start, block in read_blocks(starts, reader, info, again=not isinstance(copy, L1)):
        with writing_behind() as write_many:
            if copy:
                part.objects.update(write_many(copy.where, copy.encode(start, block)))
            part.checksums.append(l1.checksum(block))
            if setup:
                part.surveys.append(survey_block(start, block, setup))
    return part


def _read_thinned_blocks(starts: range, delivery: Delivery, setup: Setup) -> SurveyPart:
    """The same surveys as `survey_block` gives, where the setup `needs_only_thinned_rows`."""
    info, surveys = setup.info, []
    delivery = delivery.uncached(is_long(info))
    for start in starts:
        wanted = thinned_rows(start, min(start + info.block_rows, info.lines)).tolist()
        radiance = scratch("radiance", (len(wanted), len(info.wavelength), info.samples), np.float32)
        rows = Rows.of(start, delivery.read_apart(wanted, radiance), info, setup.settings, THINNED_STEP)
        surveys.append(_survey_rows(rows, rows, setup, None))
    return SurveyPart({}, [], surveys)
