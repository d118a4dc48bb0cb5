"""An xarray Dataset as an Image: its axes, bands, packing and map grid. Zarr and NetCDF are opened this way too."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.errors import AvngError
from avng_dask.raster.decoding import PACKING_ATTRS, packing_in
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable, Reader, as_slice, tile_for
from avng_dask.raster.mapgrid import WGS84, MapGrid, crs_text, transformer
from avng_dask.raster.wavelengths import StatedBands

_ROW_DIMS = ("y", "northing", "lat", "latitude", "line", "lines", "row", "rows", "downtrack")
_COLUMN_DIMS = ("x", "easting", "lon", "longitude", "sample", "samples", "col", "column", "columns", "crosstrack")
_WAVELENGTH = re.compile(r"wave(length)?s?(_\w+)?|wls?|wvl|lambda|(band_)?cent(re|er)s?(_wavelength)?", re.IGNORECASE)
_WIDTH = re.compile(r"fwhms?|band_?widths?", re.IGNORECASE)
_GOOD = re.compile(r"good_(bands?|wavelengths?)|bbl", re.IGNORECASE)
_STACK_AXES = ("endmember", "target", "component")  # ours, which stay axes with one entry
_RENAMED = {"lon": "longitude", "lat": "latitude"}
_STORAGE = (*PACKING_ATTRS, "_CRS", "coordinates", "grid_mapping", "stored_chunks")
_MAPPING_MARKS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
_TRANSFORM_ATTRS = ("GeoTransform", "avng_geotransform")
_UNEVEN_SHARE = 0.1  # of a pixel: float32 coordinates round by about this much


class Dims(NamedTuple):
    """A variable's names for its layers, rows and columns. Any other dimension has one entry."""

    layer: Hashable | None
    row: Hashable
    column: Hashable

    def cut(self, variable: xr.Variable, window: Window, index: np.ndarray) -> xr.Variable:
        """The window of the layers `index`, still lazy, and with its axes in the variable's own order."""
        chosen: dict[Hashable, Any] = dict.fromkeys(variable.dims, 0)
        chosen |= {self.row: window.rows, self.column: window.columns}
        if self.layer is not None:
            chosen[self.layer] = as_slice(index)
        return variable.isel(chosen)

    def arranged(self, cut: xr.Variable) -> np.ndarray:
        """The values of `cut`, as (layer, row, column)."""
        values = cut.load().transpose(*(dim for dim in self if dim is not None)).values
        return values if self.layer is not None else values[None]


@dataclass(frozen=True)
class StoreReader(Reader):
    """Reads a variable that xarray indexes lazily, and that can be pickled."""

    variable: xr.Variable
    dims: Dims

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        return self.dims.arranged(self.dims.cut(self.variable, window, index))


class ObjectReader(StoreReader):
    """Reads the user's own array. A task is sent its window alone."""

    @property
    def is_lazy(self) -> bool:  # type: ignore[override]
        return self.variable.chunks is not None

    def later(self, window: Window, index: np.ndarray) -> Any:
        if not self.is_lazy:
            span = np.arange(index[0], index[-1] + 1)  # a view, where a choice of layers would be a copy
            part = StoreReader(self.dims.cut(self.variable, window, span), self.dims)
            return partial(part.stored, Window(slice(None), slice(None)), index - index[0])
        import dask

        cut = self.dims.cut(self.variable, window, index).transpose(*(dim for dim in self.dims if dim is not None))
        return dask.delayed(_held)(cut.data.reshape(len(index), *window.shape))


def _held(values: np.ndarray) -> Callable[[], np.ndarray]:
    return partial(np.asarray, values)


def _along(dataset: xr.Dataset, dim: Hashable, pattern: re.Pattern[str]) -> np.ndarray | None:
    """The numbers on `dim` alone whose name fits `pattern`."""
    for name, variable in dataset.variables.items():
        if variable.dims == (dim,) and variable.dtype.kind in "fiub" and pattern.fullmatch(str(name)):
            return variable.values.astype(float)
    return None


