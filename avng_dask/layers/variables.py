"""What a layer declares of each array that it fills."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from avng_dask.raster.line import LineInfo
from avng_dask.raster.products import l2
from avng_dask.raster.zarr import ArraySpec


class Picture(NamedTuple):
    """How a plane is drawn. `colours` names a matplotlib colour map; a plane of `flag_values` gets a key instead."""

    title: str
    units: str = ""
    colours: str = "viridis"


@dataclass(frozen=True)
class Plane:
    """One value a pixel. In a `sparse` plane, chunks of nothing but `fill` are not stored."""

    name: str
    attrs: Mapping[str, Any] = field(compare=False)
    """CF attributes."""
    picture: Picture | None = None
    dtype: str = "float32"
    fill: float = field(default=np.nan, compare=False)
    sparse: bool = False

    @classmethod
    def coded(cls, name: str, long_name: str, meanings: Sequence[str], picture: Picture | None = None) -> Plane:
        """Codes from 0, which is also the fill. CF allows a meaning only letters, digits and underscores."""
        attrs = {"long_name": long_name, "flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}
        return cls(name, attrs, picture, "uint8", 0)

    def spec(self, info: LineInfo) -> ArraySpec:
        return l2.plane(info, self.name, self.dtype, self.fill, self.sparse, self.attrs)


@dataclass(frozen=True)
class Cube:
    """A spectrum a pixel, as int16 counts of `scale`: in every band, or in those of `window_nm` on an axis apart."""

    name: str
    attrs: Mapping[str, Any] = field(compare=False)
    scale: float
    window_nm: tuple[float, float] | None = None
    sparse: bool = False
    noisy: bool = False
    """As `ArraySpec` has it."""

    @property
    def axis(self) -> str:
        return f"wavelength_{self.name}" if self.window_nm else "wavelength"

    def wavelength(self, info: LineInfo) -> np.ndarray:
        return info.bands.wavelength[info.bands.between(*self.window_nm) if self.window_nm else slice(None)]

    def spec(self, info: LineInfo) -> ArraySpec:
        spec = l2.cube(info, self.name, self.axis, len(self.wavelength(info)), self.scale, self.sparse, self.attrs)
        return replace(spec, noisy=self.noisy)


Variable = Plane | Cube
Values = dict[Variable, np.ndarray]
"""A plane's are (row, column), and a cube's (band, row, column). A sparse variable may be left out."""
