"""Clouds solved at their own states, with no table, for tools/clouds.py and the tests.

    python -m tools.direct_clouds        # two minutes; needs the `lut` extra and snowoptics

Their radii follow a lognormal distribution, which is wider than the table's gamma one. Ice is taken as spheres.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.models.cloud import build

FILE = Path(__file__).parents[1] / "tests" / "models" / "direct_clouds.npz"
DEPTHS = (4.0, 6.7, 12.3, 23.5, 40.0)
RADII_UM = (6.0, 8.7, 12.5, 16.3, 20.0)
ICE_RADII_UM = (18.0, 35.0)
SUN_ZENITHS = (52.0, 32.6)
"""Those of the MODTRAN tables, which look straight down."""
WAVELENGTHS_NM = np.array([360, 450, 550, 700, *range(850, 1400, 65), *range(1400, 2540, 35)], float)

_LOG_WIDTH = 0.35
_SIZES = 500


class Direct(NamedTuple):
    """Each is (radius, depth, wavelength), after the sun where that matters. The radii of ice come last."""

    black: np.ndarray
    both_ways: np.ndarray
    spherical_albedo: np.ndarray


class Cloud(NamedTuple):
    depth: float
    radius_um: float

    def over(self, surface: np.ndarray, bands: Bands, sun_zenith: float) -> np.ndarray:
        """Reflectance, over a Lambertian surface."""
        direct, sun = _stored(), SUN_ZENITHS.index(round(sun_zenith, 1))
        state = (*RADII_UM, *ICE_RADII_UM).index(self.radius_um), DEPTHS.index(self.depth)
        fields = direct.black[sun], direct.both_ways[sun], direct.spherical_albedo
        black, both_ways, albedo = (np.interp(bands.wavelength, WAVELENGTHS_NM, field[state]) for field in fields)
        return black + both_ways * surface / (1 - albedo * surface)


@cache
def _stored() -> Direct:
    with np.load(FILE) as stored:
        return Direct(**stored)


def _lognormal(wavelength_nm: float, radius_um: float) -> build.Droplets:
    from snowoptics.refractive_index import refice2008

    index = build.water_index(wavelength_nm)
    if radius_um in ICE_RADII_UM:
        index = complex(*refice2008(1e-9 * wavelength_nm)).conjugate()
    deviates = np.linspace(-3.5, 3.5, _SIZES)  # about the median of the area
    radii = radius_um * np.exp(_LOG_WIDTH * deviates - _LOG_WIDTH**2 / 2)
    return build.mean_of_spheres(index, 2000 * np.pi * radii / wavelength_nm, np.exp(-(deviates**2) / 2) / radii**2)


def solve() -> Direct:
    radii, suns = (*RADII_UM, *ICE_RADII_UM), np.array(SUN_ZENITHS)
    shape = len(radii), len(DEPTHS), len(WAVELENGTHS_NM)
    black, both_ways, albedo = np.empty((2, *shape)), np.empty((2, *shape)), np.empty(shape)
    for r, radius in enumerate(radii):
        green = _lognormal(550, radius).extinction
        for w, wavelength in enumerate(WAVELENGTHS_NM):
            drops = _lognormal(wavelength, radius)
            for d, depth in enumerate(np.array(DEPTHS) * drops.extinction / green):
                black[:, r, d, w] = build.disort_reflectance(drops, depth, suns, 0, np.array([0.0, 180]))[:, 0]
                (up, *down), albedo[r, d, w] = build.diffuse(drops, depth, np.array([0, *suns]))
                both_ways[:, r, d, w] = up * np.array(down)
    return Direct(*(field.astype(np.float32) for field in (black, both_ways, albedo)))


if __name__ == "__main__":
    np.savez_compressed(FILE, **solve()._asdict())
