"""GeoTIFF, read by GDAL, and written cloud-optimised in one pass. Only the overviews wait, in a scratch file."""

from __future__ import annotations

import itertools
import math
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.raster import contents, maps
from avng_dask.raster.decoding import Packing
from avng_dask.raster.formats import tiff_files, tiff_layout
from avng_dask.raster.formats.base import SOFTWARE, RasterFormat
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable, Reader, tile_for
from avng_dask.raster.mapgrid import MapGrid, crs_text
from avng_dask.raster.occupancy import occupied_windows
from avng_dask.raster.wavelengths import StatedBands, bands_in_tags
from avng_dask.raster.writing import TILE, OutputVariable, Packed, Tile, TileSource, View, padded
from avng_dask.storage import outputs
from avng_dask.storage.assembly import OutputFile, Piece, Stored, content_of
from avng_dask.storage.location import Location

_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # classic TIFF and BigTIFF, in either byte order
_IN_TIFF_TAGS = ("title", "source", "history", "flight_id", "run_key", maps.PROVENANCE)
_ALPHA_NAME = re.compile("alpha|mask|transparen|opacity", re.IGNORECASE)
_MOST_TILES = 2**24  # empty or not, each takes 12 bytes of an index that is held in memory
_LAYOUT_WITHIN_BYTES = 1024
_OVERVIEWS_SHARE = 0.2  # of the work
_GLANCE_STEP = 16  # pixels between those that quickly show that most tiles hold data


@dataclass(frozen=True)
class _TiffReader(Reader):
    """Bands are counted from 1, as GDAL does. What the file hides is masked."""

    file: Location
    sides: tuple[Location, ...]
    bands: tuple[int, ...]
    """Those that hold values, one for each layer."""
    alpha: tuple[int, ...]
    has_masks: bool
    """Whether GDAL's masks say more than the alpha bands and one no-data value do."""

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        bands, spans = [self.bands[layer] for layer in index], tuple((span.start, span.stop) for span in window)
        with tiff_files.opened(self.file, self.sides if self.has_masks else ()) as tiff:
            values = tiff.read(bands, window=spans)
            if not (self.alpha or self.has_masks):
                return values
            is_hidden = np.zeros(values.shape, bool)
            if self.has_masks:
                is_hidden |= tiff.read_masks(bands, window=spans) == 0
            for band in self.alpha:
                is_hidden |= tiff.read(band, window=spans) == 0
        return np.ma.MaskedArray(values, is_hidden)


def _stated_bands(tiff: Any, bands: Sequence[int], name: str) -> StatedBands | None:
    tags = [tiff.tags(band, ns="IMAGERY") | tiff.tags(band) for band in bands]
    return bands_in_tags(tags, tiff.tags(ns="ENVI") | tiff.tags(), _names(tiff, bands), name)


def _names(tiff: Any, bands: Sequence[int]) -> list[str]:
    descriptions = tiff.descriptions
    return [descriptions[band - 1] or "" for band in bands]


def _alpha_bands(tiff: Any, name: str) -> tuple[int, ...]:
    """Unasked, GDAL marks the last of four bands of bytes as alpha. One with a wavelength or another name is data."""
    marked = tuple(band for band, role in enumerate(tiff.colorinterp, 1) if role.name == "alpha")
    if len(marked) in (0, tiff.count) or _stated_bands(tiff, tiff.indexes, name):
        return ()
    may_be_unasked = tiff.dtypes == ("uint8",) * 4
    return () if may_be_unasked and not _ALPHA_NAME.search(tiff.descriptions[-1] or "alpha") else marked


def _reader(tiff: Any, file: Location, sides: tuple[Location, ...]) -> _TiffReader:
    alpha = _alpha_bands(tiff, str(file))
    bands = tuple(band for band in tiff.indexes if band not in alpha)
    # A mask of the whole image, inside the file or beside it, has the flag per_dataset. One of a single band has none.
    kinds = [{flag.name for flag in flags} for flags in tiff.mask_flag_enums]
    has_masks = any(kind in (set(), {"per_dataset"}, {"per_dataset", "nodata"}) for kind in kinds)
    if not has_masks and (mask := next(filter(tiff_files.is_mask, sides), None)):
        raise AvngError(f"{mask}: GDAL does not take it for a mask of {file.name}; mend or remove it")
    return _TiffReader(file, sides, bands, alpha, has_masks or len(_fills(tiff, bands)) > 1)


