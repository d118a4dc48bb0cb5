"""The 6S table: its grid, its file, and the polynomials that interpolate it."""

from __future__ import annotations

import hashlib
import io
import itertools
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from avng_dask.atmosphere import sixs
from avng_dask.atmosphere.sight import Geometry, sight_array
from avng_dask.errors import AvngError
from avng_dask.io.location import Location
from avng_dask.io.text.decoding import read_limited
from avng_dask.kernels import scattering
from avng_dask.kernels.scattering import Table

SHIPPED = Path(__file__).parent / "data" / "continental.npz"
FORMAT_VERSION = 1

SUN_ZENITHS = (0, 25, 45, 60, 70)
AODS = (0, 0.2, 0.5, 1, 2)
GROUNDS_KM = (0, 2.5, 5.5)
HEIGHTS_KM = (1, 2.2, 4.5, 10, sixs.ORBIT_KM)
VIEWS = ((0, 0), (15, 0), (15, 180), (30, 0), (30, 60), (30, 120), (30, 180))
"""View zenith and relative azimuth: seven directions fix the seven Zernike terms."""
SHAPE = tuple(map(len, (SUN_ZENITHS, AODS, GROUNDS_KM, HEIGHTS_KM, VIEWS)))

WAVELENGTHS_NM = (
    350,
    400,
    412,
    443,
    470,
    488,
    515,
    550,
    590,
    633,
    670,
    694,
    760,
    860,
    1240,
    1536,
    1650,
    1950,
    2250,
    2550,
)
"""6S solves at these wavelengths and follows power laws between them, as we do."""
PHASE_ANGLES = (5, 10, 15, *range(20, 140, 10), *range(140, 170, 5), 170, 172.5, 175, 177.5, 180)

_MAX_DEGREE = 6
"""Higher terms only follow 6S's own steps, where the sensor passes from one of its layers to the next."""
_NEGLIGIBLE = 2e-5
"""Terms with a smaller effect are dropped; 6S prints four decimals."""
_BASIS_STARTS = (
    scattering.SUN_BASIS,
    scattering.AOD_BASIS,
    scattering.GROUND_BASIS,
    scattering.HEIGHT_BASIS,
    scattering.VIEW_BASIS,
)


def grid_states(aerosol: str) -> list[sixs.State]:
    """In the table's order. With the sun overhead azimuth means nothing, so some states repeat."""
    grid = itertools.product(SUN_ZENITHS, AODS, GROUNDS_KM, HEIGHTS_KM, VIEWS)
    return [
        sixs.State(sun, view, azimuth if sun else 0, aod, ground, height, aerosol)
        for sun, aod, ground, height, (view, azimuth) in grid
    ]


