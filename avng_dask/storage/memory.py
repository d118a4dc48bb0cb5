"""Files that are held in memory, as those of a zip file or those picked on the viewer's page are.

They can only be read, and nothing in them can lead a reader to any other file.
"""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import IO, Any, NoReturn

from avng_dask.errors import AvngError
from avng_dask.storage.backend import Backend, Entry, Listing, Span, absent
from avng_dask.storage.location import Location

ROOT = "picked://files"  # a scheme that a plain Location refuses


class _Memory(Backend):
    def __init__(self, files: Mapping[str, bytes]) -> None:
        self._files = {f"{ROOT}/{name}": content for name, content in files.items()}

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
        raise AvngError("a file in memory can only be read")

    fs = property(_refuse)  # type: ignore[assignment]
    write = remove = browser_address = _refuse


@dataclass(frozen=True)
class HeldFile(Location):
    """A location among the files in memory, which can only be read."""

    memory: _Memory = field(compare=False)

    @classmethod
    def folder(cls, files: Mapping[str, bytes]) -> HeldFile:
        return cls(ROOT, _Memory(files))

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, name: str) -> HeldFile:
        return HeldFile(f"{self.url}/{name}", self.memory)

    def resolve(self, reference: str) -> HeldFile:
        """A table of targets may list files anywhere. Only those that came with it are read."""
        file = HeldFile(ROOT, self.memory) / reference.rsplit("/", 1)[-1]
        if not (file.entry() or (file.parent / file.name.split("#")[0]).entry()):
            raise AvngError(f"{file.name[:80]}: a table lists this file, so pick it too")
        return file

    @property
    def parent(self) -> HeldFile:
        return HeldFile(ROOT, self.memory)

    @property
    def _backend(self) -> Backend:
        return self.memory
