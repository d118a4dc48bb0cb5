"""A line as a mosaic's tasks read it: scattered pixels of its values, flags, positions and viewing geometry."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps.plan import Output, Stack
from avng_dask.layers.standard import QUALITY
from avng_dask.mosaics.brdf.model import COVER_NM, ViewingGeometry
from avng_dask.raster.datasets import ObjectReader, StoreReader
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION, Image, ImageVariable, Piece, Reader, constant_piece, itself
from avng_dask.raster.line import Obs
from avng_dask.raster.locating import projected
from avng_dask.raster.mapgrid import WGS84
from avng_dask.raster.products import l1
from avng_dask.raster.zarr import StoredArray
from avng_dask.retrieval.quality import Quality
from avng_dask.storage.nesting import parse_json

Layers = slice | np.ndarray
ALL = slice(None)

_ANGLES = (Obs.VIEW_AZIMUTH, Obs.VIEW_ZENITH, Obs.SUN_AZIMUTH, Obs.SUN_ZENITH)
_COVER_REACH_NM = 60
_PATCHES = "patches"


class PixelGroup(NamedTuple):
    """The wanted pixels within one stored block of rows, which are read together."""

    window: Window
    within: np.ndarray
    """Their places in the window, row after row."""
    pixels: slice
    """Their places among all that are wanted."""


def group_pixels(frame: Frame, row: np.ndarray, column: np.ndarray) -> list[PixelGroup]:
    """Groups pixels by the frame's blocks of rows. `row` ascends."""
    starts = np.flatnonzero(np.diff(row // frame.tile[0], prepend=-1)).tolist()
    groups = []
    for pixels in map(slice, starts, [*starts[1:], len(row)]):
        rows, columns = row[pixels], column[pixels]
        window = Window(*(slice(int(at.min()), int(at.max()) + 1) for at in (rows, columns)))
        within = (rows - window.rows.start) * window.shape[1] + columns - window.columns.start
        groups.append(PixelGroup(window, within, pixels))
    return groups


@dataclass(frozen=True)
class BandReader:
    """Reads one variable of one line in the mosaic's own bands, layers or class codes."""

    variable: ImageVariable
    index: np.ndarray
    """The variable's layer for each of the mosaic's."""
    upper: np.ndarray | None = None
    weight: np.ndarray | None = None
    """Where bands are interpolated, this share comes from the layer `upper`. NaN marks a band that the line lacks."""
    codes: Mapping[int, int] | None = None
    """The mosaic's code for each of the line's."""

    @classmethod
    def of(cls, variable: ImageVariable, codes: Mapping[int, int] | None = None) -> BandReader:
        """For all of the variable's layers, in their own order."""
        return cls(variable, np.arange(variable.count), codes=codes)

    def sources(self, layers: Layers = ALL) -> np.ndarray:
        """The variable's layers that make the mosaic's `layers`: those of `index`, and then any of `upper`."""
        return self.index[layers] if self.upper is None else np.r_[self.index[layers], self.upper[layers]]

    def read(self, group: PixelGroup, layers: Layers = ALL) -> np.ndarray:
        """Physical values (layer, pixel), with NaN for no data. Classes have 0 instead."""
        values = self.variable.read_pixels(group.window, group.within, self.sources(layers))
        if self.weight is not None:
            lower, upper = np.split(values, 2)
            values = lower + self.weight[layers, None] * (upper - lower)
        return values if self.codes is None else _recoded(values, self.codes)

    def gather(self, groups: Sequence[PixelGroup], layers: Layers = ALL) -> np.ndarray:
        """As `read`, for the pixels of all the groups."""
        nothing = np.zeros((len(self.index[layers]), 0), np.float32)
        return np.concatenate([nothing, *(self.read(group, layers) for group in groups)], axis=1)

    def reading_from(self, reader: Reader) -> BandReader:
        return replace(self, variable=replace(self.variable, reader=reader))


def _recoded(values: np.ndarray, codes: Mapping[int, int]) -> np.ndarray:
    own, merged = np.array(sorted(codes.items()), float).T
    places = own.searchsorted(values).clip(max=len(own) - 1)
    return np.where(own[places] == values, merged[places], 0)


class Role(Enum):
    """What a line's variable is read for."""

    VALUES = auto()
    """The mosaic's variable of that name."""
    POSITION = auto()
    """Longitude, and then latitude; only in raw geometry."""
    FLAGS = auto()
    ANGLES = auto()
    COVER = auto()
    """A cube's red and near infrared, which tell a pixel's land cover, and whether it has data."""
    PRESENCE = auto()
    """The first layer of each of a map's variables, which tell whether a pixel has data."""


Readers = dict[tuple[Role, str], BandReader]


def own_flags(image: Image) -> ImageVariable | None:
    """The image's quality flags, if they are ours. Another's mean other things."""
    flags = image.variables.get(QUALITY.name)
    return flags if flags and str(flags.attrs.get("flag_meanings", "")).startswith("no_data saturated") else None


@dataclass(frozen=True)
class _ObsReader(Reader):
    """Reads the observation geometry of an L1 or a geometry store."""

    store: l1.LineStore

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        spec = next(spec for spec in l1.arrays(self.store.info) if spec.name == "obs")
        return StoredArray(self.store.where, spec)[window.rows, index, window.columns].transpose(1, 0, 2)


def _angle_readers(image: Image) -> Readers:
    """A product's from its L1 or geometry store; a Dataset's under the names that `open_delivery` gives them."""
    if image.run and (store := image.run.placed_by()):
        obs = ImageVariable("obs", _ObsReader(store), labels=tuple(band.name for band in Obs))
        return {(Role.ANGLES, obs.name): BandReader(obs, np.array(_ANGLES))}
    names = [angle.name.lower() for angle in _ANGLES]
    has_all = all(name in image.variables for name in names)
    return {(Role.ANGLES, name): BandReader.of(image.variables[name]) for name in names} if has_all else {}


def _presence_readers(first: Output, values: Mapping[str, BandReader]) -> Readers:
    """Those that tell whether a pixel has data. `first` is the mosaic's first variable: a cube's spectra."""
    if not isinstance(first, Stack) or first.bands is None:
        return {(Role.PRESENCE, name): replace(reader, index=reader.index[:1]) for name, reader in values.items()}
    bands, spectra = first.bands, values[first.name]
    has_cover = all(bands.covers(nm, _COVER_REACH_NM) for nm in COVER_NM)
    chosen = [bands.nearest(nm) for nm in (COVER_NM if has_cover else COVER_NM[-1:])]
    return {(Role.COVER, first.name): BandReader(spectra.variable, spectra.index[chosen])}


class Line(NamedTuple):
    """One of the mosaic's inputs. It stays in the client, as its image may be the user's whole array."""

    number: int
    name: str
    image: Image
    readers: Readers

    @classmethod
    def of(cls, number: int, name: str, image: Image, first: Output, values: Mapping[str, BandReader]) -> Line:
        """`values` has its reader for each of the mosaic's variables, of which `first` is the first."""
        readers = {(Role.VALUES, variable): reader for variable, reader in values.items()}
        readers |= _presence_readers(first, values) | _angle_readers(image)
        if flags := own_flags(image):
            readers[Role.FLAGS, flags.name] = BandReader.of(flags)
        if image.frame.grid is None:
            readers |= {(Role.POSITION, axis): BandReader.of(image.variables[axis]) for axis in POSITION}
        return cls(number, name, image, readers)

    def has(self, role: Role) -> bool:
        return bool(_in_role(self.readers, role))

    @property
    def has_whole_swath(self) -> bool:
        """Whether it is an L2 of ours that was not cut down its side, so that a column tells its view angle."""
        described = self.image.attrs.get("line_info")
        return (
            isinstance(described, str)
            and parse_json(described, self.image.name).get("samples") == self.image.frame.samples
        )

    @property
    def is_zarr(self) -> bool:
        """Whether its bands can be read a few at a time."""
        return type(_in_role(self.readers, Role.VALUES)[0].variable.reader) is StoreReader

    @property
    def is_object(self) -> bool:
        """Whether its values are the user's own arrays."""
        return any(isinstance(each.variable.reader, ObjectReader) for each in _in_role(self.readers, Role.VALUES))

    def patch(self, window: Window, roles: Collection[Role] = tuple(Role)) -> Patch:
        readers = {(role, name): reader for (role, name), reader in self.readers.items() if role in roles}
        return Patch(self.number, self.image.frame, window, readers)


def _in_role(readers: Readers, role: Role) -> list[BandReader]:
    return [reader for (own, _), reader in readers.items() if own is role]


@dataclass(frozen=True)
class Patch:
    """The window of a line that one task may need, and the means to read it."""

    line: int
    frame: Frame
    window: Window
    readers: Readers

    def values(self, name: str) -> BandReader:
        """The reader for one of the mosaic's variables."""
        return self.readers[Role.VALUES, name]

    def _gather(self, role: Role, groups: Sequence[PixelGroup]) -> list[np.ndarray]:
        return [reader.gather(groups) for reader in _in_role(self.readers, role)]

    def positions(self, crs: str) -> tuple[np.ndarray, np.ndarray]:
        """The x and y (row, column) of the window's pixels, in the coordinate system `crs`."""
        if grid := self.frame.grid:
            return projected(grid.crs, crs, *grid.centres(*self.window.places))
        longitude, latitude = (each.variable.read(self.window)[0] for each in _in_role(self.readers, Role.POSITION))
        return projected(WGS84, crs, longitude, latitude)

    def flags(self, groups: Sequence[PixelGroup]) -> np.ndarray:
        """The pixels' quality flags.

        Without flags of its own, a cube has no data where it is zero. A map has none where no variable has a value.
        """
        quality = np.zeros(groups[-1].pixels.stop if groups else 0, np.uint16)
        if stored := self._gather(Role.FLAGS, groups):
            quality = np.nan_to_num(stored[0][0], nan=Quality.NO_DATA).astype(np.uint16)
        if maps := _in_role(self.readers, Role.PRESENCE):
            firsts = ((each.codes, each.gather(groups)[0]) for each in maps)
            has_data = np.any([values != 0 if codes else np.isfinite(values) for codes, values in firsts], axis=0)
        elif not stored:
            has_data = np.nan_to_num(self._gather(Role.COVER, groups)[0]).any(axis=0)
        else:
            return quality
        return np.where(has_data, quality, np.uint16(Quality.NO_DATA))

    def measured_view(self, groups: Sequence[PixelGroup]) -> ViewingGeometry | None:
        """The pixels' viewing geometry, if the line came with its angles."""
        if not (angles := self._gather(Role.ANGLES, groups)):
            return None
        azimuth, zenith, sun_azimuth, sun_zenith = np.concatenate(angles)
        relative = sun_azimuth - azimuth + np.float32(180) * (zenith < 0)
        east, north = zenith * np.sin(np.radians(azimuth)), zenith * np.cos(np.radians(azimuth))
        return ViewingGeometry(sun_zenith, relative, east, north)

    def ndvi(self, groups: Sequence[PixelGroup]) -> np.ndarray:
        """The pixels' NDVI. It is zero for a cube that lacks the red, whose land is then of one cover."""
        (bands,) = self._gather(Role.COVER, groups)
        red, infrared = bands[0], bands[-1]
        return (infrared - red) / (abs(infrared) + abs(red))


@dataclass(frozen=True)
class _SentWindow(Reader):
    """Stands in for the user's own array, which must not travel whole, with some layers of one window of it."""

    window: Window
    layers: np.ndarray
    values: Any = None
    """(layer, row, column), once they have arrived."""

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        rows, columns = (
            slice(span.start - own.start, span.stop - own.start) for span, own in zip(window, self.window, strict=True)
        )
        return self.values[self.layers.searchsorted(index), rows, columns]


def _piece_name(patch: Patch, role: Role, name: str) -> str:
    return f"{patch.line}/{role.name}/{name}"


def send_patches(patches: Sequence[Patch]) -> dict[str, Piece]:
    """The pieces that take patches to a task.

    The task reads files itself, as it finds the need. Windows of xarray objects are sent along, or computed first.
    """
    pieces, light = {}, []
    for patch in patches:
        readers = dict(patch.readers)
        for key, reader in patch.readers.items():
            if isinstance(array := reader.variable.reader, ObjectReader):
                layers = reader.variable.packing.layers_to_read(reader.variable.layers(reader.sources()))
                pieces[_piece_name(patch, *key)] = Piece(array.later(patch.window, layers), itself)  # type: ignore[arg-type]
                readers[key] = reader.reading_from(_SentWindow(patch.window, layers))
        light.append(replace(patch, readers=readers))
    return pieces | {_PATCHES: constant_piece(light)}


def received_patches(read: Mapping[str, Any]) -> Iterator[Patch]:
    """The task's half of `send_patches`."""
    for patch in read[_PATCHES]:
        readers = dict(patch.readers)
        for key, reader in patch.readers.items():
            if isinstance(sent := reader.variable.reader, _SentWindow):
                readers[key] = reader.reading_from(replace(sent, values=read[_piece_name(patch, *key)]))
        yield replace(patch, readers=readers)
