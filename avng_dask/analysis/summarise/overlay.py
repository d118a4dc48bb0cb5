"""The weighted overlay of chapters 26 (fuel load) and 31 (stability of mudflats). The report gives no stretch."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import as_number

RANKS = 9
_STRETCH_PERCENTILES = (2, 98)  # a ratio's few wild pixels would otherwise squeeze all the others into one rank

Weights = str | Sequence[str] | Mapping[str, float]


def parse_weights(given: Weights) -> list[tuple[str, float]]:
    """From a mapping, or from NAME=WEIGHT with commas between. A name alone weighs 1."""
    if isinstance(given, Mapping):
        pairs = [(name, str(weight)) for name, weight in given.items()]
    else:
        items = [item for text in ([given] if isinstance(given, str) else given) for item in text.split(",")]
        pairs = [item.rpartition("=")[::2] if "=" in item else (item, "1") for item in items if item.strip()]
    weights = []
    for name, text in pairs:
        weight = as_number(text)
        if not weight or math.isnan(weight) or not name.strip() or as_number(name) is not None:
            raise AvngError(f"overlay {name[:60]!r}: write NAME=WEIGHT, with a number other than 0, as in msi=-0.5")
        weights.append((name.strip(), weight))
    return weights


class Criterion(NamedTuple):
    weight: float
    """Negative where low values count for more."""
    low: float
    high: float

    @classmethod
    def of(cls, sample: np.ndarray, weight: float, name: str) -> Criterion:
        known = sample.astype(float)
        if known.min() == known.max():
            raise AvngError(f"{name} has one value throughout, so it cannot rank")
        low, high = np.percentile(known, _STRETCH_PERCENTILES)
        if low == high:  # as with the fraction of something rare
            low, high = known.min(), known.max()
        return cls(weight, float(low), float(high))

    def stretched(self, values: np.ndarray) -> np.ndarray:
        share = ((values.astype(float) - self.low) / (self.high - self.low)).clip(0, 1)
        return share if self.weight > 0 else 1 - share


def overlay(criteria: Sequence[Criterion], planes: Sequence[np.ndarray]) -> np.ndarray:
    """From 0 to 1; NaN where any plane is."""
    weighted = [abs(each.weight) * each.stretched(plane) for each, plane in zip(criteria, planes, strict=True)]
    return np.sum(weighted, axis=0) / sum(abs(each.weight) for each in criteria)


def ranks(scores: np.ndarray) -> np.ndarray:
    """1 to 9, in equal steps."""
    return np.minimum(np.floor(scores * RANKS) + 1, RANKS)
