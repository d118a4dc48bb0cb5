"""`mosaic`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, TypeAlias

from avng_dask.api.common import Place, for_analysis, verb
from avng_dask.result import MapResult
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

_Line: TypeAlias = "Place | xr.Dataset | xr.DataArray"


@verb
def mosaic(
    products: _Line | Iterable[_Line],
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    bbox: Sequence[float] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    resolution: float | None = None,
    brdf: bool = True,
    blend: bool = False,
    **options: Any,
) -> xr.Dataset | MapResult:
    """Products, an OUT, maps or other cubes on one north-up grid. Without a `file`, a lazy Dataset.

    `bbox` is west, south, east, north in degrees, and `resolution` is in metres. `start` and `end` are included.
    """
    from avng_dask.mosaics.choosing import Choice
    from avng_dask.mosaics.planning import Request, make_mosaic

    request = Request(Choice.of(bbox, start, end), resolution, brdf, blend)
    return make_mosaic(products, file, request, for_analysis(settings, options))
