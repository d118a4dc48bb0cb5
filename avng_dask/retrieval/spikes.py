"""The spikes that dark ground keeps at 940, 1130, 2000 and 2450 nm, and the filters that take them out.

Little light crosses those gas bands, so the inversion magnifies whatever did not take the modelled way: the sensor's
stray light, path radiance that a cloud has shaded, skylight that came a long way round. Such errors do not grow with
the surface's reflectance, so no gain removes them. They do follow the gas's own lines, which no surface does.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.kernels.spikes import GROUP, Limits, SpikeFilter, remove
from avng_dask.nodata import NO_DATA
from avng_dask.retrieval.pixels import REFLECTANCE_SCALE
from avng_dask.retrieval.water_vapour import surface_shapes

WINDOWS_NM = ((860, 1050), (1050, 1270), (1965, 2140), (2360, 2470))
"""Each gas band, with the clear bands beside it. No other band is changed."""

_LIMITS = Limits(spike=0.002 / REFLECTANCE_SCALE, spike_share=0.01, least_brightness=0.01 / REFLECTANCE_SCALE)
_COMPONENTS = 2 * GROUP  # more would change real spikes by about 0.001
_LEAST_BANDS = 8
_WATER_SPREAD = (0.8, 1.0, 1.25)  # of the line's typical water path, over which the errors' shapes must hold
_CLEAR_DEPTH = 0.25  # a band's weight in the brightness falls by e with each step of this in gas optical depth

# Light that the model misplaces: one standard deviation in reflectance, and its water and dry paths over the model's.
_STRAY_LIGHT = (0.001, 0.0, 0.0)
_PATH_RADIANCE = (0.003, 0.3, 0.7)
_SKYLIGHT = (0.01, 2.0, 1.5)
_WATER_VAPOUR = (0.1, 1.1, 1.0)  # a dark pixel takes the field's column, and not its own
# The other errors, as one standard deviation in reflectance.
_RESPONSE_TAILS = (0.003, 15)  # light that the spectrometer scatters from the bands within about so many nm
_SHIFT_NM = 0.01  # times a slope of gas optical depth: 0.1 nm over ground of 0.1
_UNPOLISHED = 0.02  # path radiance has the error that polishing's gain mends, and the gain does not reach it
_PER_DEPTH = 0.002  # each band's own, for a unit of gas optical depth

# A surface's features: one standard deviation as a share of its brightness, and the correlation length in nm.
_BROAD, _NARROW, _SHARP = (0.1, 60), (0.02, 20), (0.06, 15)
_ROUGHNESS, _LIQUID_WATER = 0.01, 0.2
_SHARP_FROM_NM = (955, 975, 1060, 1100, 1160, 1200, 1300, 1965)
_SHARP_SHARE = (0, 1, 1, 0, 0, 1, 1, 3)
"""Sharp features are expected where water, ice, plastics and minerals absorb, and not where vapour is deepest."""


def _gaussian(wavelength: np.ndarray, width_nm: float) -> np.ndarray:
    """(band, band): a Gaussian of the distance between them."""
    return np.exp(-0.5 * (np.subtract.outer(wavelength, wavelength) / width_nm) ** 2)


def _surface_covariance(wavelength: np.ndarray) -> np.ndarray:
    """Of surfaces of unit brightness, as a Gaussian process."""

    def features(size: float, length_nm: float) -> np.ndarray:
        return size**2 * _gaussian(wavelength, length_nm)

    line, liquid = np.hsplit(surface_shapes(wavelength, 1), [2])
    liquid = _LIQUID_WATER * liquid / np.ptp(liquid, axis=0)
    sharp = np.interp(wavelength, _SHARP_FROM_NM, _SHARP_SHARE)
    covariance = features(*_BROAD) + features(*_NARROW) + np.outer(sharp, sharp) * features(*_SHARP)
    return covariance + line @ line.T + liquid @ liquid.T + _ROUGHNESS**2 * np.eye(len(wavelength))


def _error_covariance(
    wavelength: np.ndarray, gases: gas.GasModel, paths: gas.Paths, gain: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Of the errors in polished reflectance, for `paths` whose water is in g cm-2."""

    def depth_along(water: float, dry: float) -> np.ndarray:
        return gases.water_depth(water * paths.water) + gases.dry_depth(dry * paths.dry)

    depth = depth_along(1, 1)
    misplaced = _STRAY_LIGHT, _PATH_RADIANCE, _SKYLIGHT, _WATER_VAPOUR
    shapes = [size * gain * np.expm1(depth - depth_along(water, dry)) for size, water, dry in misplaced]
    slope = np.gradient(depth) / np.median(np.diff(wavelength))
    size, width_nm = _RESPONSE_TAILS
    tails = _gaussian(wavelength, width_nm)
    shapes.append(size * gain * (tails @ np.exp(-depth) / tails.sum(axis=1) * np.exp(depth) - 1))
    patterns = np.array([*shapes, _SHIFT_NM * slope, _UNPOLISHED * (gain - 1)])
    return patterns.T @ patterns + np.diag((_PER_DEPTH * depth) ** 2 + (noise * gain * np.exp(depth)) ** 2)


