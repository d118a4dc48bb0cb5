"""Accuracy of terrain correction, on real hills and on slopes lit by 6S. The tests hold each figure to its limit.

python -m tools.terrain TEST_DATA
"""

from __future__ import annotations

import json
import sys
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere import sixs
from avng_dask.atmosphere.aerosols import shipped_scattering
from avng_dask.atmosphere.table import WAVELENGTHS_NM
from avng_dask.bands import SCORED_WINDOWS_NM, in_windows
from avng_dask.kernels import viewing_geometry as at
from avng_dask.raster.line import Obs
from tools import scenes
from tools.scenes import BANDS, NM, WATER_VAPOUR, Scene, corrected
from tools.surface_spectra import COVERS, read_surfaces

Sky = Literal["traced", "even"]
"""How 6S's diffuse light is spread over the sky, which 6S does not say. Neither is the product's own model."""

STATES = (
    sixs.State(30, 8, 60, 0.1, 0.3, 4.5),
    sixs.State(45, 8, 60, 0.25, 0.3, 4.5),
    sixs.State(40, 8, 60, 0.6, 0.3, 4.5),
)
_SIDE, _FIELD_PIXELS, _PIXEL_M = 42, 3, 5
_SUN_AZIMUTH = 150  # as `Scene.under` has it
_TRACED_NM = (400, 470, 550, 670, 860, 1240, 1650, 2250)
_PHOTONS = 10_000


class Hills(NamedTuple):
    """(row, column), in metres and radians; rows run south."""

    height: np.ndarray
    slope: np.ndarray
    aspect: np.ndarray

    @classmethod
    def rolling(cls, shape: tuple[int, int] = (_SIDE, _SIDE), steepest_degrees: float = 35) -> Hills:
        south, east = np.indices(shape) * _PIXEL_M
        across, along = 2 * np.pi / 105, 2 * np.pi / 70
        size = np.tan(np.radians(steepest_degrees)) / np.sqrt(2)
        height = size * (np.sin(across * east) / across + np.sin(along * south) / along)
        to_east, to_north = size * np.cos(across * east), -size * np.cos(along * south)
        return cls(height, np.arctan(np.hypot(to_east, to_north)), np.arctan2(-to_east, -to_north))

    def normals(self) -> np.ndarray:
        """(row, column, 3): towards the sun's azimuth, across it, and up."""
        turn, sine = self.aspect - np.radians(_SUN_AZIMUTH), np.sin(self.slope)
        return np.stack([sine * np.cos(turn), sine * np.sin(turn), np.cos(self.slope)], axis=-1)


def _to_sun(state: sixs.State) -> np.ndarray:
    zenith = np.radians(state.sun_zenith)
    return np.array([np.sin(zenith), 0, np.cos(zenith)])


@cache
def _trace_sky(state: sixs.State, nm: int) -> tuple[np.ndarray, np.ndarray]:
    """Monte Carlo through one layer with 6S's optics: whence each scattered photon meets the ground, and its weight."""
    table, node, random = shipped_scattering(state.aerosol).table, WAVELENGTHS_NM.index(nm), np.random.default_rng(nm)
    air = table.rayleigh_depth[node] * scenes.viewing_for(state)[0, at.PRESSURE, 0]
    depth = air + table.aerosol_extinction[node] * state.aod550
    angle = np.radians(np.arange(181))
    phases = 0.75 * (1 + np.cos(angle) ** 2), table.phase[node, :181]
    by_air, by_aerosol = (np.cumsum(phase * np.sin(angle)) * angle[1] / 2 for phase in phases)

    whence, weight = np.tile(_to_sun(state), (_PHOTONS, 1)), np.ones(_PHOTONS)
    reached = -np.log1p(random.random(_PHOTONS) * np.expm1(-depth / whence[:, 2])) * whence[:, 2]
    landed = []
    while len(reached):
        is_air, chance = random.random(len(reached)) < air / depth, random.random(len(reached))
        # What the tabulated phase function lacks of 1 is its forward peak.
        turn = np.where(is_air, *(np.interp(chance, each + 1 - each[-1], angle) for each in (by_air, by_aerosol)))
        aside = np.cross(whence, random.normal(size=whence.shape))
        aside /= np.linalg.norm(aside, axis=1, keepdims=True)
        whence = whence * np.cos(turn)[:, None] + aside * np.sin(turn)[:, None]
        weight = weight * np.where(is_air, 1, table.aerosol_albedo[node])
        reached = reached + random.exponential(size=len(reached)) * whence[:, 2]
        landed.append((whence[reached > depth], weight[reached > depth]))
        whence, weight, reached = (each[(reached > 0) & (reached <= depth)] for each in (whence, weight, reached))
    whence, weight = map(np.concatenate, zip(*landed, strict=True))
    return whence, weight / weight.sum()


def _traced_skylight(state: sixs.State, normals: np.ndarray) -> np.ndarray:
    """(row, band, column), over that on flat ground."""
    by_node = []
    for nm in _TRACED_NM:
        whence, weight = _trace_sky(state, nm)
        by_node.append([np.maximum(row @ whence.T, 0) @ (weight / whence[:, 2]) for row in normals])
    to_bands = np.array([np.interp(NM, _TRACED_NM, node) for node in np.eye(len(_TRACED_NM))])
    return np.einsum("nyx,nb->ybx", by_node, to_bands)


