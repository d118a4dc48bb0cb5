"""AOD at 550 nm for each box, from dark vegetation (Mishra et al. 2019, eq. 2-3)."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.atmosphere.sight import MAX_AOD, Geometry, sight_array
from avng_dask.kernels import sightline as at
from avng_dask.kernels.pixels import trimmed_box_means
from avng_dask.retrieval.boxes import BOX, fill_and_smooth
from avng_dask.retrieval.pixels import apparent, as_row, normalised_difference
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.setup import Setup

WINDOWS_NM = ((462, 478), (652, 668), (852, 872), (1232, 1250), (2100, 2125))
MIN_PIXELS = 20
_TRIAL_AODS = MAX_AOD * np.linspace(0, 1, 17) ** 1.5
_MAX_MISFIT = 0.02

# Dark vegetation, in at-sensor reflectance.
_DARKEST_SWIR, _BRIGHTEST_SWIR = 0.01, 0.25  # the range of eq. 2-3
_DIMMEST_PLATEAU = 0.13  # water and shadow are darker at 1240 nm
_CLOUD_BLUE = 0.3
_MIN_NDVI, _MIN_NDVI_SWIR = 0.3, 0.2


def visible_surface(
    swir: np.ndarray, ndvi_swir: np.ndarray, scattering_angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Blue (470 nm) and red (660 nm) surface reflectance of vegetation from that at 2.1 um; eq. 2-3."""
    slope = 0.4 + 0.4 * (np.clip(ndvi_swir, 0.25, 0.75) - 0.25) + 0.002 * scattering_angle - 0.27
    red = swir * slope - 0.00025 * scattering_angle + 0.033
    return 0.49 * red + 0.005, red


class VegetationBoxes(NamedTuple):
    """Means over each box's dark vegetation. The first axis is the box's row, and the last its column."""

    radiance: np.ndarray
    geometry: np.ndarray
    """The middle axis holds the fields of `Geometry`."""
    pixels: np.ndarray

    @classmethod
    def join(cls, parts: list[VegetationBoxes]) -> VegetationBoxes:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class AerosolField(NamedTuple):
    """AOD at 550 nm by box."""

    applied: np.ndarray
    retrieved: np.ndarray
    source: Literal["given", "retrieved", "default"]

    @property
    def warnings(self) -> list[str]:
        if self.source != "default":
            return []
        return [
            f"No box has enough dark vegetation to retrieve AOD; the default of {self.applied.flat[0]:g} was used. "
            "Give a measured value with --aod."
        ]


def survey_boxes(atmosphere: Atmosphere, rows: Rows) -> VegetationBoxes:
    bands = Broadbands.of(atmosphere, WINDOWS_NM)
    own = rows.radiance[:, bands.atmosphere.source]
    blue, red, near, plateau, swir = apparent(bands.packed(), own, rows.to_reflectance)
    dark = (swir > _DARKEST_SWIR) & (swir < _BRIGHTEST_SWIR)
    sunlit_land = (plateau > _DIMMEST_PLATEAU) & (blue > 0) & (blue < _CLOUD_BLUE) & (red > 0)
    green = (normalised_difference(near, red) > _MIN_NDVI) & (normalised_difference(plateau, swir) > _MIN_NDVI_SWIR)
    vegetation = rows.valid & ~rows.geometry.outside_table & dark & sunlit_land & green
    fields = np.ascontiguousarray(np.concatenate([own, np.stack(rows.geometry, axis=1)], axis=1))
    _, red_bands, *_ = bands.spans
    means = trimmed_box_means(fields, vegetation, int(red_bands.start), BOX)
    radiance, geometry, pixels = np.split(means, [own.shape[1], fields.shape[1]], axis=1)
    return VegetationBoxes(radiance, geometry, pixels[:, 0])


def find_aerosol(
    setup: Setup, atmosphere: Atmosphere, vegetation: VegetationBoxes, water_vapour: np.ndarray
) -> AerosolField:
    settings, shape = setup.settings, vegetation.pixels.shape
    retrieved = retrieve_boxes(atmosphere, vegetation, setup.info.earth_sun_distance, water_vapour)
    if settings.aod is not None:
        return AerosolField(np.full(shape, settings.aod), retrieved, "given")
    if not np.isfinite(retrieved).any():
        return AerosolField(np.full(shape, settings.default_aod), retrieved, "default")
    weight = np.isfinite(retrieved) * np.sqrt(vegetation.pixels / BOX**2)
    return AerosolField(fill_and_smooth(np.nan_to_num(retrieved) * weight, weight), retrieved, "retrieved")


def retrieve_boxes(
    atmosphere: Atmosphere, boxes: VegetationBoxes, earth_sun_distance: float, water_vapour: np.ndarray
) -> np.ndarray:
    """The AOD at which blue and red best obey eq. 2-3; NaN where a box has too little vegetation or obeys neither."""
    aod = np.full(boxes.pixels.shape, np.nan, np.float32)
    usable = boxes.pixels >= MIN_PIXELS
    if not usable.any():
        return aod
    bands = Broadbands.of(atmosphere, WINDOWS_NM).packed()
    radiance = as_row(boxes.radiance.transpose(0, 2, 1)[usable])
    sight = sight_array(Geometry.of(*boxes.geometry.transpose(1, 0, 2)[:, usable]), earth_sun_distance)

    def misfit(trial: float) -> np.ndarray:
        blue, red, _, plateau, swir = bands.reflectance(radiance, sight, trial, water_vapour[usable])[:, 0]
        expected = visible_surface(swir, normalised_difference(plateau, swir), sight[0, at.SCATTERING_ANGLE])
        return np.array([blue, red]) - expected

    # Between trials the misfit is a straight line, whose point nearest to zero has a closed form.
    misfits = np.array([misfit(trial) for trial in _TRIAL_AODS])
    start, step = misfits[:-1], np.diff(misfits, axis=0)
    along = (-(start * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-12)).clip(0, 1)
    distance = np.nan_to_num(np.linalg.norm(start + along[:, None] * step, axis=1), nan=np.inf)
    best, box = distance.argmin(axis=0), np.arange(np.count_nonzero(usable))
    found = _TRIAL_AODS[best] + along[best, box] * np.diff(_TRIAL_AODS)[best]
    aod[usable] = np.where(distance[best, box] < _MAX_MISFIT, found, np.nan)
    return aod
