"""Reflectance cubes as other software saves them."""

import numpy as np
import pyproj
import rasterio
import xarray as xr

from avng_dask.raster.envi_header import format_header
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer
from avng_dask.simulation import surfaces
from tools.scenes import NM

GRID = MapGrid("EPSG:32643", (5.0, 0.0, 250000.0, 0.0, -5.0, 2550000.0))
TURNED = MapGrid("EPSG:32643", (4.0, 3.0, 250000.0, 3.0, -4.0, 2550000.0))
GROUNDS = {"soil": surfaces.soil(NM), "crop": surfaces.vegetation(NM), "clay": surfaces.clay(NM)}


def mixtures(lines=12, samples=9, noise=0.0, seed=0):
    """The cube (wavelength, y, x) on GRID, and the fractions of GROUNDS."""
    random = np.random.default_rng(seed)
    fractions = np.moveaxis(random.dirichlet([0.5] * 3, (lines, samples)), -1, 0)
    values = np.einsum("gb,gyx->byx", np.array(list(GROUNDS.values())), fractions)
    return as_array(values + noise * random.standard_normal(values.shape)), fractions


def as_array(values, wavelength=NM, grid=GRID):
    placed = grid.cf_variables(*values.shape[1:]) if grid else {}
    coords = {name: ((name,) * numbers.ndim, numbers, attrs) for name, (numbers, attrs) in placed.items()}
    coords["wavelength"] = np.asarray(wavelength)
    return xr.DataArray(np.float32(values), coords, ("wavelength", "y", "x"), "reflectance")


def save_envi(file, values, wavelength=None, interleave="bil", grid=GRID, **fields):
    """`values` is (band, y, x)."""
    values = np.asarray(values)
    values.transpose({"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]).tofile(
        file.with_suffix(".img")
    )
    fields = {key.replace("_", " "): value for key, value in fields.items()} | (grid.header_fields() if grid else {})
    fields |= {} if wavelength is None else {"wavelength": np.asarray(wavelength)}
    shape = values.shape[1], len(values), values.shape[2]
    file.write_text(format_header(shape, values.dtype, interleave, fields))
    return file


def save_tiff(file, values, wavelength=None, grid=GRID, described=False, **profile):
    values = np.asarray(values)
    count, height, width = values.shape
    profile |= {"crs": grid.crs, "transform": rasterio.Affine(*grid.transform), "dtype": values.dtype}
    with rasterio.open(file, "w", driver="GTiff", count=count, height=height, width=width, **profile) as tiff:
        tiff.write(values)
        for band, centre in enumerate(() if wavelength is None else wavelength, 1):
            if described:
                tiff.set_band_description(band, f"{centre:.2f} Nanometers")
            else:
                tiff.update_tags(band, wavelength=centre)
    return file


def save_as_jpl_netcdf(file, cube):
    axes = {"northing": cube.y.values, "easting": cube.x.values}
    xr.Dataset({"transverse_mercator": ((), 0, pyproj.CRS(GRID.crs).to_cf())}, axes).to_netcdf(file, engine="h5netcdf")
    variables = {"reflectance": (("wavelength", "northing", "easting"), cube.values, {"_FillValue": -9999.0})}
    inner = xr.Dataset(variables, {"wavelength": cube.wavelength.values})
    inner.to_netcdf(file, "a", group="reflectance", engine="h5netcdf")
    return file


def save_table(file, spectra, wavelength=NM):
    """A wavelength column, and a column for each spectrum by its name."""
    table = np.column_stack([wavelength, *spectra.values()])
    np.savetxt(file, table, "%.6g", ",", header=",".join(["wavelength", *spectra]), comments="", encoding="utf-8")
    return file


def at(cube, wavelength):
    return cube.sel(wavelength=wavelength, method="nearest").values


def polygons(boxes, field="class"):
    """GeoJSON in degrees, from (value, top, left, bottom, right) in pixels of GRID."""

    def feature(value, top, left, bottom, right):
        rows, columns = np.array([[top, top, bottom, bottom, top], [left, right, right, left, left]]) - 0.5
        ring = np.transpose(transformer(GRID.crs, WGS84).transform(*GRID.centres(rows, columns))).tolist()
        return {"type": "Feature", "properties": {field: value}, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    return {"type": "FeatureCollection", "features": [feature(*box) for box in boxes]}
