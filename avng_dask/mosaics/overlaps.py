"""The second pass: samples of the ground that two lines both see, and how well they agree there, for the report."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.maps.plan import Output
from avng_dask.engine.runner import Runner
from avng_dask.mosaics.brdf.fitting import Observations, Pairs
from avng_dask.mosaics.brdf.model import Anisotropy, Knots, angle_terms
from avng_dask.mosaics.compositing import Candidates, candidates_in
from avng_dask.mosaics.layout import Layout
from avng_dask.mosaics.lines import constant_piece
from avng_dask.mosaics.variables import can_blend, layers_of
from avng_dask.raster.frame import Window
from avng_dask.raster.mapgrid import MapGrid

LinePair = tuple[int, int]
"""Two lines, or one twice for its neighbours."""
Samples = dict[LinePair, Pairs]
"""Their `spectra` are a cube's values at the knots, or all the layers of a map."""

_TASKS_FOR_OVERLAP = 4  # of a long one, so that most of a line is not read twice
_LATTICE_POINTS = 12_000
_NEIGHBOURS_APART = 1 / 24  # of the swath
_PAIRS_IN_ALL, _MOST_PAIRS, _FEWEST_PAIRS = 6000, 3000, 120
_WANTED = "wanted"
_TRIMMED = 0.1  # at each end


