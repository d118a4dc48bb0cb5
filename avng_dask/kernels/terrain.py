"""The irradiance on a slope, relative to that on flat ground in the same place.

Flat ground gets the direct beam, skylight, and reflected light that the atmosphere sends back down. As in Hay and
Davies (1980), a share of the skylight that follows the beam's transmittance is circumsolar; the rest, and what is sent
back, is isotropic. `sunward` is the direct and circumsolar share of it all. A slope s hides (1 - cos s) / 2 of the sky,
and sees the background reflectance there instead. With i the sun's angle of incidence,

    irradiance = sunward x cos i / cos(sun zenith) + (1 - sunward) x (1 - hidden) + hidden x background
"""

from __future__ import annotations

import numpy as np

from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.jit import F, clamp, exp, filling_kernel, formula, log
from avng_dask.kernels.scattering import DIRECT_SHARE, LOG_TRANSMITTANCE, Table

# Layout of the `illumination` array (row, field, column). `illumination_terms` adds a field for each node wavelength.
SUN_RATIO = 0  # cos i / cos(sun zenith), and 0 in the slope's own shade
HIDDEN_SKY = 1
FIRST_NODE = 2

# Hay and Davies take 1, and an even sky is 0. Leaning to the even sky amplifies shaded slopes less, where errors grow.
_CIRCUMSOLAR_PER_BEAM = 0.65

LEAST_IRRADIANCE = 0.2
"""The floor of the relative irradiance, so no reflectance is multiplied by more than its inverse."""


@filling_kernel
def _fill_sunward_share(
    table: Table, terms: np.ndarray, viewing: np.ndarray, aod: np.ndarray, slope_terms: np.ndarray
) -> None:
    for y in range(len(aod)):
        for node in range(len(table.rayleigh_depth)):
            rayleigh, extinction = table.rayleigh_depth[node], table.aerosol_extinction[node]
            for x in range(aod.shape[1]):
                air, aerosol = rayleigh * viewing[y, at.PRESSURE, x], extinction * aod[y, x]
                below = air * viewing[y, at.AIR_BELOW, x] + aerosol * viewing[y, at.AEROSOL_BELOW, x]
                log_up = -below / viewing[y, at.VIEW_COSINE, x] - log(terms[y, DIRECT_SHARE, node, x])
                log_down = terms[y, LOG_TRANSMITTANCE, node, x] - log_up
                log_beam = -(air + aerosol) / viewing[y, at.SUN_COSINE, x]
                direct = clamp(exp(log_beam - log_down), 0, 1)
                slope_terms[y, FIRST_NODE + node, x] = direct + (F(1) - direct) * F(_CIRCUMSOLAR_PER_BEAM) * exp(
                    log_beam
                )


def illumination_terms(
    table: Table, terms: np.ndarray, viewing: np.ndarray, aod: np.ndarray, illumination: np.ndarray
) -> np.ndarray:
    """The fields of `illumination`, followed by the sunward share over a black surface at each node wavelength."""
    slope_terms = np.empty((len(aod), FIRST_NODE + len(table.rayleigh_depth), aod.shape[1]), np.float32)
    slope_terms[:, :FIRST_NODE] = illumination
    _fill_sunward_share(table, terms, viewing, aod, slope_terms)
    return slope_terms


@formula
def relative_irradiance(
    slope_terms: np.ndarray, node: int, blend: float, x: int, background: float, coupling: float
) -> float:
    """The module's equation, which is exactly 1 on flat ground. `background` is the inversion's y'."""
    below, above = slope_terms[FIRST_NODE + node, x], slope_terms[FIRST_NODE + node + 1, x]
    per_coupling = F(1) / coupling
    sunward, reflectance = (below + blend * (above - below)) * per_coupling, clamp(background * per_coupling, 0, 1)
    from_sun = sunward * (slope_terms[SUN_RATIO, x] - F(1))
    from_terrain = slope_terms[HIDDEN_SKY, x] * (reflectance - (F(1) - sunward))
    return clamp(F(1) + from_sun + from_terrain, LEAST_IRRADIANCE, 1e3)
