"""An export may replace an earlier export, and nothing that could belong to a delivery."""

from __future__ import annotations

import re
from pathlib import Path

from avng_dask.errors import AvngError
from avng_dask.raster.formats import envi_writer
from avng_dask.storage import naming
from avng_dask.storage.location import Location

_SOFTWARE = b"avng-dask "
_HEAD_BYTES = 2**20
_OUR_DESCRIPTION = re.compile(rb"^description = \{[^}]*urface reflectance of [^}]*; avng-dask ", re.MULTILINE)
_UNSIGNED_LOC = b"band names = {longitude, latitude, elevation}"


def _holds_data(file: Location) -> bool:
    entry = file.entry()
    return entry is not None and entry.size > 0


def head(file: Location) -> bytes:
    if not file.entry():
        return b""
    with file.open() as stream:
        return stream.read(_HEAD_BYTES)


def _refusal(file: Location) -> AvngError:
    return AvngError(f"{file}: is there already, and is no earlier export; choose another name, or remove it")


def _check_pair(header: Location, is_ours: bool) -> None:
    """A data file is known by its header."""
    data = header.parent / envi_writer.data_file(Path(header.name)).name
    for file in () if is_ours else (header, data):
        if _holds_data(file):
            raise _refusal(file)


def check_envi(header: Location, *, with_loc: bool) -> None:
    text = head(header)
    is_ours = bool(_OUR_DESCRIPTION.search(text))
    _check_pair(header, is_ours)
    if with_loc:
        loc = header.parent / envi_writer.loc_header(Path(header.name)).name
        loc_text = head(loc)
        # Earlier releases gave the loc header no description.
        came_with_it = is_ours and b"map info" not in text and _UNSIGNED_LOC in loc_text
        _check_pair(loc, came_with_it or bool(_OUR_DESCRIPTION.search(loc_text)))


def netcdf_attribute(file: Location, name: str) -> str:
    import h5netcdf

    with file.open() as stream:
        try:
            with h5netcdf.File(stream, "r") as root:
                return str(root.attrs.get(name, ""))
        except (OSError, ValueError):  # not HDF5, so not ours
            return ""


def check_netcdf(file: Location) -> None:
    if _holds_data(file) and not netcdf_attribute(file, "source").startswith(_SOFTWARE.decode()):
        raise _refusal(file)


def check_geotiff(file: Location) -> None:
    """Deliveries hold GeoTIFFs only as quicklooks, which are named by their line."""
    if naming.line_id(file.name) and _holds_data(file) and _SOFTWARE not in head(file):
        raise _refusal(file)
