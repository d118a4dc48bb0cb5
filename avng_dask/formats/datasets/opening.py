"""A delivery or an L1 store as a lazy Dataset."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr

from avng_dask.engine.blocks import block_starts, per_block, shared, unpacked
from avng_dask.formats.datasets.ordering import in_wavelength_order
from avng_dask.formats.datasets.units import OBS_UNITS
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.nodata import FILL
from avng_dask.raster.line import LineInfo, Obs, Placement
from avng_dask.raster.products import layout
from avng_dask.raster.products.l1 import L1


def _read_radiance(start: np.ndarray, reader: Delivery | L1, info: LineInfo) -> np.ndarray:
    shape = min(info.block_rows, info.lines - start.item()), len(info.wavelength), info.samples
    with np.errstate(all="ignore"):
        radiance = reader.read(start.item(), np.empty(shape, np.float32)).radiance
    radiance[radiance == FILL] = np.nan
    return radiance


def _read_placement(start: np.ndarray, reader: Delivery | L1, info: LineInfo) -> Placement:
    with np.errstate(all="ignore"):
        return reader.read_placement(start.item(), min(start.item() + info.block_rows, info.lines))


def as_dataset(reader: Delivery | L1, info: LineInfo, files: list[str]) -> xr.Dataset:
    """Geometry is read apart from radiance, so that choosing a window by latitude reads no spectra."""
    source = block_starts(info), shared(reader), shared(info)
    spectra, placements = per_block("read", _read_radiance, *source), per_block("locate", _read_placement, *source)
    plane, cube = (
        {"y": info.lines, "x": info.samples},
        {"y": info.lines, "band": len(info.wavelength), "x": info.samples},
    )
    radiance = unpacked(spectra, np.asarray, cube, np.float32, info)
    obs = unpacked(placements, attrgetter("obs"), cube | {"band": len(Obs)}, np.float32, info)
    detector = unpacked(placements, attrgetter("detector_column"), plane, np.int16, info)

    variables: dict[str, Any] = {"radiance": (("y", "wavelength", "x"), radiance, {"units": info.radiance_units})}
    for band in Obs:
        variables[band.name.lower()] = (("y", "x"), obs[:, int(band)], {"units": OBS_UNITS[band]})
    for spec in layout.location_arrays(info):
        if spec.name != "elevation" or info.has_elevation:
            values = unpacked(placements, attrgetter(spec.name), plane, spec.dtype, info)
            variables[spec.name] = (spec.dims, values, spec.attrs)
    variables["detector_column"] = (("y", "x"), detector, {"long_name": "detector column, from 0; -1 where unknown"})
    dataset = xr.Dataset(variables, _coordinates(info), _attributes(info, files)).set_coords(["longitude", "latitude"])
    return in_wavelength_order(dataset)  # an L1 store may hold them as delivered


def _coordinates(info: LineInfo) -> dict[str, Any]:
    coordinates: dict[str, Any] = {
        spec.name: (spec.dims, values, spec.attrs) for spec, values in layout.band_arrays(info.bands, info.good_band)
    }
    coordinates["time"] = np.datetime64(info.start.replace(tzinfo=None), "ns")
    coordinates["line"] = ("y", np.arange(info.lines), {"long_name": "row in the delivery"})
    coordinates["sample"] = ("x", np.arange(info.samples), {"long_name": "column in the delivery"})
    if info.grid and info.grid.north_up:
        for name, (values, attrs) in info.grid.cf_variables(info.lines, info.samples).items():
            coordinates[name] = ((name,) * values.ndim, values, attrs)
    return coordinates


def _attributes(info: LineInfo, files: list[str]) -> dict[str, Any]:
    """Each is of a kind that NetCDF can hold."""
    attrs: dict[str, Any] = {"flight_id": info.line, "source_files": files, "simulated": int(info.simulated)}
    attrs |= {"has_elevation": int(info.has_elevation), "warnings": "\n".join(info.warnings)}
    return attrs | ({"map_crs": info.crs, "map_transform": info.transform} if info.grid else {})
