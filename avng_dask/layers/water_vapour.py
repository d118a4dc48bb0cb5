"""The water vapour that the correction took out."""

from __future__ import annotations

from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Picture, Plane, Values
from avng_dask.retrieval.correction import Corrected

WATER_VAPOUR = Plane(
    "water_vapour",
    {
        "standard_name": "atmosphere_mass_content_of_water_vapor",
        "long_name": "water vapour, whole column above the ground",
        "units": "g cm-2",
    },
    Picture("Water vapour", "g/cm²", "YlGnBu"),
)


class WaterVapour(Layer):
    name = "vapour"
    summary = "water vapour"
    variables = (WATER_VAPOUR,)
    optional = False

    def map(self, block: Corrected, fit: None) -> Values:
        return {WATER_VAPOUR: block.state.water_vapour}


LAYERS = (WaterVapour(),)
