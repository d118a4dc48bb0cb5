"""Where a line's bands lay, and its CO2: the values that leave no gas band in its mean spectrum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Windows
from avng_dask.bands import LocalShift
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


LOCAL_SHIFTS_NM = tuple(Unknown((window,), 0.2, 4.0, 1.0, True) for window in ((875, 1020), (1075, 1215)))
"""For a header that no one shift fits. In humid air the vapour bands are so steep that 1 nm leaves a spike of 15%."""

_ROUNDS = 6
_LEAST_FREEDOM = 5
_SIGNIFICANT = 2  # standard errors


class _Misfit:
    """What is left of a log spectrum in some windows once the ground's own shapes are taken out, in model errors."""

    def __init__(self, windows: Windows, free_depth: bool, atmosphere: Atmosphere) -> None:
        members = [atmosphere.bands.between(*window) for window in windows]
        self.index = np.concatenate(members)
        own = atmosphere.subset(self.index)
        window = np.repeat(np.arange(len(members)), [len(member) for member in members])
        depth = own.gases.water_depth(4.0) + own.gases.dry_depth(2.0)
        self._sigma, self._nuisance = model_error(depth), np.zeros((len(self.index), 0))
        for inside in (window == number for number in range(len(members))):
            shapes = surface_shapes(own.bands.wavelength[inside], 3 if free_depth else 2)
            if free_depth:  # so that an error in a band's depth cannot pass for one in its position
                shapes = np.column_stack([shapes, depth[inside]])
            columns = np.zeros((len(self.index), shapes.shape[1]))
            columns[inside] = shapes / self._sigma[inside, None]
            self._nuisance = np.hstack([self._nuisance, columns])
        self.freedom = len(self.index) - self._nuisance.shape[1] - 1

    def of(self, reflectance: np.ndarray) -> np.ndarray:
        spectrum = np.log(np.fmax(reflectance, 1e-4)) / self._sigma
        return spectrum - self._nuisance @ np.linalg.lstsq(self._nuisance, spectrum, rcond=None)[0]


class _BrightGround:
    """The samples that are bright enough to fit to, and not cloud tops."""

    def __init__(self, setup: Setup, air: SampledAir) -> None:
        retrieval = VapourRetrieval.of(air.atmosphere, setup.settings.water_vapour_method)
        (vapour,), _, (trust,) = retrieval.retrieve(air.radiance, air.sight, air.aod, air.water_vapour)
        bright = np.flatnonzero(trust == 1)
        if len(bright):
            bright = bright[vapour[bright] >= _CLOUD_TOP_DRYNESS * np.median(vapour[bright])]
            bright = bright[:: 1 + len(bright) // _FITTED_SAMPLES]
        self.count, self._radiance = len(bright), air.radiance[..., bright]
        self._air = air.sight.take(bright, axis=-1), air.aod[bright], vapour[bright]

    def mean_reflectance(self, index: np.ndarray, atmosphere: Atmosphere) -> np.ndarray:
        """`atmosphere` is for just the bands in `index`."""
        spectra = atmosphere.reflectance(self._radiance.take(index, axis=1), *self._air)[0]
        whole = np.isfinite(spectra).all(axis=0)
        return spectra[:, whole].sum(axis=1, dtype=float) / whole.sum()


def _estimate(
    unknown: Unknown, start: float, ground: _BrightGround, atmosphere_at: Callable[..., Atmosphere], usual: Atmosphere
) -> tuple[float, float] | None:
    """The value and its standard error, by Gauss-Newton. `atmosphere_at` takes a value and the bands."""
    misfit = _Misfit(unknown.windows, unknown.free_depth, usual)
    if misfit.freedom < _LEAST_FREEDOM or not ground.count:
        return None

    def residual(value: float) -> np.ndarray:
        return misfit.of(ground.mean_reflectance(misfit.index, atmosphere_at(value, misfit.index)))

    value = start
    for _ in range(_ROUNDS):
        here = residual(value)
        slope = (residual(value + unknown.step) - here) / unknown.step
        curvature = max(float(slope @ slope), 1e-12)
        change = -float(slope @ here) / curvature
        value += float(np.clip(change, -10 * unknown.step, 10 * unknown.step))
        if abs(value - start) > unknown.reach:
            return None
        if abs(change) < unknown.step:
            error = float(np.linalg.norm(here + change * slope) / np.sqrt(misfit.freedom * curvature))
            return (round(value, 3), round(error, 3)) if error < unknown.max_error else None
    return None


def _local_shift(unknown: Unknown, setup: Setup, ground: _BrightGround, co2_ppm: float) -> LocalShift | None:
    found = _estimate(unknown, 0, ground, lambda nm, index: setup.in_flight(nm, co2_ppm, index), setup.atmosphere)
    (window,), (shift, error) = unknown.windows, found or (0, 0)
    return LocalShift(*window, shift) if abs(shift) > max(_SIGNIFICANT * error, SHIFT_NM.max_error) else None


class SpectralFit(NamedTuple):
    shift_nm: float
    shift_error_nm: float | None
    shift_source: Literal["given", "estimated", "not estimated"]
    co2_ppm: float
    local: Sequence[LocalShift] = ()

    @property
    def warnings(self) -> list[str]:
        if self.local:
            parts = (f"{each.shift_nm:+.1f} nm from {each.low_nm:g} to {each.high_nm:g} nm" for each in self.local)
            return [f"No one shift fits the header's wavelengths; the bands were moved by {' and '.join(parts)}."]
        if abs(self.shift_nm) > _NOTABLE_SHIFT_NM:
            return [f"The bands lie {self.shift_nm:+.2f} nm from their calibrated wavelengths."]
        return []


def fit_spectrum(setup: Setup, air: SampledAir) -> SpectralFit:
    """From the samples that are bright enough, unless the settings give the values."""
    settings, ground = setup.settings, _BrightGround(setup, air)
    co2 = background_co2(setup.info, settings)
    if settings.wavelength_shift is not None:
        fit = SpectralFit(settings.wavelength_shift, None, "given", co2)
    elif shift := _estimate(SHIFT_NM, 0, ground, lambda nm, index: setup.in_flight(nm, co2, index), air.atmosphere):
        fit = SpectralFit(*shift, "estimated", co2)
    else:
        local = (_local_shift(unknown, setup, ground, co2) for unknown in LOCAL_SHIFTS_NM)
        fit = SpectralFit(0.0, None, "not estimated", co2, [each for each in local if each])
    if settings.co2 is None:
        effective = _estimate(CO2_PPM, co2, ground, partial(setup.in_flight, fit.shift_nm), air.atmosphere)
        co2, _ = effective or (co2, None)
    return fit._replace(co2_ppm=round(co2, 1))
