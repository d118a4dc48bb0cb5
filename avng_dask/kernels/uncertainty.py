"""The standard deviation of a reflectance, propagated from the inputs as the inversion of its band goes.

In the symbols of `inversion`, with S the spherical albedo, c = (y - y') / f and t = 1 + S y', the reflectance of flat
ground is r = (c + y') / t. So, to first order,

    t dr = dc + (1 - r S) dy' - r y' dS

A perturbed aerosol changes c, y' and S by factors that are worked out in full at the table's wavelengths. They vary so
slowly from pixel to pixel that on flat ground a few rows share them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.buffers import padded_scratch
from avng_dask.kernels.inversion import (
    ALBEDO,
    BACKGROUND,
    DIRECT,
    GAIN,
    OFFSET,
    SURFACE,
    SURFACE_COORDINATE,
    Channels,
    albedo_coupling,
    as_scalars,
    between,
    water_airmass,
    water_coordinate,
    water_slope,
)
from avng_dask.kernels.jit import F, clamp, exp, filling_kernel
from avng_dask.kernels.scattering import DIRECT_SHARE, LOG_ALBEDO, LOG_PATH, LOG_TRANSMITTANCE, Table, interpolate
from avng_dask.kernels.terrain import FIRST_NODE, illumination_terms, relative_irradiance

# Under a perturbed aerosol, dc = c x BY_CONTRAST, dy' = y' x BY_BACKGROUND - offset x BY_OFFSET, and dS = BY_ALBEDO.
BY_CONTRAST, BY_BACKGROUND, BY_OFFSET, BY_ALBEDO, _FACTORS = range(5)
# Rows of `budget`. `fill_vapour_step` fills these for a row of pixels,
COORDINATE_STEP, MIDDLE_COORDINATE = range(2)
# and `variance_band` these for one band of it. The first four are dr on flat ground for a unit of each factor.
PER_CONTRAST, PER_BACKGROUND, PER_OFFSET, PER_ALBEDO, RADIANCE, FLAT, PER_IRRADIANCE, VARIANCE, BUDGET_ROWS = range(
    2, 11
)

SHARING_ROWS = 4
"""Rows of flat ground that share factors. Blocks start at multiples of it, so chunks cannot change the groups."""


class AerosolState(NamedTuple):
    """An aerosol model's table, the viewing geometry made for it, and the AOD (row, column) at 550 nm."""

    table: Table
    viewing: np.ndarray
    aod: np.ndarray

    def at(self, rows: np.ndarray) -> AerosolState:
        """At the `rows` (new row, column) that are given for each column."""
        columns = np.arange(rows.shape[1])
        viewing = np.ascontiguousarray(self.viewing[rows, :, columns].swapaxes(1, 2))
        return AerosolState(self.table, viewing, self.aod[rows, columns])


class Errors(NamedTuple):
    """One standard deviation of the sensor, the adjacency correction, the water vapour and the shade."""

    read_variance: np.ndarray
    shot_factor: np.ndarray
    """By band: the noise's variance is the first plus this x radiance, in the cube's own units."""
    calibration: np.ndarray
    """By band: a share of the radiance."""
    has_adjacency: bool
    adjacency_share: float
    """A share of the adjacency correction."""
    water_vapour: np.ndarray
    """(row, column): the column plus its error, in g cm-2."""
    shade_share: np.ndarray
    """(row, column): a share of the reflectance itself. It counts only on slopes."""


class InputUncertainties(NamedTuple):
    """The errors of the inversion's inputs. The aerosols and the illumination are perturbed by one deviation each."""

    errors: Errors
    aerosols: tuple[AerosolState, ...]
    illumination: np.ndarray | None


class Sensitivities(NamedTuple):
    """`InputUncertainties` as the kernels take them."""

    errors: Errors
    factors: np.ndarray
    """(aerosol, row, factor, node, column). On flat ground, each row serves SHARING_ROWS of the block's."""
    perturbed_slopes: np.ndarray
    """`illumination_terms` under each perturbed aerosol, and last for the perturbed slopes. Empty on flat ground."""


