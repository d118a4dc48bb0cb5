"""`unmix`: each pixel as fractions of endmembers, which are given or found in the cube."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from avng_dask.analysis import unmix_models
from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.reading import read_library
from avng_dask.analysis.maps.fitted import check_choice, check_counts
from avng_dask.analysis.maps.inputs import Input
from avng_dask.analysis.maps.matching import ChosenBands, on_cube
from avng_dask.analysis.maps.passes import gather_extremes, gather_statistics
from avng_dask.analysis.maps.plan import Output, Stack, distinct
from avng_dask.analysis.maps.saved import SavedModel
from avng_dask.analysis.moments import pca
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Picture, Plane

_USUAL_CONSTRAINT = "normalised"
RESIDUAL = Plane(
    "residual", {"long_name": "root mean square misfit", "units": "1"}, Picture("Residual", colours="magma")
)


@dataclass(frozen=True)
class Mixture:
    bands: Bands
    names: tuple[str, ...]
    endmembers: np.ndarray
    """(endmember, band)"""
    constraint: str
    title = "Fractions"

    @property
    def outputs(self) -> tuple[Output, ...]:
        attrs = {"long_name": "fraction of each endmember", "units": "1", "constraint": self.constraint}
        return Stack("fraction", attrs, "endmember", self.names, picture=Picture("Fraction")), RESIDUAL

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        return list(unmix_models.unmix(values, self.endmembers, self.constraint))

    def to_saved(self) -> SavedModel:
        facts = {"names": self.names, "constraint": self.constraint}
        return SavedModel("unmix", self.bands, facts, {"endmembers": self.endmembers})

    @classmethod
    def restored(cls, stored: SavedModel) -> Mixture:
        names, constraint = tuple(stored.facts["names"]), stored.facts["constraint"]
        return cls(stored.bands, names, stored.arrays["endmembers"], constraint)


@dataclass(frozen=True)
class Request:
    """None leaves a choice to us."""

    library: Any
    endmembers: int | None
    constraint: str | None
    bands: ChosenBands

    def __post_init__(self) -> None:
        check_choice("constraint", self.constraint or _USUAL_CONSTRAINT, unmix_models.CONSTRAINTS)
        check_counts(endmembers=self.endmembers)


def _check_count(count: int, index: np.ndarray, source: object) -> None:
    if not 2 <= count <= len(index):
        raise AvngError(f"{source}: {len(index)} bands can be unmixed into 2 to {len(index)} endmembers, not {count}")


def _of_library(source: Input, library: Library, constraint: str, bands: ChosenBands) -> tuple[Mixture, dict[str, Any]]:
    index, endmembers = on_cube(library, source, bands)
    _check_count(len(endmembers), index, library.source)
    if (dependent := unmix_models.dependent_endmember(endmembers)) is not None:
        name = library.names[dependent][:60]
        raise AvngError(
            f"{library.source}: {name!r} is a copy or a mixture of the spectra before it, in the bands used"
        )
    return Mixture(source.cube.bands.subset(index), distinct(library.names), endmembers, constraint), {}


def _by_purity(
    source: Input, runner: Runner, count: int, constraint: str, bands: ChosenBands
) -> tuple[Mixture, dict[str, Any]]:
    index = source.chosen_bands(bands)
    _check_count(count, index, source.cube.name)
    reading = source.reading(index)
    space = pca(gather_statistics(reading, runner, count).signal)[0].leading(count - 1)
    extremes = gather_extremes(reading, runner, space)
    chosen = unmix_models.purest(extremes, space)
    if len(chosen) < count or unmix_models.dependent_endmember(extremes.spectra[chosen].astype(float)) is not None:
        raise AvngError(f"{source.cube.name}: holds fewer than {count} distinct materials; ask for fewer endmembers")
    names = tuple(f"endmember {number + 1}" for number in range(count))
    rows, columns = np.divmod(extremes.places[chosen], source.cube.frame.samples)
    listed = [
        {"name": name, "row": row, "column": column} for name, row, column in zip(names, rows, columns, strict=True)
    ]
    mixture = Mixture(source.cube.bands.subset(index), names, extremes.spectra[chosen].astype(float), constraint)
    return mixture, {"endmembers": listed}


def fit_mixture(source: Input, runner: Runner, request: Request) -> tuple[Mixture, dict[str, Any]]:
    constraint = request.constraint or _USUAL_CONSTRAINT
    if (request.library is None) == (request.endmembers is None):
        raise AvngError("give one of --library, --endmembers COUNT and --model")
    if request.endmembers:
        return _by_purity(source, runner, request.endmembers, constraint, request.bands)
    return _of_library(source, read_library(request.library), constraint, request.bands)