def on_slopes(surface: np.ndarray, hills: Hills, state: sixs.State, sky: Sky = "even") -> Scene:
    """Direct and diffuse light from a 6S run at this very state. All have the scene's mean for background."""
    run, atmosphere, viewing = scenes.direct_run(state), scenes.atmosphere_for(), scenes.viewing_for(state)[0]
    down, up, albedo, path = (np.interp(NM, run[:, 0], column)[:, None] for column in run.T[1:])
    air, aerosol = scenes.direct_depth(state.aerosol)[..., None]
    air, aerosol, normals = air * viewing[at.PRESSURE], aerosol * state.aod550, hills.normals()
    beam = np.exp(-(air + aerosol) / viewing[at.SUN_COSINE])
    straight_up = np.exp(-(air * viewing[at.AIR_BELOW] + aerosol * viewing[at.AEROSOL_BELOW]) / viewing[at.VIEW_COSINE])

    open_sky = (1 + normals[:, None, :, 2]) / 2
    from_sun = beam * np.maximum(normals @ _to_sun(state), 0)[:, None] / viewing[at.SUN_COSINE]
    from_sky = (down - beam) * (_traced_skylight(state, normals) if sky == "traced" else open_sky)
    background = np.zeros_like(down)
    for _ in range(8):  # light that has met the ground so many times
        leaving = surface * (from_sun + from_sky + background * (albedo * open_sky + 1 - open_sky))
        background = leaving.mean(axis=(0, 2))[:, None]

    dry_share = atmosphere.terms(viewing, state.aod550).dry_share
    surface_gas, path_gas = atmosphere.gas_transmittances(viewing, state.aod550, WATER_VAPOUR, dry_share)
    apparent = path * path_gas + surface_gas * (straight_up * leaving + (up - straight_up) * background)
    scene = Scene.under(state, apparent * atmosphere.irradiance[:, None] / viewing[at.TO_REFLECTANCE], pixel_m=_PIXEL_M)
    scene.obs[:, Obs.SLOPE], scene.obs[:, Obs.ASPECT] = np.degrees(hills.slope), np.degrees(hills.aspect) % 360
    scene.loc[:, 2] += hills.height
    return scene


def fields(spectra: list[np.ndarray], shape: tuple[int, int] = (_SIDE, _SIDE)) -> np.ndarray:
    """(row, band, column), with some texture from pixel to pixel."""
    random = np.random.default_rng(0)
    rows, columns = np.indices(shape) // _FIELD_PIXELS
    chosen = random.integers(len(spectra), size=shape)[rows, columns]
    return (np.array(spectra)[chosen] * random.uniform(0.95, 1.05, (*shape, 1))).swapaxes(1, 2)


class Score(NamedTuple):
    rmse: float
    aod: float
    sharpness: float | None
    within_two_sigma: float


def under_6s(data: Path, state: sixs.State, sky: Sky, /, *, from_elevation: bool = False, **settings: Any) -> Score:
    surface = fields([read_surfaces(data)[name].at(BANDS) for name in COVERS["farmland"]])
    scene = on_slopes(surface, Hills.rolling(), state, sky).noisy()
    if from_elevation:
        scene.obs[:, [Obs.SLOPE, Obs.ASPECT]] = 0
    l2, scored = corrected(scene, products="uncertainty", **settings), in_windows(NM, SCORED_WINDOWS_NM)
    error = (l2.reflectance.values - surface.swapaxes(0, 1))[scored]
    covered = abs(error) <= 2 * l2.reflectance_uncertainty.values[scored]
    sharpness = json.loads(l2.scene).get("terrain_sharpness")
    return Score(float(np.sqrt(np.mean(error**2))), float(l2.aod550.median()), sharpness, float(covered.mean()))


def real_hills(data: Path, **settings: Any) -> dict[str, float]:
    """The correlation of reflectance with cos i, which is worked out here from obs's slope and aspect."""
    folder = data / "scenes" / "hills"
    obs, l2 = np.radians(Scene.read(folder).obs), corrected(folder, **settings)
    zenith, slope, turn = obs[:, Obs.SUN_ZENITH], obs[:, Obs.SLOPE], obs[:, Obs.SUN_AZIMUTH] - obs[:, Obs.ASPECT]
    cosine = np.cos(zenith) * np.cos(slope) + np.sin(zenith) * np.sin(slope) * np.cos(turn)
    planes = {f"{nm} nm": l2.reflectance.sel(wavelength=nm, method="nearest").values for nm in (865, 1650)}
    found = {name: float(np.corrcoef(plane.ravel(), cosine.ravel())[0, 1]) for name, plane in planes.items()}
    return found | {"aod": float(l2.aod550.median()), "sharpness": json.loads(l2.scene).get("terrain_sharpness", 1)}


def main(data: Path) -> None:
    for settings in ({}, {"terrain": True}, {"terrain": True, "aod": 0.1}, {"terrain": True, "aod": 0.3}):
        print("hills", settings, {name: round(value, 2) for name, value in real_hills(data, **settings).items()})
    for state in STATES:
        scores = {
            "terrain off": under_6s(data, state, "traced"),
            "traced sky": under_6s(data, state, "traced", terrain=True),
            "even sky": under_6s(data, state, "even", terrain=True),
            "traced sky, slopes from the elevation": under_6s(data, state, "traced", from_elevation=True, terrain=True),
        }
        for name, score in scores.items():
            print(f"sun {state.sun_zenith}, AOD {state.aod550}, {name}:", score, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
