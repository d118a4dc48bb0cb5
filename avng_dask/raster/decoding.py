"""The one place where stored values become physical ones, and where no data is told from data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.nodata import FILL, FILL_BELOW, FLAT_FILLS, NO_DATA

_FILL_ATTRS = ("_FillValue", "missing_value", "nodata")
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
PACKING_ATTRS = ("scale_factor", "add_offset", "_Unsigned", *_FILL_ATTRS, *_RANGE_ATTRS)

_ROUNDING = 1e-6  # relative, of a count that was scaled in float32
_HIGHEST_PERCENT = 100
_ANY_VALUE = (-np.inf, np.inf)
_FLOAT_FILL = 15 * 2.0**119  # 9.97e36
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": _FLOAT_FILL,
    "f8": _FLOAT_FILL,
}
"""What NetCDF leaves where nothing was written. Its users' guide says to assume none for bytes."""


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
        masked, stored = np.ma.getmask(stored), _as_kind(np.ma.getdata(stored), self.integer_kind)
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
            marks = tuple(mark for mark in marks if FILL_BELOW < mark < _FLOAT_FILL)  # others are found more cheaply
        for mark in marks:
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
            if kind == "f" and not float(stored.max(initial=0)) < _FLOAT_FILL:
                yield stored >= _FLOAT_FILL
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
        is_fill = (abs(probed - fill) < _ROUNDING * abs(fill)).all(axis=0)
        if is_fill.any():
            values[:, is_fill & ~(values > 0).any(axis=0)] = no_data


def _as_kind(stored: np.ndarray, kind: str | None) -> np.ndarray:
    """The same bits, as signed or unsigned integers."""
    if kind is None or stored.dtype.kind not in "iu":
        return stored
    return stored.view(f"{stored.dtype.byteorder}{kind}{stored.dtype.itemsize}")


def _comparable(mark: float, stored: np.dtype) -> float:
    """As a Python number, which NumPy compares in the stored type. So 1e20 matches the float32 nearest to it."""
    return int(mark) if stored.kind in "iu" and float(mark).is_integer() else float(mark)


def _text(value: Any) -> str:
    first = np.ravel(value)[0] if np.size(value) else ""
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _numbers(value: Any) -> list[float]:
    """Those in an attribute, as Python's integers or floats. Some writers give them as text."""
    if np.asarray(value).dtype.kind in "fiu":
        return np.ravel(value).tolist()
    try:
        words = _text(value).replace(",", " ").split()
        return [int(word) if word.lstrip("+-").isdigit() else float(word) for word in words]
    except ValueError:
        return []


def _term(attrs: Mapping[Any, Any], key: str, neutral: float, name: str) -> Any:
    """The scale or the offset: one number, or one for each layer."""
    numbers = np.array(_numbers(attrs.get(key, neutral)), float)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise AvngError(f"{name}: its {key} is not a number")
    return float(numbers[0]) if (numbers == numbers[0]).all() else numbers


def _stated_range(attrs: Mapping[Any, Any], name: str) -> tuple[float, float]:
    both, low, high = (_numbers(attrs.get(key)) for key in _RANGE_ATTRS)
    if both and len(both) != 2:
        raise AvngError(f"{name}: its valid_range is not two numbers")
    return (both[0], both[1]) if both else (low[0] if low else -np.inf, high[0] if high else np.inf)


def _range_in_counts(limits: tuple[float, float], counts: np.dtype, scale: float, offset: float) -> tuple[float, float]:
    """CF wants a packed variable's range in counts, but many files give physical values, in the scale's own type."""
    stated = [limit for limit in limits if np.isfinite(limit)]
    if not scale or all(isinstance(limit, int) for limit in stated):
        return limits
    held = np.iinfo(counts)
    could_be_physical = all(held.min - 1 <= (limit - offset) / scale <= held.max + 1 for limit in stated)
    if not could_be_physical and all(float(limit).is_integer() for limit in stated):
        return limits
    low, high = sorted(float(np.rint((limit - offset) / scale)) for limit in limits)
    return low, high


def _integer_kind(attrs: Mapping[Any, Any], stored: np.dtype, highest: float) -> Literal["i", "u"] | None:
    """Classic NetCDF has only signed integers. `_Unsigned`, or for bytes a valid range past 127, overrules that."""
    said = _text(attrs.get("_Unsigned")).lower()
    if stored.kind == "u" and said == "false":
        return "i"
    is_implied = stored == np.int8 and said != "false" and np.iinfo("i1").max < highest <= np.iinfo("u1").max
    return "u" if stored.kind == "i" and (said == "true" or (is_implied and isinstance(highest, int))) else None


