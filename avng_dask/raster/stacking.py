"""Joins planes that each hold one band, as ACOLITE, SeaDAS and SNAP write them, into cubes."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from avng_dask.raster.frame import Window
from avng_dask.raster.image import Decoding, ImageVariable, Reader
from avng_dask.raster.wavelengths import REFLECTANCE_WORD, bands_in_tags

_BAND_NUMBER = re.compile(r"[\s_]*\d+(\.\d+)?(a\b|_?nm)?", re.IGNORECASE)  # "_443", "443nm", or Sentinel-2's "8A"
_COLOUR = re.compile(r"coastal(_aerosol)?|blue|green|red(_?edge)?|nir(_?narrow)?|swir", re.IGNORECASE)
# Other quantities have a plane for each band too, such as aerosol depth, absorption and uncertainty.
_STEM = re.compile(rf"(\w+_)?reflectance|{REFLECTANCE_WORD}|(sr_)?b(and)?|sr|r", re.IGNORECASE)


class OpeningReader(Reader):
    """Opens its file for each window, as an open one cannot be sent to a worker. A stack's planes share one opening."""

    @abstractmethod
    def opened(self) -> AbstractContextManager[Any]:
        """The open file."""

    @abstractmethod
    def stored_in(self, root: Any, window: Window, index: np.ndarray) -> np.ndarray:
        """As `stored`, from the open file."""

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        with self.opened() as root:
            return self.stored_in(root, window, index)


def _joined(fetches: Sequence[Callable[[], np.ndarray]], decodings: Sequence[Decoding]) -> np.ndarray:
    return np.concatenate([decode(fetch()) for fetch, decode in zip(fetches, decodings, strict=True)])


def _joined_later(fetches: Sequence[Callable[[], np.ndarray]], decodings: Sequence[Decoding]) -> Any:
    return partial(_joined, fetches, decodings)


@dataclass(frozen=True)
class _StackReader(Reader):
    """Each plane has a packing of its own, so they come decoded."""

    planes: tuple[ImageVariable, ...]

    @property
    def is_lazy(self) -> bool:  # type: ignore[override]
        return any(plane.reader.is_lazy for plane in self.planes)

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        planes, only = [self.planes[layer] for layer in index], np.zeros(1, int)
        readers = [plane.reader for plane in planes if isinstance(plane.reader, OpeningReader)]
        if len(readers) < len(planes):
            return np.concatenate([plane.read(window) for plane in planes])
        with readers[0].opened() as root:
            stored = [reader.stored_in(root, window, only) for reader in readers]
        return np.concatenate([plane.packing.decode(each, only) for plane, each in zip(planes, stored, strict=True)])

    def later(self, window: Window, index: np.ndarray) -> Any:
        if isinstance(self.planes[0].reader, OpeningReader):
            return super().later(window, index)
        fetches, decodings = zip(*(self.planes[layer].piece(window) for layer in index), strict=True)
        if not self.is_lazy:
            return _joined_later(fetches, decodings)
        import dask

        return dask.delayed(_joined_later)(fetches, decodings)


def _stem(name: str) -> str:
    """A plane's name without what tells its band."""
    stem = _BAND_NUMBER.sub("", name)
    return "band" if _COLOUR.fullmatch(stem) else stem


def _tags(plane: ImageVariable) -> dict[str, str]:
    return {key: str(np.ravel(value)[0]) for key, value in plane.attrs.items() if np.size(value) == 1}


def stacked_cubes(planes: Iterable[ImageVariable], name: str) -> dict[str, ImageVariable]:
    """A cube for each set of `planes` like "Rrs_443" and "Rrs_490", under their stem. `name` is their file's.

    A plane's wavelength is in its attributes, or else in its name.
    """
    by_stem = defaultdict(list)
    for plane in planes:
        by_stem[_stem(plane.name)].append(plane)
    cubes = {}
    for stem, members in by_stem.items():
        if len(members) < 2 or not _STEM.fullmatch(stem):
            continue
        if bands := bands_in_tags([_tags(plane) for plane in members], {}, [plane.name for plane in members], name):
            attrs = {key: value for key, value in members[0].attrs.items() if key in ("units", "standard_name")}
            are_counts = all(plane.is_integer and not plane.packing.is_scaled for plane in members)
            reader = _StackReader(tuple(members))
            cubes[stem] = ImageVariable(stem, reader, attrs=attrs, bands=bands, is_integer=are_counts)
    return cubes
