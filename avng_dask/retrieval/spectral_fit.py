"""What a line's own spectra show of its bands: their wavelength shift, the effective CO2, and their polishing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Windows
from avng_dask.bands import Bands, LocalShift, in_windows
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.spikes import SpikeFilter
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.setup import Setup, background_co2
from avng_dask.retrieval.spikes import spike_filters, without_spikes
from avng_dask.retrieval.water_vapour import VapourRetrieval, model_error, surface_shapes

_FITTED_SAMPLES = 400
_CLOUD_TOP_DRYNESS = 0.75  # of the median water vapour
_NOTABLE_SHIFT_NM = 1.0

_MIN_BARE_PIXELS = 2
_MAX_ROUGHNESS = 0.02
_MINERAL_WINDOWS_NM = ((1640, 1780), (2090, 2400))
_BEND, _MINERAL_BEND = 0.002, 0.03  # typical third difference of a surface's log reflectance, at 5 nm


class _Unknown(NamedTuple):
    """A quantity to fit in some `windows`. With `free_depth`, the depth of the gas bands there is fitted too.

    `step` is a small change. A result beyond `reach` of the start, or less sure than `max_error`, is void. With
    `free_offset`, an offset in the radiance is fitted too, where there are bands enough.
    """

    windows: Windows
    step: float
    reach: float
    max_error: float
    free_depth: bool
    free_offset: bool = False


_SHIFT_NM = _Unknown(((742, 788), (792, 850), (875, 1005), (1080, 1200)), 0.1, 3.0, 0.2, True)
"""How far the bands lie from their calibrated wavelengths, by the O2-A and water bands."""

_CO2_PPM = _Unknown(((1980, 2105),), 10.0, 200.0, 40.0, free_depth=False, free_offset=True)
"""An effective amount: it also takes up the error of the sensor's line shape in these deep bands."""


_LOCAL_SHIFTS_NM = tuple(_Unknown((window,), 0.2, 4.0, 1.0, True) for window in ((875, 1020), (1075, 1215)))
"""For a header that no one shift fits. In humid air the vapour bands are so steep that 1 nm leaves a spike of 15%."""

_ROUNDS = 6
_LEAST_FREEDOM, _FREEDOM_FOR_OFFSET = 5, 15
_SIGNIFICANT = 2  # standard errors


class _Misfit:
    """The residual of a log spectrum in some windows, in model errors, once smooth surface shapes are taken out."""

    def __init__(self, unknown: _Unknown, atmosphere: Atmosphere) -> None:
        members = [atmosphere.bands.between(*window) for window in unknown.windows]
        self.index = np.concatenate(members)
        subset = atmosphere.subset(self.index)
        window = np.repeat(np.arange(len(members)), [len(member) for member in members])
        depth = subset.gases.water_depth(4.0) + subset.gases.dry_depth(2.0)
        self._sigma, self._nuisance = model_error(depth), np.zeros((len(self.index), 0))
        for inside in (window == number for number in range(len(members))):
            shapes = surface_shapes(subset.bands.wavelength[inside], 3 if unknown.free_depth else 2)
            if unknown.free_depth:  # so that an error in a band's depth cannot pass for one in its position
                shapes = np.column_stack([shapes, depth[inside]])
            if unknown.free_offset and len(shapes) - shapes.shape[1] > _FREEDOM_FOR_OFFSET:
                shapes = np.column_stack([shapes, np.exp(depth[inside])])  # else stray light passes for an amount
            columns = np.zeros((len(self.index), shapes.shape[1]))
            columns[inside] = shapes / self._sigma[inside, None]
            self._nuisance = np.hstack([self._nuisance, columns])
        self.freedom = len(self.index) - self._nuisance.shape[1] - 1

    def of(self, reflectance: np.ndarray) -> np.ndarray:
        spectrum = np.log(np.fmax(reflectance, 1e-4)) / self._sigma
        return spectrum - self._nuisance @ np.linalg.lstsq(self._nuisance, spectrum, rcond=None)[0]


