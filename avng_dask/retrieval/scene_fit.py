"""Two numbers for a whole line, each the value that leaves no gas band in the scene's mean spectrum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Windows
from avng_dask.retrieval.samples import SampledAir
from avng_dask.retrieval.setup import Setup, background_co2
from avng_dask.retrieval.water_vapour import VapourRetrieval, model_error, surface_shapes

_FITTED_SAMPLES = 400
_CLOUD_TOP_DRYNESS = 0.75  # of the median water vapour
_NOTABLE_SHIFT_NM = 1.0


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


class SpectralFit(NamedTuple):
    shift_nm: float
    shift_error_nm: float | None
    shift_source: Literal["given", "estimated", "not estimated"]
    co2_ppm: float

    @property
    def warnings(self) -> list[str]:
        if abs(self.shift_nm) <= _NOTABLE_SHIFT_NM:
            return []
        return [f"The bands lie {self.shift_nm:+.2f} nm from their calibrated wavelengths."]


def fit_shift_and_co2(setup: Setup, air: SampledAir) -> SpectralFit:
    """From the samples that are bright enough, unless the settings give the values."""
    settings = setup.settings
    retrieval = VapourRetrieval.of(air.atmosphere, settings.water_vapour_method)
    (vapour,), (trust,) = retrieval.retrieve(air.radiance, air.sight, air.aod, air.water_vapour)
    bright = np.flatnonzero(trust == 1)
    if len(bright):
        bright = bright[vapour[bright] >= _CLOUD_TOP_DRYNESS * np.median(vapour[bright])]
        bright = bright[:: 1 + len(bright) // _FITTED_SAMPLES]
    radiance, sight = (np.ascontiguousarray(cube[..., bright]) for cube in (air.radiance, air.sight))

    def fitted(
        unknown: Unknown, start: float, atmosphere_at: Callable[[float, np.ndarray], Atmosphere]
    ) -> tuple[float, float] | None:
        def mean_reflectance(index: np.ndarray, value: float) -> np.ndarray:
            own = radiance.take(index, axis=1)
            spectra = atmosphere_at(value, index).reflectance(own, sight, air.aod[bright], vapour[bright])[0]
            whole = np.isfinite(spectra).all(axis=0)
            return spectra[:, whole].sum(axis=1, dtype=float) / whole.sum()

        return estimate(unknown, start, air.atmosphere, mean_reflectance) if len(bright) else None

    co2 = background_co2(setup.info, settings)
    if settings.wavelength_shift is not None:
        fit = SpectralFit(settings.wavelength_shift, None, "given", co2)
    elif shift := fitted(SHIFT_NM, 0, lambda nm, index: setup.in_flight(nm, co2, index)):
        fit = SpectralFit(*shift, "estimated", co2)
    else:
        fit = SpectralFit(0.0, None, "not estimated", co2)
    if settings.co2 is None and (effective := fitted(CO2_PPM, co2, partial(setup.in_flight, fit.shift_nm))):
        co2, _ = effective
    return fit._replace(co2_ppm=round(co2, 1))
