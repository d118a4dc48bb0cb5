"""The table at any wavelengths, and at finer steps of radius and of optical depth at 550 nm."""

from __future__ import annotations

from functools import cache

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.geometry import MAX_SUN_ZENITH, MAX_VIEW_ZENITH
from avng_dask.kernels import clouds as kernel
from avng_dask.kernels.clouds import Optics
from avng_dask.models.cloud import table as grid

DEPTHS = np.geomspace(0.25, 181, 29)
RADII_UM = np.geomspace(grid.RADII_UM[0], grid.RADII_UM[-1], 17)

_TILE = 128
_DEPTH_NM = 550
_CLEAR_UP_TO_NM = 865  # short of this, wavelength matters more than absorption
_WEAK_PER_CM = 2.0  # a cloud darkens in step with weaker absorption, and as the root of stronger


def node_shares(wavelength_nm: np.ndarray, absorption_per_cm: np.ndarray) -> np.ndarray:
    """(wavelength, table wavelength). In the infrared, clouds that absorb alike are alike."""

    def place(wavelength_nm: np.ndarray, absorption: np.ndarray) -> np.ndarray:
        least = gas.liquid_water_absorption(np.array(_CLEAR_UP_TO_NM))
        by_absorption = np.sqrt(_WEAK_PER_CM + np.maximum(absorption - least, 0)) - np.sqrt(_WEAK_PER_CM)
        return np.where(wavelength_nm > _CLEAR_UP_TO_NM, by_absorption, np.log(wavelength_nm / _CLEAR_UP_TO_NM))

    nodes = place(grid.WAVELENGTHS_NM, gas.liquid_water_absorption(grid.WAVELENGTHS_NM))
    wanted = place(wavelength_nm, absorption_per_cm)
    return np.column_stack([np.interp(wanted, nodes, node) for node in np.eye(len(nodes))])


def optics_at(wavelength_nm: np.ndarray, absorption_per_cm: np.ndarray | None = None) -> Optics:
    """Of water, or of spheres with another absorption coefficient."""
    if absorption_per_cm is None:
        absorption_per_cm = gas.liquid_water_absorption(wavelength_nm)
    fine, shares = _refined(), node_shares(wavelength_nm, absorption_per_cm)

    def mixed(field: np.ndarray) -> np.ndarray:
        return np.einsum("...n,wn->...w", field, shares, order="C").astype(np.float32)

    return fine._replace(
        phase=mixed(fine.phase),
        own_depth=mixed(fine.own_depth),
        weights=mixed(fine.weights),
        transmittance=mixed(fine.transmittance),
        spherical_albedo=mixed(fine.spherical_albedo),
    )


def angles_of(sun_zenith: np.ndarray, view_zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """(field, pixel), as the kernel reads them. Outside the table, they are those of its nearest edge."""
    sun, view = np.minimum(sun_zenith, MAX_SUN_ZENITH), np.minimum(view_zenith, MAX_VIEW_ZENITH)
    scattering = np.degrees(np.arccos(grid.scattering_cosine(sun, view, azimuth)))
    sun_cosine, view_cosine = np.cos(np.radians(sun)), np.cos(np.radians(view))
    angles = np.empty((kernel.ANGLE_FIELDS, len(sun)), np.float32)
    for field, angle, axis in (
        (kernel.SUN, sun, grid.SUN_ZENITHS),
        (kernel.VIEW, view, grid.VIEW_ZENITHS),
        (kernel.AZIMUTH, azimuth, grid.AZIMUTHS),
        (kernel.SCATTERING, scattering, grid.SCATTERING_ANGLES),
        (kernel.VIEW_AS_SUN, view, grid.SUN_ZENITHS),
    ):
        angles[field] = (angle - float(axis[0])) / float(axis[1] - axis[0])
    angles[kernel.SLANT] = grid.OUT_OF_BEAM * (1 / sun_cosine + 1 / view_cosine)
    angles[kernel.ONCE] = 1 / (4 * grid.OUT_OF_BEAM * (sun_cosine + view_cosine))
    return angles


def tiled(values: np.ndarray) -> np.ndarray:
    """(..., pixel) as (tile, ..., pixel). Whole tiles keep every pixel out of a loop's scalar tail."""
    whole = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _TILE)], "edge")
    return np.array(np.moveaxis(whole.reshape(*values.shape[:-1], -1, _TILE), -2, 0), np.float32, order="C")


def untiled(tiles: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :count]


def reflectance(optics: Optics, angles: np.ndarray, state: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """(band, pixel), of clouds whose `state` is the logs of depth and radius, over a Lambertian ground."""
    angles = tiled(np.broadcast_to(angles, (len(angles), state.shape[1])))
    terms = kernel.cloud_terms(optics, angles, kernel.shapes_at(optics.shapes, angles), tiled(state))
    black, both_ways, albedo = untiled(terms[:, :, kernel.VALUE], state.shape[1])
    return black + both_ways * ground / (1 - albedo * ground)


@cache
def _refined() -> Optics:
    """With the table's wavelengths for bands. Splines make its steps small enough for straight lines."""
    from scipy.interpolate import CubicSpline

    table = grid.shipped_table()
    relative = table.extinction / table.extinction[list(grid.WAVELENGTHS_NM).index(_DEPTH_NM)]

    def by_radius(field: np.ndarray) -> np.ndarray:
        return np.moveaxis(CubicSpline(np.log(grid.RADII_UM), field, axis=1)(np.log(RADII_UM)), 0, -1)

    def by_state(field: np.ndarray) -> np.ndarray:
        at_depths = np.empty((*relative.shape, len(DEPTHS), *field.shape[3:]))
        for node in np.ndindex(relative.shape):
            at_depths[node] = CubicSpline(np.log(grid.DEPTHS), field[node])(np.log(DEPTHS * relative[node]))
        return by_radius(at_depths)

    nodes = np.log([DEPTHS[:2], RADII_UM[:2]]).astype(np.float32)
    return Optics(
        nodes[:, 0].copy(),
        nodes[:, 1] - nodes[:, 0],
        np.ascontiguousarray(table.shapes),
        by_state(table.weights),
        by_radius(table.phase),
        by_radius(relative[..., None] * DEPTHS),
        by_state(table.transmittance).clip(0, 1),
        by_state(table.spherical_albedo),
    )
