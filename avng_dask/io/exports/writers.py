"""One writer for each format. Each returns the files it made, the one that marks them whole last."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from avng_dask.io.exports.variable import StoredVariable
from avng_dask.io.exports.views import TILE, View
from avng_dask.io.rasters.header import format_header
from avng_dask.io.rasters.mapgrid import WGS84, transformer
from avng_dask.nodata import FILL

if TYPE_CHECKING:
    import xarray as xr

_GDAL_CACHE_BYTES = 256 * 2**20


def geotiff(file: Path, layers: list[StoredVariable], view: View, l2: xr.Dataset) -> list[Path]:
    import rasterio
    import rasterio.shutil
    from rasterio.enums import Resampling
    from rasterio.windows import Window

    (layer,), plain = layers, file.with_suffix(".plain.tif")
    assert view.grid is not None
    profile = {"height": view.shape[0], "width": view.shape[1], "count": layer.count, "dtype": layer.values.dtype}
    profile |= {"crs": view.grid.crs, "transform": rasterio.Affine(*view.grid.transform), "nodata": layer.fill}
    tiling = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band", "sparse_ok": True}
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES, GDAL_TIFF_OVR_BLOCKSIZE=TILE, SPARSE_OK_OVERVIEW=True):
        with rasterio.open(plain, "w", driver="GTiff", bigtiff="YES", **profile, **tiling) as target:
            for tile in view.tiles(layer):
                indexes = list(range(tile.group.start + 1, tile.group.stop + 1))
                target.write(tile.values, indexes, Window.from_slices(tile.rows, tile.columns))
            target.scales, target.units = [layer.scale] * layer.count, [layer.attrs.get("units", "")] * layer.count
            notes = {name: value for name, value in layer.attrs.items() if name != "scale_factor"}
            target.update_tags(
                **{name: l2.attrs[name] for name in ("title", "source", "flight_id", "run_key")}, **notes
            )
            target.set_band_description(1, layer.name)
            for band in range(layer.count) if layer.bands else ():
                assert layer.bands is not None
                centre, width = layer.bands.wavelength[band], layer.bands.fwhm[band]
                target.set_band_description(band + 1, f"{centre:.2f} nm")
                good = int(layer.bands.live[band])
                target.update_tags(band + 1, wavelength=centre, wavelength_units="Nanometers", fwhm=width, bbl=good)
                target.update_tags(band + 1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=centre / 1000, FWHM_UM=width / 1000)
            levels = max(math.ceil(math.log2(max(view.shape) / TILE)), 0)
            target.build_overviews([2 ** (level + 1) for level in range(levels)], Resampling.nearest)
        options = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "sparse_ok": True, "num_threads": "ALL_CPUS"}
        rasterio.shutil.copy(plain, file, driver="COG", blocksize=TILE, bigtiff="IF_SAFER", **options)
    return [file]


def envi_data_file(header: Path) -> Path:
    has_own_suffix = header.stem.lower().endswith((".img", ".bin", ".dat", ".bsq"))
    return header.with_suffix("" if has_own_suffix else ".img")


def envi_loc_header(header: Path) -> Path:
    return header.with_name(f"{header.stem}_loc.hdr")


def _envi_cube(file: Path, layers: list[StoredVariable], view: View, dtype: str, fields: dict[str, Any]) -> list[Path]:
    """Band-sequential, in physical values."""
    data, (lines, samples), first = envi_data_file(file), view.shape, 0
    fill = FILL if np.dtype(dtype).kind == "f" else layers[0].fill
    size, count = np.dtype(dtype).itemsize, sum(layer.count for layer in layers)
    with data.open("wb") as target:
        for start in range(0, lines * count if view.lookup else 0, TILE):
            target.write(np.full((min(TILE, lines * count - start), samples), fill, dtype).data)
        for layer in layers:
            for tile in view.tiles(layer):
                for band, stored in enumerate(tile.values, first + tile.group.start):
                    missing = np.isnan(stored) if stored.dtype.kind == "f" else stored == layer.fill
                    values = np.where(missing, fill, stored * layer.scale).astype(dtype)
                    pieces = [values] if values.shape[1] == samples else values
                    for row, piece in enumerate(pieces, tile.rows.start):
                        target.seek(((band * lines + row) * samples + tile.columns.start) * size)
                        target.write(piece.data)
            first += layer.count
    placed = view.grid.header_fields() if view.grid else {}
    file.write_text(format_header((lines, count, samples), dtype, "bsq", {"data ignore value": fill} | placed | fields))
    return [data, file]


def _description(l2: xr.Dataset, content: str) -> list[str]:
    """It also marks the file as an export, which a later one may replace."""
    return [f"{l2.attrs['title']}: {content}; {l2.attrs['source']}"]


def envi(file: Path, layers: list[StoredVariable], view: View, l2: xr.Dataset) -> list[Path]:
    """Raw geometry has no map info, so it comes with a loc cube, from which ENVI builds a GLT."""
    (layer,), made = layers, []
    fields: dict[str, Any] = {"description": _description(l2, layer.name)}
    if layer.bands:
        fields |= {"wavelength units": "Nanometers", "wavelength": layer.bands.wavelength, "fwhm": layer.bands.fwhm}
        fields["bbl"] = layer.bands.live.astype(int)
    else:
        fields["band names"] = [layer.name]
    if view.grid is None:
        names = ["longitude", "latitude", "elevation"]
        location = [StoredVariable(name, l2.variables[name]) for name in names]
        loc_fields = {"description": _description(l2, "location"), "band names": names}
        made = _envi_cube(envi_loc_header(file), location, view, "<f8", loc_fields)
    return made + _envi_cube(file, layers, view, "<u2" if layer.name == "quality" else "<f4", fields)


def netcdf(file: Path, layers: list[StoredVariable], view: View, l2: xr.Dataset) -> list[Path]:
    import h5netcdf

    def add(
        name: str, dims: tuple[str, ...], dtype: Any, attrs: dict[str, Any], fill: Any = None, data: Any = None
    ) -> Any:
        chunks = (1,) * (len(dims) - 2) + tuple(min(TILE, size) for size in view.shape)
        packing = (
            {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True} if len(dims) > 1 else {}
        )
        variable = root.create_variable(name, dims, dtype, data=data, fillvalue=fill, **packing)
        _set_attrs(variable, attrs)
        return variable

    with h5netcdf.File(file, "w") as root:
        root.dimensions = {"y": view.shape[0], "x": view.shape[1]}
        _set_attrs(root, {name: value for name, value in l2.attrs.items() if name not in ("line_info", "avng_level")})
        placed = {"coordinates": "latitude longitude"}
        if view.grid:
            for name, (values, attrs) in view.grid.cf_variables(*view.shape).items():
                add(name, (name,) * values.ndim, values.dtype, attrs, data=values)
            placed["grid_mapping"] = "crs"
            located = [
                add(name, ("y", "x"), "f8", StoredVariable(name, l2.variables[name]).attrs)
                for name in ("longitude", "latitude")
            ]
            for rows, columns in view.windows():
                centres = view.grid.centres(np.r_[rows][:, None], np.r_[columns])
                for variable, values in zip(
                    located, transformer(view.grid.crs, WGS84).transform(*centres), strict=True
                ):
                    variable[rows, columns] = values
        else:
            for name, (values, attrs) in _pixel_axes(view).items():
                add(name, (name,), values.dtype, attrs, data=values)
            layers = [*layers, *(StoredVariable(name, l2.variables[name]) for name in ("longitude", "latitude"))]
        for layer in layers:
            if layer.name in root.variables:
                continue
            attrs = layer.attrs | ({} if layer.name in ("longitude", "latitude") else placed)
            if "flag_masks" in attrs:
                attrs["flag_masks"] = np.array(attrs["flag_masks"], layer.values.dtype)
            if layer.bands:
                root.dimensions["wavelength"] = layer.count
                for name, values in zip(("wavelength", "fwhm", "good_band"), vars(layer.bands).values(), strict=True):
                    add(name, ("wavelength",), "i1" if values.dtype == bool else "f8", l2[name].attrs, data=values * 1)
            dims = ("wavelength", "y", "x")[-layer.values.ndim :]
            # A fill value would make xarray turn the flags to floats.
            fill = None if layer.name == "quality" else layer.fill
            variable = add(layer.name, dims, layer.values.dtype, attrs, fill)
            for rows, columns in view.windows() if fill is None and view.lookup else ():
                variable[rows, columns] = layer.fill
            for tile in view.tiles(layer):
                variable[(tile.group, tile.rows, tile.columns)[-len(dims) :]] = (
                    tile.values if layer.bands else tile.values[0]
                )
    return [file]


def _pixel_axes(view: View) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """For raw geometry. GDAL takes the first row for the bottom one, unless both axes are marked and y descends.

    They have no units, because GDAL passes over an axis whose units are "1".
    """
    (top, left), (lines, samples) = view.origin, view.shape
    rows, columns = np.arange(top, top + lines, dtype="i4"), np.arange(left, left + samples, dtype="i4")
    return {
        "y": (-rows, {"axis": "Y", "long_name": "row of the line, negated"}),
        "x": (columns, {"axis": "X", "long_name": "column of the line"}),
    }


def _set_attrs(target: Any, attrs: dict[str, Any]) -> None:
    """Text goes in as characters: older netCDF readers, GDAL among them, pass over variable-length strings."""
    for name, value in attrs.items():
        text = " ".join(value) if isinstance(value, list) and value and isinstance(value[0], str) else value
        target.attrs[name] = np.bytes_(text.encode()) if isinstance(text, str) else text
