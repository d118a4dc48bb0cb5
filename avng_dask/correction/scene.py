"""The scene: the atmosphere of the whole line and each layer's fit, solved from the survey.

It is saved in the run's folder until L2 is committed, so that a run that stopped goes on from it. A long line's
background radiance lies only there, and each block reads its own rows: it is the one part of a scene that has every
band all along the line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.correction.survey import BlockSurvey, LineSurvey, SurveyPart, is_long
from avng_dask.engine.runner import Runner
from avng_dask.errors import DamagedError, PassingError
from avng_dask.layers.registry import chosen_layers
from avng_dask.raster.products.product import Run
from avng_dask.raster.zarr import ArraySpec, StoredArray
from avng_dask.retrieval.adjacency import BackgroundField, BackgroundStore, band_groups, in_memory
from avng_dask.retrieval.scene import Scene, solve_scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.slopes import BlockEdges
from avng_dask.storage import records

CELL_ROWS_IN_CHUNK = 16
"""Of the stored background radiance."""

_CHECKPOINT, _BACKGROUND_FOLDER = "scene.npz", "surroundings"


class Solution(NamedTuple):
    """All that the pass needs to know of the whole line."""

    scene: Scene
    fits: dict[str, Any]
    """By layer."""
    edges: list[BlockEdges] | None
    """By block. None where nothing needs slopes."""


def solve(setup: Setup, surveys: list[BlockSurvey], store: BackgroundStore = in_memory) -> Solution:
    """Solves the scene from every block's survey, in order, and then fits each layer."""
    scene, sampled_state = solve_scene(setup, [survey.for_scene for survey in surveys], store)
    fits, warnings = {}, list(scene.warnings)
    for layer in chosen_layers(setup.settings.products):
        fits[layer.name] = layer.fit([survey.by_layer[layer.name] for survey in surveys], setup, scene, sampled_state)
        warnings += [warning for warning in layer.warnings(fits[layer.name]) if warning not in warnings]
    edges = [survey.edges for survey in surveys if survey.edges]
    return Solution(scene._replace(warnings=warnings), fits, edges or None)


class StoredBackground(NamedTuple):
    """Background radiance that lies in the run's folder, as one array for each group of bands."""

    cell_rows: int
    bands: int
    cell_columns: int
    cell_size: int
    """In pixels."""


class Checkpoint(NamedTuple):
    """What scene.npz holds. Where there is a `background`, the scene lacks its own."""

    solution: Solution
    background: StoredBackground | None

    def solution_in(self, run: Run) -> Solution:
        """The whole solution, which reads any stored background from `run` as it is needed."""
        if self.background is None:
            return self.solution
        rows, bands, columns, size = self.background
        background = BackgroundField(_StoredRows(run, (rows, bands, columns)), size)
        return self.solution._replace(scene=self.solution.scene._replace(background=background))


def _background_spec(bands: range, rows: int, columns: int) -> ArraySpec:
    shape, chunks = (rows, len(bands), columns), (CELL_ROWS_IN_CHUNK, len(bands), columns)
    return ArraySpec(f"{_BACKGROUND_FOLDER}/{bands.start}", ("y", "wavelength", "x"), shape, chunks, "float32", np.nan)


@dataclass(frozen=True)
class _StoredRows:
    """Reads a slice of rows of a run's background radiance, (cell row, band, cell column)."""

    run: Run
    shape: tuple[int, int, int]

    def __getitem__(self, wanted: slice) -> np.ndarray:
        rows, bands, columns = self.shape
        specs = (_background_spec(group, rows, columns) for group in band_groups(rows * columns, bands))
        try:
            return np.concatenate([StoredArray(self.run.folder, spec)[wanted, :, :] for spec in specs], axis=1)
        except DamagedError as error:  # as when a racing run has finished, and tidied up
            (self.run.folder / _CHECKPOINT).remove()
            raise PassingError(str(error)) from None


def _solve_on_worker(run: Run, setup: Setup, parts: list[SurveyPart]) -> Checkpoint:
    surveys = [survey for part in parts for survey in part.surveys]
    if not is_long(setup.info):
        return Checkpoint(solve(setup, surveys), None)

    def store(bands: range, radiance: np.ndarray) -> np.ndarray:
        rows, _, columns = radiance.shape
        run.folder.write_many(_background_spec(bands, rows, columns).encode(radiance))
        return radiance[:0].copy()  # no row stays in memory

    solution = solve(setup, surveys, store)
    if (found := solution.scene.background) is None:
        return Checkpoint(solution, None)
    _, bands, columns = found.radiance.shape
    background = StoredBackground(math.ceil(setup.info.lines / found.size), bands, columns, found.size)
    return Checkpoint(solution._replace(scene=solution.scene._replace(background=None)), background)


def solve_and_save(runner: Runner, run: Run, survey: LineSurvey) -> Solution:
    """Solves the scene on the cluster, and saves it in the run's folder."""
    solving = runner.begin("scene", partial(_solve_on_worker, run, survey.setup), survey.reading.parts)
    (checkpoint,) = runner.results("scene", [solving])
    records.save(run.folder / _CHECKPOINT, checkpoint)
    return checkpoint.solution_in(run)


def load_saved(run: Run) -> Solution | None:
    """The scene that an earlier attempt saved. None if there is none that this release can read."""
    checkpoint = records.load(run.folder / _CHECKPOINT)
    return checkpoint.solution_in(run) if isinstance(checkpoint, Checkpoint) else None


def remove_saved(run: Run) -> None:
    (run.folder / _CHECKPOINT).remove()
    (run.folder / _BACKGROUND_FOLDER).remove_tree()
