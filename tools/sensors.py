"""Deliveries in other sensors' layouts, and the figures of docs/sensors.md.

python -m tools.sensors DATA
"""

from __future__ import annotations

import dataclasses
import json
import shutil
import sys
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

import avng_dask
from avng_dask.atmosphere.geometry import Geometry, viewing_array
from avng_dask.bands import SCORED_WINDOWS_NM, Bands, in_windows
from avng_dask.raster.line import Obs
from avng_dask.retrieval.quality import Quality
from avng_dask.retrieval.rows import viewing_angles
from avng_dask.sensors.registry import sensor_of
from avng_dask.simulation import surfaces
from tools import scenes
from tools.accuracy import rms

EMIT_OBS = "sensors/emit/EMIT_L1B_OBS_001_20220827T060753_9999999_999.nc"
EMIT_PIXEL = "sensors/emit/high-plains.nc"
STATIONS = ("D8W", "D8p5W", "D9W", "D9p5W")


def _emit_bands(data: Path) -> Bands:
    with xr.open_dataset(data / EMIT_PIXEL) as pixel:
        return Bands.of(pixel.wavelength.values, pixel.fwhm.values)


def _from_orbit(surface: np.ndarray, bands: Bands, obs: np.ndarray, elevation: np.ndarray, aod: Any) -> np.ndarray:
    """Radiance by our own model, with no adjacency effect. Cubes are (row, band, column)."""
    height_km = obs[:, Obs.PATH_LENGTH] * np.cos(np.radians(obs[:, Obs.VIEW_ZENITH])) / 1000
    viewing = viewing_array(Geometry.of(*viewing_angles(obs), elevation / 1000, height_km), obs[0, -1, 0])
    return scenes.atmosphere_for(bands).radiance(surface, viewing, aod, 1.5 * np.exp(-elevation / 2000))


