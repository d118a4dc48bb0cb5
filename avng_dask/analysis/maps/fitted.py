"""What the verbs that fit a model share: saving it, or taking a saved one in place of the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from avng_dask.analysis.maps import saved
from avng_dask.analysis.maps.inputs import Input
from avng_dask.analysis.maps.matching import Conversion
from avng_dask.analysis.maps.pixelwise import plan_pixelwise
from avng_dask.analysis.maps.plan import MapPlan, Output, Stack
from avng_dask.analysis.maps.saved import SavedModel
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.storage.location import Location, PathLike


class Model(Protocol):
    @property
    def bands(self) -> Bands: ...

    @property
    def title(self) -> str: ...

    @property
    def outputs(self) -> tuple[Output, ...]: ...

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        """From float32 (band, pixel), in its own bands, to each output."""

    def to_saved(self) -> SavedModel: ...

    @classmethod
    def restored(cls, stored: SavedModel) -> Self: ...


Kind = TypeVar("Kind", bound=Model)
Fit = Callable[[Input, Runner], tuple[Kind, dict[str, Any]]]
"""Gives the model, and its report."""


def check_choice(option: str, value: object, choices: Any) -> None:
    if value not in choices:
        raise AvngError(f"{option}: there is no {str(value)[:40]!r}; choose from {', '.join(choices)}")


def check_counts(**counts: int | None) -> None:
    for option, count in counts.items():
        if count is not None and (count != int(count) or count < 1):
            raise AvngError(f"{option}: must be a whole number, 1 or more")


@dataclass(frozen=True)
class _Applied:
    conversion: Conversion
    model: Model

    def __call__(self, values: np.ndarray) -> list[np.ndarray]:
        return self.model.apply(self.conversion(values))


def _tried(kind: type[Kind], stored: SavedModel) -> Kind:
    """Raises if the parts of the model do not fit together."""
    model = kind.restored(stored)
    found = model.apply(np.ones((len(stored.bands.fwhm), 1), np.float32))
    for output, values in zip(model.outputs, found, strict=True):
        values.reshape(output.count if isinstance(output, Stack) else 1)
    return model


class ModelFiles(NamedTuple):
    verb: str
    given: Location | None
    to_save: Location | None

    @classmethod
    def of(cls, verb: str, model: PathLike | None, save_model: PathLike | None, **fitting: Any) -> ModelFiles:
        """`fitting` has the options that only a fit can use; None where they are not given."""
        clashing = [option for option, value in {**fitting, "save_model": save_model}.items() if value is not None]
        if model is not None and clashing:
            raise AvngError(f"{model}: is fitted already, so give either --model or --{clashing[0].replace('_', '-')}")
        files = cls(verb, *(None if each is None else Location.of(each) for each in (model, save_model)))
        if files.to_save:
            saved.check_replaceable(files.to_save)
        return files

    def planner(self, kind: type[Kind], fit: Fit[Kind]) -> Callable[[Input, Runner], MapPlan]:
        def plan(source: Input, runner: Runner) -> MapPlan:
            model, report = (
                (saved.load(self.given, self.verb, partial(_tried, kind)), {}) if self.given else fit(source, runner)
            )
            if self.to_save:
                saved.save(model.to_saved(), self.to_save)
            conversion = Conversion.to_model(model.bands, source.cube, self.given)
            applied = _Applied(conversion, model)
            return plan_pixelwise(
                source, conversion.cube_bands, applied, model.outputs, verb=self.verb, title=model.title, report=report
            )

        return plan
