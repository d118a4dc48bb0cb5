"""Atmospheric correction for AVIRIS-NG. The names in `__all__` are the public API; nothing else is."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from avng_dask.errors import AvngError
from avng_dask.version import __version__ as __version__

if TYPE_CHECKING:
    from avng_dask.api import (
        build_lut,
        calibrate,
        change,
        classify,
        correct,
        demo,
        derive,
        detect,
        export,
        info,
        ingest,
        library,
        mosaic,
        open_delivery,
        open_l2,
        process,
        regress,
        reprocess,
        serve,
        status,
        summarise,
        transform,
        unmix,
        validate,
        view,
    )
    from avng_dask.result import MapResult, Result
    from avng_dask.settings import Settings

__all__ = [
    "AvngError",
    "MapResult",
    "Result",
    "Settings",
    "build_lut",
    "calibrate",
    "change",
    "classify",
    "correct",
    "demo",
    "derive",
    "detect",
    "export",
    "info",
    "ingest",
    "library",
    "mosaic",
    "open_delivery",
    "open_l2",
    "process",
    "regress",
    "reprocess",
    "serve",
    "status",
    "summarise",
    "transform",
    "unmix",
    "validate",
    "view",
]


def __getattr__(name: str) -> Any:
    """Loads the API on first use, so that `avng --help` need not."""
    if name in __all__:
        return getattr(import_module("avng_dask.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