def _bands(dataset: xr.Dataset, dim: Hashable) -> StatedBands | None:
    wavelength = _along(dataset, dim, _WAVELENGTH)
    if wavelength is None and dim in dataset.variables and dataset[dim].dtype.kind in "fiu":
        values = dataset[dim].values.astype(float)
        is_counting = np.array_equal(values, np.arange(len(values)) + values[0]) and values[0] in (0, 1)
        wavelength = values if str(dim).lower() in ("band", "bands") and not is_counting else None
    if wavelength is None:
        return None
    fwhm, good = _along(dataset, dim, _WIDTH), _along(dataset, dim, _GOOD)
    if fwhm is None and dim != "wavelength" and (whole := _whole_axis(dataset, wavelength)):
        return whole
    return StatedBands(wavelength, fwhm, None if good is None else good != 0)


def _whole_axis(dataset: xr.Dataset, wavelength: np.ndarray) -> StatedBands | None:
    """L2 keeps the widths of Rrs's bands with those of reflectance."""
    every = _bands(dataset, "wavelength") if "wavelength" in dataset.dims else None
    if every is None or not np.isin(wavelength, every.wavelength).all():
        return None
    return every.subset(abs(every.wavelength - wavelength[:, None]).argmin(axis=1))


def _pixel_dims(dataset: xr.Dataset, name: str) -> tuple[Hashable, Hashable]:
    largest = max(dataset.data_vars.values(), key=lambda array: (array.size, array.ndim), default=None)
    dims = [] if largest is None else [dim for dim in largest.dims if _bands(dataset, dim) is None]
    by_name = {str(dim).lower(): dim for dim in dims}
    row, column = (
        next((by_name[known] for known in names if known in by_name), None) for names in (_ROW_DIMS, _COLUMN_DIMS)
    )
    if row is not None and column is not None:
        return row, column
    if len(dims) != 2:
        raise AvngError(f"{name}: cannot tell its rows and columns among {tuple(dims)}; name them 'y' and 'x'")
    return dims[0], dims[1]


def _labels(dataset: xr.Dataset, dim: Hashable) -> tuple[str, ...]:
    if dim not in dataset.variables:
        return tuple(str(number + 1) for number in range(dataset.sizes[dim]))
    return tuple(label.decode() if isinstance(label, bytes) else str(label) for label in dataset[dim].values.tolist())


def _crs(dataset: xr.Dataset, mapping: xr.Variable | None, name: str) -> str | None:
    import pyproj

    try:
        if mapping is not None:
            return crs_text(pyproj.CRS.from_cf(mapping.attrs))
        return crs_text(pyproj.CRS(dataset.attrs["crs"])) if "crs" in dataset.attrs else None
    except (pyproj.exceptions.CRSError, KeyError):
        raise AvngError(f"{name}: its coordinate reference system is not readable") from None


def _edge_and_step(centres: np.ndarray, stated_step: float | None) -> tuple[float, float] | None:
    """The outer edge of the first pixel, and the pixel size; None unless `centres` are evenly spaced."""
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else stated_step
    if not step or abs(centres - centres[0] - step * np.arange(len(centres))).max() > _UNEVEN_SHARE * abs(step):
        return None
    step = stated_step if stated_step and np.isclose(step, stated_step, rtol=1e-7, atol=0) else step
    return float(centres[0] - step / 2), float(step)


def _agrees_with_positions(grid: MapGrid, dataset: xr.Dataset, row: Hashable, column: Hashable) -> bool:
    """Whether the last row lies where `grid` says. A crop keeps the GeoTransform of the whole, which is then wrong."""
    if not all(key in dataset.variables and dataset[key].ndim == 2 for key in ("longitude", "latitude")):
        return True
    last = dataset.sizes[row] - 1
    longitude, latitude = (dataset.variables[key].isel({row: last}).values for key in ("longitude", "latitude"))
    columns = np.flatnonzero(np.isfinite(longitude + latitude))
    found = grid.pixels(*transformer(WGS84, grid.crs).transform(longitude[columns], latitude[columns]))
    return bool(len(columns)) and bool(np.mean((found[0] == last) & (found[1] == columns)) > 0.5)


