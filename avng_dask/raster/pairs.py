"""The files beside a named one. Where its folder may not be listed, they are sought by name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from avng_dask.storage import naming
from avng_dask.storage.backend import Entry, in_parallel
from avng_dask.storage.location import Location

_DATA_SUFFIXES = ("", ".img", ".bin", ".dat", ".bil", ".bip", ".bsq", ".raw")


class Neighbours(NamedTuple):
    files: dict[str, Entry]
    unseen: str | None = None
    """Why the folder could not be listed, and so may hold others."""


def beside(file: Location, likely: Sequence[str] = ()) -> Neighbours:
    """The files in the folder of `file`, by name.

    Without a listing they are `file`, those of the `likely` names that exist, and the other half of each ENVI pair.
    """
    folder = file.parent
    try:
        listed = folder.files(depth=1)
    except PermissionError as refusal:
        unseen = str(refusal)
    else:
        if file.is_local or file.name in listed or not file.visible_entry():
            return Neighbours(listed)
        unseen = f"{folder}: the server does not list it"
    own_headers = _headers(file.name)
    found = _visible(folder, [file.name, *own_headers, *likely])
    stems = [naming.stem(name) for name in found if naming.is_header(name) and name not in own_headers]
    found |= _visible(folder, [stem + suffix for stem in stems for suffix in _DATA_SUFFIXES])
    if not found:
        file.entry()  # raises the refusal of this very file, if there is one
    return Neighbours(found, unseen)


def _visible(folder: Location, names: list[str]) -> dict[str, Entry]:
    names = list(dict.fromkeys(names))
    entries = in_parallel(Location.visible_entry, [folder / name for name in names])
    return {name: entry for name, entry in zip(names, entries, strict=True) if entry}


def _headers(name: str) -> list[str]:
    return [] if naming.is_header(name) or naming.is_hdf5(name) else [f"{name}.hdr", f"{naming.stem(name)}.hdr"]
