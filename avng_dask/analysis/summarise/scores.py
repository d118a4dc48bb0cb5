"""The maps that `summarise` makes from statistics of the whole scene: SWCI and weighted overlays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps.plan import Mapped, MapPlan, cf_word
from avng_dask.analysis.summarise.edges import Edges, fit_edges
from avng_dask.analysis.summarise.inputs import Layer, Maps, Measure, Subject
from avng_dask.analysis.summarise.overlay import RANKS, Criterion, overlay, ranks
from avng_dask.engine.runner import Arrays, Runner
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Picture, Plane
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.maps import classes
from avng_dask.report.colours import NOTHING, ramp

_SAMPLED_PIXELS = 500_000
_FALL_WITH_WATER = ("msi", "wbi")
_RANK_NAMES = {rank: str(rank) for rank in range(1, RANKS + 1)}
OVERLAY = Plane("overlay", {"long_name": "weighted overlay", "units": "1"}, Picture("Overlay", colours="YlOrRd"))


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
    subject: Subject
    planes: tuple[Plane, ...]
    report: dict[str, Any]

    def plan(self, maps: Maps, title: str) -> MapPlan:
        work, image = _AsMap(self.subject.values, self.planes), maps.image
        return MapPlan("summarise", title, image.frame, self.planes, self.subject.pieces, work, image, self.report)


def _report(scorer: _Scorer) -> dict[str, Any]:
    edges = [
        {"index": index.title, "edge": edge, **line._asdict(), "pixels": fit.pixels}
        for index, fit in scorer.edges.items()
        for edge, line in (("dry", fit.dry), ("wet", fit.wet))
    ]
    criteria = [{"variable": layer.title, **criterion._asdict()} for layer, criterion in scorer.criteria.items()]
    return {name: rows for name, rows in (("edges", edges), ("overlay", criteria)) if rows}


def _measure(plane: Plane) -> Measure:
    names = (
        {code: name for code, name in classes(plane.attrs).items() if code} if "flag_values" in plane.attrs else None
    )
    return Measure(plane.name, classes=names, units=plane.attrs.get("units", ""))


def fit_scores(
    maps: Maps, indices: Sequence[str], against: str, weights: Sequence[tuple[str, float]], runner: Runner
) -> Scores:
    """One pass takes a lattice of the map's pixels, to which the edges and stretches are fitted."""
    wet, weighed = [maps.layer(name) for name in indices], {maps.layer(name): weight for name, weight in weights}
    if len(weighed) < len(weights):
        raise AvngError("the overlay names a variable twice; give it one weight")
    ndvi = maps.layer(against) if wet else None
    layers = tuple(dict.fromkeys([*wet, *weighed, *([ndvi] if ndvi else [])]))
    source, frame = maps.subject(list(dict.fromkeys(layer.variable for layer in layers))), maps.image.frame
    parts = runner.each("sample", frame.windows(), source.pieces, _Lattice(frame, source.values, layers))
    sample = dict(zip(layers, np.concatenate(list(parts), axis=1), strict=True))

    def named(layer: Layer) -> str:
        return f"{maps.name}: {layer.title[:60]!r}"

    edges = {
        index: fit_edges(sample[index], sample[ndvi], named(index), falls_with_water=index.title in _FALL_WITH_WATER)
        for index in wet
        if ndvi
    }
    is_ranked = np.isfinite([sample[layer] for layer in weighed]).all(axis=0)  # so that one masked variable masks all
    if weighed and not is_ranked.any():
        raise AvngError(f"{maps.name}: no pixel has a value of every variable of the overlay")
    criteria = {
        layer: Criterion.of(sample[layer][is_ranked], weight, named(layer)) for layer, weight in weighed.items()
    }
    scorer = _Scorer(source.values, ndvi, edges, criteria)
    planes = (*map(_swci_plane, edges), *((OVERLAY, _rank_plane()) if criteria else ()))
    return Scores(Subject(tuple(map(_measure, planes)), source.pieces, scorer), planes, _report(scorer))
