"""The files that a map is written to. A map may replace an earlier map, and nothing else."""

from __future__ import annotations

from codecs import BOM_UTF8
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from avng_dask.errors import AvngError
from avng_dask.exports import replacing
from avng_dask.exports.export import writer_for
from avng_dask.raster import maps
from avng_dask.raster.formats import envi_writer
from avng_dask.storage.location import Location

SOFTWARE_MARK = b"avng-dask"
"""Near the start of every picture and report."""


def suffix(file: Location) -> str:
    return PurePosixPath(file.name).suffix.lower()


def check_is_no_input(files: Iterable[Location], inputs: Iterable[Location]) -> None:
    def real(place: Location) -> str:
        return str(Path(place.url).resolve()) if place.is_local else place.url

    for given in inputs:
        for file in files:
            if real(file) == real(given) or real(given).startswith(f"{real(file)}/"):
                raise AvngError(f"{file}: is one of the inputs; choose another name")


def _is_free(file: Location, is_ours: Callable[[Location], bool]) -> bool:
    entry = file.visible_entry()
    return is_ours(file) if entry and entry.size else not (file.is_local and file.is_folder())


def _is_marked(file: Location) -> bool:
    return SOFTWARE_MARK in replacing.head(file)[:4096]


def _is_earlier_map(file: Location) -> bool:
    if suffix(file) == ".nc":
        return maps.MADE_BY in replacing.netcdf_attribute(file, "history")
    return maps.MADE_BY.encode() in replacing.head(file)


def _refusal(file: Location) -> AvngError:
    return AvngError(f"{file}: is there already, and is no earlier map; choose another name, or remove it")


def _beside(file: Location, ending: str) -> Location:
    """After the map's stem, or after its whole name if a file of the user's has that one."""
    for stem in (PurePosixPath(file.name).stem, file.name):
        if _is_free(candidate := file.parent / f"{stem}{ending}", _is_marked):
            return candidate
    raise _refusal(candidate)


def check_table_is_free(file: Location, first_title: str) -> None:
    """A table of ours is known by the title of its first column."""
    if not _is_free(file, lambda _: replacing.head(file).removeprefix(BOM_UTF8).startswith(f"{first_title},".encode())):
        raise AvngError(f"{file}: is there already, and is no earlier table of ours; choose another name, or remove it")


def _check_raster(file: Location, inputs: tuple[Location, ...]) -> None:
    parts = [file]
    if suffix(file) == ".hdr":
        parts.append(file.parent / envi_writer.data_file(Path(file.name)).name)
    check_is_no_input(parts, inputs)
    is_ours = file.visible_entry() is not None and _is_earlier_map(file)  # a data file is known by its header
    for part in parts:
        if not _is_free(part, lambda _: is_ours):
            raise _refusal(part)


@dataclass(frozen=True)
class Targets:
    file: Location
    picture: Location
    report: Location

    @classmethod
    def of(cls, file: Location, inputs: tuple[Location, ...]) -> Targets:
        """Refuses before any work is done."""
        if suffix(file) != ".zarr" and writer_for(file) is None:
            raise AvngError(f"{file}: the suffix must be .zarr, .tif, .hdr or .nc")
        file.check_can_be_written()
        if suffix(file) == ".zarr":
            check_is_no_input([file], inputs)
            if file.visible_entry() or (not maps.is_ours(file) and file.files()):
                raise _refusal(file)
        else:
            for raster in (file, maps.planes_file(file)) if suffix(file) != ".nc" else (file,):
                _check_raster(raster, inputs)
        if suffix(file) == ".hdr":
            _check_raster(file.parent / envi_writer.loc_header(Path(file.name)).name, inputs)
        return cls(file, _beside(file, ".png"), _beside(file, ".report.json"))
