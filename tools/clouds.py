"""Accuracy of the cloud layer, on clouds from direct solver runs under MODTRAN's air. docs/clouds.md quotes it.

python -m tools.clouds TEST_DATA
"""

from __future__ import annotations

import itertools
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.atmosphere import gas, sixs
from avng_dask.atmosphere.geometry import Geometry, viewing_array
from avng_dask.bands import Bands
from avng_dask.simulation import surfaces
from tools.direct_clouds import DEPTHS, RADII_UM, SUN_ZENITHS, Cloud
from tools.scenes import BANDS, Scene, atmosphere_for, corrected, side_by_side
from tools.surface_spectra import read_surfaces

CLOUDS = [Cloud(*state) for state in itertools.product(DEPTHS, RADII_UM)]
SURFACES = ("water", "lawn", "arena")
OTHER_SURFACES = ("leaf 150", "soil 100", "soil 300")
CLEAR_LINES = 8

_LINES = 4  # of cloud, over each surface
_SITES = {
    "rural": (sixs.State(51.993, 0, 0, 0, 0.35, 1.95), 0.9906),
    "sulphate": (sixs.State(32.6, 0, 0, 0, 1.155, 18.945), 1.0135),
}


class Flight(NamedTuple):
    """One of MODTRAN's tables. Each cloud lies at the foot of its air, so all the aerosol and gas are above it."""

    kind: str
    aod: float
    water_vapour: float

    def seen(
        self, data: Path, names: tuple[str, ...], clouds: list[Cloud], clear_lines: int, mixed: bool = False
    ) -> Scene:
        """A column for each cloud. Each surface has lines of cloud, and after all those come its clear lines.

        A pixel's background is like itself, or if `mixed` the scene's mean.
        """
        file = data / f"haze/{self.kind}_aod{self.aod:g}_water{self.water_vapour:g}.csv"
        table = np.sort(np.genfromtxt(file, delimiter=",", names=True), order="wavelength")
        bands, (state, distance) = Bands.of(table["wavelength"], table["fwhm"]), _SITES[self.kind]
        spectra = [surface_spectrum(data, name, bands) for name in names]
        cloudy = [[cloud.over(surface, bands, state.sun_zenith) for cloud in clouds] for surface in spectra]
        clear = np.repeat(np.array(spectra)[:, None], len(clouds), axis=1)
        top = np.concatenate([np.repeat(cloudy, _LINES, axis=0), np.repeat(clear, clear_lines, axis=0)])
        background = top.mean(axis=(0, 1)) if mixed else top
        from_top = (table["direct"] * top + table["diffuse"] * background) / (1 - table["albedo"] * background)
        return Scene.under(state, (table["sun"] * (table["path"] + from_top)).swapaxes(1, 2), bands, distance).noisy()


LOW, HIGH, HAZY = Flight("rural", 0.1, 2), Flight("sulphate", 0.2, 2.5), Flight("rural", 0.5, 3)


def surface_spectrum(data: Path, name: str, bands: Bands) -> np.ndarray:
    if name == "water":
        return np.pi * surfaces.water_rrs(bands.wavelength, 0.1)
    return read_surfaces(data)[name].at(bands)


class Errors(NamedTuple):
    """Relative, as (line, cloud); NaN where a pixel has no value."""

    depth: np.ndarray
    radius: np.ndarray
    within_two_sigma: float
    clear_sized: int
    """Clear pixels that were given a depth."""

    @classmethod
    def of(cls, l2: xr.Dataset, count: int, clouds: list[Cloud] = CLOUDS) -> Errors:
        cloudy, truths = l2.isel(y=slice(_LINES * count)), np.array(clouds).T
        variables = "cloud_optical_depth", "cloud_effective_radius"
        misses = np.array([cloudy[name].values - truth for name, truth in zip(variables, truths, strict=True)])
        sigmas = np.array([cloudy[f"{name}_uncertainty"].values for name in variables])
        clear_sized = int(l2.cloud_optical_depth[_LINES * count :].count())
        return cls(*(misses / truths[:, None]), float((abs(misses) <= 2 * sigmas).mean()), clear_sized)

    @property
    def worst(self) -> tuple[float, float]:
        return float(abs(self.depth).max()), float(abs(self.radius).max())


