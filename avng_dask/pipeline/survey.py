"""The first pass over a line: ingest, and the little that the scene stage needs from each block."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from avng_dask.io.deliveries.delivery import Delivery
from avng_dask.io.line import Block, LineInfo
from avng_dask.io.location import Location
from avng_dask.io.stores import l1
from avng_dask.io.stores.l1 import L1
from avng_dask.io.stores.store import Receipts
from avng_dask.kernels.buffers import scratch
from avng_dask.pipeline.scene import BlockSurvey, Solution, solve, survey_block
from avng_dask.retrieval.setup import Setup


class Ingested(NamedTuple):
    receipts: Receipts
    checksums: list[str]
    surveys: list[BlockSurvey]


def task_rows(info: LineInfo, chunk_rows: int | None) -> list[range]:
    """For each task, the first rows of its blocks."""
    step = math.ceil((chunk_rows or 1) / info.block_rows) * info.block_rows
    return [range(start, min(start + step, info.lines), info.block_rows) for start in range(0, info.lines, step)]


def read_blocks(starts: range, source: Delivery | L1, info: LineInfo) -> Iterator[tuple[int, Block]]:
    """Each block's radiance is overwritten by the next."""
    for start in starts:
        shape = min(info.block_rows, info.lines - start), len(info.wavelength), info.samples
        yield start, source.read(start, scratch("radiance", shape, np.float32))


def ingest_rows(starts: range, source: Delivery | L1, info: LineInfo, where: Location, setup: Setup | None) -> Ingested:
    """Given a `setup`, each block is surveyed while it is in memory, which saves a pass over the cube."""
    done = Ingested({}, [], [])
    for start, block in read_blocks(starts, source, info):
        done.receipts.update(l1.write_block(where, info, start, block))
        done.checksums.append(l1.checksum(block))
        if setup:
            done.surveys.append(survey_block(start, block, setup))
    return done


def survey_rows(starts: range, source: L1, setup: Setup) -> Ingested:
    return Ingested({}, [], [survey_block(*read, setup) for read in read_blocks(starts, source, source.info)])


def solve_ingested(setup: Setup, ingested: list[Ingested]) -> Solution:
    return solve(setup, [survey for part in ingested for survey in part.surveys])


def without_surveys(done: Ingested) -> Ingested:
    """What the client needs; the surveys stay on the workers."""
    return done._replace(surveys=[])
