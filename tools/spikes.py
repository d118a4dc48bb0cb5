"""Measures the spikes in the gas bands of real dark ground, and what their removal does to real features.

python -m tools.spikes TEST_DATA
"""

from __future__ import annotations

import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.bands import in_windows
from avng_dask.simulation.surfaces import bump
from tools.scenes import Scene, corrected

GAS_BANDS_NM = {
    (890, 990): ((860, 885), (1000, 1050)),
    (1090, 1180): ((1040, 1080), (1225, 1270)),
    (1965, 2080): ((2030, 2040), (2090, 2140)),
}
"""Each gas band, and the windows that its continuum goes through."""

FEATURES_NM = {
    "iron oxide": (900, 150),
    "leaf water at 970": (970, 50),
    "ice": (1030, 70),
    "leaf water at 1200": (1200, 70),
    "plastic at 1210": (1210, 30),
    "plastic at 1730": (1730, 25),
    "mineral at 2000": (2000, 60),
    "ammonium": (2020, 40),
    "mineral at 2060": (2060, 40),
    "mineral at 2120": (2120, 30),
    "clay": (2200, 30),
    "carbonate": (2340, 40),
}
"""Centre and full width at half depth."""
LOOK_ALIKES_NM = {"at 940": (940, 40), "at 1135": (1135, 40), "polystyrene": (1143, 18)}
"""Features with much the place and width of a vapour band."""
_FEATURE_DEPTH = 0.15


class Region(NamedTuple):
    """Pixels of a real line in the test data. Those of the scenes are model-labelled."""

    line: str
    rows: slice
    columns: slice


_PASADENA = "pasadena/ang20171108t184227"
REGIONS = {
    "car park": Region(_PASADENA, *np.s_[0:1, 2:3]),
    "asphalt": Region("scenes/apron", *np.s_[32:42, 3:35]),
    "sea": Region("scenes/coast", *np.s_[10:70, 70:]),
    "shadow": Region("scenes/cloud-shadow", *np.s_[5:65, 84:98]),
}
FEATURE_GROUNDS = {
    "car park": REGIONS["car park"],
    "walk": Region(_PASADENA, *np.s_[0:1, 3:4]),
    "asphalt": Region("scenes/apron", *np.s_[36:37, 10:11]),
}


@cache
def _corrected(line: Path, polish: bool) -> xr.Dataset:
    return corrected(line, polish=polish)


def spikes(l2: xr.Dataset, spectrum: np.ndarray) -> list[float]:
    """In each gas band, the largest departure of a good band from a straight line through the windows beside it."""
    nm, good, found = l2.wavelength.values, l2.good_band.values, []
    for gas_band, windows in GAS_BANDS_NM.items():
        inside, beside = (good & in_windows(nm, each) for each in ((gas_band,), windows))
        departure = spectrum[inside] - np.polyval(np.polyfit(nm[beside], spectrum[beside], 1), nm[inside])
        found.append(float(departure[abs(departure).argmax()]))
    return found


def region_spikes(data: Path, region: Region, polish: bool = True) -> list[float]:
    """Of the region's mean spectrum."""
    l2 = _corrected(data / region.line, polish)
    return spikes(l2, l2.reflectance.isel(y=region.rows, x=region.columns).mean(("y", "x")).values)


def _with_features(data: Path, ground: Region, features: dict[str, tuple[int, int]], **settings: Any) -> xr.Dataset:
    """The L2 of copies of one real pixel: as it is, and then with each feature put into its radiance.

    They lie beside the pixel's line. The adjacency correction is off, since it would offset each by its own place.
    """
    line, whole = Scene.read(data / ground.line), _corrected(data / ground.line, True)
    cubes = (
        np.repeat(cube[:, :, ground.columns], 1 + len(features), 2) for cube in (line.radiance, line.obs, line.loc)
    )
    copies, row = Scene(*cubes, line.bands), ground.rows.start
    for column, feature in enumerate(features.values(), 1):
        copies.radiance[row, :, column] *= 1 - _FEATURE_DEPTH * bump(line.bands.wavelength, *feature)
    l2 = corrected(Scene.stack([line, copies], axis=2), aod=float(whole.aod550.median()), adjacency=False, **settings)
    return l2.isel(y=row, x=slice(line.radiance.shape[2], None))


def features_kept(data: Path, ground: Region, features: dict[str, tuple[int, int]]) -> dict[str, float]:
    """The share of each feature's depth that polishing leaves."""
    depths = []
    for polish in (False, True):
        l2 = _with_features(data, ground, features, polish=polish)
        plain, *marked = (l2.reflectance / l2.polishing_gain).T
        shapes = [l2.good_band.values * bump(l2.wavelength.values, *feature) for feature in features.values()]
        depths.append([np.nansum(shape * (plain - each).values) for shape, each in zip(shapes, marked, strict=True)])
    return dict(zip(features, np.divide(depths[1], depths[0]).tolist(), strict=True))


def worst_loss(data: Path, ground: Region) -> float:
    """The most that any band of the look-alikes errs after polishing, in its stated standard deviations."""
    l2 = _with_features(data, ground, LOOK_ALIKES_NM, products="uncertainty")
    l2 = l2.isel(wavelength=l2.good_band.values)
    found, sigma = l2.reflectance.values.T, l2.reflectance_uncertainty.values.T
    shapes = np.array([bump(l2.wavelength.values, *feature) for feature in LOOK_ALIKES_NM.values()])
    return float(np.nanmax(abs(found[1:] - found[0] * (1 - _FEATURE_DEPTH * shapes)) / sigma[1:]))


def main(data: Path) -> None:
    print("spikes at 940, 1130 and 2000 nm, without and with polishing")
    for name, region in REGIONS.items():
        print(f"  {name}:", *(np.round(region_spikes(data, region, polish), 4) for polish in (False, True)))
    for name, ground in FEATURE_GROUNDS.items():
        kept = features_kept(data, ground, FEATURES_NM | LOOK_ALIKES_NM)
        print(f"share of a feature kept on {name}:", {feature: round(share, 2) for feature, share in kept.items()})
        print(f"  the look-alikes' worst error: {worst_loss(data, ground):.1f} stated deviations")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
