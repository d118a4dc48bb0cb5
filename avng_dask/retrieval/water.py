"""The aerosol above water, and the water's remote-sensing reflectance."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas, table
from avng_dask.atmosphere.model import Atmosphere, Broadbands, as_plane
from avng_dask.atmosphere.sight import MAX_AOD
from avng_dask.kernels import sightline as at
from avng_dask.kernels.inversion import Around
from avng_dask.kernels.sea_surface import SurfaceOptics, reflected
from avng_dask.retrieval.pixels import Air, Selection, adjacency_change, power_exponent, power_law

RRS_WINDOW_NM = (400, 900)
GLINT_REFLECTANCE = 0.01

_BLACK_WINDOWS_NM = ((995, 1020), (1058, 1084), (1228, 1254), (1535, 1571), (2115, 2165))
_AT_1007, _AT_1553 = 0, 3
_SECANT_STEPS = 3
_BLACK_WEIGHTS = np.array([1, 1, 1, 1, 0.5], np.float32)[:, None, None]


class WaterResult(NamedTuple):
    """For packed pixels. `rrs` is (row, band, column) in sr-1; `glint` is a reflectance."""

    rrs: np.ndarray
    aod: np.ndarray
    angstrom: np.ndarray
    glint: np.ndarray


class _Trial(NamedTuple):
    """At one AOD: the infrared left once sky and water are removed, glint's shape, and the glint that fits best."""

    aod: np.ndarray
    rest: np.ndarray
    beam: np.ndarray
    glint: np.ndarray


