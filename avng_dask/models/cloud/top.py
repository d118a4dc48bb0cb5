"""The top of a cloud: its height from the oxygen A band, and its reflectance with the atmosphere above taken out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.geometry import Geometry
from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.retrieval.pixels import AtmosphericState, Selection
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.surface_prior import WINDOWS_NM

_DIAGNOSTIC_WINDOWS_NM = ((1502, 1518), (1742, 1758), (2077, 2093), (2162, 2178))
_OXYGEN_WINDOWS_NM = ((745, 755), (757, 769), (774, 785))
_BEFORE_WEIGHT = 0.25  # half a straight continuum's, since the red edge of leaves has nearly ended by the band
_DRY_ROOTS = np.linspace(0.1, 2.4, 47)
_ALTITUDES_KM = np.linspace(20, -1, 211)
_PRESSURE_POWER = 1 + gas.DRY_PRESSURE_EXPONENT
_SEA_LEVEL_HPA = 1013.25
_LEAST_SAMPLES = 10


class CloudTop(NamedTuple):
    """By pixel, as the last axis."""

    reflectance: np.ndarray
    """In the surface prior's windows, for a cloud so wide that it is its own background."""
    diagnostic: np.ndarray
    """The same at 1510, 1750, 2085 and 2170 nm."""
    adjacency: np.ndarray
    """What must be added to `reflectance` if the background is the line as a whole."""
    oxygen: np.ndarray
    """The A band's transmittance, as it is seen."""
    height_km: np.ndarray
    """Above the ground, of a mirror that would give that band."""
    aod: np.ndarray
    """Of the aerosol above it, at 550 nm."""
    geometry: Geometry


