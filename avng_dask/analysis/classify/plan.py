"""The options of `classify`, its fitted model, and its report of accuracy."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from avng_dask.analysis.classify.classifiers import METHODS, NO_CLASS, Classifier, KMeansClusters
from avng_dask.analysis.classify.labels import NOWHERE
from avng_dask.analysis.classify.learning import Assessment, ClassifierOptions, FittedClassifier, assess, learn
from avng_dask.analysis.classify.training import Training, gather_training
from avng_dask.analysis.maps.inputs import ChosenBands, Input
from avng_dask.analysis.maps.models import ModelFiles, SavedModel
from avng_dask.analysis.maps.plan import Output, Report, classes_plane
from avng_dask.analysis.maps.sampling import sample_lattice
from avng_dask.analysis.maps.verb import MapOrFile, check_choice, check_counts, make_map
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Picture
from avng_dask.names import folded
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import PathLike
from avng_dask.storage.records import from_arrays, to_arrays

log = logging.getLogger(__name__)

HOLDOUTS = ("fields", "random", "none")
_DEFAULT_ANGLE_RAD = 0.1
_DEFAULT_COMPONENTS, _DEFAULT_CLUSTERS, _CLUSTERS_PER_CLASS = 10, 10, 3
_FEW_SAMPLES = 3
_SLOW_METHODS = ("svm", "forest")  # the time to fit either grows with the square of the classes
_MANY_CLASSES, _MAX_SLOW_CLASSES = 200, 500
_METHODS_OF_OPTION = {"max_angle": ("sam",), "components": ("likelihood", "kmeans"), "clusters": ("kmeans",)}


@dataclass(frozen=True)
class Classification:
    """The fitted model of `classify`."""

    bands: Bands
    method: str
    classes: dict[int, str]
    """Names by code, in the order of the classifier's labels."""
    classifier: Classifier
    title = "Classes"

    @property
    def outputs(self) -> tuple[Output, ...]:
        rejected = {0: "unclassified"} if self.method == "sam" else {}  # to the others, 0 is only no data
        picture = Picture(f"Class, by {self.method}")
        return (classes_plane("class", f"class by {self.method}", rejected | self.classes, picture),)

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        labels = self.classifier.predict(values)
        return [np.where(labels == NO_CLASS, 0, np.array(list(self.classes))[labels])]

    def to_saved(self) -> SavedModel:
        facts = {"method": self.method, "codes": list(self.classes), "names": list(self.classes.values())}
        return SavedModel("classify", self.bands, facts, to_arrays(self.classifier))

    @classmethod
    def from_saved(cls, stored: SavedModel) -> Classification:
        facts = stored.facts
        classifier = from_arrays(METHODS[facts["method"]], stored.arrays)
        if classifier.labels.max() >= len(facts["codes"]):
            raise ValueError("a label has no code")
        return cls(stored.bands, facts["method"], dict(zip(facts["codes"], facts["names"], strict=True)), classifier)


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
    return Classification(source.cube.bands.subset(index), "kmeans", names, clusters)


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


def _on_test_data(fitted: FittedClassifier, training: Training, test: Training) -> Report:
    """Assesses the classifier on separate samples, whose classes are paired with the training's by name."""
    label_of = {folded(name): label for label, name in enumerate(training.classes.values())}
    if unknown := [name for name in test.classes.values() if folded(name) not in label_of]:
        raise AvngError(f"{test.source}: has the class {unknown[0][:60]!r}, which {training.source} lacks")
    if not np.array_equal(test.cube_bands, training.cube_bands):
        raise AvngError(f"{test.source}: does not cover the bands that {training.source} does")
    truth = np.array([label_of[folded(name)] for name in test.classes.values()])[test.samples.labels]
    report: Report = {"tested_on": "the test data"}
    if shared := int(np.isin(test.pixels[test.pixels != NOWHERE], training.pixels).sum()):
        log.warning("%s: %d of its %d samples are training pixels too, which flatters", test.source, shared, len(truth))
        report["also_trained_on"] = shared
    return report | Assessment(truth, fitted.predict(test.samples.values)).report(list(training.classes.values()))


def _map_codes(training: Training) -> dict[int, str]:
    """The classes by their codes in the map. There 0 is no data, so a class 0 takes the code after the last."""
    spare = max(training.classes) + 1
    if 0 in training.classes:
        message = "%s: 0 is a class, %r; in the map it has the code %d, since 0 there is no data"
        log.warning(message, training.source, training.classes[0][:60], spare)
    return {code or spare: name for code, name in training.classes.items()}


def _accuracy(
    source: Input,
    runner: Runner,
    request: Request,
    training: Training,
    options: ClassifierOptions,
    fitted: FittedClassifier,
) -> Report:
    """The report's figures of accuracy: from the test data if there are any, and otherwise by cross-validation."""
    names, by_group = list(training.classes.values()), request.holdout in (None, "fields")
    if request.test is not None:
        wavelength = source.cube.bands.wavelength[training.cube_bands].tolist()
        test = gather_training(request.test, source, runner, request.field, wavelength)
        return _on_test_data(fitted, training, test)
    if request.holdout == "none":
        return {}
    tested = assess(training.samples, options, by_group=by_group)
    if not len(tested.truth):
        return {"tested_on": "nothing, since no class has samples to spare"}
    if not by_group:
        return {"tested_on": "random samples held out, which flatters"} | tested.report(names)
    whole = {"tested_on": f"whole {training.unit} held out", "held_out_in_blocks": list(training.split_classes)}
    whole |= {"grouped_by": [f"a shared {title}" for title in training.plot_fields]} if training.plot_fields else {}
    return whole | tested.report(names)


def fit_classes(source: Input, runner: Runner, request: Request) -> tuple[Classification, Report]:
    """Fits and assesses the classifier. By default that is an SVM, or SAM where classes have very few samples."""
    if request.train is None:
        return _unsupervised(source, runner, request), {}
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
    fitted = learn(training.samples, options)
    bands = source.cube.bands.subset(training.cube_bands[fitted.bands])
    report: Report = {"method": method, "samples": len(training.samples.labels)}
    report |= {"selected_bands_nm": bands.wavelength} if request.select_bands else {}
    report |= _accuracy(source, runner, request, training, options, fitted)
    return Classification(bands, method, _map_codes(training), fitted.classifier), report


def run(
    cube: Any,
    file: PathLike | None,
    settings: AnalysisSettings,
    request: Request,
    model: PathLike | None,
    save_model: PathLike | None,
) -> MapOrFile:
    """Does the work of `avng_dask.classify`."""
    files = ModelFiles.of("classify", model, save_model, settings.overwrite, **vars(request))
    planner = files.planner(Classification, partial(fit_classes, request=request))
    return make_map(
        "classify", cube, file, settings, planner, [request.train, request.test, model], model=files.to_save
    )
