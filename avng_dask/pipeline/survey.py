"""The first pass over a line: ingest, and the little that the scene stage needs from each block."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import sight
from avng_dask.atmosphere.model import Broadbands
from avng_dask.io.deliveries.delivery import Delivery
from avng_dask.io.line import Block, LineInfo
from avng_dask.io.location import Location
from avng_dask.io.stores import l1
from avng_dask.io.stores.l1 import L1
from avng_dask.io.stores.store import Receipts
from avng_dask.nodata import has_data
from avng_dask.pipeline.cluster import scratch
from avng_dask.pipeline.setup import Setup, pixel_geometry
from avng_dask.retrieval import aerosol, plumes
from avng_dask.retrieval.pixels import apparent

_SAMPLED_PIXELS = 4000


class Survey(NamedTuple):
    """Arrays that join along their first axis. Samples lie on a lattice of the whole line, so chunks do not matter."""

    boxes: np.ndarray
    spectra: np.ndarray
    geometry: np.ndarray
    """(sample, field of Geometry)"""
    places: np.ndarray
    """(sample, 2): row and column"""
    plume_samples: dict[str, np.ndarray]
    """By gas, and under 'detector' and 'bright' each sample's detector column and whether it may be cloud."""


class Ingested(NamedTuple):
    receipts: Receipts
    checksums: list[str]
    surveys: list[Survey]


def task_rows(info: LineInfo, chunk_rows: int | None) -> list[range]:
    """For each task, the first rows of its blocks."""
    step = math.ceil((chunk_rows or 1) / info.block_rows) * info.block_rows
    return [range(start, min(start + step, info.lines), info.block_rows) for start in range(0, info.lines, step)]


def read_blocks(starts: range, source: Delivery | L1, info: LineInfo) -> Iterator[tuple[int, Block]]:
    """Each block's radiance is overwritten by the next."""
    for start in starts:
        shape = min(info.block_rows, info.lines - start), len(info.wavelength), info.samples
        yield start, source.read(start, scratch("radiance", shape, np.float32))


def lattice(start: int, shape: tuple[int, int], info: LineInfo, stride: int) -> tuple[slice, slice]:
    """Every `stride`th pixel of the line, within a block that starts at row `start`."""
    first_row, first_column = (min(stride // 2, (size - 1) // 2) for size in (info.lines, info.samples))
    return slice((first_row - start) % stride, shape[0], stride), slice(first_column, None, stride)


def survey_block(start: int, block: Block, setup: Setup) -> Survey:
    info, settings = setup.info, setup.settings
    geometry, valid = pixel_geometry(block, info, settings)
    to_reflectance = sight.to_reflectance(geometry.sun_zenith, info.earth_sun_distance)
    boxes = aerosol.survey_boxes(setup.atmosphere, block.radiance, geometry, to_reflectance, valid)
    sampled = np.zeros_like(valid)
    sampled[lattice(start, valid.shape, info, math.ceil(math.sqrt(info.lines * info.samples / _SAMPLED_PIXELS)))] = True
    rows, columns = np.nonzero(sampled & valid)
    plume_samples: dict[str, np.ndarray] = {}
    if (gases := [gas for gas in plumes.GASES if gas in settings.products]) and settings.gas_method == "matched-filter":
        some = lattice(start, valid.shape, info, math.ceil(info.lines / plumes.SAMPLED_ROWS))[0]
        radiance = block.radiance[some]
        blue, swir = apparent(
            Broadbands.of(setup.atmosphere, ((448, 452), (2125, 2135))), radiance, to_reflectance[some]
        )
        spectra = {gas: radiance[:, plumes.filter_bands(info.bands, gas)] for gas in gases}
        land = valid[some] & (swir > 0.03) & (swir < 1.2)
        for cube in spectra.values():
            land &= has_data(cube).all(axis=1)
        plume_samples = {gas: cube.transpose(0, 2, 1)[land] for gas, cube in spectra.items()}
        plume_samples |= {"detector": block.detector_column[some][land], "bright": blue[land] > 0.35}
    return Survey(
        boxes,
        block.radiance[rows, :, columns],
        np.column_stack([field[rows, columns] for field in geometry]),
        np.column_stack([rows + start, columns]),
        plume_samples,
    )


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


def without_surveys(done: Ingested) -> Ingested:
    """What the client needs; the surveys stay on the workers."""
    return done._replace(surveys=[])
