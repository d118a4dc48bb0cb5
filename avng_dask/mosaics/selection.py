"""The lines that a mosaic is asked for: products, maps and cubes by name, and those of an OUT in a box and dates."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePosixPath
from typing import Any

import xarray as xr

from avng_dask import flight_ids
from avng_dask.analysis.maps.opening import open_as_told
from avng_dask.errors import AvngError
from avng_dask.raster.image import Image
from avng_dask.raster.opening import is_image
from avng_dask.raster.products.selection import Selection
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location

_PARALLEL_READS = 8


def flight_id(image: Image) -> str | None:
    """The one that the image states, or else the one in its name."""
    stated = str(image.attrs.get("flight_id", ""))
    return stated if flight_ids.is_line_id(stated) else flight_ids.line_id(PurePosixPath(image.name).name)


def _within(given: Any, selection: Selection, pool: ThreadPoolExecutor) -> list[Any]:
    """The selected products of an OUT folder. Anything else stands for itself."""
    if isinstance(given, xr.Dataset | xr.DataArray):
        return [given]
    if not isinstance(given, str | os.PathLike | Location):
        raise AvngError(f"a mosaic takes locations and xarray objects, and no {type(given).__name__}")
    where = Location.of(given)
    if where.visible_entry() or is_image(where) or not where.is_folder():
        return [where]
    folders = sorted(where.folders(), key=lambda folder: folder.name)
    if not any(flight_ids.is_line_id(folder.name) for folder in folders):
        raise AvngError(f"{where}: is a folder, but no product, and holds none")
    return [folder for folder, taken in zip(folders, pool.map(selection.takes_product, folders), strict=True) if taken]


def open_lines(products: Any, selection: Selection, settings: AnalysisSettings) -> list[Image]:
    """Opens one input or several: locations or xarray objects. They keep their order, and each comes once."""
    is_one = isinstance(products, str | os.PathLike | Location | xr.Dataset | xr.DataArray)
    given = [products] if is_one else list(products)
    if not given:
        raise AvngError("a mosaic needs at least one product")
    with ThreadPoolExecutor(_PARALLEL_READS) as pool:
        sources = [source for each in given for source in _within(each, selection, pool)]
    images: dict[Any, Image] = {}
    for source in sources:
        image = open_as_told(source, settings)
        if selection.takes_date(flight_id(image), image.name):
            images.setdefault(image.run.folder if image.run else image.files or id(source), image)
    if not images:
        name = given[0] if isinstance(given[0], str | os.PathLike) else "the Dataset"
        raise AvngError(f"{name}: no published line lies within the box and dates")
    return list(images.values())


def line_names(images: Sequence[Image]) -> list[str]:
    """Flight ids, or else file names; numbered where they would be the same."""
    names = [flight_id(image) or (PurePosixPath(image.name).stem if image.files else "line") for image in images]
    counts = Counter(names)
    return [f"{name}_{n}" if counts[name] > 1 or name == "line" else name for n, name in enumerate(names, 1)]
