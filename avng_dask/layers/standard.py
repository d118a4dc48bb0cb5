"""The layers of every product: reflectance, the AOD and water vapour that were applied, the flags, and Rrs."""

from __future__ import annotations

import numpy as np

from avng_dask.kernels.buffers import scratch
from avng_dask.kernels.sea_surface import scatter_counts
from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Cube, Picture, Plane, Values
from avng_dask.nodata import NO_DATA
from avng_dask.raster.zarr import SmallArray, small_array
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.pixels import REFLECTANCE_SCALE
from avng_dask.retrieval.quality import FLAG_NAMES, TERRAIN_FLAG_NAMES, Quality
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.water import RRS_WINDOW_NM

REFLECTANCE = Cube(
    "reflectance",
    {
        "units": "1",
        "standard_name": "surface_bidirectional_reflectance",
        "long_name": "surface reflectance",
        "comment": "Below 480 nm most sensors read low, by up to a third of the radiance at 400 nm; the cause is their "
        "calibration, which --gains can mend. Unless polish is false, spikes are filtered out at 860-1270, 1965-2140 "
        "and 2360-2470 nm, which also weakens a real feature under 50 nm wide at 940 or 1135 nm on dark ground.",
    },
    REFLECTANCE_SCALE,
    noisy=True,
)

_AOD_NAME = "atmosphere_optical_thickness_due_to_ambient_aerosol_particles"
AOD = Plane(
    "aod550",
    {"standard_name": _AOD_NAME, "long_name": "aerosol optical depth at 550 nm, as applied", "units": "1"},
    Picture("Aerosol optical depth at 550 nm", colours="YlOrBr"),
)

WATER_VAPOUR = Plane(
    "water_vapour",
    {
        "standard_name": "atmosphere_mass_content_of_water_vapor",
        "long_name": "water vapour, whole column above the ground",
        "units": "g cm-2",
    },
    Picture("Water vapour", "g/cm²", "YlGnBu"),
)

RRS = Cube("rrs", {"long_name": "remote-sensing reflectance", "units": "sr-1"}, 1e-5, RRS_WINDOW_NM, sparse=True)
WATER_AOD = Plane(
    "water_aod550",
    {"standard_name": _AOD_NAME, "long_name": "aerosol optical depth at 550 nm behind rrs", "units": "1"},
    Picture("AOD over water, for Rrs", colours="YlOrBr"),
    sparse=True,
)
WATER_ANGSTROM = Plane(
    "water_angstrom",
    {"long_name": "Angstrom exponent of the haze over water, 1007 to 1553 nm", "units": "1"},
    sparse=True,
)


class Reflectance(Layer):
    name = "reflectance"
    summary = "surface reflectance"
    variables = (REFLECTANCE,)
    optional = False

    def map(self, block: Corrected, fit: None) -> Values:
        return {REFLECTANCE: block.counts}

    def small_arrays(self, scene: Scene) -> list[SmallArray]:
        gain = scene.polishing.gain
        return [small_array("polishing_gain", ("wavelength",), gain, long_name="gain in reflectance", units="1")]


class AerosolDepth(Layer):
    name = "aerosol"
    summary = "aerosol optical depth"
    of_atmosphere = True
    variables = (AOD,)
    optional = False

    def map(self, block: Corrected, fit: None) -> Values:
        return {AOD: block.state.aod}

    def small_arrays(self, scene: Scene) -> list[SmallArray]:
        dims, found = ("box_y", "box_x"), scene.aerosol
        of_aod = "aerosol optical depth at 550 nm, as retrieved in each box of 20 x 20 pixels"
        of_error = "one standard deviation of aod550_box"
        return [
            small_array("aod550_box", dims, found.box_aod, standard_name=_AOD_NAME, long_name=of_aod, units="1"),
            small_array("aod550_box_uncertainty", dims, found.box_error, long_name=of_error, units="1"),
        ]


class WaterVapour(Layer):
    name = "vapour"
    summary = "water vapour"
    of_atmosphere = True
    variables = (WATER_VAPOUR,)
    optional = False

    def map(self, block: Corrected, fit: None) -> Values:
        return {WATER_VAPOUR: block.state.water_vapour}


def _plane_of(names: dict[Quality, str]) -> Plane:
    attrs = {
        "long_name": "quality flags",
        "flag_masks": [int(flag) for flag in names],
        "flag_meanings": " ".join(names.values()),
    }
    return Plane("quality", attrs, dtype="uint16", fill=int(Quality.NO_DATA))


QUALITY = _plane_of(FLAG_NAMES)
TERRAIN_QUALITY = _plane_of(TERRAIN_FLAG_NAMES)
"""A flag is listed only where it was tested for."""


class QualityFlags(Layer):
    name = "quality"
    summary = "quality flags"
    variables = (QUALITY,)
    optional = False

    def map(self, block: Corrected, fit: None) -> Values:
        return {QUALITY: block.quality}


class WaterLeaving(Layer):
    name = "water"
    summary = "remote-sensing reflectance"
    variables = (RRS, WATER_AOD, WATER_ANGSTROM)
    optional = False

    def map(self, block: Corrected, fit: None) -> Values:
        if block.water is None:
            return {}
        (pixels, found), shape = block.water, block.quality.shape
        counts = scratch("rrs", (found.rrs.shape[1], *shape), np.int16)
        counts[:] = NO_DATA
        scatter_counts(found.rrs, 1 / RRS.scale, pixels.rows, pixels.columns, counts)
        return {
            RRS: counts,
            WATER_AOD: pixels.unpack(found.aod, np.full(shape, np.nan, np.float32)),
            WATER_ANGSTROM: pixels.unpack(found.angstrom, np.full(shape, np.nan, np.float32)),
        }


LAYERS = (Reflectance(), AerosolDepth(), WaterVapour(), QualityFlags(), WaterLeaving())
