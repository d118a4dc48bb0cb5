"""Water vapour for each pixel, from the bands at 940 and 1140 nm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.model import Atmosphere, Broadbands, Field, as_plane
from avng_dask.kernels import sightline as at
from avng_dask.kernels import water_vapour as kernels
from avng_dask.kernels.inversion import Scattered
from avng_dask.retrieval.pixels import apparent, normalised_difference

FIT_WINDOWS_NM = ((870, 1020), (1075, 1215))
RATIO_BANDS_NM = ((867, 940, 1009), (1045, 1140, 1240))
"""Reference, measurement and reference channels; the first set is that of Mishra et al. (2019)."""

_PASSES = 3
_TYPICAL_PATH = 4.0  # g cm-2
_PATH_ERRORS = (0.002, 0.012)  # an error in path reflectance, as a share of bright ground's and of dark ground's
_TRUST_WINDOWS_NM = ((1030, 1050), (1232, 1250))
_DARK, _BRIGHT_ENOUGH = 0.015, 0.035


def continuum_weights(left: float, middle: float, right: float) -> tuple[float, float]:
    """Eq. 5-6."""
    return (right - middle) / (right - left), (middle - left) / (right - left)


def surface_shapes(wavelength: np.ndarray, degree: int) -> np.ndarray:
    """(band, shape): what a ground's log reflectance can do across a window, leaf water included."""
    place = (wavelength - wavelength.mean()) / max(np.ptp(wavelength), 1)
    shapes = [place**power for power in range(degree + 1)]
    if wavelength.min() > 850:
        # Water bound in leaves absorbs a few nm from where the pure liquid does.
        shapes += [gas.liquid_water_absorption(wavelength + offset) for offset in (-5, 5)]
    return np.column_stack(shapes)


def model_error(depth: np.ndarray) -> np.ndarray:
    """Expected error of a band's log reflectance, given its gas optical depth."""
    return 0.004 + 0.015 * depth


def _fit_index(atmosphere: Atmosphere, path_error: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Generalised least squares for the vapour's signature, blind to the surface's shapes."""
    members, weights, response = [], [], 0.0
    for window in FIT_WINDOWS_NM:
        index = atmosphere.bands.between(*window)
        own = atmosphere.subset(index)
        depth = own.gases.water_depth(_TYPICAL_PATH)
        signature = own.gases.water_depth(1.1 * _TYPICAL_PATH) - depth
        # Over dark ground, unmodelled haze above the water vapour fills the band in.
        haze = path_error * np.exp(depth)
        covariance = np.diag(model_error(depth) ** 2 + (0.25 * haze) ** 2) + np.outer(haze, haze)
        shapes = surface_shapes(own.bands.wavelength, 2)
        whitened = np.linalg.solve(covariance, shapes)
        explained = shapes @ np.linalg.lstsq(shapes.T @ whitened, whitened.T @ signature, rcond=None)[0]
        members.append(index)
        weights.append(np.linalg.solve(covariance, signature - explained))
        response += weights[-1] @ signature
    weight = np.concatenate(weights)
    return np.concatenate(members), np.ones(len(weight)), 0.1 * weight / response


def _ratio_index(atmosphere: Atmosphere) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of eq. 4, summed over both features."""
    members, shares, weights = [], [], []
    for wanted in RATIO_BANDS_NM:
        left, middle, right = index = [atmosphere.bands.nearest(wavelength) for wavelength in wanted]
        members += [left, right, middle]
        shares += [*continuum_weights(*atmosphere.bands.wavelength[index]), 1]
        weights += [0, -1, 1]
    return np.array(members), np.array(shares), np.array(weights)


class Measured(NamedTuple):
    column: np.ndarray
    """g cm-2"""
    brightness: np.ndarray
    """The ground's reflectance beside the bands."""
    trust: np.ndarray
    """0 over very dark ground, where the column is noise, up to 1."""


@dataclass(frozen=True)
class VapourRetrieval:
    """`fit` and `apda` remove path radiance first; `cibr` does not; `cibr-fixed` is eq. 8-9 as printed."""

    method: str
    atmosphere: Atmosphere
    index: kernels.Index
    trust_bands: Broadbands
    greenness_bands: Broadbands

    @classmethod
    def of(cls, atmosphere: Atmosphere, method: str) -> VapourRetrieval:
        indices = [
            _fit_index(atmosphere, error) if method == "fit" else _ratio_index(atmosphere) for error in _PATH_ERRORS
        ]
        (members, share, _), weight = indices[0], np.array([weight for *_, weight in indices])
        own, closing = atmosphere.subset(members), np.flatnonzero(weight[0])
        group_end = closing[np.minimum(np.searchsorted(closing, np.arange(len(share))), len(closing) - 1)]
        growth = (share * weight[:, group_end]) @ own.gases.water
        index = kernels.Index(*(values.astype(np.float32) for values in (share, weight, growth)))
        greenness = Broadbands.of(atmosphere, ((655, 665), (860, 870)))
        return cls(method, own, index, Broadbands.of(atmosphere, _TRUST_WINDOWS_NM), greenness)

    def retrieve(
        self,
        radiance: np.ndarray,
        sight: np.ndarray,
        aod: Field,
        first_guess: Field,
        *,
        is_close: bool = False,
        scattered: Scattered | None = None,
    ) -> Measured:
        """A guess that `is_close` comes from the line's own field, and needs a pass less.

        `scattered` is for all bands, from a caller that has it already.
        """
        brightness = self.trust_bands.reflectance(radiance, sight, aod, first_guess, scattered=scattered).min(axis=0)
        if self.method == "cibr-fixed":
            column = self._by_equation_9(radiance, sight)
        else:
            darkness = (0.05 / np.fmax(brightness, 0.05)) ** 2
            aod, guess, darkness = (as_plane(field, sight) for field in (aod, first_guess, darkness))
            passes = _PASSES - (is_close and self.method == "fit")
            if self.method == "cibr":
                scattered = self.atmosphere.unscattered(sight)
            scattered = scattered or self.atmosphere.scattered(sight, aod)
            tables = scattered.terms, self.atmosphere.channels(scattered), self.index
            column = kernels.retrieve(*tables, radiance, sight, aod, guess, darkness, passes)
        trust = ((brightness - _DARK) / (_BRIGHT_ENOUGH - _DARK)).clip(0, 1)
        known = np.isfinite(column + trust)
        return Measured(*(np.where(known, values, 0) for values in (column, brightness, trust)))

    def _by_equation_9(self, radiance: np.ndarray, sight: np.ndarray) -> np.ndarray:
        left, right, middle = (radiance[:, band] for band in self.atmosphere.source[:3])
        red, near = apparent(self.greenness_bands, radiance, sight[:, at.TO_REFLECTANCE])
        vegetation = normalised_difference(near, red) > 0.3
        depth = -np.log(np.minimum(middle / (self.index.share[0] * left + self.index.share[1] * right), 1))
        path = np.where(vegetation, (depth / 0.599) ** (1 / 0.575), (depth / 0.592) ** (1 / 0.568))
        return path / (1 / sight[:, at.SUN_COSINE] + 1 / sight[:, at.VIEW_COSINE])
