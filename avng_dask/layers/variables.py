"""What a layer declares of each array that it fills, and the status and uncertainty planes of a fitted model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from avng_dask.raster.line import LineInfo
from avng_dask.raster.products import l2
from avng_dask.raster.zarr import ArraySpec

POOR_MISFIT = 2.0
"""An RMS residual, in units of a noise that includes the model's usual error."""

STATUS_ATTRIBUTE = "ancillary_variables"
"""CF's. On a plane of classes it names the status plane, whose 0 tells "not examined" from the class "none"."""


class Picture(NamedTuple):
    """How a plane is drawn. `colours` names a matplotlib colour map; a plane of `flag_values` gets a key instead."""

    title: str
    units: str = ""
    colours: str = "viridis"
    span: tuple[float, float] | None = None
    """The ends of the scale, if they do not follow the values."""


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
    """Whether its low bits are mostly noise, which decides how it is compressed."""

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


class Status(IntEnum):
    """The outcome of a layer that inverts a physical model."""

    NOT_APPLICABLE = 0
    FITTED = 1
    POOR_FIT = 2


def status_plane(layer: str, *further: str, picture: Picture | None = None) -> Plane:
    """`<layer>_status`. A layer's `further` meanings take the codes from `len(Status)` on."""
    meanings = [*(status.name.lower() for status in Status), *further]
    return Plane.coded(f"{layer.replace('-', '_')}_status", f"outcome of the {layer} retrieval", meanings, picture)


def status_of(misfit: np.ndarray, limit: float = POOR_MISFIT) -> np.ndarray:
    """FITTED where the `misfit` is within the limit, and POOR_FIT elsewhere, NaN included."""
    return np.where(misfit <= limit, Status.FITTED, Status.POOR_FIT).astype(np.uint8)


def uncertainty_plane(plane: Plane) -> Plane:
    """`<variable>_uncertainty`: one standard deviation, in the variable's units."""
    attrs = {"long_name": f"standard deviation of {plane.attrs['long_name']}", "units": plane.attrs["units"]}
    if "standard_name" in plane.attrs:
        attrs["standard_name"] = f"{plane.attrs['standard_name']} standard_error"
    return Plane(f"{plane.name}_uncertainty", attrs, sparse=plane.sparse)
