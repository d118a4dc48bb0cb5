"""What is known of the instrument: nominal at first, and as measured once the line is surveyed."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.bands import Bands, noise_terms
from avng_dask.sensors.sensor import USUAL_NOISE, NoiseCurve

# Lamps are faint in the violet. The error there is what green vegetation shows in four lines of three sensors, as
# tools/violet.py prints it.
_CALIBRATION_NM = (400, 420, 440, 460, 480, 500)
_CALIBRATION_ERROR = (0.18, 0.135, 0.095, 0.06, 0.035, 0.03)

_MANY_NOISY_BANDS = 0.1  # of all the bands
_MANY_FAULTY_ELEMENTS = 0.01  # AVIRIS-NG has a fiftieth of that before its own processing mends them


def calibration_error(wavelength_nm: np.ndarray) -> np.ndarray:
    """One standard deviation of the radiometric calibration, as a share of the radiance."""
    return np.interp(wavelength_nm, _CALIBRATION_NM, _CALIBRATION_ERROR)


class Noise(NamedTuple):
    """By band, in the cube's own units: the variance is `read_variance` + `shot_factor` x radiance."""

    read_variance: np.ndarray
    shot_factor: np.ndarray
    source: Literal["nominal", "measured"] = "nominal"

    @classmethod
    def nominal(cls, bands: Bands, to_standard: np.ndarray, curve: NoiseCurve = USUAL_NOISE) -> Noise:
        read, shot = noise_terms(bands.wavelength, curve)
        return cls(read / to_standard**2, shot / to_standard)

    def at(self, radiance: np.ndarray) -> np.ndarray:
        """One standard deviation, for radiance (band, pixel)."""
        read, shot = (term[:, None].astype(radiance.dtype) for term in (self.read_variance, self.shot_factor))
        return np.sqrt(read + shot * np.maximum(radiance, 0))


class Stripe(NamedTuple):
    """A detector column that reads `gain` x the true radiance + `offset`, which is by band."""

    column: int
    gain: float
    offset: np.ndarray


class Faults(NamedTuple):
    """The detector's faults. Columns are the detector's, as in `Block.detector_column`."""

    bands: np.ndarray
    columns: np.ndarray
    """With `bands`, the elements that are dead, hot, stuck or flickering."""
    stripes: list[Stripe]

    @classmethod
    def none(cls) -> Faults:
        return cls(np.zeros(0, int), np.zeros(0, int), [])

    @property
    def faulty_columns(self) -> np.ndarray:
        return np.union1d(self.columns, [stripe.column for stripe in self.stripes]).astype(int)

    def mask(self, detector_column: np.ndarray) -> np.ndarray:
        """The pixels that a fault touches."""
        return np.isin(detector_column, self.faulty_columns)


class Smile(NamedTuple):
    """How the bands' wavelengths vary across the track."""

    state: Literal["not measured", "not significant", "corrected", "not corrected"] = "not measured"
    shift_nm: np.ndarray | None = None
    """By detector column, about the line's mean."""
    error_nm: float | None = None
    """One standard deviation of `range_nm`."""
    gain: np.ndarray | None = None
    """(band, detector column): what radiance is multiplied by to correct it."""

    @property
    def range_nm(self) -> float | None:
        return None if self.shift_nm is None else round(float(np.ptp(self.shift_nm)), 3)


class Instrument(NamedTuple):
    """The sensor that recorded one line."""

    noise: Noise
    faults: Faults
    smile: Smile
    noisy_bands: np.ndarray
    """The indices of the bands that would be good but for their noise."""
    reflectance_noise: np.ndarray
    """By band: the noise-equivalent reflectance at the line's median radiance. NaN where there is none to tell by."""
    examined_columns: int = 0
    """Those of the detector that were searched for faults."""

    @classmethod
    def nominal(cls, bands: Bands, to_standard: np.ndarray, curve: NoiseCurve = USUAL_NOISE) -> Instrument:
        unknown = np.full(len(to_standard), np.nan, np.float32)
        return cls(Noise.nominal(bands, to_standard, curve), Faults.none(), Smile(), np.zeros(0, int), unknown)

    @property
    def changes_radiance(self) -> bool:
        return len(self.faults.faulty_columns) > 0 or self.smile.gain is not None

    def facts(self) -> dict[str, Any]:
        """As L2's `scene` attribute and the report hold them."""
        return {
            "noise_source": self.noise.source,
            "noisy_bands": self.noisy_bands.tolist(),
            "examined_columns": self.examined_columns,
            "bad_elements": len(self.faults.bands),
            "striped_columns": [stripe.column for stripe in self.faults.stripes],
            "smile": self.smile.state,
            "smile_nm": self.smile.range_nm,
            "smile_error_nm": self.smile.error_nm,
        }

    @property
    def warnings(self) -> list[str]:
        warnings, bands = [], len(self.reflectance_noise)
        if len(self.noisy_bands) > _MANY_NOISY_BANDS * bands:
            warnings.append(
                f"{len(self.noisy_bands)} bands are mostly noise, and do not count as good. "
                "Choose bands by good_band, or average pixels before using them."
            )
        if len(self.faults.bands) > _MANY_FAULTY_ELEMENTS * bands * self.examined_columns:
            warnings.append(
                f"{len(self.faults.bands)} detector elements are faulty, and were interpolated. "
                "Leave out the pixels flagged bad_pixel where narrow features matter."
            )
        if self.smile.state == "not corrected":
            warnings.append(
                f"The wavelengths vary by {self.smile.range_nm:.1f} +- {self.smile.error_nm:.1f} nm across the track, "
                "which could not be corrected. Distrust the bands beside gas absorptions, or ask for a new calibration."
            )
        return warnings
