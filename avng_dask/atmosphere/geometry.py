"""Viewing geometry: angles and heights, the range that the 6S table covers, and the array that kernels read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.sixs import USUAL_SCALE_HEIGHT_KM
from avng_dask.kernels import viewing_geometry as at

MAX_SUN_ZENITH = 70.0
MAX_VIEW_ZENITH = 30.0
MAX_AOD = 2.0
MAX_GROUND_KM = 5.5
MIN_HEIGHT_KM = 1.0
MAX_HEIGHT_KM = 100.0
MIN_SCALE_HEIGHT_KM, MAX_SCALE_HEIGHT_KM = 0.7, 4.0

_SEA_LEVEL_SLACK_KM = 0.15  # deliveries give heights above the ellipsoid, up to 107 m under the sea's surface
_SLACK = 1e-3
_WET_LAYER_KM = 4.0


class Geometry(NamedTuple):
    """(row, column) arrays, in degrees and km. Relative azimuth is 0 with the sun behind the sensor."""

    sun_zenith: np.ndarray
    view_zenith: np.ndarray
    relative_azimuth: np.ndarray
    ground_km: np.ndarray
    height_km: np.ndarray
    """Of the sensor above the ground."""

    @classmethod
    def of(cls, *fields: float | np.ndarray) -> Geometry:
        """From numbers or arrays that broadcast, in the order of the fields."""
        return cls(*(np.atleast_2d(field).astype(np.float32) for field in np.broadcast_arrays(*fields)))

    @property
    def outside_table(self) -> np.ndarray:
        return (
            (self.sun_zenith > MAX_SUN_ZENITH + _SLACK)
            | (self.view_zenith > MAX_VIEW_ZENITH + _SLACK)
            | (self.ground_km < -_SEA_LEVEL_SLACK_KM)
            | (self.ground_km > MAX_GROUND_KM + _SLACK)
            | (self.height_km < MIN_HEIGHT_KM - _SLACK)
        )


def height_coordinate(height_km: np.ndarray) -> np.ndarray:
    """The table's coordinate for a sensor's height: -1 at the lowest, 1 in orbit, and about linear in the air below."""

    def above(height: np.ndarray | float) -> np.ndarray:
        return np.exp(-height / 8) + 0.4 * np.exp(-height / 2)

    return 1 - above(height_km) * float(2 / above(MIN_HEIGHT_KM))


def _airmass(zenith: np.ndarray) -> np.ndarray:
    return 1 / np.cos(np.radians(np.minimum(zenith, 88)))


def to_reflectance(sun_zenith: np.ndarray, earth_sun_distance: float) -> np.ndarray:
    """The factor pi d^2 / cos(sun zenith), from radiance over irradiance at 1 AU to apparent reflectance.

    Eq. 1 omits the Earth-Sun distance d, in AU.
    """
    return np.pi * earth_sun_distance**2 * _airmass(sun_zenith)


def aerosol_below(height_km: np.ndarray, scale_height_km: float | np.ndarray) -> np.ndarray:
    """The share of the aerosol column under the sensor: all that the table needs of the scale height."""
    return 1 - np.exp(-height_km.clip(MIN_HEIGHT_KM, MAX_HEIGHT_KM) / scale_height_km)


def viewing_array(
    geometry: Geometry, earth_sun_distance: float = 1.0, scale_height_km: float | np.ndarray = USUAL_SCALE_HEIGHT_KM
) -> np.ndarray:
    """The viewing geometry as (row, field, column), with the fields of `kernels.viewing_geometry`.

    Outside the table, scattering is that of its nearest edge; the sun's angle and gas paths stay true. The aerosol's
    scale height must be that of the table which the array is used with, as `Atmosphere.viewing_array` ensures.
    """
    viewing = np.empty((len(geometry.sun_zenith), at.FIELDS, geometry.sun_zenith.shape[1]), np.float32)
    sun = np.radians(np.minimum(geometry.sun_zenith, MAX_SUN_ZENITH))
    view = np.radians(np.minimum(geometry.view_zenith, MAX_VIEW_ZENITH))
    elevation, height = geometry.ground_km.clip(0, MAX_GROUND_KM), geometry.height_km.clip(MIN_HEIGHT_KM, MAX_HEIGHT_KM)
    azimuth_cosine = np.cos(np.radians(geometry.relative_azimuth))
    viewing[:, at.SUN_COSINE], viewing[:, at.VIEW_COSINE] = sun_cosine, view_cosine = np.cos(sun), np.cos(view)
    # The papers print the phase angle, which is 180 degrees minus this.
    scattering = (-sun_cosine * view_cosine - np.sin(sun) * np.sin(view) * azimuth_cosine).clip(-1, 1)
    viewing[:, at.SCATTERING_COSINE], viewing[:, at.SCATTERING_ANGLE] = scattering, np.degrees(np.arccos(scattering))

    viewing[:, at.PRESSURE] = pressure = gas.relative_pressure(elevation)
    viewing[:, at.AIR_BELOW] = 1 - gas.relative_pressure(elevation + height) / pressure
    viewing[:, at.AEROSOL_BELOW] = aerosol_below(geometry.height_km, scale_height_km)
    radius = view / float(np.radians(MAX_VIEW_ZENITH))
    viewing[:, at.SUN] = np.arcsinh(np.tan(sun)) * float(2 / np.arcsinh(np.tan(np.radians(MAX_SUN_ZENITH)))) - 1
    viewing[:, at.VIEW_ALONG], viewing[:, at.VIEW_SQUARE] = radius * azimuth_cosine, radius**2
    viewing[:, at.GROUND] = elevation * (2 / MAX_GROUND_KM) - 1
    viewing[:, at.HEIGHT] = height_coordinate(height)

    down, up = _airmass(geometry.sun_zenith), _airmass(geometry.view_zenith)
    viewing[:, at.TO_REFLECTANCE] = to_reflectance(geometry.sun_zenith, earth_sun_distance)
    height = np.minimum(geometry.height_km, MAX_HEIGHT_KM)
    paths = gas.ray_paths(down, up, geometry.ground_km, height)
    viewing[:, at.WATER], viewing[:, at.DRY_ROOT], viewing[:, at.OZONE] = paths.water, np.sqrt(paths.dry), paths.ozone
    # Path radiance turns back at about half the sensor's height, and never much above the aerosol's scale height.
    scattered = gas.ray_paths(down, up, geometry.ground_km, height, height / (2 + height / (0.9 * scale_height_km)))
    viewing[:, at.SCATTERED_WATER], viewing[:, at.SCATTERED_DRY_ROOT] = scattered.water, np.sqrt(scattered.dry)
    wet_air = 1 - gas.relative_pressure(elevation + _WET_LAYER_KM) / pressure
    viewing[:, at.DRY_AIR] = np.maximum(1 - wet_air / viewing[:, at.AIR_BELOW], 0)
    return viewing
