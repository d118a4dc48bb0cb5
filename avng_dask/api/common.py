"""What every verb shares."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from avng_dask.errors import AvngError, PassingError, StoreError
from avng_dask.settings import AnalysisSettings, Settings, explicit

if TYPE_CHECKING:
    from avng_dask.storage.location import Location

Place = str | os.PathLike[str]
Choices = str | Sequence[str] | None
_Arguments = ParamSpec("_Arguments")
_Outcome = TypeVar("_Outcome")


def verb(work: Callable[_Arguments, _Outcome]) -> Callable[_Arguments, _Outcome]:
    """Callers catch AvngError. Within, a store's error is kept apart from it, so as never to pass for bad input."""

    @functools.wraps(work)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Outcome:
        try:
            return work(*arguments, **options)
        except StoreError as error:
            raise PassingError(str(error)) from error

    return guarded


def _given(settings: Settings | None, options: dict[str, Any]) -> dict[str, Any]:
    if settings is None:
        return options
    return explicit(settings) | {"scheduler": settings.scheduler} | options  # a Client, and not just its address


def merged(settings: Settings | None, options: dict[str, Any]) -> Settings:
    return Settings.load(**_given(settings, options))


def for_analysis(settings: Settings | None, options: dict[str, Any]) -> AnalysisSettings:
    return AnalysisSettings.load(**_given(settings, options))


def campaign_in(source: object, **filters: object) -> Location | None:
    """`source` if it is a whole OUT. Otherwise it refuses any of the `filters`, which choose among lines."""
    from avng_dask.raster.products.selection import campaign_at

    out = campaign_at(source)
    if out is None and (given := [name for name, value in filters.items() if value is not None]):
        name = source if isinstance(source, str | os.PathLike) else "the input"
        raise AvngError(f"{name}: is no OUT with published lines, so {given[0]} has none to choose from")
    return out
