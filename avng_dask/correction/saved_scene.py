"""A line's scene in its run's folder, from when it is solved until its L2 is sealed.

A run that stopped goes on from it. A long line's surroundings lie only there, and each block reads its own: they are
the one part of a scene that has every band all along the line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from avng_dask.correction.scene import Solution, solve
from avng_dask.correction.survey import Ingested, is_long
from avng_dask.errors import DamagedError, PassingError
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.product import Run
from avng_dask.raster.zarr import ArraySpec
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.surroundings import band_groups, in_memory
from avng_dask.storage import records

_CHECKPOINT, _SURROUNDINGS = "scene.npz", "surroundings"
_CELL_ROWS_IN_CHUNK = 16


def _spec(bands: range, rows: int, columns: int) -> ArraySpec:
    shape, chunks = (rows, len(bands), columns), (_CELL_ROWS_IN_CHUNK, len(bands), columns)
    return ArraySpec(f"{_SURROUNDINGS}/{bands.start}", ("y", "wavelength", "x"), shape, chunks, "float32", np.nan)


@dataclass(frozen=True)
class _StoredRows:
    """`CellRows` that are read as they are asked for."""

    run: Run
    shape: tuple[int, int, int]

    def __getitem__(self, wanted: slice) -> np.ndarray:
        rows, bands, columns = self.shape
        first = wanted.start - wanted.start % _CELL_ROWS_IN_CHUNK

        def read(group: range) -> np.ndarray:
            values = np.empty((wanted.stop - first, len(group), columns), np.float32)
            return _spec(group, rows, columns).read(self.run.folder, first, values)[wanted.start - first :]

        try:
            return np.concatenate([read(group) for group in band_groups(rows * columns, bands)], axis=1)
        except DamagedError as error:  # as when a racing run has finished, and tidied up
            (self.run.folder / _CHECKPOINT).remove()
            raise PassingError(str(error)) from None


def solve_into(run: Run, setup: Setup, ingested: list[Ingested]) -> Solution:
    """On a worker. What it gives is for `save`: surroundings that it stored have no rows there."""

    def into_run(bands: range, radiance: np.ndarray) -> np.ndarray:
        rows, _, columns = radiance.shape
        run.folder.write_many(_spec(bands, rows, columns).encode(radiance))
        return radiance[:0].copy()

    surveys = [survey for part in ingested for survey in part.surveys]
    return solve(setup, surveys, into_run if is_long(setup.info) else in_memory)


def save(run: Run, solution: Solution, info: LineInfo) -> Solution:
    """Gives what `load` now would."""
    records.save(run.folder / _CHECKPOINT, solution)
    return _with_stored_rows(run, solution, info)


def load(run: Run, info: LineInfo) -> Solution | None:
    solution = records.load(run.folder / _CHECKPOINT)
    return _with_stored_rows(run, solution, info) if isinstance(solution, Solution) else None


def _with_stored_rows(run: Run, solution: Solution, info: LineInfo) -> Solution:
    around = solution.scene.surroundings
    if around is None or around.radiance.shape[0]:
        return solution
    _, bands, columns = around.radiance.shape
    stored = around._replace(radiance=_StoredRows(run, (math.ceil(info.lines / around.size), bands, columns)))
    return solution._replace(scene=solution.scene._replace(surroundings=stored))


def remove(run: Run) -> None:
    (run.folder / _CHECKPOINT).remove()
    (run.folder / _SURROUNDINGS).remove_tree()
