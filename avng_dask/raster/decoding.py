"""The one place where stored values become physical ones, and where no data is told from data."""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.nodata import FILL, FILL_BELOW, FLAT_FILLS, NETCDF_FILL, NO_DATA

ROUNDING = 1e-6
"""The relative error of a count that was scaled in float32."""
_ANY_VALUE = (-np.inf, np.inf)


class Undeclared(Enum):
    """Which stored values mean no data, although their file does not say so."""

    NOTHING = auto()
    IMPLAUSIBLE = auto()
    """Anything from NetCDF's 9.97e36 up or FILL_BELOW down, except counts whose file gives an offset or a mark."""
    JPL_FILL = auto()
    """FILL itself, and the flat spectra that gains by band would disguise."""


class Packing(NamedTuple):
    """How a variable is stored: physical value = stored * scale + offset, except where there is no data.

    `scale` and `offset` are each one number, or an array with one for each of the reader's layers. Every mark of no
    data is judged on the stored value, before either is applied.
    """

    scale: Any = 1.0
    offset: Any = 0.0
    fill: float | None = None
    """The stored value that the file declares to mean no data."""
    dtype: type | None = np.float32
    """Of the arithmetic and its result. With None, NumPy promotes the stored type as the arithmetic needs."""
    undeclared: Undeclared = Undeclared.IMPLAUSIBLE
    missing: tuple[float, ...] = ()
    """Further stored values that mean no data."""
    valid: tuple[float, float] = _ANY_VALUE
    """The lowest and the highest stored value that is data."""
    integer_kind: Literal["i", "u"] | None = None
    """Whether stored integers are really signed or unsigned, where the file overrules their type."""
    applied: tuple[float, float] | None = None
    """The scale and offset that xarray has already applied to counts. The marks are still in those counts."""
    probes: tuple[int, ...] = ()
    """Of spectra: layers that are read along with any others, since they tell a flat fill from dark ground."""

    @property
    def is_scaled(self) -> bool:
        return bool(np.any(self.scale != 1)) or self.has_offset

    @property
    def has_offset(self) -> bool:
        return bool(np.any(self.offset != 0))

    def divided_by(self, divisor: float) -> Packing:
        """The packing whose physical values are so many times smaller."""
        return self._replace(scale=self.scale / divisor, offset=self.offset / divisor)

    def of_spectra(self, good_layers: np.ndarray, *, is_integer: bool) -> Packing:
        """For other processors' reflectance, which may hold fills that it does not declare.

        `good_layers` are the reader's layers of the good bands, in order of wavelength.
        """
        count = len(good_layers)
        probes = tuple(good_layers[[count // 8, count // 2]].tolist()) if count > 1 else ()
        usual = (FILL, NO_DATA) if is_integer and not self.has_offset else ()  # far from any count of reflectance
        return self._replace(probes=probes, missing=(*self.missing, *usual))

    def layers_to_read(self, wanted: np.ndarray) -> np.ndarray:
        """The reader's layers, ascending, that `decode` needs for the layers `wanted`."""
        return np.union1d(wanted, np.array(self.probes, int))

    def as_delivered(self) -> Packing:
        """For a delivery, whose values L1 keeps to the bit. Decoding unscaled ones need not even look at them.

        Zero radiance is also a real value; a pixel of nothing but zeros is found later, as any undeclared fill is.
        """
        is_plain = self.fill is None or np.isnan(self.fill) or (self.fill in (0, FILL) and not self.has_offset)
        undeclared = Undeclared.JPL_FILL if self.is_scaled else Undeclared.NOTHING
        return self._replace(fill=None if is_plain else self.fill, dtype=None, undeclared=undeclared)

    def decode(
        self, stored: np.ndarray, index: np.ndarray, *, out: np.ndarray | None = None, no_data: float = np.nan
    ) -> np.ndarray:
        """Physical values of `stored` (layer, row, column), which holds the reader's layers `index`.

        They go into `out`, which may be `stored` itself, or else into a new array. Missing ones become `no_data`, as
        do those that the reader has masked, if `stored` is a masked array.
        """
        masked, stored = np.ma.getmask(stored), as_kind(np.ma.getdata(stored), self.integer_kind)
        is_own = self.dtype is not None or out is None
        with np.errstate(over="ignore"):  # of a fill at the end of its type's range
            missing = [mask for mask in (masked, *self._declared(stored), *self._undeclared(stored)) if mask.any()]
            values = stored.astype(self.dtype or stored.dtype, order="C") if is_own else stored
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
        if self.probes:
            _blank_flat_fill(out, index.searchsorted(self.probes), no_data)
        return out

    def _declared(self, stored: np.ndarray) -> Iterator[np.ndarray]:
        """A mask for each of the file's own marks."""
        marks = self.missing if self.fill is None else (self.fill, *self.missing)
        if self.applied:
            scale, offset = self.applied
            stored = np.rint((stored.astype(float) - offset) / scale)
        elif stored.dtype.kind == "f" and self.undeclared is Undeclared.IMPLAUSIBLE:
            marks = tuple(mark for mark in marks if FILL_BELOW < mark < NETCDF_FILL)  # others are found more cheaply
        for mark in set(marks):
            yield np.isnan(stored) if np.isnan(mark) else stored == _comparable(mark, stored.dtype)
        for is_beyond, limit in zip((np.less, np.greater), self.valid, strict=True):
            if np.isfinite(limit):
                yield is_beyond(stored, _comparable(limit, stored.dtype))

    def _undeclared(self, stored: np.ndarray) -> Iterator[np.ndarray]:
        """A mask, by value or by pixel, for each fill that files hold without saying so."""
        kind = stored.dtype.kind
        if self.undeclared is Undeclared.IMPLAUSIBLE:
            has_marks = self.fill is not None or self.valid != _ANY_VALUE
            may_be_fill = kind == "f" or (kind == "i" and not has_marks and not self.has_offset)
            # The extremes cost less than a mask, and usually show that none is needed.
            if may_be_fill and not stored.min(initial=0) > FILL_BELOW:
                yield stored <= FILL_BELOW
            if kind == "f" and not float(stored.max(initial=0)) < NETCDF_FILL:
                yield stored >= NETCDF_FILL
        if self.undeclared is Undeclared.JPL_FILL:
            if kind == "f" or self.fill is None or not self.has_offset:  # otherwise the counts span their whole range
                yield stored == FILL
            if len(stored) > 1 and (np.ndim(self.scale) or np.ndim(self.offset)):
                # A fill such as AVIRIS Classic's -50 is the same in every band only until it is scaled.
                is_flat = (stored == stored[:1]).all(axis=0)
                yield is_flat if self.has_offset else is_flat & (stored[0] != 0)


def _blank_flat_fill(values: np.ndarray, probes: np.ndarray, no_data: float) -> None:
    """Blanks the pixels that hold one of FLAT_FILLS at all the places `probes`, and nothing above zero elsewhere."""
    probed = values[probes]
    for fill in FLAT_FILLS:
        is_fill = (abs(probed - fill) < ROUNDING * abs(fill)).all(axis=0)
        if is_fill.any():
            values[:, is_fill & ~(values > 0).any(axis=0)] = no_data


def as_kind(stored: np.ndarray, kind: str | None) -> np.ndarray:
    """The same bits, as signed or unsigned integers."""
    if kind is None or stored.dtype.kind not in "iu":
        return stored
    return stored.view(f"{stored.dtype.byteorder}{kind}{stored.dtype.itemsize}")


def _comparable(mark: float, stored: np.dtype) -> float:
    """As a Python number, which NumPy compares in the stored type. So 1e20 matches the float32 nearest to it."""
    return int(mark) if stored.kind in "iu" and float(mark).is_integer() else float(mark)
