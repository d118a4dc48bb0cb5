"""Surface reflectance."""

from __future__ import annotations

from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Cube, Values
from avng_dask.raster.zarr import SmallArray, small_array
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.pixels import REFLECTANCE_SCALE
from avng_dask.retrieval.scene import Scene

REFLECTANCE = Cube(
    "reflectance",
    {"units": "1", "standard_name": "surface_bidirectional_reflectance", "long_name": "surface reflectance"},
    REFLECTANCE_SCALE,
    noisy=True,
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


LAYERS = (Reflectance(),)
