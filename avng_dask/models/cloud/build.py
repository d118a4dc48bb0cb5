"""Makes the cloud table: droplets by Mie theory, a layer of them by DISORT, and the compression of the results.

There is one job for each wavelength and radius. Only `avng lut build` needs this module.
"""

from __future__ import annotations

import importlib.util
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import roots_legendre

from avng_dask.atmosphere import gas
from avng_dask.errors import AvngError
from avng_dask.models.cloud import table as grid
from avng_dask.models.cloud.table import SCATTERING_ANGLES, CloudTable, phase_at, scattering_cosine

EFFECTIVE_VARIANCE = 0.1
"""Of the gamma distribution of radii, n(r) ~ r**(1/v - 3) exp(-r / (v r_eff))."""

_SPAN = (0.15, 3.0)  # in effective radii; it holds all but 0.001% of the droplets' area
_SIZES = 1500  # fewer leave the resonances of single spheres in the mean
_MOMENTS = 129

STREAMS = 64

_SPARE_MODES = 5  # a beam drives azimuthal modes up to the number of streams times the sine of its zenith angle
_MOST_ALBEDO = 1 - 1e-7  # the solver cannot do without absorption

_PACKAGES = ("miepython", "PythonicDISORT")


class Droplets(NamedTuple):
    """Single scattering by a population of droplets."""

    extinction: float
    """Efficiency: the cross-section over the geometric one."""
    albedo: float
    moments: np.ndarray
    """Of the phase function in Legendre polynomials, unweighted: the first is 1 and the second the asymmetry."""
    phase: np.ndarray
    """At `SCATTERING_ANGLES`; its mean over the sphere is 1."""


def water_index(wavelength_nm: float) -> complex:
    """Segelstein (1981)."""
    spectra = gas.fine_spectra()
    real = np.interp(wavelength_nm, spectra["liquid_wavelength"], spectra["liquid_index"])
    wavelength_cm = 1e-7 * wavelength_nm
    return complex(real, -gas.liquid_water_absorption(np.array(wavelength_nm)) * wavelength_cm / (4 * np.pi))


def gamma_droplets(wavelength_nm: float, radius_um: float) -> Droplets:
    radii = radius_um * np.linspace(*_SPAN, _SIZES)
    numbers = (radii / radius_um) ** (1 / EFFECTIVE_VARIANCE - 3) * np.exp(-radii / (radius_um * EFFECTIVE_VARIANCE))
    return mean_of_spheres(water_index(wavelength_nm), 2000 * np.pi * radii / wavelength_nm, numbers)


def mean_of_spheres(index: complex, sizes: np.ndarray, numbers: np.ndarray) -> Droplets:
    """Mie scattering by so many `numbers` of spheres, whose `sizes` are ascending circumferences in wavelengths."""
    electric, magnetic = _series(index, sizes)
    order = np.arange(1, electric.shape[1] + 1)
    extinction = numbers @ (electric + magnetic).real @ (2 * order + 1)
    scattering = numbers @ (abs(electric) ** 2 + abs(magnetic) ** 2) @ (2 * order + 1)

    # The intensity is a polynomial of twice the last order, so these nodes give its moments exactly.
    nodes, weights = roots_legendre(len(order) + _MOMENTS)
    pi, tau = _angular_functions(len(order), np.concatenate([nodes, np.cos(np.radians(SCATTERING_ANGLES))]))
    weight = (2 * order + 1) / (order * (order + 1))
    # The sum and the difference of the two amplitudes each need one product, and their squares add up alike.
    halves = ((electric + magnetic) * weight, pi + tau), ((electric - magnetic) * weight, pi - tau)
    intensity = sum(numbers @ ((part.real @ shape) ** 2 + (part.imag @ shape) ** 2) for part, shape in halves)
    at_nodes, phase = np.split(intensity / (2 * scattering), [len(nodes)])
    moments = (weights * at_nodes) @ np.polynomial.legendre.legvander(nodes, _MOMENTS - 1)
    return Droplets(2 * extinction / (numbers @ sizes**2), scattering / extinction, moments / moments[0], phase)


