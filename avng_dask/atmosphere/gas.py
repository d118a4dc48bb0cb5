"""Gases: their standard profiles, and their absorption and the sun at about 1 cm-1, reduced to a sensor's bands.

A bin of the fine table hides saturated lines of CO2, O2 and CH4, so their optical depth grows as 2k (sqrt(1 + tau/k) -
1), the Malkmus band model, and not as tau. `tools/derive_spectra.py` makes the table and fits k.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from avng_dask.bands import Bands
from avng_dask.kernels.inversion import DRY_DEGREE, WATER_DEGREE, WATER_PATH_SCALE, WATER_SPAN

WATER_SCALE_HEIGHT_KM = 2.0

# Share of a mid-latitude ozone column that lies below each altitude (US Standard Atmosphere 1976).
_OZONE_ALTITUDE_KM = (0, 5, 10, 15, 20, 25, 30, 40, 60)
_OZONE_SHARE_BELOW = (0, 0.035, 0.08, 0.19, 0.39, 0.64, 0.82, 0.975, 1)

SPECTRA_FILE = Path(__file__).parent / "data" / "spectra.npz"
RANGE_NM = (352.0, 2550.0)
TABLE_CO2_PPM = 450.0
TABLE_CH4_PPM = 1.8
AIR_COLUMN_M = 8434.0
"""Depth of the sea-level air column at 1013 hPa and 288 K: one ppm of the column is this many ppm m."""

# Pressure broadening: a saturated line absorbs like amount x pressure**n.
WATER_PRESSURE_EXPONENT = 0.8
DRY_PRESSURE_EXPONENT = 0.7

_TYPICAL_DRY_PATH = 2.0
_TYPICAL_WATER_PATH = 3.0


def relative_pressure(altitude_km: ArrayLike) -> np.ndarray:
    """Pressure over sea-level pressure in the standard atmosphere, isothermal above 11 km."""
    altitude = np.asarray(altitude_km)
    troposphere = np.minimum(altitude, 11)
    return np.exp(5.2559 * np.log(1 - troposphere / 44.331) - (altitude - troposphere) / 6.342)


def water_share_below(height_km: ArrayLike) -> np.ndarray:
    """Share of the water column within `height_km` of the ground."""
    return 1 - np.exp(-np.asarray(height_km) / WATER_SCALE_HEIGHT_KM)


def ozone_share_below(altitude_km: ArrayLike) -> np.ndarray:
    """Share of the ozone column below an altitude above sea level."""
    return np.interp(np.asarray(altitude_km), _OZONE_ALTITUDE_KM, _OZONE_SHARE_BELOW).astype(np.float32)


class Paths(NamedTuple):
    """Absorber along a ray: water in g cm-2, the others in sea-level vertical columns."""

    water: np.ndarray
    dry: np.ndarray
    ozone: np.ndarray


def ray_paths(
    sun_airmass: ArrayLike,
    view_airmass: ArrayLike,
    ground_km: ArrayLike,
    sensor_height_km: ArrayLike,
    turn_height_km: ArrayLike = 0.0,
) -> Paths:
    """The gas from the sun down to `turn_height_km` above the ground, and up to the sensor; water per g cm-2 of column.

    Replaces eq. 8, whose sensor is above the atmosphere.
    """
    elevation, down, up = np.asarray(ground_km), np.asarray(sun_airmass), np.asarray(view_airmass)
    turn, sensor = elevation + turn_height_km, elevation + sensor_height_km
    water_turn, water_sensor = (1 - water_share_below(h) for h in (turn_height_km, sensor_height_km))
    dry_turn, dry_sensor = (relative_pressure(z) ** (1 + DRY_PRESSURE_EXPONENT) for z in (turn, sensor))
    return Paths(
        (water_turn * down + (water_turn - water_sensor) * up)
        * relative_pressure(elevation) ** WATER_PRESSURE_EXPONENT,
        dry_turn * down + (dry_turn - dry_sensor) * up,
        down + ozone_share_below(sensor) * up,
    )


@cache
def fine_spectra() -> dict[str, np.ndarray]:
    """The shipped table by name: `wavelength` in nm, the `sun`, each gas's optical depth, and liquid water."""
    with np.load(SPECTRA_FILE) as stored:
        return {name: stored[name].astype(float) for name in stored.files}


