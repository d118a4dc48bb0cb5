"""Eq. 1 for one sensor's bands, forwards and inverted: the 6S table, gases and sun, joined to the kernels.

Cubes are (row, band, column). AOD is at 550 nm, and water vapour is in g cm-2; each is a number or (row, column).
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas, table
from avng_dask.atmosphere.aerosols import Scattering, at_nodes
from avng_dask.atmosphere.geometry import Geometry, viewing_array
from avng_dask.bands import Bands
from avng_dask.kernels import inversion, terrain
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.inversion import BackgroundRadiance, InterpolatedTable
from avng_dask.kernels.scattering import Table, interpolate, interpolate_row

Windows = tuple[tuple[float, float], ...]
Field = np.ndarray | float


def as_plane(value: Field, viewing: np.ndarray) -> np.ndarray:
    """A writable float32 (row, column) array: one type, so that each kernel compiles once."""
    plane = np.empty(viewing.shape[::2], np.float32)
    plane[:] = value
    return plane


class Terms(NamedTuple):
    """The scattering terms of eq. 1, as (band, column)."""

    path: np.ndarray
    """Path reflectance."""
    transmittance: np.ndarray
    """T(sun) T(view), each direct plus diffuse."""
    spherical_albedo: np.ndarray
    dry_share: np.ndarray
    """Of the path reflectance: what turns back before it meets any water vapour."""
    direct_share: np.ndarray
    """Of T(view): what comes straight from the pixel, and not from its background."""
    sunward_share: np.ndarray | None = None
    """Of the irradiance on black, flat ground: the direct and circumsolar part. It is worked out only for slopes."""

    def surface(self, apparent: np.ndarray, background: np.ndarray) -> np.ndarray:
        """Surface reflectance as the kernel finds it, from gas-free apparent reflectances."""
        pixel, background = ((values - self.path) / self.transmittance for values in (apparent, background))
        coupling = np.maximum(1 + self.spherical_albedo * background, 0.2)
        return (pixel - (1 - self.direct_share) * background) / (self.direct_share * coupling)

    def relative_irradiance(self, illumination: np.ndarray, background: np.ndarray) -> np.ndarray:
        """The irradiance on slopes over that on flat ground, as the kernel finds it."""
        assert self.sunward_share is not None
        background = (background - self.path) / self.transmittance
        coupling = np.maximum(1 + self.spherical_albedo * background, 0.2)
        sunward, reflectance = self.sunward_share / coupling, (background / coupling).clip(0, 1)
        from_sun = sunward * (illumination[terrain.SUN_RATIO] - 1)
        from_surface = illumination[terrain.HIDDEN_SKY] * (reflectance - (1 - sunward))
        return np.maximum(1 + from_sun + from_surface, terrain.LEAST_IRRADIANCE)


@dataclass(frozen=True)
class Atmosphere:
    """The atmosphere in some or all of a cube's bands; `source` gives their indices in the cube.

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
        """For all the `bands`. The factor `to_standard` turns the cube's values into uW cm-2 nm-1 sr-1."""
        inside = dataclasses.replace(bands, wavelength=bands.wavelength.clip(*gas.RANGE_NM))
        irradiance = np.where(bands.valid, gas.solar_irradiance(inside) / to_standard, np.nan)
        gases = gas.GasModel.for_bands(inside, ozone_atm_cm, co2_ppm)
        return cls(scattering, bands, gases, irradiance, np.arange(len(irradiance)))

    def subset(self, index: np.ndarray) -> Atmosphere:
        """For some of these bands, in the same cube."""
        gases = gas.GasModel(self.gases.water[index], self.gases.dry[index], self.gases.ozone[index])
        return Atmosphere(self.scattering, self.bands.subset(index), gases, self.irradiance[index], self.source[index])

    def with_aerosol(self, scattering: Scattering) -> Atmosphere:
        return dataclasses.replace(self, scattering=scattering)

    @property
    def polynomials(self) -> Table:
        return self.scattering.table

    def viewing_array(self, geometry: Geometry, earth_sun_distance: float = 1.0) -> np.ndarray:
        """The viewing geometry as kernels read it, for this aerosol's scale height. The distance is in AU."""
        return viewing_array(geometry, earth_sun_distance, self.scattering.scale_height_km)

    def packed(self) -> Atmosphere:
        """For a cube that holds just these bands."""
        return dataclasses.replace(self, source=np.arange(len(self.source)))

    @cached_property
    def _table_position(self) -> tuple[np.ndarray, np.ndarray]:
        """The table wavelength below each band, and its share of the way to the next."""
        nodes = np.log(table.WAVELENGTHS_NM)
        place = np.interp(np.log(self.bands.wavelength), nodes, np.arange(len(nodes)))
        lower = np.minimum(place.astype(int), len(nodes) - 2)
        return lower, place - lower

    @cached_property
    def _nodes(self) -> np.ndarray:
        lower, _ = self._table_position
        return np.union1d(lower, lower + 1)

    @cached_property
    def kernel_table(self) -> Table:
        """With only the table wavelengths that these bands need."""
        return at_nodes(self.polynomials, self._nodes)

    @cached_property
    def _band_constants(self) -> list[np.ndarray]:
        _, blend = self._table_position
        floats = blend, 1 / self.irradiance, self.gases.water, self.gases.dry, self.gases.ozone
        return [np.ascontiguousarray(values, np.float32) for values in floats]

    def interpolated(self, viewing: np.ndarray, aod: Field, buffer: str = "terms") -> InterpolatedTable:
        """The table at each pixel. It serves any `subset` too, until this thread next uses that `buffer`."""
        terms = interpolate(self.kernel_table, viewing, as_plane(aod, viewing), buffer)
        return InterpolatedTable(self.kernel_table, self._nodes, terms)

    def unscattered(self, viewing: np.ndarray) -> InterpolatedTable:
        """As `interpolated`, for an atmosphere that only absorbs."""
        terms = inversion.without_scattering(self.kernel_table, viewing.shape[::2])
        return InterpolatedTable(self.kernel_table, self._nodes, terms)

    def channels(self, nodes: np.ndarray) -> inversion.Channels:
        """These bands' constants, for scattering terms at the table wavelengths `nodes`."""
        lower, _ = self._table_position
        return inversion.Channels(self.source.astype(np.int64), np.searchsorted(nodes, lower), *self._band_constants)

    def optics(self, by_node: np.ndarray) -> np.ndarray:
        """A property that is given at the table's wavelengths, at each band, by power laws."""
        return np.exp(np.interp(np.log(self.bands.wavelength), np.log(table.WAVELENGTHS_NM), np.log(by_node)))

    def reflectance(
        self,
        radiance: np.ndarray,
        viewing: np.ndarray,
        aod: Field,
        water_vapour: Field,
        background: BackgroundRadiance | None = None,
        *,
        scatter: bool = True,
        interpolated: InterpolatedTable | None = None,
        illumination: np.ndarray | None = None,
    ) -> np.ndarray:
        """Surface reflectance, by inverting eq. 1. Without `scatter`, apparent reflectance that is free of gas.

        The surface is uniform unless its `background` is given, and flat unless its `illumination` is. `interpolated`
        spares interpolating the table again.
        """
        interpolated = (interpolated or self.interpolated(viewing, aod)) if scatter else self.unscattered(viewing)
        planes = as_plane(aod, viewing), as_plane(water_vapour, viewing)
        background = background or BackgroundRadiance.by_pixel(radiance)
        return inversion.invert(
            interpolated, self.channels(interpolated.nodes), radiance, background, viewing, *planes, illumination
        )

    def terms(self, viewing: np.ndarray, aod: Field, illumination: np.ndarray | None = None) -> Terms:
        """The scattering terms for one row of `viewing` and of `illumination`."""
        nodes, channels = self.kernel_table, self.channels(self._nodes)
        aod = as_plane(aod, viewing[None])[0]

        def at_bands(by_node: np.ndarray) -> np.ndarray:
            below, above = by_node[..., channels.node, :], by_node[..., channels.node + 1, :]
            return below + channels.blend[:, None] * (above - below)

        by_node = interpolate_row(nodes, viewing, aod)
        path, transmittance, albedo, dry_share, direct_share = at_bands(by_node)
        flat = Terms(np.exp(path), np.exp(transmittance), np.exp(albedo), dry_share, direct_share)
        if illumination is None:
            return flat
        slope_terms = terrain.illumination_terms(nodes, by_node[None], viewing[None], aod[None], illumination[None])[0]
        return flat._replace(sunward_share=at_bands(slope_terms[terrain.FIRST_NODE :]))

    def gas_transmittances(
        self, viewing: np.ndarray, aod: Field, water_vapour: Field, dry_share: Field
    ) -> tuple[np.ndarray, np.ndarray]:
        """T_gas (band, column) for light from the surface, and for path radiance; `viewing` is one row."""
        water_airmass = viewing[at.WATER] * (1 + inversion.LENGTHENING_PER_AOD * aod)
        surface = gas.Paths(water_airmass, viewing[at.DRY_ROOT] ** 2, viewing[at.OZONE])
        path = gas.Paths(viewing[at.SCATTERED_WATER], viewing[at.SCATTERED_DRY_ROOT] ** 2, viewing[at.OZONE])
        rays = (surface, water_vapour), (path, water_vapour), (path, 0)
        through_all, wet, dry = (np.exp(-self.gases.depth(*ray).T) for ray in rays)
        return through_all, wet + dry_share * (dry - wet)

    def radiance(
        self,
        reflectance: np.ndarray,
        viewing: np.ndarray,
        aod: Field,
        water_vapour: Field,
        background_reflectance: np.ndarray | None = None,
    ) -> np.ndarray:
        """At-sensor radiance by eq. 1, in NumPy. Without a `background_reflectance`, the surface is uniform."""
        aod, water_vapour = as_plane(aod, viewing), as_plane(water_vapour, viewing)
        out = np.empty((len(viewing), len(self.source), viewing.shape[2]), np.float32)
        surface = np.broadcast_to(reflectance, out.shape)
        background = surface if background_reflectance is None else np.broadcast_to(background_reflectance, out.shape)
        for y, row in enumerate(viewing):
            terms = self.terms(row, aod[y])
            surface_gas, path_gas = self.gas_transmittances(row, aod[y], water_vapour[y], terms.dry_share)
            seen = background[y] + terms.direct_share * (surface[y] - background[y])
            from_surface = terms.transmittance * seen / (1 - terms.spherical_albedo * background[y])
            apparent = terms.path * path_gas + from_surface * surface_gas
            out[y] = apparent * self.irradiance[:, None] / row[at.TO_REFLECTANCE]
        return out


