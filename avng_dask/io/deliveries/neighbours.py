"""The files beside a named one. Where its folder may not be listed, they are sought under their usual names."""

from __future__ import annotations

import logging
import re
from typing import NamedTuple

from avng_dask.errors import RefusedError
from avng_dask.io import naming
from avng_dask.io.location import Entry, Location
from avng_dask.io.location.backend import in_parallel

log = logging.getLogger(__name__)

_DATA_SUFFIXES = ("", ".img", ".bin", ".dat", ".bil", ".bip", ".bsq", ".raw")
_COMPANIONS = ("obs", "obs_ort", "loc", "loc_ort", "igm", "glt", "ort_igm", "ort_glt")
_RADIANCE_ENDING = re.compile(r"(_sc\d\d)?(_ort)?_(img|rdn|radiance|rad)$", re.I)


class Neighbours(NamedTuple):
    files: dict[str, Entry]
    unseen: str | None = None
    """Why there may be others."""


def beside(file: Location, *, with_companions: bool) -> Neighbours:
    try:
        listed = file.parent.files(depth=1)
    except PermissionError as refusal:
        unseen = str(refusal)
    else:
        if file.is_local or file.name in listed or not file.visible_entry():
            return Neighbours(listed)
        unseen = f"{file.parent}: the server does not list it"
    stem = naming.stem(file.name)
    found = _visible(file.parent, [file.name, *_headers(file.name)])
    if with_companions:
        found |= _visible(file.parent, _companion_names(stem))
    for header in [name for name in found if naming.is_header(name)]:
        if header == file.name or naming.stem(header) != stem:
            found |= _visible(file.parent, [naming.stem(header) + suffix for suffix in _DATA_SUFFIXES])
    if not found:
        file.entry()  # raises the refusal of this very file, if there is one
    return Neighbours(found, unseen)


def _visible(folder: Location, names: list[str]) -> dict[str, Entry]:
    entries = in_parallel(Location.visible_entry, [folder / name for name in names])
    return {name: entry for name, entry in zip(names, entries, strict=True) if entry}


def _headers(name: str) -> list[str]:
    return [] if naming.is_header(name) or naming.is_netcdf(name) else [f"{name}.hdr", f"{naming.stem(name)}.hdr"]


def _companion_names(stem: str) -> list[str]:
    """Headers, NetCDF files and gain files, as JPL names them for radiance with this stem."""
    if naming.is_netcdf(stem):
        return [re.sub(r"RDN(?=\.nc$)", "OBS", stem), re.sub(r"rdn(?=\.nc$)", "obs", stem)]
    base = _RADIANCE_ENDING.sub("", stem)
    return [f"{base}_{kind}.hdr" for kind in _COMPANIONS] + [f"{base}_gain", f"{base}.gain"]


class OptionalFolder(Location):
    """The folder of a named file, where field files may lie too. Naming a file must need no right to list."""

    def __truediv__(self, name: str) -> Location:
        return OptionalFolder(super().__truediv__(name).url)

    def files(self, depth: int | None = None) -> dict[str, Entry]:
        try:
            return super().files(depth)
        except RefusedError:
            log.info("%s: cannot be listed, so no field files are taken from it", self)
            return {}
