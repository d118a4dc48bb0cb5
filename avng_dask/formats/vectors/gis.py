"""Shapefiles, GeoPackages and zip files. GDAL sees only a private copy of files whose first bytes were checked."""

from __future__ import annotations

import io
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

import shapely

from avng_dask.errors import AvngError
from avng_dask.formats.vectors.features import UNSTATED, Feature, Features, known_crs
from avng_dask.storage.location import Location
from avng_dask.storage.text import read_limited

MOST_BYTES = 256 * 2**20
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MARKS = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}

Parts = Mapping[str, bytes]
"""A file and its companions, by suffix."""


def suffix_of(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def chosen_layer(layers: Sequence[str], choice: str, name: str) -> str:
    if choice in layers or (len(layers) == 1 and not choice):
        return choice or layers[0]
    if not layers:
        raise AvngError(f"{name}: holds no shapes")
    cause = f"has no layer {choice[:60]!r}" if choice else "holds several layers"
    raise AvngError(f"{name}: {cause}; put #NAME after the file's name, for one of {', '.join(layers)[:200]}")


def shapefile_parts(file: Location) -> Parts:
    stem, parts = PurePosixPath(file.name).stem, {}
    for suffix in SHAPEFILE_PARTS:
        spellings = (file.parent / f"{stem}{ending}" for ending in (suffix, suffix.upper()))
        if found := next((part for part in spellings if part.visible_entry()), None):
            parts[suffix] = read_limited(found, MOST_BYTES)
    return parts


def zipped_names(archive: zipfile.ZipFile, suffixes: Sequence[str]) -> list[str]:
    """Without the shadows that macOS adds."""
    names = (name for name in archive.namelist() if not PurePosixPath(name).name.startswith("._"))
    return [name for name in names if suffix_of(name) in suffixes]


def unzipped(data: bytes, suffixes: Sequence[str], choice: str, name: str) -> tuple[str, Parts]:
    """The suffix of the one file of shapes in a zip file, and its parts."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = zipped_names(archive, suffixes)
        stems = [PurePosixPath(member).stem for member in members]
        layers = stems if len(set(stems)) == len(stems) else members
        main = PurePosixPath(members[layers.index(chosen_layer(layers, choice, name))])
        wanted = {str(main.with_suffix(suffix)).lower() for suffix in (main.suffix, *SHAPEFILE_PARTS)}
        parts = [member for member in archive.infolist() if member.filename.lower() in wanted]
        if sum(member.file_size for member in parts) > MOST_BYTES:
            raise AvngError(f"{name}: unpacks to more than the limit of {MOST_BYTES:,} bytes")
        return main.suffix.lower(), {suffix_of(member.filename): archive.read(member) for member in parts}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise AvngError(f"{name}: not a readable zip file: {error}") from None


def _read_layer(file: Path, choice: str, name: str) -> Features:
    import pyogrio

    layers = [str(layer) for layer, kind in pyogrio.list_layers(file) if kind]
    about, _, outlines, columns = pyogrio.raw.read(file, layer=chosen_layer(layers, choice, name), force_2d=True)
    features = [
        Feature(geometry, {title: column[row] for title, column in zip(about["fields"], columns, strict=True)})
        for row, geometry in enumerate(shapely.from_wkb(outlines))
    ]
    return Features(features, known_crs(about["crs"], name) if about["crs"] else UNSTATED)


def read_gis(suffix: str, parts: Parts, choice: str, name: str) -> Features:
    from pyogrio.errors import DataLayerError, DataSourceError

    kind = "Shapefile" if suffix == ".shp" else "GeoPackage"
    if not parts.get(suffix, b"").startswith(_MARKS[suffix]):
        raise AvngError(f"{name}: is no {kind}")
    if suffix == ".shp" and ".shx" not in parts:
        raise AvngError(f"{name}: its .shx file is missing; a Shapefile is its .shp, .shx, .dbf and .prj together")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for ending, data in parts.items():
            Path(folder, f"shapes{ending}").write_bytes(data)
        try:
            found = _read_layer(Path(folder, f"shapes{suffix}"), choice, name)
        except (DataSourceError, DataLayerError, shapely.errors.ShapelyError, UnicodeError) as error:
            raise AvngError(f"{name}: not a readable {kind}: {str(error).replace(folder, '')[:120]}") from None
    if suffix == ".shp" and len(parts[".shp"]) < 2 * int.from_bytes(parts[".shp"][24:28]):  # its length, in words
        raise AvngError(f"{name}: the file is cut off")
    if ".prj" in parts and parts[".prj"].strip() and found.crs == UNSTATED and b"LOCAL_CS" not in parts[".prj"]:
        raise AvngError(f"{name}: its .prj file is not a readable coordinate system")
    return found
