"""Compares a library's spectra: the distances between them, the outliers of each class, and each class's mean."""

from __future__ import annotations

import dataclasses
import logging
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from avng_dask.bands import USABLE_WINDOWS_NM, in_windows
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library import CLASS, Library, without_replicates
from avng_dask.formats.tables.titles import UNNAMED, name_rank

log = logging.getLogger(__name__)

_MOST_SPECTRA = 5_000
COUNT = "spectra averaged"
_FEWEST_TO_JUDGE = 3
_DEVIATIONS = 3.5
_SIGMA_PER_MAD = 1.4826
_TIMES_USUAL = 4
"""The deviation among a handful of distances is often near 0, so a distance must also be this many medians."""
_SAME_ANGLE_RAD = 0.05
"""Half of the angle within which the science report takes two spectra for one material."""
_SAME_SHARE = 0.25
"""Of a spectrum's size. Shade and slope change one material's brightness by as much."""


def angle(one: np.ndarray, others: np.ndarray, width_nm: np.ndarray) -> np.ndarray:
    """The spectral angle in rad, from the chord between unit vectors, which stays exact near 0."""
    known = np.isfinite(one + others)
    first, second = (np.where(known, side, 0) for side in (one, others))
    with np.errstate(invalid="ignore"):
        first, second = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in (first, second))
    return 2 * np.arctan2(np.linalg.norm(first - second, axis=1), np.linalg.norm(first + second, axis=1))


def _sum(terms: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(terms).any(axis=1), np.nansum(terms, axis=1), np.nan)


def euclidean(one: np.ndarray, others: np.ndarray, width_nm: np.ndarray) -> np.ndarray:
    return np.sqrt(_sum((one - others) ** 2))


def city_block(one: np.ndarray, others: np.ndarray, width_nm: np.ndarray) -> np.ndarray:
    return _sum(abs(one - others))


def price(one: np.ndarray, others: np.ndarray, width_nm: np.ndarray) -> np.ndarray:
    """Price's D (science report, chapter 25): the root of the mean over wavelength of the squared difference."""
    squares = (one - others) ** 2
    return np.sqrt(_sum(squares * width_nm) / _sum(np.where(np.isfinite(squares), width_nm, np.nan)))


class Measure(NamedTuple):
    """A distance between spectra, over the bands that both have."""

    title: str
    between: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """From (band,), (spectrum, band) and the stretch that each band stands for, to (spectrum,)."""


MEASURES = {
    "angle": Measure("spectral angle (rad)", angle),
    "euclidean": Measure("Euclidean distance", euclidean),
    "city-block": Measure("city-block distance", city_block),
    "price": Measure("Price's distance", price),
}


def find_measure(name: str) -> Measure:
    plain = name.lower().replace("_", "-").replace("cityblock", "city-block")
    if plain not in MEASURES:
        raise AvngError(f"{name[:40]!r} is none of the measures {', '.join(MEASURES)}")
    return MEASURES[plain]


def distances(library: Library, measure: Measure) -> np.ndarray:
    """The distance between each pair, as (spectrum, spectrum); NaN for a pair with no band in common."""
    count, grid = len(library.names), library.grid
    if count > _MOST_SPECTRA:
        raise AvngError(f"{library.source}: {count:,} spectra are too many to compare in pairs; average them first")
    width = grid.high.clip(max=library.wavelength[-1]) - grid.low.clip(min=library.wavelength[0])  # the trapezoid rule
    matrix = np.empty((count, count))
    for row, spectrum in enumerate(library.values):
        matrix[row, row:] = matrix[row:, row] = measure.between(spectrum, library.values[row:], width)
    return matrix


# Classes: in each, drop the spectra that are unlike the rest, and average the others (science report, chapter 39)


class Outlier(NamedTuple):
    """A spectrum that lies further from its class's median, by one measure, than the class's limit."""

    row: int
    name: str
    label: str
    measure: str
    distance: float
    limit: float

    def __str__(self) -> str:
        return (
            f"{self.name} (spectrum {self.row + 1}, class {self.label}): "
            f"{self.measure} {self.distance:.3g} from the class's median, over the limit of {self.limit:.3g}"
        )


