"""Remote-sensing reflectance of deep and shallow water, after Lee et al. 1998 and 1999, and a prior over waters.

Spectra have wavelength as their last axis. Wavelengths are in nm, and absorption and backscatter in m-1. The prior's
typical values are published ones. Its spreads are natural logarithms, wide enough to span seas, estuaries and lakes.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

CONSTANTS_FILE = Path(__file__).parents[1] / "data" / "water.npz"

_REFRACTIVE_INDEX = 1.34
_FLUORESCENCE_NM, _FLUORESCENCE_SIGMA_NM = 685, 10.6
# Over the 400-700 nm that excite fluorescence, in terms of their values at 440 nm.
_MEAN_PIGMENT, _MEAN_YELLOW, _MEAN_WATER_PER_M = 0.45, 0.3, 0.15
_EXCITING_NM = 300 * 550 / _FLUORESCENCE_NM  # their span, less the energy that a photon loses

Quantity = np.ndarray | float

_DEPTHS_M = (0.1, 20.0)
_SUN_ZENITHS = (15.0, 60.0)
_OPEN_SEA_SHARE = 0.3
_SEA_CHLOROPHYLL = (0.02, 30.0)
_COASTAL_CORRELATION = 0.4  # rivers and stirred beds bring nutrients, silt and yellow substance together
_MINERAL_BACKSCATTER = 0.51 * 0.0183  # m2 g-1: scattering of Babin et al. 2003, and Petzold's backward share
_ALGAL_BACKSCATTER = 1.0 * 0.008  # m2 g-1: their open-sea scattering, and the backward share of living cells
_DETRITUS_ABSORPTION = 0.031  # m2 g-1, Babin et al. 2003
_MISJUDGED_SHARE, _MISJUDGED_PER_SR = 0.5, (5e-4, 4e-3)  # an AOD that is 0.1 off leaves 1e-3 to 3e-3 in the violet
_VAPOUR_ERROR = 0.1  # of the column, which over water is borrowed from the land
_PATCHINESS = 0.3  # Dirichlet's parameter: under 1, one kind of bottom usually covers most of a pixel


class Bottoms(NamedTuple):
    """Something for each kind of bottom."""

    sand: np.ndarray
    mud: np.ndarray
    plants: np.ndarray
    algae: np.ndarray
    """Brown algae or coral, which have like pigments."""


class Constants(NamedTuple):
    """Made by tools/derive_water.py."""

    wavelength: np.ndarray
    water_absorption: np.ndarray
    pigment_shape: np.ndarray
    pigment_packaging: np.ndarray
    bottoms: np.ndarray
    """Albedo (kind, example, wavelength), with kinds in the order of `Bottoms`."""

    def at(self, wavelength: np.ndarray) -> Constants:
        """At the nearest whole nanometres."""
        index = np.searchsorted(self.wavelength, np.rint(wavelength)).clip(0, len(self.wavelength) - 1)
        return Constants(*(spectra[..., index] for spectra in self))


@cache
def constants() -> Constants:
    with np.load(CONSTANTS_FILE) as stored:
        return Constants(**{name: stored[name].astype(np.float32) for name in Constants._fields})


class Water(NamedTuple):
    """What a water holds, in optical terms. Each field is a number, or an array that ends in an axis of one."""

    pigment: Quantity
    """Absorption by phytoplankton at 440 nm."""
    cdom: Quantity
    """Absorption by dissolved matter at 440 nm."""
    detritus: Quantity
    """Absorption by minerals and dead matter at 440 nm."""
    backscatter: Quantity
    """By particles, at 555 nm."""
    backscatter_exponent: Quantity = 0.7
    cdom_slope: Quantity = 0.0176
    """In nm-1. This and the next are the coastal means of Babin et al. 2003."""
    detritus_slope: Quantity = 0.0123
    grey_detritus: Quantity = 0.08
    """The share of its absorption that does not fade towards the infrared."""
    fluorescence_yield: Quantity = 0.007

    def particle_backscatter(self, wavelength: Quantity) -> np.ndarray:
        return np.asarray(self.backscatter * (555 / wavelength) ** self.backscatter_exponent)


class Column(NamedTuple):
    """The inherent optical properties of a water column, by wavelength."""

    attenuation: np.ndarray
    """Absorption plus backscatter: Lee's kappa."""
    returned: np.ndarray
    """Backscatter's share of that: Lee's u."""
    fluorescence: np.ndarray
    """Under the surface of deep water, in sr-1."""

    @classmethod
    def of(cls, water: Water, tabulated: Constants) -> Column:
        nm = tabulated.wavelength
        pigment = water.pigment * np.maximum(
            tabulated.pigment_shape + tabulated.pigment_packaging * np.log(water.pigment), 0
        )
        cdom = water.cdom * np.exp(-water.cdom_slope * (nm - 440))
        fading = (1 - water.grey_detritus) * np.exp(-water.detritus_slope * (nm - 440))
        absorption = tabulated.water_absorption + pigment + cdom + water.detritus * (water.grey_detritus + fading)
        backscatter = 0.00097 * (550 / nm) ** 4.32 + water.particle_backscatter(nm)  # sea water: Morel 1974
        attenuation = absorption + backscatter
        return cls(attenuation, backscatter / attenuation, _fluorescence(water, nm, attenuation))

    def rrs(self, depth_m: Quantity = np.inf, albedo: Quantity = 0, sun_zenith: Quantity = 35) -> np.ndarray:
        """Rrs in sr-1 above the surface, seen from overhead, over a bottom of this albedo."""
        down = 1 / np.sqrt(1 - (np.sin(np.radians(sun_zenith)) / _REFRACTIVE_INDEX) ** 2)
        up_from_column = 1.03 * np.sqrt(1 + 2.4 * self.returned)
        up_from_bottom = 1.04 * np.sqrt(1 + 5.4 * self.returned)
        optical_depth = self.attenuation * depth_m
        deep = (0.084 + 0.17 * self.returned) * self.returned + self.fluorescence
        column = deep * -np.expm1(-(down + up_from_column) * optical_depth)
        below = column + albedo / np.pi * np.exp(-(down + up_from_bottom) * optical_depth)
        return 0.5 * below / (1 - 1.5 * below)


