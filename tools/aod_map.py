"""How well the AOD map follows gradients and plumes in MODTRAN's haze, and how little of the ground it shows.

python -m tools.aod_map TEST_DATA
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter

from avng_dask.atmosphere import sixs
from avng_dask.bands import Bands, in_windows
from tools.aerosol import MODTRAN_AODS, VISIBLE_NM
from tools.scenes import Scene, corrected
from tools.surface_spectra import read_surfaces

Haze = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The AOD at places along and across the track, in km."""

_STATE, _EARTH_SUN_DISTANCE = sixs.State(51.993, 0, 0, 0, 0.35, 1.95), 0.9906
_TERMS = ("sun", "path", "direct", "diffuse", "albedo")
_SOILS = 391
_BACKGROUND_KM = 0.3
_REAL_SCENES = ("apron", "cloud-shadow", "coast", "hills", "thin-cloud")


def uniform(aod: float) -> Haze:
    return lambda along, _across: np.full_like(along, aod)


def gradient(along: np.ndarray, _across: np.ndarray) -> np.ndarray:
    return 0.25 + 0.2 * along / along.max()


def gradient_across(along: np.ndarray, across: np.ndarray) -> np.ndarray:
    return gradient(across, along)


def plume(along_km: float = 2, sigma_km: float = 0.3, across_km: float | None = None) -> Haze:
    """A band over the whole swath, or a round blob if it has a place across the track."""

    def aod(along: np.ndarray, across: np.ndarray) -> np.ndarray:
        distance = np.hypot(along - along_km, 0 if across_km is None else across - across_km)
        return 0.19 + 0.45 * np.exp(-0.5 * (distance / sigma_km) ** 2)

    return aod


@cache
def _modtran(data: Path) -> tuple[Bands, np.ndarray]:
    """The rural haze's terms as (AOD, term, band)."""
    files = (data / f"haze/rural_aod{aod:g}_water2.csv" for aod in MODTRAN_AODS)
    tables = [np.sort(np.genfromtxt(file, delimiter=",", names=True), order="wavelength") for file in files]
    terms = np.array([[table[name] for name in _TERMS] for table in tables])
    return Bands.of(tables[0]["wavelength"], tables[0]["fwhm"]), terms


@cache
def _spectrum(data: Path, name: str) -> np.ndarray:
    return read_surfaces(data)[name].at(_modtran(data)[0]).astype(np.float32)


@dataclass(frozen=True)
class Line:
    """Square patches of lawn and of soils, each with a brightness of its own, under a haze."""

    haze: Haze
    green: float | tuple[float, float]
    """The share of lawn, or its shares in the first and the second half of the line."""
    seed: int = 0
    shape: tuple[int, int] = (400, 40)
    pixel_m: float = 10
    patch: int = 2
    """In pixels."""
    soils: int = 12

    @property
    def aod(self) -> np.ndarray:
        along, across = np.indices(self.shape) * self.pixel_m / 1000
        return self.haze(along, across)

    def _patches(self, data: Path) -> tuple[np.ndarray, np.ndarray]:
        """The spectra (cover, band), and how much of each every pixel holds (row, column, cover)."""
        random = np.random.default_rng(self.seed)
        names = ["lawn", *(f"soil {number}" for number in random.choice(_SOILS, self.soils, replace=False))]
        rows, columns = np.indices(self.shape) // self.patch
        patches = rows.max() + 1, columns.max() + 1
        green = np.broadcast_to(self.green, 2)[np.arange(patches[0]) * 2 // patches[0], None]
        cover = np.where(random.random(patches) < green, 0, random.integers(1, len(names), size=patches))
        shares = np.eye(len(names))[cover] * random.uniform(0.85, 1.1, (*patches, 1))
        return np.array([_spectrum(data, name) for name in names]), shares[rows, columns].astype(np.float32)

    def simulate(self, data: Path) -> tuple[Scene, np.ndarray]:
        """The delivery, and its surface reflectance (row, column, band)."""
        (bands, terms), (spectra, shares) = _modtran(data), self._patches(data)
        nearby = gaussian_filter(shares, 1000 * _BACKGROUND_KM / self.pixel_m, axes=(0, 1))
        surface, background = shares @ spectra, nearby @ spectra
        of_tables = make_interp_spline(MODTRAN_AODS, np.eye(len(terms)), k=1)(self.aod).astype(np.float32)
        sun, path, direct, diffuse, albedo = (of_tables @ term for term in terms.swapaxes(0, 1).astype(np.float32))
        radiance = sun * (path + (direct * surface + diffuse * background) / (1 - albedo * background))
        scene = Scene.under(_STATE, radiance.swapaxes(1, 2).copy(), bands, _EARTH_SUN_DISTANCE, self.pixel_m)
        return scene.noisy(self.seed), surface


class Score(NamedTuple):
    """Of the map against the truth, over all pixels. The first two are NaN if either is flat."""

    correlation: float
    slope: float
    least_aod: float
    most_aod: float
    worst_row_rmse: float
    """Of reflectance, over 420-900 nm."""

    @classmethod
    def of(cls, data: Path, line: Line, **settings: Any) -> Score:
        scene, surface = line.simulate(data)
        l2, scored = corrected(scene, **settings), in_windows(scene.bands.wavelength, VISIBLE_NM)
        error = np.moveaxis(l2.reflectance.values[scored], 0, -1) - surface[..., scored]
        found, truth = l2.aod550.values.ravel(), line.aod.ravel()
        varies = np.ptp(found) > 0 and np.ptp(truth) > 0
        fit = (np.corrcoef(truth, found)[0, 1], np.polyfit(truth, found, 1)[0]) if varies else (np.nan, np.nan)
        return cls(*map(float, (*fit, found.min(), found.max(), np.sqrt(np.mean(error**2, axis=(1, 2))).max())))


VARYING = {
    "gradient, 40% green": Line(gradient, 0.4),
    "gradient, 3% green": Line(gradient, 0.03),
    "plume, 40% green": Line(plume(), 0.4),
    "plume, 3% green": Line(plume(), 0.03),
    "round plume, 3% green": Line(plume(1.2, across_km=0.8), 0.03, shape=(200, 140)),
    "gradient across the track, 3% green": Line(gradient_across, 0.03, shape=(60, 300)),
}
UNIFORM = {
    "uniform, fields of 200 m": Line(uniform(0.3), 0.4, patch=20),
    "uniform, green and then bare": Line(uniform(0.3), (0.9, 0)),
}


def real_scenes(data: Path) -> dict[str, float]:
    """The range of each scene's map, and the apron's model-labelled asphalt less its grass."""
    found = {}
    for name in _REAL_SCENES:
        l2 = corrected(data / "scenes" / name)
        aod = l2.aod550.values
        found[f"{name}, range"] = float(np.nanmax(aod) - np.nanmin(aod))
        if name == "apron":
            red, near = (l2.reflectance.sel(wavelength=nm, method="nearest").values for nm in (660, 865))
            found["apron, asphalt less grass"] = float(aod[32:42, 3:35].mean() - aod[near > 2 * red].mean())
    return found


def main(data: Path) -> None:
    for name, line in (VARYING | UNIFORM).items():
        score = Score.of(data, line)
        fit = f"correlation {score.correlation:.3f}, slope {score.slope:.2f}, " if name in VARYING else ""
        aods = f"AOD {score.least_aod:.2f} to {score.most_aod:.2f}"
        print(f"{name}: {fit}{aods}, worst row's RMSE {score.worst_row_rmse:.4f}", flush=True)
    for name, value in real_scenes(data).items():
        print(f"{name}: {value:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
