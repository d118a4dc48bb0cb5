"""The fitted model of `classify`, and its map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from avng_dask.analysis.classify.classifiers import METHODS, NO_CLASS, Classifier, Decision
from avng_dask.analysis.classify.probability import BesideTraining, Logistic
from avng_dask.analysis.classify.segments import HALO, segment, vote
from avng_dask.analysis.maps.inputs import BandConversion, Input, Unpacker
from avng_dask.analysis.maps.plan import Mapped, MapPlan, Output, classes_plane
from avng_dask.analysis.maps.saved import SavedModel
from avng_dask.bands import Bands
from avng_dask.engine.tasks import Arrays
from avng_dask.layers.variables import Picture, Plane
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Piece
from avng_dask.storage.records import from_arrays, to_arrays

PROBABILITY = Plane(
    "probability",
    {"long_name": "probability that the class given is right", "units": "1"},
    Picture("Probability that the class is right", colours="cividis", span=(0, 1)),
)
_CURVE = "probability."


@dataclass(frozen=True)
class Classification:
    """The fitted model of `classify`. It maps a probability if it has the curve `unseen`."""

    bands: Bands
    method: str
    classes: dict[int, str]
    """Names by code, in the order of the classifier's labels."""
    classifier: Classifier
    has_segments: bool = False
    unseen: Logistic | None = None
    beside: BesideTraining | None = None
    title = "Classes"

    @property
    def outputs(self) -> tuple[Output, ...]:
        rejected = {0: "unclassified"} if self.method == "sam" else {}  # to the others, 0 is only no data
        how = f"{self.method} on segments" if self.has_segments else self.method
        plane = classes_plane("class", f"class by {how}", rejected | self.classes, Picture(f"Class, by {how}"))
        return (plane, PROBABILITY) if self.unseen else (plane,)

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        return self.of_decision(self.classifier.decide(values))

    def of_decision(self, decided: Decision, places: np.ndarray | None = None) -> list[np.ndarray]:
        """The values of `outputs`. `places` (pixel, 2) are the pixels' rows and columns, if they have any."""
        is_classified = decided.labels != NO_CLASS
        codes = np.where(is_classified, np.array(list(self.classes))[decided.labels], 0)
        if self.unseen is None:
            return [codes]
        probability = self.unseen.probability(decided.margin[:, None])
        if self.beside and places is not None:
            self.beside.improve(probability, decided, places)
        return [codes, np.where(is_classified, probability, np.nan)]

    def to_saved(self) -> SavedModel:
        facts = {"method": self.method, "codes": list(self.classes), "names": list(self.classes.values())}
        curve = to_arrays(self.unseen, _CURVE) if self.unseen else {}
        return SavedModel(
            "classify", self.bands, facts | {"segments": self.has_segments}, to_arrays(self.classifier) | curve
        )

    @classmethod
    def from_saved(cls, stored: SavedModel) -> Classification:
        facts, has_curve = stored.facts, any(name.startswith(_CURVE) for name in stored.arrays)
        classifier = from_arrays(METHODS[facts["method"]], stored.arrays)
        if classifier.labels.max() >= len(facts["codes"]):
            raise ValueError("a label has no code")
        classes = dict(zip(facts["codes"], facts["names"], strict=True))
        curve = from_arrays(Logistic, stored.arrays, _CURVE) if has_curve else None
        return cls(stored.bands, facts["method"], classes, classifier, bool(facts.get("segments")), curve)


@dataclass(frozen=True)
class _ClassifyWindow:
    frame: Frame
    unpack: Unpacker
    conversion: BandConversion
    model: Classification

    def around(self, window: Window) -> Window:
        return self.frame.around(window, HALO if self.model.has_segments else 0)

    def __call__(self, window: Window, read: Arrays) -> Mapped:
        wide, spectra, outputs = self.around(window), self.unpack(read), self.model.outputs
        usable = spectra.usable.reshape(wide.shape)
        planes = {output.name: np.full(wide.shape, output.fill, output.dtype) for output in outputs}
        if usable.any():
            decided = self.model.classifier.decide(self.conversion.apply(spectra.of(usable.ravel())))
            if self.model.has_segments:
                decided = vote(decided, segment(self.conversion.apply(spectra.values), usable)[usable.ravel()])
            places = np.argwhere(usable) + np.array([wide.rows.start, wide.columns.start])
            for plane, values in zip(planes.values(), self.model.of_decision(decided, places), strict=True):
                plane[usable] = values
        inner = window.within(wide)
        return Mapped({name: plane[inner] for name, plane in planes.items()}, usable[inner])


def plan_classes(source: Input, conversion: BandConversion, model: Classification) -> MapPlan:
    cube, reading = source.cube, source.reading(conversion.cube_bands)
    work = _ClassifyWindow(cube.frame, reading.unpack, conversion, model)

    def pieces(window: Window) -> dict[str, Piece]:
        return reading.pieces(work.around(window))

    return MapPlan("classify", f"{model.title} of {cube.title}", cube.frame, model.outputs, pieces, work, cube.image)
