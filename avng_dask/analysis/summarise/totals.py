"""One pass over a map, which adds up each zone's pixels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps.areas import pixel_areas
from avng_dask.analysis.maps.sampling import located
from avng_dask.analysis.summarise.inputs import Measure, Subject
from avng_dask.analysis.summarise.statistics import MOST_VALUES, Census, ClassTotals, Moments
from avng_dask.analysis.summarise.zones import Zoning
from avng_dask.analysis.zones.cover import Located, Members
from avng_dask.engine.runner import Arrays, Runner
from avng_dask.errors import AvngError
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, Piece


class _Part(NamedTuple):
    """Of some zones, in one window."""

    zones: np.ndarray
    pixels: np.ndarray
    square_metres: np.ndarray
    moments: dict[str, Moments]
    censuses: dict[str, Census]


def _named(measure: Measure, frame: Frame) -> str:
    return f"{frame.name}: {measure.name[:60]!r}"


@dataclass(frozen=True)
class _Counter:
    frame: Frame
    measures: tuple[Measure, ...]
    values: Callable[[Arrays], Arrays]
    members: Callable[[Window, Located | None], Iterator[Members]]

    def __call__(self, window: Window, read: Arrays) -> list[_Part]:
        values = {name: layers.reshape(len(layers), -1) for name, layers in self.values(read).items()}
        has_data = np.any([np.isfinite(layers).any(axis=0) for layers in values.values()], axis=0)
        areas, parts = pixel_areas(self.frame, window, read).ravel(), []
        for zone, pixel in self.members(window, located(read)):
            if (kept := has_data[pixel]).any():
                parts.append(self._part(Members(zone[kept], pixel[kept]), values, areas))
        return parts

    def _part(self, members: Members, values: Arrays, areas: np.ndarray) -> _Part:
        zone, pixel = members
        starts, areas = np.flatnonzero(np.diff(zone, prepend=-1)), areas[pixel]
        part = _Part(zone[starts], np.diff(starts, append=len(zone)), np.add.reduceat(areas, starts), {}, {})
        for measure in self.measures:
            own = values[measure.name]
            if measure.classes is None:
                part.moments[measure.name] = Moments.of(own, pixel, starts)
            else:
                part.censuses[measure.name] = Census.of(own[0, pixel], zone, areas, _named(measure, self.frame))
        return part


class Totals(NamedTuple):
    """By zone, over the pixels that have a value of any measure."""

    pixels: np.ndarray
    square_metres: np.ndarray
    moments: dict[str, Moments]
    classes: dict[str, ClassTotals]

    def add(self, part: _Part) -> None:
        self.pixels[part.zones] += part.pixels
        self.square_metres[part.zones] += part.square_metres
        for name, moments in part.moments.items():
            self.moments[name].add(part.zones, moments)
        for name, census in part.censuses.items():
            self.classes[name].add(census)


def _empty(measures: tuple[Measure, ...], zones: int, frame: Frame) -> Totals:
    layers = sum(len(measure.titles) for measure in measures)
    if zones * layers * len(Moments._fields) > MOST_VALUES:
        raise AvngError(
            f"{frame.name}: {zones:,} zones by {layers} planes are too many; choose larger cells or fewer --variables"
        )
    totals = Totals(np.zeros(zones, int), np.zeros(zones), {}, {})
    for measure in measures:
        if measure.classes is None:
            totals.moments[measure.name] = Moments.empty(len(measure.titles), zones)
        else:
            totals.classes[measure.name] = ClassTotals(list(measure.classes), zones, _named(measure, frame))
    return totals


def add_up(image: Image, subject: Subject, zoning: Zoning, runner: Runner) -> Totals:
    def pieces(window: Window) -> dict[str, Piece]:
        return {**subject.pieces(window), **image.position_pieces(window)}

    totals = _empty(subject.measures, zoning.size, image.frame)
    counter = _Counter(image.frame, subject.measures, subject.values, zoning.members)
    for parts in runner.each("summarise", zoning.windows, pieces, counter):
        for part in parts:
            totals.add(part)
    return totals
