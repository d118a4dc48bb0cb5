"""Simulated lines over one ground, and the figures of docs/mosaics.md: python -m tools.mosaics [--products SCRATCH]

The brightening is made by formulas that are not the mosaic's kernels, except in the case that says so.
"""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import avng_dask
from avng_dask.layers.standard import QUALITY
from avng_dask.mosaics.brdf.ross_li import li_sparse, ross_thick
from avng_dask.raster.line import Obs
from avng_dask.raster.locating import projected
from avng_dask.raster.mapgrid import WGS84, MapGrid
from avng_dask.simulation import surfaces
from tools import scenes

CRS, EAST, NORTH, PIXEL_M, HALF_FIELD = "EPSG:32643", 300_000.0, 2_600_000.0, 5.0, 17.0
FEW_NM = np.array([460.0, 550, 640, 661, 750, 862, 1240, 1650, 2200])


class Look(NamedTuple):
    """By pixel. Angles are in degrees."""

    right: np.ndarray
    """From -1 at the swath's left edge to 1 at its right, facing forward."""
    eastward: np.ndarray
    """The same, towards the east."""
    view_zenith: np.ndarray
    view_azimuth: np.ndarray
    sun_zenith: np.ndarray
    sun_azimuth: np.ndarray
    is_crop: np.ndarray


