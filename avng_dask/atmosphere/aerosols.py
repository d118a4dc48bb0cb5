"""The aerosols that a line may have been flown through, and one choice among them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, get_args

from avng_dask.atmosphere.polynomials import AerosolType, mix
from avng_dask.atmosphere.sixs import USUAL_SCALE_HEIGHT_KM
from avng_dask.atmosphere.table import ScatteringTable
from avng_dask.kernels.scattering import Table
from avng_dask.science import AerosolName

SHIPPED_TYPES: tuple[str, ...] = get_args(AerosolName)


class Aerosol(NamedTuple):
    shares: dict[str, float]
    """Of the AOD at 550 nm, by type."""
    scale_height_km: float = USUAL_SCALE_HEIGHT_KM


class Scattering(NamedTuple):
    """The kernel's table, and the scale height that its sight arrays must be made for."""

    table: Table
    scale_height_km: float


@dataclass(frozen=True)
class AerosolLibrary:
    types: dict[str, AerosolType]

    @classmethod
    def of(cls, tables: Iterable[ScatteringTable]) -> AerosolLibrary:
        return cls({table.aerosol: AerosolType.fit(table) for table in tables})

    @property
    def usual(self) -> Aerosol:
        """Stands in until the scene has been looked at."""
        return Aerosol({next(iter(self.types)): 1.0})

    def scattering(self, aerosol: Aerosol) -> Scattering:
        types = [self.types[name] for name in aerosol.shares]
        return Scattering(mix(types, list(aerosol.shares.values()), aerosol.scale_height_km), aerosol.scale_height_km)


@cache
def shipped_scattering(name: str, scale_height_km: float = USUAL_SCALE_HEIGHT_KM) -> Scattering:
    return AerosolLibrary.of([ScatteringTable.shipped(name)]).scattering(Aerosol({name: 1.0}, scale_height_km))
