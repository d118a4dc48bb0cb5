"""Counts what the layers find where there is nothing, and what they keep of what is there.

python -m tools.false_finds TEST_DATA
"""

from __future__ import annotations

import sys
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.atmosphere import sixs
from avng_dask.bands import Bands
from avng_dask.layers.variables import Status
from avng_dask.raster.envi_header import Header
from avng_dask.retrieval.matched_filter import robust_spread
from avng_dask.retrieval.quality import Quality
from tools import waters
from tools.scenes import BANDS, Scene, by_direct_6s, corrected

REAL_SCENES = ("scenes/apron", "scenes/cloud-shadow", "scenes/thin-cloud", "scenes/coast", "scenes/hills", "india")
PLUME_PATCHES = {
    "scenes/apron": np.s_[72:92, 30:60],
    "scenes/cloud-shadow": np.s_[4:24, 40:70],
    "india": np.s_[:, 250:290],
}
"""Sunlit ground, as rows and columns."""
HAZES = (sixs.State(42, 5, 100, 0.3, 0, 6), sixs.State(30, 14, 40, 0.15, 0, 3, "maritime"))

_TABLE_PPM_M = (0, 500, 1000, 2000, 4000, 8000, 16000)
_SIGMAS = 5


@cache
def _methane_table() -> tuple[np.ndarray, np.ndarray]:
    """The wavelengths of the MODTRAN table in the mag1c wheel, and its radiance (amount, wavelength)."""
    folder = Path(str(distribution("mag1c").locate_file("mag1c")))
    fine = Header.parse((folder / "ch4.hdr").read_bytes(), "ch4.hdr").per_band("wavelength")
    assert fine is not None
    return fine, np.fromfile(folder / "ch4.lut").reshape(-1, len(_TABLE_PPM_M)).T


def methane_transmittance(bands: Bands, ppm_m: float) -> np.ndarray:
    """By band. Beyond the table, its last step goes on."""
    logs = np.log(bands.convolve(*_methane_table()))
    upper = int(np.searchsorted(_TABLE_PPM_M, ppm_m).clip(1, len(_TABLE_PPM_M) - 1))
    share = (ppm_m - _TABLE_PPM_M[upper - 1]) / (_TABLE_PPM_M[upper] - _TABLE_PPM_M[upper - 1])
    return np.nan_to_num(np.exp((1 - share) * logs[upper - 1] + share * logs[upper] - logs[0]), nan=1)


class FalsePlumes(NamedTuple):
    """The `fitted` pixels over five standard deviations, in a scene that is taken to have no plume."""

    by_stated_noise: int
    by_scatter: int
    scatter_over_stated: float
    """The standard deviation of the values, each over its stated noise. 1 is right."""

    @classmethod
    def of(cls, l2: xr.Dataset, gas: str) -> FalsePlumes:
        values, noise = l2[f"{gas}_enhancement"].values, l2[f"{gas}_enhancement_noise"].values
        fitted, scatter = l2[f"{gas}_status"].values == Status.FITTED, robust_spread(values[np.isfinite(values)])
        counts = (int((fitted & (values > _SIGMAS * sigma)).sum()) for sigma in (noise, scatter))
        return cls(next(counts), next(counts), round(float(np.nanstd(values / noise)), 2))


class FoundPlume(NamedTuple):
    ppm_m: float
    """The patch's mean, over what it reads without the plume."""
    fitted: float
    """The share of its pixels."""


def found_plume(data: Path, name: str, ppm_m: float, without: xr.Dataset, **settings: Any) -> FoundPlume:
    """Methane put into real radiance, whose own L2 is `without`."""
    scene, patch = Scene.read(data / name), PLUME_PATCHES[name]
    scene.radiance.transpose(0, 2, 1)[patch] *= methane_transmittance(scene.bands, ppm_m)
    l2 = corrected(scene, products="ch4", **settings)
    added = l2.ch4_enhancement.values[patch] - without.ch4_enhancement.values[patch]
    return FoundPlume(float(np.nanmean(added)), float((l2.ch4_status.values[patch] == Status.FITTED).mean()))


def deep_water(state: sixs.State, count: int = 100) -> Scene:
    """A row each of clear, lagoon and turbid deep water, and last a row of the lagoon's over sand."""
    rows = [waters.simulate(BANDS, ranges, count=count) for ranges in (waters.CLEAR, waters.LAGOON, waters.TURBID)]
    rows.append(waters.simulate(BANDS, waters.LAGOON, (0.3, 3), count=count))
    return by_direct_6s(np.pi * np.array([row.rrs for row in rows]), state).noisy()


def share_with_depth(l2: xr.Dataset) -> np.ndarray:
    """By row, of the pixels that the layer was tried on."""
    return (l2.water_depth.count("x") / (l2.shallow_water_status > 0).sum("x")).values


def _show_real_scene(data: Path, name: str) -> None:
    l2 = corrected(data / name, products="ch4,co2,cloud,snow")
    water = np.count_nonzero(l2.quality.values & Quality.WATER)
    cloud, snow = (np.count_nonzero(l2[status].values) for status in ("cloud_status", "snow_status"))
    print(f"{name}: pixels of cloud {cloud}, water {water}, snow {snow}")
    by_ratio = corrected(data / name, products="ch4,co2", gas_method="band-ratio")
    for method, without in {"matched-filter": l2, "band-ratio": by_ratio}.items():
        for gas in ("ch4", "co2"):
            print(f"  {gas}, {method}: {FalsePlumes.of(without, gas)}")
        for ppm_m in (2000, 20_000) if name in PLUME_PATCHES else ():
            found = found_plume(data, name, ppm_m, without, gas_method=method)
            print(f"  {ppm_m} ppm m, {method}: reads {found.ppm_m:.0f}, {found.fitted:.1%} fitted", flush=True)


def main(data: Path) -> None:
    for name in REAL_SCENES:
        _show_real_scene(data, name)
    for state in HAZES:
        for error in (-0.1, 0, 0.1):
            l2 = corrected(deep_water(state), products="shallow-water", aod=state.aod550 + error, adjacency=False)
            shares = ", ".join(f"{share:.0%}" for share in share_with_depth(l2))
            print(f"{state.aerosol} {state.aod550} {error:+}: depths in clear, lagoon, turbid, over sand: {shares}")
    for aod in (None, 0.05, 0.15, 0.25):
        l2 = corrected(data / "scenes/coast", products="shallow-water", aod=aod)
        depth, error = l2.water_depth, l2.water_depth_uncertainty
        print(f"coast, AOD {aod}: {int(depth.count())} depths of {depth.median():.2f} +- {error.median():.2f} m")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
