"""The figures of report.json."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.layers.registry import drawn_planes
from avng_dask.raster.line import LineInfo
from avng_dask.raster.maps import classes
from avng_dask.report.judgement import judge
from avng_dask.retrieval.quality import FLAG_NAMES, Quality
from avng_dask.storage.records import jsonable
from avng_dask.validation.statistics import ENVELOPES

FORMAT_VERSION = 1
_HISTOGRAM_BINS = 40
_LEAST_CLEAR_SHARE = 0.5


def _distribution(values: np.ndarray) -> dict[str, Any] | None:
    """Percentiles and a histogram of the finite values. None if there are none."""
    values = values[np.isfinite(values)].astype(float)
    if not values.size:
        return None
    low, p5, median, p95, high = np.percentile(values, [0.1, 5, 50, 95, 99.9])
    if high - low < 0.02 * max(abs(median), 1e-3):
        low, high = median - 0.05 * max(abs(median), 0.1), median + 0.05 * max(abs(median), 0.1)
    counts, _ = np.histogram(values.clip(low, high), _HISTOGRAM_BINS, (low, high))
    return {"median": median, "mean": values.mean(), "p5": p5, "p95": p95, "range": [low, high], "histogram": counts}


def _under_clear_sky(values: np.ndarray, is_cloud: np.ndarray) -> np.ndarray:
    """The values outside cloud; or all, if most are in cloud, as in an overcast line or a layer that maps clouds."""
    known = np.isfinite(values)
    return values if (known & ~is_cloud).sum() <= _LEAST_CLEAR_SHARE * known.sum() else values[~is_cloud]


def _shares(codes: np.ndarray, names: dict[int, str]) -> dict[str, float]:
    return {name: float(np.mean(codes == code)) for code, name in names.items() if (codes == code).any()}


def summarise(
    attrs: dict[str, Any], overview: dict[str, np.ndarray], matched: dict[str, Any], field_warnings: list[str]
) -> dict[str, Any]:
    """report.json, from L2's attributes, overview.npz, the match-ups, and the warnings from reading field files."""
    info, scene = LineInfo(**attrs["line_info"]), attrs["scene"]
    pixels = info.lines * info.samples
    # An earlier release's product lacks the last flags.
    counts = dict(zip(FLAG_NAMES.values(), overview["flag_counts"].sum(axis=0), strict=False))
    with_data = max(pixels - counts["no_data"], 1)
    shares = {name: count / (pixels if name == "no_data" else with_data) for name, count in counts.items()}
    has_data, is_cloud = overview["quality"] != Quality.NO_DATA, overview["quality"] & Quality.CLOUD > 0
    drawn = {name: plane for name, plane in drawn_planes().items() if name in overview}
    coded = {name: classes(plane.attrs) for name, plane in drawn.items() if "flag_values" in plane.attrs}
    spread = {name: _distribution(_under_clear_sky(overview[name], is_cloud)) for name in drawn if name not in coded}
    judged = judge(scene, shares, overview, matched)
    return jsonable(
        {
            "format_version": FORMAT_VERSION,
            "flight_id": info.line,
            "run_key": attrs["run_key"],
            "simulated": info.simulated,
            "verdict": judged.verdict,
            "expected_error": judged.expected_error.facts(),
            "warnings": [*judged.warnings, *field_warnings],
            "start": info.start.isoformat(),
            "shape": {"lines": info.lines, "samples": info.samples, "bands": len(info.wavelength)},
            "scene": {name: value for name, value in scene.items() if name != "warnings"},
            "layers": {name: found for name, found in spread.items() if found},
            **({"classes": {name: _shares(overview[name][has_data], coded[name]) for name in coded}} if coded else {}),
            "flag_shares": shares,
            **matched,
            "envelopes": ENVELOPES,
            "provenance": attrs["provenance"] | {"software": attrs["source"], "source_files": attrs["source_files"]},
        }
    )
