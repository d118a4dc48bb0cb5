"""`detect`: a score for each spectrum of a library."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.detect_scores import Ace, Angle, FeatureFit, MatchedFilter
from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.maps.inputs import Input
from avng_dask.analysis.maps.matching import ChosenBands, on_cube
from avng_dask.analysis.maps.passes import gather_statistics
from avng_dask.analysis.maps.pixelwise import plan_pixelwise
from avng_dask.analysis.maps.plan import MapPlan, Stack, distinct
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Picture

Detector = Ace | MatchedFilter | Angle | FeatureFit
_FEWEST_FOR_A_FEATURE = 4


class _Score(NamedTuple):
    title: str
    units: str = "1"
    colours: str = "magma"


METHODS = {
    "ace": _Score("ACE"),
    "matched-filter": _Score("Matched filter"),
    "angle": _Score("Spectral angle", "rad", "magma_r"),
    "feature-fit": _Score("Feature fit"),
}


def _scores(detector: Detector, values: np.ndarray) -> list[np.ndarray]:
    return [detector.score(values)]


def plan_detect(source: Input, runner: Runner, library: Library, method: str, bands: ChosenBands) -> MapPlan:
    index, targets = on_cube(library, source, bands)
    detector: Detector
    if method == "angle":
        detector = Angle(targets)
    elif method == "feature-fit":
        if len(index) < _FEWEST_FOR_A_FEATURE:
            raise AvngError(f"{source.cube.name}: {len(index)} bands are too few to show a feature")
        detector = FeatureFit(targets, source.cube.bands.wavelength[index])
    else:
        background = gather_statistics(source.reading(index), runner, len(index) + 1).signal
        detector = Ace.of(targets, background) if method == "ace" else MatchedFilter.of(targets, background)
    score = METHODS[method]
    attrs, picture = {"long_name": score.title, "units": score.units}, Picture(score.title, colours=score.colours)
    stack = Stack("score", attrs, "target", distinct(library.names), picture=picture)
    return plan_pixelwise(source, index, partial(_scores, detector), (stack,), verb="detect", title="Targets")
