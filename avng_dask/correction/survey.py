"""The first reading of a line: the little that the scene needs of each block, and the block itself where it is read."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from avng_dask.correction.scene import BlockSurvey, survey_block, survey_thinned
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.kernels.buffers import scratch
from avng_dask.raster.line import Block, LineInfo
from avng_dask.raster.products import l1
from avng_dask.raster.products.l1 import L1, LineStore
from avng_dask.raster.zarr import Manifest
from avng_dask.retrieval.rows import thinned_rows
from avng_dask.retrieval.setup import Setup
from avng_dask.storage.uncached import SECTOR, in_step, reading_once
from avng_dask.storage.uploads import writing_behind

_THINNED_BLOCKS_IN_TASK = 5
_MOST_CACHED_PIXELS = 250_000


class Ingested(NamedTuple):
    manifest: Manifest
    checksums: list[str]
    """Of the blocks that were read whole."""
    surveys: list[BlockSurvey]


class Receipt(NamedTuple):
    """What the client needs of `Ingested`; the surveys stay on the workers."""

    manifest: Manifest
    checksums: list[str]
    surveyed_checksums: list[str]

    @classmethod
    def of(cls, done: Ingested) -> Receipt:
        return cls(done.manifest, done.checksums, [survey.checksum for survey in done.surveys])

    @classmethod
    def join(cls, parts: list[Receipt]) -> Receipt:
        whole = cls({}, [], [])
        for part in parts:
            whole.manifest.update(part.manifest)
            whole.checksums.extend(part.checksums)
            whole.surveyed_checksums.extend(part.surveyed_checksums)
        return whole


def task_rows(info: LineInfo, chunk_rows: int | None) -> list[range]:
    """For each task, the first rows of its blocks."""
    step = math.ceil((chunk_rows or 1) / info.block_rows) * info.block_rows
    return [range(start, min(start + step, info.lines), info.block_rows) for start in range(0, info.lines, step)]


def thinned_task_rows(info: LineInfo) -> list[range]:
    """A thinned block is so little work that Dask would spend as long on its task."""
    return task_rows(info, _THINNED_BLOCKS_IN_TASK * info.block_rows)


def is_long(info: LineInfo) -> bool:
    """Whether filling the page cache with it would cost more than waiting for the disk."""
    return info.lines * info.samples > _MOST_CACHED_PIXELS


def read_blocks(
    starts: range, source: Delivery | L1, info: LineInfo, *, again: bool = True
) -> Iterator[tuple[int, Block]]:
    """Each block's radiance is overwritten by the next. `again` says that a later stage will read them too."""
    for start in starts:
        shape = min(info.block_rows, info.lines - start), len(info.wavelength), info.samples
        memory = scratch("radiance", (math.prod(shape) * np.float32().itemsize + SECTOR,), np.uint8)
        memory = in_step(memory, source.byte_offset(start) if isinstance(source, Delivery) else 0)
        with reading_once(is_long(info) and not again):
            block = source.read(start, memory.view(np.float32).reshape(shape))
        yield start, block


def ingest_rows(
    starts: range, source: Delivery | L1, info: LineInfo, copy: LineStore | None, setup: Setup | None
) -> Ingested:
    """Reads whole blocks. Each is written to `copy` if there is one, and surveyed if there is a `setup`."""
    done = Ingested({}, [], [])
    for start, block in read_blocks(starts, source, info, again=not isinstance(copy, L1)):
        with writing_behind() as write_many:
            if copy:
                done.manifest.update(write_many(copy.where, copy.encode(start, block)))
            done.checksums.append(l1.checksum(block))
            if setup:
                done.surveys.append(survey_block(start, block, setup))
    return done


def survey_apart(starts: range, source: Delivery, setup: Setup) -> Ingested:
    """Reads only the thinned rows."""
    info, surveys = setup.info, []
    for start in starts:
        rows = thinned_rows(start, min(start + info.block_rows, info.lines)).tolist()
        radiance = scratch("radiance", (len(rows), len(info.wavelength), info.samples), np.float32)
        with reading_once(is_long(info)):
            thinned = source.read_apart(rows, radiance)
        surveys.append(survey_thinned(start, thinned, setup))
    return Ingested({}, [], surveys)
