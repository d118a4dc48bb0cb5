"""Reads a `Packing` from the attributes that CF and NetCDF's users' guide define, in NetCDF, HDF5, Zarr or xarray."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.nodata import NETCDF_FILL
from avng_dask.raster.decoding import ROUNDING, Packing, as_kind

_FILL_ATTRS = ("_FillValue", "missing_value", "nodata")
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
PACKING_ATTRS = ("scale_factor", "add_offset", "_Unsigned", *_FILL_ATTRS, *_RANGE_ATTRS)

_HIGHEST_PERCENT = 100
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": NETCDF_FILL,
    "f8": NETCDF_FILL,
}
"""What NetCDF leaves where nothing was written. Its users' guide says to assume none for bytes."""


def text_of(value: Any) -> str:
    """Text from an attribute or a small array, whether it is stored as bytes or not, and alone or in a list."""
    return " ".join(item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in np.ravel(value))


def _numbers(value: Any) -> list[float]:
    """Those in an attribute, as Python's integers or floats. Some writers give them as text."""
    if np.asarray(value).dtype.kind in "fiu":
        return np.ravel(value).tolist()
    try:
        words = text_of(value).replace(",", " ").split()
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
    said = text_of(attrs.get("_Unsigned")).lower()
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
        return as_kind(np.array(int(mark), stored), kind).item()

    if stored.kind in "iu" and (np.ndim(scale), np.ndim(offset)) == (0, 0) and (scale, offset) != (1, 0):
        low, high = _range_in_counts((low, high), as_kind(np.zeros(1, stored), kind).dtype, scale, offset)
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
    limits = np.clip(before.valid, -NETCDF_FILL / 2, NETCDF_FILL / 2)  # which leaves out the default fill
    low, high = sorted((limits * before.scale + before.offset).tolist())
    low, high = low - ROUNDING * (abs(low) + abs(before.offset)), high + ROUNDING * (abs(high) + abs(before.offset))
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