def _fluorescence(water: Water, nm: np.ndarray, attenuation: np.ndarray) -> np.ndarray:
    """Light that pigments absorb on its way down is sent out evenly, and fades on its way up."""
    absorbed = _MEAN_PIGMENT * water.pigment
    fading = absorbed + _MEAN_WATER_PER_M + _MEAN_YELLOW * (water.cdom + water.detritus) + water.backscatter
    line = np.exp(-0.5 * ((nm - _FLUORESCENCE_NM) / _FLUORESCENCE_SIGMA_NM) ** 2)
    line /= np.sqrt(2 * np.pi) * _FLUORESCENCE_SIGMA_NM
    return water.fluorescence_yield / (4 * np.pi) * absorbed * _EXCITING_NM * line / (fading + attenuation)


class Contents(NamedTuple):
    chlorophyll: np.ndarray
    """mg m-3."""
    suspended_matter: np.ndarray
    """g m-3, living and mineral."""
    water: Water


class Sample(NamedTuple):
    """Waters drawn from the prior, and their Rrs with the errors of a measurement."""

    contents: Contents
    depth_m: np.ndarray
    """Infinite for deep water."""
    cover: Bottoms
    least_attenuation: np.ndarray
    """In the clearest channel, in m-1."""
    rrs: np.ndarray


def pigment_absorption(chlorophyll: np.ndarray) -> np.ndarray:
    """At 440 nm, in m-1 (Lee et al. 1998)."""
    return 0.06 * chlorophyll**0.65


def algal_matter(chlorophyll: np.ndarray) -> np.ndarray:
    """In g m-3: Gordon and Morel's 1983 scattering, at 1 m2 g-1."""
    return 0.3 * chlorophyll**0.62


def typical_water(chlorophyll: np.ndarray, suspended_matter: np.ndarray, cdom: np.ndarray) -> Water:
    return Water(
        pigment_absorption(chlorophyll),
        cdom,
        _DETRITUS_ABSORPTION * suspended_matter,
        _MINERAL_BACKSCATTER * suspended_matter,
    )


