"""ENVI: a flat binary cube in any interleave, with a text header beside it."""

from __future__ import annotations

import json
import re
import shutil
import textwrap
import zlib
from base64 import b64decode, b64encode
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.nodata import FILL
from avng_dask.raster import contents, maps
from avng_dask.raster.decoding import Packing
from avng_dask.raster.envi_header import ENVI_TYPES, Header, format_header
from avng_dask.raster.formats.base import RasterFormat
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION, FileReader, FileVariable, Image, ImageVariable, as_slice, tile_for
from avng_dask.raster.line import check_shape
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.pairs import beside
from avng_dask.raster.wavelengths import StatedBands, band_centres
from avng_dask.raster.writing import TILE, OutputVariable, Packed, Tile, TileSource
from avng_dask.storage import naming, outputs
from avng_dask.storage.backend import Entry
from avng_dask.storage.location import Location
from avng_dask.storage.text import HEADER_BYTES, read_limited

_LONGEST_SKIP = 8  # bands between two wanted ones that are cheaper read than sought past, over a network
_ROWS_FOR_BYTE_ORDER = 5
_MOST_ABSURD = 100  # the size of one value's logarithm, past which it counts no further
_MOST_PROVENANCE_BYTES = 2**26
_WIDEST_WINDOW = 4 * TILE  # a wider image is written in pieces of rows
_REFLECTANCE = "data reflectance"
_LOC_ENDING = "_loc.hdr"
_OUR_DESCRIPTION = re.compile(rb"^description = \{[^}]*urface reflectance of [^}]*; avng-dask ", re.MULTILINE)
_UNSIGNED_LOC = b"band names = {longitude, latitude, elevation}"


def _runs(index: np.ndarray, longest_skip: int) -> list[tuple[int, int]]:
    """The start and stop of each stretch of `index` that has no longer gap than `longest_skip`."""
    breaks = np.flatnonzero(np.diff(index) > longest_skip + 1)
    return list(zip(index[np.r_[0, breaks + 1]].tolist(), (index[np.r_[breaks, -1]] + 1).tolist(), strict=True))


@dataclass(frozen=True)
class EnviReader(FileReader):
    """Reads a data file. It seeks past the bands that are not wanted, unless they are interleaved by pixel."""

    dtype: np.dtype
    interleave: str
    header_bytes: int
    """Before the first value in the data file."""

    @property
    def has_rows_apart(self) -> bool:
        return self.interleave != "bsq"

    def _offset(self, band_rows: int) -> int:
        """Of the value that follows so many rows of one band."""
        return self.header_bytes + band_rows * self.shape[2] * self.dtype.itemsize

    def row_offset(self, row: int, dtype: np.dtype) -> int | None:
        return self._offset(row * self.shape[1]) if self.interleave == "bil" and self.dtype == dtype else None

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        lines, bands, samples = self.shape
        start, height = window.rows.start, window.shape[0]
        if self.interleave == "bsq":
            planes = np.empty((len(index), height, samples), self.dtype)
            offsets = (self._offset(band * lines + start) for band in index.tolist())
            self.file.read_into(zip(offsets, planes, strict=True))
            return planes[..., window.columns]
        if self.interleave == "bip":
            spectra = np.empty((height, samples, bands), self.dtype)
            self.file.read_into([(self._offset(start * bands), spectra)])
            return np.moveaxis(spectra[:, window.columns, as_slice(index)], -1, 0)
        return self._by_line(start, height, index)[..., window.columns].transpose(1, 0, 2)

    def _by_line(self, start: int, height: int, index: np.ndarray) -> np.ndarray:
        """(row, band, column) of a BIL file."""
        _, bands, samples = self.shape
        runs = _runs(index, 0 if self.file.is_local else _LONGEST_SKIP)
        held = np.concatenate([np.arange(*run) for run in runs])
        rows = np.empty((height, len(held), samples), self.dtype)
        if len(held) == bands:
            self.file.read_into([(self._offset(start * bands), rows)])
        else:
            places = np.searchsorted(held, [low for low, _ in runs]).tolist()
            self.file.read_into(
                (self._offset((start + row) * bands + low), rows[row, at : at + high - low])
                for row in range(height)
                for (low, high), at in zip(runs, places, strict=True)
            )
        return rows if len(held) == len(index) else rows[:, np.searchsorted(held, index)]


