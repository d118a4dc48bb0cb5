"""One standard deviation of each reflectance: eq. 1 is run again with each input moved by its own."""

from __future__ import annotations

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.atmosphere.noise import radiance_noise
from avng_dask.atmosphere.sight import MAX_AOD
from avng_dask.kernels.buffers import scratch
from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Cube, Values
from avng_dask.nodata import NO_DATA
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.pixels import REFLECTANCE_SCALE
from avng_dask.retrieval.quality import Quality

UNCERTAINTY = Cube(
    "reflectance_uncertainty", {"units": "1", "long_name": "one standard deviation of reflectance"}, REFLECTANCE_SCALE
)
CALIBRATION_ERROR = 0.03


def aod_error(aod: np.ndarray, quality: np.ndarray, measured: bool) -> np.ndarray:
    """A photometer's error, or the dark-target envelope; more where the value is borrowed or assumed."""
    if measured:
        return np.full_like(aod, 0.02)
    return 0.05 + 0.15 * aod + 0.05 * (quality & Quality.AOD_FILLED > 0) + 0.15 * (quality & Quality.AOD_DEFAULT > 0)


def water_vapour_error(water_vapour: np.ndarray, quality: np.ndarray) -> np.ndarray:
    return 0.03 + water_vapour * np.where(quality & Quality.WATER_VAPOUR_FILLED, 0.12, 0.03)


def reflectance_error(
    atmosphere: Atmosphere,
    to_standard: np.ndarray,
    radiance: np.ndarray,
    sight: np.ndarray,
    aod: np.ndarray,
    aod_step: np.ndarray,
    water_vapour: np.ndarray,
    water_vapour_step: np.ndarray,
) -> np.ndarray:
    """Root sum of squares over noise, calibration, AOD and water vapour; (row, band, column)."""
    scale = to_standard.astype(np.float32)[:, None]
    noise = radiance_noise(atmosphere.bands.wavelength, radiance * scale) / scale
    brighter = radiance + np.sqrt(noise**2 + (CALIBRATION_ERROR * radiance) ** 2)
    other_aod = np.where(aod + aod_step > MAX_AOD, aod - aod_step, aod + aod_step)
    central = atmosphere.reflectance(radiance, sight, aod, water_vapour)
    moved = (
        (brighter, aod, water_vapour),
        (radiance, other_aod, water_vapour),
        (radiance, aod, water_vapour + water_vapour_step),
    )
    return np.sqrt(sum((atmosphere.reflectance(cube, sight, *state) - central) ** 2 for cube, *state in moved))


class Uncertainty(Layer):
    name = "uncertainty"
    summary = "one standard deviation of each reflectance"
    variables = (UNCERTAINTY,)

    def map(self, block: Corrected, fit: None) -> Values:
        aod_step = aod_error(block.aod, block.quality, block.scene.aerosol.source == "given")
        vapour_step = water_vapour_error(block.water_vapour, block.quality)
        inputs = block.rows.radiance, block.sight, block.aod, aod_step, block.water_vapour, vapour_step
        counts = scratch("uncertainty", block.counts.shape, np.int16)
        for y in range(len(block.aod)):  # a row at a time stays in the cache
            row = (values[y : y + 1] for values in inputs)
            error = reflectance_error(block.atmosphere, block.setup.to_standard, *row)[0]
            error = np.ceil(np.fmin(error / UNCERTAINTY.scale, np.iinfo(np.int16).max))
            counts[:, y] = np.where(block.counts[:, y] == NO_DATA, NO_DATA, error)
        return {UNCERTAINTY: counts}


LAYERS = (Uncertainty(),)
