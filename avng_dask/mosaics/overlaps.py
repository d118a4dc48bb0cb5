"""The second pass: samples of the ground that two lines both see, and of neighbours within each line."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.maps.plan import Output, Stack
from avng_dask.engine.runner import Runner
from avng_dask.mosaics.brdf.evidence import Pairs, Seen
from avng_dask.mosaics.brdf.model import Knots
from avng_dask.mosaics.feeds import carried
from avng_dask.mosaics.layout import Layout
from avng_dask.mosaics.sighting import Sighting
from avng_dask.mosaics.tiles import sightings_in
from avng_dask.raster.frame import Window
from avng_dask.raster.mapgrid import MapGrid

Couple = tuple[int, int]
"""Two lines, or one twice for its neighbours."""
Samples = dict[Couple, Pairs]
"""A Seen's spectra are a cube's knots, or all the layers of a map."""

_TASKS_FOR_OVERLAP = 4  # of a long one, so that most of a line is not read twice
_LATTICE_POINTS = 12_000
_NEIGHBOURS_APART = 1 / 24  # of the swath
_PAIRS_IN_ALL, _MOST_PAIRS, _FEWEST_PAIRS = 6000, 3000, 120
_WANTED = "wanted"


def layers_of(output: Output) -> int:
    return output.count if isinstance(output, Stack) else 1


def _some(count: int, most: int) -> np.ndarray:
    """At random, as every nth could fall on one column."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


class _Sampled(NamedTuple):
    seen: Seen
    """By pixel."""
    pixel: np.ndarray
    """By place on the lattice (row, column); -1 where the line has no clear pixel."""

    def beside(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """Pixels and their neighbours, in the direction in which the view changes more."""
        view, choices = self.seen.view, []
        for lattice in (self.pixel, self.pixel.T):
            here, there = lattice[:, lag:].ravel(), lattice[:, :-lag].ravel()
            here, there = (each[(here >= 0) & (there >= 0)] for each in (here, there))
            turn = np.hypot(view.east[here] - view.east[there], view.north[here] - view.north[there])
            choices.append((np.nansum(turn), here, there))
        return max(choices, key=lambda choice: choice[0])[1:]


@dataclass(frozen=True)
class Sampler:
    grid: MapGrid
    outputs: tuple[Output, ...]
    masked: int
    span: int
    knots: Knots | None
    swath_pixels: float

    def _values(self, seen: Sighting) -> np.ndarray:
        feeds, runs, read = seen.patch.feeds, seen.runs, []
        for output in self.outputs:
            spans = (slice(first, first + self.span) for first in range(0, layers_of(output), self.span))
            read += [feeds[output.name].gather(runs, layers) for layers in spans]
        return self.knots.means(np.concatenate(read)) if self.knots else np.concatenate(read)

    def _sample(self, seen: Sighting, shape: tuple[int, ...]) -> _Sampled:
        pixel = np.full(shape, -1)
        pixel.flat[seen.places] = seen.pixel
        line = np.full(len(seen.row), seen.patch.line, np.int32)
        cover = seen.cover() if self.knots else np.zeros((0, len(line)))
        return _Sampled(Seen(line, np.array(seen.view, np.float32), cover, self._values(seen)), pixel)

    def __call__(self, window: Window, read: Any) -> Samples:
        stride = math.ceil(math.sqrt(math.prod(window.shape) / _LATTICE_POINTS))
        rows, columns = window.places
        x, y = self.grid.centres(rows[::stride], columns[::stride])
        sightings = sightings_in(read, self.grid.crs, x.ravel(), y.ravel())
        clear = (each.only(each.flaw(self.masked) == 0) for each in sightings)
        lines = {each.patch.line: self._sample(each, x.shape) for each in clear}
        samples = {}
        for (one, other), most in read[_WANTED].items():
            first, second = lines[one], lines[other]
            if one == other:
                here, there = first.beside(max(round(self.swath_pixels * _NEIGHBOURS_APART / stride), 1))
            else:
                both = (first.pixel >= 0) & (second.pixel >= 0)
                here, there = first.pixel[both], second.pixel[both]
            kept = _some(len(here), most)
            samples[one, other] = Pairs(first.seen.at(here[kept]), second.seen.at(there[kept]))
        return samples


def _shared_areas(layout: Layout) -> Mapping[Couple, dict[tuple[int, int], float]]:
    """Roughly, by task."""
    areas: dict[Couple, dict[tuple[int, int], float]] = defaultdict(dict)
    assert layout.frame.grid is not None
    for corner in sorted(layout.shares):
        rows, columns = (np.array([span.start, span.stop]) - 0.5 for span in layout.window(corner))
        task = shapely.box(*np.transpose(layout.frame.grid.centres(rows, columns)).ravel())
        for (one, first), (other, second) in itertools.combinations(layout.shares[corner].items(), 2):
            if area := (first.hull & second.hull & task).area:
                areas[one, other][corner] = area
    return areas


def _spread(areas: dict[tuple[int, int], float]) -> Iterator[tuple[int, int]]:
    """Tasks at even steps of the shared area; a large one may come twice."""
    corners, total = list(areas), np.cumsum(list(areas.values()))
    steps = (np.arange(_TASKS_FOR_OVERLAP) + 0.5) / _TASKS_FOR_OVERLAP
    return (corners[place] for place in total.searchsorted(steps * total[-1]))


def _wanted(layout: Layout, with_neighbours: bool) -> dict[tuple[int, int], dict[Couple, int]]:
    """By task, how many pairs to take of each couple. Their sum is bounded, so that memory is too."""
    areas = _shared_areas(layout)
    each = int(np.clip(_PAIRS_IN_ALL / max(len(areas), 1), _FEWEST_PAIRS, _MOST_PAIRS)) // _TASKS_FOR_OVERLAP
    wanted: dict[tuple[int, int], dict[Couple, int]] = defaultdict(lambda: defaultdict(int))
    for (one, other), by_task in areas.items():
        for corner in _spread(by_task):
            wanted[corner][one, other] += each
            for line in (one, other) if with_neighbours else ():
                wanted[corner][line, line] += each // 2
    return wanted


def sample_overlaps(
    layout: Layout, pieces: Callable[[Window, set[int]], Any], sampler: Sampler, with_neighbours: bool, runner: Runner
) -> Samples:
    """`pieces` gives those of `tile_pieces` for some lines of a task."""
    wanted = _wanted(layout, with_neighbours)

    def needed(window: Window) -> Any:
        couples = dict(wanted[window.rows.start, window.columns.start])
        return pieces(window, {line for couple in couples for line in couple}) | {_WANTED: carried(couples)}

    found = defaultdict(list)
    for samples in runner.each("overlaps", [layout.window(corner) for corner in sorted(wanted)], needed, sampler):
        for couple, pairs in samples.items():
            found[couple].append(pairs)
    joined = ((couple, Pairs.joined(found.pop(couple))) for couple in sorted(found))
    return {couple: pairs for couple, pairs in joined if pairs.size}
