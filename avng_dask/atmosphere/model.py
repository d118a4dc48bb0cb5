"""The atmosphere as one sensor sees it: the 6S table, gases and sun, joined to the kernels."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas, table
from avng_dask.atmosphere.aerosols import Scattering
from avng_dask.atmosphere.polynomials import at_nodes
from avng_dask.atmosphere.sight import Geometry, sight_array
from avng_dask.bands import Bands
from avng_dask.kernels import inversion, terrain
from avng_dask.kernels import sightline as at
from avng_dask.kernels.inversion import Around, Scattered
from avng_dask.kernels.scattering import Table, interpolate, interpolate_row

Windows = tuple[tuple[float, float], ...]
Field = np.ndarray | float


def as_plane(value: Field, sight: np.ndarray) -> np.ndarray:
    """A writable float32 (row, column) array: one type, so that each kernel compiles once."""
    plane = np.empty(sight.shape[::2], np.float32)
    plane[:] = value
    return plane


class Terms(NamedTuple):
    """Of eq. 1 without its gases, as (band, column)."""

    path: np.ndarray
    transmittance: np.ndarray
    spherical_albedo: np.ndarray
    dry_share: np.ndarray
    direct_share: np.ndarray
    sunward_share: np.ndarray | None = None
    """Of the light on black, flat ground. It is worked out only for slopes."""

    def surface(self, apparent: np.ndarray, around: np.ndarray) -> np.ndarray:
        """As the inversion kernel does it, from apparent reflectances that are free of gas."""
        own, around = ((values - self.path) / self.transmittance for values in (apparent, around))
        trapping = np.maximum(1 + self.spherical_albedo * around, 0.2)
        return (own - (1 - self.direct_share) * around) / (self.direct_share * trapping)

    def relative_light(self, lighting: np.ndarray, around: np.ndarray) -> np.ndarray:
        """As kernels/terrain.py does it, for a row of `lighting`."""
        assert self.sunward_share is not None
        around = (around - self.path) / self.transmittance
        trapping = np.maximum(1 + self.spherical_albedo * around, 0.2)
        sunward, surroundings = self.sunward_share / trapping, (around / trapping).clip(0, 1)
        from_sun = sunward * (lighting[terrain.SUN_RATIO] - 1)
        from_ground = lighting[terrain.HIDDEN_SKY] * (surroundings - (1 - sunward))
        return np.maximum(1 + from_sun + from_ground, terrain.LEAST_LIGHT)


@dataclass(frozen=True)
class Atmosphere:
    """For some or all of a cube's bands; `source` gives their places in the cube.

    `irradiance` is the sun at 1 AU, in the cube's own units and calibration.
    """

    scattering: Scattering
    bands: Bands
    gases: gas.GasModel
    irradiance: np.ndarray
    source: np.ndarray

    @classmethod
    def build(
        cls, scattering: Scattering, bands: Bands, ozone_atm_cm: float, co2_ppm: float, to_standard: Field = 1.0
    ) -> Atmosphere:
        """`to_standard` turns the cube's values into uW cm-2 nm-1 sr-1."""
        inside = dataclasses.replace(bands, wavelength=bands.wavelength.clip(*gas.RANGE_NM))
        irradiance = np.where(bands.valid, gas.solar_irradiance(inside) / to_standard, np.nan)
        gases = gas.GasModel.for_bands(inside, ozone_atm_cm, co2_ppm)
        return cls(scattering, bands, gases, irradiance, np.arange(len(irradiance)))

    def subset(self, index: np.ndarray) -> Atmosphere:
        gases = gas.GasModel(self.gases.water[index], self.gases.dry[index], self.gases.ozone[index])
        return Atmosphere(self.scattering, self.bands.subset(index), gases, self.irradiance[index], self.source[index])

    def under(self, scattering: Scattering) -> Atmosphere:
        """With another aerosol."""
        return dataclasses.replace(self, scattering=scattering)

    @property
    def polynomials(self) -> Table:
        return self.scattering.table

    def sight(self, geometry: Geometry, earth_sun_distance: float = 1.0) -> np.ndarray:
        return sight_array(geometry, earth_sun_distance, self.scattering.scale_height_km)

    def packed(self) -> Atmosphere:
        """For a cube that holds just these bands."""
        return dataclasses.replace(self, source=np.arange(len(self.source)))

    @cached_property
    def _place_in_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The table wavelength below each band, and its share of the way to the next."""
        nodes = np.log(table.WAVELENGTHS_NM)
        place = np.interp(np.log(self.bands.wavelength), nodes, np.arange(len(nodes)))
        lower = np.minimum(place.astype(int), len(nodes) - 2)
        return lower, place - lower

    @cached_property
    def _nodes(self) -> np.ndarray:
        lower, _ = self._place_in_table
        return np.union1d(lower, lower + 1)

    @cached_property
    def kernel_tables(self) -> tuple[Table, inversion.Channels]:
        """With only the table wavelengths that these bands need."""
        lower, blend = self._place_in_table
        floats = blend, 1 / self.irradiance, self.gases.water, self.gases.dry, self.gases.ozone
        return at_nodes(self.polynomials, self._nodes), inversion.Channels(
            self.source.astype(np.int64),
            np.searchsorted(self._nodes, lower),
            *(np.ascontiguousarray(values, np.float32) for values in floats),
        )

    def scattered(self, sight: np.ndarray, aod: Field, buffer: str = "terms") -> Scattered:
        """It serves any `subset` too, until this thread next uses the `buffer` of that name."""
        own, _ = self.kernel_tables
        return Scattered(own, self._nodes, interpolate(own, sight, as_plane(aod, sight), buffer))

    def unscattered(self, sight: np.ndarray) -> Scattered:
        """For air that only absorbs."""
        own, _ = self.kernel_tables
        return Scattered(own, self._nodes, inversion.without_scattering(own, sight.shape[::2]))

    def channels(self, scattered: Scattered) -> inversion.Channels:
        (_, channels), (lower, _) = self.kernel_tables, self._place_in_table
        return channels._replace(node=np.searchsorted(scattered.nodes, lower))

    def optics(self, by_node: np.ndarray) -> np.ndarray:
        """A table property at each band, by power laws."""
        return np.exp(np.interp(np.log(self.bands.wavelength), np.log(table.WAVELENGTHS_NM), np.log(by_node)))

    def reflectance(
        self,
        radiance: np.ndarray,
        sight: np.ndarray,
        aod: Field,
        water_vapour: Field,
        around: Around | None = None,
        *,
        scatter: bool = True,
        scattered: Scattered | None = None,
        lighting: np.ndarray | None = None,
    ) -> np.ndarray:
        """Surface reflectance (row, band, column), of flat ground unless the `lighting` of its slopes is given.

        Without `scatter`, apparent reflectance free of gas. `scattered` spares interpolating the table again.
        """
        scattered = (scattered or self.scattered(sight, aod)) if scatter else self.unscattered(sight)
        planes = as_plane(aod, sight), as_plane(water_vapour, sight)
        around = around or Around.by_pixel(radiance)
        return inversion.invert(scattered, self.channels(scattered), radiance, around, sight, *planes, lighting)

    def terms(self, sight: np.ndarray, aod: Field, lighting: np.ndarray | None = None) -> Terms:
        """`sight` and `lighting` are one row."""
        nodes, channels = self.kernel_tables
        aod = as_plane(aod, sight[None])[0]

        def at_bands(by_node: np.ndarray) -> np.ndarray:
            below, above = by_node[..., channels.node, :], by_node[..., channels.node + 1, :]
            return below + channels.blend[:, None] * (above - below)

        by_node = interpolate_row(nodes, sight, aod)
        path, transmittance, albedo, dry_share, direct_share = at_bands(by_node)
        flat = Terms(np.exp(path), np.exp(transmittance), np.exp(albedo), dry_share, direct_share)
        if lighting is None:
            return flat
        light = terrain.slope_light(nodes, by_node[None], sight[None], aod[None], lighting[None])[0]
        return flat._replace(sunward_share=at_bands(light[terrain.FIRST_NODE :]))

    def gas_transmittances(
        self, sight: np.ndarray, aod: Field, water_vapour: Field, dry_share: Field
    ) -> tuple[np.ndarray, np.ndarray]:
        """(band, column), for light from the ground and for path radiance; `sight` is one row."""
        water_airmass = sight[at.WATER] * (1 + inversion.LENGTHENING_PER_AOD * aod)
        ground = gas.Paths(water_airmass, sight[at.DRY_ROOT] ** 2, sight[at.OZONE])
        haze = gas.Paths(sight[at.HAZE_WATER], sight[at.HAZE_DRY_ROOT] ** 2, sight[at.OZONE])
        rays = (ground, water_vapour), (haze, water_vapour), (haze, 0)
        through_all, wet, dry = (np.exp(-self.gases.depth(*ray).T) for ray in rays)
        return through_all, wet + dry_share * (dry - wet)

    def radiance(
        self,
        reflectance: np.ndarray,
        sight: np.ndarray,
        aod: Field,
        water_vapour: Field,
        surroundings: np.ndarray | None = None,
    ) -> np.ndarray:
        """Eq. 1 forwards, in NumPy: over a ground of `reflectance` (row, band, column), amid that of `surroundings`."""
        aod, water_vapour = as_plane(aod, sight), as_plane(water_vapour, sight)
        out = np.empty((len(sight), len(self.source), sight.shape[2]), np.float32)
        ground = np.broadcast_to(reflectance, out.shape)
        around = ground if surroundings is None else np.broadcast_to(surroundings, out.shape)
        for y, row in enumerate(sight):
            terms = self.terms(row, aod[y])
            ground_gas, haze_gas = self.gas_transmittances(row, aod[y], water_vapour[y], terms.dry_share)
            seen = around[y] + terms.direct_share * (ground[y] - around[y])
            from_ground = terms.transmittance * seen / (1 - terms.spherical_albedo * around[y])
            apparent = terms.path * haze_gas + from_ground * ground_gas
            out[y] = apparent * self.irradiance[:, None] / row[at.TO_REFLECTANCE]
        return out


@dataclass(frozen=True)
class Broadbands:
    """Means over a few wavelength windows, which average the sensor's noise down."""

    atmosphere: Atmosphere
    spans: tuple[slice, ...]

    @classmethod
    def of(cls, atmosphere: Atmosphere, windows: Windows, calibrated: Bands | None = None) -> Broadbands:
        """Given the `calibrated` bands, those choose the members: a shift must not change which ones a survey took."""
        members = [(calibrated or atmosphere.bands).between(*window) for window in windows]
        stops = np.cumsum([len(index) for index in members])
        spans = tuple(slice(stop - len(index), stop) for index, stop in zip(members, stops, strict=True))
        return cls(atmosphere.subset(np.concatenate(members)), spans)

    def packed(self) -> Broadbands:
        return Broadbands(self.atmosphere.packed(), self.spans)

    def of_bands(self, values: np.ndarray) -> np.ndarray:
        return np.array([values[span].mean() for span in self.spans])

    def means(self, cube: np.ndarray) -> np.ndarray:
        """(window, row, column), from a cube of just these bands. Summed in order, so shape cannot change a result."""
        return np.array(
            [
                sum(cube[:, band] for band in range(span.start, span.stop)) / int(span.stop - span.start)
                for span in self.spans
            ]
        )

    def reflectance(
        self,
        radiance: np.ndarray,
        sight: np.ndarray,
        aod: Field,
        water_vapour: Field,
        around: Around | None = None,
        *,
        scatter: bool = True,
        scattered: Scattered | None = None,
    ) -> np.ndarray:
        air = sight, aod, water_vapour, around
        return self.means(self.atmosphere.reflectance(radiance, *air, scatter=scatter, scattered=scattered))
