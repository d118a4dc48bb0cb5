"""PROSAIL, and its prior: leaves by PROSPECT-D (Feret et al. 2017), in a canopy by 4SAIL (Verhoef et al. 2007)."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.kernels import prosail

CONSTANTS_FILE = Path(__file__).parent / "data" / "canopy.npz"

_LAMP_CONE_DEGREES = 40  # stands for the roughness of a leaf's surface
_INCLINATION_EDGES = np.radians([0, 10, 20, 30, 40, 50, 60, 70, 80, 82, 84, 86, 88, 90])
_LOG_ECCENTRICITY = (-1.6184e-5, 2.1145e-3, -1.2390e-1, 3.2491)  # a cubic in the mean leaf angle, in degrees
_SKY_SHARE = (1.04, -1.61, 0.847)  # a quadratic in the cosine of the sun's zenith (Francois et al. 2002)
_OPAQUE_DEPTH, _ROOT_DEPTH_STEP = 36, 1e-3

_ENTRIES = 16384
_SUN_REACH, _ANY_SUN, _LOWEST_SUN, _WIDEST_VIEW = 10, (15, 65), 80, 25  # degrees


class Constants(NamedTuple):
    """Each is by wavelength on its last axis."""

    wavelength: np.ndarray
    refractive_index: np.ndarray
    absorption: np.ndarray
    """The specific absorption coefficient of each of `Leaves.contents`."""
    sun: np.ndarray
    sky: np.ndarray
    dry_soil: np.ndarray
    wet_soil: np.ndarray
    grounds: np.ndarray
    """Typical dry soils and litter."""

    def at(self, wavelength_nm: np.ndarray) -> Constants:
        """To the nearest nm, and constant beyond 400 and 2500."""
        index = np.rint(wavelength_nm - self.wavelength[0]).astype(int)
        return Constants._make(field.take(index, axis=-1, mode="clip") for field in self)


@cache
def constants() -> Constants:
    with np.load(CONSTANTS_FILE) as stored:
        return Constants._make(stored[name].astype(float) for name in Constants._fields)


class Leaves(NamedTuple):
    """By leaf."""

    layers: np.ndarray
    """PROSPECT's N, from 1."""
    chlorophyll: np.ndarray
    """In ug cm-2, as the next two."""
    carotenoids: np.ndarray
    anthocyanins: np.ndarray
    brown: np.ndarray
    water: np.ndarray
    """In g cm-2, as the next."""
    dry_matter: np.ndarray

    @property
    def contents(self) -> np.ndarray:
        return np.stack(
            [self.chlorophyll, self.carotenoids, self.anthocyanins, self.brown, self.water, self.dry_matter]
        )


class Optics(NamedTuple):
    """(leaf, wavelength)."""

    reflectance: np.ndarray
    transmittance: np.ndarray


class Stands(NamedTuple):
    """By canopy. Angles are in degrees, and relative azimuth is 0 with the sun behind the sensor."""

    lai: np.ndarray
    leaf_angle: np.ndarray
    """The mean inclination."""
    hot_spot: np.ndarray
    """A leaf's size over the canopy's height."""
    sun_zenith: np.ndarray
    view_zenith: np.ndarray
    relative_azimuth: np.ndarray


def leaf_optics(leaves: Leaves, at: Constants) -> Optics:
    """PROSPECT-D at the wavelengths of the constants `at`."""
    depth = (leaves.contents / leaves.layers).T @ at.absorption
    index = at.refractive_index
    entering, diffuse = (_surface_transmittance(index, cone) for cone in (_LAMP_CONE_DEGREES, 90))
    return Optics(*prosail.plates(_plate_transmission(depth), leaves.layers.astype(float), entering, diffuse, index))


def canopy_reflectance(leaves: Optics, stands: Stands, soil: np.ndarray, at: Constants) -> np.ndarray:
    """4SAIL's reflectance (canopy, wavelength) over `soil` of that shape, under the sun and a clear sky."""
    lai, hot_spot = stands.lai.astype(float), stands.hot_spot.astype(float)
    angles = np.radians(np.stack([stands.sun_zenith, stands.view_zenith, stands.relative_azimuth], axis=1), dtype=float)
    inclinations = (_INCLINATION_EDGES[:-1] + _INCLINATION_EDGES[1:]) / 2
    structure = prosail.structures(lai, hot_spot, _inclination_shares(stands.leaf_angle), inclinations, angles)
    share = np.polyval(_SKY_SHARE, np.cos(angles[:, :1]))
    sky, sun = share * at.sky, (1 - share) * at.sun
    skylight = sky / np.maximum(sky + sun, 1e-12)
    return prosail.canopies(*leaves, np.ascontiguousarray(soil, float), skylight, lai, structure)


def _plate_transmission(depth: np.ndarray) -> np.ndarray:
    """Of light from all sides: twice the third exponential integral, looked up because SciPy's is slow."""
    from scipy.special import expn

    nodes = 2 * expn(3, np.arange(0, np.sqrt(_OPAQUE_DEPTH) + 2 * _ROOT_DEPTH_STEP, _ROOT_DEPTH_STEP) ** 2)
    position = np.sqrt(np.minimum(depth, _OPAQUE_DEPTH)) / _ROOT_DEPTH_STEP
    below = position.astype(int)
    return nodes[below] + (position - below) * np.diff(nodes)[below]


