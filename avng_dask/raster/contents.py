"""Which variables the bands of our own GeoTIFF and ENVI files hold. Neither format can say so itself."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from avng_dask.errors import AvngError

KEY = "avng_variables"


class Content(NamedTuple):
    """A plane has neither `labels` nor `bands`."""

    name: str
    attrs: dict[str, Any]
    labels: tuple[str, ...] | None = None
    bands: int = 0


def describe(variables: Sequence[Content]) -> str:
    """JSON, percent-encoded because an ENVI header cannot hold braces or semicolons."""
    listed = json.dumps([variable._asdict() for variable in variables], separators=(",", ":"))
    return quote(listed, safe='":[]')


def parse(text: str, name: str) -> list[Content]:
    try:
        listed = [Content(**variable) for variable in json.loads(unquote(text))]
        return [variable._replace(labels=tuple(variable.labels) if variable.labels else None) for variable in listed]
    except (ValueError, TypeError):
        raise AvngError(f"{name}: its '{KEY}' is damaged") from None