class _BrightSamples:
    """The samples that are bright enough to fit to, and not cloud tops."""

    def __init__(self, setup: Setup, sampled: SampledState) -> None:
        retrieval = VapourRetrieval.of(sampled.atmosphere, setup.settings.water_vapour_method)
        (vapour,), _, (reliability,) = retrieval.retrieve(
            sampled.radiance, sampled.viewing, sampled.aod, sampled.water_vapour
        )
        bright = np.flatnonzero(reliability == 1)
        if len(bright):
            bright = bright[vapour[bright] >= _CLOUD_TOP_DRYNESS * np.median(vapour[bright])]
            bright = bright[:: 1 + len(bright) // _FITTED_SAMPLES]
        self.count, self._radiance = len(bright), sampled.radiance[..., bright]
        self._state = sampled.viewing.take(bright, axis=-1), sampled.aod[bright], vapour[bright]

    def mean_reflectance(self, index: np.ndarray, atmosphere: Atmosphere) -> np.ndarray:
        """`atmosphere` is for just the bands in `index`."""
        spectra = atmosphere.reflectance(self._radiance.take(index, axis=1), *self._state)[0]
        whole = np.isfinite(spectra).all(axis=0)
        return spectra[:, whole].sum(axis=1, dtype=float) / whole.sum()


def _estimate(
    unknown: _Unknown,
    start: float,
    bright_samples: _BrightSamples,
    atmosphere_at: Callable[..., Atmosphere],
    nominal: Atmosphere,
) -> tuple[float, float] | None:
    """The value and its standard error, by Gauss-Newton. `atmosphere_at` takes a value and the bands."""
    misfit = _Misfit(unknown, nominal)
    if misfit.freedom < _LEAST_FREEDOM or not bright_samples.count:
        return None

    def residual(value: float) -> np.ndarray:
        return misfit.of(bright_samples.mean_reflectance(misfit.index, atmosphere_at(value, misfit.index)))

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


def _local_shift(unknown: _Unknown, setup: Setup, bright_samples: _BrightSamples, co2_ppm: float) -> LocalShift | None:
    found = _estimate(
        unknown, 0, bright_samples, lambda nm, index: setup.in_flight(nm, co2_ppm, index), setup.atmosphere
    )
    (window,), (shift, error) = unknown.windows, found or (0, 0)
    return LocalShift(*window, shift) if abs(shift) > max(_SIGNIFICANT * error, _SHIFT_NM.max_error) else None


class SpectralFit(NamedTuple):
    """The line's in-flight wavelength shift, and its effective CO2. `local` shifts serve where no one shift fits."""

    shift_nm: float
    shift_error_nm: float | None
    shift_source: Literal["given", "estimated", "not estimated"]
    co2_ppm: float
    local: Sequence[LocalShift] = ()

    @property
    def warnings(self) -> list[str]:
        if self.local:
            parts = (f"{each.shift_nm:+.1f} nm from {each.low_nm:g} to {each.high_nm:g} nm" for each in self.local)
            return [
                f"No one shift fits the header's wavelengths; the bands were moved by {' and '.join(parts)}. "
                "Check the header's wavelengths, and distrust narrow features elsewhere."
            ]
        if abs(self.shift_nm) > _NOTABLE_SHIFT_NM:
            return [
                f"The bands lie {self.shift_nm:+.2f} nm from their calibrated wavelengths, which the correction allows "
                "for. Add `wavelength_shift_nm` to the wavelengths before matching narrow features."
            ]
        return []


def fit_spectrum(setup: Setup, sampled: SampledState) -> SpectralFit:
    """The shift and the CO2 that leave no gas band in the mean bright spectrum, unless the settings give them."""
    settings, bright_samples = setup.settings, _BrightSamples(setup, sampled)
    co2 = background_co2(setup.info, settings)
    if settings.wavelength_shift is not None:
        fit = SpectralFit(settings.wavelength_shift, None, "given", co2)
    elif shift := _estimate(
        _SHIFT_NM, 0, bright_samples, lambda nm, index: setup.in_flight(nm, co2, index), sampled.atmosphere
    ):
        fit = SpectralFit(*shift, "estimated", co2)
    else:
        local = (_local_shift(unknown, setup, bright_samples, co2) for unknown in _LOCAL_SHIFTS_NM)
        fit = SpectralFit(0.0, None, "not estimated", co2, [each for each in local if each])
    if settings.co2 is None:
        effective = _estimate(_CO2_PPM, co2, bright_samples, partial(setup.in_flight, fit.shift_nm), sampled.atmosphere)
        co2, _ = effective or (co2, None)
    return fit._replace(co2_ppm=round(co2, 1))


def _artefact_size(wavelength: np.ndarray, gas_depth: np.ndarray) -> np.ndarray:
    """How large an error in log reflectance is to be expected: from gases, and from solar lines in the blue."""
    nearby = np.convolve(np.pad(np.minimum(gas_depth, 4), 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
    return 0.002 + 0.06 * nearby + 0.012 * np.exp(-(wavelength - 380) / 120)


def _artefact_operator(wavelength: np.ndarray, size: np.ndarray) -> np.ndarray:
    """A Wiener filter from a log spectrum to its likeliest artefact: the surface is smooth, and artefacts are not.

    The surface may bend freely where minerals and plastics absorb, so their features stay.
    """
    spacing = float(np.median(np.diff(wavelength)))
    third = np.diff(np.eye(len(wavelength)), 3, axis=0)
    unbroken = wavelength[3:] - wavelength[:-3] < 6 * spacing
    bend = np.where(in_windows(wavelength[1:-2], _MINERAL_WINDOWS_NM), _MINERAL_BEND, _BEND) * (spacing / 5) ** 3
    rough = third[unbroken] / bend[unbroken, None]
    weight = np.diag(size**-2)
    return np.eye(len(wavelength)) - np.linalg.solve(weight + rough.T @ rough, weight)


def _polishing_gain(bands: Bands, gas_depth: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, int]:
    """Gains from reflectance `spectra` (pixel, band), and the count of reference pixels; 0 if there are too few."""
    gain = np.ones(len(bands.wavelength))
    order = np.argsort(bands.wavelength)
    used = order[bands.good[order]]
    red, near, swir, far = (spectra[:, bands.nearest(nm)] for nm in (660, 865, 1650, 2130))
    bare = (normalised_difference(near, red) < 0.35) & (near > 0.06) & (near < 0.9) & (swir > 0.8 * near) & (far > 0.05)
    bare &= (spectra[:, used] > 0.003).all(axis=1)
    if bare.sum() < _MIN_BARE_PIXELS:
        return gain, 0
    size = _artefact_size(bands.wavelength[used], gas_depth[used])
    artefacts = np.log(spectra[bare][:, used]) @ _artefact_operator(bands.wavelength[used], size).T
    roughness = np.sqrt(np.mean(artefacts[:, size < 0.01] ** 2, axis=1))
    smoothest = np.argsort(roughness, kind="stable")[: max(len(roughness) // 2, 5)]
    smoothest = smoothest[roughness[smoothest] < _MAX_ROUGHNESS]
    if len(smoothest) < _MIN_BARE_PIXELS:
        return gain, 0
    gain[used] = np.exp(-np.median(artefacts[smoothest], axis=0).clip(-3 * size, 3 * size))
    return gain, len(smoothest)


class Polishing(NamedTuple):
    """The gain by band that reflectance is multiplied by, and how many reference pixels it rests on."""

    gain: np.ndarray
    state: Literal["applied", "no reference", "off"]
    pixels: int
    spike_filters: Sequence[SpikeFilter] = ()
    """For what the gain leaves in each pixel's gas bands. They need no reference pixels."""

    def polished(self, spectra: np.ndarray) -> np.ndarray:
        """Reflectance (pixel, band), as L2 would hold it."""
        return without_spikes(self.spike_filters, spectra * self.gain)


def _dark_noise(setup: Setup, sampled: SampledState) -> np.ndarray:
    """One standard deviation of each band's noise where little light arrives, in apparent reflectance."""
    to_reflectance = np.median(sampled.viewing[0, at.TO_REFLECTANCE]) if len(sampled.aod) else np.pi
    return np.sqrt(setup.instrument.noise.read_variance) * to_reflectance / sampled.atmosphere.irradiance


def find_polishing(setup: Setup, sampled: SampledState, spectra: np.ndarray) -> Polishing:
    """Spectral polishing (science report, chapter 4), from the smooth, bare ones of the sample `spectra`."""
    if not setup.settings.polish:
        return Polishing(np.ones(spectra.shape[1], np.float32), "off", 0)
    paths, water_vapour = sampled.typical_paths(setup.settings.default_water_vapour)
    depth = sampled.atmosphere.gases.depth(paths._replace(ozone=np.zeros(())), water_vapour)
    inside_table = ~sampled.samples.geometry.outside_table[0]
    gain, pixels = _polishing_gain(sampled.atmosphere.bands, depth, spectra[inside_table])
    wet_paths = paths._replace(water=paths.water * water_vapour)
    filters = spike_filters(sampled.atmosphere, setup.info.good_band, wet_paths, gain, _dark_noise(setup, sampled))
    return Polishing(gain.astype(np.float32), "applied" if pixels else "no reference", pixels, filters)