def _reader(header: Header, file: Location, size: int) -> EnviReader:
    """Raises unless the header describes a cube that we can read, of just `size` bytes."""
    shape = header.integer("lines"), header.integer("bands"), header.integer("samples")
    check_shape(header.name, *shape)
    if header.integer("data type") not in ENVI_TYPES:
        raise header.error(f"data type {header.integer('data type')} is not a real number type")
    if header.integer("byte order", 0) > 1:
        raise header.error("'byte order' must be 0 or 1")
    if header.integer("file compression", 0):
        raise header.error("the data file is compressed; unpack it first")
    interleave = header.fields.get("interleave", "").lower()
    if interleave not in ("bil", "bip", "bsq"):
        raise header.error("'interleave' must be bil, bip or bsq")
    dtype = np.dtype("<>"[header.integer("byte order", 0)] + ENVI_TYPES[header.integer("data type")])
    offset = header.integer("header offset", 0)
    expected = offset + shape[0] * shape[1] * shape[2] * dtype.itemsize
    if size < expected:
        raise IncompleteError(f"{file}: cut off: {size:,} bytes, where its header describes {expected:,}")
    if size > expected:
        raise AvngError(f"{file}: {size:,} bytes, where its header describes only {expected:,}")
    return EnviReader(file, shape, dtype, interleave, offset)


def _with_likelier_byte_order(reader: EnviReader) -> EnviReader:
    """For a header that does not say: swapped bytes make numbers of absurd size."""
    rows = np.unique(np.linspace(0, reader.shape[0] - 1, _ROWS_FOR_BYTE_ORDER).astype(int))

    def absurdity(candidate: EnviReader) -> float:
        with np.errstate(all="ignore"):
            values = np.concatenate([FileVariable("", candidate).read_rows(row, row + 1) for row in rows])
            return float(np.nansum(np.minimum(abs(np.log(abs(values[values != 0]))), _MOST_ABSURD)))

    return min(reader, replace(reader, dtype=reader.dtype.newbyteorder()), key=absurdity)


def _packing(header: Header, prefix: str = "data") -> Packing:
    """With the gains and offsets whose keys start with `prefix`."""
    gains, offsets = (header.per_band(f"{prefix} {kind} values") for kind in ("gain", "offset"))
    ignore = header.fields.get("data ignore value")
    return Packing(
        1.0 if gains is None or (gains == 1).all() else gains,
        0.0 if offsets is None or not offsets.any() else offsets,
        None if ignore is None else header.number("data ignore value", ignore),
    )


def _image_packing(header: Header) -> Packing:
    """Reflectance gains turn the stored values straight into reflectance. Plain gains beside them are for radiance."""
    if (to_reflectance := _packing(header, _REFLECTANCE)).is_scaled:
        return to_reflectance
    divisor = header.number("reflectance scale factor", header.fields.get("reflectance scale factor", "1"))
    if not 0 < divisor < np.inf:
        raise header.error("'reflectance scale factor' must be above zero")
    return _packing(header).divided_by(divisor)


def _units(header: Header) -> dict[str, str]:
    """As attributes. Where reflectance gains apply, the stated units are those of the radiance that is not read."""
    is_stated = "data units" in header.fields and not _packing(header, _REFLECTANCE).is_scaled
    return {"units": header.fields["data units"]} if is_stated else {}


