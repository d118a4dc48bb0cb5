"""For a named file whose folder may not be listed."""

from __future__ import annotations

import logging
import re

from avng_dask.errors import RefusedError
from avng_dask.storage import naming
from avng_dask.storage.location import Entry, Location

log = logging.getLogger(__name__)

_COMPANIONS = ("obs", "obs_ort", "loc", "loc_ort", "igm", "glt", "ort_igm", "ort_glt")
_RADIANCE_ENDING = re.compile(r"(_sc\d\d)?(_ort)?_(img|rdn|radiance|rad)$", re.I)


def usual_companions(radiance: str) -> list[str]:
    """Headers, NetCDF files and gain files, as JPL names them for radiance of this name."""
    if naming.is_netcdf(radiance):
        return [re.sub(r"RDN(?=\.nc$)", "OBS", radiance), re.sub(r"rdn(?=\.nc$)", "obs", radiance)]
    base = _RADIANCE_ENDING.sub("", naming.stem(radiance))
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
