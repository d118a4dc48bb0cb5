"""What the values of a cube or a library are: radiance or reflectance, and in fractions, percent or counts.

Spectra are (spectrum, band) throughout, with NaN for no data.
"""

from __future__ import annotations

import logging
import re
from typing import Literal, NamedTuple

import numpy as np

from avng_dask.bands import SCORED_WINDOWS_NM, Bands, in_windows

log = logging.getLogger(__name__)

Quantity = Literal["reflectance", "rrs", "radiance"]

LARGEST_FRACTION = 2.0
USUAL_COUNTS = 10_000
_LARGEST_PERCENT = 130.0
_BRIGHT_SHARE = 0.9
_LEAST_SCALE_OF_A_UNIT = 10
"""A smaller `--scale` is a gain that the user wants, and values cannot show whether it is needed."""
_LIKELY_BRIGHTNESS = {"reflectance": (0.013, 1.5), "rrs": (0.0005, 0.15)}
"""From clear water to fresh snow; and from clear to very turbid water, in sr-1."""

RADIANCE_VARIABLE = re.compile(r"(\w+_)?(radiances?|rdn|rad)|lt", re.IGNORECASE)
_RADIANCE_UNITS = re.compile(r"(?=.*(?<![a-z])(micro|milli|[uµμm])? ?w(atts?)?(?![a-z])).*(sr|ster)|.*flick", re.I)
_RADIANCE_WORDS = re.compile(r"rdn|(?<![a-z])rad(iances?)?(?![a-z])", re.IGNORECASE)
_CORRECTED_WORDS = re.compile(r"refl|rfl|rrs|corr|flaash|quac|(?<![a-z])(l2[a-d]?|sr|ref)(?![a-z])", re.IGNORECASE)
_TOA_WORDS = re.compile(r"(?<![a-z])(toa|rhot|rhorc)(?![a-z])", re.IGNORECASE)


class _GasBand(NamedTuple):
    """Ranges in nm: an absorption of the air, and the clear stretches on either side of it."""

    below: tuple[float, float]
    within: tuple[float, float]
    above: tuple[float, float]
    widest_nm: float
    """A broader band blurs it away."""


_OXYGEN = _GasBand((742, 756), (759, 765), (770, 788), 12)
_WATER_VAPOUR = (
    _GasBand((855, 890), (930, 960), (990, 1050), 30),
    _GasBand((1030, 1075), (1113, 1150), (1220, 1260), 30),
)
_DIP = 0.85
"""Of the lower side. AVIRIS-NG's radiance has under 0.65 in each gas band, and corrected reflectance about 1."""
_DIPPING_SHARE = 0.75


def _dips(spectra: np.ndarray, bands: Bands, gas: _GasBand) -> bool | None:
    """Whether most spectra have the absorption `gas`; None if they cannot show it."""
    is_usable = bands.valid & (bands.fwhm <= gas.widest_nm) & np.isfinite(spectra).any(axis=0)
    below, within, above = (spectra[:, is_usable & in_windows(bands.wavelength, (span,))] for span in gas[:3])
    if not (below.size and within.size and above.size):
        return None
    side = np.minimum(below.mean(axis=1), above.mean(axis=1))
    is_lit = side > 0
    if not is_lit.any():
        return None
    return bool((within[is_lit] < _DIP * side[is_lit, None]).mean(axis=0).max() >= _DIPPING_SHARE)


def has_gas_bands(spectra: np.ndarray, bands: Bands) -> bool | None:
    """Whether spectra still hold the air's absorptions, as radiance does; None if their valid `bands` cannot tell."""
    oxygen, *vapour = (_dips(spectra, bands, gas) for gas in (_OXYGEN, *_WATER_VAPOUR))
    if False in (oxygen, *vapour):
        return False
    return True if oxygen or all(vapour) else None  # a mineral can mimic one band of water vapour


def declared_radiance(variable: str, units: str) -> str | None:
    """How a variable's name or units declare it to be radiance, for a message; None if they do not."""
    if RADIANCE_VARIABLE.fullmatch(variable):
        return f"its variable is {variable[:40]!r}"
    return f"its units are {units[:40]!r}" if _RADIANCE_UNITS.match(units) else None


def apparent_radiance(spectra: np.ndarray, bands: Bands, title: str) -> str | None:
    """How spectra, or failing those the `title` of their file and variable, show radiance; None if they do not.

    A name counts for little, since reflectance is often named after the radiance that it was made from.
    """
    has_gases, is_named = has_gas_bands(spectra, bands), bool(_RADIANCE_WORDS.search(title))
    is_fraction = brightness(spectra, bands.wavelength) <= LARGEST_FRACTION
    if has_gases:
        is_toa_reflectance = _TOA_WORDS.search(title) and not is_named
        return None if is_toa_reflectance else "its spectra have the air's absorption bands"
    if is_named and not _CORRECTED_WORDS.search(title) and (has_gases is None or not is_fraction):
        return "its name says so"
    return None


def brightness(spectra: np.ndarray, wavelength: np.ndarray) -> float:
    """A high value of the brighter spectra, outside the bands where sunlight gives only noise. NaN if there is none.

    The unit shows in the bright ones: water in percent could pass for a fraction.
    """
    is_clear = in_windows(wavelength, SCORED_WINDOWS_NM)
    values = spectra[:, is_clear] if np.isfinite(spectra[:, is_clear]).any() else spectra
    values = np.sort(values[np.isfinite(values).any(axis=1)], axis=1)  # NaN goes last
    if not values.size:
        return np.nan
    rows, last = np.arange(len(values)), np.isfinite(values).sum(axis=1) - 1
    high = values[rows, (_BRIGHT_SHARE * last).round().astype(int)]
    varies = values[rows, last] > values[:, 0]  # a flat one may be a fill that nothing declares
    return float(np.quantile(high[varies] if varies.any() else high, _BRIGHT_SHARE, method="higher"))


def divisor_for(bright: float, name: str, quantity: str, scale: float | None = None) -> float:
    """What turns the values of the file `name` into fractions, given their `brightness` and the user's `scale`.

    One `--scale` serves a cube and its library, so it is not applied to the one that is in fractions already.
    """
    if quantity == "radiance":
        return scale or 1.0
    if scale is None:
        return _guessed_divisor(bright, name)
    if scale < _LEAST_SCALE_OF_A_UNIT:
        return scale
    darkest, brightest = _LIKELY_BRIGHTNESS[quantity]
    if bright <= brightest:
        log.warning("%s: values of up to about %.3g are fractions already, so --scale leaves them", name, bright)
        return 1.0
    if bright / scale < darkest or bright / scale > LARGEST_FRACTION:
        log.warning("%s: --scale %g leaves values of up to about %.3g; is that its unit?", name, scale, bright / scale)
    return scale


def _guessed_divisor(bright: float, name: str) -> float:
    if not bright > LARGEST_FRACTION:
        return 1.0
    divisor = 100 if bright <= _LARGEST_PERCENT else USUAL_COUNTS
    log.warning(
        "%s: values near %.3g are no fractions, and are divided by %d; --scale sets that", name, bright, divisor
    )
    return divisor