def _random_subset(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` indices, in order. They are random, as every nth could fall on one column."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


class _Sampled(NamedTuple):
    """One line's clear pixels on a task's lattice."""

    observed: Observations
    """By pixel."""
    pixel: np.ndarray
    """By place on the lattice (row, column); -1 where the line has no clear pixel."""

    def neighbours(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """Pixels, and those `lag` steps away on the lattice, in the direction in which the view changes more."""
        view, choices = self.observed.view, []
        for lattice in (self.pixel, self.pixel.T):
            here, there = lattice[:, lag:].ravel(), lattice[:, :-lag].ravel()
            here, there = (each[(here >= 0) & (there >= 0)] for each in (here, there))
            turn = np.hypot(view.east[here] - view.east[there], view.north[here] - view.north[there])
            choices.append((np.nansum(turn), here, there))
        return max(choices, key=lambda choice: choice[0])[1:]


@dataclass(frozen=True)
class Sampler:
    """The work of a task: pairs of clear pixels on a lattice. The first four fields are as a Compositor's."""

    grid: MapGrid
    outputs: tuple[Output, ...]
    masked: int
    span: int
    knots: Knots | None
    swath_pixels: float
    """The usual width of a swath, in the mosaic's pixels."""

    def _values(self, candidates: Candidates) -> np.ndarray:
        groups, read = candidates.groups, []
        for output in self.outputs:
            spans = (slice(first, first + self.span) for first in range(0, layers_of(output), self.span))
            read += [candidates.patch.values(output.name).gather(groups, layers) for layers in spans]
        return self.knots.means(np.concatenate(read)) if self.knots else np.concatenate(read)

    def _sample(self, candidates: Candidates, shape: tuple[int, ...]) -> _Sampled:
        pixel = np.full(shape, -1)
        pixel.flat[candidates.places] = candidates.pixel
        line = np.full(len(candidates.row), candidates.patch.line, np.int32)
        cover = candidates.cover() if self.knots else np.zeros((0, len(line)))
        angles = np.array(candidates.view, np.float32)
        return _Sampled(Observations(line, angles, cover, self._values(candidates)), pixel)

    def __call__(self, window: Window, read: Any) -> Samples:
        stride = math.ceil(math.sqrt(math.prod(window.shape) / _LATTICE_POINTS))
        rows, columns = window.places
        x, y = self.grid.centres(rows[::stride], columns[::stride])
        by_line = candidates_in(read, self.grid.crs, x, y)
        clear = (each.only(each.flag_penalty(self.masked) == 0) for each in by_line)
        lines = {each.patch.line: self._sample(each, x.shape) for each in clear}
        samples = {}
        for (one, other), most in read[_WANTED].items():
            first, second = lines[one], lines[other]
            if one == other:
                here, there = first.neighbours(max(round(self.swath_pixels * _NEIGHBOURS_APART / stride), 1))
            else:
                both = (first.pixel >= 0) & (second.pixel >= 0)
                here, there = first.pixel[both], second.pixel[both]
            kept = _random_subset(len(here), most)
            samples[one, other] = Pairs(first.observed.at(here[kept]), second.observed.at(there[kept]))
        return samples


def _shared_areas(layout: Layout) -> Mapping[LinePair, dict[tuple[int, int], float]]:
    """The rough area of each overlap, by task."""
    areas: dict[LinePair, dict[tuple[int, int], float]] = defaultdict(dict)
    assert layout.frame.grid is not None
    for corner in sorted(layout.parts):
        rows, columns = (np.array([span.start, span.stop]) - 0.5 for span in layout.window(corner))
        task = shapely.box(*np.transpose(layout.frame.grid.centres(rows, columns)).ravel())
        for (one, first), (other, second) in itertools.combinations(layout.parts[corner].items(), 2):
            if area := (first.hull & second.hull & task).area:
                areas[one, other][corner] = area
    return areas


def _spread(areas: dict[tuple[int, int], float]) -> Iterator[tuple[int, int]]:
    """Tasks at even steps of the shared area; a large one may come twice."""
    corners, total = list(areas), np.cumsum(list(areas.values()))
    steps = (np.arange(_TASKS_FOR_OVERLAP) + 0.5) / _TASKS_FOR_OVERLAP
    return (corners[place] for place in total.searchsorted(steps * total[-1]))


def _wanted(layout: Layout, with_neighbours: bool) -> dict[tuple[int, int], dict[LinePair, int]]:
    """By task, how many pixel pairs to take of each pair of lines. Their sum is bounded, so that memory is too."""
    areas = _shared_areas(layout)
    each = int(np.clip(_PAIRS_IN_ALL / max(len(areas), 1), _FEWEST_PAIRS, _MOST_PAIRS)) // _TASKS_FOR_OVERLAP
    wanted: dict[tuple[int, int], dict[LinePair, int]] = defaultdict(lambda: defaultdict(int))
    for (one, other), by_task in areas.items():
        for corner in _spread(by_task):
            wanted[corner][one, other] += each
            for line in (one, other) if with_neighbours else ():
                wanted[corner][line, line] += each // 2
    return wanted


def sample_overlaps(
    layout: Layout, pieces: Callable[[Window, set[int]], Any], sampler: Sampler, with_neighbours: bool, runner: Runner
) -> Samples:
    """Samples each overlap in a few tasks; `with_neighbours`, also neighbouring pixels within each of its lines.

    `pieces` gives those of `tile_pieces` for some lines of a task.
    """
    wanted = _wanted(layout, with_neighbours)

    def needed(window: Window) -> Any:
        line_pairs = dict(wanted[window.rows.start, window.columns.start])
        lines = {line for line_pair in line_pairs for line in line_pair}
        return pieces(window, lines) | {_WANTED: constant_piece(line_pairs)}

    found = defaultdict(list)
    for samples in runner.each("overlaps", [layout.window(corner) for corner in sorted(wanted)], needed, sampler):
        for line_pair, pairs in samples.items():
            found[line_pair].append(pairs)
    joined = ((line_pair, Pairs.joined(found.pop(line_pair))) for line_pair in sorted(found))
    return {line_pair: pairs for line_pair, pairs in joined if pairs.size}


def _normalised(observed: Observations, anisotropy: Anisotropy | None) -> np.ndarray:
    if anisotropy is None:
        return observed.spectra
    terms = angle_terms(observed.view, anisotropy.site_sun_zenith)
    return observed.spectra * anisotropy.to_nadir(observed.cover, terms)


@np.errstate(all="ignore")
def _relative(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, pixel): the mean of the bands' differences, unsigned and signed, in percent of the mean spectrum."""
    level = (abs(first) + abs(second)).mean(axis=0) / 2
    relative = 100 * np.array([abs(second - first).mean(axis=0), (second - first).mean(axis=0)]) / level
    return relative[:, np.isfinite(relative).all(axis=0)]


def _trimmed_mean(values: np.ndarray) -> float:
    """A median would hide what affects one cover, and a plain mean would be all field edges."""
    cut = int(_TRIMMED * len(values))
    return float(np.sort(values)[cut : len(values) - cut].mean(dtype=float))


def _summary(before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
    (difference, bias), (difference_after, bias_after) = (
        [round(_trimmed_mean(row), 2) + 0.0 for row in each] for each in (before, after)
    )
    return {
        "pixels": before.shape[1],
        "percent_before": difference,
        "percent_after": difference_after,
        "bias_before": bias,
        "bias_after": bias_after,
    }


def spectral_agreement(samples: Samples, anisotropy: Mapping[int, Anisotropy], names: Sequence[str]) -> dict[str, Any]:
    """The report's entries for cubes: differences in percent, before and after normalising, by overlap and pooled."""
    rows, befores, afters = [], [], []
    for (one, other), (first, second) in samples.items():
        if one != other and (before := _relative(first.spectra, second.spectra)).size:
            after = _relative(_normalised(first, anisotropy.get(one)), _normalised(second, anisotropy.get(other)))
            rows.append({"first": names[one], "second": names[other]} | _summary(before, after))
            befores.append(before)
            afters.append(after)
    if not rows:
        return {"overlaps": []}
    pooled = _summary(np.concatenate(befores, axis=1), np.concatenate(afters, axis=1))
    return {"overlap_difference": {key: pooled[key] for key in ("percent_before", "percent_after")}, "overlaps": rows}


def _of_variable(output: Output, first: np.ndarray, second: np.ndarray) -> dict[str, Any] | None:
    both = np.isfinite(first + second).all(axis=0)
    if "flag_values" in output.attrs:
        both &= (first[0] != 0) & (second[0] != 0)
    if not both.any():
        return None
    difference = (second - first)[:, both].astype(float)
    is_number = can_blend(output)
    return {
        "variable": output.name,
        "pixels": int(both.sum()),
        "difference": _trimmed_mean(abs(difference).mean(axis=0)) if is_number else None,
        "bias": _trimmed_mean(difference.mean(axis=0)) if is_number else None,
        "percent_alike": None if is_number else round(100 * float(np.mean(difference == 0)), 2),
    }


def map_agreement(samples: Samples, outputs: Sequence[Output], names: Sequence[str]) -> dict[str, Any]:
    """The report's entries for maps: by overlap and variable, the difference or the share of like codes."""
    rows, ends = [], np.cumsum([layers_of(output) for output in outputs])[:-1]
    for (one, other), pairs in samples.items():
        firsts, seconds = (np.split(observed.spectra, ends) for observed in pairs)
        for output, first, second in zip(outputs, firsts, seconds, strict=True):
            if row := _of_variable(output, first, second):
                rows.append({"first": names[one], "second": names[other]} | row)
    return {"overlaps": rows}
