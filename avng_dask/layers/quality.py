"""The quality flags."""

from __future__ import annotations

from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Plane, Values
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.quality import FLAG_NAMES, Quality

QUALITY = Plane(
    "quality",
    {
        "long_name": "quality flags",
        "flag_masks": [int(flag) for flag in FLAG_NAMES],
        "flag_meanings": " ".join(FLAG_NAMES.values()),
    },
    dtype="uint16",
    fill=int(Quality.NO_DATA),
)


class QualityFlags(Layer):
    name = "quality"
    summary = "quality flags"
    variables = (QUALITY,)
    optional = False

    def map(self, block: Corrected, fit: None) -> Values:
        return {QUALITY: block.quality}


LAYERS = (QualityFlags(),)