def errors(
    data: Path, flight: Flight, names: tuple[str, ...], clear_lines: int, mixed: bool = False, **settings: Any
) -> Errors:
    scene = flight.seen(data, names, CLOUDS, clear_lines, mixed)
    return Errors.of(corrected(scene, products="cloud", **settings), len(names))


def aloft(top_km: float, height_km: float, clouds: list[Cloud], surface: np.ndarray) -> Scene:
    """Laid out as `Flight.seen` does, but with the clouds raised, under our own air."""
    state, column = sixs.State(SUN_ZENITHS[1], 0, 0, 0.3, 0, height_km), 2.5
    atmosphere, above = atmosphere_for(), math.exp(-top_km / 2)  # the share of the aerosol and the vapour

    def seen(spectra: list[np.ndarray], level_km: float, share: float) -> np.ndarray:
        level = np.full((_LINES, len(spectra)), level_km)
        viewing = viewing_array(Geometry.of(state.sun_zenith, 0, 0, level, height_km - level_km))
        return atmosphere.radiance(side_by_side(spectra, _LINES), viewing, share * state.aod550, share * column)

    def gas_depth(level_km: float, share: float) -> np.ndarray:
        paths = gas.ray_paths(1 / math.cos(math.radians(state.sun_zenith)), 1, level_km, height_km - level_km)
        return atmosphere.gases.depth(paths, share * column)

    beneath = surface * np.exp(gas_depth(top_km, above) - gas_depth(0, 1))
    cloudy = seen([cloud.over(beneath, BANDS, state.sun_zenith) for cloud in clouds], top_km, above)
    return Scene.under(state, np.concatenate([cloudy, seen([surface] * len(clouds), 0, 1)])).noisy()


def main(data: Path) -> None:
    def show(name: str, found: Errors) -> None:
        thin = np.array(CLOUDS)[:, 0] == DEPTHS[0]
        worst = (f"{abs(each[:, part]).max():.0%}" for part in (thin, ~thin) for each in (found.depth, found.radius))
        print(f"{name}: worst depth and radius, thinnest then others: {' '.join(worst)}", end="; ")
        print(f"within 2 sd {found.within_two_sigma:.0%}; clear pixels sized {found.clear_sized}", flush=True)

    for name, flight in {"low": LOW, "high": HIGH}.items():
        for group in (SURFACES, OTHER_SURFACES):
            show(f"{name}, patches over {group}", errors(data, flight, group, CLEAR_LINES))
        show(f"{name}, small patches", errors(data, flight, SURFACES, CLEAR_LINES, mixed=True))
        for surface in SURFACES + OTHER_SURFACES:
            show(f"{name}, overcast {surface}", errors(data, flight, (surface,), 0))
    show("hazy, patches", errors(data, HAZY, SURFACES, CLEAR_LINES))
    show("hazy, overcast", errors(data, HAZY, SURFACES, 0))
    matched = errors(data, LOW, SURFACES, CLEAR_LINES, cloud_method="spectral-angle")
    print(f"spectral angle: median errors {np.median(abs(matched.depth)):.0%} {np.nanmedian(abs(matched.radius)):.0%}")
    for name in ("thin-cloud", "apron", "coast"):
        l2 = corrected(data / "scenes" / name, products="cloud")
        depth, radius = l2.cloud_optical_depth, l2.cloud_effective_radius
        print(f"{name}: by status {np.bincount(l2.cloud_status.values.ravel().astype(int))}", end="; ")
        print(f"median depth {depth.median():.1f}, most {depth.max():.1f}; median radius {radius.median():.0f} um")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
