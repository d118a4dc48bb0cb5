"""Water vapour as the air has it: a smooth field, and how far a pixel's own value may depart from it.

A pixel's own value also shows its ground. Over dark ground haze fills the bands in, light in a shadow has come a long
way round, and at an edge the bands see different mixtures.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.atmosphere.profile import WATER_SCALE_HEIGHT_KM
from avng_dask.raster.line import STRIP_ROWS
from avng_dask.retrieval import boxes
from avng_dask.retrieval.cells import Cells, cell_size
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.water_vapour import Measured, VapourRetrieval

# Errors and departures are shares of the column.
_AIR_VARIES = 0.05  # within a few hundred metres
_LEAST_ERROR = 0.01
_DARK_GROUND, _DARK_ERROR, _BRIGHT_GROUND = 0.08, 0.08, 0.25  # the error grows as one over the reflectance squared
_TEXTURE, _EDGE_ERROR = 0.05, 0.5  # contrast with a neighbour that does no harm, and the error of each unit more
_STRAY = 0.1  # a value that departs by more than this from the field is more likely the ground's than the air's
_FAR_FROM_LINE, _FAR_G_CM2, _FAR_WEIGHT = 0.3, 0.1, 1e-4  # as over cloud tops, which are dry


class VapourField(NamedTuple):
    by_box: np.ndarray
    """In g cm-2. A retrieved field is reduced to sea level, so that it can follow each pixel's height."""
    source: Literal["given", "retrieved", "default"]
    typical: float

    def at(self, rows: np.ndarray, columns: np.ndarray, ground_km: np.ndarray) -> np.ndarray:
        column = boxes.bilinear(self.by_box, rows, columns)
        return column * np.exp(-ground_km / WATER_SCALE_HEIGHT_KM) if self.source == "retrieved" else column

    @property
    def warnings(self) -> list[str]:
        if self.source != "default":
            return []
        return [
            f"No ground is bright enough to measure water vapour; {self.typical:g} g/cm2 was assumed. "
            "Give a measured value with --water-vapour."
        ]


def edge_contrast(plane: np.ndarray) -> np.ndarray:
    """The largest step to a neighbour, over the pixel's own value; `plane` starts at a strip's first row.

    Neighbours are sought within strips of rows that are fixed to the line, so chunks cannot change the result.
    """
    down, across = (np.nan_to_num(abs(np.diff(plane, axis=axis))) for axis in (0, 1))
    down[STRIP_ROWS - 1 :: STRIP_ROWS] = 0
    step = np.zeros_like(plane)
    for part, steps in ((step[1:], down), (step[:-1], down), (step[:, 1:], across), (step[:, :-1], across)):
        np.maximum(part, steps, out=part)
    return step / np.maximum(abs(plane), 1e-9)


def _error(measured: Measured, contrast: np.ndarray | float = 0.0) -> np.ndarray:
    darkness = (_DARK_GROUND / np.maximum(measured.brightness, 1e-3)) ** 2 - (_DARK_GROUND / _BRIGHT_GROUND) ** 2
    return np.hypot(_DARK_ERROR * np.maximum(darkness, 0), _EDGE_ERROR * np.maximum(contrast - _TEXTURE, 0))


def own_share(measured: Measured, field: np.ndarray, contrast: np.ndarray | float = 0.0) -> np.ndarray:
    """How much of its departure from the field a pixel keeps. Bright, even ground keeps all of it, however large."""
    departure = measured.column / np.maximum(field, 1e-3) - 1
    doubt = (_error(measured, contrast) / _AIR_VARIES) ** 2 * (1 + (departure / _STRAY) ** 2)
    return np.nan_to_num(measured.trust / (1 + doubt))


def find_vapour(
    setup: Setup, atmosphere: Atmosphere, cells: Cells, aod: np.ndarray | float, clear: np.ndarray
) -> tuple[VapourField, Measured]:
    """The field from the cells that are `clear`, and each cell's own value."""
    settings, size, geometry = setup.settings, cell_size(setup.info), cells.geometry
    shape = boxes.box_shape(setup.info.lines, setup.info.samples)
    measured = _measure(setup, atmosphere, cells, np.broadcast_to(aod, cells.cover.shape))
    weight = cells.cover * clear * (measured.trust == 1) / (1 + (_error(measured) / _LEAST_ERROR) ** 2)
    if settings.water_vapour is not None:
        return VapourField(np.full(shape, settings.water_vapour, np.float32), "given", settings.water_vapour), measured
    if not weight.any():
        assumed = settings.default_water_vapour
        return VapourField(np.full(shape, assumed, np.float32), "default", assumed), measured

    at_sea_level = measured.column * np.exp(geometry.ground_km / WATER_SCALE_HEIGHT_KM)
    rows, columns = np.broadcast_arrays(*cells.centres(size))

    def smoothed(weight: np.ndarray) -> np.ndarray:
        weight = weight * (size / boxes.BOX) ** 2
        places = rows.astype(int), columns.astype(int), shape
        return boxes.fill_and_smooth(boxes.box_sums(weight * at_sea_level, *places), boxes.box_sums(weight, *places))

    centre = _weighted_median(at_sea_level, weight)
    weight = weight * np.where(abs(at_sea_level - centre) <= _FAR_FROM_LINE * centre + _FAR_G_CM2, 1, _FAR_WEIGHT)
    departure = at_sea_level / np.maximum(boxes.bilinear(smoothed(weight), rows, columns), 1e-3) - 1
    by_box = smoothed(weight / (1 + (departure / _AIR_VARIES) ** 2)).astype(np.float32)
    return VapourField(by_box, "retrieved", _weighted_median(measured.column, weight)), measured


def _measure(setup: Setup, atmosphere: Atmosphere, cells: Cells, aod: np.ndarray) -> Measured:
    retrieval = VapourRetrieval.of(atmosphere, setup.settings.water_vapour_method)
    sight = atmosphere.sight(cells.geometry, setup.info.earth_sun_distance)
    guess = setup.settings.default_water_vapour
    parts = [retrieval.retrieve(strip, sight[rows], aod[rows], guess) for rows, strip in cells.by_strip()]
    return Measured(*map(np.concatenate, zip(*parts, strict=True)))


def _weighted_median(values: np.ndarray, weight: np.ndarray) -> float:
    return float(np.quantile(values.ravel(), 0.5, weights=weight.ravel(), method="inverted_cdf"))
