"""Accuracy of the aerosol retrieval and the adjacency correction, by models that are not ours. Tests hold the limits.

python -m tools.aerosol TEST_DATA
"""

from __future__ import annotations

import itertools
import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import avng_dask
from avng_dask.atmosphere import sixs
from avng_dask.bands import Bands, in_windows
from avng_dask.retrieval.aerosol.estimation import disagreement
from avng_dask.retrieval.priors import Normal
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from avng_dask.validation.statistics import carder_error
from tools import scenes
from tools.scenes import BANDS, NM, Scene, corrected
from tools.surface_spectra import COVERS, read_surfaces

VISIBLE_NM = ((420, 900),)
MODTRAN_AODS = (0.1, 0.3, 0.5, 0.8)
SOOTY = "0.6,0.33,0.02,0.05"
"""By volume, 5% soot: an albedo of 0.77. It is none of the shipped types."""

_SIDE = 24  # pixels, each a patch
_MODTRAN_SITES = {
    "rural": (sixs.State(51.993, 0, 0, 0, 0.35, 1.95), 0.9906),
    "sulphate": (sixs.State(32.6, 0, 0, 0, 1.155, 18.945), 1.0135),
}


class Score(NamedTuple):
    rmse: float
    aod: float
    water_vapour: float
    within_two_sigma: float
    aerosol: str
    albedo: float
    expected_error: float
    """As the scene states it, less the part of the sun: the times of these scenes are nominal."""
    error_if_sooty: float
    warns_of_soot: bool

    @classmethod
    def of(cls, scene: Scene, surface: np.ndarray, **settings: Any) -> Score:
        l2 = corrected(scene.noisy(), products="uncertainty", **settings)
        scored = in_windows(scene.bands.wavelength, VISIBLE_NM)
        error = (l2.reflectance.values - surface.swapaxes(0, 1))[scored]
        covered = abs(error) <= 2 * l2.reflectance_uncertainty.values[scored]
        medians = float(l2.aod550.median()), float(l2.water_vapour.median())
        facts = json.loads(l2.scene)
        aerosol = facts["aerosol"]["type"], facts["aerosol"]["albedo"]
        expected = math.hypot(*(size for cause, size in facts["expected_error"]["causes"].items() if cause != "sun"))
        of_soot = facts["error_if_sooty"], "may be sooty" in l2.warnings
        return cls(float(np.sqrt(np.mean(error**2))), *medians, float(covered.mean()), *aerosol, expected, *of_soot)


def patchwork(data: Path, names: tuple[str, ...], bands: Bands) -> np.ndarray:
    """(row, band, column). The patches are so small that all have the scene's mean for background."""
    random = np.random.default_rng(len(names))
    spectra = np.array([read_surfaces(data)[name].at(bands) for name in names])
    chosen = random.integers(len(names), size=(_SIDE, _SIDE))
    return (spectra[chosen] * random.uniform(0.85, 1.1, (_SIDE, _SIDE, 1))).swapaxes(1, 2)


def under_modtran(
    data: Path, names: tuple[str, ...], aod: float, /, water: float = 2, kind: str = "rural", **settings: Any
) -> Score:
    table = np.genfromtxt(data / f"haze/{kind}_aod{aod:g}_water{water:g}.csv", delimiter=",", names=True)
    table = np.sort(table, order="wavelength")
    bands, (state, distance) = Bands.of(table["wavelength"], table["fwhm"]), _MODTRAN_SITES[kind]
    surface = patchwork(data, names, bands)
    background = surface.mean(axis=(0, 2))[:, None]
    sun, path, direct, diffuse, albedo = (
        table[name][:, None] for name in ("sun", "path", "direct", "diffuse", "albedo")
    )
    radiance = sun * (path + (direct * surface + diffuse * background) / (1 - albedo * background))
    return Score.of(Scene.under(state, radiance, bands, distance), surface, **settings)


def under_6s(data: Path, names: tuple[str, ...], state: sixs.State, **settings: Any) -> Score:
    surface = patchwork(data, names, BANDS)
    return Score.of(scenes.by_direct_6s(surface, state, surface.mean(axis=(0, 2))[:, None]), surface, **settings)


def aerosol_states() -> list[sixs.State]:
    """Each aerosol from each height: thin and deep, and thick and low."""
    geometry = itertools.cycle([(32, 6, 50), (48, 12, 130), (40, 3, 90), (55, 9, 20)])
    return [
        sixs.State(*next(geometry), aod, 0.2, height, aerosol, scale_height)
        for aerosol in ("continental", SOOTY, "maritime")
        for height in (2, 5, 20)
        for aod, scale_height in ((0.25, 2), (0.6, 1.1))
    ]