def saturated_depth(spectra: dict[str, np.ndarray], gas: str, amount: ArrayLike) -> np.ndarray:
    """Fine optical depth of 'co2', 'o2' or 'ch4', for an `amount` in the table's vertical columns."""
    limit = spectra[f"{gas}_saturation"]
    return 2 * limit * (np.sqrt(1 + np.multiply.outer(amount, spectra[gas]) / limit) - 1)


def water_depth(spectra: dict[str, np.ndarray], water_path: ArrayLike) -> np.ndarray:
    """Fine optical depth of a water path in g cm-2.

    It has lines, whose growth with amount bends by a fitted power, and the continuum, part of which grows as the
    square.
    """
    path = np.asarray(water_path)[..., None]
    lines = spectra["h2o"] * np.exp(spectra["h2o_growth"] * np.log(np.maximum(path, 1e-3) / _TYPICAL_WATER_PATH))
    return path * (lines + spectra["h2o_foreign"] + path * spectra["h2o_self"])


def dry_depth(spectra: dict[str, np.ndarray], dry_path: ArrayLike, co2_ppm: float) -> np.ndarray:
    """Fine optical depth of the well-mixed gases, for a path in sea-level vertical columns."""
    return (
        saturated_depth(spectra, "co2", np.asarray(dry_path) * co2_ppm / TABLE_CO2_PPM)
        + saturated_depth(spectra, "o2", dry_path)
        + saturated_depth(spectra, "ch4", dry_path)
        + np.multiply.outer(dry_path, spectra["weak"])
    )


def band_depth(bands: Bands, fine_depth: np.ndarray) -> np.ndarray:
    """Band optical depth: minus the log of the sun-weighted mean transmittance."""
    return _depth_of_transmittance(bands, np.exp(-fine_depth))


def _depth_of_transmittance(bands: Bands, fine_transmittance: np.ndarray) -> np.ndarray:
    spectra = fine_spectra()
    return -np.log(np.maximum(bands.convolve(spectra["wavelength"], fine_transmittance, spectra["sun"]), 1e-30))


def solar_irradiance(bands: Bands) -> np.ndarray:
    """E_s of eq. 1 by band, at 1 AU, in uW cm-2 nm-1."""
    spectra = fine_spectra()
    return bands.convolve(spectra["wavelength"], spectra["sun"])


def liquid_water_absorption(wavelength_nm: np.ndarray) -> np.ndarray:
    """Absorption coefficient in cm-1 (Segelstein 1981)."""
    spectra = fine_spectra()
    return np.interp(wavelength_nm, spectra["liquid_wavelength"], spectra["liquid_absorption"])


def water_fresnel_reflectance(wavelength_nm: np.ndarray) -> np.ndarray:
    """Of a water surface at normal incidence. It is 5% higher at 30 degrees, the table's widest view."""
    spectra = fine_spectra()
    index = np.interp(wavelength_nm, spectra["liquid_wavelength"], spectra["liquid_index"])
    return ((index - 1) / (index + 1)) ** 2


def background_co2_ppm(year: float) -> float:
    """A straight line through the global means of 2015 (400 ppm) and 2024 (422 ppm)."""
    return 400 + 2.45 * (year - 2015.5)


_FITTED_WATER_COORDINATES = np.linspace(0.04, 1, 16)
_FITTED_DRY_PATHS = np.linspace(0.5, 2.4, 7) ** 2


class _FineTransmittances(NamedTuple):
    """At the paths that a `GasModel` is fitted to. Water is on top of the typical dry gases."""

    water: np.ndarray
    typical_dry: np.ndarray
    dry: np.ndarray


