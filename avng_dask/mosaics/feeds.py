"""How a task reads scattered pixels of a line: a block of rows at a time, and only the layers that it needs."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.raster.datasets import ObjectReader
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import ImageVariable, Packing, Piece, Reader

Layers = slice | np.ndarray
ALL = slice(None)
_PATCHES = "patches"


class Run(NamedTuple):
    """The wanted pixels within one stored block."""

    window: Window
    within: np.ndarray
    """Their places in the window, row after row."""
    pixels: slice
    """Their places among all that are wanted."""


def runs_of(frame: Frame, row: np.ndarray, column: np.ndarray) -> list[Run]:
    """`row` ascends."""
    starts = np.flatnonzero(np.diff(row // frame.tile[0], prepend=-1)).tolist()
    runs = []
    for pixels in map(slice, starts, [*starts[1:], len(row)]):
        rows, columns = row[pixels], column[pixels]
        window = Window(*(slice(int(at.min()), int(at.max()) + 1) for at in (rows, columns)))
        runs.append(Run(window, (rows - window.rows.start) * window.shape[1] + columns - window.columns.start, pixels))
    return runs


@dataclass(frozen=True)
class Feed:
    """One variable of one line, as the mosaic's layers."""

    reader: Reader
    packing: Packing
    layers: np.ndarray
    """The reader's layer for each of the mosaic's."""
    beyond: np.ndarray | None = None
    share: np.ndarray | None = None
    """Where bands differ: this share comes from the layer `beyond`. NaN marks a band that the line lacks."""
    codes: Mapping[int, int] | None = None
    """The mosaic's code for each of the line's."""

    @classmethod
    def of(cls, variable: ImageVariable, layers: np.ndarray | None = None, **more: Any) -> Feed:
        chosen = np.arange(variable.count) if layers is None else layers
        return cls(variable.reader, variable.packing, variable.first + chosen, **more)

    def needed(self, layers: Layers = ALL) -> np.ndarray:
        return np.unique(
            self.layers[layers] if self.beyond is None else np.r_[self.layers[layers], self.beyond[layers]]
        )

    def read(self, window: Window, layers: Layers = ALL, within: np.ndarray | None = None) -> np.ndarray:
        """Physical values (layer, pixel), with NaN for no data."""
        index = self.needed(layers)
        stored = self.reader.stored(window, index).reshape(len(index), -1)
        stored = stored if within is None else stored.take(within, axis=1)
        read = self.packing.decode(stored[:, None], index)[:, 0]
        is_plain = np.array_equal(index, self.layers[layers])
        values = read if is_plain else read[index.searchsorted(self.layers[layers])]
        if self.beyond is not None and self.share is not None:
            values = values + self.share[layers, None] * (read[index.searchsorted(self.beyond[layers])] - values)
        return values if self.codes is None else self._recoded(values, self.codes)

    @staticmethod
    def _recoded(values: np.ndarray, codes: Mapping[int, int]) -> np.ndarray:
        own, merged = np.array(sorted(codes.items()), float).T
        places = own.searchsorted(values).clip(max=len(own) - 1)
        return np.where(own[places] == values, merged[places], 0)

    def gather(self, runs: Sequence[Run], layers: Layers = ALL) -> np.ndarray:
        nothing = np.zeros((len(self.layers[layers]), 0), np.float32)
        return np.concatenate([nothing, *(self.read(run.window, layers, run.within) for run in runs)], axis=1)


@dataclass(frozen=True)
class _Sent(Reader):
    """A window of the user's own array, which must not travel whole."""

    window: Window
    layers: np.ndarray
    values: Any = None

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        rows, columns = (
            slice(span.start - own.start, span.stop - own.start) for span, own in zip(window, self.window, strict=True)
        )
        return self.values[self.layers.searchsorted(index), rows, columns]


@dataclass(frozen=True)
class Patch:
    """The part of a line that one task may need."""

    line: int
    frame: Frame
    window: Window
    feeds: Mapping[str, Feed]


def _itself(value: Any) -> Any:
    return value


def carried(value: Any) -> Piece:
    """Hands a task something that is not read."""
    return Piece(partial(_itself, value), _itself)  # type: ignore[arg-type]


def dispatch(patches: Sequence[Patch]) -> dict[str, Piece]:
    """A task reads files itself, as it finds the need. Windows of xarray objects are sent along, or computed first."""
    pieces, light = {}, []
    for patch in patches:
        feeds = dict(patch.feeds)
        for key, feed in patch.feeds.items():
            if isinstance(feed.reader, ObjectReader):
                pieces[f"{patch.line}/{key}"] = Piece(feed.reader.later(patch.window, feed.needed()), _itself)  # type: ignore[arg-type]
                feeds[key] = dataclasses.replace(feed, reader=_Sent(patch.window, feed.needed()))
        light.append(dataclasses.replace(patch, feeds=feeds))
    return pieces | {_PATCHES: carried(light)}


def arrived(read: Mapping[str, Any]) -> list[Patch]:
    """The worker's half of `dispatch`."""

    def filled(feed: Feed, key: str) -> Feed:
        if not isinstance(feed.reader, _Sent):
            return feed
        return dataclasses.replace(feed, reader=dataclasses.replace(feed.reader, values=read[key]))

    return [
        dataclasses.replace(
            patch, feeds={key: filled(feed, f"{patch.line}/{key}") for key, feed in patch.feeds.items()}
        )
        for patch in read[_PATCHES]
    ]
