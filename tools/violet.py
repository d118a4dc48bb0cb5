"""Why real reflectance is low in the violet: our sun and path reflectance against MODTRAN's, and each sensor's deficit.

python -m tools.violet TEST_DATA
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import avng_dask
from avng_dask.atmosphere import sixs
from avng_dask.raster.line import Obs
from avng_dask.retrieval.pixels import normalised_difference
from tools import modtran, scenes

VIOLET_NM = (400, 420, 440, 460, 480)
LINES = {
    "AVIRIS-NG, Pasadena": "pasadena/ang20171108t184227",
    "AVIRIS-NG, Yuma": "yuma",
    "AVIRIS Classic": "scenes/thin-cloud",
    "EMIT": "sensors/emit/high-plains.nc",
}

_GROUND = 0.1
_BLUE_NM = 490  # up to here, pigments leave green leaves evenly dark
_GREEN_NDVI, _GREEN_PLATEAU = 0.7, 0.25
_GAIN_STEP = 0.05


def against_modtran(case: modtran.Reference) -> dict[str, np.ndarray]:
    """At VIOLET_NM: our terms over MODTRAN's, and our reflectance of MODTRAN's radiance over the true one."""
    nm, atmosphere = case.bands.wavelength, scenes.atmosphere_for(case.bands)
    scene = scenes.by_modtran([np.full_like(nm, _GROUND)], case)
    distance_squared = np.float32(scene.obs[0, Obs.EARTH_SUN_DISTANCE, 0] ** 2)
    viewing = scenes.viewing_for(sixs.State(case.sun_zenith, 0, 0, case.aod, case.ground_km, case.sensor_height_km))
    terms = atmosphere.terms(viewing[0], case.aod)
    surface_gas, path_gas = atmosphere.gas_transmittances(viewing[0], case.aod, case.water_vapour, terms.dry_share)
    found = atmosphere.reflectance(scene.radiance * distance_squared, viewing, case.aod, case.water_vapour)
    seen = case.transmittance > 0
    ratios = {
        "sun": (atmosphere.irradiance * np.cos(np.radians(case.sun_zenith)) / np.pi / distance_squared, case.sun),
        "path reflectance": ((terms.path * path_gas)[:, 0], case.path),
        "transmittance": ((terms.transmittance * surface_gas)[:, 0], case.transmittance),
        "reflectance of 0.1": (found[0, :, 0], np.full_like(nm, _GROUND)),
    }
    return {name: np.interp(VIOLET_NM, nm[seen], ours[seen] / theirs[seen]) for name, (ours, theirs) in ratios.items()}


def clear_references(data: Path) -> list[modtran.Reference]:
    """One for each site, with next to no aerosol."""
    return [case for case in modtran.read_references(data) if (case.aod, case.water_vapour) == (0.01, 1.5)]


def calibration_deficit(line: Path) -> np.ndarray:
    """At VIOLET_NM: the share of radiance that a line lacks for its green vegetation to be as bright as in the blue.

    It uses no field spectra. Leaves do darken a little towards 400 nm, so it is an upper estimate.
    """
    delivery = xr.load_dataset(line) if line.is_file() else avng_dask.open_delivery(line).load()
    l2 = avng_dask.correct(delivery, polish=False).load()
    red, near = (l2.reflectance.sel(wavelength=nm, method="nearest", drop=True) for nm in (660, 865))
    green = (normalised_difference(near, red) > _GREEN_NDVI) & (near > _GREEN_PLATEAU)
    known = {"aod": float(l2.aod550.median()), "aerosol": "continental", "polish": False}

    def vegetation(gain: float) -> np.ndarray:
        found = avng_dask.correct(delivery.assign(radiance=delivery.radiance * gain), **known).reflectance
        mean = found.sel(wavelength=slice(None, 2 * _BLUE_NM)).where(green).mean(("y", "x"))
        return np.interp([*VIOLET_NM, _BLUE_NM], mean.wavelength, mean)

    with xr.set_options(keep_attrs=True):
        measured, brighter = vegetation(1), vegetation(1 + _GAIN_STEP)
    wanted_gain = 1 + _GAIN_STEP * (measured[-1] - measured) / (brighter - measured)
    return 1 - 1 / wanted_gain[:-1]


def main(data: Path) -> None:
    print("nm", VIOLET_NM)
    for case in clear_references(data):
        for name, ratio in against_modtran(case).items():
            print(f"{case.site}, {name}, ours over MODTRAN's:", ratio.round(3))
    deficits = {name: calibration_deficit(data / line) for name, line in LINES.items()}
    for name, deficit in deficits.items():
        print(f"{name}, deficit of radiance:", deficit.round(3))
    print("rms:", np.sqrt(np.mean(np.square(list(deficits.values())), axis=0)).round(3))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
