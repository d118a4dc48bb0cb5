"""What the layers that invert water's colour share."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.bands import Bands
from avng_dask.layers.finished import Pixels, ReflectanceLayer
from avng_dask.layers.variables import Values
from avng_dask.models.water.shore import is_water, telling_bands
from avng_dask.science import ScienceSettings

_WIDEST_NM = 68


class WaterLayer(ReflectanceLayer):
    quantity = "rrs"
    needs_nm = (490, 560, 665)

    def check_bands(self, bands: Bands, source: object) -> None:
        """However broad, one band cannot stand for two colours."""
        super().check_bands(Bands(bands.wavelength, np.minimum(bands.fwhm, _WIDEST_NM), bands.valid), source)

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        return telling_bands(bands)

    def planes(self, pixels: Pixels, wanted: np.ndarray, prepared: Any) -> Values:
        if pixels.quality is None:
            with np.errstate(invalid="ignore", over="ignore"):
                wanted = wanted & is_water(pixels.values, pixels.bands)
        return super().planes(pixels, wanted, prepared)