def data_variable(header: Header, file: Location, size: int) -> FileVariable:
    """All the bands of the data `file`, of `size` bytes, with the gains, offsets and no-data value of its header."""
    reader, packing = _reader(header, file, size), _packing(header)
    if "byte order" not in header.fields:
        reader = _with_likelier_byte_order(reader)
    return FileVariable(file.name, reader, packing, is_integer=reader.dtype.kind != "f")


class EnviPair(NamedTuple):
    header: Header
    variable: FileVariable
    names: tuple[str, str]
    """Of the data file and the header, relative to the folder that was searched."""


def _header_name(name: str, pair: Collection[str]) -> str:
    return f"{name}.hdr" if f"{name}.hdr" in pair else min(sorted(filter(naming.is_header, pair)), key=len)


def read_header(root: Location, name: str, pair: Collection[str]) -> Header:
    """The header of the file `name`. `pair` names the files with its stem, and one of them is a header."""
    file = root / _header_name(name, pair)
    return Header.parse(read_limited(file, HEADER_BYTES), str(file))


def open_pair(root: Location, name: str, files: Mapping[str, Entry] | None = None) -> EnviPair:
    """Opens a header and its data file, given the `name` of either. `files` lists `root`, if that is known already."""
    files = beside(root / name).files if files is None else files
    pair = sorted(other for other in files if naming.stem(other) == naming.stem(name))
    headers = [other for other in pair if naming.is_header(other)]
    data = [other for other in pair if not naming.is_header(other)]
    if not pair:
        raise AvngError(f"{root / name}: no such file")
    if not headers:
        raise IncompleteError(f"{root / data[0]}: its header (.hdr) is missing")
    if not data:
        raise IncompleteError(f"{root / headers[0]}: its data file is missing")
    if len(data) > 1 and name not in data:
        raise AvngError(f"{root / headers[0]}: has {len(data)} data files for one header ({', '.join(data[:4])})")
    data_name = name if name in data else data[0]
    header = read_header(root, data_name, pair)
    variable = data_variable(header, root / data_name, files[data_name].size)
    return EnviPair(header, variable, (data_name, _header_name(data_name, pair)))


def _classes(header: Header) -> dict[str, Any]:
    """The attributes of an ENVI classification."""
    names = header.items("class names")
    if len(names) > (count := header.integer("classes", len(names))):
        raise header.error(f"'class names' has {len(names)} names for {count} classes; does a name hold a comma?")
    if not names:
        return {}
    attrs = {"flag_values": list(range(len(names))), "class_names": json.dumps(names)}
    levels = [int(level) for level in header.items("class lookup") if level.isdecimal() and int(level) <= 255]
    if len(levels) == len(header.items("class lookup")) >= 3 * len(names):  # a faulty one costs only its colours
        attrs["flag_colours"] = " ".join(f"#{bytes(levels[3 * at : 3 * at + 3]).hex()}" for at in range(len(names)))
    return attrs


def _stated_bands(header: Header) -> StatedBands | None:
    centres, good = band_centres(header), header.per_band("bbl")
    if centres is None:
        return None
    return StatedBands(centres, header.per_band("fwhm"), None if good is None else good != 0)


def _positions(header_file: Location, frame: Frame) -> dict[str, ImageVariable]:
    """Longitude and latitude, from the loc cube that comes with our own files in raw geometry."""
    loc = header_file.parent / _loc_name(header_file.name)
    if frame.grid or not loc.visible_entry():
        return {}
    header, cube, _ = open_pair(loc.parent, loc.name)
    if tuple(header.items("band names")[:2]) != POSITION or cube.shape[::2] != frame.shape:
        return {}
    packing = Packing(fill=cube.packing.fill, dtype=np.float64)
    return {name: ImageVariable(name, cube.reader, packing, first=band) for band, name in enumerate(POSITION)}


