"""One task of a mosaic: it finds each line's candidate pixels, chooses among them once, and then reads their values.

A *place* is one of the map positions that the task is to fill, by its flat index. Several may share a line's pixel.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps.geometry import ANGLES
from avng_dask.analysis.maps.plan import Mapped, Output, Stack
from avng_dask.layers.base import Angles
from avng_dask.layers.standard import QUALITY
from avng_dask.mosaics.brdf.model import Anisotropy, ViewingGeometry, angle_terms, cover_shares
from avng_dask.mosaics.footprints import Swath
from avng_dask.mosaics.lines import (
    ALL,
    Layers,
    Patch,
    PixelGroup,
    group_pixels,
    received_patches,
    send_patches,
)
from avng_dask.mosaics.variables import SOURCE, can_blend, layers_of
from avng_dask.raster import locating
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Piece, constant_piece
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.retrieval.quality import Quality

# Penalties, in degrees of view zenith, of which no pixel has as many.
_FLAGGED, _CLOUDED = 100, 200
_END_OF_LINE = 0.01  # settles a tie between lines that follow one another
_LEAST_WEIGHT = 1e-3
_KEPT_LAYERS = 3  # of pixels, before those that have lost are dropped
_SWATHS, _ANISOTROPY = "swaths", "anisotropy"
_LARGEST_COUNT = np.iinfo(np.int16).max
_VIEW_LAYERS = [Angles._fields.index(name) for name in ("view_zenith", "relative_azimuth")]


class Candidates(NamedTuple):
    """The pixels that one line offers for some places. Fields from `row` on are by pixel, in order of row."""

    patch: Patch
    places: np.ndarray
    """Those for which the line has a pixel."""
    pixel: np.ndarray
    """For each of them, its pixel among those that the other fields describe."""
    row: np.ndarray
    column: np.ndarray
    quality: np.ndarray
    view: ViewingGeometry
    centrality: np.ndarray
    """The weight for blending: from nearly 0 at the line's edges to 1 in its middle."""

    @property
    def groups(self) -> list[PixelGroup]:
        return group_pixels(self.patch.frame, self.row, self.column)

    def cover(self) -> np.ndarray:
        """The share (cover, pixel) of each land cover."""
        return cover_shares(self.patch.ndvi(self.groups), self.quality)

    def only(self, kept: np.ndarray) -> Candidates:
        """Those for the places that `kept` marks among `places`."""
        is_used = np.zeros(len(self.row), bool)
        is_used[self.pixel[kept]] = True
        pixel = (is_used.cumsum(dtype=np.int32) - 1)[self.pixel[kept]]
        row, column, quality, centrality = (
            each[is_used] for each in (self.row, self.column, self.quality, self.centrality)
        )
        return Candidates(self.patch, self.places[kept], pixel, row, column, quality, self.view.at(is_used), centrality)

    def flag_penalty(self, masked: int) -> np.ndarray:
        """By place, for having any of the `masked` flags; 0 for a clear pixel."""
        flagged = self.quality & np.uint16(masked)
        return np.select([flagged & Quality.CLOUD != 0, flagged != 0], [_CLOUDED, _FLAGGED]).astype(float)[self.pixel]

    def cost(self, masked: int) -> np.ndarray:
        """By place: the penalty for flags, plus the view zenith in degrees. The least wins."""
        zenith = np.fmin(self.view.zenith, _FLAGGED - 1)
        return self.flag_penalty(masked) + (zenith + _END_OF_LINE * (1 - self.centrality))[self.pixel]


def _with_halo(patch: Patch, crs: str) -> locating.PixelBlock:
    """A raw line's positions, with a halo of made-up pixels beyond its edges, so that those at the edge stop there."""
    pads = [
        (int(span.start == 0), int(span.stop == size)) if span.stop - span.start > 1 else (0, 0)
        for span, size in zip(patch.window, patch.frame.shape, strict=True)
    ]
    x, y = (np.pad(each, pads, "reflect", reflect_type="odd") for each in patch.positions(crs))
    top, left = (span.start - before for span, (before, _) in zip(patch.window, pads, strict=True))
    return locating.PixelBlock(top, left, x, y)


def _find(patch: Patch, swath: Swath, crs: str, x: np.ndarray, y: np.ndarray) -> locating.Places:
    """The line's row and column for each place; row -1 where the patch has no pixel."""
    (rows, columns), grid = patch.window, patch.frame.grid
    if grid is None:
        row, column, _ = locating.nearest_pixels([_with_halo(patch, crs)], x[:1], y[:, :1], swath.reach)
    else:
        row, column = locating.on_grid(grid, patch.frame.shape, *locating.projected(crs, grid.crs, x, y))
    is_held = (row >= rows.start) & (row < rows.stop) & (column >= columns.start) & (column < columns.stop)
    return np.where(is_held, row, -1).ravel(), column.ravel()


