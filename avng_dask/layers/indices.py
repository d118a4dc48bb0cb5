"""Layers from formulas, and the indices that the science report names. Where it prints none, the index's paper does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.formulas.parsing import parse
from avng_dask.formulas.terms import Evaluation, Term, lack
from avng_dask.layers.base import Pixels, ReflectanceLayer
from avng_dask.layers.variables import Picture, Plane, Values
from avng_dask.science import ScienceSettings


class FormulaLayer(ReflectanceLayer):
    """A layer that one formula defines: a named index, or the user's own. `kind` names it in errors."""

    def __init__(self, plane: Plane, term: Term, summary: str, kind: str = "layer") -> None:
        self.name, self.summary, self.variables = plane.name, summary, (plane,)
        self.term, self._kind = term, kind

    def check_bands(self, bands: Bands, source: object) -> None:
        if lacking := lack(self.term.spans, bands):
            raise AvngError(f"{source}: {lacking}, which the {self._kind} '{self.name}' needs")

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        return np.unique(np.concatenate([span.among(bands) for span in self.term.spans]))

    def of_pixels(self, pixels: Pixels, prepared: None) -> Values:
        return {self.variables[0]: Evaluation(pixels.values, pixels.bands).of(self.term)}


class Index(NamedTuple):
    name: str
    meaning: str
    formula: str
    colours: str = "viridis"
    units: str = "1"


INDICES = (
    # Chapter 21
    Index("ndvi", "vegetation index", "nd(862, 661)", "YlGn"),
    Index("ndwi", "canopy water index", "nd(862, 1242)", "YlGnBu"),
    Index("ndii", "infrared index", "nd(862, 1664)", "YlGnBu"),
    Index("lswi", "land surface water index", "nd(862, 2130)", "YlGnBu"),
    Index("wi", "water index", "R900 / R970", "YlGnBu"),
    # Chapter 16; Penuelas et al. (1993)
    Index("wbi", "water band index", "R970 / R900", "YlGnBu_r"),
    # Chapter 22; Apan et al. (2004), Ashourloo et al. (2014), Gamon et al. (1992)
    Index("dswi", "disease water stress index", "(R802 + R547) / (R1657 + R682)"),
    Index("lrdsi1", "leaf rust severity index 1", "6.9 * R605 / R455 - 1.2", "YlOrBr"),
    Index("lrdsi2", "leaf rust severity index 2", "4.2 * R695 / R455 - 0.38", "YlOrBr"),
    Index("pri", "photochemical reflectance index", "nd(531, 570)"),
    # Chapter 25; Huete et al. (2002), Penuelas et al. (1995), Guyot and Baret (1988)
    Index("evi", "enhanced vegetation index", "2.5 * (R862 - R661) / (R862 + 6 * R661 - 7.5 * R470 + 1)", "YlGn"),
    Index("sipi", "structure-insensitive pigment index", "(R800 - R440) / (R800 - R680)"),
    Index(
        "rep",
        "red-edge position, by the steepest rise",
        "where(nd(760, 680) > 0.2, steepest(680, 760), nan)",
        "YlGn",
        "nm",
    ),
    Index(
        "rep_linear",
        "red-edge position, from four bands",
        "where(nd(780, 670) > 0.2, 700 + 40 * ((R670 + R780) / 2 - R700) / (R740 - R700), nan)",
        "YlGn",
        "nm",
    ),
    # Chapter 26
    Index("mrendvi", "modified red-edge vegetation index", "(R750 - R705) / (R750 + R705 - 2 * R445)", "YlGn"),
    Index("msi", "moisture stress index", "R1599 / R819", "YlOrBr"),
    Index("psri", "plant senescence index", "(R680 - R500) / R750", "YlOrBr"),
    # Chapter 30; Viviano-Beck et al. (2014)
    Index("bd2290", "depth of the Fe and Mg hydroxyl band", "1 - R2290 / (0.6 * R2250 + 0.4 * R2350)", "magma"),
    # Chapter 40; Hall et al. (1995)
    Index("ndsi", "snow index", "nd(555, 1640)", "Blues"),
)
_STANDARD_NAMES = {"ndvi": {"standard_name": "normalized_difference_vegetation_index"}}


def _layer(index: Index) -> FormulaLayer:
    title, summary = index.name.upper(), f"{index.meaning}: {index.formula}"
    attrs = _STANDARD_NAMES.get(index.name, {}) | {"long_name": f"{title}, {summary}", "units": index.units}
    picture = Picture(title, "" if index.units == "1" else index.units, index.colours)
    return FormulaLayer(Plane(index.name, attrs, picture), parse(index.formula, {}, index.name), index.meaning)


LAYERS = tuple(map(_layer, INDICES))
TERMS: dict[str, Term] = {layer.name: layer.term for layer in LAYERS}
