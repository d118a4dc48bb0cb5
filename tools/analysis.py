"""The figures of docs/analysis.md, on public data and with default settings.

python -m tools.analysis DATA [classes probability areas fractions traits changes]
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import avng_dask
from tools.scenes import NM


def _cube(stored: Any) -> xr.DataArray:
    return xr.DataArray(stored["cube"], {"wavelength": stored["wavelength"]}, ("y", "x", "wavelength"), "reflectance")


def _random_tenth(labels: np.ndarray, seed: int) -> np.ndarray:
    random, training = np.random.default_rng(seed), np.zeros_like(labels)
    for code in range(1, labels.max() + 1):
        own = np.flatnonzero(labels == code)
        training.flat[random.choice(own, max(round(len(own) / 10), 2), replace=False)] = code
    return training


def _half_of_the_fields(labels: np.ndarray, seed: int) -> np.ndarray:
    """Of each class, rounded up."""
    from scipy.ndimage import label

    random, training = np.random.default_rng(seed), np.zeros_like(labels)
    for code in range(1, labels.max() + 1):
        fields, count = label(labels == code)
        training[np.isin(fields, 1 + random.permutation(count)[: (count + 1) // 2])] = code
    return training


class Mapped(NamedTuple):
    """The labelled pixels of Indian Pines that were not trained on."""

    truth: np.ndarray
    found: np.ndarray
    probability: np.ndarray | None

    @property
    def accuracy(self) -> float:
        return float((self.found == self.truth).mean())


def indian_pines(data: Path, seed: int = 0, by_field: bool = False, **options: Any) -> Mapped:
    """Trains on a random tenth of each class, or else on half of its fields."""
    stored = np.load(data / "analysis" / "indian-pines.npz")
    labels = stored["labels"]
    training = (_half_of_the_fields if by_field else _random_tenth)(labels, seed)
    made = avng_dask.classify(_cube(stored), train=training, holdout="none", scale=1e4, **options).compute()
    tested = (labels > 0) & (training == 0)
    probability = made.probability.values[tested] if "probability" in made else None
    return Mapped(labels[tested], made["class"].values[tested], probability)


def area_coverage(mapped: Mapped, points: int, trials: int = 1000) -> np.ndarray:
    """By class: the share of trials in which its area's 95% interval holds the truth.

    Each trial draws so many `points` at random from each class of the map.
    """
    from avng_dask.analysis.classify.accuracy import adjusted_areas
    from avng_dask.analysis.classify.learning import Assessment

    random, classes = np.random.default_rng(0), {code: str(code) for code in np.unique(mapped.truth).tolist()}
    strata = {code: np.flatnonzero(mapped.found == code) for code in np.unique(mapped.found).tolist()}
    areas = [{"code": code, "name": code, "pixels": len(own), "hectares": np.nan} for code, own in strata.items()]
    shares, held = np.array([(mapped.truth == code).mean() for code in classes]), []
    for _ in range(trials):
        drawn = np.concatenate([random.choice(own, points) for own in strata.values()])
        tested = Assessment(*(np.searchsorted(list(classes), each[drawn]) for each in (mapped.truth, mapped.found)))
        rows = adjusted_areas({"class": areas}, tested, classes)["adjusted_areas"]
        low, high = np.transpose([row["share_interval"] for row in rows])
        held.append((low <= shares) & (shares <= high))
    return np.mean(held, axis=0)


def indian_pines_by_field(data: Path, **options: Any) -> dict[str, Any]:
    """The command's own report, given every label."""
    stored = np.load(data / "analysis" / "indian-pines.npz")
    return json.loads(avng_dask.classify(_cube(stored), train=stored["labels"], scale=1e4, **options).report)


def jasper_ridge(data: Path, **options: Any) -> float:
    """The RMSE of the fractions. Endmembers that were found are paired with the analyst's as fits best."""
    from scipy.optimize import linear_sum_assignment

    stored = np.load(data / "analysis" / "jasper-ridge.npz")
    library = xr.DataArray(stored["endmembers"], {"spectrum": stored["names"], "wavelength": stored["wavelength"]})
    options = options if "endmembers" in options else options | {"library": library}
    found = (
        avng_dask.unmix(_cube(stored), scale=stored["scale"].item(), **options).fraction.transpose("y", "x", ...).values
    )
    errors = ((found[..., :, None] - stored["abundance"][..., None, :]) ** 2).mean(axis=(0, 1))
    return float(
        np.sqrt((errors[linear_sum_assignment(errors)] if "endmembers" in options else np.diag(errors)).mean())
    )


