"""Zonal statistics in one pass over a map. Each window gives a part, and the parts are added in the windows' order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps.geometry import pixel_areas
from avng_dask.analysis.summarise.inputs import Measure, Selection
from avng_dask.analysis.summarise.zones import Zoning
from avng_dask.analysis.zones.cover import Members, Positions
from avng_dask.analysis.zones.placing import positions_in
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, Piece

_MAX_CLASSES = 1000
_MAX_VALUES = 60_000_000
"""The most numbers that a summary may hold: half a gigabyte."""


class ZoneMoments(NamedTuple):
    """The running count, mean, spread and range of a variable. Each field is (layer, zone)."""

    pixels: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    """The sum of squared differences from the mean. Plain squares would lose a small spread about a large mean."""
    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def empty(cls, layers: int, zones: int) -> ZoneMoments:
        return cls(*(np.full((layers, zones), start) for start in (0, 0.0, 0.0, np.nan, np.nan)))

    @classmethod
    def of(cls, values: np.ndarray, pixel: np.ndarray, starts: np.ndarray) -> ZoneMoments:
        """`values` is (layer, pixel) with NaN for no data. Each zone's run in `pixel` begins at one of `starts`."""
        moments, lengths = cls.empty(len(values), len(starts)), np.diff(starts, append=len(pixel))
        for layer, plane in enumerate(values):
            own = plane[pixel].astype(float)
            known = ~np.isnan(own)
            moments.pixels[layer] = np.add.reduceat(known, starts, dtype=int)
            total = np.add.reduceat(np.where(known, own, 0), starts)
            moments.mean[layer] = total / np.maximum(moments.pixels[layer], 1)
            differences = np.where(known, own - np.repeat(moments.mean[layer], lengths), 0)
            moments.squares[layer] = np.add.reduceat(differences**2, starts)
            moments.least[layer], moments.greatest[layer] = np.fmin.reduceat(own, starts), np.fmax.reduceat(own, starts)
        return moments

    def add(self, zones: np.ndarray, part: ZoneMoments) -> None:
        """Adds `part`, which is of `zones`, by the pairwise update of Chan, Golub and LeVeque."""
        before, step = self.pixels[:, zones], part.mean - self.mean[:, zones]
        share = part.pixels / np.maximum(before + part.pixels, 1)
        self.pixels[:, zones] += part.pixels
        self.mean[:, zones] += step * share
        self.squares[:, zones] += part.squares + step**2 * before * share
        self.least[:, zones] = np.fmin(self.least[:, zones], part.least)
        self.greatest[:, zones] = np.fmax(self.greatest[:, zones], part.greatest)

    def statistics(self) -> dict[str, np.ndarray]:
        """Each statistic by its column title. The standard deviation is the population's, over n."""
        pixels = np.where(self.pixels > 0, self.pixels, np.nan)
        mean, deviation = np.where(self.pixels > 0, self.mean, np.nan), np.sqrt(self.squares / pixels)
        return {"mean": mean, "sd": deviation, "min": self.least, "max": self.greatest, "pixels": self.pixels}