def _series(index: complex, sizes: np.ndarray) -> np.ndarray:
    """The coefficients a and b, as (2, sphere, order)."""
    import miepython

    each = [miepython.coefficients(index, float(size)) for size in sizes]
    series = np.zeros((2, len(sizes), each[-1].shape[1]), complex)
    for sphere, terms in enumerate(each):
        series[:, sphere, : terms.shape[1]] = terms
    return series


def _angular_functions(orders: int, cosine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mie's pi and tau, as (order, angle), by upward recurrence."""
    pi = np.zeros((orders + 1, len(cosine)))
    pi[1] = 1
    for n in range(2, orders + 1):
        pi[n] = ((2 * n - 1) * cosine * pi[n - 1] - n * pi[n - 2]) / (n - 1)
    order = np.arange(1, orders + 1)[:, None]
    return pi[1:], order * cosine * pi[1:] - (order + 1) * pi[:-1]


class Diffuse(NamedTuple):
    transmittance: np.ndarray
    """Of a beam's flux, direct and scattered, by zenith angle."""
    spherical_albedo: float


def disort_reflectance(
    droplets: Droplets, depth: float, sun_zeniths: np.ndarray, view_zenith: float, azimuths: np.ndarray
) -> np.ndarray:
    """Reflectance (sun, azimuth) of a layer whose `depth` is at the droplets' own wavelength.

    `azimuths` run evenly from 0 to 180 degrees. PythonicDISORT gives radiance at its quadrature angles alone, and its
    polynomial between them is wrong near the zenith. So the beam comes in along the view, which reciprocity allows.
    Single scattering, which holds all that is sharp, is taken out before the rest is interpolated, and is put back from
    the whole phase function (Nakajima and Tanaka's TMS).
    """
    view_cosine, peak = math.cos(math.radians(view_zenith)), _forward_peak(droplets)
    modes = min(math.ceil(STREAMS * math.sin(math.radians(view_zenith))) + _SPARE_MODES, STREAMS) if view_zenith else 1
    cosines, *_, radiance = _solve(droplets, depth, view_cosine, 1.0, NFourier=modes)
    zeniths = np.degrees(np.arccos(cosines[: STREAMS // 2]))
    at_nodes = np.pi / view_cosine * radiance(0.0, np.radians(180 - azimuths))[: STREAMS // 2]

    def once_scattered(phase: np.ndarray, zenith: np.ndarray) -> np.ndarray:
        cosine, kept = np.cos(np.radians(zenith))[:, None], 1 - droplets.albedo * peak
        met = -np.expm1(-kept * depth * (1 / cosine + 1 / view_cosine))
        return droplets.albedo / kept * phase * met / (4 * (cosine + view_cosine))

    truncated = (2 * np.arange(STREAMS) + 1) * (droplets.moments[:STREAMS] - peak)
    phase = np.polynomial.legendre.legval(scattering_cosine(zeniths[:, None], view_zenith, azimuths), truncated)
    multiple = at_nodes - once_scattered(phase, zeniths)
    # Through the zenith, an azimuth carries on as its opposite.
    order = np.argsort(signed := np.concatenate([zeniths, -zeniths]))
    smooth = CubicSpline(signed[order], np.concatenate([multiple, multiple[:, ::-1]])[order])(sun_zeniths)
    return smooth + once_scattered(phase_at(droplets.phase, sun_zeniths[:, None], view_zenith, azimuths), sun_zeniths)


def diffuse(droplets: Droplets, depth: float, zeniths: np.ndarray) -> Diffuse:
    """By reciprocity, the radiance under a layer that is lit evenly is the transmittance of a beam from that angle."""
    cosines, upward_flux, _, mean_radiance = _solve(droplets, depth, 1.0, 0.0, b_neg=1.0, only_flux=True)[:4]
    below = mean_radiance(depth)[STREAMS // 2 :]
    order = np.argsort(cosines[: STREAMS // 2])
    transmittance = CubicSpline(cosines[order], below[order])(np.cos(np.radians(zeniths)))
    return Diffuse(transmittance.clip(0, 1), float(upward_flux(0.0)) / np.pi)


def _forward_peak(droplets: Droplets) -> float:
    """The share of scattered light that delta-M counts as unscattered."""
    return max(float(droplets.moments[STREAMS]), 0.0)


def _solve(droplets: Droplets, depth: float, beam_cosine: float, beam: float, **options: Any) -> tuple[Any, ...]:
    from PythonicDISORT import pydisort

    albedo, peak = min(droplets.albedo, _MOST_ALBEDO), _forward_peak(droplets)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some delta-scaled")  # of an albedo near 1, as a cloud's is
        return pydisort(depth, albedo, STREAMS, droplets.moments, beam_cosine, beam, 0.0, f_arr=peak, **options)


class Node(NamedTuple):
    wavelength_nm: float
    radius_um: float

    @property
    def description(self) -> str:
        """All that its result depends on, so that a build never resumes from another design's runs."""
        axes = grid.DEPTHS, grid.SUN_ZENITHS, grid.VIEW_ZENITHS, grid.AZIMUTHS, grid.SCATTERING_ANGLES
        design = EFFECTIVE_VARIANCE, STREAMS, [axis.tolist() for axis in axes]
        return f"cloud {self.wavelength_nm:g} {self.radius_um:g} {design}"


NODES = [Node(*map(float, node)) for node in itertools.product(grid.WAVELENGTHS_NM, grid.RADII_UM)]

_RESULT = np.dtype(
    [
        ("extinction", float),
        ("phase", float, grid.SCATTERING_ANGLES.shape),
        ("reflectance", "f4", (len(grid.DEPTHS), len(grid.SUN_ZENITHS), len(grid.VIEW_ZENITHS), len(grid.AZIMUTHS))),
        ("transmittance", float, (len(grid.DEPTHS), len(grid.SUN_ZENITHS))),
        ("spherical_albedo", float, grid.DEPTHS.shape),
    ]
)


def check_solvers() -> None:
    if missing := [name for name in _PACKAGES if importlib.util.find_spec(name) is None]:
        raise AvngError(f"a cloud table needs {' and '.join(missing)}: pip install 'avng-dask[lut]'")


def solve_node(node: Node) -> np.ndarray:
    """One record of `_RESULT`."""
    check_solvers()  # a worker may lack what its client has
    drops, result = gamma_droplets(*node), np.zeros((), _RESULT)
    result["extinction"], result["phase"] = drops.extinction, drops.albedo * drops.phase
    for d, depth in enumerate(grid.DEPTHS):
        result["transmittance"][d], result["spherical_albedo"][d] = diffuse(drops, depth, grid.SUN_ZENITHS)
        for v, view in enumerate(grid.VIEW_ZENITHS):
            result["reflectance"][d, :, v] = disort_reflectance(drops, depth, grid.SUN_ZENITHS, view, grid.AZIMUTHS)
    return result


def jobs() -> dict[str, Callable[[], np.ndarray]]:
    return {node.description: partial(solve_node, node) for node in NODES}


def assemble(results: Mapping[str, np.ndarray]) -> CloudTable:
    """The sharp part of the reflectance is left to the phase function, and the rest is cut to its leading shapes."""
    solved = np.array([results[node.description] for node in NODES]).reshape(
        len(grid.WAVELENGTHS_NM), len(grid.RADII_UM)
    )
    sun, view, azimuth = np.meshgrid(grid.SUN_ZENITHS, grid.VIEW_ZENITHS, grid.AZIMUTHS, indexing="ij")
    phase = phase_at(solved["phase"], sun, view, azimuth)
    sharp = phase[:, :, None] * grid.once_scattered(grid.DEPTHS[:, None, None, None], sun, view)
    smooth = (solved["reflectance"] - sharp).reshape(-1, sun.size)
    # Dim clouds count for as much as bright ones.
    brightness = solved["reflectance"].reshape(smooth.shape).mean(axis=1, keepdims=True)
    shapes = np.linalg.svd(smooth / brightness, full_matrices=False)[2][: grid.SHAPES]
    fields = (
        solved["extinction"],
        solved["phase"],
        shapes.T.reshape(*sun.shape, grid.SHAPES),
        (smooth @ shapes.T).reshape(*solved.shape, len(grid.DEPTHS), grid.SHAPES),
        solved["transmittance"],
        solved["spherical_albedo"],
    )
    return CloudTable(*(field.astype(np.float32) for field in fields))
