"""`regress`: a measured trait, fitted to spectra and mapped."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.reading import read_library
from avng_dask.analysis.maps.fitted import check_choice, check_counts
from avng_dask.analysis.maps.inputs import Input
from avng_dask.analysis.maps.matching import ChosenBands, on_cube
from avng_dask.analysis.maps.plan import TAKEN_NAMES, Output
from avng_dask.analysis.maps.sampling import sample_shapes
from avng_dask.analysis.maps.saved import SavedModel, arrays_of
from avng_dask.analysis.maps.training import open_labelled
from avng_dask.analysis.regress_models import FEWEST_SAMPLES, TRANSFORMS, Regression, Trials
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import Shapes
from avng_dask.formulas.parsing import parse
from avng_dask.formulas.terms import Evaluation, Term, lack
from avng_dask.layers.indices import TERMS
from avng_dask.layers.variables import Picture, Plane
from avng_dask.storage.location import PathLike

log = logging.getLogger(__name__)

_RANGE = ("no_data", "within_the_samples", "outside_the_samples")
_NOT_FOR_AN_INDEX = ("none",)  # its formula can hold any transform


def _term(index: str) -> Term:
    return parse(index, TERMS, f"index {index[:60]!r}")


def _predictors(values: np.ndarray, bands: Bands, term: Term | None) -> np.ndarray:
    return values if term is None else Evaluation(values.astype(np.float32), bands).of(term)[None]


@dataclass(frozen=True)
class Trait:
    bands: Bands
    field: str
    index: str | None
    transform: str
    regression: Regression

    @property
    def title(self) -> str:
        return self.field

    @property
    def outputs(self) -> tuple[Output, ...]:
        name = re.sub(r"\W+", "_", self.field).strip("_") or "trait"
        name = f"{name}_fitted" if name.lower() in TAKEN_NAMES else name
        in_range = Plane.coded(f"{name}_range", "whether the samples span this pixel", _RANGE, Picture("Range"))
        return Plane(name, {"long_name": self.field}, Picture(self.field)), in_range

    @cached_property
    def _term(self) -> Term | None:
        return None if self.index is None else _term(self.index)

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        predictors = TRANSFORMS[self.transform](_predictors(values, self.bands, self._term))
        predicted = self.regression.predict(predictors)
        return [predicted, np.where(np.isfinite(predicted), 1 + self.regression.is_outside(predictors, predicted), 0)]

    def to_saved(self) -> SavedModel:
        facts = {"field": self.field, "index": self.index, "transform": self.transform}
        return SavedModel("regress", self.bands, facts, dict(arrays_of(self.regression)))

    @classmethod
    def restored(cls, stored: SavedModel) -> Trait:
        facts = stored.facts
        return cls(stored.bands, facts["field"], facts["index"], facts["transform"], stored.record(Regression))


@dataclass(frozen=True)
class Request:
    """None leaves a choice to us."""

    samples: Any
    target: str | None
    metadata: PathLike | None
    index: str | None
    transform: str | None
    components: int | None
    bands: ChosenBands

    def __post_init__(self) -> None:
        check_choice("transform", self.transform or "none", TRANSFORMS)
        check_counts(components=self.components)
        if self.index and (self.transform or self.components or self.bands):
            raise AvngError("index: has its own bands and one component; write any transform into it, as in log(ndvi)")


class _Measured(NamedTuple):
    cube_bands: np.ndarray
    values: np.ndarray
    """(band, sample)"""
    target: np.ndarray


def _of_library(library: Library, field: str, source: Input, bands: ChosenBands) -> _Measured:
    target = library.numbers(field)
    known = np.flatnonzero(np.isfinite(target))
    if not len(known):
        raise AvngError(f"{library.source}: no spectrum has a value of {field[:60]!r}")
    index, values = on_cube(library.take(known), source, bands)
    return _Measured(index, values.T, target[known])


def _of_shapes(shapes: Shapes, field: str, source: Input, runner: Runner, bands: ChosenBands) -> _Measured:
    """A plot is one sample, however many pixels it holds."""
    index, target = source.chosen_bands(bands), shapes.numbers(field)
    sampled = sample_shapes(source.reading(index), shapes, runner)
    plots = [plot for plot in np.unique(sampled.shape) if np.isfinite(target[plot])]
    means = np.array([sampled.values[sampled.shape == plot].mean(axis=0, dtype=float) for plot in plots])
    return _Measured(index, means.reshape(-1, len(index)).T, target[plots])


def _bands_of(term: Term, index: str, source: Input) -> list[float]:
    bands = source.cube.bands
    if lacking := lack(term.spans, bands):
        raise AvngError(f"{source.cube.name}: {lacking}, which the index {index[:60]!r} needs")
    return bands.wavelength[np.unique(np.concatenate([span.among(bands) for span in term.spans]))].tolist()


def _open_samples(request: Request) -> tuple[Library | Shapes, str]:
    if request.samples is None or not request.target:
        raise AvngError("give --samples, with the field to fit as --target; or give --model")
    samples = read_library(request.samples, request.metadata) if request.metadata else open_labelled(request.samples)
    if not isinstance(samples, Library | Shapes):
        raise AvngError(f"{samples.name}: is an image, and samples are a library, points or polygons")
    return samples, request.target


def fit_trait(source: Input, runner: Runner, request: Request) -> tuple[Trait, dict[str, Any]]:
    samples, field = _open_samples(request)
    term = _term(request.index) if request.index else None
    wanted = _bands_of(term, request.index, source) if term and request.index else request.bands
    if isinstance(samples, Library):
        measured = _of_library(samples, field, source, wanted)
    else:
        measured = _of_shapes(samples, field, source, runner, wanted)
    bands = source.cube.bands.subset(measured.cube_bands)
    if term and (lacking := lack(term.spans, bands)):
        raise AvngError(f"{samples.source}: {lacking}, which the index needs")
    with np.errstate(all="ignore"):
        predictors = _predictors(measured.values, bands, term).astype(float)
    usable = np.isfinite(predictors).all(axis=0)
    predictors, target = predictors[:, usable], measured.target[usable]
    if len(target) < FEWEST_SAMPLES:
        raise AvngError(
            f"{samples.source}: has {len(target)} usable samples of {field[:60]!r}, and a fit needs {FEWEST_SAMPLES}"
        )
    if not np.ptp(target) or not np.ptp(predictors, axis=1).any():
        raise AvngError(f"{samples.source}: its {'spectra' if np.ptp(target) else repr(field[:60])} never vary")
    transforms = _NOT_FOR_AN_INDEX if term else [request.transform] if request.transform else list(TRANSFORMS)
    trials = Trials(predictors, target, _replicates(samples, field, usable), transforms, request.components)
    if source.settings.progress:
        log.info("Fitting and testing %s on %d samples", "the index" if term else "PLSR", len(target))
    choice, regression = trials.fit()
    errors = trials.cross_validate() - target
    report = {
        "samples": len(target),
        "range": [target.min(), target.max()],
        **(_line(regression) if term else choice._asdict()),
        "tested_on": "ten folds held out, with every choice made again without them",
        "r2": 1 - np.mean(errors**2) / target.var(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "bias": errors.mean(),
    }
    return Trait(bands, field, request.index, choice.transform, regression), report


def _replicates(samples: Library | Shapes, field: str, usable: np.ndarray) -> np.ndarray:
    """Scans of one sample share a name's stem and a value. Testing one against another would flatter."""
    if isinstance(samples, Shapes):
        return np.arange(usable.sum())
    target = samples.numbers(field)
    keys = np.array([f"{label} {value}" for label, value in zip(samples.labels(), target, strict=True)])
    groups = np.unique(keys[np.isfinite(target)][usable], return_inverse=True)[1]
    return groups if groups.max() + 1 >= FEWEST_SAMPLES else np.arange(len(groups))


def _line(regression: Regression) -> dict[str, float]:
    at_zero, at_one = regression.predict(np.array([[0.0, 1.0]]))
    return {"slope": at_one - at_zero, "intercept": at_zero}
