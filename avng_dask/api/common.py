"""What every verb shares."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from avng_dask.errors import PassingError, StoreError
from avng_dask.settings import AnalysisSettings, Settings, explicit

Place = str | os.PathLike[str]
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