_DISC_NM = (450, 550, 660, 865, 1240, 1650)
_DARK, _BRIGHT = 0.03, 0.35


@cache
def _seen_at_centre(state: sixs.State, radius_km: float) -> np.ndarray:
    """By band: the reflectance of a uniform surface that would look like the centre of 6S's dark disc."""

    def at_wavelength(nm: float) -> float:
        cards = sixs.input_deck(state, nm).splitlines()[:-5]
        output = sixs.execute("\n".join([*cards, "1", f"0 0 {radius_km}", str(_DARK), str(_BRIGHT), "-1"]) + "\n")
        apparent = float(output.split("apparent reflectance")[1].split()[0])
        path, transmittance, albedo = (
            sixs.summary_row(output, row)[2] for row in ("reflectance I", "total  sca.", "spherical albedo")
        )
        return (apparent - path) / (transmittance + albedo * (apparent - path))

    with ThreadPoolExecutor(2) as pool:
        return np.interp(NM, _DISC_NM, list(pool.map(at_wavelength, _DISC_NM)))


class DiscErrors(NamedTuple):
    """RMS in reflectance, without and with the adjacency correction."""

    before: float
    after: float

    @property
    def removed(self) -> float:
        return 1 - self.after / self.before


def dark_disc(radius_m: float, height_km: float, aod: float = 0.5) -> DiscErrors:
    """At the centre of a dark disc in bright land. 6S gives only the centre, so the whole disc has its radiance."""
    state, side, pixel_m = sixs.State(40, 0, 0, aod, 0.2, height_km), 101, radius_m / 8
    inside = np.hypot(*np.indices((side, side)) - side // 2) * pixel_m <= radius_m
    disc, land = (
        scenes.by_direct_6s(
            scenes.side_by_side([_seen_at_centre(state, radius_m / 1000), np.full(len(NM), _BRIGHT)]), state
        )
        .radiance[0]
        .T
    )
    scene = Scene.under(state, np.where(inside[:, None], disc[:, None], land[:, None]), pixel_m=pixel_m)
    index = [BANDS.nearest(nm) for nm in _DISC_NM]
    errors = (
        corrected(scene, aod=aod, adjacency=on, polish=False).reflectance.values[index, side // 2, side // 2] - _DARK
        for on in (False, True)
    )
    return DiscErrors(*(float(np.sqrt(np.mean(error**2))) for error in errors))


def real_scenes(data: Path) -> dict[str, float]:
    """In the model-labelled regions that the test data's README gives."""
    coast, thin, shadow, apron = (
        corrected(data / "scenes" / name) for name in ("coast", "thin-cloud", "cloud-shadow", "apron")
    )

    def share(l2: xr.Dataset, flag: Quality, *regions: tuple[slice, slice]) -> float:
        return float(np.concatenate([(l2.quality.values[region] & flag > 0).ravel() for region in regions]).mean())

    sea, shaded = coast.reflectance.sel(wavelength=860, method="nearest").values[10:70, 70:], np.s_[5:65, 84:98]
    peak, before, after = (apron.reflectance.sel(wavelength=nm, method="nearest") for nm in (937, 880, 1015))
    return {
        "sea at 860 nm": float(np.median(sea)),
        "sea at 860 nm, lowest hundredth": float(np.percentile(sea, 1)),
        "coast AOD": float(coast.aod550.median()),
        "thin cloud flagged": share(thin, Quality.CLOUD, np.s_[8:15, 80:90], np.s_[50:58, 48:60]),
        "clear ground flagged": share(thin, Quality.CLOUD, np.s_[65:, :40]),
        "shadow flagged": share(shadow, Quality.SHADOW, shaded),
        "asphalt flagged": share(apron, Quality.SHADOW, np.s_[32:42, 3:35]),
        "thin-cloud flagged negative": share(thin, Quality.NEGATIVE, np.s_[:, :]),
        "cloud-shadow flagged negative": share(shadow, Quality.NEGATIVE, np.s_[:, :]),
        "coast flagged negative": share(coast, Quality.NEGATIVE, np.s_[:, :]),
        "apron flagged cloud": share(apron, Quality.CLOUD, np.s_[:, :]),
        "vapour, shadow over sun": float(shadow.water_vapour[shaded].median() / shadow.water_vapour[:25, :40].median()),
        "apron's vapour within 10%": float((abs(apron.water_vapour / apron.water_vapour.median() - 1) <= 0.1).mean()),
        "apron's spike at 937 nm": float((2 * peak / (before + after) - 1).median()),
    }


REAL_SCENES = (
    "scenes/hills",
    "scenes/apron",
    "scenes/coast",
    "scenes/thin-cloud",
    "scenes/cloud-shadow",
    "yuma",
    "india",
)
_COMPARED_NM = (440, 900)


class Halves(NamedTuple):
    """How a real scene's top, bottom, left and right compare when each is corrected alone. It needs no truth."""

    aod: float
    """Of the whole."""
    worst_difference: float
    """The RMS of a half's mean spectrum less the whole's over the same pixels."""
    disagreements: tuple[float, float]
    """Of the AODs of top and bottom, and of left and right, in stated standard deviations."""

    @classmethod
    def of(cls, folder: Path) -> Halves:
        radiance = avng_dask.open_delivery(folder).load()
        whole = avng_dask.correct(radiance).load()
        differences, aods = [], []
        for axis in ("y", "x"):
            middle = radiance.sizes[axis] // 2
            for part in ({axis: slice(middle)}, {axis: slice(middle, None)}):
                half = avng_dask.correct(radiance.isel(part)).load()
                change = (half.reflectance - whole.reflectance.isel(part).values).sel(wavelength=slice(*_COMPARED_NM))
                differences.append(float(np.sqrt((change.mean(("y", "x")) ** 2).mean())))
                aods.append(Normal(float(half.aod550.mean()), json.loads(half.scene)["aod_error"]))
        return cls(float(whole.aod550.mean()), max(differences), (disagreement(*aods[:2]), disagreement(*aods[2:])))


LOW_OVER_WATER = sixs.State(36, 14, 90, 0.8, 0, 2)
"""Thick continental haze, much of it above the sensor: a wrong type or height costs Rrs most here."""


def over_water(state: sixs.State) -> tuple[float, str]:
    """The worst Carder error (%) over 420-700 nm of three turbid waters, and the type that is reported."""
    truth = scenes.side_by_side([surfaces.water_rrs(NM, sediment) for sediment in (0.4, 1, 3)], 4)
    l2 = corrected(scenes.by_direct_6s(np.pi * truth, state).noisy(), adjacency=False)
    found, wanted = l2.rrs.sel(wavelength_rrs=slice(420, 700)).values, truth[0, in_windows(NM, ((420, 700),))]
    by_water = [np.mean([carder_error(rrs, wanted[:, x]) for rrs in found[..., x].T]) for x in range(wanted.shape[1])]
    return float(max(by_water)), json.loads(l2.scene)["aerosol"]["type"]


def main(data: Path) -> None:
    def show(name: str, score: Score) -> None:
        state_found = f"AOD {score.aod:.2f}, vapour {score.water_vapour:.2f}, {score.aerosol}"
        stated = f"expected {score.expected_error:.4f}, if sooty {score.error_if_sooty:.4f}"
        covered = f"within 2 sd {score.within_two_sigma:.2f}"
        print(f"{name}: RMSE {score.rmse:.4f}, {stated}, {covered}, {state_found}", flush=True)

    for cover, names in COVERS.items():
        for aod in MODTRAN_AODS:
            show(f"{cover}, MODTRAN rural {aod}", under_modtran(data, names, aod))
        show(f"{cover}, MODTRAN sulphate 0.2", under_modtran(data, names, 0.2, 2.5, "sulphate"))
    for aod, water in itertools.product((0.1, 0.8), (1, 3, 4)):
        show(f"Pasadena, MODTRAN rural {aod}, vapour {water}", under_modtran(data, COVERS["Pasadena"], aod, water))
    scenes.run_ahead(aerosol_states())
    for cover, state in itertools.product(COVERS, aerosol_states()):
        described = f"{state.aerosol} {state.aod550} at {state.scale_height_km} km, from {state.sensor_height_km} km"
        show(f"{cover}, 6S {described}", under_6s(data, COVERS[cover], state))
    for radius_m, height_km in itertools.product((50, 500), (2, 5, 20)):
        disc = dark_disc(radius_m, height_km)
        print(f"disc of {radius_m} m from {height_km} km: {disc.before:.4f} to {disc.after:.4f}, {disc.removed:.0%}")
    for name, value in real_scenes(data).items():
        print(f"{name}: {value:.4f}")
    for name in REAL_SCENES:
        print(f"{name}: {Halves.of(data / name)}", flush=True)
    print("Rrs under continental 0.8 from 2 km: {:.0f}%, {}".format(*over_water(LOW_OVER_WATER)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
