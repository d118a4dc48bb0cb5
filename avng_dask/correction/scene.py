"""The survey and scene stages: the correction's own steps, then each chosen layer's."""

from __future__ import annotations

from typing import Any, NamedTuple

from avng_dask.layers.base import Layer
from avng_dask.layers.finished import ReflectanceLayer
from avng_dask.layers.registry import chosen_layers
from avng_dask.raster.line import Block, LineInfo
from avng_dask.raster.products import l1
from avng_dask.retrieval.cells import cell_size
from avng_dask.retrieval.rows import LAYER_ROWS, THINNED_STEP, Rows, thinned_rows
from avng_dask.retrieval.scene import Scene, Survey, solve_scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.slopes import Rims
from avng_dask.retrieval.surroundings import PutAway, in_memory
from avng_dask.science import ScienceSettings

_LONGEST_WHOLE = 640  # rows; thinning a shorter line would save little, and leave its scene too few pixels


class BlockSurvey(NamedTuple):
    own: Survey
    by_layer: dict[str, Any]
    checksum: str
    """Of the rows that the scene saw."""
    rims: Rims | None = None
    """None where nothing needs slopes."""


class Solution(NamedTuple):
    scene: Scene
    fits: dict[str, Any]
    """By layer."""
    rims: list[Rims] | None = None
    """By block."""


def is_thinned(info: LineInfo, settings: ScienceSettings) -> bool:
    """Whether the scene is solved from the `thinned_rows` alone."""
    # Slopes are judged by a pixel's neighbours, and equations 2-3 are for all the vegetation of a box.
    needs_every_row = settings.terrain or settings.aod_method == "dark-vegetation"
    return info.lines > _LONGEST_WHOLE and cell_size(info) >= THINNED_STEP and not needs_every_row


def needs_no_other_rows(setup: Setup) -> bool:
    """Whether nothing in the survey looks beyond the `thinned_rows`."""
    any_surveys = any(type(layer).survey is not Layer.survey for layer in chosen_layers(setup.settings.products))
    suits_layers = _thins_layers(setup) or not any_surveys
    return is_thinned(setup.info, setup.settings) and suits_layers and not _needs_slopes(setup)


def _thins_layers(setup: Setup) -> bool:
    return is_thinned(setup.info, setup.settings) and setup.info.lines >= LAYER_ROWS * THINNED_STEP


def survey_block(start: int, block: Block, setup: Setup) -> BlockSurvey:
    whole = seen = Rows.of(start, block, setup.info, setup.settings)
    if is_thinned(setup.info, setup.settings):
        index = thinned_rows(start, start + len(block.radiance)) - start
        seen = Rows.of(start, Block(*(values[index] for values in block)), setup.info, setup.settings, THINNED_STEP)
    rims = Rims.of(block.obs, whole.positions, whole.valid) if _needs_slopes(setup) else None
    return _survey(seen, seen if _thins_layers(setup) else whole, setup)._replace(rims=rims)


def survey_thinned(start: int, thinned: Block, setup: Setup) -> BlockSurvey:
    """As `survey_block` gives it, where that `needs_no_other_rows`."""
    seen = Rows.of(start, thinned, setup.info, setup.settings, THINNED_STEP)
    return _survey(seen, seen, setup)


def _survey(for_scene: Rows, for_layers: Rows, setup: Setup) -> BlockSurvey:
    by_layer = {layer.name: layer.survey(for_layers, setup) for layer in chosen_layers(setup.settings.products)}
    return BlockSurvey(Survey.of(for_scene, setup), by_layer, l1.checksum(for_scene.block))


def _needs_slopes(setup: Setup) -> bool:
    layers = chosen_layers(setup.settings.products)
    return setup.settings.terrain or any(isinstance(layer, ReflectanceLayer) and layer.needs_sun for layer in layers)


def solve(setup: Setup, surveys: list[BlockSurvey], put_away: PutAway = in_memory) -> Solution:
    scene, air = solve_scene(setup, [survey.own for survey in surveys], put_away)
    fits, warnings = {}, list(scene.warnings)
    for layer in chosen_layers(setup.settings.products):
        fits[layer.name] = layer.fit([survey.by_layer[layer.name] for survey in surveys], setup, scene, air)
        warnings += [warning for warning in layer.warnings(fits[layer.name]) if warning not in warnings]
    rims = [survey.rims for survey in surveys if survey.rims]
    return Solution(scene._replace(warnings=warnings), fits, rims or None)
