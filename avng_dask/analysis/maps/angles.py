"""The sun and the view over a finished cube, from whatever tells of them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np

from avng_dask.atmosphere.sun import sun_direction
from avng_dask.layers.finished import Angles
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, ImageVariable, Reader, positions
from avng_dask.raster.line import Obs, Placement
from avng_dask.raster.products.l1 import LineStore
from avng_dask.retrieval.rows import viewing_angles
from avng_dask.retrieval.slopes import Margins, Positions, Rims, bordered_slopes
from avng_dask.storage import naming

ANGLES = "angles"
"""A variable whose layers are the fields of `Angles`."""
_ROWS_TRIED = 9
_INCIDENCE = Angles._fields.index("incidence_cosine")


def _positions(placement: Placement) -> Positions:
    return Positions(placement.longitude, placement.latitude, placement.elevation)


@dataclass(frozen=True)
class _FromL1(Reader):
    l1: LineStore

    def _placement(self, start: int) -> Placement:
        return self.l1.read_placement(start, min(start + self.l1.info.block_rows, self.l1.info.lines))

    def _incidence_cosine(self, start: int, own: Placement) -> np.ndarray:
        """With the neighbouring blocks, or their edges would show in it."""
        info = self.l1.info
        starts = [at for at in (start - info.block_rows, start, start + info.block_rows) if 0 <= at < info.lines]
        near = [own if at == start else self._placement(at) for at in starts]
        rims = [Rims.of(each.obs, _positions(each), each.obs[:, Obs.PATH_LENGTH] > 0) for each in near]
        return bordered_slopes(own.obs, _positions(own), Margins.of(starts.index(start), rims)).incidence_cosine[1:-1]

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        step, blocks = self.l1.info.block_rows, []
        first = window.rows.start - window.rows.start % step
        for start in range(first, window.rows.stop, step):
            own = self._placement(start)
            slopes = [self._incidence_cosine(start, own)] if index[-1] == _INCIDENCE else []
            blocks.append(np.stack([*viewing_angles(own.obs), *slopes]))
        rows = slice(window.rows.start - first, window.rows.stop - first)
        return np.concatenate(blocks, axis=1)[index, rows, window.columns]


@dataclass(frozen=True)
class _OneSun(Reader):
    sun_zenith: float

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        return np.stack(Angles.at_nadir(np.full(window.shape, self.sun_zenith, np.float32)))[index]


def _some_rows(image: Image) -> list[Window]:
    """From the middle outwards."""
    lines, samples = image.frame.shape
    rows = sorted({int(row) for row in np.linspace(0, lines - 1, _ROWS_TRIED)}, key=lambda row: abs(row - lines / 2))
    return [Window(slice(row, row + 1), slice(0, samples)) for row in rows]


def _sun_at_take(image: Image) -> float | None:
    """From the time in a flight id, and the image's place."""
    line = naming.line_id(str(image.attrs.get("flight_id", ""))) or naming.line_id(PurePosixPath(image.name).name)
    start = naming.start_time(line) if line and naming.has_time_of_day(line) else None
    if start is None:
        return None
    for window in _some_rows(image):
        read = {name: image.variables[name].read(window) for name in image.position_pieces(window)}
        if (located := positions(image.frame, window, read)) is None:
            break
        longitude, latitude = located
        if (known := np.isfinite(longitude + latitude)).any():
            zenith = sun_direction(start.timestamp(), longitude[known][0], latitude[known][0]).zenith
            return float(zenith) if zenith < 90 else None
    return None


def find_angles(image: Image, sun_zenith: float | None = None) -> ImageVariable | None:
    """A given sun wins. Without the delivery's own angles, the view is from nadir and the ground flat."""
    if sun_zenith is None and ANGLES in image.variables:
        return image.variables[ANGLES]
    if sun_zenith is None and image.run and (l1 := image.run.placed_by()):
        return ImageVariable(ANGLES, _FromL1(l1), labels=Angles._fields)
    sun_zenith = _sun_at_take(image) if sun_zenith is None else sun_zenith
    return None if sun_zenith is None else ImageVariable(ANGLES, _OneSun(sun_zenith), labels=Angles._fields)


def typical_sun_zenith(image: Image, angles: ImageVariable) -> float | None:
    """In whole degrees."""
    for window in _some_rows(image):
        zenith = Angles(*angles.read(window)).sun_zenith
        if (known := (zenith >= 0) & (zenith < 90)).any():
            return float(np.rint(np.median(zenith[known])))
    return None
