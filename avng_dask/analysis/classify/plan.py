"""The options of `classify`, its fit, and its report of accuracy."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from avng_dask.analysis.classify.accuracy import accuracy_tables, adjusted_areas, why_no_areas, with_intervals
from avng_dask.analysis.classify.classifiers import METHODS, KMeansClusters
from avng_dask.analysis.classify.labels import NOWHERE
from avng_dask.analysis.classify.learning import (
    Assessment,
    ClassifierOptions,
    FittedClassifier,
    Fold,
    held_out_folds,
    learn,
)
from avng_dask.analysis.classify.model import Classification, plan_classes
from avng_dask.analysis.classify.probability import BesideTraining, Logistic, in_unseen_fields
from avng_dask.analysis.classify.segments import by_segments
from avng_dask.analysis.classify.training import Training, gather_training
from avng_dask.analysis.maps.inputs import BandConversion, ChosenBands, Input
from avng_dask.analysis.maps.models import Fitted, ModelFiles
from avng_dask.analysis.maps.plan import MapPlan, Report
from avng_dask.analysis.maps.sampling import sample_lattice
from avng_dask.analysis.maps.verb import MapOrFile, check_choice, check_counts, make_map
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.names import folded
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import PathLike

log = logging.getLogger(__name__)

HOLDOUTS = ("fields", "random", "none")
_DEFAULT_ANGLE_RAD = 0.1
_DEFAULT_COMPONENTS, _DEFAULT_CLUSTERS, _CLUSTERS_PER_CLASS = 10, 10, 3
_FEW_SAMPLES = 3
_SLOW_METHODS = ("svm", "forest")  # the time to fit either grows with the square of the classes
_MANY_CLASSES, _MAX_SLOW_CLASSES = 200, 500
_METHODS_OF_OPTION = {"max_angle": ("sam",), "components": ("likelihood", "kmeans"), "clusters": ("kmeans",)}


@dataclass(frozen=True)
class Request:
    """The options of `avng_dask.classify`; None where one is not given."""

    train: Any = None
    test: Any = None
    method: str | None = None
    field: str | None = None
    bands: ChosenBands = None
    holdout: str | None = None
    select_bands: int | None = None
    max_angle: float | None = None
    components: int | None = None
    clusters: int | None = None
    probability: bool = False
    segments: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method or "svm", METHODS)
        check_choice("holdout", self.holdout or "fields", HOLDOUTS)
        check_counts(select_bands=self.select_bands, components=self.components, clusters=self.clusters)
        if self.max_angle is not None and not 0 < self.max_angle <= np.pi:
            raise AvngError("max_angle: must be above 0 and at most pi, in radians")
        if self.select_bands and self.method == "kmeans":
            raise AvngError("select_bands: is not for kmeans, which finds its clusters without the training")

    def check_suits(self, method: str) -> None:
        """Refuses an option that `method` has no use for."""
        for option, methods in _METHODS_OF_OPTION.items():
            if getattr(self, option) is not None and method not in methods:
                raise AvngError(f"{option}: is for the method {' or '.join(methods)}, and not for {method}")


def _clusters(source: Input, runner: Runner, index: np.ndarray, count: int, request: Request) -> KMeansClusters:
    """Clusters a regular sample of the bands `index`, into `count` clusters unless the request gives a number."""
    values = sample_lattice(source.reading(index), runner, request.clusters or 2)
    return KMeansClusters.fit(values, request.clusters or count, request.components or _DEFAULT_COMPONENTS)


def _unsupervised(source: Input, runner: Runner, request: Request) -> Classification:
    if request.method != "kmeans":
        raise AvngError("give --train or --model; only --method kmeans needs neither")
    if request.test is not None:
        raise AvngError("test: clusters have no classes to test; give --train too")
    request.check_suits("kmeans")
    index = source.chosen_bands(request.bands)
    clusters = _clusters(source, runner, index, _DEFAULT_CLUSTERS, request)
    names = {label + 1: f"cluster {label + 1}" for label in clusters.labels.tolist()}
    return Classification(source.cube.bands.subset(index), "kmeans", names, clusters, request.segments)


def _check_few(training: Training, method: str) -> None:
    """Refuses, or warns of, so many classes that a slow `method` would take long."""
    count = len(training.classes)
    cause = f"{training.source}: has {count} classes"
    remedy = "check that --field names the class, or use --method likelihood or sam"
    if count > _MAX_SLOW_CLASSES:
        raise AvngError(f"{cause}, which is over the limit of {_MAX_SLOW_CLASSES} for {method}; {remedy}")
    if count > _MANY_CLASSES:
        log.warning("%s, so fitting the %s may take minutes; %s", cause, method, remedy)


def _check_enough(training: Training, method: str, components: int) -> None:
    """Refuses too many classes, and refuses or warns of small ones: a boundary or a covariance needs some samples."""
    counts, names = np.bincount(training.samples.labels), list(training.classes.values())
    if method in ("sam", "kmeans"):
        return
    if method in _SLOW_METHODS:
        _check_few(training, method)
    if len(names) < 2:
        raise AvngError(f"{training.source}: has only the class {names[0][:60]!r}, and {method} needs two or more")
    enough = min(components, len(training.cube_bands)) + 1 if method == "likelihood" else _FEW_SAMPLES
    fewest, small = counts.argmin(), int((counts < enough).sum())
    has = "1 usable sample" if counts[fewest] == 1 else f"{counts[fewest]} usable samples"
    cause = f"{training.source}: the class {names[fewest][:60]!r} has {has}"
    if counts[fewest] == 1 and (method == "likelihood" or counts.max() == 1):
        raise AvngError(f"{cause}, too few for {method}; give more, or use --method sam")
    if small:
        others = f", as for {small - 1} more" if small > 1 else ""
        log.warning("%s, too few to trust: %s wants %d%s", cause, method, enough, others)


def _map_codes(training: Training) -> dict[int, str]:
    """The classes by their codes in the map. There 0 is no data, so a class 0 takes the code after the last."""
    spare = max(training.classes) + 1
    if 0 in training.classes:
        message = "%s: 0 is a class, %r; in the map it has the code %d, since 0 there is no data"
        log.warning(message, training.source, training.classes[0][:60], spare)
    return {code or spare: name for code, name in training.classes.items()}


@dataclass
class _Tester:
    """Tests the classifier on samples that it was not fitted to. Each kind of fold is fitted at most once."""

    source: Input
    runner: Runner
    request: Request
    training: Training
    options: ClassifierOptions
    fitted: FittedClassifier

    def _as_mapped(self, folds: list[Fold], of: Training) -> list[Fold]:
        if not (self.request.segments and folds):
            return folds
        return by_segments(folds, of.pixels, self.source.reading(of.cube_bands), self.fitted.bands, self.runner)

    @cached_property
    def by_field(self) -> list[Fold]:
        return self._as_mapped(held_out_folds(self.training.samples, self.options, by_group=True), self.training)

    @cached_property
    def at_random(self) -> list[Fold]:
        return self._as_mapped(held_out_folds(self.training.samples, self.options, by_group=False), self.training)

    def curves(self) -> tuple[Logistic, BesideTraining | None]:
        """Those of the probability."""
        training = self.training
        if (unseen := in_unseen_fields(self.by_field, training)) is None:
            raise AvngError(
                f"{training.source}: a probability needs samples to hold out, and no class has any to spare"
            )
        if (training.pixels == NOWHERE).all():
            return unseen, None
        return unseen, BesideTraining.fit(
            self.at_random, training.samples, training.pixels, self.source.cube.frame.samples
        )

    def cross_validated(self) -> Report:
        training, by_group = self.training, self.request.holdout in (None, "fields")
        if not (folds := self.by_field if by_group else self.at_random):
            return {"tested_on": "nothing, since no class has samples to spare"}
        tested = np.concatenate([fold.tested for fold in folds])
        found = Assessment(training.samples.labels[tested], np.concatenate([fold.decided.labels for fold in folds]))
        figures = with_intervals(found, training.samples.groups[tested], list(training.classes.values()))
        figures["no_adjusted_areas"] = "they need --test, with points drawn at random from the map"
        if not by_group:
            return {"tested_on": "random samples held out, which flatters"} | figures
        whole = {"tested_on": f"whole {training.unit} held out", "held_out_in_blocks": list(training.split_classes)}
        whole |= {"grouped_by": [f"a shared {title}" for title in training.plot_fields]} if training.plot_fields else {}
        return whole | figures

    def on_test_data(self, codes: dict[int, str]) -> tuple[Report, Callable[[Report], Report] | None]:
        """The report, and what adjusts the map's areas if the test data allow that. Classes are paired by name."""
        source, training = self.source, self.training
        wavelength = source.cube.bands.wavelength[training.cube_bands].tolist()
        test = gather_training(self.request.test, source, self.runner, self.request.field, wavelength)
        label_of = {folded(name): label for label, name in enumerate(training.classes.values())}
        if unknown := [name for name in test.classes.values() if folded(name) not in label_of]:
            raise AvngError(f"{test.source}: has the class {unknown[0][:60]!r}, which {training.source} lacks")
        if not np.array_equal(test.cube_bands, training.cube_bands):
            raise AvngError(f"{test.source}: does not cover the bands that {training.source} does")
        truth = np.array([label_of[folded(name)] for name in test.classes.values()])[test.samples.labels]
        report: Report = {"tested_on": "the test data"}
        if shared := int(np.isin(test.pixels[test.pixels != NOWHERE], training.pixels).sum()):
            message = "%s: %d of its %d samples are training pixels too, which flatters"
            log.warning(message, test.source, shared, len(truth))
            report["also_trained_on"] = shared
        (fold,) = self._as_mapped([Fold.of(self.fitted, test.samples, np.arange(len(truth)))], test)
        found, unfit = Assessment(truth, fold.decided.labels), why_no_areas(test, shared, source.cube.frame.samples)
        groups = test.samples.groups if unfit else np.arange(len(truth))  # points drawn at random are independent
        report |= with_intervals(found, groups, list(training.classes.values()))
        if unfit:
            return report | {"no_adjusted_areas": unfit}, None
        return report, partial(adjusted_areas, tested=found, classes=codes)


