"""The verb that turns maps into tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from avng_dask.api.common import Place, for_analysis, verb
from avng_dask.result import MapResult
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

AnyMap: TypeAlias = "Place | xr.Dataset | xr.DataArray"


@verb
def summarise(
    map: AnyMap | Sequence[AnyMap],
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    zones: Any = None,
    by: str | None = None,
    cell: float | None = None,
    variables: str | Sequence[str] = (),
    classes: bool = False,
    edges: str | Sequence[str] = (),
    against: str = "ndvi",
    overlay: str | Sequence[str] | Mapping[str, float] = (),
    **options: Any,
) -> xr.Dataset | MapResult:
    """Statistics of a map, or of several on one grid: by `zones`, by square `cell` in metres, or of the whole.

    `zones` is a file of shapes, GeoJSON as a mapping, or an object with `__geo_interface__`. `edges` names water
    indices and `overlay` gives signed weights; each makes a map, which is then what is summarised. Without a `file` the
    result is a Dataset by zone, or that map if there are no zones or cells.
    """
    from avng_dask.analysis.summarise import plan as summaries
    from avng_dask.analysis.summarise.overlay import parse_weights
    from avng_dask.storage.location import Location

    request = summaries.Request(zones, by, cell, variables, classes, edges, against, parse_weights(overlay))
    sources = list(map) if isinstance(map, list | tuple) else [map]
    where = None if file is None else Location.of(file)
    return summaries.summarise(sources, where, request, for_analysis(settings, options))
