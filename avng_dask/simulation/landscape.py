"""A made-up landscape: fields, woods, a road, a lake, a cloud with its shadow, and a plume of aerosol."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from avng_dask.bands import Bands
from avng_dask.retrieval.aerosol import dark_vegetation
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.simulation import modelled, surfaces
from avng_dask.spectroscopy.matching import codes, shipped_references

_CROP, _WOOD, _SOIL, _CLAY, _ROAD, _TURBID, CLEAR = range(7)
_CLOUD_DEPTHS, _DROPLETS_UM = (6, 30), (8, 13)  # at its edge, and at its heart
_LAKE_WATERS = (18, 25, 0.9), (5, 4, 0.4)  # chlorophyll in mg m-3, sediment in g m-3, CDOM in m-1

Blob = Callable[[float, float, float, float], np.ndarray]
"""For a centre and half sizes, as shares of the scene, each pixel's distance from it: 1 on the rim."""

_QUARRY = {
    "kaolinite": (0.09, 0.12),
    "calcite": (0.13, 0.25),
    "dolomite": (0.2, 0.15),
    "hematite": (0.06, 0.33),
    "gypsum": (0.24, 0.3),
}
_MINERAL_SHARE = 0.6
_SNOWFIELD, _SNOW_RADII_UM = (0.9, 0.85, 0.07, 0.12), (110, 400)
_SHOAL_DEPTHS_M = (0.4, 0.8, 1.3, 2, 3, 4.5)


class Landscape:
    """Maps of (row, column). With `half_water`, the left half is a lagoon; `varied` adds the showcase's patches.

    `shares` (surface, row, column) holds the cover of each pixel, in which CLEAR is the index of clear water.
    """

    def __init__(
        self, bands: Bands, lines: int, samples: int, seed: int, half_water: bool = False, varied: bool = False
    ) -> None:
        self._random, self._shape, self.bands = np.random.default_rng(seed), (lines, samples), bands
        nm = bands.wavelength
        self._spectra = np.array(
            [
                surfaces.vegetation(nm, 0.46, 0.08),
                surfaces.vegetation(nm, 0.33, 0.16),
                surfaces.soil(nm),
                surfaces.clay(nm),
                surfaces.asphalt(nm),
                np.pi * surfaces.water_rrs(nm, 1.5),
                np.pi * surfaces.water_rrs(nm, 0.25),
            ],
            np.float32,
        )
        down, across = np.meshgrid(np.linspace(0, 1, lines), np.linspace(0, 1, samples), indexing="ij")

        def blob(row: float, column: float, height: float, width: float) -> np.ndarray:
            return np.hypot((down - row) / height, (across - column) / width)

        shore = (across / 0.5 if half_water else blob(0.72, 0.27, 0.17, 0.2)) + 0.1 * self._texture(14)
        self.water = shore < 1
        self.shares = self._cover(np.clip(1.2 * shore**2 + 0.1 * self._texture(9), 0, 1), across, down)
        self._shading = (1 + 0.035 * self._texture(1) * ~self.water).astype(np.float32)
        puffs = 0.16 * self._texture(5) + 0.05 * self._texture(1.5)
        self._cloud_heart = 1 - blob(0.2, 0.76, 0.07, 0.11) + puffs
        self.cloud = np.clip(self._cloud_heart / 0.25, 0, 1)
        self.shadow = ndimage.shift(self.cloud, (-0.11 * lines, -0.1 * samples), order=0)
        self.aod = 0.18 + 0.5 * np.exp(-(blob(0.5, 0.62, 0.16, 0.3) ** 2))
        self.elevation_m = np.where(self.water, 300, 300 + np.clip(shore - 1, 0, 3) * (60 + 20 * self._texture(25)))
        self.water_vapour = 1.9 - 0.3 * (self.elevation_m - 300) / 300 + 0.06 * self._texture(35)
        self._varied = varied
        if varied:
            self._add_showcase(blob)

    def _add_showcase(self, blob: Blob) -> None:
        nm, roughness = self.bands.wavelength, 0.12 * self._texture(4)
        self._spectra[[_CROP, _WOOD]] = modelled.canopy(nm, 3, 40), 0.8 * modelled.canopy(nm, 5, 55)
        lake = (modelled.water_rrs(nm, chlorophyll, sediment, cdom) for chlorophyll, sediment, cdom in _LAKE_WATERS)
        self._spectra[[_TURBID, CLEAR]] = [np.pi * rrs for rrs in lake]
        self.elevation_m = _levelled(self.elevation_m, blob)
        self.shares[:, _is_bared(blob, roughness)] = (np.arange(len(self._spectra)) == _SOIL)[:, None]
        for spectrum, share in _showcase_patches(self.bands, blob, roughness, self.water):
            self._spectra = np.vstack([self._spectra, spectrum], dtype=np.float32)
            self.shares = np.vstack([self.shares * (1 - share), share[None]], dtype=np.float32)

    def _texture(self, scale: float) -> np.ndarray:
        noise = ndimage.gaussian_filter(self._random.standard_normal(self._shape), scale, mode="wrap")
        return noise / max(noise.std(), abs(noise.mean()), 1e-9)

    def _cover(self, turbidity: np.ndarray, across: np.ndarray, down: np.ndarray) -> np.ndarray:
        """(surface, row, column): the share of each pixel that each surface covers."""
        rows, columns = np.indices(self._shape)
        strip = (0.96 * columns - 0.28 * rows) // 34
        field = (strip * 977 + (0.96 * rows + 0.28 * columns + 53 * strip) // (26 + 17 * (strip % 3))).astype(
            int
        ) % 4999
        green = self._random.choice([0, 0, 0.3, 0.85, 0.95, 1], 4999)[field]
        clay = self._random.uniform(0, 1, 4999)[field] ** 2
        shares = np.zeros((len(self._spectra), *self._shape), np.float32)
        shares[[_CROP, _SOIL, _CLAY]] = green, (1 - green) * (1 - clay), (1 - green) * clay
        road = abs(across - 0.6 - 0.12 * np.sin(5 * down)) * self._shape[1] < 1.6
        for surface, mask in ((_WOOD, self._texture(18) > 0.9), (_ROAD, road)):
            shares[:, mask] = 0
            shares[surface, mask] = 1
        shares[:, self.water] = 0
        shares[_TURBID], shares[CLEAR] = turbidity * self.water, (1 - turbidity) * self.water
        return shares

    def cloud_top(self, row: int, surface: np.ndarray, sun_zenith: float) -> np.ndarray:
        """Reflectance (band, column), which holds where there is cloud."""
        if not self._varied:
            return surfaces.cloud(self.bands.wavelength)[:, None]
        top, is_cloud = surface.copy(), self.cloud[row] > 0
        depth, radius = (
            np.interp(self._cloud_heart[row, is_cloud], (0, 1), ends) for ends in (_CLOUD_DEPTHS, _DROPLETS_UM)
        )
        top[:, is_cloud] = modelled.clouded(self.bands.wavelength, surface[:, is_cloud].T, depth, radius, sun_zenith).T
        return top

    def reflectance(self, row: int, scattering_angle: np.ndarray) -> np.ndarray:
        """Surface reflectance (band, column), darkened in the cloud's shadow."""
        nm, shares = self.bands.wavelength, self.shares[:, row]
        surface = self._spectra.T @ shares * self._shading[row]
        # Green pixels follow the visible-to-infrared relation that the AOD retrieval assumes.
        blue, red, _, plateau, swir = (surface[self.bands.between(*w)].mean(axis=0) for w in dark_vegetation.WINDOWS_NM)
        ndvi = normalised_difference(plateau, swir)
        wanted = dark_vegetation.visible_surface(swir, ndvi, scattering_angle)
        green = ((shares[_CROP] + shares[_WOOD]) / 0.3).clip(0, 1)
        for knots, change in (((1, 1, 0, 0, 0), wanted[0] - blue), ((0, 0, 1, 1, 0), wanted[1] - red)):
            surface += np.interp(nm, (350, 490, 640, 680, 740), knots)[:, None] * change * green
        skylight = np.minimum(0.25 * (nm / 550) ** -1.7, 0.5)[:, None]
        return surface * (1 - self.shadow[row] * (1 - skylight))