def _doubts_of(curve: Logistic, training: Training) -> list[str]:
    """Warnings about the probability."""
    doubts = []
    if single := len(training.split_classes):
        doubts.append(
            f"{single} of the {len(training.classes)} classes have one field each. Away from the training pixels, "
            "the probability may then be far too high."
        )
    if curve.is_flat:
        doubts.append("The held-out samples were all right or all wrong, so the probability cannot tell pixels apart.")
    for doubt in doubts:
        log.warning("%s: %s", training.source, doubt)
    return doubts


def fit_classes(source: Input, runner: Runner, request: Request) -> Fitted[Classification]:
    """Fits and assesses the classifier. By default that is an SVM, or SAM where classes have very few samples."""
    if request.train is None:
        return Fitted(_unsupervised(source, runner, request))
    training = gather_training(request.train, source, runner, request.field, request.bands)
    has_replicates = np.median(np.bincount(training.samples.labels)) >= _FEW_SAMPLES
    method = request.method or ("svm" if has_replicates and request.max_angle is None else "sam")
    request.check_suits(method)
    components = request.components or _DEFAULT_COMPONENTS
    _check_enough(training, method, components)
    count = _CLUSTERS_PER_CLASS * len(training.classes)
    clusters = _clusters(source, runner, training.cube_bands, count, request) if method == "kmeans" else None
    options = ClassifierOptions(
        method, request.max_angle or _DEFAULT_ANGLE_RAD, components, request.select_bands, clusters
    )
    if source.settings.progress:
        log.info("Fitting and testing %s on %d samples", method, len(training.samples.labels))
    fitted, codes = learn(training.samples, options), _map_codes(training)
    bands = source.cube.bands.subset(training.cube_bands[fitted.bands])
    report: Report = {"method": method, "samples": len(training.samples.labels)}
    report |= {"selected_bands_nm": bands.wavelength} if request.select_bands else {}
    tester, of_areas = _Tester(source, runner, request, training, options, fitted), None
    if request.test is not None:
        figures, of_areas = tester.on_test_data(codes)
        report |= figures
    elif request.holdout != "none":
        report |= tester.cross_validated()
    curves = tester.curves() if request.probability else ()
    report |= {"warnings": _doubts_of(curves[0], training)} if curves else {}
    model = Classification(bands, method, codes, fitted.classifier, request.segments, *curves)
    return Fitted(model, report, accuracy_tables, of_areas)


