"""Two numbers for a whole line, each the value that leaves no gas band in the scene's mean spectrum."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Windows
from avng_dask.retrieval.water_vapour import model_error, surface_shapes


class Unknown(NamedTuple):
    """`step` is a small change. A result beyond `reach` of the start, or less sure than `max_error`, is void."""

    windows: Windows
    step: float
    reach: float
    max_error: float
    free_depth: bool


SHIFT_NM = Unknown(((742, 788), (792, 850), (875, 1005), (1080, 1200)), 0.1, 3.0, 0.2, True)
"""How far the bands lie from their calibrated wavelengths, by the O2-A and water bands."""

CO2_PPM = Unknown(((1980, 2105),), 10.0, 200.0, 40.0, False)
"""An effective amount: it also takes up the error of the sensor's line shape in these deep bands."""


def estimate(
    unknown: Unknown, start: float, atmosphere: Atmosphere, reflectance_at: Callable[[np.ndarray, float], np.ndarray]
) -> tuple[float, float] | None:
    """The value and its standard error, by Gauss-Newton. `reflectance_at(bands, value)` gives the mean spectrum."""
    members = [atmosphere.bands.between(*window) for window in unknown.windows]
    index = np.concatenate(members)
    own, window = atmosphere.subset(index), np.repeat(np.arange(len(members)), [len(member) for member in members])
    water, dry = own.gases.water_depth(4.0), own.gases.dry_depth(2.0)
    sigma, nuisance = model_error(water + dry), np.zeros((len(index), 0))
    for inside in (window == number for number in range(len(members))):
        shapes = surface_shapes(own.bands.wavelength[inside], 3 if unknown.free_depth else 2)
        if unknown.free_depth:  # so that an error in a band's depth cannot pass for one in its position
            shapes = np.column_stack([shapes, (water + dry)[inside]])
        columns = np.zeros((len(index), shapes.shape[1]))
        columns[inside] = shapes / sigma[inside, None]
        nuisance = np.hstack([nuisance, columns])
    freedom = len(index) - nuisance.shape[1] - 1
    if freedom < 5:
        return None

    def residual(value: float) -> np.ndarray:
        spectrum = np.log(np.fmax(reflectance_at(index, value), 1e-4)) / sigma
        return spectrum - nuisance @ np.linalg.lstsq(nuisance, spectrum, rcond=None)[0]

    value = start
    for _ in range(6):
        here = residual(value)
        slope = (residual(value + unknown.step) - here) / unknown.step
        curvature = max(float(slope @ slope), 1e-12)
        change = -float(slope @ here) / curvature
        value += float(np.clip(change, -10 * unknown.step, 10 * unknown.step))
        if abs(value - start) > unknown.reach:
            return None
        if abs(change) < unknown.step:
            error = float(np.linalg.norm(here + change * slope) / np.sqrt(freedom * curvature))
            return (round(value, 3), round(error, 3)) if error < unknown.max_error else None
    return None
