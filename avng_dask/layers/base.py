"""The shape of a layer. docs/development.md shows how to add one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Values, Variable
from avng_dask.raster.zarr import SmallArray
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup

_REACH_NM = 25


class Layer(ABC):
    """`survey` runs on each block of radiance, `fit` once for the line, and `map` on each corrected block.

    What `fit` returns is saved, so that a stopped run resumes: make it of arrays, plain values and NamedTuples.
    """

    name: str
    """As `--products` takes it."""
    summary: str
    """For `--help`."""
    variables: tuple[Variable, ...]
    needs_nm: tuple[float, ...] = ()
    """A line with no band near one of these is refused."""
    needs_sigma: bool = False
    """Whether it reads `Corrected.sigma`, which costs time."""
    optional: bool = True

    def survey(self, rows: Rows, setup: Setup) -> Any:
        return None

    def fit(self, surveys: list[Any], setup: Setup, scene: Scene, air: SampledState) -> Any:
        return None

    def warnings(self, fit: Any) -> list[str]:
        return []

    @abstractmethod
    def map(self, block: Corrected, fit: Any) -> Values:
        """What it gives for pixels with no data does not matter in a plane, which is filled there afterwards."""

    def small_arrays(self, scene: Scene) -> list[SmallArray]:
        """Stored arrays that are not by pixel."""
        return []

    def check_bands(self, bands: Bands, source: object) -> None:
        for wavelength in self.needs_nm:
            if not bands.covers(wavelength, np.maximum(_REACH_NM, bands.fwhm / 2)):
                raise AvngError(f"{source}: has no band near {wavelength:g} nm, which the layer '{self.name}' needs")
