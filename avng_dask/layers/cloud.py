"""Optical depth, droplet radius, phase, water path and type of clouds (chapter 8). See docs/clouds.md."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from avng_dask.kernels import viewing_geometry as at
from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Picture, Plane, Status, Values, status_of, status_plane, uncertainty_plane
from avng_dask.models.cloud.retrieval import TYPES, CloudLine, Clouds, fit_line, isccp_type, may_be_cloud
from avng_dask.models.cloud.top import TopRetrieval
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.pixels import Selection
from avng_dask.retrieval.quality import Quality
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup


def _measured(name: str, standard_name: str, long_name: str, units: str, picture: Picture) -> Plane:
    return Plane(name, {"standard_name": standard_name, "long_name": long_name, "units": units}, picture, sparse=True)


DEPTH = _measured(
    "cloud_optical_depth",
    "atmosphere_optical_thickness_due_to_cloud",
    "cloud optical depth at 550 nm",
    "1",
    Picture("Cloud optical depth", colours="Blues"),
)
RADIUS = _measured(
    "cloud_effective_radius",
    "effective_radius_of_cloud_liquid_water_particles",
    "effective radius of cloud droplets",
    "um",
    Picture("Cloud droplet radius", "µm", "plasma"),
)
WATER_PATH = _measured(
    "cloud_liquid_water_path",
    "atmosphere_mass_content_of_cloud_liquid_water",
    "liquid water path",
    "g m-2",
    Picture("Liquid water path", "g/m²", "GnBu"),
)
PRESSURE = _measured(
    "cloud_top_pressure",
    "air_pressure_at_cloud_top",
    "cloud top pressure, from the oxygen A band",
    "hPa",
    Picture("Cloud top pressure", "hPa", "cividis_r"),
)
PHASE = replace(
    Plane.coded("cloud_phase", "phase of the cloud top", ("no_cloud", "liquid", "ice"), Picture("Cloud phase")),
    sparse=True,
)
TYPE = replace(Plane.coded("cloud_type", "ISCCP cloud type", ("no_cloud", *TYPES), Picture("Cloud type")), sparse=True)
STATUS = replace(status_plane("cloud", "ice_not_sized", "too_thin_to_size"), sparse=True)
_ERRORS = {plane: uncertainty_plane(plane) for plane in (DEPTH, RADIUS, WATER_PATH)}

_LIQUID, _ICE = 1, 2
_ICE_NOT_SIZED, _TOO_THIN = len(Status), len(Status) + 1
_POOR_MISFIT = 1.3  # a true cloud fits at about 0.6; near the limit for detection, its depth can be wrong by half
_THINNEST_SIZED = 1.5  # under this optical depth, the radius is little more than its prior
_WATER_PATH_FACTOR = 2 / 3  # g m-2 for an optical depth of 1 and a radius of 1 um, in a cloud that is alike throughout
_CRYSTAL_DEPTH_SHARE = 0.5  # crystals, of asymmetry 0.75, are as bright as spheres of 0.87 and twice the depth


class Cloud(Layer):
    name = "cloud"
    summary = "cloud optical depth, droplet radius, phase and type"
    of_atmosphere = True
    variables = (DEPTH, RADIUS, WATER_PATH, *_ERRORS.values(), PRESSURE, PHASE, TYPE, STATUS)
    needs_nm = (450, 670, 762, 865, 1240, 1650, 2130, 2220)

    def fit(self, surveys: list[Any], setup: Setup, scene: Scene, sampled: SampledState) -> CloudLine:
        return fit_line(setup, scene, sampled)

    def warnings(self, fit: CloudLine) -> list[str]:
        if not fit.is_overcast:
            return []
        return [
            "The line shows too little clear ground to tell what lies under its clouds, so thin ones are less sure. "
            "Use only the thick ones, or process a longer stretch of the line."
        ]

    def map(self, block: Corrected, fit: CloudLine) -> Values:
        rows, atmospheric = block.rows, block.state
        flagged = block.quality & Quality.CLOUD > 0
        candidates = may_be_cloud(block.atmosphere, rows.radiance, atmospheric.viewing[:, at.TO_REFLECTANCE])
        tried = flagged | (candidates & rows.valid & (block.quality & Quality.SNOW == 0))
        if not tried.any():
            return {}
        pixels = Selection.where(tried)
        tops = TopRetrieval.of(block.atmosphere, rows.info.earth_sun_distance, fit.oxygen_gain)
        top, clouds = fit.clouds_at(tops, pixels, rows.radiance, rows.geometry, atmospheric, flagged[tried])
        matched = block.setup.settings.cloud_method == "spectral-angle"
        state = fit.library.match(top.reflectance) if matched else clouds.fitted.state
        is_cloud = clouds.detection.is_cloud
        return {
            plane: pixels.unpack(np.where(is_cloud, values, plane.fill), np.full(tried.shape, plane.fill, plane.dtype))
            for plane, values in _planes(clouds, state).items()
        }


def _planes(clouds: Clouds, state: np.ndarray) -> dict[Plane, np.ndarray]:
    """Each variable by pixel. `state` is the logs of depth and radius; its distance from the fit's counts as error."""
    fitted, is_ice = clouds.fitted, clouds.is_ice
    depth, radius = np.exp(state)
    depth_error, radius_error, path_error = fitted.relative_errors(state)
    too_thin = depth < _THINNEST_SIZED
    status = status_of(np.where(np.isnan(depth), np.nan, fitted.misfit), _POOR_MISFIT).astype(int)
    status = np.select([status != Status.FITTED, is_ice, too_thin], [status, _ICE_NOT_SIZED, _TOO_THIN], status)
    values = {
        PRESSURE: clouds.pressure_hpa,
        PHASE: np.where(is_ice, _ICE, _LIQUID),
        TYPE: isccp_type(np.where(is_ice, _CRYSTAL_DEPTH_SHARE * depth, depth), clouds.pressure_hpa),
        STATUS: status,
    }
    for plane, value, error, unknown in (
        (DEPTH, depth, depth_error, is_ice),
        (RADIUS, radius, radius_error, is_ice | too_thin),
        (WATER_PATH, _WATER_PATH_FACTOR * depth * radius, path_error, is_ice | too_thin),
    ):
        values[plane] = np.where(unknown, np.nan, value)
        values[_ERRORS[plane]] = values[plane] * error
    return values


LAYERS = (Cloud(),)
