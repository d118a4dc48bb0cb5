"""Fitted models: applying one to a cube, saving it, and loading it in place of a fit."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from avng_dask.analysis.maps.inputs import BandConversion, Input
from avng_dask.analysis.maps.plan import Beside, MapPlan, Output, Report, Stack
from avng_dask.analysis.maps.saved import SavedModel, damaged, read_saved
from avng_dask.analysis.maps.verb import Planner, plan_pixelwise
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.raster.cube import Cube
from avng_dask.storage import outputs, records
from avng_dask.storage.location import Location, PathLike

log = logging.getLogger(__name__)


def _is_model_of(verb: str, file: Location) -> bool:
    try:
        read_saved(file, verb)
    except AvngError:
        return False
    return True


class Model(Protocol):
    """What a verb fits: a function of each spectrum, in the model's own `bands`."""

    @property
    def bands(self) -> Bands: ...

    @property
    def title(self) -> str: ...

    @property
    def outputs(self) -> tuple[Output, ...]: ...

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        """From spectra, float32 (band, pixel), to the values of each of `outputs`."""

    def to_saved(self) -> SavedModel: ...

    @classmethod
    def from_saved(cls, stored: SavedModel) -> Self: ...


Kind = TypeVar("Kind", bound=Model)


@dataclass(frozen=True)
class Fitted(Generic[Kind]):
    """A model, with what its fit adds to the map. The other fields are those of `MapPlan`."""

    model: Kind
    report: Report = field(default_factory=dict)
    beside: Beside | None = None
    of_areas: Callable[[Report], Report] | None = None


Fit = Callable[[Input, Runner], Fitted[Kind]]
Apply = Callable[[Input, BandConversion, Kind], MapPlan]
"""Plans the map of a model, whose bands come from the input's by the conversion."""


@dataclass(frozen=True)
class _Applied:
    conversion: BandConversion
    model: Model

    def __call__(self, values: np.ndarray) -> list[np.ndarray]:
        return self.model.apply(self.conversion.apply(values))


def _load(file: Location, verb: str, kind: type[Kind], cube: Cube) -> Kind:
    """Loads a model and tries it on one spectrum, so that damage shows here and not on a worker."""
    try:
        with np.errstate(all="ignore"):
            stored = read_saved(file, verb)
            model = kind.from_saved(stored)
            found = model.apply(np.ones((len(stored.bands.fwhm), 1), np.float32))
            for output, values in zip(model.outputs, found, strict=True):
                values.reshape(output.count if isinstance(output, Stack) else 1)
    except records.DAMAGE:
        raise damaged(file) from None
    if not stored.is_of_radiance:
        cube.check_not_radiance(f"the model {file}")
    elif cube.quantity != "radiance":
        raise AvngError(f"{file}: was fitted to radiance, and {cube.name} holds {cube.quantity}")
    return model


class ModelFiles(NamedTuple):
    """A verb's `model` and `save_model` options."""

    verb: str
    given: Location | None
    to_save: outputs.Output | None

    @classmethod
    def of(
        cls, verb: str, model: PathLike | None, save_model: PathLike | None, overwrite: bool, **fitting: Any
    ) -> ModelFiles:
        """Refuses options that clash. `fitting` has those that only a fit can use, None where not given."""
        clashing = [option for option, value in {**fitting, "save_model": save_model}.items() if value is not None]
        if model is not None and clashing:
            raise AvngError(f"{model}: is fitted already, so give either --model or --{clashing[0].replace('_', '-')}")
        kind = outputs.Kind("model", partial(_is_model_of, verb), verb)
        to_save = None if save_model is None else outputs.Output(Location.of(save_model), kind, overwrite=overwrite)
        return cls(verb, None if model is None else Location.of(model), to_save)

    def planner(self, kind: type[Kind], fit: Fit[Kind], apply: Apply[Kind] | None = None) -> Planner:
        """A planner that loads the given model or fits one, saves it if asked to, and applies it.

        By default that is to each pixel alone.
        """

        def pixelwise(source: Input, conversion: BandConversion, model: Kind) -> MapPlan:
            applied = _Applied(conversion, model)
            return plan_pixelwise(source, conversion.cube_bands, applied, model.outputs, self.verb, model.title)

        def plan(source: Input, runner: Runner) -> MapPlan:
            cube, is_radiance = source.cube, source.cube.quantity == "radiance"
            fitted = Fitted(_load(self.given, self.verb, kind, cube)) if self.given else fit(source, runner)
            # A fit to the cube's own pixels needs no reflectance.
            report = fitted.report | ({"quantity": "radiance"} if is_radiance else {})
            if cube.radiance_sign:
                log.warning("%s: holds radiance, since %s, and is used as it is", cube.name, cube.radiance_sign)
            if self.to_save:
                saved = fitted.model.to_saved()._replace(is_of_radiance=is_radiance, provenance=source.provenance)
                self.to_save.commit({self.to_save.file: saved.to_bytes()})
            conversion = BandConversion.to_model(fitted.model.bands, cube, self.given)
            planned = (apply or pixelwise)(source, conversion, fitted.model)
            return replace(planned, report=report, beside=fitted.beside, of_areas=fitted.of_areas)

        return plan
