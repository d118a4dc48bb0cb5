"""The dark-vegetation (dark target) method: AOD at 550 nm for each box, by eq. 2-3 of Mishra et al. (2019)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import MAX_AOD, Geometry
from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.kernels.pixels import trimmed_box_means
from avng_dask.retrieval.adjacency import BackgroundField
from avng_dask.retrieval.grids import BOX
from avng_dask.retrieval.pixels import apparent, as_row, normalised_difference
from avng_dask.retrieval.rows import Rows

WINDOWS_NM = ((462, 478), (652, 668), (852, 872), (1232, 1250), (2100, 2125))
MIN_PIXELS = 20
_TRIAL_AODS = MAX_AOD * np.linspace(0, 1, 17) ** 1.5
_MAX_MISFIT = 0.02

# What counts as dark vegetation, in reflectance.
_DARKEST_SWIR, _BRIGHTEST_SWIR = 0.01, 0.25  # the range of eq. 2-3
_DIMMEST_PLATEAU = 0.13  # water and shadow are darker at 1240 nm
_CLOUD_BLUE = 0.3
_MIN_NDVI, _MIN_NDVI_SWIR = 0.3, 0.2


def visible_surface(
    swir: np.ndarray, ndvi_swir: np.ndarray, scattering_angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Blue (470 nm) and red (660 nm) surface reflectance of vegetation from that at 2.1 um, by eq. 2-3.

    `ndvi_swir` is the normalised difference of 1.24 and 2.1 um, and the scattering angle is in degrees.
    """
    slope = 0.4 + 0.4 * (np.clip(ndvi_swir, 0.25, 0.75) - 0.25) + 0.002 * scattering_angle - 0.27
    red = swir * slope - 0.00025 * scattering_angle + 0.033
    return 0.49 * red + 0.005, red


def is_dark_vegetation(
    blue: np.ndarray, red: np.ndarray, near: np.ndarray, plateau: np.ndarray, swir: np.ndarray
) -> np.ndarray:
    """From reflectance in the five `WINDOWS_NM`."""
    dark = (swir > _DARKEST_SWIR) & (swir < _BRIGHTEST_SWIR)
    sunlit_land = (plateau > _DIMMEST_PLATEAU) & (blue > 0) & (blue < _CLOUD_BLUE) & (red > 0)
    green = (normalised_difference(near, red) > _MIN_NDVI) & (normalised_difference(plateau, swir) > _MIN_NDVI_SWIR)
    return dark & sunlit_land & green


class VegetationBoxes(NamedTuple):
    """Means over each box's dark vegetation. The first axis is the box's row, and the last its column."""

    radiance: np.ndarray
    geometry: np.ndarray
    """The middle axis holds the fields of `Geometry`."""
    pixels: np.ndarray

    @classmethod
    def join(cls, parts: list[VegetationBoxes]) -> VegetationBoxes:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def survey_boxes(atmosphere: Atmosphere, rows: Rows) -> VegetationBoxes:
    """The trimmed means of one block's dark vegetation, which is found by its apparent reflectance."""
    bands = Broadbands.of(atmosphere, WINDOWS_NM)
    window_radiance = rows.radiance[:, bands.atmosphere.source]
    windows = apparent(bands.packed(), window_radiance, rows.to_reflectance)
    vegetation = rows.valid & ~rows.geometry.outside_table & is_dark_vegetation(*windows)
    fields = np.ascontiguousarray(np.concatenate([window_radiance, np.stack(rows.geometry, axis=1)], axis=1))
    _, red_bands, *_ = bands.spans
    means = trimmed_box_means(fields, vegetation, int(red_bands.start), BOX)
    radiance, geometry, pixels = np.split(means, [window_radiance.shape[1], fields.shape[1]], axis=1)
    return VegetationBoxes(radiance, geometry, pixels[:, 0])


def retrieve_boxes(
    bands: Broadbands,
    boxes: VegetationBoxes,
    field: BackgroundField | None,
    earth_sun_distance: float,
    water_vapour: float,
) -> np.ndarray:
    """The AOD by box at which blue and red best fit eq. 2-3; NaN with too little vegetation, or if no AOD fits.

    `bands` are those of the survey, and so are those of the background `field`. Water vapour is in g cm-2.
    """
    aod = np.full(boxes.pixels.shape, np.nan, np.float32)
    usable = boxes.pixels >= MIN_PIXELS
    if not usable.any():
        return aod
    radiance = as_row(boxes.radiance.transpose(0, 2, 1)[usable])
    viewing = bands.atmosphere.viewing_array(
        Geometry.of(*boxes.geometry.transpose(1, 0, 2)[:, usable]), earth_sun_distance
    )
    centres = (index * BOX + (BOX - 1) / 2 for index in np.nonzero(usable))
    background = BackgroundRadiance.by_pixel(as_row(field.at(*centres).T) if field else radiance)

    def misfit(trial: float) -> np.ndarray:
        blue, red, _, plateau, swir = bands.reflectance(radiance, viewing, trial, water_vapour, background)[:, 0]
        expected = visible_surface(swir, normalised_difference(plateau, swir), viewing[0, at.SCATTERING_ANGLE])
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
