"""Records, which are nested NamedTuples of arrays and plain values, as NumPy .npz files. Loading one runs no code.

A record is taken apart into its arrays, each named by its path of fields (`prior.mean`), and its structure, which is
JSON. A checkpoint stores both. A saved model stores only the arrays, since its class gives the structure.
"""

from __future__ import annotations

import io
import json
import math
import sys
import typing
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from avng_dask.storage.location import Location
from avng_dask.version import __version__

Record = TypeVar("Record")
Arrays = dict[str, np.ndarray]

DAMAGE = (LookupError, ValueError, TypeError, AttributeError, EOFError, RecursionError, zipfile.BadZipFile, zlib.error)
"""What unpacking and restoring raise for a file that is damaged, or that holds something else."""

_CHECKPOINT_HEADER = "avng_checkpoint"


def pack(arrays: Mapping[str, np.ndarray], *, compressed: bool = False) -> bytes:
    """The bytes of an .npz file."""
    buffer = io.BytesIO()
    savez = np.savez_compressed if compressed else np.savez
    savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack(content: bytes) -> Arrays:
    """The arrays of an .npz file, by name."""
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        return dict(stored)


def write_arrays(file: Location, arrays: Mapping[str, np.ndarray]) -> None:
    file.write(pack(arrays))


def read_arrays(file: Location) -> Arrays:
    return unpack(file.read())


def _flatten(value: Any, prefix: str, arrays: Arrays) -> Any:
    """The structure of `value`. Its arrays are added to `arrays`, under names that start with `prefix`."""
    if isinstance(value, np.ndarray | np.generic):
        name = prefix.removesuffix(".")
        arrays[name] = np.asarray(value)
        return {"array": name, "scalar": isinstance(value, np.generic)}
    if hasattr(value, "_fields"):
        fields = {name: _flatten(item, f"{prefix}{name}.", arrays) for name, item in value._asdict().items()}
        return {"record": [type(value).__module__, type(value).__name__], "fields": fields}
    if isinstance(value, dict):  # by position, since a key may hold a dot
        return {"items": dict(zip(value, _flatten(list(value.values()), prefix, arrays), strict=True))}
    if isinstance(value, list | tuple):
        return [_flatten(item, f"{prefix}{position}.", arrays) for position, item in enumerate(value)]
    return value


def _restore(structure: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `_flatten`, except that plain tuples become lists. It makes no objects but NamedTuples."""
    match structure:
        case {"array": name, "scalar": is_scalar}:
            return arrays[name][()] if is_scalar else arrays[name]
        case {"record": [module, name], "fields": fields}:
            kind = getattr(sys.modules[module], name)
            if not (issubclass(kind, tuple) and hasattr(kind, "_fields")):
                raise TypeError(name)
            return kind(**_restore({"items": fields}, arrays))
        case {"items": items}:
            return {name: _restore(item, arrays) for name, item in items.items()}
        case list():
            return [_restore(item, arrays) for item in structure]
    return structure


def to_arrays(record: Any, prefix: str = "") -> Arrays:
    """The arrays of a record whose fields are all arrays or such records. Its field names become part of a format."""
    arrays: Arrays = {}
    _flatten(record, prefix, arrays)
    return arrays


def from_arrays(kind: type[Record], arrays: Mapping[str, np.ndarray], prefix: str = "") -> Record:
    """The inverse of `to_arrays`, for a record of the class `kind`."""

    def blank(hint: Any) -> Any:
        return np.empty(0) if hint is np.ndarray else hint(*map(blank, typing.get_type_hints(hint).values()))

    return _restore(_flatten(blank(kind), prefix, {}), arrays)


def save(file: Location, record: Any) -> None:
    """Writes a checkpoint of any nesting of NamedTuples, dicts, lists, arrays and plain values."""
    arrays: Arrays = {}
    header = {"release": __version__, "structure": _flatten(record, "record.", arrays)}
    write_arrays(file, arrays | {_CHECKPOINT_HEADER: np.array(json.dumps(header))})


def load(file: Location) -> Any | None:
    """What `save` wrote. None if it is absent, damaged or of another release: it can always be worked out again."""
    try:
        arrays = read_arrays(file)
        header = json.loads(str(arrays[_CHECKPOINT_HEADER]))
        return _restore(header["structure"], arrays) if header["release"] == __version__ else None
    except (FileNotFoundError, *DAMAGE):
        return None


def jsonable(value: Any) -> Any:
    """Plain Python values, with None for NaN, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