@dataclass(frozen=True)
class ScatteringTable:
    """`terms` is (*SHAPE, quantity, wavelength), as 6S printed it.

    `optics` is (scattering angle, wavelength, 4), as from `sixs.run_optics`.
    """

    aerosol: str
    terms: np.ndarray
    optics: np.ndarray

    @classmethod
    def assemble(
        cls, aerosol: str, spectra: Mapping[sixs.State, np.ndarray], optics: Mapping[tuple[float, float], np.ndarray]
    ) -> ScatteringTable:
        def at_nodes(spectrum: np.ndarray) -> list[np.ndarray]:
            wavelength, down, up, albedo, path = spectrum.T
            return [np.interp(WAVELENGTHS_NM, wavelength, values) for values in (path, down, up, albedo)]

        terms = np.array([at_nodes(spectra[state]) for state in grid_states(aerosol)], np.float32)
        by_angle = [[optics[angle, wavelength] for wavelength in WAVELENGTHS_NM] for angle in PHASE_ANGLES]
        return cls(aerosol, terms.reshape(*SHAPE, 4, -1), np.array(by_angle, np.float32))

    def save(self, file: Location) -> None:
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer, format_version=FORMAT_VERSION, aerosol=self.aerosol, terms=self.terms, optics=self.optics
        )
        file.write(buffer.getvalue())

    @classmethod
    def load(cls, where: str | None = None) -> ScatteringTable:
        file = Location.of(where or SHIPPED)
        try:
            with np.load(io.BytesIO(read_limited(file, 10**8))) as stored:
                if stored["format_version"] > FORMAT_VERSION:
                    raise AvngError(f"{file}: this table is from a newer avng-dask; upgrade")
                table = cls(str(stored["aerosol"]), stored["terms"], stored["optics"])
            if table.terms.shape != (*SHAPE, 4, len(WAVELENGTHS_NM)) or not np.isfinite(table.terms).all():
                raise ValueError
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise AvngError(f"{file}: not a table made by 'avng lut build'") from None
        return table

    @cached_property
    def identity(self) -> str:
        return hashlib.sha256(self.terms.tobytes() + self.optics.tobytes()).hexdigest()[:16]

    @cached_property
    def polynomials(self) -> Table:
        """Fits the polynomials to the nodes, and keeps the terms that matter."""
        grid = itertools.product(SUN_ZENITHS, AODS, GROUNDS_KM, HEIGHTS_KM, VIEWS)
        *geometry, aod = np.array([(s, *v, g, h, a) for s, a, g, h, v in grid], np.float32).T.copy()
        sight = sight_array(Geometry.of(*geometry))[0]
        basis = scattering.basis_row(sight, aod)[:, : len(aod)].reshape(-1, *SHAPE)

        def with_constant(quantity: int, value: float) -> np.ndarray:
            coefficients = np.zeros((scattering.TERM_GROUP, len(WAVELENGTHS_NM)))
            coefficients[0] = value
            table = self._table(coefficients, [_BASIS_STARTS] * len(coefficients), [quantity] * len(coefficients))
            return (
                np.moveaxis(scattering.interpolate_row(table, sight, aod)[..., : len(aod)], 1, 2)
                .reshape(4, *SHAPE, -1)
                .astype(float)
            )

        # The kernel is linear in each polynomial, so running it on constants reveals its offset and scale.
        path, down, up, albedo = np.moveaxis(self.terms.astype(float), -2, 0)
        single = np.exp(with_constant(scattering.PATH, 0)[scattering.LOG_PATH])
        parts = {
            scattering.PATH: (path - single, np.exp(with_constant(scattering.PATH, 1)[scattering.LOG_PATH]) - single),
            scattering.DOWN: (np.log(down), with_constant(scattering.DOWN, 1)[scattering.LOG_TRANSMITTANCE]),
            scattering.UP: (np.log(up), with_constant(scattering.UP, 1)[scattering.LOG_TRANSMITTANCE]),
            scattering.ALBEDO: (albedo, np.exp(with_constant(scattering.ALBEDO, 1)[scattering.LOG_ALBEDO])),
        }
        # Along each axis, basis = orthonormal x triangular. Dropping orthonormal terms is then a least-squares fit.
        factored = [
            np.linalg.qr(
                np.moveaxis(basis[start : start + count], axis + 1, 0).reshape(count, count, -1)[..., 0].astype(float)
            )
            for axis, (start, count) in enumerate(zip(_BASIS_STARTS, SHAPE, strict=True))
        ]
        inverses = [np.linalg.inv(triangular) for _, triangular in factored]
        index = np.indices(SHAPE)
        within_degree = index[:-1].sum(axis=0) + np.array(scattering.VIEW_DEGREES)[index[-1]] <= _MAX_DEGREE
        coefficients, factors, quantities = [], [], []
        for quantity, (values, scale) in parts.items():
            projected = _along_each_axis([orthonormal.T for orthonormal, _ in factored], values / scale)
            solved = _along_each_axis(inverses, projected * within_degree[..., None])
            effect = (abs(solved) * abs(scale).mean(axis=(0, 1, 2, 3, 4))).max(axis=-1)
            groups = -(-np.count_nonzero(effect > _NEGLIGIBLE) // scattering.TERM_GROUP)
            kept = np.unravel_index(
                np.argsort(-effect, axis=None, kind="stable")[: groups * scattering.TERM_GROUP], SHAPE
            )
            coefficients += list(solved[kept])
            factors += list(np.transpose(kept) + _BASIS_STARTS)
            quantities += [quantity] * len(kept[0])
        return self._table(np.array(coefficients), factors, quantities)

    def _table(self, coefficients: np.ndarray, factors: list, quantities: list[int]) -> Table:
        rayleigh, extinction, albedo = self.optics[0].T[:3].copy()
        phase = [np.exp(np.interp(np.arange(182), PHASE_ANGLES, np.log(row))) for row in self.optics[..., 3].T]
        return Table(
            rayleigh,
            extinction,
            albedo,
            np.ascontiguousarray(coefficients, np.float32),
            np.array(phase, np.float32),
            np.array(factors, np.uint32),
            np.array(quantities, np.uint32),
        )


def _along_each_axis(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    for axis, matrix in enumerate(matrices):
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def at_nodes(table: Table, nodes: np.ndarray) -> Table:
    """The same table at some of its wavelengths."""
    by_wavelength = (np.ascontiguousarray(values[..., nodes]) for values in table[:4])
    return Table(*by_wavelength, table.phase[nodes], table.factors, table.quantity)  # type: ignore[call-arg]
