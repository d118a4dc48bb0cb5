"""How sure a map's accuracy and areas are: intervals by whole fields, and areas adjusted for the map's errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.classify.classifiers import NO_CLASS
from avng_dask.analysis.classify.labels import MAX_PER_CLASS, NOWHERE
from avng_dask.analysis.classify.learning import Assessment
from avng_dask.analysis.classify.training import SEED, Training
from avng_dask.analysis.maps.plan import Report
from avng_dask.formats.tables.writing import table_bytes

_RESAMPLES, _FEWEST_FIELDS = 1000, 3
_TAILS = 2.5, 97.5
_Z_95 = 1.96
_DECIMALS = 3
_MOST_TOUCHING = 0.5  # of a test pixel's neighbours; in a field nearly all are test pixels too
_FEWEST_IN_STRATUM = 2  # eq. 10 divides by n - 1
_ASSUMPTION = "the test points are a random sample of the map, or of each of its classes (Olofsson et al. 2014)"


def _interval(draws: np.ndarray, fields: int) -> list[float] | None:
    """Where all fields are right, or all wrong, so is every resample. The exact binomial limit is then used."""
    draws = draws[np.isfinite(draws)]
    if fields < _FEWEST_FIELDS or not len(draws):
        return None
    low, high = np.percentile(draws, _TAILS).tolist()
    certain = (_TAILS[0] / 100) ** (1 / fields)
    return [certain, 1.0] if low == 1 else [0.0, 1 - certain] if high == 0 else [low, high]


def with_intervals(tested: Assessment, groups: np.ndarray, names: Sequence[str]) -> Report:
    """`tested.report`, with 95% intervals from resampling whole `groups`, since the pixels of a field err together."""
    count, random = len(names), np.random.default_rng(SEED)
    _, field = np.unique(groups, return_inverse=True)
    given = np.where(tested.predicted == NO_CLASS, count, tested.predicted)
    (field, truth, given), samples = np.unique(np.stack([field, tested.truth, given]), axis=1, return_counts=True)
    fields, draws = field.max() + 1, []
    for _ in range(_RESAMPLES):
        weights = samples * np.bincount(random.integers(fields, size=fields), minlength=fields)[field]
        sums = (truth, weights * (truth == given)), (truth, weights), (given, weights)
        draws.append([np.bincount(labels, amounts, count + 1)[:count] for labels, amounts in sums])
    right, true, predicted = np.transpose(draws, (1, 0, 2))
    total = true.sum(axis=1)
    with np.errstate(all="ignore"):
        overall, by_chance = right.sum(axis=1) / total, (true * predicted).sum(axis=1) / total**2
        kappa, producers, users = (overall - by_chance) / (1 - by_chance), right / true, right / predicted
    report = tested.report(names)
    for label, row in enumerate(report["by_class"]):
        row["producers_interval"] = _interval(producers[:, label], len(np.unique(field[truth == label])))
        row["users_interval"] = _interval(users[:, label], len(np.unique(field[given == label])))
    intervals = {"overall_accuracy_interval": _interval(overall, fields), "kappa_interval": _interval(kappa, fields)}
    first = {name: report.pop(name) for name in ("overall_accuracy", "kappa")}
    return first | intervals | {"intervals_from": f"95%, by resampling {fields} whole groups"} | report


def _by_class(report: Report) -> list[dict[str, Any]]:
    """Each class's area and accuracy, with the ends of an interval as columns of their own."""
    mapped = {row["name"]: row for row in report.get("areas", {}).get("class", ())}
    adjusted, rows = {row["name"]: row for row in report.get("adjusted_areas", ())}, []

    def with_ends(title: str, value: float, interval: Sequence[float] | None) -> dict[str, Any]:
        low, high = interval or (None, None)
        return {title: value, f"{title}_low": low, f"{title}_high": high}

    for own in report["by_class"]:
        row = {"class": own["name"], "mapped_hectares": mapped.get(own["name"], {}).get("hectares")}
        if area := adjusted.get(own["name"]):
            row |= with_ends("adjusted_hectares", area["hectares"], area["hectares_interval"])
        row["tested"] = own["tested"]
        for whose in ("users", "producers"):
            row |= with_ends(f"{whose}_accuracy", own[f"{whose}_accuracy"], own[f"{whose}_interval"])
        rows.append(row | ({"area_weighted_producers_accuracy": area["producers_accuracy"]} if area else {}))
    return rows


