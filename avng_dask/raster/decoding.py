"""The one place where stored values become physical ones, and where no data is told from data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from avng_dask.nodata import FILL, FILL_BELOW

PACKING_ATTRS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "nodata")


class Undeclared(Enum):
    """Which stored values mean no data, although their file does not say so."""

    NOTHING = auto()
    IMPLAUSIBLE = auto()
    """Infinity, and anything from FILL_BELOW down."""
    JPL_FILL = auto()
    """FILL itself, and the flat spectra that gains by band would disguise."""


class Packing(NamedTuple):
    """How a variable is stored: physical value = stored * scale + offset, except where there is no data.

    `scale` and `offset` are each one number, or an array with one for each of the reader's layers.
    """

    scale: Any = 1.0
    offset: Any = 0.0
    fill: float | None = None
    """The stored value that the file declares to mean no data."""
    dtype: type | None = np.float32
    """Of the arithmetic and its result. With None, NumPy promotes the stored type as the arithmetic needs."""
    undeclared: Undeclared = Undeclared.IMPLAUSIBLE

    @property
    def is_scaled(self) -> bool:
        return bool(np.any(self.scale != 1) or np.any(self.offset != 0))

    def divided_by(self, divisor: float) -> Packing:
        """The packing whose physical values are so many times smaller."""
        return self._replace(scale=self.scale / divisor, offset=self.offset / divisor)

    def as_delivered(self) -> Packing:
        """For a delivery, whose values L1 keeps to the bit. Decoding unscaled ones need not even look at them.

        Zero is also a real value; a pixel of nothing but zeros is found later, as any undeclared fill is.
        """
        is_left_alone = self.fill is None or self.fill in (0, FILL) or np.isnan(self.fill)
        undeclared = Undeclared.JPL_FILL if self.is_scaled else Undeclared.NOTHING
        return self._replace(fill=None if is_left_alone else self.fill, dtype=None, undeclared=undeclared)

    def decode(
        self, stored: np.ndarray, index: np.ndarray, *, out: np.ndarray | None = None, no_data: float = np.nan
    ) -> np.ndarray:
        """Physical values of `stored` (layer, row, column), which holds the reader's layers `index`.

        They go into `out`, which may be `stored` itself, or else into a new array. Missing ones become `no_data`.
        """
        is_own = self.dtype is not None or out is None
        values = stored.astype(self.dtype or stored.dtype, order="C") if is_own else stored
        missing = list(self._missing(values, stored.dtype))
        for apply, term, neutral in ((np.multiply, self.scale, 1), (np.add, self.offset, 0)):
            if np.any(term != neutral):
                term = term if self.dtype is None else np.asarray(term, self.dtype)
                by_layer = term[index, None, None] if np.ndim(term) else term
                values = apply(values, by_layer, out=None if self.dtype is None else values)
        if out is None:
            out = values
        elif values is not out:
            out[...] = values
        for mask in missing:
            out[..., mask] = no_data
        return out

    def _missing(self, values: np.ndarray, stored_type: np.dtype) -> Iterator[np.ndarray]:
        """A mask for each mark of no data, by value or by pixel. Formats define these on values before scaling."""
        is_covered = self.undeclared is Undeclared.IMPLAUSIBLE and not (self.fill or 0) > FILL_BELOW
        if self.fill is not None and not is_covered:
            yield np.isnan(values) if np.isnan(self.fill) else values == float(self.fill)
        if self.undeclared is Undeclared.IMPLAUSIBLE:
            # The extremes cost less than a mask, and usually show that none is needed.
            if stored_type.kind != "u" and not values.min(initial=0) > FILL_BELOW:
                yield values <= FILL_BELOW
            if stored_type.kind == "f" and not values.max(initial=0) < np.inf:
                yield values == np.inf
        if self.undeclared is Undeclared.JPL_FILL:
            yield values == FILL
            if len(values) > 1 and (np.ndim(self.scale) or np.ndim(self.offset)):
                # A fill such as AVIRIS Classic's -50 is the same in every band only until it is scaled.
                is_flat = (values == values[:1]).all(axis=0)
                yield is_flat if np.any(self.offset != 0) else is_flat & (values[0] != 0)


def packing_in(attrs: Mapping[Any, Any], dtype: type = np.float32) -> Packing:
    """The packing that CF attributes declare. xarray removes those that it has applied."""
    scale, offset, *fills = (attrs.get(key) for key in PACKING_ATTRS)
    stated: list[Any] = [fill for fill in fills if np.asarray(fill).dtype.kind in "fiu"]
    fill = float(np.ravel(stated[0])[0]) if stated else None
    return Packing(
        1.0 if scale is None else float(np.ravel(scale)[0]),
        0.0 if offset is None else float(np.ravel(offset)[0]),
        fill,
        dtype,
    )
