"""Library spectra to lay over a pixel's: the user's, the shipped ones, and those in files picked on the page.

Picked files stay in memory, and nothing in them can lead a reader to any other file.
"""

from __future__ import annotations

import io
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import IO, Any, NoReturn

import numpy as np

from avng_dask.errors import AvngError, one_line
from avng_dask.formats.field.libraries import holds_spectra, listed_files, read_library
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.libraries.metadata import sidecars
from avng_dask.raster.cube import Cube, guessed_divisor
from avng_dask.spectroscopy.matching import shipped_references
from avng_dask.storage.backend import Backend, Entry, Listing, Span, absent
from avng_dask.storage.location import Location

_DECIMALS = 6
_ROOT = "picked://files"  # a scheme that a plain Location refuses


def _described(title: str, names: list[str], values: np.ndarray, cube: Cube, quantity: str) -> dict[str, Any]:
    values = np.where(cube.bands.valid, values, np.nan)
    if not np.isfinite(values).any():
        raise AvngError(f"{title}: covers none of the image's good bands")
    if quantity != cube.quantity:
        values = values * (np.pi if quantity == "rrs" else 1 / np.pi)
    rows = [[value if math.isfinite(value) else None for value in row] for row in values.round(_DECIMALS).tolist()]
    return {"title": title, "names": names, "values": rows}


def overlay(library: Library, cube: Cube) -> dict[str, Any]:
    """The library's spectra for the page, in the cube's own bands and quantity."""
    values = library.on(cube.bands)
    if library.is_scaled:
        values = values / guessed_divisor(values, library.source)
    return _described(library.source.rsplit("/", 1)[-1], list(library.names), values, cube, library.quantity)


def shipped_overlay(cube: Cube) -> dict[str, Any]:
    """As `overlay`, for the USGS spectra that ship with the package."""
    shipped = shipped_references()
    shipped = shipped.at(np.argsort(np.char.lower(shipped.title), kind="stable"))
    return _described("USGS (shipped)", shipped.title.tolist(), shipped.seen_by(cube.bands), cube, "reflectance")


class _Memory(Backend):
    def __init__(self, files: Mapping[str, bytes]) -> None:
        self._files = {f"{_ROOT}/{name}": content for name, content in files.items()}

    def entry(self, url: str) -> Entry | None:
        return Entry(len(self._files[url]), "") if url in self._files else None

    def children(self, url: str) -> Listing:
        return Listing({}, [])

    def read(self, url: str, span: Span | None = None) -> bytes:
        if url not in self._files:
            raise absent(url)
        return self._files[url][slice(*span) if span else slice(None)]

    def open(self, url: str) -> IO[bytes]:
        return io.BytesIO(self.read(url))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise AvngError("a picked file can only be read")

    fs = property(_refuse)  # type: ignore[assignment]
    write = remove = browser_address = _refuse


@dataclass(frozen=True)
class PickedFile(Location):
    """A location among the picked files, which can only be read."""

    memory: _Memory = field(compare=False)

    @classmethod
    def folder(cls, files: Mapping[str, bytes]) -> PickedFile:
        return cls(_ROOT, _Memory(files))

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, name: str) -> PickedFile:
        return PickedFile(f"{self.url}/{name}", self.memory)

    def resolve(self, reference: str) -> PickedFile:
        """A table of targets may list files anywhere. Only those that were picked with it are read."""
        file = PickedFile(_ROOT, self.memory) / reference.rsplit("/", 1)[-1]
        if not (file.entry() or (file.parent / file.name.split("#")[0]).entry()):
            raise AvngError(f"{file.name[:80]}: a table lists this file, so pick it too")
        return file

    @property
    def parent(self) -> PickedFile:
        return PickedFile(_ROOT, self.memory)

    @property
    def _backend(self) -> Backend:
        return self.memory


def picked_library(files: Mapping[str, bytes]) -> Library:
    """Reads files, given by name, as one library. Headers, metadata and listed files go with their owner."""
    folder = PickedFile.folder(files)
    picked = [folder / name for name in files]
    try:
        own = [file for file in picked if not file.name.lower().endswith(".hdr")] or picked
        parts = {side.name for file in own for side in sidecars(file) if not holds_spectra(side)}
        parts |= {other.name for file in own if file.name not in parts for other in listed_files(file)}
        return read_library([file for file in own if file.name not in parts])
    except AvngError as error:
        raise AvngError(one_line(error).replace(f"{_ROOT}/", "")) from None