def packing_in(attrs: Mapping[Any, Any], dtype: type = np.float32, *, stored: np.dtype, name: str) -> Packing:
    """The packing that CF attributes declare, for values of the type `stored`. `name` is the variable's in errors."""
    scale, offset = _term(attrs, "scale_factor", 1, name), _term(attrs, "add_offset", 0, name)
    low, high = _stated_range(attrs, name)
    kind = _integer_kind(attrs, stored, high)

    def as_read(mark: float) -> float:
        """A mark is of the stored type too, so with `_Unsigned` a byte's -1 is 255."""
        if kind is None or not np.iinfo(stored).min <= mark <= np.iinfo(stored).max or mark != int(mark):
            return mark
        return _as_kind(np.array(int(mark), stored), kind).item()

    if stored.kind in "iu" and (np.ndim(scale), np.ndim(offset)) == (0, 0) and (scale, offset) != (1, 0):
        low, high = _range_in_counts((low, high), _as_kind(np.zeros(1, stored), kind).dtype, scale, offset)
    valid = as_read(low), as_read(high)
    if valid[0] > valid[1]:
        raise AvngError(f"{name}: its valid range runs from {low:g} down to {high:g}")
    fills = [as_read(mark) for key in _FILL_ATTRS for mark in _numbers(attrs.get(key))]
    missing = fills[1:]
    # Read as unsigned, the default lies in the middle of the range. Among flags, any bits may be set.
    has_default = kind is None and not _numbers(attrs.get("_FillValue")) and "flag_masks" not in attrs
    if has_default and stored.str[1:] in _DEFAULT_FILLS:
        missing.append(_DEFAULT_FILLS[stored.str[1:]])
    fill = fills[0] if fills else None
    return Packing(scale, offset, fill, dtype, missing=tuple(missing), valid=valid, integer_kind=kind)


def _is_mark(fill_value: Any) -> bool:
    """Whether what Zarr 3 gives for an absent chunk means no data. Every array has such a value, often just 0."""
    if np.asarray(fill_value).dtype.kind not in "fiu":
        return False
    is_highest = isinstance(fill_value, np.integer) and fill_value == np.iinfo(fill_value.dtype).max
    return bool(fill_value < 0 or is_highest)


def _after_unpacking(before: Packing, stored: np.dtype) -> Packing:
    """The marks of the packing `before`, for values that xarray has unpacked from the type `stored`."""
    if np.ndim(before.scale) or np.ndim(before.offset) or not before.scale:
        return Packing(dtype=before.dtype)
    if stored.kind in "iu":
        return before._replace(scale=1.0, offset=0.0, integer_kind=None, applied=(before.scale, before.offset))
    if not before.is_scaled:
        return before
    limits = np.clip(before.valid, -_FLOAT_FILL / 2, _FLOAT_FILL / 2)  # which leaves out the default fill
    low, high = sorted((limits * before.scale + before.offset).tolist())
    low, high = low - _ROUNDING * (abs(low) + abs(before.offset)), high + _ROUNDING * (abs(high) + abs(before.offset))
    return Packing(dtype=before.dtype, valid=(low, high))


def _is_range_of_counts(attrs: Mapping[Any, Any], name: str) -> bool:
    return any(isinstance(limit, int) and abs(limit) > _HIGHEST_PERCENT for limit in _stated_range(attrs, name))


def packing_of(variable: Any, name: str, dtype: type = np.float32) -> Packing:
    """The packing of an xarray Variable or an h5py Dataset. `name` is for errors, and should include the file's.

    When xarray unpacks, it moves what it has applied to the `encoding`. It leaves the valid range behind, still in
    counts, and it knows no default fill. Arithmetic then drops the encoding, but may keep that range.
    """
    attrs, encoding = dict(variable.attrs), getattr(variable, "encoding", {"dtype": variable.dtype})
    if "_FillValue" not in attrs and "flag_masks" not in attrs and _is_mark(encoding.get("fill_value")):
        attrs.setdefault("nodata", encoding["fill_value"])
    applied = {key: encoding[key] for key in PACKING_ATTRS if encoding.get(key) is not None}
    is_packed = bool(attrs.keys() & {"scale_factor", "add_offset"})
    if applied and "dtype" in encoding and not is_packed:
        # With `_Unsigned`, xarray overlooks a `missing_value` in the upper half of the range.
        is_complete = "_FillValue" in applied and "_Unsigned" not in applied and not attrs.keys() & PACKING_ATTRS
        if is_complete:
            return Packing(dtype=dtype)
        stored = np.dtype(encoding["dtype"])
        return _after_unpacking(packing_in(applied | attrs, dtype, stored=stored, name=name), stored)
    if "dtype" not in encoding and variable.dtype.kind == "f" and not is_packed and _is_range_of_counts(attrs, name):
        attrs = {key: value for key, value in attrs.items() if key not in _RANGE_ATTRS}
    packing = packing_in(attrs, dtype, stored=variable.dtype, name=name)
    if any(np.ndim(term) and len(term) not in variable.shape for term in (packing.scale, packing.offset)):
        raise AvngError(f"{name}: its scale_factor and add_offset must be one number, or one for each band")
    return packing
