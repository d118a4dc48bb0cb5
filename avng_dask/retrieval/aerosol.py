"""AOD at 550 nm for each box, from dark vegetation (Mishra et al. 2019, eq. 2-3)."""

from __future__ import annotations

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.atmosphere.sight import MAX_AOD, Geometry, sight_array
from avng_dask.kernels import sightline as at
from avng_dask.kernels.pixels import trimmed_box_means
from avng_dask.retrieval.boxes import BOX
from avng_dask.retrieval.pixels import apparent, as_row, normalised_difference

WINDOWS_NM = ((462, 478), (652, 668), (852, 872), (1232, 1250), (2100, 2125))
MIN_PIXELS = 20
_TRIAL_AODS = MAX_AOD * np.linspace(0, 1, 17) ** 1.5
_MAX_MISFIT = 0.02


def visible_surface(
    swir: np.ndarray, ndvi_swir: np.ndarray, scattering_angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Blue (470 nm) and red (660 nm) surface reflectance of vegetation from that at 2.1 um; eq. 2-3."""
    slope = 0.4 + 0.4 * (np.clip(ndvi_swir, 0.25, 0.75) - 0.25) + 0.002 * scattering_angle - 0.27
    red = swir * slope - 0.00025 * scattering_angle + 0.033
    return 0.49 * red + 0.005, red


def survey_boxes(
    atmosphere: Atmosphere, radiance: np.ndarray, geometry: Geometry, to_reflectance: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """(box row, field, box column): the vegetation's mean radiance by band, its geometry, and its pixel count."""
    bands = Broadbands.of(atmosphere, WINDOWS_NM)
    own = radiance[:, bands.atmosphere.source]
    blue, red, near, plateau, swir = apparent(bands.packed(), own, to_reflectance)
    vegetation = (
        valid
        & ~geometry.outside_table
        & (swir > 0.01)
        & (swir < 0.25)
        & (plateau > 0.13)  # neither water nor shadow
        & (blue > 0)
        & (blue < 0.3)  # not cloud
        & (red > 0)
        & (normalised_difference(near, red) > 0.3)
        & (normalised_difference(plateau, swir) > 0.2)
    )
    fields = np.ascontiguousarray(np.concatenate([own, np.stack(geometry, axis=1)], axis=1))
    return trimmed_box_means(fields, vegetation, int(bands.spans[1].start), BOX)


def retrieve_boxes(
    atmosphere: Atmosphere, boxes: np.ndarray, earth_sun_distance: float, water_vapour: np.ndarray
) -> np.ndarray:
    """The AOD at which blue and red best obey eq. 2-3; NaN where a box has too little vegetation or obeys neither."""
    aod = np.full(boxes.shape[::2], np.nan, np.float32)
    usable = boxes[:, -1] >= MIN_PIXELS
    if not usable.any():
        return aod
    bands = Broadbands.of(atmosphere, WINDOWS_NM).packed()
    means = boxes.transpose(0, 2, 1)[usable]
    radiance, sight = as_row(means[:, :-6]), sight_array(Geometry.of(*means[:, -6:-1].T), earth_sun_distance)

    def misfit(trial: float) -> np.ndarray:
        blue, red, _, plateau, swir = bands.reflectance(radiance, sight, trial, water_vapour[usable])[:, 0]
        expected = visible_surface(swir, normalised_difference(plateau, swir), sight[0, at.SCATTERING_ANGLE])
        return np.array([blue, red]) - expected

    # Between trials the misfit is a straight line, whose point nearest to zero has a closed form.
    misfits = np.array([misfit(trial) for trial in _TRIAL_AODS])
    start, step = misfits[:-1], np.diff(misfits, axis=0)
    along = (-(start * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-12)).clip(0, 1)
    distance = np.nan_to_num(np.linalg.norm(start + along[:, None] * step, axis=1), nan=np.inf)
    best, box = distance.argmin(axis=0), np.arange(len(means))
    found = _TRIAL_AODS[best] + along[best, box] * np.diff(_TRIAL_AODS)[best]
    aod[usable] = np.where(distance[best, box] < _MAX_MISFIT, found, np.nan)
    return aod
