"""The verb for spectral libraries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from avng_dask.api.common import Place, for_analysis, verb
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


@verb
def library(
    source: Place | xr.Dataset | xr.DataArray | Sequence[Place | xr.Dataset | xr.DataArray],
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    at: Any = None,
    metadata: Place | None = None,
    select: str | Sequence[str] = (),
    bands: str | None = None,
    by: str | None = None,
    drop_outliers: bool = False,
    average: bool = False,
    to: Place | None = None,
    compare: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Spectra as `reflectance` (spectrum, wavelength), with their metadata as coordinates.

    The steps are taken in the order of the keywords. With `at`, which is points or polygons, `source` is a cube.
    `by` is the field that gives the classes, and `to` a sensor.
    `compare` is angle, euclidean, city-block or price, and adds `distance` (spectrum, other).
    `file` ends in .sli or .csv for the library, in .png for a plot, and in .csv for the distances.
    """
    from avng_dask.analysis.libraries.verb import Steps, make_library
    from avng_dask.storage.location import Location

    patterns = [select] if isinstance(select, str) else select
    steps = Steps(at, metadata, patterns, bands, by, drop_outliers, average, to, compare)
    return make_library(source, None if file is None else Location.of(file), steps, for_analysis(settings, options))
