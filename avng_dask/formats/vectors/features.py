"""What each reader of shapes gives, before it is checked."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.raster.mapgrid import crs_text

UNSTATED = "unstated"
"""For a `crs`: the image will tell whether these are degrees, its own map's units, or pixels."""


class Feature(NamedTuple):
    geometry: Any
    """Shapely's, or None."""
    properties: Mapping[str, Any]


class Features(NamedTuple):
    features: list[Feature]
    crs: str | None


def as_text(value: Any) -> str:
    """A GIS keeps whole numbers as floats in any field that has a gap."""
    if isinstance(value, float | np.floating):
        return "" if not math.isfinite(value) else str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, np.datetime64) and np.isnat(value):
        return ""
    return "" if value is None else value.isoformat() if isinstance(value, datetime.date) else str(value).strip()


def known_crs(stated: Any, name: str) -> str:
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(stated)
    except pyproj.exceptions.CRSError:
        raise AvngError(f"{name}: its coordinate system, {str(stated)[:60]!r}, is unknown") from None
    is_placeholder = crs.is_engineering or crs.name.lower().startswith("undefined")  # as a GeoPackage has for none
    return UNSTATED if is_placeholder else crs_text(crs.to_2d())