def _candidates(patch: Patch, swath: Swath, crs: str, x: np.ndarray, y: np.ndarray) -> Candidates:
    """The patch's pixels with data at `x` and `y` (row, column), a north-up grid in the coordinate system `crs`."""
    row, column = _find(patch, swath, crs, x, y)
    places = np.flatnonzero(row >= 0).astype(np.int32)
    numbers, pixel = np.unique(row[places].astype(np.int64) * patch.frame.samples + column[places], return_inverse=True)
    row, column = (each.astype(np.int32) for each in np.divmod(numbers, patch.frame.samples))
    groups, (across, along) = group_pixels(patch.frame, row, column), swath.place(row, column)
    view = patch.measured_view(groups) or swath.guessed_view(across)
    centrality = np.maximum((1 - abs(across)) * np.sqrt(np.maximum(1 - along**2, 0)), np.float32(_LEAST_WEIGHT))
    found = Candidates(patch, places, pixel, row, column, patch.flags(groups), view, centrality)
    return found.only((found.quality & Quality.NO_DATA == 0)[pixel])


class _Chosen(NamedTuple):
    """The outcome of the choice among lines."""

    line: np.ndarray
    """The best for each place, counted from 1; 0 for none."""
    candidates: list[Candidates]
    """Of the places where each is the best, or with blending, where it is as clear as the best."""


def _choose(candidates: Iterable[Candidates], places: int, masked: int, blend: bool) -> _Chosen:
    """Chooses a line for each place: clear before flagged before cloud, then nearest nadir, then the first."""
    least, line, kept = np.full(places, np.inf), np.zeros(places, np.int32), list[Candidates]()

    def in_use(each: Candidates) -> Candidates:
        if blend:
            return each.only(each.flag_penalty(masked) <= least[each.places])
        return each.only(line[each.places] == each.patch.line + 1)

    for offered in candidates:
        cost = offered.cost(masked)
        is_better = cost < least[offered.places]
        won = offered.places[is_better]
        least[won], line[won] = cost[is_better], offered.patch.line + 1
        kept.append(offered)
        if sum(len(each.places) for each in kept) > _KEPT_LAYERS * places:
            kept = list(map(in_use, kept))
    return _Chosen(line, [each for each in map(in_use, kept) if len(each.places)])


def tile_pieces(
    patches: Sequence[Patch], swaths: Mapping[int, Swath], anisotropy: Mapping[int, Anisotropy]
) -> dict[str, Piece]:
    """What a task is sent: the patches, swaths and anisotropy of its own lines, and nothing of the others."""
    lines = [patch.line for patch in patches]
    return send_patches(patches) | {
        _SWATHS: constant_piece([swaths[line] for line in lines]),
        _ANISOTROPY: constant_piece({line: anisotropy[line] for line in lines if line in anisotropy}),
    }


def candidates_in(read: Mapping[str, Any], crs: str, x: np.ndarray, y: np.ndarray) -> Iterator[Candidates]:
    """The task's half of `tile_pieces`: each line's candidates for the north-up grid `x`, `y` (row, column)."""
    return (
        _candidates(patch, swath, crs, x, y) for patch, swath in zip(received_patches(read), read[_SWATHS], strict=True)
    )


class _Contribution(NamedTuple):
    """What one line gives to a tile."""

    patch: Patch
    groups: list[PixelGroup]
    places: np.ndarray
    pixel: np.ndarray
    weight: np.ndarray
    """By pixel, like `cover` and `terms`."""
    anisotropy: Anisotropy | None
    cover: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, candidates: Candidates, anisotropy: Anisotropy | None) -> _Contribution:
        cover = candidates.cover() if anisotropy else np.zeros(0)
        terms = angle_terms(candidates.view, anisotropy.site_sun_zenith) if anisotropy else np.zeros(0)
        patch, places, pixel = candidates.patch, candidates.places, candidates.pixel
        return cls(patch, candidates.groups, places, pixel, candidates.centrality, anisotropy, cover, terms)

    def values(self, name: str, group: PixelGroup, layers: Layers) -> np.ndarray:
        """(layer, pixel) of one variable, normalised to nadir if the line has an anisotropy."""
        values = self.patch.values(name).read(group, layers)
        if self.anisotropy and name == ANGLES:  # so that no layer allows for the view a second time
            values[_VIEW_LAYERS] *= ~self.cover[:, group.pixels].any(axis=0)
        elif self.anisotropy:
            values *= self.anisotropy.to_nadir(self.cover[:, group.pixels], self.terms[:, group.pixels], layers)
        return values


def _stored(values: np.ndarray, output: Output) -> np.ndarray:
    """Physical values as the output stores them. It overwrites `values`."""
    if "scale_factor" in output.attrs:
        values *= np.float32(1 / output.attrs["scale_factor"])
        np.rint(values, out=values).clip(-_LARGEST_COUNT, _LARGEST_COUNT, out=values)
    return values if output.dtype == "float32" else np.where(np.isnan(values), output.fill, values)


