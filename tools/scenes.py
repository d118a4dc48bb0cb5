"""Small deliveries with a known truth, for the tests and the accuracy figures."""

from __future__ import annotations

import dataclasses
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

import avng_dask
from avng_dask.atmosphere import gas, sixs
from avng_dask.atmosphere.aerosols import shipped_scattering
from avng_dask.atmosphere.geometry import Geometry, viewing_array
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.bands import Bands, radiance_noise
from avng_dask.formats.deliveries.discovery import find_line
from avng_dask.kernels import viewing_geometry as at
from avng_dask.raster.envi_header import format_header
from avng_dask.raster.line import Obs
from avng_dask.simulation.flight import aviris_ng_bands
from avng_dask.storage.location import Location
from tools.modtran import Reference

LINE = "ang20160210t061239"
BANDS = aviris_ng_bands()
NM = BANDS.wavelength
STATE = sixs.State(35, 8, 60, 0.2, 0.3, 4.5)
WATER_VAPOUR = 1.8


def write_envi(file: Path, cube: np.ndarray, fields: dict[str, Any] | None = None, interleave: str = "bil") -> None:
    """`cube` is (line, band, sample)."""
    file.parent.mkdir(parents=True, exist_ok=True)
    cube.transpose({"bil": (0, 1, 2), "bip": (0, 2, 1), "bsq": (1, 0, 2)}[interleave]).tofile(file)
    file.with_name(f"{file.name}.hdr").write_text(format_header(cube.shape, cube.dtype, interleave, fields or {}))


@dataclass
class Scene:
    """Cubes of (line, band, sample)."""

    radiance: np.ndarray
    obs: np.ndarray
    loc: np.ndarray
    bands: Bands = BANDS

    @classmethod
    def under(
        cls, state: sixs.State, radiance: np.ndarray, bands: Bands = BANDS, distance: float = 1.0, pixel_m: float = 5
    ) -> Scene:
        """At 23 N 73 E."""
        lines, _, samples = radiance.shape
        obs, loc = np.zeros((lines, len(Obs), samples)), np.zeros((lines, 3, samples))
        obs[:, Obs.PATH_LENGTH] = 1000 * state.sensor_height_km / np.cos(np.radians(state.view_zenith))
        obs[:, Obs.SUN_AZIMUTH], obs[:, Obs.VIEW_AZIMUTH] = 150, 150 + state.relative_azimuth
        obs[:, Obs.SUN_ZENITH], obs[:, Obs.VIEW_ZENITH] = state.sun_zenith, state.view_zenith
        obs[:, Obs.UTC_HOURS], obs[:, Obs.EARTH_SUN_DISTANCE] = 6.211, distance
        loc[:, 0], loc[:, 1] = (
            73 + 9.8e-6 * pixel_m * np.arange(samples),
            23 - 9e-6 * pixel_m * np.arange(lines)[:, None],
        )
        loc[:, 2] = 1000 * state.ground_km
        return cls(radiance.astype(np.float32), obs, loc, bands)

    @classmethod
    def read(cls, folder: Path) -> Scene:
        delivery = find_line(Location.of(folder)).open()
        block = delivery.read(0, np.empty(delivery.radiance.shape, np.float32))
        loc = np.stack([block.longitude, block.latitude, block.elevation], axis=1)
        return cls(block.radiance, block.obs.astype(float), loc, Bands.of(delivery.wavelength, delivery.fwhm))

    @classmethod
    def stack(cls, scenes: list[Scene], axis: int = 0) -> Scene:
        cubes = (
            np.concatenate([getattr(scene, name) for scene in scenes], axis) for name in ("radiance", "obs", "loc")
        )
        return cls(*cubes, scenes[0].bands)

    def copy(self) -> Scene:
        return Scene(self.radiance.copy(), self.obs.copy(), self.loc.copy(), self.bands)

    def noisy(self, seed: int = 0) -> Scene:
        noise = np.random.default_rng(seed).standard_normal(self.radiance.shape, np.float32)
        return dataclasses.replace(
            self, radiance=self.radiance + noise * radiance_noise(self.bands.wavelength, self.radiance)
        )

    @property
    def spectral_fields(self) -> dict[str, Any]:
        return {"wavelength": self.bands.wavelength, "fwhm": self.bands.fwhm}

    def write(self, folder: Path, line: str = LINE, fields: dict[str, Any] | None = None) -> Path:
        """`fields` go into all three headers."""
        write_envi(folder / f"{line}_rdn_v2_img", self.radiance, self.spectral_fields | (fields or {}))
        write_envi(folder / f"{line}_rdn_v2_obs", self.obs, fields)
        write_envi(folder / f"{line}_rdn_v2_loc", self.loc, fields)
        return folder


