"""What a verb hands to the engine: the variables of a map, and how to work out one window of them."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.engine.runner import Arrays, Pieces
from avng_dask.layers.variables import Picture, Plane
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image

TAKEN_NAMES = ("x", "y", "crs", "longitude", "latitude", "wavelength", "fwhm", "good_band", "spectrum", "angles")
"""Of coordinates, and so not for a user's variable."""


@dataclass(frozen=True)
class Stack:
    """Several values a pixel: one for each of `labels`, or for each of `bands` on the axis `wavelength`."""

    name: str
    attrs: Mapping[str, Any] = field(compare=False)
    axis: str = "wavelength"
    labels: tuple[str, ...] = ()
    bands: Bands | None = field(default=None, compare=False)
    """`valid` marks the good ones."""
    picture: Picture | None = None
    dtype: str = "float32"
    fill: float = field(default=np.nan, compare=False)
    """An integer stack also has its `scale_factor` and `_FillValue` among `attrs`."""

    @property
    def count(self) -> int:
        return len(self.bands.wavelength) if self.bands else len(self.labels)


Output = Plane | Stack


class Mapped(NamedTuple):
    """One window."""

    values: Mapping[str, np.ndarray]
    """By name: a plane's are (row, column), and a stack's (layer, row, column)."""
    has_data: np.ndarray
    """False where there was nothing to look at."""
    tally: Any = None
    """Something small, for `MapPlan.conclude`."""


@dataclass(frozen=True)
class MapPlan:
    verb: str
    title: str
    frame: Frame
    outputs: tuple[Output, ...]
    pieces: Pieces
    work: Callable[[Window, Arrays], Mapped]
    placed_by: Image | None = None
    """The image on the same frame whose positions and axes the map keeps."""
    report: dict[str, Any] = field(default_factory=dict)
    conclude: Callable[[list[Any]], dict[str, Any]] | None = None
    """Adds to the report of a written map, from the windows' tallies."""
    tasks: tuple[Window, ...] | None = None
    """Windows of whole tiles, if not every tile is a task. What they leave out has no data."""

    @property
    def windows(self) -> list[Window]:
        return self.frame.windows() if self.tasks is None else list(self.tasks)

    @property
    def keeps_positions(self) -> bool:
        """A north-up grid places a map by itself."""
        is_north_up = self.frame.grid is not None and self.frame.grid.north_up
        return self.placed_by is not None and self.placed_by.has_positions and not is_north_up


def cf_word(text: str) -> str:
    """What CF allows in a variable's name or a flag's meaning."""
    return re.sub(r"[^\w.+@-]+", "_", text).strip("_") or "unnamed"


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """With a number after each name that recurs, since they label an axis."""
    counts, seen = Counter(names), Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} ({seen[name]})" if counts[name] > 1 else name)
    return tuple(numbered)


def classes_plane(name: str, long_name: str, classes: Mapping[int, str], picture: Picture) -> Plane:
    """With the user's own codes and names. Code 0 is the fill."""
    codes = sorted(classes)
    attrs = {
        "long_name": long_name,
        "flag_values": codes,
        "flag_meanings": " ".join(cf_word(classes[code]) for code in codes),
        "class_names": json.dumps([classes[code] for code in codes]),
    }
    dtype = "int32" if codes[0] < 0 else np.min_scalar_type(codes[-1]).name
    return Plane(name, attrs, picture, dtype, 0)
