"""Score maps, which are scaled by statistics of the whole scene.

The standardised water content index (SWCI) places a water index between its dry and wet edges against NDVI. Each edge
is a line through a percentile of the index in steps of NDVI, so that a few odd pixels cannot move it.

A weighted overlay stretches each variable from 0 to 1, takes their weighted mean, and ranks that. See the science
report, chapter 21 for the first and chapters 26 and 31 for the second.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps.plan import Mapped, MapPlan, cf_word
from avng_dask.analysis.summarise.inputs import Layer, Maps, Measure, Selection
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import as_number
from avng_dask.layers.variables import Picture, Plane
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.maps import classes
from avng_dask.report.colours import NOTHING, ramp

Weights = str | Sequence[str] | Mapping[str, float]
_STEPS, _MIN_STEPS, _MIN_STEP_PIXELS = 20, 3, 10
_SPAN_PERCENTILES, _EDGE_PERCENTILES = (0.5, 99.5), (1, 99)
_ROUNDS = 3
_MIN_NDVI = 0.0  # below it lie water, snow and cloud, which belong to neither edge
_MIN_NDVI_SPAN = 0.1
_MIN_LOCAL_GAP = 0.05  # of the median gap: where the edges all but meet, the ratio is noise
_MIN_GAP = 1e-5  # of the index's spread, and so no more than rounding
_FALL_WITH_WATER = ("msi", "wbi")
_STRETCH_PERCENTILES = (2, 98)  # a ratio's few wild pixels would otherwise squeeze all the others into one rank
_SAMPLED_PIXELS = 500_000
RANKS = 9
_RANK_NAMES = {rank: str(rank) for rank in range(1, RANKS + 1)}
OVERLAY = Plane("overlay", {"long_name": "weighted overlay", "units": "1"}, Picture("Overlay", colours="YlOrRd"))


class Line(NamedTuple):
    """An edge: the water index as a straight line in NDVI."""

    intercept: float
    slope: float

    def at(self, ndvi: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * ndvi


class Edges(NamedTuple):
    """The dry and wet edges of a water index, and the number of pixels that they were fitted to."""

    dry: Line
    wet: Line
    median_gap: float
    """Of the wet edge less the dry one."""
    pixels: int

    def swci(self, index: np.ndarray, ndvi: np.ndarray) -> np.ndarray:
        """0 on the dry edge and 1 on the wet one, not clipped. NaN off land, and where the edges nearly meet."""
        dry = self.dry.at(ndvi)
        gap = self.wet.at(ndvi) - dry
        is_defined = (ndvi >= _MIN_NDVI) & (gap / self.median_gap > _MIN_LOCAL_GAP)
        return (index - dry) / np.where(is_defined, gap, np.nan)


def _edge(index: np.ndarray, ndvi: np.ndarray, steps: list[np.ndarray], percentile: float) -> Line:
    """A Theil-Sen line through a `percentile` of the index in each of `steps`, which hold indices of pixels.

    Each round takes out the slope found so far, which would otherwise widen the spread within a step.
    """
    from scipy.stats import theilslopes

    line, middles = Line(0.0, 0.0), [np.median(ndvi[step]) for step in steps]
    for _ in range(_ROUNDS):
        heights = [np.percentile(index[step] - line.at(ndvi[step]), percentile) for step in steps]
        fit = theilslopes(heights, middles, method="joint")
        line = Line(line.intercept + float(fit.intercept), line.slope + float(fit.slope))
    return line


def fit_edges(index: np.ndarray, ndvi: np.ndarray, name: str, *, falls_with_water: bool = False) -> Edges:
    """Fits both edges to a sample of pixels. `name` is the index's, for messages."""
    is_land = np.isfinite(index) & (ndvi >= _MIN_NDVI)
    index, ndvi = index[is_land].astype(float), ndvi[is_land].astype(float)
    low, high = np.percentile(ndvi, _SPAN_PERCENTILES) if len(ndvi) else (0, 0)
    count = np.clip(len(ndvi) // (3 * _MIN_STEP_PIXELS), _MIN_STEPS, _STEPS)
    which = np.digitize(ndvi, np.linspace(low, high, count + 1)[1:-1])
    steps = [step for at in range(count) if len(step := np.flatnonzero(which == at)) >= _MIN_STEP_PIXELS]
    if len(steps) < _MIN_STEPS or high - low < _MIN_NDVI_SPAN:
        raise AvngError(
            f"{name} has {len(ndvi)} pixels of land, at NDVI {low:.2f} to {high:.2f}; "
            "its edges need more of them, from bare soil to dense cover"
        )
    lower, upper = (_edge(index, ndvi, steps, percentile) for percentile in _EDGE_PERCENTILES)
    gap = float(np.median(upper.at(ndvi) - lower.at(ndvi)))
    if gap <= _MIN_GAP * index.std():
        raise AvngError(f"{name} follows NDVI exactly, so its wet and dry edges are one line")
    return Edges(upper, lower, -gap, len(ndvi)) if falls_with_water else Edges(lower, upper, gap, len(ndvi))


def parse_weights(given: Weights) -> list[tuple[str, float]]:
    """Names and weights, from a mapping or from NAME=WEIGHT with commas between. A name alone weighs 1."""
    if isinstance(given, Mapping):
        pairs = [(name, str(weight)) for name, weight in given.items()]
    else:
        items = [item for text in ([given] if isinstance(given, str) else given) for item in text.split(",")]
        pairs = [item.rpartition("=")[::2] if "=" in item else (item, "1") for item in items if item.strip()]
    weights = []
    for name, text in pairs:
        weight = as_number(text)
        if not weight or math.isnan(weight) or not name.strip() or as_number(name) is not None:
            raise AvngError(f"overlay {name[:60]!r}: write NAME=WEIGHT, with a number other than 0, as in msi=-0.5")
        weights.append((name.strip(), weight))
    return weights


class Criterion(NamedTuple):
    """One variable of an overlay: its weight, and the values that are stretched to 0 and 1."""

    weight: float
    """Negative where low values count for more."""
    low: float
    high: float

    @classmethod
    def of(cls, sample: np.ndarray, weight: float, name: str) -> Criterion:
        known = sample.astype(float)
        if known.min() == known.max():
            raise AvngError(f"{name} has one value throughout, so it cannot rank")
        low, high = np.percentile(known, _STRETCH_PERCENTILES)
        if low == high:  # as with the fraction of something rare
            low, high = known.min(), known.max()
        return cls(weight, float(low), float(high))

    def stretched(self, values: np.ndarray) -> np.ndarray:
        share = ((values.astype(float) - self.low) / (self.high - self.low)).clip(0, 1)
        return share if self.weight > 0 else 1 - share


def overlay(criteria: Sequence[Criterion], planes: Sequence[np.ndarray]) -> np.ndarray:
    """The weighted mean of the stretched `planes`, from 0 to 1; NaN where any plane is."""
    weighted = [abs(each.weight) * each.stretched(plane) for each, plane in zip(criteria, planes, strict=True)]
    return np.sum(weighted, axis=0) / sum(abs(each.weight) for each in criteria)


def ranks(scores: np.ndarray) -> np.ndarray:
    """Ranks of 1 to 9, in equal steps of the overlay's `scores`."""
    return np.minimum(np.floor(scores * RANKS) + 1, RANKS)


def _rank_plane() -> Plane:
    colours = [f"#{bytes(levels).hex()}" for levels in ramp("YlOrRd", RANKS)]
    plane = Plane.coded("rank", "rank of the weighted overlay", ["none", *_RANK_NAMES.values()])
    attrs = {**plane.attrs, "flag_colours": " ".join([NOTHING, *colours])}
    return Plane(plane.name, attrs, Picture("Rank"), plane.dtype, plane.fill)


def _swci_plane(index: Layer) -> Plane:
    attrs = {"long_name": f"standardised water content index of {index.title}", "units": "1"}
    return Plane(cf_word(f"swci_{index.title}"), attrs, Picture(f"SWCI of {index.title}", colours="YlGnBu"))


@dataclass(frozen=True)
class _Lattice:
    frame: Frame
    values: Callable[[Arrays], Arrays]
    layers: tuple[Layer, ...]

    def __call__(self, window: Window, read: Arrays) -> np.ndarray:
        stride = math.ceil(math.sqrt(self.frame.lines * self.frame.samples / _SAMPLED_PIXELS))
        values, chosen = self.values(read), self.frame.lattice(window, stride)
        return np.stack([values[layer.variable][layer.at][chosen].ravel() for layer in self.layers])


@dataclass(frozen=True)
class _Scorer:
    values: Callable[[Arrays], Arrays]
    ndvi: Layer | None
    edges: dict[Layer, Edges]
    criteria: dict[Layer, Criterion]

    def __call__(self, read: Arrays) -> Arrays:
        values, scores = self.values(read), {}

        def plane(layer: Layer) -> np.ndarray:
            return values[layer.variable][layer.at]

        for index, edges in self.edges.items():
            assert self.ndvi is not None
            scores[_swci_plane(index).name] = edges.swci(plane(index), plane(self.ndvi))
        if self.criteria:
            scores[OVERLAY.name] = overlay(list(self.criteria.values()), [plane(layer) for layer in self.criteria])
            scores["rank"] = ranks(scores[OVERLAY.name])
        return {name: score.astype(np.float32)[None] for name, score in scores.items()}


@dataclass(frozen=True)
class _AsMap:
    scorer: Callable[[Arrays], Arrays]
    planes: tuple[Plane, ...]

    def __call__(self, window: Window, read: Arrays) -> Mapped:
        scores = self.scorer(read)
        has_data = np.isfinite(np.concatenate(list(scores.values()))).any(axis=0)
        values = {
            each.name: np.nan_to_num(scores[each.name][0], nan=each.fill).astype(each.dtype) for each in self.planes
        }
        return Mapped(values, has_data)


class Scores(NamedTuple):
    """Fitted scores, which can be mapped, or summarised as any other variables are."""

    selection: Selection
    planes: tuple[Plane, ...]
    report: dict[str, Any]

    def plan(self, maps: Maps, title: str) -> MapPlan:
        work, image = _AsMap(self.selection.values, self.planes), maps.image
        return MapPlan("summarise", title, image.frame, self.planes, self.selection.pieces, work, image, self.report)


def _report(scorer: _Scorer) -> dict[str, Any]:
    edges = [
        {"index": index.title, "edge": edge, **line._asdict(), "pixels": fit.pixels}
        for index, fit in scorer.edges.items()
        for edge, line in (("dry", fit.dry), ("wet", fit.wet))
    ]
    criteria = [{"variable": layer.title, **criterion._asdict()} for layer, criterion in scorer.criteria.items()]
    return {name: rows for name, rows in (("edges", edges), ("overlay", criteria)) if rows}


def _measure(plane: Plane) -> Measure:
    names = None
    if "flag_values" in plane.attrs:
        names = {code: name for code, name in classes(plane.attrs).items() if code}
    return Measure(plane.name, classes=names, units=plane.attrs.get("units", ""))


def fit_scores(
    maps: Maps, indices: Sequence[str], against: str, weights: Sequence[tuple[str, float]], runner: Runner
) -> Scores:
    """Fits the edges of `indices` against the NDVI that `against` names, and the overlay's stretches.

    They are fitted to a regular sample of the pixels, which takes one pass.
    """
    wet, weighted = [maps.layer(name) for name in indices], {maps.layer(name): weight for name, weight in weights}
    if len(weighted) < len(weights):
        raise AvngError("the overlay names a variable twice; give it one weight")
    ndvi = maps.layer(against) if wet else None
    layers = tuple(dict.fromkeys([*wet, *weighted, *([ndvi] if ndvi else [])]))
    source, frame = maps.select(list(dict.fromkeys(layer.variable for layer in layers))), maps.image.frame
    parts = runner.each("sample", frame.windows(), source.pieces, _Lattice(frame, source.values, layers))
    sample = dict(zip(layers, np.concatenate(list(parts), axis=1), strict=True))

    def named(layer: Layer) -> str:
        return f"{maps.name}: {layer.title[:60]!r}"

    edges = {
        index: fit_edges(sample[index], sample[ndvi], named(index), falls_with_water=index.title in _FALL_WITH_WATER)
        for index in wet
        if ndvi
    }
    is_ranked = np.isfinite([sample[layer] for layer in weighted]).all(axis=0)  # so that one masked variable masks all
    if weighted and not is_ranked.any():
        raise AvngError(f"{maps.name}: no pixel has a value of every variable of the overlay")
    criteria = {
        layer: Criterion.of(sample[layer][is_ranked], weight, named(layer)) for layer, weight in weighted.items()
    }
    scorer = _Scorer(source.values, ndvi, edges, criteria)
    planes = (*map(_swci_plane, edges), *((OVERLAY, _rank_plane()) if criteria else ()))
    return Scores(Selection(tuple(map(_measure, planes)), source.pieces, scorer), planes, _report(scorer))
