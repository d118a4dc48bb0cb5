"""The layout of the L2 store. docs/format.md describes it for readers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from avng_dask.io.line import LineInfo
from avng_dask.io.stores import layout
from avng_dask.io.stores.store import ArraySpec, small_array
from avng_dask.nodata import NO_DATA

FORMAT_VERSION = 1
REFLECTANCE_SCALE = 1e-4
RRS_SCALE = 1e-5
BAND_GROUP = 25
"""Bands in a stored chunk: one band costs a seventeenth of the cube, and one spectrum a block of rows."""

_AOD = "atmosphere_optical_thickness_due_to_ambient_aerosol_particles"
_PLANES: dict[str, dict[str, Any]] = {
    "water_vapour": {
        "standard_name": "atmosphere_mass_content_of_water_vapor",
        "long_name": "water vapour, whole column above the ground",
        "units": "g cm-2",
    },
    "aod550": {"standard_name": _AOD, "long_name": "aerosol optical depth at 550 nm, as applied", "units": "1"},
    "water_aod550": {"standard_name": _AOD, "long_name": "aerosol optical depth at 550 nm behind rrs", "units": "1"},
    "water_angstrom": {"long_name": "Angstrom exponent of the haze over water, 1007 to 1553 nm", "units": "1"},
    "ch4_enhancement": {"long_name": "methane above the background", "units": "ppm m"},
    "ch4_enhancement_noise": {"long_name": "one standard deviation of ch4_enhancement", "units": "ppm m"},
    "co2_enhancement": {"long_name": "carbon dioxide above the background", "units": "ppm m"},
    "co2_enhancement_noise": {"long_name": "one standard deviation of co2_enhancement", "units": "ppm m"},
    "o2a_ratio": {"long_name": "O2-A band ratio T0, a relative index", "units": "1"},
    "o2a_ratio_normalised": {"long_name": "o2a_ratio over that of absorbing air alone on this path", "units": "1"},
}


def pixel_arrays(
    info: LineInfo, rrs_bands: int, products: Iterable[str], flags: dict[int, str]
) -> dict[str, ArraySpec]:
    """The arrays that workers write, by name."""
    placed: dict[str, Any] = {"coordinates": "latitude longitude"}
    if info.grid:
        import pyproj

        # CF's grid mapping is for rioxarray; GDAL looks for _CRS.
        placed = {"coordinates": "latitude longitude crs", "grid_mapping": "crs"}
        placed["_CRS"] = {"wkt": pyproj.CRS(info.grid.crs).to_wkt()}

    def cube(name: str, axis: str, bands: int, scale: float, sparse: bool = False, **attrs: Any) -> ArraySpec:
        shape, chunks = (bands, info.lines, info.samples), (min(BAND_GROUP, bands), info.block_rows, info.samples)
        attrs |= placed | {"scale_factor": scale, "_FillValue": NO_DATA}
        if axis == "wavelength":
            attrs["coordinates"] += " fwhm good_band"
        return ArraySpec(name, (axis, "y", "x"), shape, chunks, "int16", NO_DATA, attrs, sparse)

    def reflectance(name: str, **attrs: Any) -> ArraySpec:
        return cube(name, "wavelength", len(info.wavelength), REFLECTANCE_SCALE, units="1", **attrs)

    wanted = ("water", "aod550", *products)
    specs = [
        reflectance("reflectance", standard_name="surface_bidirectional_reflectance", long_name="surface reflectance"),
        cube("rrs", "wavelength_rrs", rrs_bands, RRS_SCALE, True, long_name="remote-sensing reflectance", units="sr-1"),
        layout.plane(
            info,
            "quality",
            "uint16",
            1,
            long_name="quality flags",
            flag_masks=[int(mask) for mask in flags],
            flag_meanings=" ".join(flags.values()),
            **placed,
        ),
        *(
            layout.plane(info, name, "float32", np.nan, name in ("water_aod550", "water_angstrom"), **attrs, **placed)
            for name, attrs in _PLANES.items()
            if name.startswith(wanted)
        ),
        *layout.location_arrays(info),
    ]
    if "uncertainty" in wanted:
        specs.append(reflectance("reflectance_uncertainty", long_name="one standard deviation of reflectance"))
    return {spec.name: spec for spec in specs}


def small_arrays(
    info: LineInfo, rrs_wavelength: np.ndarray, aod_box: np.ndarray, polishing_gain: np.ndarray, row_seconds: np.ndarray
) -> list[tuple[ArraySpec, np.ndarray]]:
    arrays = [
        *layout.band_arrays(info),
        small_array(
            "wavelength_rrs", ("wavelength_rrs",), rrs_wavelength, standard_name="radiation_wavelength", units="nm"
        ),
        small_array(
            "aod550_box",
            ("box_y", "box_x"),
            aod_box,
            standard_name=_AOD,
            long_name="aerosol optical depth at 550 nm, as retrieved in each box of 20 x 20 pixels",
            units="1",
        ),
        small_array("polishing_gain", ("wavelength",), polishing_gain, long_name="gain in reflectance", units="1"),
        small_array(
            "time", ("y",), row_seconds, standard_name="time", units=f"seconds since {info.start:%Y-%m-%d %H:%M:%S}"
        ),
    ]
    mapped = info.grid.cf_variables(info.lines, info.samples) if info.grid else {}
    return arrays + [
        small_array(name, (name,) * values.ndim, values, **attrs) for name, (values, attrs) in mapped.items()
    ]
