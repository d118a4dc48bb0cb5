"""A line as a mosaic reads it: its values, its flags, its positions and its view of the ground."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps.plan import Stack
from avng_dask.mosaics.brdf.model import COVER_NM, View
from avng_dask.mosaics.contents import QUALITY, Field, own_flags
from avng_dask.mosaics.feeds import Feed, Patch, Run
from avng_dask.raster.frame import Window
from avng_dask.raster.image import POSITION, Image, Packing, Reader
from avng_dask.raster.line import Obs
from avng_dask.raster.locating import projected
from avng_dask.raster.mapgrid import WGS84
from avng_dask.raster.products import l1
from avng_dask.retrieval.quality import Quality

# Keys of feeds, which no variable's name can be.
PROBE = "/probe"
"""Red and near infrared, which tell a pixel's cover, and whether it has data."""
_MAPPED, _OBS = "/mapped/", "/obs/"
_ANGLES = (Obs.VIEW_AZIMUTH, Obs.VIEW_ZENITH, Obs.SUN_AZIMUTH, Obs.SUN_ZENITH)
_COVER_REACH_NM = 60


@dataclass(frozen=True)
class _ObsReader(Reader):
    store: l1.LineStore

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        spec = next(spec for spec in l1.arrays(self.store.info) if spec.name == "obs")
        first = window.rows.start - window.rows.start % spec.chunks[0]
        obs = spec.read(self.store.where, first, np.empty((window.rows.stop - first, *spec.shape[1:]), spec.dtype))
        return obs[window.rows.start - first :, index, window.columns].transpose(1, 0, 2)


def _view_feeds(image: Image) -> dict[str, Feed]:
    """A product's from its L1 or geometry store; a Dataset's under the names that `open_delivery` gives them."""
    if image.run and (store := image.run.placed_by()):
        return {_OBS: Feed(_ObsReader(store), Packing(), np.array(_ANGLES))}
    names = [angle.name.lower() for angle in _ANGLES]
    has_all = all(name in image.variables for name in names)
    return {_OBS + name: Feed.of(image.variables[name]) for name in names} if has_all else {}


def _presence_feeds(fields: Sequence[Field], number: int) -> dict[str, Feed]:
    spectra, feed = fields[0].output, fields[0].feeds[number]
    if not isinstance(spectra, Stack) or spectra.bands is None:
        firsts = ((field.output.name, field.feeds[number]) for field in fields)
        return {_MAPPED + name: dataclasses.replace(feed, layers=feed.layers[:1]) for name, feed in firsts}
    bands = spectra.bands
    has_cover = all(bands.covers(nm, _COVER_REACH_NM) for nm in COVER_NM)
    probed = [bands.nearest(nm) for nm in (COVER_NM if has_cover else COVER_NM[-1:])]
    return {PROBE: Feed(feed.reader, feed.packing, feed.layers[probed])}


class Line(NamedTuple):
    number: int
    name: str
    image: Image
    values: dict[str, Feed]
    """By the mosaic's variable."""
    guides: dict[str, Feed]
    """What places its pixels, and chooses among lines."""

    @classmethod
    def of(cls, number: int, name: str, image: Image, fields: Sequence[Field]) -> Line:
        guides = _presence_feeds(fields, number) | _view_feeds(image)
        if flags := own_flags(image):
            guides[QUALITY] = Feed.of(flags)
        if image.frame.grid is None:
            guides |= {axis: Feed.of(image.variables[axis]) for axis in POSITION}
        return cls(number, name, image, {field.output.name: field.feeds[number] for field in fields}, guides)

    @property
    def has_view(self) -> bool:
        return any(key.startswith(_OBS) for key in self.guides)

    @property
    def has_whole_swath(self) -> bool:
        """An L2 of ours that was not cut down its side, so that a pixel's place across it tells its view."""
        described = self.image.attrs.get("line_info")
        return isinstance(described, str) and json.loads(described).get("samples") == self.image.frame.samples

    @property
    def outline_keys(self) -> list[str]:
        """Of the guides that `positions` and `flags` need."""
        is_flagged_cube = QUALITY in self.guides and PROBE in self.guides
        return [key for key in self.guides if not key.startswith(_OBS) and not (key == PROBE and is_flagged_cube)]

    def patch(self, window: Window, only: Collection[str] | None = None) -> Patch:
        feeds = {key: feed for key, feed in (self.values | self.guides).items() if only is None or key in only}
        return Patch(self.number, self.image.frame, window, feeds)


def positions(patch: Patch, window: Window, crs: str) -> tuple[np.ndarray, np.ndarray]:
    """On the mosaic's map, by row and column."""
    if grid := patch.frame.grid:
        return projected(grid.crs, crs, *grid.centres(*window.places))
    longitude, latitude = (patch.feeds[axis].read(window).reshape(window.shape) for axis in POSITION)
    return projected(WGS84, crs, longitude, latitude)


def flags(patch: Patch, runs: Sequence[Run]) -> np.ndarray:
    """Without flags of its own, a cube has no data where it is zero. A map has none where no variable has a value."""
    count = runs[-1].pixels.stop if runs else 0
    quality = np.zeros(count, np.uint16)
    if QUALITY in patch.feeds:
        quality = np.nan_to_num(patch.feeds[QUALITY].gather(runs)[0], nan=Quality.NO_DATA).astype(np.uint16)
    if mapped := [feed for key, feed in patch.feeds.items() if key.startswith(_MAPPED)]:
        has_data = np.any(
            [feed.gather(runs)[0] != 0 if feed.codes else np.isfinite(feed.gather(runs)[0]) for feed in mapped], axis=0
        )
    elif QUALITY not in patch.feeds:
        has_data = np.nan_to_num(patch.feeds[PROBE].gather(runs)).any(axis=0)
    else:
        return quality
    return np.where(has_data, quality, np.uint16(Quality.NO_DATA))


def measured_view(patch: Patch, runs: Sequence[Run]) -> View | None:
    read = [feed.gather(runs) for key, feed in patch.feeds.items() if key.startswith(_OBS)]
    if not read:
        return None
    azimuth, zenith, sun_azimuth, sun_zenith = np.concatenate(read)
    relative = sun_azimuth - azimuth + np.float32(180) * (zenith < 0)
    return View(sun_zenith, relative, zenith * np.sin(np.radians(azimuth)), zenith * np.cos(np.radians(azimuth)))


def ndvi(patch: Patch, runs: Sequence[Run]) -> np.ndarray:
    """Zero for a cube that lacks the red, whose land is then of one cover."""
    probed = patch.feeds[PROBE].gather(runs)
    return (probed[-1] - probed[0]) / (abs(probed[-1]) + abs(probed[0]))
