"""Chapter 39: in each class, drop the spectra that are unlike the rest, and average what is left."""

from __future__ import annotations

import dataclasses
import logging
import warnings
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.libraries.distances import MEASURES
from avng_dask.analysis.libraries.library import CLASS, Library, without_replicates
from avng_dask.bands import USABLE_WINDOWS_NM, in_windows
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library_cells import UNNAMED, name_rank

log = logging.getLogger(__name__)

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


class Outlier(NamedTuple):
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
    """The rows of each class, in the order of their first. A spectrum whose field is empty is in none."""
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
    """By medians, so that several bad spectra cannot hide one another."""
    judged = {label: rows for label, rows in members(library, field).items() if len(rows) >= _FEWEST_TO_JUDGE}
    if not judged:
        log.warning("%s: no class has %d spectra, so none can be told an outlier", library.source, _FEWEST_TO_JUDGE)
    return sorted(found for label, rows in judged.items() for found in _outliers_among(library, label, rows))


def _mean(values: np.ndarray) -> np.ndarray:
    """NaN in a band that most of them lack."""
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
    """One spectrum for each class, named after it."""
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