class _Tile:
    """A task's chosen pixels, from which any variable can then be read."""

    def __init__(
        self,
        shape: tuple[int, int],
        line: np.ndarray,
        candidates: list[Candidates],
        anisotropy: Mapping[int, Anisotropy],
        blend: bool,
    ) -> None:
        self.shape, self._blend = shape, blend
        self._parts = [_Contribution.of(each, anisotropy.get(each.patch.line)) for each in candidates]
        self._starts = np.cumsum([0, *(len(each.row) for each in candidates)]).tolist()
        # For each place, the best line's pixel among all the parts'. One past the last is no data.
        self._best = np.full(len(line), self._starts[-1])
        for each, start in zip(candidates, self._starts, strict=False):
            is_best = line[each.places] == each.patch.line + 1
            self._best[each.places[is_best]] = start + each.pixel[is_best]
        qualities = [*(each.quality for each in candidates), np.array([Quality.NO_DATA], np.uint16)]
        self.quality = np.concatenate(qualities)[self._best].reshape(shape)

    def values(self, output: Output, layers: Layers = ALL) -> np.ndarray:
        """Some layers of one variable, (layer, row, column), as they are to be stored."""
        count = len(np.arange(layers_of(output))[layers])
        make = self._blended if self._blend and can_blend(output) else self._chosen
        return make(output, layers, count).reshape(count, *self.shape)

    def _chosen(self, output: Output, layers: Layers, count: int) -> np.ndarray:
        pool = np.full((count, self._starts[-1] + 1), output.fill, output.dtype)
        for part, start in zip(self._parts, self._starts, strict=False):
            for group in part.groups:
                pool[:, start:][:, group.pixels] = _stored(part.values(output.name, group, layers), output)
        return pool.take(self._best, axis=1)

    def _blended(self, output: Output, layers: Layers, count: int) -> np.ndarray:
        blended = np.empty((count, len(self._best)), output.dtype)
        pools = [
            np.concatenate([part.values(output.name, group, layers) for group in part.groups], axis=1)
            for part in self._parts
        ]
        for layer, plane in enumerate(blended):
            total, weights = np.zeros((2, len(plane)), np.float32)
            for part, pool in zip(self._parts, pools, strict=True):
                weight = np.where(np.isnan(pool[layer]), np.float32(0), part.weight)
                total[part.places] += np.nan_to_num(pool[layer] * weight)[part.pixel]
                weights[part.places] += weight[part.pixel]
            plane[:] = _stored(total / weights, output)
        return blended


class _Spectra:
    """Stands for a tile's array (band, row, column). It reads when indexed, and holds `span` bands at a time."""

    def __init__(self, tile: _Tile, output: Stack, span: int) -> None:
        self._tile, self._output, self._span = tile, output, span
        self.shape = output.count, *tile.shape
        self._held: dict[int, np.ndarray] = {}

    def _read(self, bands: Layers) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._tile.values(self._output, bands)

    def _from(self, first: int) -> np.ndarray:
        if first not in self._held:
            self._held.clear()
            self._held[first] = self._read(slice(first, first + self._span))
        return self._held[first]

    def __getitem__(self, key: slice | list[int] | tuple[slice, ...]) -> np.ndarray:
        """Some bands, or a chunk. That is a copy, as a view would keep these bands while the next are read."""
        if isinstance(key, slice):
            return self._read(key)
        if isinstance(key, list):
            return self._from(0)[key] if self._span >= self._output.count else self._read(np.array(key))
        bands, rows, columns = key
        first = bands.start - bands.start % self._span
        return self._from(first)[bands.start - first : bands.stop - first, rows, columns].copy()


@dataclass(frozen=True)
class Compositor:
    """The work of a task: from what `tile_pieces` sent, the values of all `outputs` in its window."""

    grid: MapGrid
    outputs: tuple[Output, ...]
    masked: int
    """The quality flags that count against a pixel."""
    blend: bool
    span: int
    """Bands that are read at once."""

    def __call__(self, window: Window, read: Mapping[str, Any]) -> Mapped:
        x, y = self.grid.centres(*window.places)
        line, candidates = _choose(candidates_in(read, self.grid.crs, x, y), x.size, self.masked, self.blend)
        tile = _Tile(window.shape, line, candidates, read[_ANISOTROPY], self.blend)
        values: dict[str, Any] = {}
        for output in self.outputs:
            if output.name == SOURCE:
                values[SOURCE] = line.reshape(window.shape).astype(output.dtype)
            elif output.name == QUALITY.name and "flag_masks" in output.attrs:
                values[QUALITY.name] = tile.quality
            elif isinstance(output, Stack):
                values[output.name] = _Spectra(tile, output, self.span) if output.bands else tile.values(output)
            else:
                values[output.name] = tile.values(output)[0]
        return Mapped(values, values[SOURCE] != 0)
