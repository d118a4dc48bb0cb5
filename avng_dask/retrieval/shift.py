"""How far the bands lie, in flight, from their calibrated wavelengths."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.retrieval.water_vapour import model_error, surface_shapes

WINDOWS_NM = ((742, 788), (792, 850), (875, 1005), (1080, 1200))
MAX_SHIFT_NM = 3.0
_MAX_ERROR_NM = 0.2
_STEP_NM = 0.1


def estimate_shift(
    atmosphere: Atmosphere, reflectance_at: Callable[[np.ndarray, float], np.ndarray]
) -> tuple[float, float] | None:
    """The shift that leaves no O2-A or water band in the scene's mean spectrum, and its standard error, in nm.

    `reflectance_at(bands, shift)` gives that spectrum. None if the fit is too poor to apply.
    """
    members = [atmosphere.bands.between(*window) for window in WINDOWS_NM]
    index = np.concatenate(members)
    own, window = atmosphere.subset(index), np.repeat(np.arange(len(members)), [len(member) for member in members])
    depth = own.gases.water_depth(4.0) + own.gases.dry_depth(2.0)
    sigma, nuisance = model_error(depth), np.zeros((len(index), 0))
    for inside in (window == number for number in range(len(members))):
        # Each window has its own absorber amount, so that an error in depth cannot pass for one in position.
        shapes = np.column_stack([surface_shapes(own.bands.wavelength[inside], 3), depth[inside]])
        columns = np.zeros((len(index), shapes.shape[1]))
        columns[inside] = shapes / sigma[inside, None]
        nuisance = np.hstack([nuisance, columns])
    freedom = len(index) - nuisance.shape[1] - 1
    if freedom < 5:
        return None

    def residual(shift: float) -> np.ndarray:
        spectrum = np.log(np.fmax(reflectance_at(index, shift), 1e-4)) / sigma
        return spectrum - nuisance @ np.linalg.lstsq(nuisance, spectrum, rcond=None)[0]

    shift = 0.0
    for _ in range(6):
        here = residual(shift)
        slope = (residual(shift + _STEP_NM) - here) / _STEP_NM
        step = -float(slope @ here) / max(float(slope @ slope), 1e-9)
        shift += float(np.clip(step, -1, 1))
        if abs(step) < 0.02:
            error = float(np.linalg.norm(here) / np.sqrt(freedom * max(slope @ slope, 1e-9)))
            return (round(shift, 3), round(error, 3)) if abs(shift) < MAX_SHIFT_NM and error < _MAX_ERROR_NM else None
    return None
