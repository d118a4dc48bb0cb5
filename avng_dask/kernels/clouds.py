"""The cloud table at each pixel's own state and angles, and the fit of that state to a spectrum.

The fit is optimal estimation by Gauss-Newton steps. The surface is known only as a mixture of Gaussians, and it and the
atmosphere's errors are folded into the covariance of the measurement. Pixels come in tiles, (tile, field, pixel), that
are narrow enough for a tile's sums to stay in the cache.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.jit import F, clamp, exp, formula, kernel, log

# A pixel's angles: places on the table's axes, counted in nodes, and two factors of single scattering.
SUN, VIEW, AZIMUTH, SCATTERING, VIEW_AS_SUN, SLANT, ONCE, ANGLE_FIELDS = range(8)
# A state is the logs of optical depth and radius. A term comes as its value, then as its slope along each of them.
DEPTH, RADIUS = range(2)
BLACK, BOTH_WAYS, ALBEDO, TERMS = range(4)
VALUE, BY_DEPTH, BY_RADIUS, WITH_SLOPES = range(4)

# A pixel's measurement, by band: its reflectance, its independent variance, and two errors that all bands share.
REFLECTANCE, VARIANCE, FIRST_ERROR, SECOND_ERROR, MEASURED_FIELDS = range(5)
# A step's result, after the state: its covariance, the chi-square that is left, and -2 log of the evidence.
DEPTH_VARIANCE, RADIUS_VARIANCE, COVARIANCE, CHI_SQUARE, COST, STEP_FIELDS = range(2, 8)

_SURFACE_REACH = F(2)  # standard deviations


class Optics(NamedTuple):
    """The table in some bands. Its nodes are even in the logs of depth and radius."""

    first: np.ndarray
    """The state of the first node."""
    step: np.ndarray
    shapes: np.ndarray
    """(sun, view, azimuth, shape)"""
    weights: np.ndarray
    """(radius, depth, shape, band), with shapes in fours."""
    phase: np.ndarray
    """(radius, scattering angle, band)"""
    own_depth: np.ndarray
    """(radius, depth, band): the optical depth in that band."""
    transmittance: np.ndarray
    """(radius, depth, zenith, band)"""
    spherical_albedo: np.ndarray
    """(radius, depth, band)"""


@formula
def _split(place: float, nodes: int) -> tuple[int, float]:
    """The node below, and how far the place lies towards the next."""
    place = clamp(place, 0, nodes - 1)
    node = min(int(place), nodes - 2)
    return node, place - F(node)


@kernel
def shapes_at(shapes: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(tile, pixel, shape)"""
    out = np.zeros((len(angles), angles.shape[2], shapes.shape[3]), np.float32)
    for tile in range(len(angles)):
        for x in range(angles.shape[2]):
            sun, a = _split(angles[tile, SUN, x], shapes.shape[0])
            view, b = _split(angles[tile, VIEW, x], shapes.shape[1])
            turn, c = _split(angles[tile, AZIMUTH, x], shapes.shape[2])
            for corner in range(4):
                i, j = sun + corner // 2, view + corner % 2
                share = (a if corner // 2 else F(1) - a) * (b if corner % 2 else F(1) - b)
                for shape in range(shapes.shape[3]):
                    low = shapes[i, j, turn, shape]
                    out[tile, x, shape] += share * (low + c * (shapes[i, j, turn + 1, shape] - low))
    return out


@kernel
def cloud_terms(optics: Optics, angles: np.ndarray, shapes: np.ndarray, state: np.ndarray) -> np.ndarray:
    """(tile, term, value or slope, band, pixel). Over a surface A, a cloud is black + both_ways A/(1 - albedo A)."""
    weights, phase, own_depth, through = optics.weights, optics.phase, optics.own_depth, optics.transmittance
    radii, depths, count, bands = weights.shape
    width, albedo, per_step = angles.shape[2], optics.spherical_albedo, F(1) / optics.step
    out = np.empty((len(angles), TERMS, WITH_SLOPES, bands, width), np.float32)
    corners = np.empty((TERMS, 4, bands), np.float32)
    for tile in range(len(angles)):
        for x in range(width):
            depth, u = _split((state[tile, DEPTH, x] - optics.first[DEPTH]) * per_step[DEPTH], depths)
            radius, v = _split((state[tile, RADIUS, x] - optics.first[RADIUS]) * per_step[RADIUS], radii)
            angle, a = _split(angles[tile, SCATTERING, x], phase.shape[1])
            sun, b = _split(angles[tile, SUN, x], through.shape[2])
            view, c = _split(angles[tile, VIEW_AS_SUN, x], through.shape[2])
            slant, once = angles[tile, SLANT, x], angles[tile, ONCE, x]
            for corner in range(4):
                r, d = radius + corner // 2, depth + corner % 2
                for band in range(bands):
                    sharp = phase[r, angle, band] + a * (phase[r, angle + 1, band] - phase[r, angle, band])
                    corners[BLACK, corner, band] = sharp * once * (F(1) - exp(-slant * own_depth[r, d, band]))
                for shape in range(0, count, 4):
                    e, f = shapes[tile, x, shape], shapes[tile, x, shape + 1]
                    g, h = shapes[tile, x, shape + 2], shapes[tile, x, shape + 3]
                    for band in range(bands):
                        half = e * weights[r, d, shape, band] + f * weights[r, d, shape + 1, band]
                        half += g * weights[r, d, shape + 2, band] + h * weights[r, d, shape + 3, band]
                        corners[BLACK, corner, band] += half
                for band in range(bands):
                    down = through[r, d, sun, band] + b * (through[r, d, sun + 1, band] - through[r, d, sun, band])
                    up = through[r, d, view, band] + c * (through[r, d, view + 1, band] - through[r, d, view, band])
                    corners[BOTH_WAYS, corner, band] = down * up
                    corners[ALBEDO, corner, band] = albedo[r, d, band]
            for term in range(TERMS):
                for band in range(bands):
                    first, second = corners[term, 0, band], corners[term, 2, band]
                    first_rise, second_rise = corners[term, 1, band] - first, corners[term, 3, band] - second
                    small, large = first + u * first_rise, second + u * second_rise
                    out[tile, term, VALUE, band, x] = small + v * (large - small)
                    out[tile, term, BY_DEPTH, band, x] = (first_rise + v * (second_rise - first_rise)) * per_step[DEPTH]
                    out[tile, term, BY_RADIUS, band, x] = (large - small) * per_step[RADIUS]
    return out


class Prior(NamedTuple):
    """Of the cloud's state, of the calibration, and of the surface: a mixture of Gaussians."""

    state: np.ndarray
    precision: np.ndarray
    gain_covariance: np.ndarray
    """(band, band): of errors that are shares of the reflectance."""
    shares: np.ndarray
    """By component of the mixture, as are the next two."""
    means: np.ndarray
    covariances: np.ndarray


@kernel
def _errors(measured: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """The lower half of the measurement's covariance, without the surface's part."""
    bands, width = measured.shape[1:]
    for band in range(bands):
        for other in range(band + 1):
            gain = gains[band, other]
            for x in range(width):
                atmospheric = measured[FIRST_ERROR, band, x] * measured[FIRST_ERROR, other, x]
                atmospheric += measured[SECOND_ERROR, band, x] * measured[SECOND_ERROR, other, x]
                out[band, other, x] = (
                    atmospheric + gain * measured[REFLECTANCE, band, x] * measured[REFLECTANCE, other, x]
                )
        for x in range(width):
            out[band, band, x] += measured[VARIANCE, band, x]


@kernel
def _linearise(
    terms: np.ndarray,
    measured: np.ndarray,
    errors: np.ndarray,
    mean: np.ndarray,
    surface: np.ndarray,
    system: np.ndarray,
) -> None:
    """Fills `system`: a row for each band with the covariance, then the residual and the slopes by depth and radius."""
    bands, width = measured.shape[1:]
    response = np.empty((bands, width), np.float32)
    for band in range(bands):
        typical, reach = mean[band], _SURFACE_REACH * np.sqrt(surface[band, band])
        low, high = max(typical - reach, F(0)), min(typical + reach, F(1))
        for x in range(width):
            both_ways, albedo = terms[BOTH_WAYS, VALUE, band, x], terms[ALBEDO, VALUE, band, x]
            added, bounces = (
                measured[REFLECTANCE, band, x] - terms[BLACK, VALUE, band, x],
                F(1) / (F(1) - albedo * typical),
            )
            implied = clamp(added / clamp(both_ways + albedo * added, 1e-6, 2), low, high)
            effective = implied / (F(1) - albedo * implied)
            # The secant from the typical surface to the one that the pixel implies is exact, as a tangent is not.
            response[band, x] = both_ways * bounces * (F(1) + albedo * effective)
            system[bands, band, x] = added - both_ways * typical * bounces
            system[bands + BY_DEPTH, band, x] = effective
        for slope in (BY_RADIUS, BY_DEPTH):
            for x in range(width):
                effective = system[bands + BY_DEPTH, band, x]
                coupled = terms[BOTH_WAYS, VALUE, band, x] * terms[ALBEDO, slope, band, x] * effective
                from_surface = (terms[BOTH_WAYS, slope, band, x] + coupled) * effective
                system[bands + slope, band, x] = terms[BLACK, slope, band, x] + from_surface
        for other in range(band + 1):
            shared = surface[band, other]
            for x in range(width):
                system[band, other, x] = errors[band, other, x] + shared * response[band, x] * response[other, x]


@kernel
def _whiten(system: np.ndarray, log_determinant: np.ndarray) -> None:
    """Cholesky's factoring, in place. It leaves the rows under the covariance as standard deviates."""
    rows, bands, width = system.shape
    sums, scale = np.empty(width, np.float32), np.empty(width, np.float32)
    log_determinant[:] = 0
    for band in range(bands):
        for row in range(band, rows):
            for x in range(width):
                sums[x] = system[row, band, x]
            for k in range(0, band - 3, 4):  # in fours, since entering a loop costs as much as running it
                for x in range(width):
                    half = system[row, k, x] * system[band, k, x] + system[row, k + 1, x] * system[band, k + 1, x]
                    half += system[row, k + 2, x] * system[band, k + 2, x]
                    sums[x] -= half + system[row, k + 3, x] * system[band, k + 3, x]
            for k in range(band - band % 4, band):
                for x in range(width):
                    sums[x] -= system[row, k, x] * system[band, k, x]
            if row == band:
                for x in range(width):
                    variance = clamp(sums[x], 1e-9, 1e9)
                    scale[x] = F(1) / np.sqrt(variance)
                    log_determinant[x] += log(variance)
            for x in range(width):
                system[row, band, x] = sums[x] * scale[x]


@formula
def _dot(system: np.ndarray, first: int, second: int, out: np.ndarray) -> None:
    out[:] = 0
    for band in range(system.shape[1]):
        for x in range(len(out)):
            out[x] += system[first, band, x] * system[second, band, x]


@kernel
def _solve(prior: Prior, system: np.ndarray, log_determinant: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
    """The step for one surface component, from its whitened `system`."""
    bands, width = system.shape[1:]
    products = np.empty((WITH_SLOPES, WITH_SLOPES, width), np.float32)
    for first in range(WITH_SLOPES):
        for second in range(first + 1):
            _dot(system, bands + first, bands + second, products[first, second])
    depth_weight, radius_weight = prior.precision[DEPTH], prior.precision[RADIUS]
    usual_depth, usual_radius = prior.state[DEPTH], prior.state[RADIUS]
    for x in range(width):
        depth_off, radius_off = usual_depth - state[DEPTH, x], usual_radius - state[RADIUS, x]
        depth_pull = products[BY_DEPTH, VALUE, x] + depth_weight * depth_off
        radius_pull = products[BY_RADIUS, VALUE, x] + radius_weight * radius_off
        a, b = products[BY_DEPTH, BY_DEPTH, x] + depth_weight, products[BY_RADIUS, BY_DEPTH, x]
        c = products[BY_RADIUS, BY_RADIUS, x] + radius_weight
        determinant = clamp(a * c - b * b, 1e-9, 1e30)
        depth_step = (c * depth_pull - b * radius_pull) / determinant
        radius_step = (a * radius_pull - b * depth_pull) / determinant
        here = products[VALUE, VALUE, x] + depth_weight * depth_off**2 + radius_weight * radius_off**2
        left = here - depth_step * depth_pull - radius_step * radius_pull
        out[DEPTH, x], out[RADIUS, x] = state[DEPTH, x] + depth_step, state[RADIUS, x] + radius_step
        out[DEPTH_VARIANCE, x], out[RADIUS_VARIANCE, x] = c / determinant, a / determinant
        out[COVARIANCE, x], out[CHI_SQUARE, x] = -b / determinant, left
        out[COST, x] = left + log_determinant[x] + log(determinant / (depth_weight * radius_weight))


@kernel
def _weigh(shares: np.ndarray, steps: np.ndarray, chances: np.ndarray, out: np.ndarray) -> None:
    """The mean of the surface components' `steps` by their evidence. How far they disagree adds to the covariance."""
    surfaces, width = chances.shape
    least, total = steps[0, COST].copy(), np.zeros(width, np.float32)
    for surface in range(surfaces):
        for x in range(width):
            least[x] = min(least[x], steps[surface, COST, x])
    for surface in range(surfaces):
        for x in range(width):
            chances[surface, x] = shares[surface] * exp(F(0.5) * max(least[x] - steps[surface, COST, x], F(-100)))
            total[x] += chances[surface, x]
    out[:] = 0
    for surface in range(surfaces):
        for x in range(width):
            chances[surface, x] /= total[x]
        for field in range(COST):
            for x in range(width):
                out[field, x] += chances[surface, x] * steps[surface, field, x]
    for surface in range(surfaces):
        for x in range(width):
            depth, radius = steps[surface, DEPTH, x] - out[DEPTH, x], steps[surface, RADIUS, x] - out[RADIUS, x]
            out[DEPTH_VARIANCE, x] += chances[surface, x] * depth * depth
            out[RADIUS_VARIANCE, x] += chances[surface, x] * radius * radius
            out[COVARIANCE, x] += chances[surface, x] * depth * radius
    for x in range(width):
        out[COST, x] = least[x] - F(2) * log(total[x])


@kernel
def gauss_newton_step(
    prior: Prior, terms: np.ndarray, measured: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step's result (tile, field, pixel) and each surface's probability, from `cloud_terms` at `state`."""
    (tiles, _, bands, width), surfaces = measured.shape, len(prior.shares)
    out, chances = np.empty((tiles, STEP_FIELDS, width), np.float32), np.empty((tiles, surfaces, width), np.float32)
    system, steps = (
        np.empty((bands + WITH_SLOPES, bands, width), np.float32),
        np.empty((surfaces, STEP_FIELDS, width), np.float32),
    )
    errors, log_determinant = np.empty((bands, bands, width), np.float32), np.empty(width, np.float32)
    for tile in range(tiles):
        _errors(measured[tile], prior.gain_covariance, errors)
        for surface in range(surfaces):
            _linearise(terms[tile], measured[tile], errors, prior.means[surface], prior.covariances[surface], system)
            _whiten(system, log_determinant)
            _solve(prior, system, log_determinant, state[tile], steps[surface])
        _weigh(prior.shares, steps, chances[tile], out[tile])
    return out, chances


@kernel
def nearest_in_angle(library: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The entry of `library` (entry, band; rows of length 1) nearest in angle to each of `spectra` (chapter 8)."""
    tiles, bands, width = spectra.shape
    nearest = np.zeros((tiles, width), np.int64)
    best, product = np.empty(width), np.empty(width)  # cosines so near 1 need double precision
    for tile in range(tiles):
        best[:] = -np.inf
        for entry in range(len(library)):
            product[:] = 0
            for band in range(bands):
                for x in range(width):
                    product[x] += library[entry, band] * spectra[tile, band, x]
            for x in range(width):
                nearest[tile, x] = entry if product[x] > best[x] else nearest[tile, x]
                best[x] = max(product[x], best[x])
    return nearest