def _open_image(file: Location) -> Image:
    header, cube, names = open_pair(file.parent, file.name)
    lines, count, samples = cube.shape
    packing, attrs, bands = _image_packing(header), _classes(header) | _units(header), _stated_bands(header)
    whole = ImageVariable("reflectance", cube.reader, packing, attrs, bands, is_integer=cube.is_integer)
    frame = Frame(str(file), lines, samples, tile_for(lines, samples, by_rows=True), MapGrid.from_header(header))
    described = header.fields.get(contents.KEY.replace("_", " "))
    variables = contents.variables_in_bands(whole, count, header.items("band names"), described, str(file))
    data_file, header_file = (file.parent / name for name in names)
    return Image(frame, variables | _positions(header_file, frame), _provenance(header), (data_file, header_file))


def _provenance(header: Header) -> dict[str, str]:
    if not (packed := "".join(header.items(maps.PROVENANCE.replace("_", " ")))):
        return {}
    try:
        return {maps.PROVENANCE: zlib.decompressobj().decompress(b64decode(packed), _MOST_PROVENANCE_BYTES).decode()}
    except (ValueError, zlib.error):
        return {}  # an editor has cut it, which leaves the pixels as good as they were


def _packed(provenance: str) -> str:
    """A header holds no braces and is read whole, and GDAL gives up on one with a very long line."""
    return "{" + ",\n ".join(textwrap.wrap(b64encode(zlib.compress(provenance.encode())).decode(), 100)) + "}"


def _data_name(header_name: str) -> str:
    """Of the data file that we write with this header."""
    stem = Path(header_name).stem
    return stem if stem.lower().endswith((".img", ".bin", ".dat", ".bsq")) else f"{stem}.img"


def _loc_name(header_name: str) -> str:
    return Path(header_name).stem + _LOC_ENDING


def _write_cube(
    file: Path, variables: list[OutputVariable], source: TileSource, dtype: str, fields: dict[str, Any], share: float
) -> list[Path]:
    """A band-sequential cube of physical values, and its header `file`, which gains `fields`."""
    data, view = file.with_name(_data_name(file.name)), source.view
    lines, samples = view.shape
    count = sum(variable.count for variable in variables)
    fill = FILL if np.dtype(dtype).kind == "f" else variables[0].fill
    converters = {variable.name: variable.converter(np.dtype(dtype), fill) for variable in variables}
    value_bytes = np.dtype(dtype).itemsize

    def convert(tile: Tile) -> Packed:
        planes = map(converters[tile.variable.name], tile.values)
        return Packed((tile.first_band, tile.window), [np.ascontiguousarray(plane).data.cast("B") for plane in planes])

    with source.create(data) as target:
        if view.lookup:  # it has windows with no pixel of the source, for which no tile comes
            target.fill(count * lines * samples * value_bytes, np.array(fill, dtype).tobytes())
        windows = view.windows(TILE, _WIDEST_WINDOW if view.lookup else samples)
        for (first_band, window), planes in source.each(variables, windows, convert, share):
            for band, plane in enumerate(planes, first_band):
                first_value = (band * lines + window.rows.start) * samples + window.columns.start
                target.put(first_value * value_bytes, plane, window.shape[0], samples * value_bytes)
    placed = view.grid.header_fields() if view.grid else {}
    header = format_header((lines, count, samples), dtype, "bsq", {"data ignore value": fill} | placed | fields)
    file.write_text(header, encoding="utf-8")
    return [data, file]


def _in_header(text: str) -> str:
    """ENVI's lists have no escapes. The exact names are kept under `contents.KEY`."""
    return " ".join(re.sub(r"[,;{}]", " ", text).split()) or "-"


def _description(attrs: Mapping[Any, Any], content: str) -> list[str]:
    """The header's description, which also marks the file as ours."""
    return [f"{_in_header(attrs['title'])}: {content}; {attrs['source']}; {attrs.get('history', '')}"]


