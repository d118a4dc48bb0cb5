"""What is known of a line before any of its pixels is read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.io.line import TO_STANDARD_UNITS, LineInfo
from avng_dask.kernels.scattering import Table
from avng_dask.science import ScienceSettings


@dataclass(frozen=True)
class Setup:
    info: LineInfo
    settings: ScienceSettings
    polynomials: Table
    to_standard: np.ndarray
    """By band: turns stored radiance into calibrated uW cm-2 nm-1 sr-1."""
    atmosphere: Atmosphere
    """At the calibrated wavelengths."""

    @classmethod
    def of(cls, info: LineInfo, settings: ScienceSettings, polynomials: Table, gains: np.ndarray) -> Setup:
        to_standard = TO_STANDARD_UNITS[settings.radiance_units or info.radiance_units] * gains
        co2_ppm = background_co2(info, settings)
        atmosphere = Atmosphere.build(polynomials, info.bands, settings.ozone, co2_ppm, to_standard)
        return cls(info, settings, polynomials, to_standard, atmosphere)

    def in_flight(self, shift_nm: float, co2_ppm: float, index: np.ndarray | None = None) -> Atmosphere:
        """With the bands where they really lay. Given an `index`, for a cube of just those bands."""
        index = np.arange(len(self.to_standard)) if index is None else index
        bands = self.info.bands.subset(index).shifted(shift_nm)
        return Atmosphere.build(self.polynomials, bands, self.settings.ozone, co2_ppm, self.to_standard[index])


def background_co2(info: LineInfo, settings: ScienceSettings) -> float:
    return settings.co2 or gas.background_co2_ppm(info.start.year + info.start.month / 12)
