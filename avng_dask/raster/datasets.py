"""An xarray Dataset as an Image. Zarr stores and NetCDF files come this way too."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.errors import AvngError
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable, Packing, Reader, StatedBands, tile_for
from avng_dask.raster.placing import grid_of

_ROW_DIMS = ("y", "northing", "lat", "latitude", "line", "lines", "row", "rows", "downtrack")
_COLUMN_DIMS = ("x", "easting", "lon", "longitude", "sample", "samples", "col", "column", "columns", "crosstrack")
_WAVELENGTH = re.compile(r"wave(length)?s?(_\w+)?|wls?|wvl|lambda|(band_)?cent(re|er)s?(_wavelength)?", re.IGNORECASE)
_WIDTH = re.compile(r"fwhms?|band_?widths?", re.IGNORECASE)
_GOOD = re.compile(r"good_(bands?|wavelengths?)|bbl", re.IGNORECASE)
_STACK_AXES = ("endmember", "target", "component")  # ours, which stay axes with one entry
_RENAMED = {"lon": "longitude", "lat": "latitude"}
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "nodata")
_STORAGE = (*_PACKING, "_CRS", "coordinates", "grid_mapping", "stored_chunks")


class Dims(NamedTuple):
    """A variable's own. Any other has one entry."""

    layer: Hashable | None
    row: Hashable
    column: Hashable

    def cut(self, variable: xr.Variable, window: Window, index: np.ndarray) -> xr.Variable:
        """(layer, row, column), and still lazy."""
        chosen: dict[Hashable, Any] = dict.fromkeys(variable.dims, 0)
        chosen |= {self.row: window.rows, self.column: window.columns}
        if self.layer is not None:
            is_run = index[-1] - index[0] + 1 == len(index)
            chosen[self.layer] = slice(index[0], index[-1] + 1) if is_run else index
        return variable.isel(chosen)

    def arranged(self, cut: xr.Variable) -> np.ndarray:
        values = cut.load().transpose(*(dim for dim in self if dim is not None)).values
        return values if self.layer is not None else values[None]


@dataclass(frozen=True)
class StoreReader(Reader):
    """Of a variable that xarray indexes lazily, and that can be pickled."""

    variable: xr.Variable
    dims: Dims

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        return self.dims.arranged(self.dims.cut(self.variable, window, index))


class ObjectReader(StoreReader):
    """Of the user's own array. A task is sent its window alone."""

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
    places = abs(every.wavelength - wavelength[:, None]).argmin(axis=1)
    return StatedBands(wavelength, *(None if field is None else field[places] for field in every[1:]))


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


def _packing(variable: xr.Variable, is_position: bool) -> Packing:
    """What a decoded variable still has in its attributes is yet to be applied."""
    scale, offset, *fills = (variable.attrs.get(key) for key in _PACKING)
    stated: list[Any] = [fill for fill in fills if np.asarray(fill).dtype.kind in "fiu"]
    fill = float(np.ravel(stated[0])[0]) if stated else None
    return Packing(
        1.0 if scale is None else float(np.ravel(scale)[0]),
        0.0 if offset is None else float(np.ravel(offset)[0]),
        fill,
        np.float64 if is_position or (variable.dtype.kind in "iu" and variable.dtype.itemsize > 2) else np.float32,
    )


def _labels(dataset: xr.Dataset, dim: Hashable) -> tuple[str, ...]:
    if dim not in dataset.variables:
        return tuple(str(number + 1) for number in range(dataset.sizes[dim]))
    return tuple(label.decode() if isinstance(label, bytes) else str(label) for label in dataset[dim].values.tolist())


def image_of(dataset: xr.Dataset, name: str, reader: Callable[[str, Dims], Reader], *, may_be_cropped: bool) -> Image:
    """`reader` gives the reader of a variable, by its name."""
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
        title, dims = _RENAMED.get(str(key), str(key)), Dims(layers[0] if layers else None, row, column)
        bands = _bands(dataset, dims.layer) if layers else None
        variables[title] = ImageVariable(
            title,
            reader(str(key), dims),
            _packing(variable, title in _RENAMED.values()),
            {attr: value for attr, value in variable.attrs.items() if attr not in _STORAGE},
            bands,
            _labels(dataset, dims.layer) if layers and bands is None else None,
            is_integer=variable.dtype.kind != "f",
        )
    grid = grid_of(dataset, row, column, name, may_be_cropped=may_be_cropped)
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