def _plan(source: Input, conversion: BandConversion, model: Classification, request: Request) -> MapPlan:
    """A saved model keeps its segments and its probability. The curve of one holds only for the way it was fitted."""
    if request.segments and not model.has_segments:
        model = replace(model, has_segments=True, unseen=None)
    if request.probability and not model.unseen:
        with_segments = " and --segments" if request.segments else ""
        raise AvngError(f"probability: needs --train, or a model that was saved with --probability{with_segments}")
    if source.table and request.segments:
        raise AvngError(f"{source.cube.name}: a table has no neighbouring pixels, so it has no segments")
    return plan_classes(source, conversion, replace(model, has_segments=False) if source.table else model)


def run(
    cube: Any,
    file: PathLike | None,
    settings: AnalysisSettings,
    request: Request,
    model: PathLike | None,
    save_model: PathLike | None,
) -> MapOrFile:
    """Does the work of `avng_dask.classify`."""
    fitting = {name: value for name, value in vars(request).items() if name not in ("probability", "segments")}
    files = ModelFiles.of("classify", model, save_model, settings.overwrite, **fitting)
    planner = files.planner(Classification, partial(fit_classes, request=request), partial(_plan, request=request))
    return make_map("classify", cube, file, settings, planner, vars(request) | {"model": model}, model=files.to_save)
