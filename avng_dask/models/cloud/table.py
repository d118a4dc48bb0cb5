"""The cloud table, as it is stored and as kernels read it: a plane layer of droplets over a black surface, with no air.

Its reflectance is the sum of a sharp part, the phase function times `once_scattered`, and a smooth part, which is a
weighted sum of a few shapes over the sun and view angles.
"""

from __future__ import annotations

import io
import zipfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.geometry import MAX_SUN_ZENITH, MAX_VIEW_ZENITH
from avng_dask.errors import AvngError
from avng_dask.kernels import clouds as kernel
from avng_dask.kernels.clouds import Optics
from avng_dask.storage.location import Location
from avng_dask.storage.text import read_limited

SHIPPED = Path(__file__).parents[1] / "data" / "cloud.npz"
FORMAT_VERSION = 1

WAVELENGTHS_NM = np.array([380.0, 550, 865, 1038, 1240, 1655, 1557, 2220, 2131, 2400, 1940])
"""In the order of water's absorption, from 865 nm on."""
RADII_UM = np.geomspace(2.5, 40, 9)
DEPTHS = np.geomspace(0.25, 256, 11)
"""At each wavelength itself."""
SUN_ZENITHS = np.linspace(0, MAX_SUN_ZENITH, 29)
VIEW_ZENITHS = np.linspace(0, MAX_VIEW_ZENITH, 9)
AZIMUTHS = np.linspace(0, 180, 25)
SCATTERING_ANGLES = np.linspace(75, 180, 421)
SHAPES = 24

OUT_OF_BEAM = 0.5
"""Half of a droplet's extinction is diffraction, which leaves light on its way."""

_MAX_BYTES = 10**8

FINE_DEPTHS = np.geomspace(0.25, 181, 29)
"""At 550 nm."""
FINE_RADII_UM = np.geomspace(RADII_UM[0], RADII_UM[-1], 17)

_TILE = 128
_DEPTH_NM = 550
_CLEAR_UP_TO_NM = 865  # short of this, wavelength matters more than absorption
_WEAK_PER_CM = 2.0  # a cloud darkens in step with weaker absorption, and as the root of stronger


class CloudTable(NamedTuple):
    extinction: np.ndarray
    """(wavelength, radius): the efficiency."""
    phase: np.ndarray
    """(wavelength, radius, scattering angle), times the albedo of single scattering."""
    shapes: np.ndarray
    """(sun, view, azimuth, shape)"""
    weights: np.ndarray
    """(wavelength, radius, depth, shape)"""
    transmittance: np.ndarray
    """(wavelength, radius, depth, sun): of flux, direct and scattered."""
    spherical_albedo: np.ndarray
    """(wavelength, radius, depth)"""

    def save(self, file: Location) -> None:
        buffer = io.BytesIO()
        np.savez_compressed(buffer, cloud_format_version=FORMAT_VERSION, **self._asdict())
        file.write(buffer.getvalue())

    @classmethod
    def load(cls, file: Location) -> CloudTable:
        try:
            with np.load(io.BytesIO(read_limited(file, _MAX_BYTES))) as stored:
                if stored["cloud_format_version"] > FORMAT_VERSION:
                    raise AvngError(f"{file}: this table is from a newer avng-dask; upgrade")
                return cls(*(stored[name] for name in cls._fields))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise AvngError(f"{file}: not a table made by 'avng lut build --table cloud'") from None


@cache
def shipped_table() -> CloudTable:
    return CloudTable.load(Location.of(SHIPPED))


def scattering_cosine(sun_zenith: ArrayLike, view_zenith: ArrayLike, azimuth: ArrayLike) -> np.ndarray:
    """Degrees; the azimuth is 0 with the sun behind the sensor."""
    sun, view = np.radians(sun_zenith), np.radians(view_zenith)
    return (-np.cos(sun) * np.cos(view) - np.sin(sun) * np.sin(view) * np.cos(np.radians(azimuth))).clip(-1, 1)


def phase_at(phase: np.ndarray, sun_zenith: ArrayLike, view_zenith: ArrayLike, azimuth: ArrayLike) -> np.ndarray:
    """The last axis of `phase`, the scattering angle, gives way to the axes of the angles."""
    angle = np.degrees(np.arccos(scattering_cosine(sun_zenith, view_zenith, azimuth)))
    place = np.interp(angle, SCATTERING_ANGLES, np.arange(len(SCATTERING_ANGLES)))
    lower = np.minimum(place.astype(int), len(SCATTERING_ANGLES) - 2)
    return phase[..., lower] + (place - lower) * (phase[..., lower + 1] - phase[..., lower])


