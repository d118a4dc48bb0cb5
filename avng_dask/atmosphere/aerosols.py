"""Aerosol types and their mixtures: from a table's 6S runs to the polynomials that the scattering kernel evaluates."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, get_args

import numpy as np
from numpy.polynomial.legendre import legvander

from avng_dask.atmosphere.geometry import MAX_SCALE_HEIGHT_KM, MIN_SCALE_HEIGHT_KM, Geometry, viewing_array
from avng_dask.atmosphere.sixs import USUAL_SCALE_HEIGHT_KM
from avng_dask.atmosphere.table import PHASE_ANGLES, WAVELENGTHS_NM, ScatteringTable
from avng_dask.kernels import scattering
from avng_dask.kernels.scattering import Table
from avng_dask.science import AerosolName

_SCALE_HEIGHT_DEGREE = 2
_REFERENCE_NODE = WAVELENGTHS_NM.index(470)
_CLEAR_AIR_TOLERANCE = 0.3  # a run may be missed by this plus its AOD, relative to the others

SHIPPED_TYPES: tuple[str, ...] = get_args(AerosolName)


class _Smoothness(NamedTuple):
    """How much smaller each further degree is expected to be, along each axis. From cross-validation on the runs."""

    sun: float
    aod: float
    ground: float
    height: float
    view: float
    scale_height: float


class _Quantity(NamedTuple):
    """How one of path reflectance, the two transmittances and spherical albedo is fitted."""

    terms: int
    smoothness: _Smoothness
    roughness: float
    """6S's rounding, and its steps where the sensor passes from one of its layers to the next."""


_QUANTITIES = {
    scattering.PATH: _Quantity(160, _Smoothness(0.35, 0.35, 0.08, 0.3, 0.25, 0.12), 2e-3),
    scattering.DOWN: _Quantity(32, _Smoothness(0.35, 0.35, 0.1, 0.01, 0, 0.02), 1e-4),
    scattering.UP: _Quantity(48, _Smoothness(0, 0.3, 0.1, 0.3, 0.1, 0.15), 3e-4),
    scattering.ALBEDO: _Quantity(16, _Smoothness(0, 0.35, 0.15, 0.01, 0, 0.02), 1e-4),
}


class _PolynomialTerms(NamedTuple):
    factors: np.ndarray
    """(term, axis): the basis rows whose product is the term."""
    size: np.ndarray
    quantity: np.ndarray


@cache
def _terms() -> _PolynomialTerms:
    """The polynomials' terms. They are the same for every table, so that tables can be mixed."""
    starts = np.array(scattering.BASIS_STARTS)
    index = np.indices(np.diff([*starts, scattering.BASIS_ROWS]).tolist()).reshape(len(starts), -1).T
    *degrees, view = index.T
    degree = np.column_stack([*degrees, np.take(scattering.VIEW_DEGREES, view)])
    parts = []
    for quantity, (count, smoothness, _) in _QUANTITIES.items():
        size = np.prod(np.array(smoothness[: len(starts)]) ** degree, axis=1)
        largest = np.argsort(-size.round(12), kind="stable")[:count]
        parts.append(_PolynomialTerms(index[largest] + starts, size[largest], np.full(count, quantity)))
    return _PolynomialTerms(*map(np.concatenate, zip(*parts, strict=True)))


def _scale_height_basis(scale_height_km: np.ndarray | float) -> np.ndarray:
    span = np.log(MAX_SCALE_HEIGHT_KM / MIN_SCALE_HEIGHT_KM)
    return legvander(2 * np.log(scale_height_km / MIN_SCALE_HEIGHT_KM) / span - 1, _SCALE_HEIGHT_DEGREE)


@dataclass(frozen=True)
class AerosolType:
    """One aerosol's 6S table, fitted with polynomials. The last axis of the first four is the node wavelength."""

    rayleigh_depth: np.ndarray
    extinction: np.ndarray
    """Relative to 550 nm."""
    albedo: np.ndarray
    """Of single scattering."""
    coefficients: np.ndarray
    """(term, degree in scale height, node)"""
    phase: np.ndarray
    """(node, scattering angle in whole degrees)"""
    has_heights: bool
    """False for a table that was run at one scale height alone."""

    @classmethod
    def fit(cls, table: ScatteringTable) -> AerosolType:
        rayleigh, extinction, albedo, phase = np.moveaxis(table.optics.astype(float), -1, 0)
        by_degree = np.array([np.exp(np.interp(np.arange(182), PHASE_ANGLES, np.log(node))) for node in phase.T])
        empty = np.zeros((len(_terms().size), _SCALE_HEIGHT_DEGREE + 1, len(WAVELENGTHS_NM)))
        has_heights = bool(np.ptp(table.states.scale_height_km) > 0)
        unfitted = cls(rayleigh[0], extinction[0], albedo[0], empty, by_degree, has_heights)
        return dataclasses.replace(unfitted, coefficients=_fit_coefficients(table, unfitted))