def members(library: Library, field: str | None) -> dict[str, list[int]]:
    """The indices of each class's spectra, by `field` or else by name. A spectrum whose field is empty is in none."""
    rows: dict[str, list[int]] = {}
    by_name = field is None and not library.find_field(CLASS)
    labels = without_replicates(library.names, may_be_one=True) if by_name else library.labels(field)
    for row, label in enumerate(labels):
        if label:
            rows.setdefault(label, []).append(row)
    if not rows:
        raise AvngError(f"{library.source}: the field {field!r} is empty for every spectrum")
    return rows


def _limit(distances: np.ndarray, least: float) -> float:
    """The distance beyond which a member of a class is an outlier, which is `least` at the lowest."""
    usual = np.nanmedian(distances)
    deviation = _SIGMA_PER_MAD * np.nanmedian(abs(distances - usual))
    return float(max(usual + _DEVIATIONS * deviation, _TIMES_USUAL * usual, least))


def _outliers_among(library: Library, label: str, rows: list[int]) -> list[Outlier]:
    usable = in_windows(library.wavelength, USABLE_WINDOWS_NM)  # a field spectrum is noise in the water bands
    values = library.values[rows][:, usable] if usable.any() else library.values[rows]
    ones = np.ones(values.shape[1])
    found: dict[int, Outlier] = {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of bands that no member has
        median = np.nanmedian(values, axis=0)
        for name in ("angle", "euclidean", "city-block"):
            measure = MEASURES[name]
            distances = measure.between(median, values, ones)
            size = measure.between(median, np.zeros((1, len(median))), ones)[0]
            limit = _limit(distances, _SAME_ANGLE_RAD if name == "angle" else _SAME_SHARE * size)
            for at in np.flatnonzero(distances > limit):
                row = rows[at]
                found.setdefault(row, Outlier(row, library.names[row], label, measure.title, distances[at], limit))
    return list(found.values())


def outliers(library: Library, field: str | None = None) -> list[Outlier]:
    """The spectra that are unlike their class. Medians are used, so that bad spectra cannot hide one another."""
    judged = {label: rows for label, rows in members(library, field).items() if len(rows) >= _FEWEST_TO_JUDGE}
    if not judged:
        log.warning("%s: no class has %d spectra, so none can be told an outlier", library.source, _FEWEST_TO_JUDGE)
    return sorted(found for label, rows in judged.items() for found in _outliers_among(library, label, rows))


def _mean(values: np.ndarray) -> np.ndarray:
    """The mean (band,) of spectra, NaN in a band that most of them lack."""
    count = np.isfinite(values).sum(axis=0)
    return np.where(2 * count >= len(values), np.nansum(values, axis=0) / np.maximum(count, 1), np.nan)


def _shared_cells(library: Library, title: str, classes: list[list[int]]) -> tuple[str, ...]:
    """For each class: the value that its members agree on, or else the mean of a measurement."""
    try:
        numbers = library.numbers(title) if name_rank(title) == UNNAMED else None
    except AvngError:
        numbers = None

    def shared(rows: list[int]) -> str:
        if len(cells := {library.metadata[title][row] for row in rows} - {""}) == 1:
            return cells.pop()
        return f"{np.nanmean(numbers[rows]):.9g}" if numbers is not None and np.isfinite(numbers[rows]).any() else ""

    return tuple(map(shared, classes))


def averaged(library: Library, field: str | None = None) -> Library:
    """A library with the mean spectrum of each class, named after it."""
    classes = members(library, field)
    groups = list(classes.values())
    if unlabelled := len(library.names) - sum(map(len, groups)):
        log.warning("%s: %d spectra have no %r, and are in no average", library.source, unlabelled, field)
    metadata = {title: cells for title in library.metadata if any(cells := _shared_cells(library, title, groups))}
    if field is None or not library.find_field(CLASS):
        metadata[library.find_field(CLASS) or CLASS] = tuple(classes)
    metadata[COUNT] = tuple(str(len(rows)) for rows in groups)
    values = np.array([_mean(library.values[rows]) for rows in groups])
    return dataclasses.replace(library, names=tuple(classes), values=values, metadata=metadata)