def accuracy_tables(report: Report) -> dict[str, bytes]:
    """By the endings of their names. The confusion matrix has a row for each true class."""
    if "confusion_matrix" not in report:
        return {}
    rows, matrix = _by_class(report), report["confusion_matrix"]
    names = [row["class"] for row in rows]
    titles = ["true class", *names, "unclassified"][: len(matrix[0]) + 1]
    short = ([round(cell, _DECIMALS) if isinstance(cell, float) else cell for cell in row.values()] for row in rows)
    return {
        ".classes.csv": table_bytes(list(rows[0]), short),
        ".confusion.csv": table_bytes(titles, ([name, *row] for name, row in zip(names, matrix, strict=True))),
    }


def _share_interval(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Price and Bonett's (2004), which spreads two more hits and two more misses over the strata.

    Plain 1.96 standard errors take a class that no point found in a stratum to be absent there, and so miss rare ones.
    """
    added = 2 / len(counts)
    in_stratum = counts.sum(axis=1, keepdims=True) + 2 * added
    found = (counts + added) / in_stratum
    middle, variance = (weights * found).sum(axis=0), (weights**2 * found * (1 - found) / in_stratum).sum(axis=0)
    return np.clip(middle[:, None] + _Z_95 * np.sqrt(variance)[:, None] * [-1, 1], 0, 1)


class AdjustedAreas(NamedTuple):
    """Shares of the map's area, by true class."""

    share: np.ndarray
    standard_error: np.ndarray
    interval: np.ndarray
    """(class, 2): of 95%."""

    @classmethod
    def of(cls, counts: np.ndarray, weights: np.ndarray) -> AdjustedAreas:
        """The stratified estimator: Olofsson et al. (2014), eq. 9 and 10.

        `counts` is (class in the map, true class), and `weights` is each class's share of the map.
        """
        in_stratum = counts.sum(axis=1, keepdims=True)
        found, weights = counts / in_stratum, weights[:, None]
        variance = (weights**2 * found * (1 - found) / (in_stratum - 1)).sum(axis=0)
        return cls((weights * found).sum(axis=0), np.sqrt(variance), _share_interval(counts, weights))


def why_no_areas(test: Training, shared: int, width: int) -> str | None:
    """Why the test data cannot be a probability sample of the map. `shared` of them are training pixels too."""
    if (test.pixels == NOWHERE).any() or test.unit == "polygons":
        return "the test data are not single points on the map"
    if shared:
        return "some test points are training pixels"
    if np.bincount(test.samples.labels).max() >= MAX_PER_CLASS:
        return f"a class has {MAX_PER_CLASS} test points or more, and only some were used"
    steps = np.array([-width, -1, 1, width])
    if np.isin(test.pixels[:, None] + steps, test.pixels).mean() > _MOST_TOUCHING:
        return "the test pixels lie together in fields, and so are no random sample"
    return None


def adjusted_areas(areas: Report, tested: Assessment, classes: dict[int, str]) -> Report:
    """For the report. `areas` are those of the written map, and `classes` are by code, in the order of the labels."""
    labels = {0: NO_CLASS} | {code: label for label, code in enumerate(classes)}
    strata = [row for row in areas["class"] if row["pixels"]]
    counts = np.array(
        [np.bincount(tested.truth[tested.predicted == labels[row["code"]]], minlength=len(classes)) for row in strata]
    )
    if thin := [row["name"] for row, own in zip(strata, counts, strict=True) if own.sum() < _FEWEST_IN_STRATUM]:
        return {"no_adjusted_areas": f"under {_FEWEST_IN_STRATUM} test points lie in the map's class {thin[0]!r}"}
    hectares, pixels = (np.array([row[unit] for row in strata], float) for unit in ("hectares", "pixels"))
    sizes = hectares if np.isfinite(hectares).all() else pixels
    weights = sizes / sizes.sum()
    adjusted, rows = AdjustedAreas.of(counts, weights), list[dict[str, Any]]()
    rightly_mapped = np.zeros(len(classes))  # as shares of the map: the diagonal of eq. 4
    for stratum, own, weight in zip(strata, counts, weights, strict=True):
        if (label := labels[stratum["code"]]) != NO_CLASS:
            rightly_mapped[label] = weight * own[label] / own.sum()
    for name, right, share, error, interval in zip(classes.values(), rightly_mapped, *adjusted, strict=True):
        rows.append(
            {"name": name, "share": share, "standard_error": error, "share_interval": interval}
            | {"hectares": share * hectares.sum(), "hectares_interval": interval * hectares.sum()}
            | {"producers_accuracy": right / share if share else None}  # eq. 3
        )
    overall = rightly_mapped.sum()  # eq. 1
    return {"adjusted_areas": rows, "area_weighted_accuracy": overall, "adjusted_areas_assume": _ASSUMPTION}
