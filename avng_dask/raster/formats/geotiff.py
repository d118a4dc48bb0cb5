"""Cloud-optimised GeoTIFF, written once. Only the overviews wait, compressed, in a scratch file."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np

from avng_dask.raster import contents
from avng_dask.raster.formats import tiff_layout
from avng_dask.raster.frame import Window
from avng_dask.raster.tiles import Tile, Tiler, padded
from avng_dask.raster.variable import StoredVariable
from avng_dask.raster.views import TILE, View
from avng_dask.storage.uncached import DirectStream

if TYPE_CHECKING:
    import xarray as xr

_IN_TIFF_TAGS = ("title", "source", "history", "flight_id", "run_key")
_OVERVIEWS_SHARE = 0.2  # of the work


class _Planes(NamedTuple):
    """Some bands of one whole tile, as the file holds them."""

    level: int
    down: int
    across: int
    first_band: int
    values: np.ndarray


class _Packed(NamedTuple):
    level: int
    place: tuple[slice, int, int]
    """In the arrays of its `tiff.Level`."""
    tiles: tiff_layout.Encoded


def _describe_bands(target: Any, layers: list[StoredVariable]) -> None:
    names = [name for layer in layers for name in layer.band_names]
    for band, name in enumerate(names, 1):
        target.set_band_description(band, name)
    target.units = [layer.attrs.get("units", "") for layer in layers for _ in range(layer.count)]
    target.update_tags(**{contents.KEY: contents.describe([layer.content for layer in layers])})
    bands = layers[0].bands
    for band in range(layers[0].count) if bands else ():
        assert bands is not None
        centre, width, good = bands.wavelength[band], bands.fwhm[band], int(bands.valid[band])
        target.update_tags(band + 1, wavelength=centre, wavelength_units="Nanometers", fwhm=width, bbl=good)
        target.update_tags(band + 1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=centre / 1000, FWHM_UM=width / 1000)


class _Image:
    """One variable is kept as it is stored. Several share float32."""

    def __init__(self, layers: list[StoredVariable]) -> None:
        self.layers, self.alone = layers, layers[0] if len(layers) == 1 else None
        self.bands = sum(layer.count for layer in layers)
        self.dtype: np.dtype = self.alone.values.dtype if self.alone else np.dtype("f4")
        self.fill: Any = self.alone.fill if self.alone else np.nan
        self._to_float = {} if self.alone else {layer.name: layer.to_physical(self.dtype, np.nan) for layer in layers}

    def tags(self, view: View, attrs: dict[Any, Any]) -> dict[int, tiff_layout.Tag]:
        """As GDAL writes them for an image of one pixel."""
        import rasterio

        profile = {"height": 1, "width": 1, "count": self.bands, "dtype": self.dtype, "nodata": self.fill}
        profile |= {"crs": view.grid.crs, "transform": rasterio.Affine(*view.grid.transform)} if view.grid else {}
        profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band", "sparse_ok": True}
        with (
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
            rasterio.MemoryFile() as file,
        ):
            with file.open(driver="GTiff", bigtiff="NO", endianness="LITTLE", **profile) as target:
                if self.alone and self.dtype.kind == "u" and self.dtype.itemsize <= 2 and self.alone.colours:
                    target.write_colormap(1, self.alone.colours)
                target.update_tags(**{name: attrs[name] for name in _IN_TIFF_TAGS if name in attrs})
                if self.alone:
                    target.scales = [self.alone.scale] * self.bands
                    target.update_tags(**self.alone.content.attrs)
                _describe_bands(target, self.layers)
            return tiff_layout.read_tags(file.read())

    def planes(self, tile: Tile) -> _Planes:
        """Of the full image, or of the first overview."""
        step = tile.window.rows.step or 1
        down, across = (span.start // (TILE * step) for span in tile.window)
        values = tile.values if self.alone else self._to_float[tile.layer.name](tile.values)
        return _Planes(int(step > 1), down, across, tile.first_band, padded(values, (TILE, TILE), self.fill))

    def pack(self, planes: _Planes) -> _Packed | None:
        """None if they hold no data."""

        def is_fill(values: np.ndarray) -> np.ndarray:
            return np.isnan(values) if np.isnan(self.fill) else values == self.fill

        if is_fill(planes.values[:, ::16, ::16]).all() and is_fill(planes.values).all():  # the first is quick
            return None
        bands = slice(planes.first_band, planes.first_band + len(planes.values))
        encoded = tiff_layout.encode(planes.values)
        return _Packed(planes.level, (bands, planes.down, planes.across), encoded)


def _first_overview(view: View, step: int) -> list[Window]:
    """Its tiles, in an order in which the four that make each coarser tile come together."""

    def z_order(window: Window) -> int:
        down, across = (int(f"{span.start // (step * TILE):b}", 4) for span in window)
        return 2 * down + across

    windows = sorted(view.windows(step * TILE, step * TILE), key=z_order)
    return [Window(*(slice(span.start, span.stop, step) for span in window)) for window in windows]


def _with_coarser(finer: Iterable[_Planes], level: int, fill: Any) -> Iterator[_Planes]:
    """Passes `finer` on, and after each four tiles of the level before, gives their tile of this `level`."""
    building: dict[int, _Planes] = {}
    for planes in finer:
        if planes.level == level - 1:
            place = planes.down // 2, planes.across // 2
            if any((each.down, each.across) != place for each in building.values()):
                yield from building.values()
                building = {}
            if planes.first_band not in building:
                building[planes.first_band] = _Planes(
                    level, *place, planes.first_band, np.full_like(planes.values, fill)
                )
            top, left = planes.down % 2 * TILE // 2, planes.across % 2 * TILE // 2
            quarter = building[planes.first_band].values[:, top : top + TILE // 2, left : left + TILE // 2]
            quarter[:] = planes.values[:, ::2, ::2]
        yield planes
    yield from building.values()


def _append(
    packed: Iterable[_Packed | None], levels: list[tiff_layout.Level], stream: IO[bytes] | DirectStream
) -> None:
    for level, place, tiles in filter(None, packed):
        levels[level].offsets[place] = stream.tell() + tiles.offsets
        levels[level].sizes[place] = tiles.sizes
        stream.write(tiles.data)


def _move(level: tiff_layout.Level, scratch: IO[bytes], stream: DirectStream) -> None:
    """Into the order of its rows."""
    for down, across, band in np.argwhere(level.sizes.transpose(1, 2, 0)):
        tile = band, down, across
        scratch.seek(int(level.offsets[tile]) - tiff_layout.LEADER_BYTES)
        level.offsets[tile] = stream.tell() + tiff_layout.LEADER_BYTES
        stream.write(scratch.read(tiff_layout.LEADER_BYTES + int(level.sizes[tile]) + tiff_layout.TRAILER_BYTES))


def _write_overviews(
    image: _Image, tiler: Tiler, levels: list[tiff_layout.Level], stream: DirectStream, folder: Path
) -> None:
    tiles = tiler.each(image.layers, _first_overview(tiler.view, levels[1].step), image.planes, _OVERVIEWS_SHARE)
    for level in range(2, len(levels)):
        tiles = _with_coarser(tiles, level, image.fill)
    with tempfile.TemporaryFile(dir=folder) as scratch:
        _append(tiler.in_order(image.pack, tiles), levels, scratch)
        for overview in reversed(levels[1:]):
            _move(overview, scratch, stream)


def write(file: Path, layers: list[StoredVariable], tiler: Tiler, l2: xr.Dataset) -> list[Path]:
    image, view = _Image(layers), tiler.view
    layout = tiff_layout.Layout(image.tags(view, l2.attrs), view.shape, image.bands, image.dtype)
    with file.open("wb", buffering=0) as target:
        stream, share = DirectStream(target.fileno()), 1.0
        stream.write(layout.head())
        if len(layout.levels) > 1:
            _write_overviews(image, tiler, layout.levels, stream, file.parent)
            share -= _OVERVIEWS_SHARE
        _append(
            tiler.each(layers, view.windows(), lambda tile: image.pack(image.planes(tile)), share),
            layout.levels,
            stream,
        )
        stream.finish()
    with file.open("r+b") as target:
        target.write(layout.head())
    return [file]
