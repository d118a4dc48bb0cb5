"""One task of a mosaic. It chooses its pixels once, and then fetches their spectra a few bands at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps.angles import ANGLES
from avng_dask.analysis.maps.plan import Mapped, Output, Stack
from avng_dask.engine.runner import Arrays
from avng_dask.layers.finished import Angles
from avng_dask.mosaics.brdf.model import Anisotropy, angle_terms
from avng_dask.mosaics.contents import QUALITY, SOURCE, can_blend
from avng_dask.mosaics.feeds import ALL, Feed, Layers, Patch, Run, arrived, carried, dispatch
from avng_dask.mosaics.outlines import Swath
from avng_dask.mosaics.sighting import Sighting, choose, sight
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Piece
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.retrieval.quality import Quality

_SWATHS, _ANISOTROPY = "swaths", "anisotropy"
_LARGEST_COUNT = np.iinfo(np.int16).max
_VIEW_LAYERS = [Angles._fields.index(name) for name in ("view_zenith", "relative_azimuth")]


def tile_pieces(
    patches: Sequence[Patch], swaths: Mapping[int, Swath], anisotropy: Mapping[int, Anisotropy]
) -> dict[str, Piece]:
    """A task is sent what concerns its own lines, and nothing of the others."""
    lines = [patch.line for patch in patches]
    return dispatch(patches) | {
        _SWATHS: carried([swaths[line] for line in lines]),
        _ANISOTROPY: carried({line: anisotropy[line] for line in lines if line in anisotropy}),
    }


def sightings_in(read: Mapping[str, Any], crs: str, x: np.ndarray, y: np.ndarray) -> Any:
    """The worker's half of `tile_pieces`: each line's Sighting in turn."""
    return (sight(patch, swath, crs, x, y) for patch, swath in zip(arrived(read), read[_SWATHS], strict=True))


class _Part(NamedTuple):
    """What one line gives to a tile."""

    feeds: Mapping[str, Feed]
    runs: list[Run]
    places: np.ndarray
    pixel: np.ndarray
    weight: np.ndarray
    """By pixel, like `cover` and `terms`."""
    anisotropy: Anisotropy | None
    cover: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, seen: Sighting, anisotropy: Anisotropy | None) -> _Part:
        cover = seen.cover() if anisotropy else np.zeros(0)
        terms = angle_terms(seen.view, anisotropy.site_sun_zenith) if anisotropy else np.zeros(0)
        return cls(seen.patch.feeds, seen.runs, seen.places, seen.pixel, seen.inward, anisotropy, cover, terms)

    def values(self, name: str, run: Run, layers: Layers) -> np.ndarray:
        values = self.feeds[name].read(run.window, layers, run.within)
        if self.anisotropy and name == ANGLES:  # so that no layer allows for the view a second time
            values[_VIEW_LAYERS] *= ~self.cover[:, run.pixels].any(axis=0)
        elif self.anisotropy:
            values *= self.anisotropy.to_nadir(self.cover[:, run.pixels], self.terms[:, run.pixels], layers)
        return values


def _stored(values: np.ndarray, output: Output) -> np.ndarray:
    """Spoils `values`."""
    if "scale_factor" in output.attrs:
        values *= np.float32(1 / output.attrs["scale_factor"])
        np.rint(values, out=values).clip(-_LARGEST_COUNT, _LARGEST_COUNT, out=values)
    return values if output.dtype == "float32" else np.where(np.isnan(values), output.fill, values)


class Tile:
    def __init__(
        self, shape: tuple[int, int], line: np.ndarray, seen: list[Sighting], anisotropy: Any, blend: bool
    ) -> None:
        self.shape, self._blend = shape, blend
        self._parts = [_Part.of(each, anisotropy.get(each.patch.line)) for each in seen]
        self._starts = np.cumsum([0, *(len(each.row) for each in seen)]).tolist()
        # For each place, the best line's pixel among all the parts'. One past the last is no data.
        self._best = np.full(len(line), self._starts[-1])
        for each, start in zip(seen, self._starts, strict=False):
            is_best = line[each.places] == each.patch.line + 1
            self._best[each.places[is_best]] = start + each.pixel[is_best]
        qualities = [*(each.quality for each in seen), np.array([Quality.NO_DATA], np.uint16)]
        self.quality = np.concatenate(qualities)[self._best].reshape(shape)

    def values(self, output: Output, layers: Layers = ALL) -> np.ndarray:
        """(layer, row, column), as stored."""
        count = len(np.arange(output.count if isinstance(output, Stack) else 1)[layers])
        make = self._blended if self._blend and can_blend(output) else self._chosen
        return make(output, layers, count).reshape(count, *self.shape)

    def _chosen(self, output: Output, layers: Layers, count: int) -> np.ndarray:
        pool = np.full((count, self._starts[-1] + 1), output.fill, output.dtype)
        for part, start in zip(self._parts, self._starts, strict=False):
            for run in part.runs:
                pool[:, start:][:, run.pixels] = _stored(part.values(output.name, run, layers), output)
        return pool.take(self._best, axis=1)

    def _blended(self, output: Output, layers: Layers, count: int) -> np.ndarray:
        blended = np.empty((count, len(self._best)), output.dtype)
        pools = [
            np.concatenate([part.values(output.name, run, layers) for run in part.runs], axis=1) for part in self._parts
        ]
        for layer, plane in enumerate(blended):
            total, weights = np.zeros((2, len(plane)), np.float32)
            for part, pool in zip(self._parts, pools, strict=True):
                weight = np.where(np.isnan(pool[layer]), np.float32(0), part.weight)
                total[part.places] += np.nan_to_num(pool[layer] * weight)[part.pixel]
                weights[part.places] += weight[part.pixel]
            plane[:] = _stored(total / weights, output)
        return blended


class Spectra:
    """Stands for a tile's (band, row, column), of which it holds `span` bands at a time."""

    def __init__(self, tile: Tile, output: Stack, span: int) -> None:
        self._tile, self._output, self._span = tile, output, span
        self.shape = output.count, *tile.shape
        self._held: dict[int, np.ndarray] = {}

    def read(self, bands: Layers) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._tile.values(self._output, bands)

    def _from(self, first: int) -> np.ndarray:
        if first not in self._held:
            self._held.clear()
            self._held[first] = self.read(slice(first, first + self._span))
        return self._held[first]

    def __getitem__(self, key: list[int] | tuple[slice, ...]) -> np.ndarray:
        """A list of bands, or a chunk. It is a copy, as a view would keep these bands while the next are read."""
        if isinstance(key, list):
            return self._from(0)[key] if self._span >= self._output.count else self.read(np.array(key))
        bands, rows, columns = key
        first = bands.start - bands.start % self._span
        return self._from(first)[bands.start - first : bands.stop - first, rows, columns].copy()


@dataclass(frozen=True)
class Tiler:
    grid: MapGrid
    outputs: tuple[Output, ...]
    masked: int
    blend: bool
    span: int
    """Bands that are read at once."""

    def __call__(self, window: Window, read: Arrays) -> Mapped:
        x, y = (each.ravel() for each in self.grid.centres(*window.places))
        line, seen = choose(sightings_in(read, self.grid.crs, x, y), len(x), self.masked, self.blend)
        tile = Tile(window.shape, line, seen, read[_ANISOTROPY], self.blend)
        values: dict[str, Any] = {}
        for output in self.outputs:
            if output.name == SOURCE:
                values[SOURCE] = line.reshape(window.shape).astype(output.dtype)
            elif output.name == QUALITY and "flag_masks" in output.attrs:
                values[QUALITY] = tile.quality
            elif isinstance(output, Stack):
                values[output.name] = Spectra(tile, output, self.span) if output.bands else tile.values(output)
            else:
                values[output.name] = tile.values(output)[0]
        return Mapped(values, values[SOURCE] != 0)
