"""The maps that the analysis verbs write: their attributes, their marks and their files."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from avng_dask.raster.products import layout
from avng_dask.raster.zarr import Manifest
from avng_dask.storage import outputs
from avng_dask.storage.location import Location
from avng_dask.storage.nesting import parse_json
from avng_dask.version import __version__

FORMAT_VERSION = 1
MADE_BY = "Made by `avng "
"""Starts the history of a map, in every format."""
COLOUR_TABLE = "colour_table"
"""The attribute with a colour for each code from 0, of a raster that names no classes."""
PROVENANCE = "avng_provenance"
"""The attribute, in every format, that holds `provenance.Provenance` as JSON."""
_HISTORY = re.compile(MADE_BY.encode() + rb"(\w+)`")
_LEVEL = "map"
_MARK = ".avng"


def attributes(title: str, verb: str) -> dict[str, Any]:
    """The global attributes of a map that the command `verb` made."""
    return {
        "Conventions": "CF-1.10",
        "title": title,
        "source": f"avng-dask {__version__}",
        "history": f"{MADE_BY}{verb}` of avng-dask {__version__}",  # no time, so that a rerun has the same bytes
        "avng_level": _LEVEL,
        "format_version": FORMAT_VERSION,
    }


def classes(attrs: Mapping[str, Any], variable: str = "a map") -> dict[int, str]:
    """The name of each code. `class_names` has them exactly, as CF's meanings can hold no spaces."""
    codes = [int(code) for code in np.ravel(attrs["flag_values"])]
    exact = attrs.get("class_names")
    names = parse_json(exact, f"the class_names of {variable}") if isinstance(exact, str) else exact
    names = names if isinstance(names, list) else str(attrs.get("flag_meanings", "")).split()
    return dict(zip(codes, names if len(names) == len(codes) else map(str, codes), strict=True))


def planes_file(file: Location) -> Location:
    """The second file of the map `file`, for a format that cannot hold planes together with a cube's bands."""
    path = PurePosixPath(file.name)
    return file.parent / f"{path.stem}_layers{path.suffix}"


def is_map(attrs: Mapping[str, Any]) -> bool:
    return attrs.get("avng_level") == _LEVEL


def verb_in(file: Location) -> str | None:
    """The command that made the map `file`, if its history lies near the start of the file."""
    found = _HISTORY.search(outputs.head(file if file.visible_entry() else file / "zarr.json"))
    return found[1].decode() if found else None


def begin(where: Location) -> Manifest:
    """Marks the store as ours before any chunk. Its chunks can then be read strictly."""
    return where.write_many([(_MARK, b"A map by avng-dask.\n")])


def is_ours(where: Location) -> bool:
    """Whether `begin` marked this store. A copy that another tool saved has our attributes, but no mark."""
    return (where / _MARK).entry() is not None


def check_format(where: Location, attrs: dict[str, Any]) -> None:
    layout.check_format(where, attrs, _LEVEL, FORMAT_VERSION)
