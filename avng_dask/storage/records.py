"""Saves nested NamedTuples of arrays and plain values without pickle, so that loading them runs no code."""

from __future__ import annotations

import json
import sys
import zipfile
from typing import Any

import numpy as np

from avng_dask.raster.products.product import read_arrays, write_arrays
from avng_dask.storage.location import Location


def save(file: Location, record: Any) -> None:
    arrays: dict[str, np.ndarray] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            arrays[name := f"array{len(arrays)}"] = np.asarray(value)
            return {"array": name, "scalar": isinstance(value, np.generic)}
        if hasattr(value, "_fields"):
            return {"record": [type(value).__module__, type(value).__name__], "fields": encoded(value._asdict())}
        if isinstance(value, dict):
            return {"items": {name: encoded(item) for name, item in value.items()}}
        return [encoded(item) for item in value] if isinstance(value, list | tuple) else value

    structure = json.dumps(encoded(record))
    write_arrays(file, arrays | {"structure": np.array(structure)})


def load(file: Location) -> Any | None:
    """None if it is absent, damaged or of another release: a checkpoint can always be worked out again."""

    def decoded(value: Any) -> Any:
        match value:
            case {"array": name, "scalar": scalar}:
                return arrays[name][()] if scalar else arrays[name]
            case {"record": [module, name], "fields": fields}:
                kind = getattr(sys.modules[module], name)
                if not (issubclass(kind, tuple) and hasattr(kind, "_fields")):
                    raise TypeError(name)
                return kind(**decoded(fields))
            case {"items": items}:
                return {name: decoded(item) for name, item in items.items()}
            case list():
                return [decoded(item) for item in value]
        return value

    try:
        arrays = read_arrays(file)
        return decoded(json.loads(str(arrays["structure"])))
    except (FileNotFoundError, KeyError, AttributeError, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        return None
