"""The operators and functions that a formula may use. docs/formulas.md lists them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.spectroscopy.features import decompose, measure_feature, steepest_rise

MANY = 99


def _rule(test: Callable[..., np.ndarray], *operands: np.ndarray) -> np.ndarray:
    is_unknown = reduce(np.logical_or, map(np.isnan, operands))
    return np.where(is_unknown, np.float32(np.nan), test(*operands).astype(np.float32))


def _where(rule: np.ndarray, holds: np.ndarray, fails: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(rule), rule, np.where(rule != 0, holds, fails))


def _folded(function: Callable[..., np.ndarray], *operands: np.ndarray) -> np.ndarray:
    return reduce(function, operands)


COMPARISONS = {
    mark: partial(_rule, test)
    for mark, test in (
        ("<", np.less),
        ("<=", np.less_equal),
        (">", np.greater),
        (">=", np.greater_equal),
        ("==", np.equal),
        ("!=", np.not_equal),
    )
}
AND, OR, NOT = (partial(_rule, test) for test in (np.logical_and, np.logical_or, np.logical_not))
SUMS = {"+": np.add, "-": np.subtract}
PRODUCTS = {"*": np.multiply, "/": np.divide}


class Function(NamedTuple):
    compute: Callable[..., np.ndarray]
    fewest: int = 1
    most: int = 1
    """Arguments."""


OF_VALUES = {
    "abs": Function(np.abs),
    "sqrt": Function(np.sqrt),
    "exp": Function(np.exp),
    "log": Function(np.log),
    "ln": Function(np.log),
    "log10": Function(np.log10),
    "min": Function(partial(_folded, np.minimum), 2, MANY),
    "max": Function(partial(_folded, np.maximum), 2, MANY),
    "nd": Function(normalised_difference, 2, 2),
    "where": Function(_where, 3, 3),
}


def _mean(values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    return reduce(np.add, values) / len(values)  # band by band, so that the sum's order is the same for any pixel


def _slope(values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """Of the least-squares line, per nm."""
    offsets = wavelength - wavelength.mean()
    return reduce(np.add, values * offsets[:, None]) / (offsets**2).sum()


def _of_feature(field: str, straight: bool, values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    return getattr(measure_feature(values, wavelength, straight), field)


def of_gaussian(field: str, count: int, which: int, values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    return getattr(decompose(values, wavelength, count), field)[which - 1]


class SpanFunction(NamedTuple):
    compute: Callable[[np.ndarray, np.ndarray], np.ndarray]
    fewest_bands: int


_FEATURE_FIELDS = {
    "depth": "depth",
    "position": "position",
    "width": "width",
    "area": "area",
    "ibd": "integrated_depth",
}
OF_SPANS = {
    "mean": SpanFunction(_mean, 1),
    "slope": SpanFunction(_slope, 2),
    "steepest": SpanFunction(steepest_rise, 4),
    **{
        prefix + name: SpanFunction(partial(_of_feature, field, straight), 3)
        for prefix, straight in (("", False), ("straight_", True))
        for name, field in _FEATURE_FIELDS.items()
    },
}
OF_GAUSSIANS = {f"gauss_{field}": field for field in ("centre", "amplitude", "sigma")}
MOST_GAUSSIANS = 5