def _fills(tiff: Any, bands: Sequence[int]) -> list[float | None]:
    """The distinct no-data values. The TIFF has room for one, but its .aux.xml may give each band its own."""
    stated = tiff.nodatavals
    return list({repr(stated[band - 1]): stated[band - 1] for band in bands}.values())  # NaN never equals NaN


def _packing(tiff: Any, bands: Sequence[int]) -> Packing:
    scales, offsets = (np.array(terms)[np.array(bands) - 1] for terms in (tiff.scales, tiff.offsets))
    fills = _fills(tiff, bands)
    return Packing(scales, offsets, fills[0] if len(fills) == 1 else None)


def _grid(tiff: Any, sides: Sequence[Location]) -> MapGrid | None:
    """GDAL gives the identity for a file that states no transform."""
    import pyproj

    if not tiff.crs:
        return None
    transform = tiff_files.world_transform(sides) if tiff.transform.is_identity else tuple(tiff.transform)[:6]
    return MapGrid(crs_text(pyproj.CRS(tiff.crs)), transform) if transform else None


def _open_image(file: Location) -> Image:
    name, sides = str(file), tiff_files.side_files(file)
    with tiff_files.opened(file, sides) as tiff:
        if tiff.dtypes[0].startswith("complex"):
            raise AvngError(f"{file}: holds complex numbers")
        is_striped = tiff.block_shapes[0][1] == tiff.width
        lines, samples = tiff.shape
        frame = Frame(name, lines, samples, tile_for(lines, samples, by_rows=is_striped), _grid(tiff, sides))
        reader = _reader(tiff, file, sides)
        bands, tags, units = reader.bands, tiff.tags(), tiff.units
        is_one_unit = units[bands[0] - 1] and len({units[band - 1] for band in bands}) == 1
        attrs = {"units": units[bands[0] - 1]} if is_one_unit else {}
        attrs |= {key: tags[key] for key in ("units", "long_name") if key in tags}
        if tiff.colorinterp[0].name == "palette" and tiff.dtypes == ("uint8",):
            attrs[maps.COLOUR_TABLE] = " ".join(f"#{bytes(each[:3]).hex()}" for each in tiff.colormap(1).values())
        is_integer = np.dtype(tiff.dtypes[0]).kind != "f"
        whole = ImageVariable(
            "reflectance", reader, _packing(tiff, bands), attrs, _stated_bands(tiff, bands, name), is_integer=is_integer
        )
        variables = contents.variables_in_bands(whole, len(bands), _names(tiff, bands), tags.get(contents.KEY), name)
        provenance = {maps.PROVENANCE: tags[maps.PROVENANCE]} if maps.PROVENANCE in tags else {}
        return Image(frame, variables, provenance, files=(*sides, file))