@lru_cache(4)
def _fine_transmittances(co2_ppm: float) -> _FineTransmittances:
    """They hold for any bands, and a line's wavelengths are tried at many shifts."""
    spectra = fine_spectra()
    water_paths = WATER_PATH_SCALE * np.expm1(_FITTED_WATER_COORDINATES * WATER_SPAN)
    typical = dry_depth(spectra, _TYPICAL_DRY_PATH, co2_ppm)
    depths = water_depth(spectra, water_paths) + typical, typical, dry_depth(spectra, _FITTED_DRY_PATHS, co2_ppm)
    return _FineTransmittances(*(np.exp(-depth) for depth in depths))


@dataclass(frozen=True)
class GasModel:
    """Per-band optical depth as polynomials without a constant term; the first axis is the band.

    `water` is in powers of `inversion.water_coordinate`, `dry` in powers of the dry path's square root, and
    `ozone` (with stratospheric NO2) is per vertical column.
    """

    water: np.ndarray
    dry: np.ndarray
    ozone: np.ndarray

    @classmethod
    def for_bands(cls, bands: Bands, ozone_atm_cm: float, co2_ppm: float) -> GasModel:
        spectra = fine_spectra()
        water, typical_dry, dry = (_depth_of_transmittance(bands, each) for each in _fine_transmittances(co2_ppm))
        return cls(
            # Water is measured on top of the dry gases, so that lines which overlap are not counted twice.
            _fit_powers(_FITTED_WATER_COORDINATES, water - typical_dry, WATER_DEGREE),
            _fit_powers(np.sqrt(_FITTED_DRY_PATHS), dry, DRY_DEGREE),
            band_depth(bands, spectra["o3"] * ozone_atm_cm + spectra["no2"]),
        )

    def water_depth(self, water_path: ArrayLike) -> np.ndarray:
        coordinate = np.minimum(np.log1p(np.asarray(water_path) / WATER_PATH_SCALE) / WATER_SPAN, 1)
        return _powers(coordinate, WATER_DEGREE) @ self.water.T

    def dry_depth(self, dry_path: ArrayLike) -> np.ndarray:
        return _powers(np.sqrt(dry_path), DRY_DEGREE) @ self.dry.T

    def depth(self, paths: Paths, water_vapour: ArrayLike) -> np.ndarray:
        """Minus the log of T_gas in eq. 1, for a column of `water_vapour` in g cm-2. The band is the last axis."""
        ozone = np.multiply.outer(paths.ozone, self.ozone)
        return self.water_depth(paths.water * water_vapour) + self.dry_depth(paths.dry) + ozone


def enhancement_depth(bands: Bands, gas: str, paths: Paths, water_vapour: float, co2_ppm: float) -> np.ndarray:
    """Band optical depth added by one ppm m of 'ch4' or 'co2' crossed once, on top of the background."""
    spectra = fine_spectra()
    table_ppm = {"ch4": TABLE_CH4_PPM, "co2": TABLE_CO2_PPM}[gas]
    amount = paths.dry * (co2_ppm / TABLE_CO2_PPM if gas == "co2" else 1)
    background = water_depth(spectra, paths.water * water_vapour) + dry_depth(spectra, paths.dry, co2_ppm)
    step = 0.2  # columns: a secant over plumes of ordinary strength
    # Lines at the ground are twice as wide as in the column's mean, so they saturate half as soon.
    broad = spectra | {f"{gas}_saturation": 2 * spectra[f"{gas}_saturation"]}
    added = saturated_depth(broad, gas, amount + step) - saturated_depth(broad, gas, amount)
    return (band_depth(bands, background + added) - band_depth(bands, background)) / (step * table_ppm * AIR_COLUMN_M)


def _powers(value: np.ndarray, degree: int) -> np.ndarray:
    return np.asarray(value, float)[..., None] ** np.arange(1, degree + 1)


def _fit_powers(coordinate: np.ndarray, depth: np.ndarray, degree: int) -> np.ndarray:
    return np.linalg.lstsq(_powers(coordinate, degree), depth, rcond=None)[0].T