def corrected(source: Scene | Path, **settings: Any) -> xr.Dataset:
    """Through `avng_dask.correct`, which spares the store and the report."""
    with tempfile.TemporaryDirectory() as scratch:
        delivery = source.write(Path(scratch)) if isinstance(source, Scene) else source
        return avng_dask.correct(avng_dask.open_delivery(delivery), **settings).load()


def side_by_side(spectra: list[np.ndarray], lines: int = 1, each: int = 1) -> np.ndarray:
    return np.tile(np.repeat(np.array(spectra).T, each, axis=1), (lines, 1, 1))


def atmosphere_for(bands: Bands = BANDS) -> Atmosphere:
    return Atmosphere.build(shipped_scattering("continental"), bands, 0.3, gas.background_co2_ppm(2016 + 2 / 12))


def viewing_for(state: sixs.State, shape: tuple[int, int] = (1, 1)) -> np.ndarray:
    angles = state.sun_zenith, state.view_zenith, state.relative_azimuth
    return viewing_array(
        Geometry.of(*angles, np.full(shape, state.ground_km), state.sensor_height_km), 1, state.scale_height_km
    )


def by_own_model(
    surface: np.ndarray,
    state: sixs.State = STATE,
    water_vapour: float = WATER_VAPOUR,
    bands: Bands = BANDS,
    shift: float = 0,
) -> Scene:
    """For tests of plumbing and logic. It says nothing of accuracy. Every pixel's background is the scene's mean."""
    viewing, background = viewing_for(state, surface.shape[::2]), surface.mean(axis=(0, 2))[:, None]
    radiance = atmosphere_for(bands.shifted(shift)).radiance(surface, viewing, state.aod550, water_vapour, background)
    return Scene.under(state, radiance, bands)


direct_run = cache(sixs.run_spectrum)


def run_ahead(states: list[sixs.State]) -> None:
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(direct_run, states))


@cache
def direct_depth(aerosol: str) -> np.ndarray:
    """6S's sea-level Rayleigh depth and relative aerosol extinction, by band."""
    nodes = (400, 550, 860, 1240, 1650, 2250)
    logs = np.log([sixs.run_optics(aerosol, 120, nm)[:2] for nm in nodes])
    lines = (make_interp_spline(np.log(nodes), column, k=1) for column in logs.T)
    return np.exp([line(np.log(NM)) for line in lines])


def by_direct_6s(surface: np.ndarray, state: sixs.State, background_reflectance: np.ndarray | None = None) -> Scene:
    """Scattering from a 6S run at this very state, with no table. Gases and the sun are ours.

    Without a `background_reflectance`, each pixel is a uniform surface of its own.
    """
    run, atmosphere, viewing = direct_run(state), atmosphere_for(), viewing_for(state)[0]
    down, up, albedo, path = (np.interp(NM, run[:, 0], column)[:, None] for column in run.T[1:])
    surface_gas, path_gas = atmosphere.gas_transmittances(
        viewing, state.aod550, WATER_VAPOUR, atmosphere.terms(viewing, state.aod550).dry_share
    )
    if background_reflectance is None:
        upward = up * surface / (1 - albedo * surface)
    else:
        air, aerosol = direct_depth(state.aerosol)[..., None]
        below = air * viewing[at.PRESSURE] * viewing[at.AIR_BELOW] + aerosol * state.aod550 * viewing[at.AEROSOL_BELOW]
        direct = np.exp(-below / viewing[at.VIEW_COSINE])
        upward = (direct * surface + (up - direct) * background_reflectance) / (1 - albedo * background_reflectance)
    apparent = path * path_gas + surface_gas * down * upward
    return Scene.under(state, apparent * atmosphere.irradiance[:, None] * np.cos(np.radians(state.sun_zenith)) / np.pi)


def by_modtran(spectra: list[np.ndarray], reference: Reference) -> Scene:
    """Everything from MODTRAN, its sun included."""
    state = sixs.State(reference.sun_zenith, 0, 0, reference.aod, reference.ground_km, reference.sensor_height_km)
    distance = 1 - 0.01671 * np.cos(np.radians(0.9856 * (reference.day_of_year - 3)))
    return Scene.under(
        state, side_by_side([reference.radiance(surface) for surface in spectra]), reference.bands, distance
    )