@dataclass(frozen=True)
class Broadbands:
    """Means over a few wavelength windows, which average the sensor's noise down."""

    atmosphere: Atmosphere
    spans: tuple[slice, ...]

    @classmethod
    def of(cls, atmosphere: Atmosphere, windows: Windows, calibrated: Bands | None = None) -> Broadbands:
        """For `windows` of (low, high) in nm.

        Given the `calibrated` bands, those choose the members: a wavelength shift must not change which ones a survey
        took.
        """
        members = [(calibrated or atmosphere.bands).between(*window) for window in windows]
        stops = np.cumsum([len(index) for index in members])
        spans = tuple(slice(stop - len(index), stop) for index, stop in zip(members, stops, strict=True))
        return cls(atmosphere.subset(np.concatenate(members)), spans)

    def packed(self) -> Broadbands:
        """For a cube that holds just these bands."""
        return Broadbands(self.atmosphere.packed(), self.spans)

    def of_bands(self, values: np.ndarray) -> np.ndarray:
        """The mean in each window of one value a band."""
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
        viewing: np.ndarray,
        aod: Field,
        water_vapour: Field,
        background: BackgroundRadiance | None = None,
        *,
        scatter: bool = True,
        interpolated: InterpolatedTable | None = None,
    ) -> np.ndarray:
        """`Atmosphere.reflectance` as (window, row, column)."""
        state = viewing, aod, water_vapour, background
        return self.means(self.atmosphere.reflectance(radiance, *state, scatter=scatter, interpolated=interpolated))