def mix(types: Sequence[AerosolType], shares: Sequence[float], scale_height_km: float) -> Table:
    """The kernel's table for an aerosol whose AOD at 550 nm is shared among `types`.

    Single scattering mixes exactly. What multiple scattering adds is taken as linear in each type's share.
    """
    extinction = np.array([share * each.extinction for share, each in zip(shares, types, strict=True)])
    scattering_depth = extinction * [each.albedo for each in types]
    phase = np.einsum("tn,tna->na", scattering_depth / scattering_depth.sum(axis=0), [each.phase for each in types])
    at_height = [_scale_height_basis(scale_height_km)[0] @ each.coefficients for each in types]
    coefficients = np.einsum("tn,tkn->kn", extinction / extinction.sum(axis=0), at_height)
    albedo = scattering_depth.sum(axis=0) / extinction.sum(axis=0)
    floats = types[0].rayleigh_depth, extinction.sum(axis=0), albedo, coefficients, phase
    indices = _terms().factors, _terms().quantity
    return Table(
        *[np.ascontiguousarray(each, np.float32) for each in floats] + [each.astype(np.uint32) for each in indices]
    )


def at_nodes(table: Table, nodes: np.ndarray) -> Table:
    """The same table at some of its wavelengths."""
    by_node = ("rayleigh_depth", "aerosol_extinction", "aerosol_albedo", "coefficients")
    chosen = {name: np.ascontiguousarray(getattr(table, name)[..., nodes]) for name in by_node}
    return table._replace(**chosen, phase=table.phase[nodes])


def _fit_coefficients(table: ScatteringTable, unfitted: AerosolType) -> np.ndarray:
    """Ridge regression, in which a term is penalised by how small it is expected to be."""
    states, terms = table.states, _terms()
    angles = states.sun_zenith, states.view_zenith, states.relative_azimuth
    viewing = viewing_array(Geometry.of(*angles, states.ground_km, states.sensor_height_km), 1, states.scale_height_km)[
        0
    ]
    aod = np.array(states.aod550, np.float32)
    blank = mix([unfitted], [1], MAX_SCALE_HEIGHT_KM)

    def with_constant(quantity: int, value: float, result: int) -> np.ndarray:
        coefficients = blank.coefficients.copy()
        coefficients[np.argmax(terms.quantity == quantity)] = value  # each polynomial's first term is its constant
        found = scattering.interpolate_row(blank._replace(coefficients=coefficients), viewing, aod)
        return found[result].T.astype(float)

    # The kernel is linear in each polynomial, so running it on constants reveals its offset and scale.
    path, down, up, albedo = np.moveaxis(table.terms.astype(float), 1, 0)
    single, doubled = (np.exp(with_constant(scattering.PATH, value, scattering.LOG_PATH)) for value in (0, 1))
    targets = {
        scattering.PATH: (path - single, doubled - single),
        scattering.DOWN: (np.log(down), with_constant(scattering.DOWN, 1, scattering.LOG_TRANSMITTANCE)),
        scattering.UP: (np.log(up), with_constant(scattering.UP, 1, scattering.LOG_TRANSMITTANCE)),
        scattering.ALBEDO: (albedo, np.exp(with_constant(scattering.ALBEDO, 1, scattering.LOG_ALBEDO))),
    }
    products = scattering.basis_functions(blank, viewing, aod)[terms.factors].prod(axis=1, dtype=float).T
    features = products[:, :, None] * _scale_height_basis(states.scale_height_km.astype(float))[:, None]
    coefficients = np.zeros_like(unfitted.coefficients)
    for quantity, (values, scale) in targets.items():
        own, (_, smoothness, roughness) = terms.quantity == quantity, _QUANTITIES[quantity]
        by_height = (smoothness.scale_height * unfitted.has_heights) ** np.arange(_SCALE_HEIGHT_DEGREE + 1)
        size = np.outer(terms.size[own], by_height)
        weight = abs(scale[:, _REFERENCE_NODE, None]) / (_CLEAR_AIR_TOLERANCE + aod[:, None])
        design = (features[:, own] * size).reshape(len(aod), -1) * weight
        normal = design.T @ design + roughness**2 * np.eye(size.size)
        solved = np.linalg.solve(normal, design.T @ (values / scale * weight))
        coefficients[own] = solved.reshape(*size.shape, -1) * size[..., None]
    return coefficients


class AerosolModel(NamedTuple):
    """A mixture of aerosol types, with an exponential profile in height."""

    shares: dict[str, float]
    """Of the AOD at 550 nm, by type."""
    scale_height_km: float = USUAL_SCALE_HEIGHT_KM


class Scattering(NamedTuple):
    """An aerosol model's table for the kernels, and the scale height that `viewing` arrays must be made for."""

    table: Table
    scale_height_km: float


@dataclass(frozen=True)
class AerosolLibrary:
    """The aerosol types that a run may mix, by name."""

    types: dict[str, AerosolType]

    @classmethod
    def of(cls, tables: Iterable[ScatteringTable]) -> AerosolLibrary:
        return cls({table.aerosol: AerosolType.fit(table) for table in tables})

    @property
    def default(self) -> AerosolModel:
        """The first type alone, which serves until the aerosol has been retrieved."""
        return AerosolModel({next(iter(self.types)): 1.0})

    def scattering(self, model: AerosolModel) -> Scattering:
        types = [self.types[name] for name in model.shares]
        return Scattering(mix(types, list(model.shares.values()), model.scale_height_km), model.scale_height_km)


@cache
def shipped_scattering(name: str, scale_height_km: float = USUAL_SCALE_HEIGHT_KM) -> Scattering:
    """Of one of the SHIPPED_TYPES alone."""
    return AerosolLibrary.of([ScatteringTable.shipped(name)]).scattering(AerosolModel({name: 1.0}, scale_height_km))