def _soils(data: Path, field: str) -> xr.DataArray:
    stored = np.load(data / "analysis" / "soils.npz")
    coords = {"wavelength": stored["wavelength"], field: ("spectrum", stored[field])}
    return xr.DataArray(stored["reflectance"], coords, ("spectrum", "wavelength"))


def _on_our_bands(wavelength: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    return np.array([np.interp(NM, wavelength[np.isfinite(each)], each[np.isfinite(each)]) for each in spectra])


def _as_cube(spectra: np.ndarray) -> xr.DataArray:
    """One row of pixels, with AVIRIS-NG's bands."""
    return xr.DataArray(spectra[None], {"wavelength": NM}, ("y", "x", "wavelength"), "reflectance")


def soils(data: Path, field: str) -> dict[str, Any]:
    """The command's own report."""
    cube = _as_cube(np.full((1, len(NM)), 0.3))
    return json.loads(avng_dask.regress(cube, samples=_soils(data, field), target=field).report)


def soil_coverage(data: Path, field: str, trials: int = 5, **options: Any) -> float:
    """The share of soils within 1.96 stated deviations of their prediction. Each trial maps a fifth, unseen."""
    samples = _soils(data, field)
    samples = samples[np.isfinite(samples[field].values)]
    fifths, held = np.array_split(np.random.default_rng(0).permutation(len(samples)), 5), []
    for unseen in fifths[:trials]:
        cube = _as_cube(_on_our_bands(samples.wavelength.values, samples.values[unseen]))
        rest = samples[np.setdiff1d(np.arange(len(samples)), unseen)]
        made = avng_dask.regress(cube, samples=rest, target=field, **options).isel(y=0).compute()
        held += list(abs(made[field].values - samples[field].values[unseen]) <= 1.96 * made[f"{field}_uncertainty"])
    return float(np.mean(held))


def varied_mixtures(data: Path, seed: int = 0, per_class: int = 10, pixels: int = 2000) -> dict[str, float]:
    """The RMSE of each method's fractions, in shaded mixtures of real leaves, soils and muscovites.

    The library has `per_class` spectra of each, and the mixtures are of the others. `fixed` has the library's means.
    """
    leaves, soil, usgs = (np.load(data / "analysis" / f"{name}.npz") for name in ("leaves", "soils", "usgs-minerals"))
    micas = [usgs[f"s{at}"] for at, name in enumerate(usgs["names"]) if name.lower().startswith("muscovite ")]
    classes = {
        "leaf": _on_our_bands(leaves["wavelength"], leaves["reflectance"]),
        "soil": _on_our_bands(soil["wavelength"], soil["reflectance"]),
        "muscovite": np.concatenate([_on_our_bands(each[0], each[1:2]) for each in micas]),
    }
    random, known, mixed = np.random.default_rng(seed), {}, []
    for name, spectra in classes.items():
        known[name], others = np.split(random.permutation(spectra), [min(per_class, len(spectra) // 2)])
        mixed.append(random.choice(others, pixels))
    fractions = random.dirichlet(np.ones(len(classes)), pixels)
    values = np.einsum("pc,cpb->pb", fractions, mixed) * random.uniform(0.6, 1, (pixels, 1))
    cube = _as_cube(values + random.normal(0, 0.002, values.shape))

    def library(names: list[str], spectra: np.ndarray) -> xr.DataArray:
        coords = {"class": ("spectrum", names), "wavelength": NM}
        return xr.DataArray(spectra, coords, ("spectrum", "wavelength"), "reflectance")

    libraries = {
        "fixed": library(list(known), np.array([each.mean(axis=0) for each in known.values()])),
        "mesma": library([name for name, each in known.items() for _ in each], np.concatenate(list(known.values()))),
    }
    found = {method: avng_dask.unmix(cube, library=own, method=method).fraction for method, own in libraries.items()}
    errors = {method: each.transpose("y", "x", ...).values[0] - fractions for method, each in found.items()}
    return {method: float(np.sqrt(np.mean(each**2))) for method, each in errors.items()}


def jasper_ridge_cleared(data: Path, shift: float = 1, noise: float = 0.0, cleared: float = 1) -> dict[str, Any]:
    """What `change` marks, in a copy that is shifted, 5% brighter, and has its densest square of trees cleared.

    The share `cleared` of each such pixel becomes some dirt pixel of the scene. Each date gets its own `noise`.
    """
    from scipy import ndimage

    stored, random, side = np.load(data / "analysis" / "jasper-ridge.npz"), np.random.default_rng(0), 15
    before = stored["cube"] / stored["scale"]
    trees, dirt = (stored["abundance"][..., list(stored["names"]).index(name)] for name in ("1-tree", "3-dirt"))
    density = ndimage.uniform_filter(trees[2:-2, 2:-2], side, mode="constant")
    top, left = np.array(np.unravel_index(density.argmax(), density.shape)) + 2 - side // 2
    clearing, after = np.zeros(trees.shape, bool), before.copy()
    clearing[top : top + side, left : left + side] = True
    after[clearing] += cleared * (random.choice(before[dirt > 0.9], side**2) - after[clearing])
    after = 1.05 * ndimage.shift(after, (0, shift, 0), order=1, mode="nearest")
    dates = [{**stored, "cube": each + random.normal(0, noise, each.shape)} for each in (before, after)]
    made = avng_dask.change(*map(_cube, dates), scale=1)
    codes, report = made.changed.values, json.loads(made.report)
    elsewhere = codes[~clearing & (codes > 0)]
    found = {"clearing": float((codes[clearing] == 2).mean()), "elsewhere": float((elsewhere == 2).mean())}
    return found | {name: report[name] for name in ("shift", "brightness_ratio")}


def _classes(data: Path) -> Iterator[str]:
    for method in ("svm", "forest", "likelihood", "sam"):
        for segments in (False, True):
            tenths = [indian_pines(data, seed, method=method, segments=segments).accuracy for seed in range(5)]
            report = indian_pines_by_field(data, method=method, segments=segments)
            by_field = np.round([report["overall_accuracy"], *report["overall_accuracy_interval"]], 3)
            yield f"Indian Pines, {method}, segments {segments}: {np.round(tenths, 3)}; by field {by_field}"


def _probability(data: Path) -> Iterator[str]:
    for options in ({}, {"segments": True}, {"method": "forest"}, {"by_field": True}):
        maps = [indian_pines(data, seed, probability=True, **options) for seed in range(5)]
        pairs = [(each.accuracy, np.mean(each.probability)) for each in maps]
        yield f"Indian Pines, accuracy and mean probability, {options}: {np.round(pairs, 3).tolist()}"


def _areas(data: Path) -> Iterator[str]:
    mapped = indian_pines(data)
    for points in (50, 100):
        held = area_coverage(mapped, points)
        yield f"Indian Pines, areas from {points} points a class: {held.mean():.3f}; by class {held.round(2).tolist()}"


def _fractions(data: Path) -> Iterator[str]:
    for options in ({}, {"constraint": "full"}, {"constraint": "none"}, {"endmembers": 4}):
        yield f"Jasper Ridge, {options}: {jasper_ridge(data, **options):.4f}"
    for seed in range(5):
        yield f"Varied mixtures: {varied_mixtures(data, seed)}"


def _traits(data: Path) -> Iterator[str]:
    for field in ("clay", "sand", "silt", "TotalCarbon"):
        yield f"Soils, {field}: R2 {soils(data, field)['r2']:.2f}; coverage {soil_coverage(data, field):.3f}"


def _changes(data: Path) -> Iterator[str]:
    for options in (
        {},
        {"noise": 0.005},
        {"noise": 0.005, "shift": 1.5},
        {"noise": 0.005, "shift": 1.5, "cleared": 0.25},
    ):
        yield f"Jasper Ridge cleared, {options}: {jasper_ridge_cleared(data, **options)}"


PARTS = {part.__name__[1:]: part for part in (_classes, _probability, _areas, _fractions, _traits, _changes)}


if __name__ == "__main__":
    for name in sys.argv[2:] or PARTS:
        for line in PARTS[name](Path(sys.argv[1])):
            print(line, flush=True)
