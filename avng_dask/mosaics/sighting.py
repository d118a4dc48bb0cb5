"""What each line sees of some places on the map, and which line is best for each."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from avng_dask.mosaics import lines
from avng_dask.mosaics.brdf.model import View, cover_shares
from avng_dask.mosaics.feeds import Patch, Run, runs_of
from avng_dask.mosaics.outlines import Swath
from avng_dask.raster import locating
from avng_dask.retrieval.quality import Quality

# In degrees of view zenith, of which no pixel has as many.
_FLAWED, _CLOUDED = 100, 200
_END_OF_LINE = 0.01  # settles a tie between lines that follow one another
_LEAST_WEIGHT = 1e-3
_KEPT_LAYERS = 3  # of pixels, before those that have lost are dropped


class Sighting(NamedTuple):
    patch: Patch
    places: np.ndarray
    """Those that it sees."""
    pixel: np.ndarray
    """For each of them, its pixel among those that the other fields describe."""
    row: np.ndarray
    column: np.ndarray
    quality: np.ndarray
    view: View
    inward: np.ndarray
    """From 0 at the line's edges to 1 in its middle."""

    @property
    def runs(self) -> list[Run]:
        return runs_of(self.patch.frame, self.row, self.column)

    def cover(self) -> np.ndarray:
        return cover_shares(lines.ndvi(self.patch, self.runs), self.quality)

    def only(self, kept: np.ndarray) -> Sighting:
        """`kept` marks some of `places`."""
        is_used = np.zeros(len(self.row), bool)
        is_used[self.pixel[kept]] = True
        pixel = (is_used.cumsum(dtype=np.int32) - 1)[self.pixel[kept]]
        row, column, quality, inward = (each[is_used] for each in (self.row, self.column, self.quality, self.inward))
        return Sighting(self.patch, self.places[kept], pixel, row, column, quality, self.view.at(is_used), inward)

    def flaw(self, masked: int) -> np.ndarray:
        """By place; 0 for a clear pixel."""
        flagged = self.quality & np.uint16(masked)
        return np.select([flagged & Quality.CLOUD != 0, flagged != 0], [_CLOUDED, _FLAWED]).astype(float)[self.pixel]

    def cost(self, masked: int) -> np.ndarray:
        zenith = np.fmin(self.view.zenith, _FLAWED - 1)
        return self.flaw(masked) + (zenith + _END_OF_LINE * (1 - self.inward))[self.pixel]


def _bordered(patch: Patch, crs: str) -> locating.Located:
    """A raw line's positions, with a ring of made-up pixels beyond its edges, so that those at the edge stop there."""
    pads = [
        (int(span.start == 0), int(span.stop == size)) if span.stop - span.start > 1 else (0, 0)
        for span, size in zip(patch.window, patch.frame.shape, strict=True)
    ]
    x, y = (np.pad(each, pads, "reflect", reflect_type="odd") for each in lines.positions(patch, patch.window, crs))
    top, left = (span.start - before for span, (before, _) in zip(patch.window, pads, strict=True))
    return locating.Located(top, left, x, y)


def _find(patch: Patch, swath: Swath, crs: str, x: np.ndarray, y: np.ndarray) -> locating.Places:
    (rows, columns), grid = patch.window, patch.frame.grid
    if grid is None:
        row, column, _ = locating.nearest_pixels([_bordered(patch, crs)], x, y, swath.reach)
    else:
        row, column = locating.on_grid(grid, patch.frame.shape, *locating.projected(crs, grid.crs, x, y))
    is_held = (row >= rows.start) & (row < rows.stop) & (column >= columns.start) & (column < columns.stop)
    return np.where(is_held, row, -1), column


def sight(patch: Patch, swath: Swath, crs: str, x: np.ndarray, y: np.ndarray) -> Sighting:
    """`x` and `y` are flat."""
    row, column = _find(patch, swath, crs, x, y)
    places = np.flatnonzero(row >= 0).astype(np.int32)
    numbers, pixel = np.unique(row[places].astype(np.int64) * patch.frame.samples + column[places], return_inverse=True)
    row, column = (each.astype(np.int32) for each in np.divmod(numbers, patch.frame.samples))
    runs, (across, along) = runs_of(patch.frame, row, column), swath.place(row, column)
    view = lines.measured_view(patch, runs) or swath.guessed_view(across)
    inward = np.maximum((1 - abs(across)) * np.sqrt(np.maximum(1 - along**2, 0)), np.float32(_LEAST_WEIGHT))
    found = Sighting(patch, places, pixel, row, column, lines.flags(patch, runs), view, inward)
    return found.only((found.quality & Quality.NO_DATA == 0)[pixel])


class Chosen(NamedTuple):
    line: np.ndarray
    """The best for each place, counted from 1; 0 for none."""
    sightings: list[Sighting]
    """Of the places where each is the best, or with blending, where it is as clear as the best."""


def choose(sightings: Iterable[Sighting], places: int, masked: int, blend: bool) -> Chosen:
    """Clear before flagged before cloud, then nearest nadir, then the first."""
    least, line, kept = np.full(places, np.inf), np.zeros(places, np.int32), list[Sighting]()

    def in_use(each: Sighting) -> Sighting:
        if blend:
            return each.only(each.flaw(masked) <= least[each.places])
        return each.only(line[each.places] == each.patch.line + 1)

    for sighting in sightings:
        cost = sighting.cost(masked)
        is_better = cost < least[sighting.places]
        won = sighting.places[is_better]
        least[won], line[won] = cost[is_better], sighting.patch.line + 1
        kept.append(sighting)
        if sum(len(each.places) for each in kept) > _KEPT_LAYERS * places:
            kept = list(map(in_use, kept))
    return Chosen(line, [each for each in map(in_use, kept) if len(each.places)])
