"""The O2-A band ratio of Raychaudhuri and Roy: a relative index of aerosol, not an AOD."""

from __future__ import annotations

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.bands import Bands
from avng_dask.kernels import viewing_geometry as at
from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Picture, Plane, Values
from avng_dask.nodata import has_data
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.water_vapour import continuum_weights

RATIO = Plane(
    "o2a_ratio", {"long_name": "O2-A band ratio T0, a relative index", "units": "1"}, Picture("O₂-A band ratio")
)
NORMALISED = Plane(
    "o2a_ratio_normalised",
    {"long_name": "o2a_ratio over that of absorbing air alone on this path", "units": "1"},
    Picture("O₂-A band ratio, normalised"),
)


def oxygen_bands(bands: Bands) -> np.ndarray:
    """The band nearest the line, and the nearest ones to 752.4 and 772.8 nm on either side of it."""
    middle = bands.nearest(761.5)
    side = np.sign(bands.wavelength - bands.wavelength[middle])
    left, right = (
        Bands(bands.wavelength, bands.fwhm, bands.valid & (side == sign)).nearest(wavelength)
        for sign, wavelength in ((-1, 752.4), (1, 772.8))
    )
    return np.array([left, middle, right])


def band_ratio(wavelength: np.ndarray, values: np.ndarray) -> np.ndarray:
    """T0 of their eq. 6, with the weights of their eq. 4, from a cube of the three bands."""
    left, right = map(float, continuum_weights(*wavelength))
    continuum = left * values[:, 0] + right * values[:, 2]
    return np.where((continuum > 0) & has_data(values[:, 1]), values[:, 1] / continuum, np.nan)


def oxygen_ratios(
    atmosphere: Atmosphere, calibrated: Bands, radiance: np.ndarray, viewing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """T0, and T0 over what a grey surface under air that only absorbs would give at this air mass and elevation."""
    index = oxygen_bands(calibrated)
    subset, wavelength = atmosphere.subset(index), calibrated.wavelength[index]
    ratio = band_ratio(wavelength, radiance[:, index])
    # Unit radiance comes back as 1 / (sun x gas transmittance), times a factor common to the three bands.
    unit = np.ones((len(viewing), 3, viewing.shape[2]), np.float32)
    clear = viewing[:, at.TO_REFLECTANCE, None] / subset.packed().reflectance(unit, viewing, 0, 1.0, scatter=False)
    return ratio, ratio / band_ratio(wavelength, clear)


class OxygenRatio(Layer):
    name = "o2a"
    summary = "the oxygen A-band index of haze"
    of_atmosphere = True
    variables = (RATIO, NORMALISED)
    needs_nm = (761.5,)

    def map(self, block: Corrected, fit: None) -> Values:
        ratio, normalised = oxygen_ratios(
            block.atmosphere, block.setup.info.bands, block.rows.radiance, block.state.viewing
        )
        return {RATIO: ratio, NORMALISED: normalised}


LAYERS = (OxygenRatio(),)
