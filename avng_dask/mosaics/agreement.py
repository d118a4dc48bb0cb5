"""How well the overlaps agree, for the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from avng_dask.analysis.maps.plan import Output
from avng_dask.mosaics.brdf.evidence import Seen
from avng_dask.mosaics.brdf.model import Anisotropy, angle_terms
from avng_dask.mosaics.contents import can_blend
from avng_dask.mosaics.overlaps import Samples, layers_of

_TRIMMED = 0.1  # at each end


def _normalised(seen: Seen, anisotropy: Anisotropy | None) -> np.ndarray:
    if anisotropy is None:
        return seen.spectra
    return seen.spectra * anisotropy.to_nadir(seen.cover, angle_terms(seen.view, anisotropy.site_sun_zenith))


@np.errstate(all="ignore")
def _relative(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, pixel): the mean of the bands' differences, unsigned and signed, in percent of the mean spectrum."""
    level = (abs(first) + abs(second)).mean(axis=0) / 2
    relative = 100 * np.array([abs(second - first).mean(axis=0), (second - first).mean(axis=0)]) / level
    return relative[:, np.isfinite(relative).all(axis=0)]


def _typical(values: np.ndarray) -> float:
    """A trimmed mean: a median would hide what affects one cover, and a mean would be all field edges."""
    cut = int(_TRIMMED * len(values))
    return float(np.sort(values)[cut : len(values) - cut].mean(dtype=float))


def _summary(before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
    (difference, bias), (difference_after, bias_after) = (
        [round(_typical(row), 2) + 0.0 for row in each] for each in (before, after)
    )
    return {
        "pixels": before.shape[1],
        "percent_before": difference,
        "percent_after": difference_after,
        "bias_before": bias,
        "bias_after": bias_after,
    }


def of_spectra(samples: Samples, anisotropy: Mapping[int, Anisotropy], names: Sequence[str]) -> dict[str, Any]:
    rows, befores, afters = [], [], []
    for (one, other), (first, second) in samples.items():
        if one != other and (before := _relative(first.spectra, second.spectra)).size:
            after = _relative(_normalised(first, anisotropy.get(one)), _normalised(second, anisotropy.get(other)))
            rows.append({"first": names[one], "second": names[other]} | _summary(before, after))
            befores.append(before)
            afters.append(after)
    if not rows:
        return {"overlaps": []}
    pooled = _summary(np.concatenate(befores, axis=1), np.concatenate(afters, axis=1))
    return {"overlap_difference": {key: pooled[key] for key in ("percent_before", "percent_after")}, "overlaps": rows}


def _of_variable(output: Output, first: np.ndarray, second: np.ndarray) -> dict[str, Any] | None:
    both = np.isfinite(first + second).all(axis=0)
    if "flag_values" in output.attrs:
        both &= (first[0] != 0) & (second[0] != 0)
    if not both.any():
        return None
    difference = (second - first)[:, both].astype(float)
    is_number = can_blend(output)
    return {
        "variable": output.name,
        "pixels": int(both.sum()),
        "difference": _typical(abs(difference).mean(axis=0)) if is_number else None,
        "bias": _typical(difference.mean(axis=0)) if is_number else None,
        "percent_alike": None if is_number else round(100 * float(np.mean(difference == 0)), 2),
    }


def of_maps(samples: Samples, outputs: Sequence[Output], names: Sequence[str]) -> dict[str, Any]:
    rows, ends = [], np.cumsum([layers_of(output) for output in outputs])[:-1]
    for (one, other), pairs in samples.items():
        for output, first, second in zip(outputs, *(np.split(seen.spectra, ends) for seen in pairs), strict=True):
            if row := _of_variable(output, first, second):
                rows.append({"first": names[one], "second": names[other]} | row)
    return {"overlaps": rows}
