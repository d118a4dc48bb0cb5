"""What kind of file a name stands for."""

from __future__ import annotations

_ARCHIVE_SUFFIXES = (".tar.gz", ".tgz", ".tar", ".zip")
_DATA_SUFFIXES = (".img", ".bin", ".dat", ".bil", ".bip", ".bsq", ".raw")


def is_archive(name: str) -> bool:
    return name.lower().endswith(_ARCHIVE_SUFFIXES)


def is_header(name: str) -> bool:
    return name.lower().endswith(".hdr")


def is_netcdf(name: str) -> bool:
    return name.lower().endswith(".nc")


def is_hdf5(name: str) -> bool:
    """NetCDF-4 is HDF5 too."""
    return is_netcdf(name) or name.lower().endswith(".h5")


def is_hidden(path: str) -> bool:
    """Whether a search for inputs passes over it: dot files, the litter of macOS, and all inside a Zarr store."""
    return any(part.startswith(".") or part == "__MACOSX" or part.endswith(".zarr") for part in path.split("/"))


def stem(path: str) -> str:
    """What a header and its data file have in common."""
    if is_header(path):
        path = path[:-4]
    return path[:-4] if path.lower().endswith(_DATA_SUFFIXES) else path
