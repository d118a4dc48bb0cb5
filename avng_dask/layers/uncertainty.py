"""One standard deviation of each reflectance, which the correction works out as it goes."""

from __future__ import annotations

from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Cube, Values
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.pixels import REFLECTANCE_SCALE

_COMMENT = (
    "Allows 3% for the radiometric calibration, rising from 500 nm to 18% at 400 nm and below: most sensors read low "
    "in the violet. Give vicarious gains with --gains to mend that."
)
UNCERTAINTY = Cube(
    "reflectance_uncertainty",
    {"units": "1", "long_name": "one standard deviation of reflectance", "comment": _COMMENT},
    REFLECTANCE_SCALE,
)


class Uncertainty(Layer):
    name = "uncertainty"
    summary = "one standard deviation of each reflectance"
    variables = (UNCERTAINTY,)
    needs_sigma = True

    def map(self, block: Corrected, fit: None) -> Values:
        return {UNCERTAINTY: block.sigma}


LAYERS = (Uncertainty(),)
