"""Keeps an image's marks in the user's state folder, so that they outlast the page and the server."""

from __future__ import annotations

import hashlib
import secrets
import threading
from collections.abc import Iterable
from typing import Any

from avng_dask.errors import AvngError
from avng_dask.raster.image import Image
from avng_dask.storage.disk import state_folder
from avng_dask.storage.location import Location

FORMAT_VERSION = 1


def _identity(image: Image) -> str | None:
    """Its place and its pixels: a reprocessed line keeps its marks. None for an xarray object, which has no place."""
    place = image.run.product.folder if image.run else image.files[-1] if image.files else None
    if place is None:
        return None
    frame = image.frame
    return hashlib.sha256(ascii((str(place), frame.shape, frame.grid and frame.grid.transform)).encode()).hexdigest()


class KeptMarks:
    """Marks by their ids. Pages send changes, and never the whole list, so two that are open lose nothing."""

    def __init__(self, image: Image) -> None:
        identity = _identity(image)
        self.key, self.outlasts_server = identity or secrets.token_hex(32), identity is not None
        self._name, self._marks, self._lock = image.name, list[dict[str, Any]](), threading.Lock()

    @property
    def _file(self) -> Location:
        return Location.of(state_folder("marks")) / f"{self.key[:32]}.json"

    def read(self) -> list[dict[str, Any]]:
        if not self.outlasts_server:
            return self._marks
        match self._file.read_json():
            case None:
                return []
            case {"format_version": 1, "marks": list(marks)}:
                return marks
        raise AvngError(f"{self._file}: holds no marks that this release can read; move it aside")

    def change(self, put: Iterable[dict[str, Any]], removed: Iterable[str]) -> None:
        with self._lock:
            marks = {mark["id"]: mark for mark in (*self.read(), *put)}
            self._marks = [marks[name] for name in sorted(marks.keys() - set(removed))]
            if self.outlasts_server:
                self._file.write_json({"format_version": FORMAT_VERSION, "image": self._name, "marks": self._marks})
