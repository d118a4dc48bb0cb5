"""Water: its mask, the aerosol above it, and its remote-sensing reflectance (Rrs)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas, table
from avng_dask.atmosphere.geometry import MAX_AOD
from avng_dask.atmosphere.model import Atmosphere, Broadbands, as_plane
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.kernels.sea_surface import SurfaceOptics, reflected
from avng_dask.retrieval.pixels import (
    AtmosphericState,
    Selection,
    adjacency_change,
    apparent,
    normalised_difference,
    power_exponent,
    power_law,
)

_SCREEN_WINDOWS_NM = ((660, 665), (860, 865), (1645, 1650))
_MASK_WINDOWS_NM = ((432, 452), (552, 572), (652, 672), (850, 880), (1025, 1055), (1600, 1680))
_BLUE_NM, _GREEN_NM, _RED_NM, _NEAR_NM, _BLACK_NM, _SWIR_NM = 442, 562, 662, 865, 1040, 1640

RRS_WINDOW_NM = (400, 900)
GLINT_REFLECTANCE = 0.01

_BLACK_WINDOWS_NM = ((995, 1020), (1058, 1084), (1228, 1254), (1535, 1571), (2115, 2165))
_AT_1007, _AT_1553 = 0, 3
# Without the short-wave infrared, haze and glint look much alike, so the AOD is held near the line's own.
_VNIR_BLACK_WINDOWS_NM = ((745, 755), (775, 790), (850, 865), (865, 885), (995, 1020))
_VNIR_WINDOW_ERROR, _VNIR_AOD_ERROR = 0.0005, 0.1  # standard deviations: of a window's reflectance, and of the AOD
_SECANT_STEPS = 3
_BLACK_WEIGHTS = np.array([1, 1, 1, 1, 0.5], np.float32)[:, None, None]


class _Bound(NamedTuple):
    """A multiple of a reflectance, plus a margin for noise."""

    factor: float
    margin: float = 0.0

    def of(self, reflectance: np.ndarray) -> np.ndarray:
        return self.factor * reflectance + self.margin


# At the sensor, water is never brighter or greener than this, even in haze and glint and among fields.
_MAX_APPARENT_SWIR, _MAX_APPARENT_NDVI = 0.12, 0.5
# The steepest power laws that aerosol follows.
_MAX_INFRARED_EXPONENT, _MAX_VISIBLE_EXPONENT = 1.4, 2.5
_RED_EDGE_OF_LEAVES = _Bound(1.3, 0.001)
# Green water stands above both the aerosol and the power law from blue to near infrared.
_GREEN_OVER_AEROSOL, _GREEN_OVER_LINE = _Bound(1.1, 0.003), _Bound(1.04, 0.001)
# Sediment keeps water bright to 900 nm; beyond, water's own absorption ends that abruptly.
_MUD_NEAR_OVER_BLACK, _MUD_RED_OVER_BLACK = _Bound(1.6, 0.004), _Bound(1.3)
# Clear sea is bluer than any aerosol.
_BLUE_OVER_AEROSOL, _BLUE_OVER_RED = _Bound(1.22, 0.003), _Bound(1.8)
# Peaty water in clear air is nearly black, and still faintly green.
_PEAT_MAX_NEAR, _PEAT_BLACK_UNDER_RED, _PEAT_GREEN_OVER_LINE = 0.008, _Bound(0.5), _Bound(1.1)
# Land brightens towards 1640 nm; water, aerosol and glint do not.
_SWIR_UNDER_BLACK, _SWIR_UNDER_GREEN = _Bound(1, 0.003), _Bound(0.6, 0.02)
# Asphalt is grey to 1640 nm. What is nearly as bright there as in the green must fade from 1040 nm as glint does.
_SWIR_OF_GREY, _SWIR_OF_GLINT = _Bound(0.6, 0.003), _Bound(0.92, 0.001)


@dataclass(frozen=True)
class WaterMask:
    """Finds water: dark in the infrared, with a colour of its own in the visible.

    Aerosol, glint and sky-lit shadow all follow a power law in wavelength, and asphalt is flat; water stands above the
    power law through its infrared. The AOD is needed only for the adjacency correction.
    """

    screen_bands: Broadbands
    bands: Broadbands

    @classmethod
    def of(cls, atmosphere: Atmosphere) -> WaterMask:
        return cls(Broadbands.of(atmosphere, _SCREEN_WINDOWS_NM), Broadbands.of(atmosphere, _MASK_WINDOWS_NM))

    def find(self, radiance: np.ndarray, state: AtmosphericState, valid: np.ndarray) -> np.ndarray:
        red, near, swir = apparent(self.screen_bands, radiance, state.viewing[:, at.TO_REFLECTANCE])
        found = valid & (swir < _MAX_APPARENT_SWIR) & (normalised_difference(near, red) < _MAX_APPARENT_NDVI)
        if not found.any():
            return found
        dark = Selection.where(found)
        bands, source = self.bands.packed(), self.bands.atmosphere.source
        packed_radiance, state = dark.cube(radiance, source), dark.state(state, source)
        clear_sky = bands.reflectance(packed_radiance, state.viewing, 0, state.water_vapour) + adjacency_change(
            bands, packed_radiance, state
        )
        return dark.unpack(has_water_spectrum(*clear_sky), found)


def has_water_spectrum(
    blue: np.ndarray, green: np.ndarray, red: np.ndarray, near: np.ndarray, black: np.ndarray, swir: np.ndarray
) -> np.ndarray:
    """From Rayleigh-corrected reflectance. `black` is at 1040 nm, where water leaves almost no light."""
    infrared_slope = power_exponent(black, swir, _SWIR_NM / _BLACK_NM).clip(0, _MAX_INFRARED_EXPONENT)
    visible_slope = power_exponent(red, near, _NEAR_NM / _RED_NM).clip(0, _MAX_VISIBLE_EXPONENT)
    line_slope = power_exponent(blue, near, _NEAR_NM / _BLUE_NM)
    green_aerosol = power_law(np.maximum(black, 0), infrared_slope, _GREEN_NM / _BLACK_NM)
    blue_aerosol = power_law(np.maximum(red, 0), visible_slope, _BLUE_NM / _RED_NM)
    green_line = power_law(np.maximum(near, 1e-4), line_slope, _GREEN_NM / _NEAR_NM)

    green_water = (green > _GREEN_OVER_AEROSOL.of(green_aerosol)) & (green > _GREEN_OVER_LINE.of(green_line))
    blue_water = (blue > _BLUE_OVER_AEROSOL.of(blue_aerosol)) & (blue > _BLUE_OVER_RED.of(red))
    peaty_water = (near < _PEAT_MAX_NEAR) & (black < _PEAT_BLACK_UNDER_RED.of(red))
    peaty_water &= green > _PEAT_GREEN_OVER_LINE.of(green_line)
    muddy_water = (near > _MUD_NEAR_OVER_BLACK.of(black)) & (red > _MUD_RED_OVER_BLACK.of(black))

    not_leaves = near < _RED_EDGE_OF_LEAVES.of(red)
    not_land = (swir < _SWIR_UNDER_BLACK.of(black)) & (swir < _SWIR_UNDER_GREEN.of(green))
    not_grey = (swir < _SWIR_OF_GREY.of(green)) | (swir < _SWIR_OF_GLINT.of(black))
    return (((green_water | blue_water | peaty_water) & not_leaves) | muddy_water) & not_land & not_grey


class WaterResult(NamedTuple):
    """For packed pixels. `rrs` is (row, band, column) in sr-1, `aod` is at 550 nm, and `glint` is a reflectance."""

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
    """Remote-sensing reflectance in the `visible` bands, with the aerosol from infrared bands where water is black."""

    method: str
    black_bands: Broadbands
    visible: Atmosphere
    is_vnir: bool = False

    @classmethod
    def of(cls, atmosphere: Atmosphere, rrs_bands: np.ndarray, method: str) -> WaterRetrieval:
        is_vnir = atmosphere.bands.is_vnir
        black = Broadbands.of(atmosphere, _VNIR_BLACK_WINDOWS_NM if is_vnir else _BLACK_WINDOWS_NM)
        return cls(method, black, atmosphere.subset(rrs_bands), is_vnir)

    def retrieve(
        self, radiance: np.ndarray, state: AtmosphericState, water: Selection, aod: float | None
    ) -> WaterResult:
        """At the `water` pixels of a block's `radiance`. `aod` is a measured value, if there is one."""
        black_bands, visible_bands = self.black_bands.atmosphere.source, self.visible.source
        black, visible = water.cube(radiance, black_bands), water.cube(radiance, visible_bands)
        black_state = water.state(state, black_bands)
        visible_background = water.background(state.background, visible_bands)
        if self.method == "table":
            return self._by_table(black, visible, black_state, visible_background, aod)
        black = _as_if_uniform(self.black_bands.atmosphere, black, black_state)
        visible = _as_if_uniform(self.visible, visible, black_state._replace(background=visible_background))
        return self._by_single_scattering(black, visible, black_state.viewing, black_state.water_vapour, aod)

    def _by_table(
        self,
        black: np.ndarray,
        visible: np.ndarray,
        state: AtmosphericState,
        visible_background: BackgroundRadiance | None,
        given: float | None,
    ) -> WaterResult:
        """Fits AOD, glint and the water's own faint infrared to five windows where water is nearly black."""
        viewing, of_line, water_vapour, background = state
        bands, dark = self.black_bands.packed(), as_plane(0, viewing)
        optics = _surface_optics(bands.atmosphere)
        optics = optics._replace(**{name: bands.of_bands(getattr(optics, name)) for name in optics._fields[:3]})
        absorption = bands.of_bands(gas.liquid_water_absorption(bands.atmosphere.bands.wavelength))
        water_leaving = (absorption[0] / absorption).astype(np.float32)[:, None, None] * _BLACK_WEIGHTS

        def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return reduce(np.add, first * second)  # in order, so that shape cannot change the sum

        def without(values: np.ndarray, shape: np.ndarray) -> np.ndarray:
            return values - shape * (dot(values, shape) / np.maximum(dot(shape, shape), 1e-20))

        def evaluate(aod: np.ndarray, surface: np.ndarray | None = None) -> _Trial:
            surface = bands.reflectance(black, viewing, aod, water_vapour, background) if surface is None else surface
            sky, beam = (reflected(optics, viewing, aod, dark + g, 1.0 - g).transpose(1, 0, 2) for g in (0, 1))
            rest, beam = (without(values * _BLACK_WEIGHTS, water_leaving) for values in (surface - sky, beam))
            return _Trial(aod, rest, beam, dot(rest, beam) / dot(beam, beam))

        clear_sky = bands.reflectance(black, viewing, 0, water_vapour, background)
        before, now = evaluate(dark, clear_sky), evaluate(as_plane(0.4 if given is None else given, viewing))
        for _ in range(_SECANT_STEPS if given is None else 0):
            left, left_before = (without(trial.rest - now.glint * trial.beam, now.beam) for trial in (now, before))
            step = left - left_before
            change = -(now.aod - before.aod) * dot(left, step) / np.maximum(dot(step, step), 1e-12)
            if self.is_vnir:
                prior_weight = (_VNIR_WINDOW_ERROR / _VNIR_AOD_ERROR * (now.aod - before.aod)) ** 2
                own = dot(step, step) / (dot(step, step) + prior_weight)  # the windows' share in the estimate
                change = np.where(np.isfinite(own), own * change + (1 - own) * (of_line - now.aod), 0)
            before, now = now, evaluate((now.aod + np.nan_to_num(change).clip(-0.5, 0.5)).clip(0, MAX_AOD))
        aod, glint = now.aod, now.glint
        surface = self.visible.packed().reflectance(visible, viewing, aod, water_vapour, visible_background)
        surface -= reflected(_surface_optics(self.visible), viewing, aod, glint, 1.0)
        surface /= np.float32(np.pi)
        aerosol_path = clear_sky + adjacency_change(bands, black, state._replace(aod=aod))
        angstrom = power_exponent(aerosol_path[_AT_1007], aerosol_path[_AT_1553], 1553 / 1007)
        angstrom = np.full_like(angstrom, np.nan) if self.is_vnir else angstrom
        return WaterResult(surface, aod, angstrom, glint * optics.fresnel[0])

    def _by_single_scattering(
        self, black: np.ndarray, visible: np.ndarray, viewing: np.ndarray, water_vapour: np.ndarray, given: float | None
    ) -> WaterResult:
        """Mishra et al. (2019) eq. 10-17 in reflectance, with only the air below the aircraft on the way up."""
        bands, polynomials = self.black_bands.packed(), self.visible.polynomials

        def field(index: int) -> np.ndarray:
            return viewing[:, index : index + 1]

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
        black_depth = bands.of_bands(bands.atmosphere.optics(polynomials.rayleigh_depth))
        gas_free = bands.reflectance(black, viewing, 0, water_vapour, scatter=False)
        near, far = (gas_free[i][:, None] - float(black_depth[i]) * rayleigh for i in (_AT_1007, _AT_1553))
        phase = _surface_optics(self.visible).phase
        phases = (phase[np.degrees(np.arccos(cosine)).round().astype(int)] for cosine in (direct, mirrored))
        aerosol_per_aod = path_per_depth(phases, field(at.AEROSOL_BELOW))

        def loss(air_depth: np.ndarray | float, aerosol: np.ndarray) -> np.ndarray:
            """Minus the log of eq. 16, for diffuse light: half of air's scatter is lost, a quarter of aerosol's."""
            air_depth, aerosol = 0.5 * air_depth * field(at.PRESSURE), 0.25 * aerosol
            below = air_depth * field(at.AIR_BELOW) + aerosol * field(at.AEROSOL_BELOW)
            return (air_depth + aerosol) / sun + below / view

        # The aerosol's path radiance meets half of that loss. Without it, eq. 15 overshoots badly in the blue.
        near, far = (
            np.maximum(path, 0) * np.exp(loss(0, np.maximum(path, 0) / aerosol_per_aod) / 2) for path in (near, far)
        )
        angstrom = power_exponent(near, far, 1553 / 1007).clip(-0.5, 2.5)
        aod = (power_law(near, angstrom, 550 / 1007) / aerosol_per_aod).clip(0, MAX_AOD)
        aod = aod if given is None else np.full_like(aod, given)
        wavelength = by_band(self.visible.bands.wavelength)
        air_depth = by_band(self.visible.optics(polynomials.rayleigh_depth))
        transmittance = np.exp(-loss(air_depth, power_law(aod, angstrom, wavelength / 550)))
        aerosol_path = power_law(near, angstrom, wavelength / 1007) * np.sqrt(transmittance)
        total = self.visible.packed().reflectance(visible, viewing, 0, water_vapour, scatter=False)
        rrs = (total - air_depth * rayleigh - aerosol_path) / transmittance / np.float32(np.pi)  # eq. 17
        return WaterResult(rrs, aod[:, 0], angstrom[:, 0], np.zeros_like(aod[:, 0]))


def _as_if_uniform(atmosphere: Atmosphere, radiance: np.ndarray, state: AtmosphericState) -> np.ndarray:
    """Packed radiance less the adjacency effect, for equations that do not allow for it."""
    if state.background is None:
        return radiance
    direct = np.array(
        [atmosphere.terms(viewing, aod).direct_share for viewing, aod in zip(state.viewing, state.aod, strict=True)]
    )
    return radiance + (1 / direct - 1) * (radiance - state.background.lines)


def _fresnel(cosine: np.ndarray, index: float = 1.34) -> np.ndarray:
    """Unpolarised Fresnel reflectance of a flat sea: r of eq. 11."""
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
