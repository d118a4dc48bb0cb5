"""Flies the sensor over a landscape and writes the ENVI delivery."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.aerosols import shipped_scattering
from avng_dask.atmosphere.environment import aerosol_transfer
from avng_dask.atmosphere.geometry import Geometry, viewing_array
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.atmosphere.sixs import USUAL_SCALE_HEIGHT_KM
from avng_dask.bands import Bands, radiance_noise
from avng_dask.formats.deliveries.delivery import in_nanometres
from avng_dask.kernels import viewing_geometry as at
from avng_dask.nodata import FILL
from avng_dask.raster.envi_header import format_header
from avng_dask.raster.line import Obs
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.retrieval.grids import neighbours
from avng_dask.simulation.landscape import Landscape

LINE = "sim20160210t061239"
_SUN_ZENITH, _SUN_AZIMUTH, _EARTH_SUN_AU, _START_HOUR = 38.0, 152.0, 0.9867, 6 + 12 / 60 + 39 / 3600
_ALTITUDE_M, _CLOUD_HEIGHT_KM, _HALF_FIELD_DEGREES, _PIXEL_M, _ROWS_PER_SECOND = 4800, 1.6, 17, 5.0, 100
_NOISE_ROWS = 23
_COARSE_PIXELS = 5


def aviris_ng_bands() -> Bands:
    return Bands.of(*in_nanometres("AVIRIS-NG", np.round(376.86 + 5.0087 * np.arange(425), 2), None))


def _background_reflectance(land: Landscape, scattering_angle: np.ndarray) -> Callable[[int], np.ndarray]:
    """A function from a row to its background reflectance (band, column). The land is mirrored at its edges."""
    lines, samples = scattering_angle.shape
    rows = np.minimum(np.arange(0, lines, _COARSE_PIXELS) + _COARSE_PIXELS // 2, lines - 1)
    starts = np.arange(0, samples, _COARSE_PIXELS)
    widths = np.diff(starts, append=samples)
    coarse = np.array(
        [np.add.reduceat(land.reflectance(y, scattering_angle[y]), starts, axis=1) / widths for y in rows]
    )
    along, across = (
        np.pi * np.arange(count) / (count * _COARSE_PIXELS * _PIXEL_M / 1000) for count in coarse.shape[::2]
    )
    height_km = (_ALTITUDE_M - float(land.elevation_m.mean())) / 1000
    kept = aerosol_transfer(np.hypot(along[:, None, None], across), height_km, USUAL_SCALE_HEIGHT_KM)
    blurred = fft.idctn(fft.dctn(coarse, axes=(0, 2)) * kept, axes=(0, 2)).astype(np.float32)
    left, right, rightwards = neighbours(np.arange(samples), len(starts), _COARSE_PIXELS)

    def of_row(y: int) -> np.ndarray:
        upper, lower, down = neighbours(np.array(y), len(rows), _COARSE_PIXELS)
        row = blurred[upper] + down * (blurred[lower] - blurred[upper])
        return row[:, left] + rightwards * (row[:, right] - row[:, left])

    return of_row


@dataclass(frozen=True)
class Flight:
    """The landscape repeats, mirrored, every `period` rows; the noise does not.

    With a `margin`, the delivery is orthorectified: rotated, with that many no-data columns at its sides.
    """

    lines: int = 400
    samples: int = 320
    line: str = LINE
    seed: int = 1
    period: int = 400
    half_water: bool = False
    margin: int = 0
    varied: bool = False
    """With minerals, snow and a shoal, and with canopies, water and cloud from the layers' own models."""

    def landscape(self) -> Landscape:
        return Landscape(
            aviris_ng_bands(), min(self.lines, self.period), self.samples, self.seed, self.half_water, self.varied
        )

    def _obs(self, elevation_m: np.ndarray) -> np.ndarray:
        scan = np.linspace(-_HALF_FIELD_DEGREES, _HALF_FIELD_DEGREES, self.samples)
        obs = np.zeros((len(elevation_m), len(Obs), self.samples))
        obs[:, Obs.PATH_LENGTH] = (_ALTITUDE_M - elevation_m) / np.cos(np.radians(scan))
        obs[:, Obs.VIEW_AZIMUTH], obs[:, Obs.VIEW_ZENITH] = np.where(scan < 0, 90, 270), abs(scan)
        obs[:, Obs.SUN_AZIMUTH], obs[:, Obs.SUN_ZENITH] = _SUN_AZIMUTH, _SUN_ZENITH
        obs[:, Obs.COSINE_I], obs[:, Obs.EARTH_SUN_DISTANCE] = math.cos(math.radians(_SUN_ZENITH)), _EARTH_SUN_AU
        return obs

    def _clean_radiance(self, land: Landscape, obs: np.ndarray) -> np.ndarray:
        bands = aviris_ng_bands()
        atmosphere = Atmosphere.build(shipped_scattering("continental"), bands, 0.3, gas.background_co2_ppm(2016.1))
        ground_km, azimuth = land.elevation_m / 1000, abs(obs[:, Obs.VIEW_AZIMUTH] - _SUN_AZIMUTH)
        viewing, cloud_viewing = (
            viewing_array(
                Geometry.of(_SUN_ZENITH, obs[:, Obs.VIEW_ZENITH], azimuth, km, _ALTITUDE_M / 1000 - km), _EARTH_SUN_AU
            )
            for km in (ground_km, ground_km + _CLOUD_HEIGHT_KM)
        )
        obs[:, Obs.PHASE] = 180 - viewing[:, at.SCATTERING_ANGLE]
        radiance = np.empty((len(obs), len(bands.wavelength), self.samples), np.float32)
        background_of = _background_reflectance(land, viewing[:, at.SCATTERING_ANGLE])
        for y in range(len(obs)):
            surface, background = land.reflectance(y, viewing[y, at.SCATTERING_ANGLE]), background_of(y)
            radiance[y] = atmosphere.radiance(
                surface, viewing[y : y + 1], land.aod[y], land.water_vapour[y], background
            )[0]
            if land.cloud[y].any():
                cloud = land.cloud_top(y, surface, _SUN_ZENITH)
                top = atmosphere.radiance(cloud, cloud_viewing[y : y + 1], 0.1, 0.45 * land.water_vapour[y])[0]
                radiance[y] += land.cloud[y] * (top - radiance[y])
        return radiance

    def write(self, folder: Path) -> Path:
        land, bands, random = self.landscape(), aviris_ng_bands(), np.random.default_rng(self.seed)
        obs = self._obs(land.elevation_m)
        clean = self._clean_radiance(land, obs)
        sigma = radiance_noise(bands.wavelength, clean)
        noise = random.standard_normal((min(_NOISE_ROWS, self.lines), *clean.shape[1:]), np.float32)
        width, turn = self.samples + self.margin, math.radians(25 if self.margin else 0)
        cos, sin = _PIXEL_M * math.cos(turn), _PIXEL_M * math.sin(turn)
        grid = MapGrid("EPSG:32643", (cos, sin, 300_000.0, sin, -cos, 2_600_000.0))
        suffix, common = ("_ort", grid.header_fields()) if self.margin else ("", {})
        names = ["img", f"obs{suffix}", f"loc{suffix}"]
        files = [folder / f"{self.line}_rdn_{name}" for name in names]
        folder.mkdir(parents=True, exist_ok=True)
        with files[0].open("wb") as image, files[1].open("wb") as angles, files[2].open("wb") as places:
            for row in range(self.lines):
                y = row % len(clean) if row // len(clean) % 2 == 0 else -1 - row % len(clean)
                left = round(self.margin * (0.5 + 0.4 * math.sin(row / 900)))
                radiance = clean[y] + sigma[y] * np.roll(noise[row % len(noise)], 7 * (row // len(noise)), axis=1)
                obs[y, Obs.UTC_HOURS] = _START_HOUR + row / _ROWS_PER_SECOND / 3600
                place = [
                    values[0, left : left + self.samples] for values in grid.longitude_latitude(np.array([row]), width)
                ]
                for file, values in (
                    (image, radiance),
                    (angles, obs[y]),
                    (places, np.array([*place, land.elevation_m[y]])),
                ):
                    file.write(np.pad(values, ((0, 0), (left, self.margin - left)), constant_values=FILL).data)
        described: dict[str, Any] = {
            "description": ["SIMULATED by avng-dask; not a real flight"],
            "data ignore value": FILL,
        }
        spectral = {"wavelength units": "Nanometers", "wavelength": bands.wavelength, "fwhm": bands.fwhm}
        layouts: tuple[tuple[int, str, dict], ...] = (
            (len(bands.wavelength), "f4", spectral),
            (len(Obs), "f8", {}),
            (3, "f8", {}),
        )
        for path, (count, dtype, fields) in zip(files, layouts, strict=True):
            text = format_header((self.lines, count, width), dtype, "bil", described | common | fields)
            path.with_name(f"{path.name}.hdr").write_text(text)
        return folder