def once_scattered(depth: ArrayLike, sun_zenith: ArrayLike, view_zenith: ArrayLike) -> np.ndarray:
    """The reflectance, for a phase function of 1, of light that is turned aside only once."""
    sun, view = np.cos(np.radians(sun_zenith)), np.cos(np.radians(view_zenith))
    return -np.expm1(-OUT_OF_BEAM * np.asarray(depth) * (1 / sun + 1 / view)) / (4 * OUT_OF_BEAM * (sun + view))


def node_shares(wavelength_nm: np.ndarray, absorption_per_cm: np.ndarray) -> np.ndarray:
    """Interpolation weights (wavelength, table wavelength). In the infrared, clouds that absorb alike are alike."""

    def place(wavelength_nm: np.ndarray, absorption: np.ndarray) -> np.ndarray:
        least = gas.liquid_water_absorption(np.array(_CLEAR_UP_TO_NM))
        by_absorption = np.sqrt(_WEAK_PER_CM + np.maximum(absorption - least, 0)) - np.sqrt(_WEAK_PER_CM)
        return np.where(wavelength_nm > _CLEAR_UP_TO_NM, by_absorption, np.log(wavelength_nm / _CLEAR_UP_TO_NM))

    nodes = place(WAVELENGTHS_NM, gas.liquid_water_absorption(WAVELENGTHS_NM))
    wanted = place(wavelength_nm, absorption_per_cm)
    return np.column_stack([np.interp(wanted, nodes, node) for node in np.eye(len(nodes))])


def optics_at(wavelength_nm: np.ndarray, absorption_per_cm: np.ndarray | None = None) -> Optics:
    """The table at any wavelengths, for water or for spheres with another absorption coefficient."""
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
    scattering = np.degrees(np.arccos(scattering_cosine(sun, view, azimuth)))
    sun_cosine, view_cosine = np.cos(np.radians(sun)), np.cos(np.radians(view))
    angles = np.empty((kernel.ANGLE_FIELDS, len(sun)), np.float32)
    for field, angle, axis in (
        (kernel.SUN, sun, SUN_ZENITHS),
        (kernel.VIEW, view, VIEW_ZENITHS),
        (kernel.AZIMUTH, azimuth, AZIMUTHS),
        (kernel.SCATTERING, scattering, SCATTERING_ANGLES),
        (kernel.VIEW_AS_SUN, view, SUN_ZENITHS),
    ):
        angles[field] = (angle - float(axis[0])) / float(axis[1] - axis[0])
    angles[kernel.SLANT] = OUT_OF_BEAM * (1 / sun_cosine + 1 / view_cosine)
    angles[kernel.ONCE] = 1 / (4 * OUT_OF_BEAM * (sun_cosine + view_cosine))
    return angles


def tiled(values: np.ndarray) -> np.ndarray:
    """(..., pixel) as (tile, ..., pixel). Whole tiles keep every pixel out of a loop's scalar tail."""
    whole = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _TILE)], "edge")
    return np.array(np.moveaxis(whole.reshape(*values.shape[:-1], -1, _TILE), -2, 0), np.float32, order="C")


def untiled(tiles: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :count]


def reflectance(optics: Optics, angles: np.ndarray, state: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """(band, pixel), of clouds whose `state` is the logs of depth and radius, over a Lambertian `surface`."""
    angles = tiled(np.broadcast_to(angles, (len(angles), state.shape[1])))
    terms = kernel.cloud_terms(optics, angles, kernel.shapes_at(optics.shapes, angles), tiled(state))
    black, both_ways, albedo = untiled(terms[:, :, kernel.VALUE], state.shape[1])
    return black + both_ways * surface / (1 - albedo * surface)


@cache
def _refined() -> Optics:
    """The table at the fine depths and radii, by splines, so that straight lines serve between them."""
    from scipy.interpolate import CubicSpline

    table = shipped_table()
    relative = table.extinction / table.extinction[list(WAVELENGTHS_NM).index(_DEPTH_NM)]

    def by_radius(field: np.ndarray) -> np.ndarray:
        return np.moveaxis(CubicSpline(np.log(RADII_UM), field, axis=1)(np.log(FINE_RADII_UM)), 0, -1)

    def by_state(field: np.ndarray) -> np.ndarray:
        at_depths = np.empty((*relative.shape, len(FINE_DEPTHS), *field.shape[3:]))
        for node in np.ndindex(relative.shape):
            at_depths[node] = CubicSpline(np.log(DEPTHS), field[node])(np.log(FINE_DEPTHS * relative[node]))
        return by_radius(at_depths)

    nodes = np.log([FINE_DEPTHS[:2], FINE_RADII_UM[:2]]).astype(np.float32)
    return Optics(
        nodes[:, 0].copy(),
        nodes[:, 1] - nodes[:, 0],
        np.ascontiguousarray(table.shapes),
        by_state(table.weights),
        by_radius(table.phase),
        by_radius(relative[..., None] * FINE_DEPTHS),
        by_state(table.transmittance).clip(0, 1),
        by_state(table.spherical_albedo),
    )
