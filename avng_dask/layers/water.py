"""Remote-sensing reflectance of water, and the haze behind it."""

from __future__ import annotations

import numpy as np

from avng_dask.kernels.buffers import scratch
from avng_dask.kernels.sea_surface import scatter_counts
from avng_dask.layers.aerosol import AOD_STANDARD_NAME
from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Cube, Picture, Plane, Values
from avng_dask.nodata import NO_DATA
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.water import RRS_WINDOW_NM

RRS = Cube("rrs", {"long_name": "remote-sensing reflectance", "units": "sr-1"}, 1e-5, RRS_WINDOW_NM, sparse=True)
WATER_AOD = Plane(
    "water_aod550",
    {"standard_name": AOD_STANDARD_NAME, "long_name": "aerosol optical depth at 550 nm behind rrs", "units": "1"},
    Picture("AOD over water, for Rrs", colours="YlOrBr"),
    sparse=True,
)
WATER_ANGSTROM = Plane(
    "water_angstrom",
    {"long_name": "Angstrom exponent of the haze over water, 1007 to 1553 nm", "units": "1"},
    sparse=True,
)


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


LAYERS = (WaterLeaving(),)
