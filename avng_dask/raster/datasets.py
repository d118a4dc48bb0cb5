"""An xarray Dataset as an Image: its axes, bands, packing and map grid. Zarr and NetCDF are opened this way too."""

from __future__ import annotations

import gzip
import posixpath
import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.errors import AvngError, DamagedError
from avng_dask.raster import maps
from avng_dask.raster.cf_attributes import PACKING_ATTRS, packing_of
from avng_dask.raster.decoding import Packing, Undeclared
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable, Reader, as_slice, tile_for
from avng_dask.raster.mapgrid import WGS84, MapGrid, crs_text, transformer
from avng_dask.raster.stacking import stacked_cubes
from avng_dask.raster.wavelengths import (
    WAVELENGTH_FIELD,
    StatedBands,
    bands_in_attrs,
    bands_in_fields,
    centres_in_names,
    is_band_field,
    unless_band_numbers,
)

_ROW_DIMS = ("y", "northing", "lat", "latitude", "line", "lines", "row", "rows", "downtrack")
_COLUMN_DIMS = ("x", "easting", "lon", "longitude", "sample", "samples", "col", "column", "columns", "crosstrack")
_BAND_DIMS = ("band", "bands")
_STACK_AXES = ("endmember", "target", "component")  # ours, which stay axes with one entry
_RENAMED = {"lon": "longitude", "lat": "latitude"}
_STORAGE = (*PACKING_ATTRS, "_CRS", "coordinates", "grid_mapping", "stored_chunks")
_MAPPING_MARKS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
_TRANSFORM_ATTRS = ("GeoTransform", "avng_geotransform")
_CODEC_ERRORS = RuntimeError, ValueError, EOFError, zlib.error, gzip.BadGzipFile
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
    name: str | None = None
    """For errors, if it is read from a store."""

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        cut = self.dims.cut(self.variable, window, index)
        try:
            return self.dims.arranged(cut)
        except _CODEC_ERRORS:
            if self.name is None:
                raise
            raise DamagedError(f"{self.name} has a damaged chunk near line {window.rows.start}") from None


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


def _physical(dataset: xr.Dataset, key: Hashable, name: str) -> np.ndarray:
    """The values of a variable of one dimension. Coordinates and wavelengths can be packed, but not missing."""
    variable = dataset.variables[key]
    stated = packing_of(variable, f"{name}: {key!r}")
    packing = Packing(
        stated.scale, stated.offset, None, np.float64, Undeclared.NOTHING, integer_kind=stated.integer_kind
    )
    return packing.decode(variable.values[None, None], np.zeros(1, int))[0, 0]


def _centres_in_labels(dataset: xr.Dataset, dim: Hashable, name: str) -> np.ndarray | None:
    """From the coordinate of a dimension of bands. It may hold their names, or as in rioxarray their numbers."""
    if dim not in dataset.variables or not (str(dim).lower() in _BAND_DIMS or WAVELENGTH_FIELD.fullmatch(str(dim))):
        return None
    if dataset.variables[dim].dtype.kind not in "fiu":
        return centres_in_names(_labels(dataset, dim), name)
    values = _physical(dataset, dim, name)
    return values if dataset.variables[dim].attrs.get("units") == "nm" else unless_band_numbers(values, name)


def _bands(dataset: xr.Dataset, dim: Hashable, name: str) -> StatedBands | None:
    """From the variables on `dim` alone."""
    along = (str(key) for key, each in dataset.variables.items() if each.dims == (dim,) and each.dtype.kind in "fiub")
    fields = {key: _physical(dataset, key, name) for key in sorted(filter(is_band_field, along), key=len)}
    bands = bands_in_fields(fields) or bands_in_fields(fields, _centres_in_labels(dataset, dim, name))
    if bands and bands.fwhm is None and dim != "wavelength":
        return _whole_axis(dataset, bands.wavelength, name) or bands
    return bands


def _whole_axis(dataset: xr.Dataset, wavelength: np.ndarray, name: str) -> StatedBands | None:
    """L2 keeps the widths of Rrs's bands with those of reflectance."""
    every = _bands(dataset, "wavelength", name) if "wavelength" in dataset.dims else None
    if every is None or not np.isin(wavelength, every.wavelength).all():
        return None
    return every.subset(abs(every.wavelength - wavelength[:, None]).argmin(axis=1))


def _largest(dataset: xr.Dataset) -> xr.Variable | None:
    variables = (dataset.variables[key] for key in dataset.data_vars)
    return max(variables, key=lambda variable: (variable.size, variable.ndim), default=None)