def _surface_transmittance(index: np.ndarray, cone_degrees: float) -> np.ndarray:
    """Fresnel's equations, averaged over light that fills a cone."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    angle = np.radians(cone_degrees) * (nodes[:, None] + 1) / 2
    outside, inside = np.cos(angle), np.sqrt(1 - (np.sin(angle) / index) ** 2)
    across = (outside - index * inside) / (outside + index * inside)
    along = (index * outside - inside) / (index * outside + inside)
    return 1 - np.average((across**2 + along**2) / 2, axis=0, weights=weights * np.sin(2 * angle[:, 0]))


def _inclination_shares(mean_degrees: np.ndarray) -> np.ndarray:
    """(canopy, inclination): leaves that face as the surface of an ellipsoid does (Campbell 1986)."""
    eccentricity = np.exp(np.polyval(_LOG_ECCENTRICITY, mean_degrees))[:, None, None]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    widths = np.diff(_INCLINATION_EDGES)
    angle = _INCLINATION_EDGES[:-1, None] + widths[:, None] * (nodes + 1) / 2
    density = np.sin(angle) / (np.cos(angle) ** 2 + (eccentricity * np.sin(angle)) ** 2) ** 2
    shares = density @ weights * widths
    return shares / shares.sum(axis=1, keepdims=True)


class _Prior(NamedTuple):
    """A Gaussian, cut off at both ends."""

    low: float
    high: float
    mode: float
    deviation: float

    def at(self, quantile: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr, ndtri

        low, high = (ndtr((end - self.mode) / self.deviation) for end in (self.low, self.high))
        return self.mode + self.deviation * ndtri(low + quantile * (high - low))


# Weiss and Baret's (2016) for Sentinel-2, widened to pale, thick and small leaves. docs/canopy-and-snow.md lists both.
_LAI = _Prior(0, 8, 2, 3)
_LEAF_ANGLE = _Prior(30, 80, 60, 20)
_HOT_SPOT = _Prior(0.01, 0.5, 0.2, 0.5)
_LAYERS = _Prior(1, 2.8, 1.5, 0.4)
_CHLOROPHYLL = _Prior(0, 110, 35, 30)
_CAROTENOID_SHARE = _Prior(0.1, 0.4, 0.25, 0.07)
_ANTHOCYANINS = _Prior(0, 10, 0, 2)
_BROWN = _Prior(0, 2, 0, 0.3)
_DRY_MATTER = _Prior(0.002, 0.02, 0.005, 0.005)
_WATER_SHARE = _Prior(0.45, 0.9, 0.72, 0.1)
_GREY_LOSS = _Prior(0, 0.06, 0, 0.025)  # light of any colour that real leaves and their stems absorb beyond PROSPECT's
_SOIL_BRIGHTNESS = (0.3, 1.1)  # of dry laboratory samples
_SAMPLE_SHARE = (-0.5, 2)  # cut to 0..1, so that a fifth of the soils are all loam and two fifths all sample


class Canopies(NamedTuple):
    leaves: Leaves
    optics: Optics
    stands: Stands
    reflectance: np.ndarray
    """(canopy, wavelength)."""


def draw_canopies(at: Constants, sun_zenith: float | None) -> Canopies:
    """Canopies drawn from the prior, the same ones every time, under suns around `sun_zenith` or under any."""
    random = np.random.default_rng(0)

    def draw(prior: _Prior) -> np.ndarray:
        return prior.at(random.uniform(size=_ENTRIES))

    def between(low: float, high: float) -> np.ndarray:
        return random.uniform(low, high, _ENTRIES)

    chlorophyll, dry_matter, water_share = draw(_CHLOROPHYLL), draw(_DRY_MATTER), draw(_WATER_SHARE)
    carotenoids, water = chlorophyll * draw(_CAROTENOID_SHARE), dry_matter * water_share / (1 - water_share)
    leaves = Leaves(draw(_LAYERS), chlorophyll, carotenoids, draw(_ANTHOCYANINS), draw(_BROWN), water, dry_matter)
    kept = 1 - draw(_GREY_LOSS)[:, None]
    optics = Optics._make(kept * ideal for ideal in leaf_optics(leaves, at))

    sun = between(*_suns_around(sun_zenith))
    stands = Stands(draw(_LAI), draw(_LEAF_ANGLE), draw(_HOT_SPOT), sun, between(0, _WIDEST_VIEW), between(0, 180))

    sample = at.grounds[random.integers(len(at.grounds), size=_ENTRIES)] * between(*_SOIL_BRIGHTNESS)[:, None]
    loam = at.wet_soil + between(0, 1)[:, None] * (at.dry_soil - at.wet_soil)
    soil = loam + between(*_SAMPLE_SHARE).clip(0, 1)[:, None] * (sample - loam)
    return Canopies(leaves, optics, stands, canopy_reflectance(optics, stands, soil, at))


def _suns_around(zenith: float | None) -> tuple[float, float]:
    if zenith is None:
        return _ANY_SUN
    middle = min(max(zenith, _SUN_REACH), _LOWEST_SUN - _SUN_REACH)
    return middle - _SUN_REACH, middle + _SUN_REACH
