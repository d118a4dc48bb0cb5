"""The `detect` verb: a score for each spectrum of a library, in each pixel.

A detector's `score` takes spectra (band, pixel) and gives (target, pixel). Targets are (target, band).
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.classify.labels import library_on
from avng_dask.analysis.maps.inputs import ChosenBands, Input, left_out, match_library, without_short_spectra
from avng_dask.analysis.maps.plan import MapPlan, Stack, distinct
from avng_dask.analysis.maps.sampling import gather_statistics
from avng_dask.analysis.maps.verb import MapOrFile, check_choice, make_map, plan_pixelwise
from avng_dask.analysis.multivariate import TINY, Moments, Projection, cosines, whitening
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Picture
from avng_dask.settings import AnalysisSettings
from avng_dask.spectroscopy.features import fit_features
from avng_dask.storage.location import PathLike

_MIN_FEATURE_BANDS = 4


class SpectralAngle(NamedTuple):
    """The angle to the target, in radians."""

    targets: np.ndarray

    def score(self, values: np.ndarray) -> np.ndarray:
        # In float32 the cosine of a milliradian is 1.
        return np.arccos(cosines(values.astype(float), self.targets).clip(-1, 1))


class MatchedFilter(NamedTuple):
    """The target's abundance: 0 at the background's mean, and 1 at the target."""

    filters: Projection

    @classmethod
    def of(cls, targets: np.ndarray, background: Moments) -> MatchedFilter:
        whiten = whitening(background.covariance)
        whitened = (targets - background.mean) @ whiten.T
        energies = np.maximum((whitened**2).sum(axis=1, keepdims=True), TINY)
        return cls(Projection(background.mean, whitened @ whiten / energies))

    def score(self, values: np.ndarray) -> np.ndarray:
        return self.filters.apply(values)


class Ace(NamedTuple):
    """The adaptive cosine estimator: the squared cosine to the target, with the background whitened."""

    whiten: Projection
    targets: np.ndarray
    """Whitened."""

    @classmethod
    def of(cls, targets: np.ndarray, background: Moments) -> Ace:
        whiten = Projection(background.mean, whitening(background.covariance))
        return cls(whiten, whiten.apply(targets.T).T)

    def score(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(cosines(self.whiten.apply(values), self.targets) ** 2, 1)


class FeatureFit(NamedTuple):
    """Spectral feature fitting: the correlation with the target after continuum removal."""

    targets: np.ndarray
    wavelength: np.ndarray

    def score(self, values: np.ndarray) -> np.ndarray:
        return fit_features(values, self.targets, self.wavelength).fit


Detector = Ace | MatchedFilter | SpectralAngle | FeatureFit


class _Label(NamedTuple):
    """How a method's score is titled and drawn."""

    title: str
    units: str = "1"
    colours: str = "magma"


METHODS = {
    "ace": _Label("ACE"),
    "matched-filter": _Label("Matched filter"),
    "angle": _Label("Spectral angle", "rad", "magma_r"),
    "feature-fit": _Label("Feature fit"),
}


def _scores(detector: Detector, values: np.ndarray) -> list[np.ndarray]:
    return [detector.score(values)]


def plan_detect(source: Input, runner: Runner, library: Any, method: str, bands: ChosenBands) -> MapPlan:
    """Plans the map of scores. ACE and the matched filter first take the whole cube's statistics as the background."""
    given = library_on(library, source, runner, bands)
    library = without_short_spectra(given, source, bands)
    index, targets = match_library(library, source, bands)
    detector: Detector
    if method == "angle":
        detector = SpectralAngle(targets)
    elif method == "feature-fit":
        if len(index) < _MIN_FEATURE_BANDS:
            raise AvngError(f"{source.cube.name}: {len(index)} bands are too few to show a feature")
        detector = FeatureFit(targets, source.cube.bands.wavelength[index])
    else:
        background = gather_statistics(source.reading(index), runner, len(index) + 1).signal
        detector = Ace.of(targets, background) if method == "ace" else MatchedFilter.of(targets, background)
    score = METHODS[method]
    attrs, picture = {"long_name": score.title, "units": score.units}, Picture(score.title, colours=score.colours)
    stack = Stack("score", attrs, "target", distinct(library.names), picture=picture)
    report = left_out(given, library)
    return plan_pixelwise(source, index, partial(_scores, detector), (stack,), "detect", "Targets", report)


def run(
    cube: Any, file: PathLike | None, settings: AnalysisSettings, library: Any, method: str, bands: ChosenBands
) -> MapOrFile:
    """Does the work of `avng_dask.detect`."""
    check_choice("method", method, METHODS)
    planner = partial(plan_detect, library=library, method=method, bands=bands)
    return make_map("detect", cube, file, settings, planner, {"library": library, "method": method, "bands": bands})
