"""Finds the raster formats: every module of this package that has a `FORMATS` tuple."""

from __future__ import annotations

import pkgutil
from importlib import import_module
from pathlib import PurePosixPath

from avng_dask.errors import AvngError
from avng_dask.raster import formats
from avng_dask.raster.formats.base import RasterFormat
from avng_dask.storage.location import Location

_USUAL_SUFFIXES = (".zarr", ".tif", ".hdr", ".nc")  # in the order in which messages name them


def all_formats() -> list[RasterFormat]:
    """In the order in which they are asked whether they recognise a file."""
    modules = (import_module(f"{formats.__name__}.{found.name}") for found in pkgutil.iter_modules(formats.__path__))
    declared = [each for module in modules for each in getattr(module, "FORMATS", ())]
    return sorted(declared, key=lambda each: each.is_known_by_neighbour)


def format_to_write(file: Location) -> RasterFormat | None:
    """The format that the suffix of `file` asks for."""
    suffix = PurePosixPath(file.name).suffix.lower()
    return next((each for each in all_formats() if suffix in each.suffixes), None)


def output_format(file: Location, *, allows_store: bool = True) -> RasterFormat:
    """As `format_to_write`, but it raises, with the suffixes to choose from, if there is none."""
    found = format_to_write(file)
    if found and (allows_store or not found.is_store):
        return found
    known = [each.suffixes[0] for each in all_formats() if each.suffixes and (allows_store or not each.is_store)]
    *others, last = dict.fromkeys([*(suffix for suffix in _USUAL_SUFFIXES if suffix in known), *known])
    raise AvngError(f"{file}: the suffix must be {', '.join(others)} or {last}")
