"""Cloud and snow, from surface reflectance and from how much gas lies above the surface."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.retrieval.cells import Cells, cell_size
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.vapour_field import edge_contrast, find_vapour

# Snow absorbs at 1650 nm and is bright in the near infrared.
_SNOW_NDSI, _SNOW_MIN_NEAR, _SNOW_MAX_SWIR = 0.5, 0.25, 0.22
# Cloud is bright and white into the violet, where playa and white paint darken.
_CLOUD_MIN_BLUE, _CLOUD_MIN_SWIR = 0.28, 0.1
_CLOUD_VIOLET_OVER_RED, _CLOUD_RED_OVER_NEAR = 0.8, 0.75
# A high surface has less oxygen and vapour above it than we remove.
_HIGH_OXYGEN_PEAK, _HIGH_DRYNESS = 1.07, 0.7
# Thick low cloud is whiter still, and its droplets absorb at 2130 nm.
_THICK_MIN_BLUE, _THICK_VIOLET_OVER_RED = 0.45, 0.92
_DROPLET_FAR_OVER_NEAR, _DROPLET_FAR_OVER_SWIR = 0.8, 0.92
# Thin cloud adds white to the ground, whose blue seldom passes this share of its red. So does a pale roof; but cloud
# also lies above some of the vapour, and the more white it adds, the drier the pixel must be.
_GROUND_BLUE_OVER_RED, _THIN_MIN_WHITE, _THIN_MIN_BLUE, _THIN_MIN_NEAR = 0.6, 0.012, 0.035, 0.15
_THIN_DRIER, _THIN_DRIER_PER_WHITE, _THIN_DRIER_G_CM2 = 0.025, 0.3, 0.05
_THIN_MAX_CONTRAST = 0.3  # a cloud is soft, and at a hard edge the vapour cannot be trusted

EDGE_NM = 1040
"""Edges are judged between the two vapour bands."""


class Surface(NamedTuple):
    """What the tests look at, as planes."""

    reflectance: Callable[[float], np.ndarray]
    """At a wavelength in nm."""
    vapour: np.ndarray
    """The pixel's own, in g cm-2; the field's where it is too dark to tell."""
    vapour_field: np.ndarray
    contrast: np.ndarray


def is_snow(surface: Surface) -> np.ndarray:
    green, near, swir = map(surface.reflectance, (550, 865, 1650))
    return (normalised_difference(green, swir) > _SNOW_NDSI) & (near > _SNOW_MIN_NEAR) & (swir < _SNOW_MAX_SWIR)


def is_cloud(surface: Surface) -> np.ndarray:
    violet, blue, red, near, swir, far = map(surface.reflectance, (395, 450, 660, 865, 1650, 2130))
    before, oxygen, after = map(surface.reflectance, (752, 762, 777))
    snow, drier = is_snow(surface), surface.vapour_field - surface.vapour

    white = (violet > _CLOUD_VIOLET_OVER_RED * red) & (red > _CLOUD_RED_OVER_NEAR * near)
    white &= (blue > _CLOUD_MIN_BLUE) & (swir > _CLOUD_MIN_SWIR)
    high = (oxygen > _HIGH_OXYGEN_PEAK * (before + after) / 2) | (surface.vapour < _HIGH_DRYNESS * surface.vapour_field)
    droplets = (far < _DROPLET_FAR_OVER_NEAR * near) & (far < _DROPLET_FAR_OVER_SWIR * swir)
    droplets &= (blue > _THICK_MIN_BLUE) & (violet > _THICK_VIOLET_OVER_RED * red) & ~snow

    added_white = blue - _GROUND_BLUE_OVER_RED * red
    least_drier = (_THIN_DRIER + _THIN_DRIER_PER_WHITE * added_white) * surface.vapour_field
    thin = (added_white > _THIN_MIN_WHITE) & (blue > _THIN_MIN_BLUE) & (near > _THIN_MIN_NEAR) & ~snow
    thin &= (drier > np.maximum(least_drier, _THIN_DRIER_G_CM2)) & (surface.contrast < _THIN_MAX_CONTRAST)
    return (white & (high | droplets)) | thin


def clear_cells(setup: Setup, atmosphere: Atmosphere, cells: Cells, aod: float) -> tuple[np.ndarray, float]:
    """Those with data that are neither cloud nor beside it, where its fringe would lie; and their water vapour."""
    field, measured = find_vapour(setup, atmosphere, cells, aod, cells.cover > 0)
    around = field.at(*cells.centres(cell_size(setup.info)), cells.geometry.ground_km)
    vapour = np.where((measured.trust == 1) & (field.source == "retrieved"), measured.column, around)
    sight = atmosphere.sight(cells.geometry, setup.info.earth_sun_distance)

    @cache
    def reflectance(wavelength_nm: float) -> np.ndarray:
        band = atmosphere.subset(np.array([atmosphere.bands.nearest(wavelength_nm)]))
        return band.packed().reflectance(cells.radiance(band.source), sight, aod, vapour)[:, 0]

    cloud = np.pad(is_cloud(Surface(reflectance, vapour, around, edge_contrast(reflectance(EDGE_NM)))), 1)
    beside = cloud[1:-1, 1:-1] | cloud[:-2, 1:-1] | cloud[2:, 1:-1] | cloud[1:-1, :-2] | cloud[1:-1, 2:]
    return (cells.cover > 0) & ~beside, field.typical
