"""A line's scene in its run's folder, from when it is solved until its L2 is sealed.

A run that stopped goes on from it. A long line's surroundings lie only there, and each block reads its own: they are
the one part of a scene that has every band all along the line.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from avng_dask.errors import DamagedError, PassingError
from avng_dask.io.line import LineInfo
from avng_dask.io.stores import checkpoint
from avng_dask.io.stores.product import Run
from avng_dask.io.stores.store import ArraySpec
from avng_dask.pipeline.scene import Solution
from avng_dask.pipeline.survey import Ingested, is_long, solve_ingested
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.surroundings import CellRows

_CHECKPOINT, _SURROUNDINGS = "scene.npz", "surroundings"
_CELL_ROWS_IN_CHUNK = 16


@dataclass(frozen=True)
class _StoredRows:
    """`CellRows` that are read as they are asked for."""

    run: Run
    shape: tuple[int, ...]

    @property
    def _spec(self) -> ArraySpec:
        chunks = (_CELL_ROWS_IN_CHUNK, *self.shape[1:])
        return ArraySpec(_SURROUNDINGS, ("y", "wavelength", "x"), self.shape, chunks, "float32", np.nan)

    def write(self, values: np.ndarray) -> None:
        for first in range(0, len(values), _CELL_ROWS_IN_CHUNK):
            self.run.folder.write_many(self._spec.encode(values[first : first + _CELL_ROWS_IN_CHUNK], first))

    def __getitem__(self, rows: slice) -> np.ndarray:
        first = rows.start - rows.start % _CELL_ROWS_IN_CHUNK
        values = np.empty((rows.stop - first, *self.shape[1:]), np.float32)
        try:
            return self._spec.read(self.run.folder, first, values)[rows.start - first :]
        except DamagedError as error:  # as when a racing run has finished, and tidied up
            (self.run.folder / _CHECKPOINT).remove()
            raise PassingError(str(error)) from None


def _with_surroundings(solution: Solution, radiance: CellRows) -> Solution:
    around = solution.scene.surroundings
    assert around is not None
    return solution._replace(scene=solution.scene._replace(surroundings=around._replace(radiance=radiance)))


def solve_into(run: Run, setup: Setup, ingested: list[Ingested]) -> Solution:
    """On a worker. What it gives is for `save`: surroundings that it stored have no rows there."""
    solution = solve_ingested(setup, ingested)
    around = solution.scene.surroundings
    if around is None or not is_long(setup.info):
        return solution
    values = around.whole()
    _StoredRows(run, values.shape).write(values)
    return _with_surroundings(solution, values[:0].copy())


def save(run: Run, solution: Solution, info: LineInfo) -> Solution:
    """Gives what `load` now would."""
    checkpoint.save(run.folder / _CHECKPOINT, solution)
    return _with_stored_rows(run, solution, info)


def load(run: Run, info: LineInfo) -> Solution | None:
    solution = checkpoint.load(run.folder / _CHECKPOINT)
    return _with_stored_rows(run, solution, info) if isinstance(solution, Solution) else None


def _with_stored_rows(run: Run, solution: Solution, info: LineInfo) -> Solution:
    around = solution.scene.surroundings
    if around is None or around.radiance.shape[0]:
        return solution
    cell_rows = -(-info.lines // around.size)
    return _with_surroundings(solution, _StoredRows(run, (cell_rows, *around.radiance.shape[1:])))


def remove(run: Run) -> None:
    (run.folder / _CHECKPOINT).remove()
    (run.folder / _SURROUNDINGS).remove_tree()
