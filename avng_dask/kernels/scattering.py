"""Interpolates the 6S table for rows of pixels.

Single scattering and optical depths are computed outright. What 6S adds to them is smooth, and is
interpolated by a polynomial fitted to the table's nodes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.buffers import padded_scratch, zero_padded_scratch
from avng_dask.kernels.jit import F, clamp, exp, filling_kernel, formula, log, step

# The polynomials, and the results. 6S interpolates wavelength in logarithms, so we do.
PATH, DOWN, UP, ALBEDO = range(4)
LOG_PATH, LOG_TRANSMITTANCE, LOG_ALBEDO, DRY_SHARE, DIRECT_SHARE, RESULTS = range(6)

# Where each axis's functions start among the basis rows.
SUN_BASIS, AOD_BASIS, GROUND_BASIS, HEIGHT_BASIS, VIEW_BASIS, BASIS_ROWS = 0, 5, 10, 15, 20, 27
BASIS_STARTS = (SUN_BASIS, AOD_BASIS, GROUND_BASIS, HEIGHT_BASIS, VIEW_BASIS)
VIEW_DEGREES = (0, 1, 2, 2, 3, 3, 4)
TERM_GROUP = 8
_POLYNOMIALS = 4

_AOD_SPAN = F(2 / np.log(3))  # takes log(1 + AOD) from 0..2 onto -1..1
_HIGH_AOD = 0.03  # of the free troposphere and the stratosphere, which is mixed like the air

# Rough shares of scattered light, which only scale the polynomials so that they stay flat.
_FORWARD_PEAK = F(0.3)  # goes so nearly forward that it stays in the beam
_AEROSOL_TURNED_BACK, _AIR_TURNED_BACK = F(0.15), F(0.5)
_LEAST_DEPTH = F(0.002)  # 6S prints four decimals, so smaller depths must not magnify its rounding


class Table(NamedTuple):
    """The 6S table of one aerosol model, as polynomials.

    The last axis of the first four fields is the node wavelength. Extinction is relative to 550 nm, and the albedo is
    that of single scattering. Terms come in groups that share a `quantity`: PATH, DOWN, UP or ALBEDO.
    """

    rayleigh_depth: np.ndarray
    aerosol_extinction: np.ndarray
    aerosol_albedo: np.ndarray
    coefficients: np.ndarray
    phase: np.ndarray
    """(node wavelength, scattering angle in whole degrees)"""
    factors: np.ndarray
    """(term, 5) basis rows whose product is the term"""
    quantity: np.ndarray


@formula
def rayleigh_phase(cosine: float) -> float:
    """Mishra et al. (2019) eq. 13, with air's depolarisation factor of 0.0279."""
    return F(0.7603) + F(0.7191) * cosine * cosine


@formula
def phase_at(phase: np.ndarray, angle: float) -> float:
    """A phase function that is tabulated by whole degrees, at a scattering angle in degrees."""
    whole = np.uint32(angle)
    return phase[whole] + (phase[whole + np.uint32(1)] - phase[whole]) * (angle - F(whole))


@step
def _fill_basis(viewing: np.ndarray, aod: np.ndarray, basis: np.ndarray) -> None:
    """Legendre polynomials along four axes, and Zernike polynomials over the disc of view directions."""
    for x in range(len(aod)):
        basis[AOD_BASIS + 1, x] = log(F(1) + aod[x]) * _AOD_SPAN - F(1)
    for field, first in ((at.SUN, SUN_BASIS), (at.GROUND, GROUND_BASIS), (at.HEIGHT, HEIGHT_BASIS)):
        for x in range(len(aod)):
            basis[first + 1, x] = viewing[field, x]
    for first in (SUN_BASIS, AOD_BASIS, GROUND_BASIS, HEIGHT_BASIS):
        for x in range(len(aod)):
            v = basis[first + 1, x]
            basis[first, x] = F(1)
            basis[first + 2, x] = F(1.5) * v * v - F(0.5)
            basis[first + 3, x] = v * (F(2.5) * v * v - F(1.5))
            basis[first + 4, x] = F(0.375) + v * v * (F(4.375) * v * v - F(3.75))
    for x in range(len(aod)):
        along, square = viewing[at.VIEW_ALONG, x], viewing[at.VIEW_SQUARE, x]
        basis[VIEW_BASIS, x] = F(1)
        basis[VIEW_BASIS + 1, x] = along
        basis[VIEW_BASIS + 2, x] = F(2) * square - F(1)
        basis[VIEW_BASIS + 3, x] = F(2) * along * along - square
    for x in range(len(aod)):
        along, square = viewing[at.VIEW_ALONG, x], viewing[at.VIEW_SQUARE, x]
        basis[VIEW_BASIS + 4, x] = along * (F(3) * square - F(2))
        basis[VIEW_BASIS + 5, x] = along * (F(4) * along * along - F(3) * square)
        basis[VIEW_BASIS + 6, x] = F(6) * square * (square - F(1)) + F(1)


