"""The `regress` verb: fits a measured trait to spectra, and maps it.

The model is partial least squares regression (PLSR), or a straight line through a spectral index. Its accuracy comes
from nested cross-validation. See the science report, chapters 18 and 20.
"""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps.inputs import ChosenBands, Input
from avng_dask.analysis.maps.measured import MIN_SAMPLES, Measured, read_measured, replicate_groups
from avng_dask.analysis.maps.models import Fitted, ModelFiles
from avng_dask.analysis.maps.plan import COORDINATE_NAMES, Output, Report
from avng_dask.analysis.maps.sampling import listed, open_labelled
from avng_dask.analysis.maps.saved import SavedModel
from avng_dask.analysis.maps.verb import MapOrFile, check_choice, check_counts, make_map
from avng_dask.analysis.multivariate import Projection, norms
from avng_dask.analysis.regress_report import Tested, tables_and_plots
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.formulas.parsing import parse
from avng_dask.formulas.terms import Evaluation, Term, lack
from avng_dask.layers.indices import TERMS
from avng_dask.layers.variables import Picture, Plane
from avng_dask.raster.image import Image
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import PathLike
from avng_dask.storage.records import from_arrays, to_arrays

log = logging.getLogger(__name__)


_MIN_REFLECTANCE = 1e-3  # reflectance, under which a root, log or reciprocal would only magnify noise
TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt": lambda values: np.sqrt(np.maximum(values, 0)),
    "none": lambda values: values,
    "log": lambda values: np.log(np.maximum(values, _MIN_REFLECTANCE)),
    "reciprocal": lambda values: 1 / np.maximum(values, _MIN_REFLECTANCE),
}
_MAX_COMPONENTS = 25
_FOLDS, _INNER_FOLDS, _SEED = 10, 5, 0
_PARSIMONY = 1.02  # the fewest components are taken whose squared error is within this factor of the least
_MIN_SCORE_SPREAD = 1e-7  # of the first component's: a component with less is rounding error
# A pixel is outside the samples if its distance is over this factor of the furthest sample's.
_SCORE_DISTANCE_FACTOR, _RESIDUAL_FACTOR = 1.1, 1.5
_RESIDUAL_ROUNDING, _SPAN_ROUNDING = 1e-5, 1e-3  # relative allowances for float32
_RANGE_MEANINGS = ("no_data", "within_the_samples", "outside_the_samples")
_UPPER_TAIL, _RESAMPLES = 0.975, 1000
_INDEX_TRANSFORMS = ("none",)  # an index's formula can hold any transform itself


def _pls(values: np.ndarray, target: np.ndarray, components: int) -> Any:
    from sklearn.cross_decomposition import PLSRegression

    with warnings.catch_warnings(action="ignore"):  # of a target that fewer components explain in full
        return PLSRegression(min(components, len(values), len(target) - 1), scale=False).fit(values.T, target)


def importance(values: np.ndarray, target: np.ndarray, components: int) -> np.ndarray:
    """Each band's variable importance in projection (VIP; Chong and Jun 2005, eq. 2). Its mean square is 1."""
    fitted = _pls(values, target, components)
    explained = (fitted.y_loadings_[0] * fitted.x_scores_.std(axis=0)) ** 2
    return np.sqrt(len(values) * fitted.x_weights_**2 @ explained / explained.sum())


