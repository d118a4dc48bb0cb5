"""The map grid of a Dataset, from CF's grid mapping and its coordinates."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from avng_dask.errors import AvngError
from avng_dask.raster.mapgrid import WGS84, MapGrid, crs_text, transformer

_MAPPING_MARKS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
_UNEVEN_SHARE = 0.1  # of a pixel: float32 coordinates round by about this much


def _crs(dataset: xr.Dataset, mapping: xr.Variable | None, name: str) -> str | None:
    import pyproj

    try:
        if mapping is not None:
            return crs_text(pyproj.CRS.from_cf(mapping.attrs))
        return crs_text(pyproj.CRS(dataset.attrs["crs"])) if "crs" in dataset.attrs else None
    except (pyproj.exceptions.CRSError, KeyError):
        raise AvngError(f"{name}: its coordinate reference system is not readable") from None


def _edge_and_step(centres: np.ndarray, stated_step: float | None) -> tuple[float, float] | None:
    """None unless they are evenly spaced."""
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else stated_step
    if not step or abs(centres - centres[0] - step * np.arange(len(centres))).max() > _UNEVEN_SHARE * abs(step):
        return None
    step = stated_step if stated_step and np.isclose(step, stated_step, rtol=1e-7, atol=0) else step
    return float(centres[0] - step / 2), float(step)


def _agrees_with_positions(grid: MapGrid, dataset: xr.Dataset, row: Hashable, column: Hashable) -> bool:
    """A crop leaves the GeoTransform of the whole behind."""
    if not all(key in dataset.variables and dataset[key].ndim == 2 for key in ("longitude", "latitude")):
        return True
    middle = dataset.sizes[row] - 1
    longitude, latitude = (dataset.variables[key].isel({row: middle}).values for key in ("longitude", "latitude"))
    columns = np.flatnonzero(np.isfinite(longitude + latitude))
    found = grid.pixels(*transformer(WGS84, grid.crs).transform(longitude[columns], latitude[columns]))
    return bool(len(columns)) and bool(np.mean((found[0] == middle) & (found[1] == columns)) > 0.5)


def grid_of(dataset: xr.Dataset, row: Hashable, column: Hashable, name: str, *, may_be_cropped: bool) -> MapGrid | None:
    mappings = (each for each in dataset.variables.values() if not each.dims or each.size == 1)
    mapping = next((each for each in mappings if any(mark in each.attrs for mark in _MAPPING_MARKS)), None)
    has_axes = all(dim in dataset.variables and dataset[dim].dtype.kind in "fiu" for dim in (row, column))
    is_geographic = has_axes and str(row).lower().startswith("lat") and str(column).lower().startswith("lon")
    crs = _crs(dataset, mapping, name) or (WGS84 if is_geographic else None)
    if crs is None:
        return None
    stated = None
    if mapping is not None and "GeoTransform" in mapping.attrs:
        numbers = mapping.attrs["GeoTransform"]
        c, a, b, f, d, e = map(float, numbers.replace(",", " ").split() if isinstance(numbers, str) else numbers)
        stated = MapGrid(crs, (a, b, c, d, e, f))
        if b or d or not has_axes:
            return stated if not may_be_cropped or _agrees_with_positions(stated, dataset, row, column) else None
    if not has_axes:
        return None
    across = _edge_and_step(dataset[column].values.astype(float), stated.transform[0] if stated else None)
    down = _edge_and_step(dataset[row].values.astype(float), stated.transform[4] if stated else None)
    return MapGrid(crs, (across[1], 0.0, across[0], 0.0, down[1], down[0])) if across and down else None
