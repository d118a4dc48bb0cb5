"""What is known of a line before any of its pixels is read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.aerosols import AerosolLibrary
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.bands import LocalShift, Response
from avng_dask.raster.line import TO_STANDARD_UNITS, LineInfo
from avng_dask.retrieval.instrument_model import Instrument
from avng_dask.retrieval.priors import NO_PRIOR, Prior
from avng_dask.science import ScienceSettings


@dataclass(frozen=True)
class Setup:
    """A line's description, the settings, and the atmosphere in its bands."""

    info: LineInfo
    settings: ScienceSettings
    aerosols: AerosolLibrary
    to_standard: np.ndarray
    """By band: turns stored radiance into calibrated uW cm-2 nm-1 sr-1."""
    atmosphere: Atmosphere
    """At the calibrated wavelengths, and with the default aerosol."""
    instrument: Instrument
    """Nominal, until the survey has shown it."""
    prior: Prior = NO_PRIOR

    @classmethod
    def of(
        cls,
        info: LineInfo,
        settings: ScienceSettings,
        aerosols: AerosolLibrary,
        gains: np.ndarray,
        prior: Prior = NO_PRIOR,
        responses: tuple[Response, ...] = (),
    ) -> Setup:
        """`gains` are by band, from a vicarious calibration. So are the `responses`, unless the bands are Gaussian."""
        to_standard = TO_STANDARD_UNITS[settings.radiance_units or info.radiance_units] * gains
        co2_ppm = background_co2(info, settings)
        atmosphere = Atmosphere.build(
            aerosols.scattering(aerosols.default),
            replace(info.bands, responses=responses),
            settings.ozone,
            co2_ppm,
            to_standard,
        )
        instrument = Instrument.nominal(info.bands, to_standard, info.sensor.noise)
        return cls(info, settings, aerosols, to_standard, atmosphere, instrument, prior)

    def with_instrument(self, instrument: Instrument) -> Setup:
        """With the instrument as it was measured, whose noisy bands no longer count as good."""
        bad_bands = sorted({*self.info.listed_bad_bands, *instrument.noisy_bands.tolist()})
        return replace(self, info=replace(self.info, listed_bad_bands=bad_bands), instrument=instrument)

    def in_flight(
        self, shift_nm: float, co2_ppm: float, index: np.ndarray | None = None, local: Iterable[LocalShift] = ()
    ) -> Atmosphere:
        """The atmosphere at the in-flight wavelengths. Given an `index`, for a cube of just those bands."""
        index = np.arange(len(self.to_standard)) if index is None else index
        bands = self.atmosphere.bands.subset(index).shifted(shift_nm, local)
        return Atmosphere.build(
            self.atmosphere.scattering, bands, self.settings.ozone, co2_ppm, self.to_standard[index]
        )


def background_co2(info: LineInfo, settings: ScienceSettings) -> float:
    """In ppm: that of the settings, or the global mean when the line was flown."""
    return settings.co2 or gas.background_co2_ppm(info.start.year + info.start.month / 12)
