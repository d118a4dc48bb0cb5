"""JSON from a file, within a limit on its nesting. Parsing, copying and pickling all recurse once for each level."""

from __future__ import annotations

import json
from typing import Any

from avng_dask.errors import AvngError

DEEPEST = 64
"""Levels of lists and objects. A Zarr store's metadata has about ten."""


def too_deep(name: str) -> AvngError:
    return AvngError(f"{name}: its JSON is nested more than {DEEPEST} levels deep")


def check_depth(value: Any, name: str) -> None:
    """Raises if the lists and dictionaries of `value`, which came from the file `name`, pass the limit."""
    level = [value]
    for _ in range(DEEPEST + 1):
        containers = [each for each in level if isinstance(each, list | dict)]
        if not containers:
            return
        level = [inner for each in containers for inner in (each.values() if isinstance(each, dict) else each)]
    raise too_deep(name)


def parse_json(text: str | bytes, name: str) -> Any:
    """As `json.loads`, but any fault is an AvngError that starts with `name`."""
    try:
        value = json.loads(text)
    except RecursionError:
        raise too_deep(name) from None
    except ValueError as error:
        raise AvngError(f"{name}: not valid JSON: {error}") from None
    check_depth(value, name)
    return value