class Patch(NamedTuple):
    spectrum: np.ndarray
    share: np.ndarray
    """(row, column)"""


def _mineral(name: str, bands: Bands) -> np.ndarray:
    references = shipped_references()
    seen = references.at(np.flatnonzero(references.code == codes(name))[:1]).seen_by(bands)[0]
    return np.interp(bands.wavelength, bands.wavelength[np.isfinite(seen)], seen[np.isfinite(seen)])


def _graded(spectra: list[np.ndarray], grade: np.ndarray, inside: np.ndarray) -> list[Patch]:
    """From the first spectrum at grade 0 to the last at 1. Each patch lies over those before it."""
    steps = grade.clip(0, 1) * (len(spectra) - 1)
    return [Patch(spectrum, inside * (steps - number + 1).clip(0, 1)) for number, spectrum in enumerate(spectra)]


def _showcase_patches(bands: Bands, blob: Blob, roughness: np.ndarray, water: np.ndarray) -> list[Patch]:
    """A quarry, a snowfield and a sandy shoal in the lake, so that every layer finds something to map."""
    nm = bands.wavelength
    quarry = [
        Patch(_mineral(name, bands), _MINERAL_SHARE * (blob(row, column, 0.04, 0.06) + roughness < 1))
        for name, (row, column) in _QUARRY.items()
    ]
    summit, shoal = blob(*_SNOWFIELD) + roughness, blob(0.76, 0.2, 0.08, 0.1) + roughness / 3
    snow = _graded([modelled.snow(nm, radius) for radius in _SNOW_RADII_UM], summit, summit < 1)
    shallows = [np.pi * modelled.water_rrs(nm, 0.8, 0.6, 0.05, depth) for depth in _SHOAL_DEPTHS_M]
    return quarry + snow + _graded(shallows, shoal, water & (shoal < 1))


def _is_bared(blob: Blob, roughness: np.ndarray) -> np.ndarray:
    """A mask of the bare soil round the quarry."""
    return blob(0.15, 0.23, 0.15, 0.2) + roughness < 1


def _levelled(elevation_m: np.ndarray, blob: Blob) -> np.ndarray:
    """The snow lies on a plateau, since the landscape's slopes cast no shade."""
    share = (2.3 - blob(*_SNOWFIELD)).clip(0, 1)
    return elevation_m + share * (np.average(elevation_m, weights=share + 1e-9) - elevation_m)