@step
def _fill_polynomials(table: Table, basis: np.ndarray, terms: np.ndarray, sums: np.ndarray) -> None:
    """Adds each term, times its coefficient, to `sums` (quantity, node, column)."""
    for first in range(0, len(table.factors), TERM_GROUP):
        for member in range(TERM_GROUP):
            rows = table.factors[first + member]
            i, j, k, m, n = rows[0], rows[1], rows[2], rows[3], rows[4]
            for x in range(basis.shape[1]):
                terms[member, x] = basis[i, x] * basis[j, x] * basis[k, x] * basis[m, x] * basis[n, x]
        quantity = table.quantity[first]
        for node in range(len(table.rayleigh_depth)):
            w = table.coefficients[first : first + TERM_GROUP, node]
            a, b, c, d, e, f, g, h = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            for x in range(basis.shape[1]):
                half = sums[quantity, node, x] + a * terms[0, x] + b * terms[1, x] + c * terms[2, x] + d * terms[3, x]
                sums[quantity, node, x] = half + e * terms[4, x] + f * terms[5, x] + g * terms[6, x] + h * terms[7, x]


@step
def _fill_results(
    table: Table, viewing: np.ndarray, aod: np.ndarray, smooth: np.ndarray, work: np.ndarray, result: np.ndarray
) -> None:
    """The terms of eq. 1 for one row: single scattering, and the rest as the `smooth` polynomials scale it."""
    width, phase, sun_airmass, view_airmass = len(aod), work[0], work[1], work[2]
    for x in range(width):
        sun_airmass[x], view_airmass[x] = F(1) / viewing[at.SUN_COSINE, x], F(1) / viewing[at.VIEW_COSINE, x]
    for node in range(len(table.rayleigh_depth)):
        rayleigh, extinction = table.rayleigh_depth[node], table.aerosol_extinction[node]
        albedo, phase_function = table.aerosol_albedo[node], table.phase[node]
        out_of_beam = F(1) - _FORWARD_PEAK * albedo
        lost = F(1) - albedo + _AEROSOL_TURNED_BACK * albedo
        for x in range(width):
            phase[x] = phase_at(phase_function, viewing[at.SCATTERING_ANGLE, x])
        for x in range(width):
            air, aerosol = rayleigh * viewing[at.PRESSURE, x], extinction * aod[x]
            air_below, aerosol_below = air * viewing[at.AIR_BELOW, x], aerosol * viewing[at.AEROSOL_BELOW, x]
            down, up = sun_airmass[x], view_airmass[x]
            below = air_below + out_of_beam * aerosol_below
            above = (air + out_of_beam * aerosol - below) * down
            slant = below * (down + up) + F(0.01)
            by_air = air_below * rayleigh_phase(viewing[at.SCATTERING_COSINE, x])
            single = by_air + albedo * aerosol_below * phase[x]
            by_high_aerosol = albedo * extinction * clamp(aod[x], 0, _HIGH_AOD) * phase[x]
            result[DRY_SHARE, node, x] = clamp(viewing[at.DRY_AIR, x] * (by_air + by_high_aerosol) / single, 0, 1)
            single *= F(0.25) * up * exp(-above) * (F(1) - exp(-slant)) / slant
            # Light that is scattered twice needs scatterers in the column, and then below the sensor.
            first = air + F(0.5) * albedo * aerosol + F(0.02)
            second = air_below + F(0.5) * albedo * aerosol_below + F(0.003) * viewing[at.AIR_BELOW, x]
            multiple = first * second / ((F(1) + F(0.7) * above) * (F(1) + F(0.5) * slant))
            path = down * (single + multiple * smooth[PATH, node, x])
            result[LOG_PATH, node, x] = log(path if path > F(1e-7) else F(1e-7))
        for x in range(width):
            air, aerosol = rayleigh * viewing[at.PRESSURE, x], extinction * aod[x]
            air_below, aerosol_below = air * viewing[at.AIR_BELOW, x], aerosol * viewing[at.AEROSOL_BELOW, x]
            down = (_AIR_TURNED_BACK * air + lost * aerosol + _LEAST_DEPTH) * smooth[DOWN, node, x]
            up = (_AIR_TURNED_BACK * air_below + lost * aerosol_below + _LEAST_DEPTH) * smooth[UP, node, x]
            result[LOG_TRANSMITTANCE, node, x] = -(down * sun_airmass[x] + up * view_airmass[x])
            result[DIRECT_SHARE, node, x] = exp(clamp((up - air_below - aerosol_below) * view_airmass[x], -3, 0))
        for x in range(width):
            turned_back = (
                rayleigh * viewing[at.PRESSURE, x] + F(2) * _AEROSOL_TURNED_BACK * albedo * extinction * aod[x]
            )
            spherical = (turned_back + _LEAST_DEPTH) * smooth[ALBEDO, node, x]
            result[LOG_ALBEDO, node, x] = log(spherical if spherical > F(1e-6) else F(1e-6))