class Regression(NamedTuple):
    """A fitted PLSR, which takes transformed spectra (band, pixel). Its field names are part of the saved format."""

    scores: Projection
    """Onto the latent components, each of which has variance 1 among the samples."""
    loadings: np.ndarray
    """(component, band): from scores back to a spectrum."""
    slopes: np.ndarray
    intercept: np.ndarray
    furthest: np.ndarray
    """The samples' greatest score distance, and their greatest spectral residual."""
    span: np.ndarray
    """The lowest and highest of the samples' measured and fitted values."""

    @classmethod
    def fit(cls, values: np.ndarray, target: np.ndarray, components: int) -> Regression:
        fitted = _pls(values, target, components)
        deviations = fitted.x_scores_.std(axis=0)
        kept = np.flatnonzero(deviations > _MIN_SCORE_SPREAD * deviations[0])
        scores = Projection(values.mean(axis=1), (fitted.x_rotations_[:, kept] / deviations[kept]).T)
        loadings, slopes = (fitted.x_loadings_ * deviations).T[kept], (fitted.y_loadings_[0] * deviations)[kept]
        unbounded = cls(scores, loadings, slopes, np.array(target.mean()), np.zeros(2), np.zeros(2))
        both = np.r_[target, unbounded.predict(values)]
        furthest = np.array([distances.max() for distances in unbounded._distances(values)])
        return unbounded._replace(furthest=furthest, span=np.array([both.min(), both.max()]))

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.intercept + self.slopes @ self.scores.apply(values)

    def spread(self, values: np.ndarray, samples: int) -> np.ndarray:
        """sqrt(1 + leverage): how a prediction's error grows with its distance from the middle of so many `samples`."""
        return np.sqrt(1 + (1 + norms(self.scores.apply(values)) ** 2) / samples)

    def by_components(self, values: np.ndarray, count: int) -> np.ndarray:
        """(count, pixel): the predictions of the first component, the first two, and so on."""
        if not len(self.slopes):
            return np.full((count, values.shape[1]), self.intercept)
        cumulative = self.intercept + np.cumsum(self.slopes[:, None] * self.scores.apply(values), axis=0)
        return cumulative[np.minimum(np.arange(count), len(cumulative) - 1)]

    def _distances(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each spectrum's score distance, and the norm of what the scores leave unexplained."""
        scores = self.scores.apply(values)
        rebuilt = self.loadings.T.astype(values.dtype) @ scores + self.scores.mean.astype(values.dtype)[:, None]
        return norms(scores), norms(values - rebuilt)

    def is_outside(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """True for an extrapolation: a prediction beyond the samples' range, or a spectrum unlike theirs."""
        score_distance, residual = self._distances(values)
        rounding = _RESIDUAL_ROUNDING * (norms(self.scores.mean[:, None]) + norms(self.loadings.T).sum())
        is_unlike = score_distance > _SCORE_DISTANCE_FACTOR * self.furthest[0]
        is_unlike |= residual > _RESIDUAL_FACTOR * self.furthest[1] + rounding
        slack = _SPAN_ROUNDING * np.ptp(self.span)
        return is_unlike | (predicted < self.span[0] - slack) | (predicted > self.span[1] + slack)


class ErrorModel(NamedTuple):
    """A prediction's standard deviation is `deviation` times `Regression.spread` for this many `samples`."""

    deviation: float
    samples: int


class HeldOut(NamedTuple):
    """Each sample's prediction by a model that was chosen and fitted without it, and that model's `spread` for it."""

    predicted: np.ndarray
    spread: np.ndarray

    def error_model(self, target: np.ndarray, groups: int) -> ErrorModel:
        """Widened by Student's t, so that 1.96 deviations hold 95% though the `groups` are few."""
        from scipy.stats import norm, t

        deviation = np.sqrt(np.mean(((self.predicted - target) / self.spread) ** 2))
        return ErrorModel(float(deviation * t.ppf(_UPPER_TAIL, groups - 1) / norm.ppf(_UPPER_TAIL)), len(target))


class Hyperparameters(NamedTuple):
    transform: str
    components: int


def _folds(groups: np.ndarray, count: int) -> list[np.ndarray]:
    """A mask for each fold, of the samples that it holds out. Replicates share a group, and stay together."""
    distinct, group = np.unique(groups, return_inverse=True)
    fold_of = np.random.default_rng(_SEED).permutation(len(distinct))[group] % count
    return [fold_of == fold for fold in np.unique(fold_of)]


class CalibrationSet(NamedTuple):
    """The samples, and the hyperparameters to choose among."""

    values: np.ndarray
    """(band, sample)"""
    target: np.ndarray
    groups: np.ndarray
    """(sample,): a number that replicates share."""
    transforms: Sequence[str]
    components: int | None
    """None to choose the number by cross-validation."""

    def _without(self, held_out: np.ndarray) -> CalibrationSet:
        return self._replace(
            values=self.values[:, ~held_out], target=self.target[~held_out], groups=self.groups[~held_out]
        )

    def _fit(self, choice: Hyperparameters) -> Regression:
        return Regression.fit(TRANSFORMS[choice.transform](self.values), self.target, choice.components)

    def _squared_errors(self, transform: str, most: int) -> np.ndarray:
        """The cross-validated sum of squared errors with 1 to `most` components."""
        errors = np.zeros(most)
        for held_out in _folds(self.groups, _INNER_FOLDS):
            fitted = self._without(held_out)._fit(Hyperparameters(transform, most))
            predicted = fitted.by_components(TRANSFORMS[transform](self.values[:, held_out]), most)
            errors += ((predicted - self.target[held_out]) ** 2).sum(axis=1)
        return errors

    def choose(self) -> Hyperparameters:
        """The transform with the least cross-validated error, and the fewest components that do nearly as well."""
        most = self.components or min(_MAX_COMPONENTS, len(self.values))
        fewest = self.components or 1
        if len(self.transforms) == 1 and fewest == most:
            return Hyperparameters(self.transforms[0], most)
        errors = {transform: self._squared_errors(transform, most)[fewest - 1 :] for transform in self.transforms}
        best = min(errors, key=lambda transform: errors[transform].min())
        return Hyperparameters(best, fewest + int(np.argmax(errors[best] <= _PARSIMONY * errors[best].min())))

    def fit(self) -> tuple[Hyperparameters, Regression]:
        choice = self.choose()
        return choice, self._fit(choice)

    def cross_validate(self) -> HeldOut:
        found = HeldOut(*np.empty((2, len(self.target))))
        for held_out in _folds(self.groups, _FOLDS):
            choice, fitted = self._without(held_out).fit()
            values = TRANSFORMS[choice.transform](self.values[:, held_out])
            found.predicted[held_out], found.spread[held_out] = (
                fitted.predict(values),
                fitted.spread(values, (~held_out).sum()),
            )
        return found


def _term(index: str) -> Term:
    return parse(index, TERMS, f"index {index[:60]!r}")


def _predictors(values: np.ndarray, bands: Bands, term: Term | None) -> np.ndarray:
    """The spectra themselves, or the index `term` of them as one row."""
    return values if term is None else Evaluation(values.astype(np.float32), bands).of(term)[None]


@dataclass(frozen=True)
class Trait:
    """The fitted model of `regress`. `index` is the formula of the spectral index, or None for PLSR."""

    bands: Bands
    field: str
    index: str | None
    transform: str
    regression: Regression
    errors: ErrorModel | None = None
    """None in an earlier release's model, which then maps no uncertainty."""

    @property
    def title(self) -> str:
        return self.field

    @property
    def outputs(self) -> tuple[Output, ...]:
        name = re.sub(r"\W+", "_", self.field).strip("_") or "trait"
        name = f"{name}_fitted" if name.lower() in COORDINATE_NAMES else name
        in_range = Plane.coded(
            f"{name}_range", "whether the samples span this pixel", _RANGE_MEANINGS, Picture("Range")
        )
        attrs = {"long_name": f"standard deviation of {self.field}", "comment": f"too small where {in_range.name} is 2"}
        uncertainty = Plane(f"{name}_uncertainty", attrs, Picture("One standard deviation", colours="magma"))
        return (
            Plane(name, {"long_name": self.field}, Picture(self.field)),
            in_range,
            *([uncertainty] if self.errors else []),
        )

    @cached_property
    def _term(self) -> Term | None:
        return None if self.index is None else _term(self.index)

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        predictors = TRANSFORMS[self.transform](_predictors(values, self.bands, self._term))
        predicted = self.regression.predict(predictors)
        found = [predicted, np.where(np.isfinite(predicted), 1 + self.regression.is_outside(predictors, predicted), 0)]
        if self.errors:
            found.append(self.errors.deviation * self.regression.spread(predictors, self.errors.samples))
        return found

    def to_saved(self) -> SavedModel:
        facts = {"field": self.field, "index": self.index, "transform": self.transform, "errors": self.errors}
        return SavedModel("regress", self.bands, facts, to_arrays(self.regression))

    @classmethod
    def from_saved(cls, stored: SavedModel) -> Trait:
        facts, regression = stored.facts, from_arrays(Regression, stored.arrays)
        errors = ErrorModel(*facts["errors"]) if facts.get("errors") else None
        return cls(stored.bands, facts["field"], facts["index"], facts["transform"], regression, errors)


@dataclass(frozen=True)
class Request:
    """The options of `avng_dask.regress`; None where one is not given."""

    samples: Any = None
    target: str | None = None
    metadata: PathLike | None = None
    index: str | None = None
    transform: str | None = None
    components: int | None = None
    bands: ChosenBands = None

    def __post_init__(self) -> None:
        check_choice("transform", self.transform or "none", TRANSFORMS)
        check_counts(components=self.components)
        if self.index and (self.transform or self.components or self.bands):
            raise AvngError("index: has its own bands and one component; write any transform into it, as in log(ndvi)")


def _bands_of(term: Term, index: str, source: Input) -> list[float]:
    """The wavelengths, in nm, of the cube's bands that an index needs."""
    bands = source.cube.bands
    if lacking := lack(term.spans, bands):
        raise AvngError(f"{source.cube.name}: {lacking}, which the index {index[:60]!r} needs")
    return bands.wavelength[np.unique(np.concatenate([span.among(bands) for span in term.spans]))].tolist()


def fit_trait(source: Input, runner: Runner, request: Request) -> Fitted[Trait]:
    """Fits the model, and reports its cross-validated R2, RMSE and bias."""
    if request.samples is None or not request.target:
        raise AvngError("give --samples, with the field to fit as --target; or give --model")
    opened, field = open_labelled(request.samples, request.metadata), request.target
    term = _term(request.index) if request.index else None
    wanted = _bands_of(term, request.index, source) if term and request.index else request.bands
    measured = Measured.joined([read_measured(each, field, source, runner, wanted) for each in opened])
    name = listed([each.source for each in opened if not isinstance(each, Image)])
    bands = source.cube.bands.subset(measured.cube_bands)
    if term and (lacking := lack(term.spans, bands)):
        raise AvngError(f"{name}: {lacking}, which the index needs")
    with np.errstate(all="ignore"):
        predictors = _predictors(measured.values, bands, term).astype(float)
    usable = np.isfinite(predictors).all(axis=0)
    predictors, target = predictors[:, usable], measured.target[usable]
    if len(target) < MIN_SAMPLES:
        raise AvngError(f"{name}: has {len(target)} usable samples of {field[:60]!r}, and a fit needs {MIN_SAMPLES}")
    if not np.ptp(target) or not np.ptp(predictors, axis=1).any():
        raise AvngError(f"{name}: its {'spectra' if np.ptp(target) else repr(field[:60])} never vary")
    transforms: Sequence[str] = [request.transform] if request.transform else list(TRANSFORMS)
    if term:
        transforms = _INDEX_TRANSFORMS
    groups, grouping = replicate_groups(measured, usable, name)
    calibration = CalibrationSet(predictors, target, groups, transforms, request.components)
    if source.settings.progress:
        log.info("Fitting and testing %s on %d samples", "the index" if term else "PLSR", len(target))
    choice, regression = calibration.fit()
    held_out = calibration.cross_validate()
    errors = held_out.predicted - target
    report = {
        "samples": len(target),
        "range": [target.min(), target.max()],
        **(_slope_and_intercept(regression) if term else choice._asdict()),
        "tested_on": "ten folds held out, with every choice made again without them",
        **grouping,
        "r2": 1 - np.mean(errors**2) / target.var(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "bias": errors.mean(),
        **_intervals(errors, target, groups),
    }
    error_model = held_out.error_model(target, len(np.unique(groups)))
    vip = None if term else importance(TRANSFORMS[choice.transform](predictors), target, choice.components)
    tested = Tested(
        field, measured.labels[usable], groups, target, held_out.predicted, error_model.deviation * held_out.spread
    )
    model = Trait(bands, field, request.index, choice.transform, regression, error_model)
    return Fitted(model, report, partial(tables_and_plots, tested, bands.wavelength, vip))


def _intervals(errors: np.ndarray, target: np.ndarray, groups: np.ndarray) -> Report:
    """Of 95%, by resampling whole groups of the held-out predictions."""
    _, group = np.unique(groups, return_inverse=True)
    count, centred = group.max() + 1, target - target.mean()
    sums = np.array([np.bincount(group, each) for each in (np.ones(len(group)), errors**2, centred, centred**2)])
    random = np.random.default_rng(_SEED)
    samples, squares, total, spread = np.transpose(
        [sums[:, random.integers(count, size=count)].sum(axis=1) for _ in range(_RESAMPLES)]
    )
    with np.errstate(all="ignore"):
        draws = {"r2": 1 - squares / (spread - total**2 / samples), "rmse": np.sqrt(squares / samples)}
    tails = 1 - _UPPER_TAIL, _UPPER_TAIL
    return {f"{name}_interval": np.quantile(each[np.isfinite(each)], tails) for name, each in draws.items()}


def _slope_and_intercept(regression: Regression) -> dict[str, float]:
    at_zero, at_one = regression.predict(np.array([[0.0, 1.0]]))
    return {"slope": at_one - at_zero, "intercept": at_zero}


def run(
    cube: Any,
    file: PathLike | None,
    settings: AnalysisSettings,
    request: Request,
    model: PathLike | None,
    save_model: PathLike | None,
) -> MapOrFile:
    """Does the work of `avng_dask.regress`."""
    files = ModelFiles.of("regress", model, save_model, settings.overwrite, **vars(request))
    planner = files.planner(Trait, partial(fit_trait, request=request))
    return make_map("regress", cube, file, settings, planner, vars(request) | {"model": model}, model=files.to_save)
