"""Spectra of canopies, snow, water and cloud by the layers' own models, which give a made-up scene a truth to find."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from avng_dask.atmosphere.gas import liquid_water_absorption
from avng_dask.models.canopy import Leaves, Stands, canopy_reflectance, constants, leaf_optics
from avng_dask.models.cloud import table as cloud_table
from avng_dask.models.snow import snow_reflectance
from avng_dask.models.water import optics
from avng_dask.models.water.optics import Bottoms, Column, Quantity, algal_matter, typical_water


def canopy(wavelength_nm: np.ndarray, lai: float, chlorophyll: float, sun_zenith: float = 40) -> np.ndarray:
    """A crop on damp loam, seen from above. `chlorophyll` is in ug cm-2."""
    at = constants().at(np.asarray(wavelength_nm))
    leaf = {"layers": 1.5, "anthocyanins": 1, "brown": 0, "water": 0.015, "dry_matter": 0.006}
    leaves = Leaves(**_one(chlorophyll=chlorophyll, carotenoids=chlorophyll / 4, **leaf))
    stands = Stands(
        **_one(lai=lai, leaf_angle=57, hot_spot=0.1, sun_zenith=sun_zenith, view_zenith=0, relative_azimuth=0)
    )
    loam = (at.dry_soil + at.wet_soil) / 2
    return canopy_reflectance(leaf_optics(leaves, at), stands, loam[None], at)[0]


def _one(**fields: float) -> dict[str, np.ndarray]:
    return {name: np.array([value], float) for name, value in fields.items()}


def snow(wavelength_nm: np.ndarray, radius_um: float, sun_zenith: float = 40) -> np.ndarray:
    """Clean, deep and level."""
    return snow_reflectance(np.asarray(wavelength_nm, float), radius_um, np.cos(np.radians(sun_zenith)))


def water_rrs(
    wavelength_nm: np.ndarray, chlorophyll: Quantity, sediment: Quantity, cdom: Quantity, depth_m: Quantity = np.inf
) -> np.ndarray:
    """The Rrs of water over sand, in sr-1, from 380 to 2500 nm.

    `chlorophyll` is in mg m-3, `sediment` in g m-3 of minerals, and `cdom` in m-1 at 440 nm. Arrays of them broadcast,
    and the result has wavelength as a further, last axis.
    """
    tabled = optics.constants().at(wavelength_nm)
    beyond = wavelength_nm > optics.constants().wavelength[-1]
    absorption = np.where(beyond, 100 * liquid_water_absorption(wavelength_nm), tabled.water_absorption)
    tabulated = tabled._replace(wavelength=wavelength_nm, water_absorption=absorption)
    algae, minerals, dissolved, depth = (
        np.asarray(each, float)[..., None] for each in (chlorophyll, sediment, cdom, depth_m)
    )
    algae = np.maximum(algae, 1e-6)  # its logarithm is taken
    water = typical_water(algae, minerals + algal_matter(algae), dissolved)
    return Column.of(water, tabulated).rrs(depth, Bottoms(*tabulated.bottoms).sand.mean(axis=0))


@lru_cache(maxsize=1)
def _optics(wavelength_nm: tuple[float, ...]) -> cloud_table.Optics:
    """A scene asks for them row by row."""
    return cloud_table.optics_at(np.array(wavelength_nm, float))


def clouded(
    wavelength_nm: np.ndarray, surface: ArrayLike, optical_depth: ArrayLike, radius_um: ArrayLike, sun_zenith: float
) -> np.ndarray:
    """The reflectance, seen from straight above, of a cloud over a surface whose last axis is the wavelength.

    Depth and radius may be arrays that broadcast with the surface's other axes. Under the table's least depth, the
    cloud fades to nothing. Between the table's wavelengths, the spectrum follows water's absorption.
    """
    surface = np.asarray(surface, float)
    shape = np.broadcast_shapes(surface.shape[:-1], np.shape(optical_depth), np.shape(radius_um))
    depth, radius = (np.broadcast_to(each, shape).ravel() for each in (optical_depth, radius_um))
    surface = np.broadcast_to(surface, (*shape, len(wavelength_nm))).reshape(-1, len(wavelength_nm)).T
    angles = cloud_table.angles_of(*np.array([[sun_zenith], [0], [0]], float))
    state = np.log([np.maximum(depth, cloud_table.FINE_DEPTHS[0]), radius])
    cloudy = cloud_table.reflectance(_optics(tuple(wavelength_nm)), angles, state, surface)
    return (surface + np.minimum(depth / cloud_table.FINE_DEPTHS[0], 1) * (cloudy - surface)).T.reshape(*shape, -1)