@dataclass(frozen=True)
class WaterRetrieval:
    method: str
    black_bands: Broadbands
    visible: Atmosphere

    @classmethod
    def of(cls, atmosphere: Atmosphere, rrs_bands: np.ndarray, method: str) -> WaterRetrieval:
        return cls(
            method,
            Broadbands.of(atmosphere, _BLACK_WINDOWS_NM),
            atmosphere.subset(rrs_bands),
        )

    def retrieve(self, radiance: np.ndarray, air: Air, water: Selection, aod: float | None) -> WaterResult:
        """`aod` is a measured value, if there is one."""
        black_bands, visible_bands = self.black_bands.atmosphere.source, self.visible.source
        black, visible = water.cube(radiance, black_bands), water.cube(radiance, visible_bands)
        black_air, visible_around = water.air(air, black_bands), water.around(air.around, visible_bands)
        if self.method == "table":
            return self._by_table(black, visible, black_air, visible_around, aod)
        black = _as_if_uniform(self.black_bands.atmosphere, black, black_air)
        visible = _as_if_uniform(self.visible, visible, black_air._replace(around=visible_around))
        return self._by_single_scattering(black, visible, black_air.sight, black_air.water_vapour, aod)

    def _by_table(
        self, black: np.ndarray, visible: np.ndarray, air: Air, visible_around: Around | None, given: float | None
    ) -> WaterResult:
        """Fits AOD, glint and the water's own faint infrared to five windows where water is nearly black."""
        sight, _, water_vapour, around = air
        bands, dark = self.black_bands.packed(), as_plane(0, sight)
        optics = _surface_optics(bands.atmosphere)
        optics = optics._replace(**{name: bands.of_bands(getattr(optics, name)) for name in optics._fields[:3]})
        absorption = bands.of_bands(gas.liquid_water_absorption(bands.atmosphere.bands.wavelength))
        own_light = (absorption[0] / absorption).astype(np.float32)[:, None, None] * _BLACK_WEIGHTS

        def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return reduce(np.add, first * second)  # in order, so that shape cannot change the sum

        def without(values: np.ndarray, shape: np.ndarray) -> np.ndarray:
            return values - shape * (dot(values, shape) / np.maximum(dot(shape, shape), 1e-20))

        def evaluate(aod: np.ndarray, surface: np.ndarray | None = None) -> _Trial:
            surface = bands.reflectance(black, sight, aod, water_vapour, around) if surface is None else surface
            sky, beam = (reflected(optics, sight, aod, dark + g, 1.0 - g).transpose(1, 0, 2) for g in (0, 1))
            rest, beam = (without(values * _BLACK_WEIGHTS, own_light) for values in (surface - sky, beam))
            return _Trial(aod, rest, beam, dot(rest, beam) / dot(beam, beam))

        clear_sky = bands.reflectance(black, sight, 0, water_vapour, around)
        before, now = evaluate(dark, clear_sky), evaluate(as_plane(0.4 if given is None else given, sight))
        for _ in range(_SECANT_STEPS if given is None else 0):
            left, left_before = (without(trial.rest - now.glint * trial.beam, now.beam) for trial in (now, before))
            step = left - left_before
            change = -(now.aod - before.aod) * dot(left, step) / np.maximum(dot(step, step), 1e-12)
            before, now = now, evaluate((now.aod + np.nan_to_num(change).clip(-0.5, 0.5)).clip(0, MAX_AOD))
        aod, glint = now.aod, now.glint
        surface = self.visible.packed().reflectance(visible, sight, aod, water_vapour, visible_around)
        surface -= reflected(_surface_optics(self.visible), sight, aod, glint, 1.0)
        surface /= np.float32(np.pi)
        haze = clear_sky + adjacency_change(bands, black, air._replace(aod=aod))
        angstrom = power_exponent(haze[_AT_1007], haze[_AT_1553], 1553 / 1007)
        return WaterResult(surface, aod, angstrom, glint * optics.fresnel[0])

    def _by_single_scattering(
        self, black: np.ndarray, visible: np.ndarray, sight: np.ndarray, water_vapour: np.ndarray, given: float | None
    ) -> WaterResult:
        """Mishra et al. (2019) eq. 10-17 in reflectance, with only the air below the aircraft on the way up."""
        bands, polynomials = self.black_bands.packed(), self.visible.polynomials

        def field(index: int) -> np.ndarray:
            return sight[:, index : index + 1]

        def by_band(values: np.ndarray) -> np.ndarray:
            return values.astype(np.float32)[:, None]

        sun, view, direct = field(at.SUN_COSINE), field(at.VIEW_COSINE), field(at.SCATTERING_COSINE)
        mirrored = (2 * sun * view + direct).clip(-1, 1)  # eq. 12
        sun_fresnel, view_fresnel = _fresnel(sun), _fresnel(view)

        def path_per_depth(phases: Iterable[np.ndarray], below: np.ndarray) -> np.ndarray:
            """Eq. 10-11. Skylight mirrored towards the sensor comes from the whole column."""
            phase, mirrored_phase = phases
            return (below * (phase + sun_fresnel * mirrored_phase) + view_fresnel * mirrored_phase) / (4 * sun * view)

        phases = (0.75 * (1 + cosine**2) for cosine in (direct, mirrored))  # eq. 13
        rayleigh = field(at.PRESSURE) * path_per_depth(phases, field(at.AIR_BELOW))
        black_air = bands.of_bands(bands.atmosphere.optics(polynomials.rayleigh_depth))
        gas_free = bands.reflectance(black, sight, 0, water_vapour, scatter=False)
        near, far = (gas_free[i][:, None] - float(black_air[i]) * rayleigh for i in (_AT_1007, _AT_1553))
        phase = _surface_optics(self.visible).phase
        phases = (phase[np.degrees(np.arccos(cosine)).round().astype(int)] for cosine in (direct, mirrored))
        haze = path_per_depth(phases, field(at.AEROSOL_BELOW))

        def loss(air: np.ndarray | float, aerosol: np.ndarray) -> np.ndarray:
            """Minus the log of eq. 16, for diffuse light: half of air's scatter is lost, and a quarter of haze's."""
            air, aerosol = 0.5 * air * field(at.PRESSURE), 0.25 * aerosol
            return (air + aerosol) / sun + (air * field(at.AIR_BELOW) + aerosol * field(at.AEROSOL_BELOW)) / view

        # Haze's light meets half of that loss. Without it, the power law of eq. 15 overshoots badly in the blue.
        near, far = (np.maximum(path, 0) * np.exp(loss(0, np.maximum(path, 0) / haze) / 2) for path in (near, far))
        angstrom = power_exponent(near, far, 1553 / 1007).clip(-0.5, 2.5)
        aod = (power_law(near, angstrom, 550 / 1007) / haze).clip(0, MAX_AOD)
        aod = aod if given is None else np.full_like(aod, given)
        wavelength, air = (
            by_band(self.visible.bands.wavelength),
            by_band(self.visible.optics(polynomials.rayleigh_depth)),
        )
        transmittance = np.exp(-loss(air, power_law(aod, angstrom, wavelength / 550)))
        aerosol_path = power_law(near, angstrom, wavelength / 1007) * np.sqrt(transmittance)
        total = self.visible.packed().reflectance(visible, sight, 0, water_vapour, scatter=False)
        rrs = (total - air * rayleigh - aerosol_path) / transmittance / np.float32(np.pi)  # eq. 17
        return WaterResult(rrs, aod[:, 0], angstrom[:, 0], np.zeros_like(aod[:, 0]))


def _as_if_uniform(atmosphere: Atmosphere, radiance: np.ndarray, air: Air) -> np.ndarray:
    """Packed radiance less what its surroundings add to it, for equations that know nothing of them."""
    if air.around is None:
        return radiance
    direct = np.array(
        [atmosphere.terms(sight, aod).direct_share for sight, aod in zip(air.sight, air.aod, strict=True)]
    )
    return radiance + (1 / direct - 1) * (radiance - air.around.lines)


def _fresnel(cosine: np.ndarray, index: float = 1.34) -> np.ndarray:
    """Unpolarised reflectance of a flat sea."""
    inside = np.sqrt(1 - (1 - cosine**2) / index**2)
    across = (cosine - index * inside) / (cosine + index * inside)
    along = (index * cosine - inside) / (index * cosine + inside)
    return (across**2 + along**2) / 2


def _surface_optics(atmosphere: Atmosphere) -> SurfaceOptics:
    polynomials, red = atmosphere.polynomials, table.WAVELENGTHS_NM.index(670)
    fields = (
        atmosphere.optics(polynomials.rayleigh_depth),
        atmosphere.optics(polynomials.aerosol_extinction),
        gas.water_fresnel_reflectance(atmosphere.bands.wavelength),
        polynomials.phase[red] * polynomials.aerosol_albedo[red],
    )
    return SurfaceOptics(*(values.astype(np.float32) for values in fields))
