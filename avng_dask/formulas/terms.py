"""The parts of a parsed formula: the bands that each needs, and its value."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands

_REACH_NM, _REACH_WIDTHS = 15, 0.65  # a band stands for a wavelength this near its centre
_DISTINCT_NM = 15  # wavelengths this far apart are not meant to be one band


class Span(NamedTuple):
    """The bands from the nearest to one end to the nearest to the other; for one wavelength, its nearest."""

    low_nm: float
    high_nm: float
    fewest: int = 1

    def among(self, bands: Bands) -> np.ndarray:
        between = np.arange(bands.nearest(self.low_nm), bands.nearest(self.high_nm) + 1)
        return between[bands.valid[between]]


def lack(spans: Iterable[Span], bands: Bands) -> str | None:
    """What the bands lack for these spans, if anything."""
    alone: dict[int, float] = {}
    for span in sorted(spans):
        for wavelength in span[:2]:
            if not bands.covers(wavelength, np.maximum(_REACH_NM, _REACH_WIDTHS * bands.fwhm)):
                kind = "good band" if (abs(bands.wavelength - wavelength) <= _REACH_NM).any() else "band"
                return f"has no {kind} near {wavelength:g} nm"
        if len(span.among(bands)) < span.fewest:
            return f"has fewer than {span.fewest} good bands from {span.low_nm:g} to {span.high_nm:g} nm"
        if span.low_nm == span.high_nm:
            other = alone.setdefault(bands.nearest(span.low_nm), span.low_nm)
            if span.low_nm - other > _DISTINCT_NM:
                return f"has no separate bands for {other:g} and {span.low_nm:g} nm"
    return None


class Evaluation:
    """Over some pixels. A term that several others use is worked out once."""

    def __init__(self, values: np.ndarray, bands: Bands) -> None:
        self.values, self.bands = values, bands
        self._known: dict[Term, np.ndarray] = {}

    def of(self, term: Term) -> np.ndarray:
        if term not in self._known:
            self._known[term] = term.value(self)
        return self._known[term]


class Term(ABC):
    spans: frozenset[Span]
    depth: int = 1

    @abstractmethod
    def value(self, evaluation: Evaluation) -> np.ndarray:
        """float32, by pixel or one for all. A rule is 1 or 0, and NaN where it cannot be told."""


@dataclass(eq=False)
class Number(Term):
    number: float
    spans = frozenset[Span]()

    def value(self, evaluation: Evaluation) -> np.ndarray:
        return np.array(self.number, np.float32)


class Band(Term):
    def __init__(self, wavelength_nm: float) -> None:
        self._wavelength_nm = wavelength_nm
        self.spans = frozenset({Span(wavelength_nm, wavelength_nm)})

    def value(self, evaluation: Evaluation) -> np.ndarray:
        return evaluation.values[evaluation.bands.nearest(self._wavelength_nm)]


class Measure(Term):
    """A function of the values (band, pixel) and wavelengths of a span."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], span: Span) -> None:
        self._function, self._span = function, span
        self.spans = frozenset({span})

    def value(self, evaluation: Evaluation) -> np.ndarray:
        index = self._span.among(evaluation.bands)
        return self._function(evaluation.values[index], evaluation.bands.wavelength[index]).astype(np.float32)


class Operation(Term):
    def __init__(self, function: Callable[..., np.ndarray], *operands: Term) -> None:
        self._function, self._operands = function, operands
        self.spans = frozenset().union(*(operand.spans for operand in operands))
        self.depth = 1 + max(operand.depth for operand in operands)

    def value(self, evaluation: Evaluation) -> np.ndarray:
        result = self._function(*map(evaluation.of, self._operands))
        return np.where(np.isfinite(result), result, np.float32(np.nan))  # a division by zero has no value


class Classes(Operation):
    """The number, from 1, of the first rule that holds; 0 if none does."""

    def __init__(self, rules: dict[str, Term]) -> None:
        super().__init__(_first_that_holds, *rules.values())
        self.names = tuple(rules)


def _first_that_holds(*rules: np.ndarray) -> np.ndarray:
    holds = [np.nan_to_num(rule) != 0 for rule in np.broadcast_arrays(*rules)]
    return np.select(holds, list(np.arange(len(rules), dtype=np.float32) + 1), np.float32(0))