def _grid(dataset: xr.Dataset, row: Hashable, column: Hashable, name: str, *, may_be_cropped: bool) -> MapGrid | None:
    """From CF's grid mapping with the coordinates, or with GDAL's GeoTransform if the grid is rotated."""
    mappings = (each for each in dataset.variables.values() if not each.dims or each.size == 1)
    mapping = next((each for each in mappings if any(mark in each.attrs for mark in _MAPPING_MARKS)), None)
    has_axes = all(dim in dataset.variables and dataset[dim].dtype.kind in "fiu" for dim in (row, column))
    is_geographic = has_axes and str(row).lower().startswith("lat") and str(column).lower().startswith("lon")
    crs = _crs(dataset, mapping, name) or (WGS84 if is_geographic else None)
    if crs is None:
        return None
    stated = None
    if mapping is not None and (key := next((key for key in _TRANSFORM_ATTRS if key in mapping.attrs), None)):
        numbers = mapping.attrs[key]
        c, a, b, f, d, e = map(float, numbers.replace(",", " ").split() if isinstance(numbers, str) else numbers)
        stated = MapGrid(crs, (a, b, c, d, e, f))
        if b or d or not has_axes:
            return stated if not may_be_cropped or _agrees_with_positions(stated, dataset, row, column) else None
    if not has_axes:
        return None
    across = _edge_and_step(dataset[column].values.astype(float), stated.transform[0] if stated else None)
    down = _edge_and_step(dataset[row].values.astype(float), stated.transform[4] if stated else None)
    return MapGrid(crs, (across[1], 0.0, across[0], 0.0, down[1], down[0])) if across and down else None


def variable_of(dataset: xr.Dataset, key: str, dims: Dims, reader: Reader) -> ImageVariable:
    """The variable `key`, with the bands or the labels of its layers."""
    variable, name = dataset.variables[key], _RENAMED.get(key, key)
    needs_float64 = name in _RENAMED.values() or (variable.dtype.kind in "iu" and variable.dtype.itemsize > 2)
    bands = None if dims.layer is None else _bands(dataset, dims.layer)
    return ImageVariable(
        name,
        reader,
        packing_in(variable.attrs, np.float64 if needs_float64 else np.float32),
        {attr: value for attr, value in variable.attrs.items() if attr not in _STORAGE},
        bands,
        None if dims.layer is None or bands else _labels(dataset, dims.layer),
        is_integer=variable.dtype.kind != "f",
    )


def image_of(dataset: xr.Dataset, name: str, reader: Callable[[str, Dims], Reader], *, may_be_cropped: bool) -> Image:
    """Every numeric variable on the pixels of `dataset`. `reader` makes a variable's reader, given its name."""
    row, column = _pixel_dims(dataset, name)
    lines, samples = dataset.sizes[row], dataset.sizes[column]
    if not lines * samples:
        raise AvngError(f"{name}: holds no pixel")
    variables = {}
    for key, variable in dataset.variables.items():
        others = [dim for dim in variable.dims if dim not in (row, column)]
        layers = [dim for dim in others if variable.sizes[dim] > 1 or _bands(dataset, dim) or dim in _STACK_AXES]
        if variable.ndim - len(others) < 2 or variable.dtype.kind not in "fiub":
            continue
        if len(layers) > 1:
            raise AvngError(f"{name}: {key!r} has the dimensions {variable.dims}; choose one image from it")
        dims = Dims(layers[0] if layers else None, row, column)
        found = variable_of(dataset, str(key), dims, reader(str(key), dims))
        variables[found.name] = found
    grid = _grid(dataset, row, column, name, may_be_cropped=may_be_cropped)
    axes = {own: dataset.variables[dim] for own, dim in (("y", row), ("x", column)) if dim in dataset.variables}
    axes = {own: xr.Variable(own, axis.values, axis.attrs) for own, axis in axes.items()}
    return Image(Frame(name, lines, samples, tile_for(lines, samples), grid), variables, dataset.attrs, axes=axes)


def open_object(source: xr.Dataset | xr.DataArray) -> Image:
    if isinstance(source, xr.DataArray):
        name = "the array" if source.name is None else f"the array {source.name!r}"
        source = source.to_dataset(name="values" if source.name is None else str(source.name))
    else:
        name = "the Dataset"
    return image_of(source, name, lambda key, dims: ObjectReader(source.variables[key], dims), may_be_cropped=True)