def _padded(values: np.ndarray, *axes: int) -> np.ndarray:
    widths = [(0, -size % GROUP if axis in axes else 0) for axis, size in enumerate(values.shape)]
    return np.ascontiguousarray(np.pad(values, widths), np.float32)


def _filter(index: np.ndarray, surface: np.ndarray, error: np.ndarray, depth: np.ndarray) -> SpikeFilter:
    """The components in which both covariances are diagonal; those that hold most error are kept."""
    root = np.linalg.cholesky(surface)
    whitening = np.linalg.inv(root)
    variance, vectors = np.linalg.eigh(whitening @ error @ whitening.T)
    variance, vectors = variance[-_COMPONENTS:].clip(0), vectors[:, -_COMPONENTS:]
    clear = np.exp(-depth / _CLEAR_DEPTH)[None]
    return SpikeFilter(
        index,
        _padded(clear / clear.sum(), 1),
        _padded(vectors.T @ whitening, 0, 1),
        _padded(root @ vectors, 1),
        _padded(variance / REFLECTANCE_SCALE**2, 0),
    )


def spike_filters(
    atmosphere: Atmosphere, good: np.ndarray, paths: gas.Paths, gain: np.ndarray, noise: np.ndarray
) -> list[SpikeFilter]:
    """For a line's typical `paths` (water in g cm-2), polishing `gain`, and `noise` in apparent reflectance.

    Bands that are not `good` are neither read nor changed.
    """
    filters, bands = [], atmosphere.bands
    for low, high in WINDOWS_NM:
        index = bands.between(low, high)
        index = index[good[index]]
        if len(index) < _LEAST_BANDS:
            continue
        wavelength, gases = bands.wavelength[index], atmosphere.subset(index).gases
        errors = [
            _error_covariance(wavelength, gases, paths._replace(water=share * paths.water), gain[index], noise[index])
            for share in _WATER_SPREAD
        ]
        depth = gases.water_depth(paths.water) + gases.dry_depth(paths.dry)
        filters.append(_filter(index, _surface_covariance(wavelength), np.mean(errors, axis=0), depth))
    return filters


def remove_spikes(filters: Iterable[SpikeFilter], counts: np.ndarray) -> None:
    """In place, in polished reflectance as it is stored, (band, row, column)."""
    for each in filters:
        remove(each, _LIMITS, counts)


def without_spikes(filters: Iterable[SpikeFilter], spectra: np.ndarray) -> np.ndarray:
    """`remove_spikes` for polished `spectra` (pixel, band) that are not stored."""
    counts = np.ascontiguousarray(spectra.T / REFLECTANCE_SCALE)
    before = np.where(abs(counts) < -NO_DATA - 1, np.rint(counts), NO_DATA).astype(np.int16)
    after = before.copy()
    remove_spikes(filters, after)
    return spectra + np.float32(REFLECTANCE_SCALE) * (after.astype(np.float32) - before).T