class ClassCounts(NamedTuple):
    """The pixels and area of each pair of a class code and a zone that occurs in a window."""

    code: np.ndarray
    zone: np.ndarray
    pixels: np.ndarray
    square_metres: np.ndarray

    @classmethod
    def of(cls, codes: np.ndarray, zone: np.ndarray, areas: np.ndarray, name: str) -> ClassCounts:
        """From each pixel's code (NaN for none), zone and area in m2. `name` is the variable's, for messages."""
        known = ~np.isnan(codes)
        present, which = np.unique(codes[known], return_inverse=True)
        if (present % 1).any():
            raise AvngError(f"{name} holds values such as {present[present % 1 != 0][0]:.4g}, which are no class codes")
        width = max(len(present), 1)
        pairs, pair = np.unique(zone[known] * width + which, return_inverse=True)
        code = present[pairs % width].astype(np.int64)
        return cls(code, pairs // width, np.bincount(pair), np.bincount(pair, areas[known]))


class ClassTotals:
    """The pixels and area of each class in each zone. Codes are added as they are met, since a raster may list none."""

    def __init__(self, listed: list[int], zones: int, name: str) -> None:
        self._zones, self._name = zones, name
        self._pixels: dict[int, np.ndarray] = {}
        self._square_metres: dict[int, np.ndarray] = {}
        self._include(listed)

    def _include(self, codes: list[int]) -> None:
        new = set(codes) - self._pixels.keys()
        most = min(_MAX_CLASSES, _MAX_VALUES // (3 * self._zones))
        if len(self._pixels) + len(new) > most:
            raise AvngError(f"{self._name} has over {most} different codes, too many to count in {self._zones:,} zones")
        for code in new:
            self._pixels[code], self._square_metres[code] = np.zeros(self._zones, int), np.zeros(self._zones)

    def add(self, part: ClassCounts) -> None:
        codes = np.unique(part.code).tolist()
        self._include(codes)
        for code in codes:
            own = part.code == code
            self._pixels[code][part.zone[own]] += part.pixels[own]
            self._square_metres[code][part.zone[own]] += part.square_metres[own]

    @property
    def codes(self) -> list[int]:
        return sorted(self._pixels)

    @property
    def pixels(self) -> np.ndarray:
        """(class, zone)"""
        return np.array([self._pixels[code] for code in self.codes], int).reshape(-1, self._zones)

    @property
    def square_metres(self) -> np.ndarray:
        return np.array([self._square_metres[code] for code in self.codes]).reshape(-1, self._zones)


def shares(amounts: np.ndarray) -> np.ndarray:
    """`amounts` (class, zone) as shares of each zone's total."""
    total = amounts.sum(axis=0)
    return amounts / np.where(total > 0, total, np.nan)


def shannon(pixels: np.ndarray) -> np.ndarray:
    """The Shannon diversity index, -sum(p ln p), from counts (class, zone). NaN for a zone with no pixel."""
    share = shares(pixels)
    terms = share * np.log(1 / np.where(share > 0, share, 1))
    return np.where(pixels.any(axis=0), terms.sum(axis=0), np.nan)


class _Part(NamedTuple):
    """The totals of some zones in one window."""

    zones: np.ndarray
    pixels: np.ndarray
    square_metres: np.ndarray
    moments: dict[str, ZoneMoments]
    counts: dict[str, ClassCounts]


def _named(measure: Measure, frame: Frame) -> str:
    return f"{frame.name}: {measure.name[:60]!r}"


@dataclass(frozen=True)
class _Counter:
    frame: Frame
    measures: tuple[Measure, ...]
    values: Callable[[Arrays], Arrays]
    members: Callable[[Window, Positions | None], Iterator[Members]]

    def __call__(self, window: Window, read: Arrays) -> list[_Part]:
        values = {name: layers.reshape(len(layers), -1) for name, layers in self.values(read).items()}
        has_data = np.any([np.isfinite(layers).any(axis=0) for layers in values.values()], axis=0)
        areas, parts = pixel_areas(self.frame, window, read).ravel(), []
        for zone, pixel in self.members(window, positions_in(read)):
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
                part.moments[measure.name] = ZoneMoments.of(own, pixel, starts)
            else:
                part.counts[measure.name] = ClassCounts.of(own[0, pixel], zone, areas, _named(measure, self.frame))
        return part


class Totals(NamedTuple):
    """The totals by zone, over the pixels that have a value of any measure."""

    pixels: np.ndarray
    square_metres: np.ndarray
    moments: dict[str, ZoneMoments]
    classes: dict[str, ClassTotals]

    def add(self, part: _Part) -> None:
        self.pixels[part.zones] += part.pixels
        self.square_metres[part.zones] += part.square_metres
        for name, moments in part.moments.items():
            self.moments[name].add(part.zones, moments)
        for name, own in part.counts.items():
            self.classes[name].add(own)


def _empty(measures: tuple[Measure, ...], zones: int, frame: Frame) -> Totals:
    layers = sum(len(measure.titles) for measure in measures)
    if zones * layers * len(ZoneMoments._fields) > _MAX_VALUES:
        raise AvngError(
            f"{frame.name}: {zones:,} zones by {layers} planes are too many; choose larger cells or fewer --variables"
        )
    totals = Totals(np.zeros(zones, int), np.zeros(zones), {}, {})
    for measure in measures:
        if measure.classes is None:
            totals.moments[measure.name] = ZoneMoments.empty(len(measure.titles), zones)
        else:
            totals.classes[measure.name] = ClassTotals(list(measure.classes), zones, _named(measure, frame))
    return totals


def zonal_totals(image: Image, selection: Selection, zoning: Zoning, runner: Runner) -> Totals:
    """Reads the windows that hold any zone, and adds up each zone's pixels."""

    def pieces(window: Window) -> dict[str, Piece]:
        return {**selection.pieces(window), **image.position_pieces(window)}

    totals = _empty(selection.measures, zoning.size, image.frame)
    counter = _Counter(image.frame, selection.measures, selection.values, zoning.members)
    for parts in runner.each("summarise", zoning.windows, pieces, counter):
        for part in parts:
            totals.add(part)
    return totals
