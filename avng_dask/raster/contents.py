"""Which variables the bands of a GeoTIFF or ENVI file hold. Neither format can say, so ours carry a description."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from avng_dask.errors import AvngError
from avng_dask.raster.image import ImageVariable
from avng_dask.storage.nesting import parse_json

KEY = "avng_variables"


class Content(NamedTuple):
    """One variable in the description. A plane has neither `labels` nor `bands`."""

    name: str
    attrs: dict[str, Any]
    labels: tuple[str, ...] | None = None
    bands: int = 0


def describe(variables: Sequence[Content]) -> str:
    """JSON, percent-encoded because an ENVI header cannot hold braces or semicolons."""
    listed = json.dumps([variable._asdict() for variable in variables], separators=(",", ":"))
    return quote(listed, safe='":[]')


def _parse(text: str, name: str) -> list[Content]:
    try:
        listed = [Content(**variable) for variable in parse_json(unquote(text), name)]
        return [variable._replace(labels=tuple(variable.labels) if variable.labels else None) for variable in listed]
    except (AvngError, TypeError):
        raise AvngError(f"{name}: its '{KEY}' is damaged") from None


def variables_in_bands(
    whole: ImageVariable, count: int, names: Sequence[str], described: str | None, name: str
) -> dict[str, ImageVariable]:
    """Parts `whole`, the `count` bands of the file `name`, into variables.

    Our files have `described` them under KEY. Of others, a cube is one variable, and otherwise each band is a plane,
    called by its entry in `names` if those are distinct.
    """
    listed = _parse(described, name) if described else []
    if listed and sum(len(each.labels or ()) or each.bands or 1 for each in listed) == count:
        variables, first = {}, 0
        for each in listed:
            bands = whole.bands if each.bands else None
            variables[each.name] = dataclasses.replace(
                whole, name=each.name, attrs=each.attrs, labels=each.labels, bands=bands, first=first
            )
            first += variables[each.name].count
        return variables
    if whole.bands:
        return {whole.name: whole}
    is_named = len(names) == count and len(set(names)) == count and all(names)
    names = names if is_named else [f"band_{number + 1}" for number in range(count)]
    return {title: dataclasses.replace(whole, name=title, first=band) for band, title in enumerate(names)}
