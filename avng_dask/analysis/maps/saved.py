"""A fitted model as a file: a NumPy .npz of plain arrays and one JSON header. Loading it runs no code."""

from __future__ import annotations

import io
import json
import typing
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import jsonable
from avng_dask.storage.location import Location
from avng_dask.storage.text import read_limited
from avng_dask.version import __version__

FORMAT_VERSION = 1
_HEADER = "avng_model"
_MOST_BYTES = 2**30
Record = TypeVar("Record")
Loaded = TypeVar("Loaded")


class SavedModel(NamedTuple):
    verb: str
    bands: Bands
    facts: dict[str, Any]
    """Plain values, whose meaning the verb knows."""
    arrays: Mapping[str, np.ndarray]

    def record(self, kind: type[Record], prefix: str = "") -> Record:
        """The inverse of `arrays_of`."""
        fields = typing.get_type_hints(kind).items()
        return kind(
            *(
                self.arrays[prefix + name] if each is np.ndarray else self.record(each, f"{prefix}{name}.")
                for name, each in fields
            )
        )


def arrays_of(record: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Of a NamedTuple of arrays, and of further such records. Their field names are thus part of the format."""
    for name, value in record._asdict().items():
        yield from arrays_of(value, f"{prefix}{name}.") if isinstance(value, tuple) else [(prefix + name, value)]


def _is_model(file: Location) -> bool:
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            return f"{_HEADER}.npy" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def check_replaceable(file: Location) -> None:
    file.check_can_be_written()
    entry = file.visible_entry()
    if (entry and entry.size and not _is_model(file)) or (file.is_local and file.is_folder()):
        raise AvngError(f"{file}: is there already, and is no earlier model; choose another name, or remove it")


def save(model: SavedModel, file: Location) -> None:
    header = {"format_version": FORMAT_VERSION, "source": f"avng-dask {__version__}", "verb": model.verb}
    arrays = {_HEADER: np.array(json.dumps(header | {"facts": jsonable(model.facts)}))}
    arrays |= {"wavelength": model.bands.wavelength, "fwhm": model.bands.fwhm, **model.arrays}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    file.write(buffer.getvalue())


def _read(file: Location, verb: str) -> SavedModel:
    content = io.BytesIO(read_limited(file, _MOST_BYTES))
    if not _is_model(file):
        raise AvngError(f"{file}: is no model of avng-dask's; `--save-model` writes one")
    if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > _MOST_BYTES:
        raise AvngError(f"{file}: unpacks to more than the limit of {_MOST_BYTES:,} bytes")
    content.seek(0)
    with np.load(content, allow_pickle=False) as stored:
        arrays = dict(stored)
    header = json.loads(str(arrays.pop(_HEADER)))
    if header["format_version"] > FORMAT_VERSION:
        raise AvngError(f"{file}: model format {header['format_version']} is from a newer avng-dask; upgrade")
    if header["verb"] != verb:
        raise AvngError(f"{file}: is a model for `avng {str(header['verb'])[:20]}`, and not for `avng {verb}`")
    return SavedModel(verb, Bands.of(arrays.pop("wavelength"), arrays.pop("fwhm")), header["facts"], arrays)


def load(file: Location, verb: str, restore: Callable[[SavedModel], Loaded]) -> Loaded:
    """`restore` should try the model once, so that damage shows here and not on a worker."""
    try:
        with np.errstate(all="ignore"):
            return restore(_read(file, verb))
    except (LookupError, ValueError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise AvngError(f"{file}: this model is damaged") from None