@dataclass(frozen=True)
class TopRetrieval:
    atmosphere: Atmosphere
    windows: Broadbands
    with_diagnostic: Broadbands
    oxygen: Broadbands
    earth_sun_distance: float
    oxygen_gain: float
    """Corrects the A band's transmittance, so that the line's clear ground lies at its own height."""

    @classmethod
    def of(cls, atmosphere: Atmosphere, earth_sun_distance: float, oxygen_gain: float = 1.0) -> TopRetrieval:
        every = WINDOWS_NM, WINDOWS_NM + _DIAGNOSTIC_WINDOWS_NM, _OXYGEN_WINDOWS_NM
        windows, with_diagnostic, oxygen = (Broadbands.of(atmosphere, each) for each in every)
        return cls(atmosphere, windows, with_diagnostic, oxygen, earth_sun_distance, oxygen_gain)

    @property
    def wavelength_nm(self) -> np.ndarray:
        return self.windows.of_bands(self.windows.atmosphere.bands.wavelength)

    def find(
        self,
        pixels: Selection,
        radiance: np.ndarray,
        geometry: Geometry,
        state: AtmosphericState,
        mean_radiance: np.ndarray | None,
    ) -> CloudTop:
        geometry = Geometry(*map(pixels.plane, geometry))
        to_ground = pixels.cube(state.viewing)
        aod = pixels.plane(state.aod)
        water_vapour = pixels.plane(state.water_vapour)
        oxygen = self._measured_oxygen(pixels.cube(radiance, self.oxygen.atmosphere.source), to_ground, water_vapour)
        height = self._height_km(oxygen, geometry)

        raised = geometry._replace(ground_km=geometry.ground_km + height, height_km=geometry.height_km - height)
        to_top = self.atmosphere.viewing_array(raised, self.earth_sun_distance)
        aod = aod * np.exp(-height / self.atmosphere.scattering.scale_height_km)
        # The pixel's own vapour was measured along this very path, and only named as a column over the ground.
        above = AtmosphericState(to_top, aod, water_vapour * to_ground[:, at.WATER] / to_top[:, at.WATER], None)
        packed_radiance = pixels.cube(radiance, self.with_diagnostic.atmosphere.source)
        reflectance, diagnostic = np.split(
            self.with_diagnostic.packed().reflectance(packed_radiance, *above), [len(WINDOWS_NM)]
        )
        adjacency = np.zeros_like(reflectance)
        if mean_radiance is not None:
            background = _everywhere(mean_radiance[self.windows.atmosphere.source], packed_radiance)
            adjacency = np.nan_to_num(
                self.windows.packed().reflectance(packed_radiance, *above._replace(background=background)) - reflectance
            )

        def listed(packed: np.ndarray) -> np.ndarray:
            return packed.reshape(*packed.shape[:-2], -1)[..., : len(pixels.rows)]

        fields = reflectance, diagnostic, adjacency, oxygen, height, aod
        return CloudTop._make((*map(listed, fields), Geometry(*map(listed, geometry))))

    def gain_for(self, sampled: SampledState, chosen: np.ndarray) -> float:
        """The `oxygen_gain` that puts these samples on the ground."""
        radiance = sampled.radiance.take(self.oxygen.atmosphere.source, axis=1)
        measured = self._measured_oxygen(radiance, sampled.viewing, sampled.water_vapour) / self.oxygen_gain
        gains = (np.interp(sampled.viewing[:, at.DRY_ROOT], _DRY_ROOTS, self._transmittances) / measured)[0, chosen]
        gains = gains[np.isfinite(gains)]
        return float(np.median(gains)) if len(gains) >= _LEAST_SAMPLES else 1.0

    def pressure_hpa(self, top: CloudTop, cloud_share: np.ndarray) -> np.ndarray:
        """The cloud top pressure. Of the light near the A band, all but `cloud_share` has been to the ground."""
        geometry, (down, up) = top.geometry, _airmasses(top.geometry)
        root = np.sqrt(gas.ray_paths(down, up, geometry.ground_km, geometry.height_km).dry)
        by_ground = np.interp(root, _DRY_ROOTS, self._transmittances)
        height = self._height_km(by_ground + (top.oxygen - by_ground) / cloud_share, geometry)
        return np.where(
            np.isnan(top.oxygen), np.nan, _SEA_LEVEL_HPA * gas.relative_pressure(geometry.ground_km + height)
        )

    def _height_km(self, oxygen: np.ndarray, geometry: Geometry) -> np.ndarray:
        """Solves `gas.ray_paths` for the level at which the ray turns; it lies between the ground and the sensor."""
        down, up = _airmasses(geometry)
        dry = np.interp(oxygen, self._transmittances[::-1], _DRY_ROOTS[::-1]) ** 2
        over_sensor = gas.relative_pressure(geometry.ground_km + geometry.height_km) ** _PRESSURE_POWER
        over_top = (dry + over_sensor * up) / (down + up)
        altitude = np.interp(over_top, gas.relative_pressure(_ALTITUDES_KM) ** _PRESSURE_POWER, _ALTITUDES_KM)
        return np.fmax(np.minimum(altitude - geometry.ground_km, geometry.height_km), 0).astype(np.float32)

    @property
    def _in_band(self) -> slice:
        _, inside, _ = self.oxygen.spans
        return inside

    @property
    def _transmittances(self) -> np.ndarray:
        """Of the A band, at `_DRY_ROOTS`."""
        depth = self.oxygen.atmosphere.gases.dry_depth(_DRY_ROOTS**2)[:, self._in_band]
        return np.minimum.accumulate(np.exp(-depth).mean(axis=1))

    def _measured_oxygen(self, radiance: np.ndarray, viewing: np.ndarray, vapour: np.ndarray) -> np.ndarray:
        """The A band's transmittance: clear air is removed, and its oxygen put back. Aerosol lies too low to matter."""
        subset, root = self.oxygen.atmosphere, viewing[:, at.DRY_ROOT]
        spectrum = subset.packed().reflectance(radiance, viewing, 0, vapour)
        for band in range(self._in_band.start, self._in_band.stop):
            spectrum[:, band] *= np.exp(-root * np.polynomial.polynomial.polyval(root, subset.gases.dry[band]))
        before, inside, after = self.oxygen.means(spectrum)
        return self.oxygen_gain * inside / (after + _BEFORE_WEIGHT * (before - after))


def _airmasses(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Down from the sun, and up to the sensor."""
    return 1 / np.cos(np.radians(geometry.sun_zenith)), 1 / np.cos(np.radians(geometry.view_zenith))


def _everywhere(spectrum: np.ndarray, cube: np.ndarray) -> BackgroundRadiance:
    line, first = np.repeat(spectrum[None, :, None], cube.shape[2], axis=2), np.zeros(len(cube), np.int64)
    return BackgroundRadiance(line, first, first, first.astype(np.float32))