class Population:
    """Random draws from the prior, each (entry, 1) or (entry, wavelength). The same calls give the same draws."""

    def __init__(self, count: int, seed: int = 0) -> None:
        self._random, self._shape = np.random.default_rng(seed), (count, 1)

    def sample(self, tabulated: Constants, shallow_share: float) -> Sample:
        contents = self.contents()
        column = Column.of(contents.water, self.constants(tabulated))
        cover, albedo = self.bottom(tabulated)
        depth_m = np.where(self.chance(shallow_share), self.between(*_DEPTHS_M), np.float32(np.inf))
        rrs = self.as_measured(column.rrs(depth_m, albedo, self.between(*_SUN_ZENITHS)), tabulated.wavelength)
        return Sample(contents, depth_m, cover, column.attenuation.min(axis=1, keepdims=True), rrs)

    def normal(self, mean: np.ndarray | float, deviation: float) -> np.ndarray:
        return mean + deviation * self._random.standard_normal(self._shape, np.float32).clip(-3, 3)

    def white(self, channels: int) -> np.ndarray:
        return self._random.standard_normal((self._shape[0], channels), np.float32)

    def lognormal(self, median: np.ndarray | float, spread: float) -> np.ndarray:
        return median * np.exp(self.normal(0, spread))

    def between(self, low: float, high: float) -> np.ndarray:
        """Log-uniform."""
        return low * (high / low) ** self._random.random(self._shape, np.float32)

    def chance(self, share: float) -> np.ndarray:
        return self._random.random(self._shape) < share

    def ripple(self, wavelength: np.ndarray, spread: float, width_nm: float) -> np.ndarray:
        """A factor about 1 that varies smoothly with wavelength."""
        centres = np.arange(wavelength.min() - width_nm, wavelength.max() + 2 * width_nm, width_nm)
        bumps = np.exp(-0.5 * ((wavelength - centres[:, None]) / width_nm) ** 2)
        bumps = (spread * bumps / np.linalg.norm(bumps, axis=0)).astype(np.float32)
        return np.exp(self.white(len(centres)) @ bumps)

    def constants(self, tabulated: Constants) -> Constants:
        """Pigments differ with species, and water's absorption with temperature, salt and who measured it."""
        pigments = self.ripple(tabulated.wavelength, 0.2, 30)
        return tabulated._replace(
            water_absorption=tabulated.water_absorption * self.ripple(tabulated.wavelength, 0.06, 15),
            pigment_shape=tabulated.pigment_shape * pigments,
            pigment_packaging=tabulated.pigment_packaging * pigments,
        )

    def contents(self) -> Contents:
        common = self.normal(0, _COASTAL_CORRELATION**0.5)

        def coastal(median: float, spread: float) -> np.ndarray:
            return median * np.exp(spread * self.normal(common, (1 - _COASTAL_CORRELATION) ** 0.5))

        sea = self.chance(_OPEN_SEA_SHARE)
        chlorophyll = np.where(sea, self.between(*_SEA_CHLOROPHYLL), coastal(5, 1.4))
        algae = self.lognormal(algal_matter(chlorophyll), 0.5)
        minerals = np.where(sea, self.lognormal(0.1 * algae, 1), coastal(5, 2))
        sea_cdom = self.lognormal(0.032 * chlorophyll**0.63, 0.6)  # Morel and Gentili 2009
        cdom = np.where(sea, sea_cdom, coastal(0.25, 1.2))
        matter = algae + minerals
        algal_exponent = (1 - 0.5 * np.log10(chlorophyll)).clip(0.3, 2)  # rich waters have larger cells
        water = Water(
            pigment=self.lognormal(pigment_absorption(chlorophyll), 0.3),
            cdom=cdom,
            detritus=self.lognormal(_DETRITUS_ABSORPTION * matter, 0.5),
            backscatter=self.lognormal(_ALGAL_BACKSCATTER * algae + _MINERAL_BACKSCATTER * minerals, 0.35),
            backscatter_exponent=self.normal((algal_exponent * algae + 0.6 * minerals) / matter, 0.4),
            cdom_slope=self.normal(0.0176, 0.002),
            detritus_slope=self.normal(0.0123, 0.0013),
            grey_detritus=self.between(0.005, 0.3),
            fluorescence_yield=self.lognormal(0.007, 0.7),
        )
        return Contents(chlorophyll, matter, water)

    def bottom(self, tabulated: Constants) -> tuple[Bottoms, np.ndarray]:
        """The share of each kind, and their albedo together."""
        kinds, examples, _ = tabulated.bottoms.shape
        shares = self._random.dirichlet(np.full(kinds, _PATCHINESS), self._shape[0]).T[..., None].astype(np.float32)
        chosen = self._random.integers(examples, size=(kinds, self._shape[0]))
        albedo = (shares * tabulated.bottoms[np.arange(kinds)[:, None], chosen]).sum(axis=0)
        film = np.exp(-self.between(0.005, 0.4) * tabulated.pigment_shape)  # of microscopic algae
        tint = (tabulated.wavelength / 550) ** self.normal(0, 0.3) * self.ripple(tabulated.wavelength, 0.1, 40)
        return Bottoms(*shares), self.lognormal(albedo * film * tint, 0.2).clip(0, 0.8)

    def as_measured(self, rrs: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
        """With errors of calibration and of the model, and what a correction leaves of glint and aerosol."""
        gain = self.lognormal(1, 0.08) * (wavelength / 550) ** self.normal(0, 0.1)
        size = self.between(2e-5, 1.5e-3)
        return gain * rrs + size * (self.normal(0.3, 1) + self.normal(0, 1) * (wavelength / 400) ** -3)

    def as_corrected(self, rrs: np.ndarray, wavelength: np.ndarray, vapour_depth: np.ndarray) -> np.ndarray:
        """With the far greater errors of an image, whose aerosol, vapour, shore or calibration was misjudged.

        `vapour_depth` is the optical depth of a usual path of water vapour. Its bands at 720 and 820 nm lie just where
        a bottom shows, and an error in the path radiance leaves their shape behind.
        """
        glint = self.chance(0.25) * self.between(5e-4, 0.01)
        aerosol = self.normal(0, 1) * (wavelength / 400) ** -self.between(0.5, 4)
        violet = self.normal(-0.5, 1) * np.exp((400 - wavelength) / 25)
        leaves = self.normal(0, 0.2) * (1 + np.tanh((wavelength - 715) / 20)) / 2
        smooth = np.log(self.ripple(wavelength, 0.15, 60))
        vapour = self.normal(0, 1.5) * vapour_depth
        size = self.chance(_MISJUDGED_SHARE) * self.between(*_MISJUDGED_PER_SR)
        transmitted = np.exp(self.normal(0, _VAPOUR_ERROR) * vapour_depth)
        return transmitted * rrs + glint + size * (aerosol + violet + leaves + smooth + vapour)
