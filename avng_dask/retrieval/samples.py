"""The sample spectra: a few thousand whole spectra on a lattice of the line, from which its scene is worked out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.geometry import Geometry
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.bands import Bands
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.rows import FILL_GEOMETRY, Rows

_SAMPLED_PIXELS = 4000
_PIXEL_RADIANS = 1e-3  # AVIRIS-NG's
_SMALLEST_PIXEL_KM = 1e-5
_KM_PER_DEGREE = 111.2
_USUAL_PATHS = gas.Paths(*np.array([2.0, 2.0, 1.2]))

_DIMMEST_LEAVES = 0.1  # at 865 nm; the NDVI of a darker surface is noise


class SampleSpectra(NamedTuple):
    """Radiance, geometry and position of the samples, laid out as a cube of one row."""

    radiance: np.ndarray
    geometry: Geometry
    rows: np.ndarray
    columns: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> SampleSpectra:
        stride = math.ceil(math.sqrt(rows.info.lines * rows.info.samples / _SAMPLED_PIXELS))
        sampled = np.zeros_like(rows.valid)
        sampled[rows.lattice(stride)] = True
        y, x = np.nonzero(sampled & rows.valid)
        geometry = Geometry.of(*(field[y, x] for field in rows.geometry))
        line_rows, line_columns = rows.places
        places = line_rows[y, 0], line_columns[x], rows.block.longitude[y, x], rows.block.latitude[y, x]
        return cls(rows.radiance[y, :, x].T[None], geometry, *places)

    @classmethod
    def join(cls, parts: list[SampleSpectra]) -> SampleSpectra:
        radiance, geometry, *places = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
        return cls(np.ascontiguousarray(radiance), Geometry(*geometry), *places)

    @property
    def sensor_height_km(self) -> float:
        return float(np.median(self.geometry.height_km)) if len(self.rows) else float(FILL_GEOMETRY.height_km)

    def pixel_size_km(self) -> tuple[float, float]:
        """From row to row, and from column to column. Where positions cannot tell, the sensor's height does."""
        nominal = _PIXEL_RADIANS * self.sensor_height_km
        known = np.isfinite(self.longitude + self.latitude)
        if not known.any():
            return nominal, nominal
        longitude, latitude = self.longitude[known], self.latitude[known]
        east = ((longitude - longitude[0] + 180) % 360 - 180) * np.cos(np.radians(latitude[0]))
        position_km = _KM_PER_DEGREE * np.column_stack([east, latitude])
        pixel = np.column_stack([self.rows, self.columns])[known]
        steps = np.linalg.lstsq(pixel - pixel.mean(axis=0), position_km - position_km.mean(axis=0), rcond=None)[0]
        along, across = (size if size > _SMALLEST_PIXEL_KM else None for size in np.hypot(*steps.T).tolist())
        return along or across or nominal, across or along or nominal


@dataclass(frozen=True)
class SampledState:
    """The sample spectra, with the atmospheric state over each as far as it is known."""

    samples: SampleSpectra
    atmosphere: Atmosphere
    viewing: np.ndarray
    aod: np.ndarray
    water_vapour: np.ndarray

    @property
    def radiance(self) -> np.ndarray:
        return self.samples.radiance

    def reflectance(self, background_radiance: np.ndarray | None, illumination: np.ndarray | None = None) -> np.ndarray:
        """Surface reflectance (sample, band), given the radiance (band, sample) of their background."""
        background = (
            None
            if background_radiance is None
            else BackgroundRadiance.by_pixel(np.ascontiguousarray(background_radiance[None]))
        )
        state = self.viewing, self.aod, self.water_vapour, background
        return self.atmosphere.reflectance(self.radiance, *state, illumination=illumination)[0].T

    def typical_paths(self, default_water_vapour: float) -> tuple[gas.Paths, float]:
        """The median gas paths, and the median water vapour in g cm-2."""
        if not len(self.water_vapour):
            return _USUAL_PATHS, default_water_vapour
        water, dry_root, ozone = np.median(self.viewing[0, [at.WATER, at.DRY_ROOT, at.OZONE]], axis=1).astype(float)
        return gas.Paths(water, dry_root**2, ozone), float(np.median(self.water_vapour))


class Examples(NamedTuple):
    """A few unlike spectra of a line, for its report, as reflectance (example, band)."""

    labels: list[str]
    surface: np.ndarray
    at_sensor: np.ndarray


def pick_examples(bands: Bands, sampled: SampledState, spectra: np.ndarray) -> Examples:
    """A green, a middling, a bright and a dark one of the sample `spectra` (sample, band)."""
    red, near = (spectra[:, bands.nearest(nm)] for nm in (660, 865))
    greenness = normalised_difference(near, red) * (near > _DIMMEST_LEAVES)
    known = np.flatnonzero(np.isfinite(red + near))
    quantiles = {"green": (greenness, 0.97), "middling": (near, 0.5), "bright": (red, 0.9), "dark": (near, 0.02)}
    chosen = {}
    for kind, (measure, quantile) in quantiles.items() if len(known) else ():
        ranked = known[np.argsort(measure[known], kind="stable")]
        chosen[int(ranked[round(quantile * (len(known) - 1))])] = kind
    index = np.array(list(chosen), int)
    at_sensor = (
        sampled.radiance[0][:, index]
        * sampled.viewing[0, at.TO_REFLECTANCE, index]
        / sampled.atmosphere.irradiance[:, None]
    )
    labels = [
        f"{kind} (row {sampled.samples.rows[i]}, column {sampled.samples.columns[i]})" for i, kind in chosen.items()
    ]
    return Examples(labels, spectra[index], at_sensor.T)
