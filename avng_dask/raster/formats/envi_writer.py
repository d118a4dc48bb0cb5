# FORWARD
from pathlib import Path

from avng_dask.raster.formats.envi import _data_name, _loc_name


def data_file(header: Path) -> Path:
    return header.with_name(_data_name(header.name))


def loc_header(header: Path) -> Path:
    return header.with_name(_loc_name(header.name))
