"""The plain words with which the pages explain their flags and figures, where those stand."""

from __future__ import annotations

from avng_dask.validation.statistics import ENVELOPES

QUANTITIES = {
    "reflectance": "reflectance",
    "rrs": "water's reflectance, Rrs",
    "aod550": "aerosol optical depth",
    "water_vapour": "water vapour",
}

FLAGS = {
    "no_data": "Outside the image, or no measurement.",
    "saturated": "So bright that the sensor may have clipped it. Leave it out.",
    "cloud": "The ground is hidden or veiled. Leave it out.",
    "cirrus": "Thin ice cloud lies below the aircraft. Leave it out.",
    "shadow": "Lit mostly by the sky, so its reflectance is too low and too blue.",
    "water": "Open water, for which the product also has Rrs.",
    "snow": "Snow or ice.",
    "glint": "Water that mirrors the sun. The glint is taken out of its Rrs.",
    "aod_filled": "Nothing close by showed the haze, so that is taken from further off. This is common.",
    "aod_default": "Nothing in the line showed the haze, so a usual value is assumed.",
    "outside_table": "Its haze, height or angles lie beyond those that the correction is computed for.",
    "negative": "Reflectance is below zero in part of the spectrum, as in deep shade or with too much haze removed.",
    "water_vapour_filled": "Too dark or too near an edge to show its own water vapour, so it has its neighbours'.",
    "poorly_lit": "A slope that the sun barely reaches, so its reflectance is uncertain.",
    "bad_pixel": "Its detector column has a faulty element or a stripe, so narrow features may be false.",
}


def _envelopes() -> str:
    def words(constant: float, share: float) -> str:
        return f"±({constant:g} + {share:.0%})" if constant else f"±{share:.0%}"

    return "; ".join(f"{words(*ENVELOPES[name])} for {QUANTITIES[name]}" for name in ENVELOPES)


COLUMNS = {
    "Retrieved": "The product's value. For a spectrum, see its plot.",
    "Field": "The value that was measured on the ground.",
    "n": "The number of values compared: a spectrum gives one for each band.",
    "Bias": "The mean of retrieved minus field. Above zero, the product reads high.",
    "RMSE": "Root mean square error: the usual size of the difference.",
    "Angle": "The spectral angle. It compares the shapes of two spectra, and not their brightness; 0 is alike.",
    "Carder": "For water: Carder's percentage error over 420-700 nm, from the ratios of the two spectra.",
    "Pixels": "How many were averaged.",
    "Metres, Minutes": "How far the measurement was from the pixels, in place and in time.",
    "r": "Correlation; 1 is perfect.",
    "Slope, Intercept": "Of the straight line fitted to retrieved against field; 1 and 0 are perfect.",
    "Scatter": "The standard error about that line: what would remain if the line were taken out.",
    "In envelope": f"The share of values within the error that is usually accepted: {_envelopes()}.",
}


def counted(number: int, noun: str) -> str:
    """Such as "1 pixel" or "2,000 pixels"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
