"""How missing values are marked, in what we read and in what we store."""

from __future__ import annotations

import numpy as np

FILL = -9999.0
"""In floating-point rasters: JPL's mark, and ours in L1 and in ENVI exports."""

FILL_BELOW = -9990.0
"""Anything under this is fill, so that a FILL which was rounded or resampled still counts."""

NETCDF_FILL = 15 * 2.0**119
"""9.97e36, which NetCDF leaves in floats that were never written."""

FLAT_FILLS = (-0.005, -0.01)
"""What JPL's reflectance holds in every band beyond the swath, undeclared. In one band alone, either may be ground."""

NO_DATA = -32768
"""In the int16 cubes of L2."""

LOWEST_GROUND_M = -1000.0
"""The Dead Sea lies at -430 m. An elevation under this is a fill or a code, scaled or not."""

_UNLOCATED_CODES = (-9904, -9900)  # JPL's marks for a pixel that it could not locate
_LOWEST_RADIANCE = -500.0  # in any unit that we read, far below what noise can reach
_BANDS_PROBED = 9


def has_data(values: np.ndarray) -> np.ndarray:
    """False for fill, NaN and infinity."""
    return np.isfinite(values) & (values > FILL_BELOW)


def is_unlocated_code(values: np.ndarray) -> np.ndarray:
    return (values >= _UNLOCATED_CODES[0]) & (values <= _UNLOCATED_CODES[1]) & (values == np.rint(values))


def restore_scaled_fill(radiance: np.ndarray) -> None:
    """Turns back into FILL what a tool multiplied by each band's gain. `radiance` is (rows, bands, samples).

    A fill that is the same in every band is left as delivered: it is recognised as it is.
    """
    probes = radiance[:, :: max(radiance.shape[1] // _BANDS_PROBED, 1)]
    highest = np.fmax.reduce(probes, axis=1)
    if (highest > 0).all() and radiance.min(initial=0) >= _LOWEST_RADIANCE:  # the usual case, at a third of the cost
        return
    varies = highest > np.fmin.reduce(probes, axis=1)
    lowest = np.fmin.reduce(radiance, axis=1)
    suspect = varies & ((highest <= 0) | ((lowest < _LOWEST_RADIANCE) & (lowest != FILL)))
    rows, columns = np.nonzero(suspect)
    spectra = radiance[rows, :, columns]
    spectra[(spectra < _LOWEST_RADIANCE) & (spectra > FILL_BELOW)] = FILL
    spectra[~(spectra > 0).any(axis=1)] = FILL  # even the darkest ground lies under air that shines
    radiance[rows, :, columns] = spectra
