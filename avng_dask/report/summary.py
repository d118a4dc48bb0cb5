"""The figures of report.json, and the verdict drawn from them."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.layers.registry import drawn_planes
from avng_dask.raster.line import LineInfo
from avng_dask.raster.maps import classes
from avng_dask.retrieval.quality import FLAG_NAMES, Quality
from avng_dask.storage.records import jsonable
from avng_dask.validation.statistics import ENVELOPES

FORMAT_VERSION = 1
_HISTOGRAM_BINS = 40

# A flag's share of the pixels with data at which the verdict mentions it, and what it says.
_FLAG_WARNINGS = {
    "outside_table": (0, "lie outside the 6S table; they were corrected with its nearest edge"),
    "cloud": (0.1, "are cloud"),
    "cirrus": (0.1, "show cirrus"),
    "saturated": (0.01, "may be saturated"),
    "negative": (0.05, "have negative reflectance; the AOD or the calibration may be wrong"),
    "aod_filled": (0.9, "take their AOD from elsewhere in the line"),
}
_LEAST_CLEAR_SHARE = 0.5
_LEAST_WITHIN_ENVELOPE = 0.5
_POOR_FLAGS, _POOR_SHARE = ("outside_table", "cloud", "negative", "saturated"), 0.5
_POOR_RMSE = {"reflectance": 0.03, "rrs": 0.005}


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


def _field_warnings(matched: dict[str, Any]) -> list[str]:
    warnings = []
    for quantity, figures in matched["statistics"].items():
        limit = _POOR_RMSE.get(quantity)
        if figures["rmse"] > limit if limit else figures["within_envelope"] < _LEAST_WITHIN_ENVELOPE:
            warnings.append(
                f"Field data disagree on {quantity}: RMSE {figures['rmse']:.3g}, bias {figures['bias']:+.3g}."
            )
    if matched["rejected"] and not matched["matchups"]:
        warnings.append("No field measurement could be matched to this line; the reasons are listed below.")
    return warnings


def summarise(
    attrs: dict[str, Any], overview: dict[str, np.ndarray], matched: dict[str, Any], field_warnings: list[str]
) -> dict[str, Any]:
    """report.json, from L2's attributes, overview.npz, the match-ups, and the warnings from reading field files."""
    info, scene = LineInfo(**attrs["line_info"]), attrs["scene"]
    pixels = info.lines * info.samples
    counts = dict(zip(FLAG_NAMES.values(), overview["flag_counts"].sum(axis=0), strict=True))
    with_data = max(pixels - counts["no_data"], 1)
    shares = {name: count / (pixels if name == "no_data" else with_data) for name, count in counts.items()}
    warnings = [*scene["warnings"], *field_warnings, *_field_warnings(matched)]
    warnings += [
        f"{shares[name]:.1%} of pixels {text}."
        for name, (limit, text) in _FLAG_WARNINGS.items()
        if shares[name] > limit
    ]
    has_data, is_cloud = overview["quality"] != Quality.NO_DATA, overview["quality"] & Quality.CLOUD > 0
    drawn = {name: plane for name, plane in drawn_planes().items() if name in overview}
    coded = {name: classes(plane.attrs) for name, plane in drawn.items() if "flag_values" in plane.attrs}
    spread = {name: _distribution(_under_clear_sky(overview[name], is_cloud)) for name in drawn if name not in coded}
    is_poor = max(shares[name] for name in _POOR_FLAGS) > _POOR_SHARE
    return jsonable(
        {
            "format_version": FORMAT_VERSION,
            "flight_id": info.line,
            "run_key": attrs["run_key"],
            "simulated": info.simulated,
            "verdict": "poor" if is_poor else "check" if warnings else "good",
            "warnings": warnings,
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