def _pixel_dims(dataset: xr.Dataset, bands: Mapping[Hashable, Any], name: str) -> tuple[Hashable, Hashable]:
    largest = _largest(dataset)
    dims = [] if largest is None else [dim for dim in largest.dims if not bands[dim]]
    by_name = {str(dim).lower(): dim for dim in dims}
    row, column = (
        next((by_name[known] for known in names if known in by_name), None) for names in (_ROW_DIMS, _COLUMN_DIMS)
    )
    if row is not None and column is not None:
        return row, column
    dims = [dim for dim in dims if str(dim).lower() not in _BAND_DIMS]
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


def _mapping(dataset: xr.Dataset) -> xr.Variable | None:
    """CF's grid mapping: the one that the largest variable names, or else the first."""
    mappings = {
        key: each
        for key, each in dataset.variables.items()
        if each.size == 1 and any(mark in each.attrs for mark in _MAPPING_MARKS)
    }
    largest = _largest(dataset)
    named = "" if largest is None else str((largest.encoding | largest.attrs).get("grid_mapping", ""))
    return mappings.get(posixpath.basename(named.split(":")[0]), next(iter(mappings.values()), None))


def _axis(dataset: xr.Dataset, dim: Hashable, crs: str, name: str) -> np.ndarray:
    """The pixels' centres along `dim`, in the unit of `crs`. CF allows km, though that unit is the metre."""
    import pyproj

    is_in_km = str(dataset.variables[dim].attrs.get("units")).lower().startswith(("km", "kilomet"))
    centres = _physical(dataset, dim, name)
    return centres * 1000 / pyproj.CRS(crs).axis_info[0].unit_conversion_factor if is_in_km else centres


def _grid(dataset: xr.Dataset, row: Hashable, column: Hashable, name: str, *, may_be_cropped: bool) -> MapGrid | None:
    """From CF's grid mapping with the coordinates, or with GDAL's GeoTransform if the grid is rotated."""
    mapping = _mapping(dataset)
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
    across = _edge_and_step(_axis(dataset, column, crs, name), stated.transform[0] if stated else None)
    down = _edge_and_step(_axis(dataset, row, crs, name), stated.transform[4] if stated else None)
    return MapGrid(crs, (across[1], 0.0, across[0], 0.0, down[1], down[0])) if across and down else None


def variable_of(dataset: xr.Dataset, key: str, dims: Dims, reader: Reader) -> ImageVariable:
    """The variable `key` of one of our stores, with the bands or the labels of its layers."""
    bands = None if dims.layer is None else _bands(dataset, dims.layer, "the store")
    return _variable(dataset, key, dims, reader, bands, "the store")


def _variable(
    dataset: xr.Dataset, key: str, dims: Dims, reader: Reader, bands: StatedBands | None, source: str
) -> ImageVariable:
    variable, name = dataset.variables[key], _RENAMED.get(key, key)
    needs_float64 = name in _RENAMED.values() or (variable.dtype.kind in "iu" and variable.dtype.itemsize > 2)
    # The attributes of the user's own array may be stale: sorting its bands would have left them as they were.
    if bands is None and dims.layer is not None and not isinstance(reader, ObjectReader):
        bands = bands_in_attrs(variable.attrs, variable.sizes[dims.layer])
    return ImageVariable(
        name,
        reader,
        packing_of(variable, f"{source}: {key!r}", np.float64 if needs_float64 else np.float32),
        {attr: value for attr, value in variable.attrs.items() if attr not in _STORAGE},
        bands,
        None if dims.layer is None or bands else _labels(dataset, dims.layer),
        is_integer=variable.dtype.kind != "f",
    )


def image_of(dataset: xr.Dataset, name: str, reader: Callable[[str, Dims], Reader], *, may_be_cropped: bool) -> Image:
    """Every numeric variable on the pixels of `dataset`. `reader` makes a variable's reader, given its name."""
    bands = {dim: _bands(dataset, dim, name) for dim in dataset.dims}
    row, column = _pixel_dims(dataset, bands, name)
    lines, samples = dataset.sizes[row], dataset.sizes[column]
    if not lines * samples:
        raise AvngError(f"{name}: holds no pixel")
    variables = {}
    for key, variable in dataset.variables.items():
        others = [dim for dim in variable.dims if dim not in (row, column)]
        layers = [dim for dim in others if variable.sizes[dim] > 1 or bands[dim] or dim in _STACK_AXES]
        if variable.ndim - len(others) < 2 or variable.dtype.kind not in "fiub":
            continue
        if len(layers) > 1:
            raise AvngError(f"{name}: {key!r} has the dimensions {variable.dims}; choose one image from it")
        dims = Dims(layers[0] if layers else None, row, column)
        found = _variable(dataset, str(key), dims, reader(str(key), dims), bands.get(dims.layer), name)
        variables[found.name] = found
    if not maps.is_map(dataset.attrs) and not any(variable.bands for variable in variables.values()):
        planes = (variable for variable in variables.values() if not variable.labels)
        variables |= {stem: cube for stem, cube in stacked_cubes(planes, name).items() if stem not in variables}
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