def _classification(variable: OutputVariable) -> dict[str, Any]:
    """ENVI lists a name and a colour for every code from 0."""
    colours = variable.colours
    if not colours or variable.dtype != np.uint8:
        return {}
    names = maps.classes(variable.attrs)
    codes = range(max(colours) + 1)
    return {
        "file type": "ENVI Classification",
        "classes": len(codes),
        "class names": [_in_header(names.get(code, "unused")) for code in codes],
        "class lookup": [level for code in codes for level in colours.get(code, (0, 0, 0))],
    }


def _write(file: Path, variables: list[OutputVariable], source: TileSource) -> list[Path]:
    """Raw geometry has no map info, so it comes with a loc cube, from which ENVI builds a GLT."""
    first, dataset, made, dtype = variables[0], source.dataset, [], "<f4"
    fields: dict[str, Any] = {"description": _description(dataset.attrs, " ".join(each.name for each in variables))}
    if bands := first.spectral_bands:
        fields |= {"wavelength units": "Nanometers", "wavelength": bands.wavelength, "fwhm": bands.fwhm}
        fields["bbl"] = bands.valid.astype(int)
    else:
        fields["band names"] = [_in_header(name) for variable in variables for name in variable.band_names]
    if len(variables) == 1 and first.is_coded:
        dtype = first.dtype.newbyteorder("<").str
        fields |= _classification(first)
    fields[contents.KEY] = contents.describe([variable.content for variable in variables])
    if maps.PROVENANCE in dataset.attrs:
        fields[maps.PROVENANCE] = _packed(dataset.attrs[maps.PROVENANCE])
    if source.view.grid is None and "longitude" in dataset.variables:
        names = [name for name in (*POSITION, "elevation") if name in dataset.variables]
        location = [OutputVariable.of(dataset, name) for name in names]
        loc_fields = {"description": _description(dataset.attrs, "location"), "band names": names}
        made = _write_cube(file.with_name(_loc_name(file.name)), location, source, "<f8", loc_fields, 0)
    return made + _write_cube(file, variables, source, dtype, fields, 1)


class Envi(RasterFormat):
    is_known_by_neighbour = True
    suffixes = (".hdr",)
    holds_planes_with_cube = False

    open = staticmethod(_open_image)
    write = staticmethod(_write)

    def recognises(self, where: Location, head: bytes | None) -> bool:
        if head is not None and naming.is_header(where.name):
            return True
        stems = {where.name, naming.stem(where.name)}
        return any((where.parent / f"{stem}{end}").visible_entry() for stem in stems for end in (".hdr", ".HDR"))

    def gdal_file(self, file: Location) -> Location:
        return file.parent / _data_name(file.name)

    def can_state(self, grid: MapGrid) -> bool:
        return grid.fits_envi_header

    def check_size(self, file: Location, shape: tuple[int, int], bands: int, disk: Path | None) -> None:
        least = shape[0] * shape[1] * (bands * np.dtype("f4").itemsize if bands > 1 else 1)  # one band may be of bytes
        if disk and least > (free := shutil.disk_usage(disk).free):
            raise AvngError(
                f"{file}: ENVI stores every pixel, so it needs {least / 1e9:,.1f} GB or more, and the disk has "
                f"{free / 1e9:,.1f} GB free; write fewer bands, a box or a .zarr"
            )

    def files(self, file: Location, *, is_raw: bool) -> dict[Location, Location]:
        headers = [file, file.parent / _loc_name(file.name)] if is_raw else [file]
        return {part: header for header in headers for part in (header, file.parent / _data_name(header.name))}

    def is_export(self, file: Location) -> bool:
        text = outputs.head(file)
        if _OUR_DESCRIPTION.search(text):
            return True
        # Earlier releases gave the loc header no description, so it is known by the cube that it came with.
        if not (file.name.endswith(_LOC_ENDING) and _UNSIGNED_LOC in text):
            return False
        cube_text = outputs.head(file.parent / f"{file.name.removesuffix(_LOC_ENDING)}.hdr")
        return bool(_OUR_DESCRIPTION.search(cube_text)) and b"map info" not in cube_text


FORMATS = (Envi(),)
