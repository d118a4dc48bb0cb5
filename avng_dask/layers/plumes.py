"""Methane and carbon dioxide above their background, in ppm m."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.model import Atmosphere, Broadbands, Windows
from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Picture, Plane, Status, Values, status_plane
from avng_dask.nodata import has_data
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.look_alikes import Evidence
from avng_dask.retrieval.matched_filter import MatchedFilter, apply_filter, robust_spread, train_filter, two_way_airmass
from avng_dask.retrieval.pixels import AtmosphericState, apparent
from avng_dask.retrieval.rows import LAYER_ROWS, Rows
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.water_vapour import continuum_weights

_MIN_SAMPLES = 200
_SCREEN_WINDOWS_NM = ((448, 452), (2125, 2135))
# In at-sensor reflectance: water is darker than land at 2130 nm, and only a saturated pixel brighter.
_DARKEST_LAND, _BRIGHTEST_LAND = 0.03, 1.2
_CLOUD_BLUE = 0.35
_MIN_DARK_SHARE = 0.1  # a line with less ground that is not bright is a playa, and not cloud
_DARKEST_FOR_RATIO = 0.01


class Background(NamedTuple):
    """Spectra of land, (sample, band)."""

    spectra: np.ndarray
    detector_column: np.ndarray
    may_be_cloud: np.ndarray


class PlumeFit(NamedTuple):
    depth: np.ndarray
    """Optical depth of one ppm m, for every band."""
    ratio_offset: float
    """The line's median band ratio, in ppm m."""
    ratio_noise: float
    """The scatter of its band ratios, in ppm m."""
    matched: MatchedFilter | None = None
    """It also checks what band ratios find. None where the line has too little land."""


class Plume(Layer):
    """`name` is the gas's in the gas table. The filter is made blind to `other_gas`."""

    of_atmosphere = True

    def __init__(
        self, name: str, title: str, other_gas: str, window_nm: tuple[float, float], ratio_windows_nm: Windows
    ) -> None:
        self.name, self.summary = name, f"{title} plumes"
        self._other_gas, self._window_nm, self._ratio_windows_nm = other_gas, window_nm, ratio_windows_nm
        self.needs_nm = tuple((low + high) / 2 for low, high in ratio_windows_nm)
        self._amount = Plane(
            f"{name}_enhancement",
            {"long_name": f"{title} above the background", "units": "ppm m"},
            Picture(f"{title.capitalize()} enhancement", "ppm m", "inferno"),
        )
        self._noise = Plane(
            f"{name}_enhancement_noise",
            {"long_name": f"one standard deviation of {name}_enhancement", "units": "ppm m"},
        )
        self._status = status_plane(name, picture=Picture(f"{title.capitalize()}: what explains it"))
        self.variables = (self._amount, self._noise, self._status)

    def survey(self, rows: Rows, setup: Setup) -> Background:
        stride = math.ceil(rows.info.lines / LAYER_ROWS)
        some, _ = rows.lattice(stride - stride % rows.step)
        radiance = rows.radiance[some]
        blue, swir = apparent(Broadbands.of(setup.atmosphere, _SCREEN_WINDOWS_NM), radiance, rows.to_reflectance[some])
        spectra = radiance[:, rows.info.bands.between(*self._window_nm)].transpose(0, 2, 1)
        land = rows.valid[some] & (swir > _DARKEST_LAND) & (swir < _BRIGHTEST_LAND) & has_data(spectra).all(axis=-1)
        return Background(spectra[land], rows.block.detector_column[some][land], blue[land] > _CLOUD_BLUE)

    def fit(self, surveys: list[Background], setup: Setup, scene: Scene, sampled: SampledState) -> PlumeFit:
        typical = *sampled.typical_paths(setup.settings.default_water_vapour), scene.spectral.co2_ppm
        depth, other_depth = (
            np.nan_to_num(gas.enhancement_depth(sampled.atmosphere.bands, name, *typical))
            for name in (self.name, self._other_gas)
        )
        ratios = self._by_band_ratio(
            depth,
            sampled.atmosphere,
            sampled.radiance,
            AtmosphericState(sampled.viewing, sampled.aod, sampled.water_vapour, None),
        )
        ratios = ratios[np.isfinite(ratios)] if np.isfinite(ratios).any() else np.zeros(1)
        fit = PlumeFit(depth, float(np.median(ratios)), robust_spread(ratios))
        land = Background(*map(np.concatenate, zip(*surveys, strict=True)))
        kept = ~land.may_be_cloud
        if np.count_nonzero(kept) < max(_MIN_SAMPLES, _MIN_DARK_SHARE * len(kept)):
            kept[:] = True
        if np.count_nonzero(kept) < _MIN_SAMPLES:
            return fit
        index = setup.info.bands.between(*self._window_nm)
        by_band = (values[index] for values in (setup.info.bands.wavelength, depth, other_depth, setup.to_standard))
        return fit._replace(matched=train_filter(land.spectra[kept], land.detector_column[kept], *by_band))

    def warnings(self, fit: PlumeFit) -> list[str]:
        if fit.matched:
            return []
        return [
            "The line has too few land pixels for a matched filter; band ratios were used. "
            "Treat plumes as unconfirmed, or process a longer stretch of the line."
        ]

    def map(self, block: Corrected, fit: PlumeFit) -> Values:
        rows = block.rows
        if fit.matched:
            index = rows.info.bands.between(*self._window_nm)
            amount, usual_noise, evidence = apply_filter(
                fit.matched, index, rows.radiance, block.state.viewing, rows.block.detector_column
            )
        else:
            evidence = Evidence(*np.full((len(Evidence._fields), *rows.valid.shape), np.nan, np.float32))
        if not fit.matched or block.setup.settings.gas_method == "band-ratio":
            amount = self._by_band_ratio(fit.depth, block.atmosphere, rows.radiance, block.state) - fit.ratio_offset
            usual_noise = np.where(np.isnan(amount), np.nan, np.float32(fit.ratio_noise))
        status = np.select(
            [np.isnan(amount), evidence.is_look_alike(amount, usual_noise)],
            [Status.NOT_APPLICABLE, Status.POOR_FIT],
            Status.FITTED,
        )
        noise = usual_noise * np.sqrt(evidence.variance)
        return {self._amount: amount, self._noise: noise, self._status: status.astype(np.uint8)}

    def _by_band_ratio(
        self, depth: np.ndarray, atmosphere: Atmosphere, radiance: np.ndarray, state: AtmosphericState
    ) -> np.ndarray:
        """The science report's three-band ratio (chapters 6 and 7), after the modelled background is divided out."""
        bands = Broadbands.of(atmosphere, self._ratio_windows_nm)
        left_weight, right_weight = map(float, continuum_weights(*bands.of_bands(bands.atmosphere.bands.wavelength)))
        contrast = np.array([-left_weight, 1, -right_weight]) @ bands.of_bands(depth[bands.atmosphere.source])
        left, middle, right = bands.reflectance(radiance, state.viewing, state.aod, state.water_vapour)
        ratio = np.where(middle > _DARKEST_FOR_RATIO, middle, np.nan) / (left_weight * left + right_weight * right)
        return -np.log(ratio) / float(contrast) / two_way_airmass(state.viewing)


LAYERS = (
    Plume("ch4", "methane", "co2", (2122, 2460), ((2323, 2333), (2338, 2357), (2358, 2368))),
    Plume("co2", "carbon dioxide", "ch4", (1975, 2125), ((1982, 1992), (2002, 2022), (2032, 2042))),
)