def _fields(bands: Bands, shape: tuple[int, int]) -> np.ndarray:
    """Reflectance of fields of five pixels a side, each with its own share of crop and its own brightness."""
    random, coarse = np.random.default_rng(0), (-(-shape[0] // 5), -(-shape[1] // 5))
    crop, level = (
        np.kron(random.uniform(low, 1, coarse), np.ones((5, 5)))[: shape[0], None, : shape[1]] for low in (0, 0.8)
    )
    green, bare = (kind(bands.wavelength)[:, None] for kind in (surfaces.vegetation, surfaces.soil))
    return level * (crop * green + (1 - crop) * bare)


def write_emit(data: Path, folder: Path) -> np.ndarray:
    """The real OBS file, and beside it a radiance file in its layout. Returns the true reflectance.

    The radiance is simulated, and has a false seam of 30%.
    """
    folder.mkdir(parents=True, exist_ok=True)
    bands, obs_file = _emit_bands(data), Path(shutil.copyfile(data / EMIT_OBS, folder / Path(EMIT_OBS).name))
    with h5py.File(obs_file) as real, h5py.File(str(obs_file).replace("_OBS_", "_RAD_"), "w") as made:
        elevation = real["location/elev"][:]
        surface = _fields(bands, elevation.shape)
        radiance = _from_orbit(surface, bands, real["obs"][:].transpose(0, 2, 1), elevation, 0.15)
        radiance[:, in_windows(bands.wavelength, ((1283, 1320),))] *= 1.3
        made.attrs.update({name: real.attrs[name] for name in ("geotransform", "spatial_ref", "instrument")})
        made["radiance"] = radiance.transpose(0, 2, 1)
        made["radiance"].attrs["_FillValue"] = np.float32(-9999)
        made["sensor_band_parameters/wavelengths"], made["sensor_band_parameters/fwhm"] = bands.wavelength, bands.fwhm
        for name in real["location"]:
            made[f"location/{name}"] = real["location"][name][:]
    return surface


def emit_pixel(data: Path, **settings: Any) -> dict[str, float]:
    """The RMSE against ISOFIT, in all scored bands and in parts; and the highest peak near the seam."""
    l2 = avng_dask.correct(xr.load_dataset(data / EMIT_PIXEL), **settings)
    reference = json.loads((data / "sensors/emit/high-plains-isofit.json").read_text())["reflectance"]
    nm, good, found = l2.wavelength.values, l2.good_band.values > 0, l2.reflectance.values.ravel()
    scored, error = good & in_windows(nm, SCORED_WINDOWS_NM), found - reference
    near = good & in_windows(nm, ((1250, 1340),))
    figures = {"all": rms(error[scored]), "from 500 nm": rms(error[scored & (nm > 500)])}
    return figures | {"aod": l2.aod550.values.item(), "seam": float(found[near].max() - found[near][0])}


def bridging_error(data: Path) -> float:
    """The largest error of a straight line across EMIT's seam, among the USGS's laboratory spectra."""
    bands, stored = _emit_bands(data), np.load(data / "analysis" / "usgs-minerals.npz")
    seam = np.flatnonzero(in_windows(bands.wavelength, sensor_of("emit").false_nm))
    nm, errors = bands.wavelength[seam[0] - 1 : seam[-1] + 2], []
    for number in range(len(stored["names"])):
        micrometres, reflectance, _ = stored[f"s{number}"]
        values = np.interp(nm, 1000 * micrometres, reflectance)
        errors.append(abs(values - np.interp(nm, nm[[0, -1]], values[[0, -1]])).max())
    return float(np.nanmax(errors))


def prism_stations(data: Path, with_gains: bool) -> dict[str, list[float]]:
    """Each station's RMSE over 400-700 nm, of the reflectance and of pi times Rrs."""
    folder = data / "sensors" / "prism"
    line = xr.load_dataset(folder / "radiance.nc")
    gains = np.loadtxt(folder / "radiance_factors.txt") if with_gains else 1
    l2 = avng_dask.correct(line.assign(radiance=line.radiance * gains)).compute()
    scores: dict[str, list[float]] = {}
    for name, cube in (("reflectance", l2.reflectance), ("pi Rrs", np.pi * l2.rrs)):
        cube = cube.sel({cube.dims[0]: slice(400, 700)})
        nm = cube[cube.dims[0]].values
        measured = [np.interp(nm, *np.loadtxt(folder / f"insitu_{station}.txt").T) for station in STATIONS]
        scores[name] = [rms(cube.values[:, 0, at] - each) for at, each in enumerate(measured)]
    return scores


def pasadena(data: Path, last_nm: float) -> float:
    """The RMSE against the field spectra over 400-900 nm, of the radiance up to `last_nm`."""
    errors = []
    for folder in sorted((data / "pasadena").glob("ang*")):
        l2 = avng_dask.correct(avng_dask.open_delivery(folder).sel(wavelength=slice(last_nm)))
        for matchup in avng_dask.validate(l2, data / "pasadena/field/targets.csv")["matchups"]:
            pair = {name: np.array(values, float) for name, values in matchup["spectra"].items()}
            errors += list((pair["retrieved"] - pair["reference"])[in_windows(pair["wavelength"], ((400, 900),))])
    return rms(np.array(errors))


def cut_off(folder: Path) -> dict[str, float]:
    """How a real scene's result changes if its bands end at 1040 nm."""
    line = avng_dask.open_delivery(folder).load()
    whole, cut = (avng_dask.correct(each).compute() for each in (line, line.sel(wavelength=slice(1040))))
    difference = (cut.reflectance - whole.reflectance).sel(wavelength=slice(400, 900))
    figures = {"reflectance": float(np.sqrt((difference**2).mean()))}
    figures |= {name: float((cut[name] - whole[name]).median()) for name in ("aod550", "water_vapour")}
    figures["expected error"] = cut.expected_error - whole.expected_error
    is_water = [each.quality.values & Quality.WATER > 0 for each in (whole, cut)]
    figures["taken for water"] = float((is_water[1] & ~is_water[0]).mean())
    if is_water[0].mean() > 0.5:
        figures["pi Rrs, median"] = float(
            np.sqrt(((np.pi * (cut.rrs - whole.rrs)) ** 2).mean(cut.rrs.dims[0])).median()
        )
    return figures


def wide_scene(data: Path) -> dict[str, float]:
    """75 km of 60 m pixels, by our own model. Haze thickens across it, and the ground rises by 3 km along it."""
    bands, shape = _emit_bands(data), (60, 1242)
    surface, state = _fields(bands, shape), dataclasses.replace(scenes.STATE, sensor_height_km=420)
    scene = scenes.Scene.under(state, surface, bands, pixel_m=60)
    scene.loc[:, 2], aod = (
        np.linspace(0, 3000, shape[0])[:, None],
        np.broadcast_to(np.linspace(0.1, 0.4, shape[1]), shape),
    )
    scene.radiance = _from_orbit(surface, bands, scene.obs, scene.loc[:, 2], aod)
    l2 = scenes.corrected(scene.noisy(), adjacency=False)
    scored = (l2.good_band.values > 0) & in_windows(bands.wavelength, SCORED_WINDOWS_NM)
    return {
        "reflectance": rms((l2.reflectance.values - surface.transpose(1, 0, 2))[scored]),
        "aod": rms(l2.aod550.values - aod),
        "vapour": rms(l2.water_vapour.values / (1.5 * np.exp(-scene.loc[:, 2] / 2000)) - 1),
        "flagged cloud": float((l2.quality.values & Quality.CLOUD > 0).mean()),
    }


def main(data: Path) -> None:
    print("EMIT:", emit_pixel(data), "; at ISOFIT's AOD:", emit_pixel(data, aod=0.2))
    print("A bridge across its seam:", bridging_error(data))
    for with_gains in (False, True):
        print(f"PRISM, with gains {with_gains}:", prism_stations(data, with_gains))
    print("Pasadena:", {last: pasadena(data, last) for last in (2600, 1040, 1000)})
    for folder in (data / "yuma", *sorted((data / "scenes").iterdir())):
        print(f"{folder.name}, cut off:", cut_off(folder), flush=True)
    print("From orbit:", wide_scene(data))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