@filling_kernel
def _fill_factors(terms: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    """How the `other` aerosol's scattering terms change c, y' and S."""
    for y in range(len(terms)):
        for node in range(terms.shape[2]):
            for x in range(terms.shape[3]):
                dimming = exp(terms[y, LOG_TRANSMITTANCE, node, x] - other[y, LOG_TRANSMITTANCE, node, x])
                direct_ratio = terms[y, DIRECT_SHARE, node, x] / other[y, DIRECT_SHARE, node, x]
                out[y, BY_CONTRAST, node, x] = dimming * direct_ratio - F(1)
                out[y, BY_BACKGROUND, node, x] = dimming - F(1)
            for x in range(terms.shape[3]):
                more_path = exp(other[y, LOG_PATH, node, x] - terms[y, LOG_PATH, node, x]) - F(1)
                out[y, BY_OFFSET, node, x] = more_path * (F(1) + out[y, BY_BACKGROUND, node, x])
                out[y, BY_ALBEDO, node, x] = exp(other[y, LOG_ALBEDO, node, x]) - exp(terms[y, LOG_ALBEDO, node, x])


def _first_with_data(valid: np.ndarray) -> np.ndarray:
    """The first row with data in each group of SHARING_ROWS, by column. Other pixels have only a fill geometry."""
    groups = np.pad(valid, ((0, -len(valid) % SHARING_ROWS), (0, 0))).reshape(-1, SHARING_ROWS, valid.shape[1])
    return groups.argmax(axis=1) + SHARING_ROWS * np.arange(len(groups))[:, None]


def _factors_buffer(uncertainties: InputUncertainties, terms: np.ndarray) -> np.ndarray:
    rows, _, nodes, padded = terms.shape
    return padded_scratch("factors", len(uncertainties.aerosols), rows, _FACTORS, nodes, padded)


def flat_sensitivities(uncertainties: InputUncertainties, applied: AerosolState, valid: np.ndarray) -> Sensitivities:
    """For a block of flat ground that is corrected with the `applied` aerosol."""
    rows = _first_with_data(valid)
    terms = interpolate(*applied.at(rows), "shared terms")
    factors = _factors_buffer(uncertainties, terms)
    for aerosol, out in zip(uncertainties.aerosols, factors, strict=True):
        _fill_factors(terms, interpolate(*aerosol.at(rows), "other terms"), out)
    return Sensitivities(uncertainties.errors, factors, np.zeros((0, 0, 0, 0), np.float32))


def slope_sensitivities(uncertainties: InputUncertainties, terms: np.ndarray, slope_terms: np.ndarray) -> Sensitivities:
    """For a block of slopes that is corrected with these `terms` and `slope_terms`."""
    factors, perturbed_slopes = _factors_buffer(uncertainties, terms), []
    for aerosol, out in zip(uncertainties.aerosols, factors, strict=True):
        other = interpolate(*aerosol, "other terms")
        _fill_factors(terms, other, out)
        perturbed_slopes.append(
            illumination_terms(aerosol.table, other, aerosol.viewing, aerosol.aod, slope_terms[:, :FIRST_NODE])
        )
    turned = slope_terms.copy()
    turned[:, :FIRST_NODE] = uncertainties.illumination
    return Sensitivities(uncertainties.errors, factors, np.array([*perturbed_slopes, turned]))


@filling_kernel
def fill_vapour_step(
    sensitivities: Sensitivities, y: int, viewing: np.ndarray, aod: np.ndarray, work: np.ndarray, budget: np.ndarray
) -> None:
    """After `fill_gas_paths` for row `y`: the step in water coordinate that the vapour's error makes."""
    for x in range(len(aod)):
        coordinate = water_coordinate(sensitivities.errors.water_vapour[y, x] * water_airmass(viewing, aod, x))
        budget[COORDINATE_STEP, x] = coordinate - work[SURFACE_COORDINATE, x]
        budget[MIDDLE_COORDINATE, x] = F(0.5) * (coordinate + work[SURFACE_COORDINATE, x])


@filling_kernel
def variance_band(
    channels: Channels,
    band: int,
    sensitivities: Sensitivities,
    y: int,
    row: np.ndarray,
    work: np.ndarray,
    budget: np.ndarray,
    slope_terms: np.ndarray | None,
) -> None:
    """After `invert_band`: fills `budget[VARIANCE]` with the sum over sensor, adjacency, vapour, slope and aerosols."""
    radiance, errors = row[channels.source[band]], sensitivities.errors
    node, blend = channels.node[band], channels.blend[band]
    water, calibration = as_scalars(channels.water[band]), errors.calibration[band]
    read_variance, shot_factor = errors.read_variance[band], errors.shot_factor[band]
    width = budget.shape[1] if slope_terms is None else len(radiance)  # the slopes' arrays have no padding
    for x in range(len(radiance)):
        budget[RADIANCE, x] = radiance[x]
    for x in range(width):
        signal, gain, offset = budget[RADIANCE, x], work[GAIN, x], work[OFFSET, x]
        pixel, background, albedo = signal * gain - offset, work[BACKGROUND, x], work[ALBEDO, x]
        per_direct, per_coupling = F(1) / work[DIRECT, x], F(1) / albedo_coupling(albedo, background)
        per_contrast = (pixel - background) * per_direct * per_coupling
        flat = per_contrast + background * per_coupling
        with_background = (F(1) - flat * albedo) * per_coupling
        noise = read_variance + shot_factor * clamp(signal, 0, 1e30)
        brighter = gain * np.sqrt(noise + calibration * calibration * signal * signal)
        # A gain that is off is off for the background too, which noise is not.
        brighter_background = calibration * (background + offset) if errors.has_adjacency else brighter
        by_sensor = (brighter - brighter_background) * per_direct * per_coupling + with_background * brighter_background
        by_adjacency = F(errors.adjacency_share) * (pixel / albedo_coupling(albedo, pixel) - flat)
        budget[PER_CONTRAST, x], budget[PER_BACKGROUND, x] = per_contrast, with_background * background
        budget[PER_OFFSET, x], budget[PER_ALBEDO, x] = -with_background * offset, -flat * background * per_coupling
        budget[VARIANCE, x] = by_sensor * by_sensor + by_adjacency * by_adjacency
        if slope_terms is not None:
            budget[FLAT, x] = flat
    for x in range(width):
        deeper = water_slope(water, budget[MIDDLE_COORDINATE, x]) * budget[COORDINATE_STEP, x]
        by_vapour = deeper * (F(1) + F(0.5) * deeper) * (budget[PER_CONTRAST, x] + budget[PER_BACKGROUND, x])
        budget[VARIANCE, x] += by_vapour * by_vapour
    if slope_terms is not None:
        for x in range(width):
            coupling = albedo_coupling(work[ALBEDO, x], work[BACKGROUND, x])
            budget[PER_IRRADIANCE, x] = per_irradiance = F(1) / relative_irradiance(
                slope_terms, node, blend, x, work[BACKGROUND, x], coupling
            )
            turned = relative_irradiance(
                sensitivities.perturbed_slopes[-1, y], node, blend, x, work[BACKGROUND, x], coupling
            )
            by_slope = budget[FLAT, x] * (F(1) / turned - per_irradiance)
            by_shade = errors.shade_share[y, x] * work[SURFACE, x]
            budget[VARIANCE, x] *= per_irradiance * per_irradiance
            budget[VARIANCE, x] += by_slope * by_slope + by_shade * by_shade
    for aerosol in range(len(sensitivities.factors)):
        factors = sensitivities.factors[aerosol, y // SHARING_ROWS if slope_terms is None else y]
        for x in range(width):
            by_aerosol = budget[PER_CONTRAST, x] * between(factors, BY_CONTRAST, node, blend, x)
            by_aerosol += budget[PER_BACKGROUND, x] * between(factors, BY_BACKGROUND, node, blend, x)
            by_aerosol += budget[PER_OFFSET, x] * between(factors, BY_OFFSET, node, blend, x)
            by_aerosol += budget[PER_ALBEDO, x] * between(factors, BY_ALBEDO, node, blend, x)
            if slope_terms is not None:
                coupling = albedo_coupling(work[ALBEDO, x], work[BACKGROUND, x])
                other = relative_irradiance(
                    sensitivities.perturbed_slopes[aerosol, y], node, blend, x, work[BACKGROUND, x], coupling
                )
                by_aerosol = by_aerosol / other + budget[FLAT, x] * (F(1) / other - budget[PER_IRRADIANCE, x])
            budget[VARIANCE, x] += by_aerosol * by_aerosol