@filling_kernel
def _interpolate(
    table: Table,
    viewing: np.ndarray,
    aod: np.ndarray,
    basis: np.ndarray,
    work: np.ndarray,
    smooth: np.ndarray,
    out: np.ndarray,
) -> None:
    for y in range(len(aod)):
        _fill_basis(viewing[y], aod[y], basis)
        for quantity in range(_POLYNOMIALS):
            for node in range(smooth.shape[1]):
                for x in range(smooth.shape[2]):
                    smooth[quantity, node, x] = 0
        _fill_polynomials(table, basis, work, smooth)
        _fill_results(table, viewing[y], aod[y], smooth, work, out[y])


def interpolate(table: Table, viewing: np.ndarray, aod: np.ndarray, buffer: str = "terms") -> np.ndarray:
    """The scattering terms of eq. 1, as (row, result, node wavelength, column), for an `aod` (row, column) at 550 nm.

    The results are the logs of path reflectance, T(sun) T(view) and spherical albedo; the share of the path reflectance
    that turns back before it meets any water vapour; and the share of T(view) that comes straight from the pixel. They
    lie in the `padded_scratch` of the name `buffer`.
    """
    nodes, width = len(table.rayleigh_depth), aod.shape[1]
    basis = zero_padded_scratch("basis", BASIS_ROWS, width)
    out = zero_padded_scratch(buffer, len(aod), RESULTS, nodes, width)
    work, smooth = padded_scratch("products", TERM_GROUP, width), padded_scratch("smooth", _POLYNOMIALS, nodes, width)
    _interpolate(table, viewing, aod, basis, work, smooth, out)
    return out


def interpolate_row(table: Table, viewing: np.ndarray, aod: np.ndarray) -> np.ndarray:
    """`interpolate` for one row, as (result, node wavelength, column), in memory of its own."""
    return interpolate(table, viewing[None], aod[None], "row terms")[0, ..., : len(aod)].copy()


def basis_functions(table: Table, viewing: np.ndarray, aod: np.ndarray) -> np.ndarray:
    """(basis row, column): the functions whose products are the polynomials' terms."""
    interpolate_row(table, viewing, aod)
    return padded_scratch("basis", BASIS_ROWS, len(aod))[:, : len(aod)].copy()
