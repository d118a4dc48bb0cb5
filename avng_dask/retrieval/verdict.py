"""A line's verdict, which rests on its expected reflectance error, and the warnings that go with both.

The expected error is one standard deviation of a pixel's reflectance over `WINDOW_NM`, averaged over the line. It
leaves out the sensor's calibration and noise, which do not tell one line from another.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

Verdict = Literal["good", "check", "poor"]

WINDOW_NM = (420, 900)
GOOD_ERROR = 0.01
"""The usual envelope of surface reflectance, 0.005 + 5%, at a reflectance of 0.1, as land has in the visible."""
POOR_ERROR = 0.03
"""A field spectrum that is missed by more than this disagrees with the line."""
HIDDEN_GROUND_ERROR = 0.1
"""What a pixel counts as if it shows no sunlit ground. A larger error would make it no more useless."""
USUAL_PER_AOD = 0.06
"""`ExpectedError.per_aod` of ordinary land, for a line whose own is not known."""

SUN_WARNING = "The sun in obs"
"""Starts the warning of a sun that is not that of the line's time and place. It names obs's zenith, and then that."""
_OBS_MISTAKE, _PLACE_MISTAKE = "It would agree if its", "It would agree if longitude"
"""Start the sentence of that warning which names a mistake in obs, or in the place, that explains it."""
_CHANCE_THAT_OBS_IS_WRONG = 0.3  # where no mistake explains it: times and places are often nominal, and obs seldom is
_HORIZON_DEGREES = 90

_LIKELY_SOOT = 0.5  # a probability
_COSTLY_SOOT = 2 * GOOD_ERROR

_MAIN_SHARE = 0.15  # of the variance
_DECIMALS = 4


class Cause(NamedTuple):
    """A source of error in words, and what a user can do about it."""

    words: str
    remedy: str


CAUSES = {
    "aod": Cause("the uncertain AOD", "Give a photometer's file with --atmosphere, or a measured value with --aod."),
    "given_aod": Cause("a given AOD that the scene contradicts", "Check what --aod or --atmosphere gives."),
    "aerosol_type": Cause(
        "the uncertain aerosol type", "Give an AERONET inversion with --atmosphere, or the type with --aerosol."
    ),
    "water_vapour": Cause(
        "water vapour that was not retrieved", "Give a sounding with --atmosphere, or a value with --water-vapour."
    ),
    "terrain": Cause("uncorrected terrain shade", "Process the line with --terrain."),
    "slopes": Cause("steep or poorly lit slopes", "Mask the pixels flagged poorly_lit."),
    "elevation": Cause("the assumed elevation", "Give the ground's height with --elevation."),
    "outside_table": Cause("conditions outside the 6S table", "Mask the pixels flagged outside_table."),
    "sun": Cause("a sun that may be wrong", "Check the sun's angles in obs."),
    "negative": Cause(
        "what makes reflectance negative", "Check any AOD that was given, the radiance's units and its calibration."
    ),
    "cloud": Cause("cloud or shadow", "Mask the pixels flagged cloud, cirrus or shadow."),
    "saturated": Cause("saturation", "Mask the pixels flagged saturated."),
    "no_swir": Cause("the lack of short-wave infrared bands", "Give a photometer's file with --atmosphere."),
    "method": Cause("the method itself", "Compare the line with field spectra, by `avng validate`."),
    "field_data": Cause("what field data show", "Check the match-ups in the report."),
}

# A flag's share of the pixels with data above which it gets a warning, and what that says.
_FLAG_WARNINGS = {
    "outside_table": (0, "lie outside the 6S table, and were corrected with its nearest edge"),
    "cloud": (0.1, "are cloud"),
    "cirrus": (0.1, "show cirrus"),
    "saturated": (0.01, "may be saturated"),
    "negative": (0.05, "have negative reflectance, from shadow, too high an AOD or poor calibration"),
}


class ExpectedError(NamedTuple):
    """A line's expected error of reflectance."""

    causes: dict[str, float]
    """By key of `CAUSES`. They are taken as independent."""
    per_aod: float
    """The error that an error of 1 in the AOD would cause."""

    @classmethod
    def of(cls, causes: Mapping[str, float], per_aod: float) -> ExpectedError:
        """With the causes rounded, the largest first, and none that rounds to nothing."""
        rounded = {name: round(float(error), _DECIMALS) for name, error in causes.items()}
        ranked = sorted((name for name in rounded if rounded[name] > 0), key=lambda name: -rounded[name])
        return cls({name: rounded[name] for name in ranked}, round(float(per_aod), _DECIMALS))

    @property
    def total(self) -> float:
        return round(math.hypot(*self.causes.values()), _DECIMALS)

    @property
    def verdict(self) -> Verdict:
        return "good" if self.total <= GOOD_ERROR else "check" if self.total <= POOR_ERROR else "poor"

    @property
    def main_causes(self) -> list[str]:
        """The largest cause, and any other that bears a fair share."""
        least = _MAIN_SHARE * self.total**2
        return [name for rank, (name, error) in enumerate(self.causes.items()) if not rank or error**2 >= least]

    @property
    def warnings(self) -> list[str]:
        """One, unless the line is good."""
        if self.verdict == "good":
            return []
        words, remedies = zip(*(CAUSES[name] for name in self.main_causes), strict=True)
        return [
            f"Reflectance may be wrong by about {self.total:.3f}, mostly from {' and '.join(words)}. "
            + " ".join(remedies)
        ]

    def facts(self) -> dict[str, Any]:
        """As L2's `scene` attribute and report.json hold them, under `expected_error`."""
        return {"total": self.total, "main_causes": self.main_causes, **self._asdict()}


def flag_warnings(shares: Mapping[str, float]) -> list[str]:
    """For the flags that are set on many pixels, from their `shares` of the pixels with data."""
    return [
        f"{shares[name]:.1%} of pixels {text}. Mask them by the flag {name}."
        for name, (limit, text) in _FLAG_WARNINGS.items()
        if shares[name] > limit
    ]


def soot_warnings(error_if_sooty: float, probability: float) -> list[str]:
    """For soot that was not corrected for, if it is likely or would cost much. It is too rare to weigh in a verdict."""
    if error_if_sooty < _COSTLY_SOOT and probability < _LIKELY_SOOT:
        return []
    return [
        "The haze may be sooty, which a scene cannot tell from darker ground. Soot was not corrected for, and would "
        f"leave reflectance wrong by about {error_if_sooty:.3f}. Give an AERONET inversion with --atmosphere, or the "
        "type with --aerosol, if there was smoke or a city's haze."
    ]


def sunlight_error(warnings: Iterable[str]) -> float:
    """The relative error of reflectance from a sun in obs that may be wrong.

    It is read from the warning, which is all that an L1 store or a Dataset keeps of that check.
    """
    for warning in warnings:
        if zeniths := re.match(rf"{SUN_WARNING} \(zenith ([-\d.]+),.*\(zenith ([-\d.]+),", warning):
            stated, true = map(float, zeniths.groups())
            if true >= _HORIZON_DEGREES or _PLACE_MISTAKE in warning:  # there was light, so it was not night
                return 0.0
            error = abs(math.cos(math.radians(stated)) / math.cos(math.radians(true)) - 1)
            return min(error, 1) * (1 if _OBS_MISTAKE in warning else _CHANCE_THAT_OBS_IS_WRONG)
    return 0.0