class _Place(NamedTuple):
    """Of some bands of one tile. `level` counts the overviews, from 0 for the full image."""

    level: int
    down: int
    across: int
    first_band: int

    @property
    def coarser(self) -> _Place:
        return _Place(self.level + 1, self.down // 2, self.across // 2, self.first_band)


class _Tiles(NamedTuple):
    """The label of some bands of one tile. The pieces are those compressed, and any quarter of a coarser tile."""

    place: _Place
    sizes: np.ndarray


class _Quarters(NamedTuple):
    """Up to four tiles at half their size, uncompressed, which make the tile at `place`."""

    place: _Place
    by_finer_place: dict[_Place, Piece]


def _describe_bands(target: Any, variables: list[OutputVariable]) -> None:
    names = [name for variable in variables for name in variable.band_names]
    for band, name in enumerate(names, 1):
        target.set_band_description(band, name)
    target.units = [variable.attrs.get("units", "") for variable in variables for _ in range(variable.count)]
    target.update_tags(**{contents.KEY: contents.describe([variable.content for variable in variables])})
    if not (bands := variables[0].spectral_bands):
        return
    for band in range(variables[0].count):
        centre, width, good = bands.wavelength[band], bands.fwhm[band], int(bands.valid[band])
        target.update_tags(band + 1, wavelength=centre, wavelength_units="Nanometers", fwhm=width, bbl=good)
        target.update_tags(band + 1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=centre / 1000, FWHM_UM=width / 1000)


class _Encoder:
    """Makes the file's tags and tiles. One variable is kept as it is stored, and several share float32."""

    def __init__(self, variables: list[OutputVariable]) -> None:
        self.variables = variables
        self.alone = variables[0] if len(variables) == 1 else None
        self.bands = sum(variable.count for variable in variables)
        self.dtype: np.dtype = self.alone.dtype if self.alone else np.dtype("f4")
        self.fill: Any = self.alone.fill if self.alone else np.nan
        self.empty = tiff_layout.encode(np.full((1, TILE, TILE), self.fill, self.dtype))
        self._to_float = {each.name: each.converter(self.dtype, np.nan) for each in variables if not self.alone}

    def tags(self, view: View, attrs: dict[Any, Any]) -> dict[int, tiff_layout.Tag]:
        """The TIFF tags, as GDAL writes them for an image of one pixel."""
        import rasterio

        profile = {"height": 1, "width": 1, "count": self.bands, "dtype": self.dtype, "nodata": self.fill}
        profile |= {"crs": view.grid.crs, "transform": rasterio.Affine(*view.grid.transform)} if view.grid else {}
        profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band", "sparse_ok": True}
        profile["photometric"] = "minisblack"  # or GDAL takes four bands of bytes for colours and alpha
        with (
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
            rasterio.MemoryFile() as file,
        ):
            with file.open(driver="GTiff", bigtiff="NO", endianness="LITTLE", **profile) as target:
                if self.alone and self.dtype.kind == "u" and self.dtype.itemsize <= 2 and self.alone.colours:
                    target.write_colormap(1, self.alone.colours)
                target.update_tags(**{name: attrs[name] for name in _IN_TIFF_TAGS if name in attrs})
                if self.alone:
                    target.scales = [self.alone.packing.scale] * self.bands
                    target.update_tags(**self.alone.content.attrs)
                _describe_bands(target, self.variables)
            return tiff_layout.read_tags(file.read())

    def pack(self, tile: Tile, levels: int) -> Packed | None:
        """A tile of the full image or of the first overview, in a file of so many `levels`."""
        step = tile.window.rows.step or 1
        down, across = (span.start // (TILE * step) for span in tile.window)
        values = tile.values if self.alone else self._to_float[tile.variable.name](tile.values)
        place = _Place(int(step > 1), down, across, tile.first_band)
        return self._packed(place, padded(values, (TILE, TILE), self.fill), levels)

    def pack_coarser(self, quarters: _Quarters, levels: int) -> Packed | None:
        half, values = TILE // 2, None
        for finer, piece in quarters.by_finer_place.items():
            quarter = np.frombuffer(content_of(piece), self.dtype).reshape(-1, half, half)
            values = np.full((len(quarter), TILE, TILE), self.fill, self.dtype) if values is None else values
            top, left = finer.down % 2 * half, finer.across % 2 * half
            values[:, top : top + half, left : left + half] = quarter
        return None if values is None else self._packed(quarters.place, values, levels)

    def _packed(self, place: _Place, values: np.ndarray, levels: int) -> Packed | None:
        """None if `values` hold no data."""

        def is_fill(part: np.ndarray) -> np.ndarray:
            return np.isnan(part) if np.isnan(self.fill) else part == self.fill

        if is_fill(values[:, ::_GLANCE_STEP, ::_GLANCE_STEP]).all() and is_fill(values).all():
            return None
        data, sizes = tiff_layout.encode(values)
        has_coarser = 0 < place.level < levels - 1
        return Packed(_Tiles(place, sizes), [data, values[:, ::2, ::2].tobytes()] if has_coarser else [data])


def _first_overview(variables: list[OutputVariable], view: View, step: int) -> list[Window]:
    """The first overview's tiles, in an order in which the four that make each coarser tile come together."""

    def z_order(window: Window) -> int:
        down, across = (int(f"{span.start // (step * TILE):b}", 4) for span in window)
        return 2 * down + across

    windows = sorted(occupied_windows(variables, view, step * TILE, step * TILE), key=z_order)
    return [Window(*(slice(span.start, span.stop, step) for span in window)) for window in windows]


def _in_fours(finer: Iterable[Packed]) -> Iterator[_Quarters]:
    """Gathers tiles that come in Z order into those of the next level."""
    for _, neighbours in itertools.groupby(finer, lambda each: each.label.place.coarser[:3]):
        by_coarser: dict[_Place, dict[_Place, Piece]] = {}
        for (place, _), (_, quarter) in neighbours:
            by_coarser.setdefault(place.coarser, {})[place] = quarter
        yield from itertools.starmap(_Quarters, by_coarser.items())


def _run_of(level: tiff_layout.Level, tiles: _Tiles, data: Piece) -> tiff_layout.Run:
    return tiff_layout.Run(level.number(*tiles.place[1:]), tiff_layout.Encoded(data, tiles.sizes))


def _write_overviews(
    encoder: _Encoder, source: TileSource, levels: list[tiff_layout.Level], target: OutputFile, scratch: IO[bytes]
) -> None:
    """Coarsest first, as a COG has them. They are made finest first, so any that are in memory wait in `scratch`."""
    waiting: dict[int, list[tiff_layout.Run]] = {level: [] for level in range(1, len(levels))}

    def set_aside(packed: Iterable[Packed | None]) -> Iterator[Packed]:
        for each in filter(None, packed):
            level, data = each.label.place.level, each.pieces[0]
            if not isinstance(data, Stored):
                data = Stored(Location.of(scratch.name), scratch.tell(), scratch.write(data))
            waiting[level].append(_run_of(levels[level], each.label, data))
            yield each

    windows = _first_overview(encoder.variables, source.view, levels[1].step)
    pack, pack_coarser = (partial(work, levels=len(levels)) for work in (encoder.pack, encoder.pack_coarser))
    tiles = set_aside(source.each(encoder.variables, windows, pack, _OVERVIEWS_SHARE))
    for _ in levels[2:]:
        tiles = set_aside(source.in_order(pack_coarser, _in_fours(tiles)))
    for _ in tiles:
        pass
    scratch.flush()
    for level, runs in reversed(waiting.items()):
        levels[level].write(sorted(runs, key=lambda run: run.first), encoder.empty, target)


def _write(file: Path, variables: list[OutputVariable], source: TileSource) -> list[Path]:
    encoder, view, share = _Encoder(variables), source.view, 1.0
    layout = tiff_layout.Layout(encoder.tags(view, source.dataset.attrs), view.shape, encoder.bands, encoder.dtype)
    with source.create(file, in_order=True) as target:
        target.append(layout.head())  # keeps its place, until the tiles' offsets are known
        if len(layout.levels) > 1:
            with tempfile.NamedTemporaryFile(dir=file.parent) as scratch:
                _write_overviews(encoder, source, layout.levels, target, scratch)
            share -= _OVERVIEWS_SHARE
        windows, full = occupied_windows(variables, view, TILE, TILE), layout.levels[0]
        tiles = source.each(variables, windows, partial(encoder.pack, levels=len(layout.levels)), share)
        full.write((_run_of(full, label, data) for label, (data,) in filter(None, tiles)), encoder.empty, target)
        target.put(0, layout.head())
    return [file]


def _tag(file: Location, name: str) -> str:
    """An item of GDAL's metadata, or nothing. In a large file it lies far from the start, past the tiles' offsets."""
    try:
        with tiff_files.opened(file) as tiff:
            return tiff.tags().get(name, "")
    except AvngError:  # no GeoTIFF, so not ours
        return ""


class GeoTiff(RasterFormat):
    suffixes = (".tif", ".tiff")
    holds_raw_geometry = holds_rotation = holds_planes_with_cube = False

    open = staticmethod(_open_image)
    write = staticmethod(_write)

    def recognises(self, where: Location, head: bytes | None) -> bool:
        return head is not None and head.startswith(_MARKS)

    def gdal_file(self, file: Location) -> Location:
        return file

    def check_size(self, file: Location, shape: tuple[int, int], bands: int, disk: Path | None) -> None:
        if (tiles := bands * math.ceil(shape[0] / TILE) * math.ceil(shape[1] / TILE)) > _MOST_TILES:
            raise AvngError(
                f"{file}: {bands:,} bands of {shape[0]:,} x {shape[1]:,} pixels are {tiles:,} tiles, over a GeoTIFF's "
                f"limit of {_MOST_TILES:,}; write fewer bands, a box or a .zarr"
            )

    def seems_edited(self, file: Location) -> bool:
        return tiff_layout.UNEDITED.encode() not in outputs.head(file, _LAYOUT_WITHIN_BYTES)

    def is_export(self, file: Location) -> bool:
        return _tag(file, "source").startswith(SOFTWARE)

    def is_map(self, file: Location) -> bool:
        return maps.MADE_BY in _tag(file, "history")


FORMATS = (GeoTiff(),)