@dataclass(frozen=True)
class Ground:
    """Square fields of crop, soil and clay, of which some are half as bright again as others."""

    seed: int = 0
    field_m: float = 60
    texture: float = 0.0
    trend: Callable[[np.ndarray], np.ndarray | float] = lambda east: 1.0
    """A real factor, by metres east of the origin."""

    def _drawn(self, x: np.ndarray, y: np.ndarray, size: float, salt: int) -> np.ndarray:
        table = np.random.default_rng([self.seed, salt]).random((211, 223))
        return table[np.floor((y - NORTH) / size).astype(int) % 211, np.floor((x - EAST) / size).astype(int) % 223]

    def kind(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (3 * self._drawn(x, y, self.field_m, 0)).astype(int)

    def reflectance(self, x: np.ndarray, y: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
        kinds = np.array([surfaces.vegetation(wavelength), surfaces.soil(wavelength), surfaces.clay(wavelength)])
        level = (0.8 + 0.4 * self._drawn(x, y, self.field_m, 1)) * self.trend(x - EAST)
        level *= 1 + self.texture * math.sqrt(12) * (self._drawn(x, y, 1.3 * PIXEL_M, 2) - 0.5)
        return (kinds.T[:, self.kind(x, y)] * level).astype(np.float32)


@dataclass(frozen=True)
class Pass:
    """One line, whose centre lies `east` and `north` metres from the origin."""

    east: float = 0
    north: float = 0
    heading: float = 180
    lines: int = 100
    samples: int = 100
    geometry: str = "raw"
    """Or "rotated", or "north-up", which has margins."""
    crs: str = CRS
    """Of its own grid."""
    sun_zenith: float = 35
    sun_azimuth: float = 180
    brightening: Callable[[Look], np.ndarray | float] = lambda look: 1.0
    ground: Ground = Ground()
    origin: tuple[float, float] = (EAST, NORTH)

    @property
    def rightward(self) -> np.ndarray:
        return np.array([math.cos(math.radians(self.heading)), -math.sin(math.radians(self.heading))])

    @property
    def _centre(self) -> np.ndarray:
        x, y = np.add(self.origin, [self.east, self.north])[:, None]
        return np.ravel(projected(CRS, self.crs, x, y))

    @property
    def shape(self) -> tuple[int, int]:
        if self.geometry != "north-up":
            return self.lines, self.samples
        cos, sin = abs(self.rightward).round(9)
        return math.ceil(self.lines * cos + self.samples * sin), math.ceil(self.lines * sin + self.samples * cos)

    @property
    def grid(self) -> MapGrid:
        east, north = (-self.rightward if self.geometry != "north-up" else np.array([1.0, 0])).round(12) * PIXEL_M
        steps = np.array([[east, north], [north, -east]])  # by column and by row
        c, f = self._centre - steps @ np.array(self.shape[::-1]) / 2
        return MapGrid(self.crs, tuple(float(each) + 0.0 for each in (*steps[0], c, *steps[1], f)))

    def centres(self, crs: str = CRS) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.indices(self.shape)
        return projected(self.crs, crs, *self.grid.centres(rows, columns))

    def _seen(self, wavelength: np.ndarray) -> tuple[np.ndarray, Look, np.ndarray]:
        """Reflectance, the look, and which pixels lie in the swath."""
        offset = np.stack(self.centres(self.crs), axis=-1) - self._centre
        right = offset @ self.rightward / (self.samples * PIXEL_M / 2)
        ahead = offset @ np.array([-self.rightward[1], self.rightward[0]]) / (self.lines * PIXEL_M / 2)
        zenith = np.degrees(np.arctan(abs(right) * math.tan(math.radians(HALF_FIELD))))
        azimuth = (self.heading - 90 * np.where(right < 0, -1, 1)) % 360
        sun = (np.full(self.shape, angle, float) for angle in (self.sun_zenith, self.sun_azimuth))
        x, y = self.centres()
        look = Look(right, right * np.sign(self.rightward[0]), zenith, azimuth, *sun, self.ground.kind(x, y) == 0)
        values = self.ground.reflectance(x, y, wavelength) * np.float32(self.brightening(look))
        return values, look, (abs(right) < 1) & (abs(ahead) < 1)

    def dataset(self, wavelength: np.ndarray = FEW_NM) -> xr.Dataset:
        """As L2, with the delivery's angles."""
        values, look, inside = self._seen(wavelength)
        planes = {name: getattr(look, name) for name in ("view_zenith", "view_azimuth", "sun_zenith", "sun_azimuth")}
        if self.geometry != "north-up":
            planes["longitude"], planes["latitude"] = self.centres(WGS84)
        variables: dict[str, Any] = {name: (("y", "x"), plane) for name, plane in planes.items()}
        variables["reflectance"] = ("wavelength", "y", "x"), np.where(inside, values, np.nan)
        variables["quality"] = ("y", "x"), np.uint16(~inside), dict(QUALITY.attrs)
        placed = self.grid.cf_variables(*self.shape) if self.geometry != "raw" else {}
        coords = {name: ((name,) * numbers.ndim, numbers, attrs) for name, (numbers, attrs) in placed.items()}
        return xr.Dataset(variables, coords | {"wavelength": wavelength})

    def deliver(self, folder: Path, line: str) -> Path:
        """As radiance under our own atmosphere, with noise."""
        values, look, inside = self._seen(scenes.NM)
        state = replace(scenes.STATE, sun_zenith=self.sun_zenith)
        scene = scenes.Scene.under(state, np.zeros((self.shape[0], len(scenes.NM), self.shape[1])))
        relative = abs((look.sun_azimuth - look.view_azimuth + 180) % 360 - 180)
        viewing = scenes.viewing_for(
            replace(state, view_zenith=look.view_zenith, relative_azimuth=relative), self.shape
        )
        around = values.mean(axis=(1, 2))[:, None]
        scene.radiance[:] = scenes.atmosphere_for().radiance(
            values.transpose(1, 0, 2), viewing, state.aod550, scenes.WATER_VAPOUR, around
        )
        scene.obs[:, Obs.VIEW_ZENITH], scene.obs[:, Obs.VIEW_AZIMUTH] = look.view_zenith, look.view_azimuth
        scene.obs[:, Obs.PATH_LENGTH] = 1000 * state.sensor_height_km / np.cos(np.radians(look.view_zenith))
        scene.obs[:, Obs.SUN_AZIMUTH] = self.sun_azimuth
        scene.loc[:, 0], scene.loc[:, 1] = self.centres(WGS84)
        scene = scene.noisy(int(line[-4:]))
        for cube in (scene.radiance, scene.obs, scene.loc):
            cube.transpose(0, 2, 1)[~inside] = -9999
        return scene.write(folder, line, {} if self.geometry == "raw" else dict(self.grid.header_fields()))


def abreast(first: Pass, count: int = 2, overlap: float = 0.3, opposite: bool = False) -> list[Pass]:
    """Side by side, from west to east."""
    step = first.rightward * np.sign(first.rightward[0]) * first.samples * PIXEL_M * (1 - overlap)
    return [
        replace(
            first,
            east=first.east + n * step[0],
            north=first.north + n * step[1],
            heading=first.heading + 180 * (n % 2) * opposite,
        )
        for n in range(count)
    ]


def by_kernels(look: Look) -> np.ndarray:
    """Crops are the more anisotropic."""
    angles = np.radians([look.sun_zenith, look.view_zenith, look.sun_azimuth - look.view_azimuth])
    nadir = np.radians(35), np.zeros(()), np.zeros(())
    volume, shadows = np.where(look.is_crop, 0.8, 0.3), np.where(look.is_crop, 0.2, 0.1)
    at_view, at_nadir = (1 + volume * ross_thick(*each) + shadows * li_sparse(*each) for each in (angles, nadir))
    return at_view / at_nadir


BRIGHTENINGS: dict[str, Callable[[Look], np.ndarray]] = {
    "linear in the view angle": lambda look: 1 + 0.125 * np.sign(look.eastward) * look.view_zenith / HALF_FIELD,
    "linear in the column": lambda look: 1 + 0.125 * look.right,
    "at both edges": lambda look: 1 + 0.25 * look.right**2,
    "quadratic from one edge": lambda look: (1 + 0.25 * ((look.eastward + 1) / 2) ** 2) / 1.0625,
    "crops only": lambda look: 1 + 0.125 * look.eastward * look.is_crop,
    "Ross-Li kernels": by_kernels,
}
TRENDS: dict[str, Callable[[np.ndarray], np.ndarray | float]] = {
    "even": lambda east: 1.0,
    "ramp": lambda east: 1 + east / 2000,
    "step": lambda east: np.where(east > 100, 1.3, 1.0),
}


class Score(NamedTuple):
    """In percent. The last two are against the true ground, by column of the mosaic."""

    before: float
    after: float
    seam: float
    worst: float


def error_map(mosaic: xr.Dataset, ground: Ground) -> np.ndarray:
    """The mosaic over the truth, in the mean of the bands."""
    good = mosaic.reflectance.isel(wavelength=mosaic.good_band.values)
    truth = ground.reflectance(*np.meshgrid(mosaic.x, mosaic.y), good.wavelength.values)
    return good.values.mean(axis=0) / truth.mean(axis=0)


def score(mosaic: xr.Dataset, ground: Ground, report: dict[str, Any]) -> Score:
    """For lines that run north and south."""
    ratio, source = error_map(mosaic, ground), mosaic.source_line.values
    is_full = np.isfinite(ratio).mean(axis=0) > 0.5
    profile, line = np.nanmedian(ratio[:, is_full], axis=0), np.median(source[:, is_full], axis=0)
    seams = np.flatnonzero(np.diff(line))
    step = max(abs(np.median(profile[at + 1 : at + 4]) / np.median(profile[at - 2 : at + 1]) - 1) for at in seams)
    worst = abs(np.median(np.lib.stride_tricks.sliding_window_view(profile, 5), axis=1) - 1).max()
    return Score(*report["overlap_difference"].values(), 100 * step, 100 * worst)


def scored(passes: Sequence[Pass], scratch: Path | None = None) -> tuple[Score, str]:
    """With `scratch`, through radiance and `process`."""
    lines: list[Any] = [each.dataset() for each in passes]
    if scratch:
        names = [f"ang20160210t06{number:02}00" for number in range(len(passes))]
        folders = [each.deliver(scratch / name, name) for each, name in zip(passes, names, strict=True)]
        lines = [avng_dask.process(folder, scratch / "out", dashboard_address="") for folder in folders]
    mosaic = avng_dask.mosaic(lines)
    assert isinstance(mosaic, xr.Dataset)
    report = json.loads(mosaic.attrs["report"])
    return score(mosaic.compute(), passes[0].ground, report), report["brdf"][0]["model"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--products", type=Path, help="Go through radiance and `process`, in this folder.")
    parser.add_argument("--texture", type=float, default=0.0)
    options = parser.parse_args()
    print("| Brightening | Ground | Sun | Flown | Before | After | Seam | Worst | Model |")
    cases = {**BRIGHTENINGS, "none": lambda look: 1.0}.items()
    for number, ((name, brightening), trend, sun, opposite) in enumerate(
        (case, trend, sun, opposite)
        for case in cases
        for trend in TRENDS
        for sun in (180, 90)
        for opposite in (False, True)
    ):
        if options.products and ((trend != "even" and name != "none") or opposite != (sun == 90)):
            continue
        ground = Ground(number, texture=options.texture, trend=TRENDS[trend])
        passes = abreast(Pass(sun_azimuth=sun, brightening=brightening, ground=ground), opposite=opposite)
        figures, model = scored(passes, options.products and options.products / str(number))
        flown = ("ahead" if sun == 180 else "aside", "opposite" if opposite else "alike")
        print("|", " | ".join([name, trend, *flown, *(f"{each:.1f}" for each in figures), model]), "|", flush=True)


if __name__ == "__main__":
    main()
