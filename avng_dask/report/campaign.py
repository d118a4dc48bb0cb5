"""What the campaign page shows: a row from each line's report, and the footprints on one map, as an inline SVG."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask.validation.matchups import paired_values
from avng_dask.validation.statistics import ENVELOPES

Rings = list[list[list[float]]]
"""Each a list of longitudes and latitudes."""

WIDTH, _TALLEST, _SHORTEST, _MARGIN = 1000, 620, 260, 44
_SIMPLIFIED = 0.004  # of a footprint's length
_KM_PER_DEGREE = 111.2
_SMALLEST_SEEN = 8  # a footprint of fewer units gets a dot
_MOST_MERIDIANS = 10
_BAR_SHARE = 1 / 12  # of the width, at least


def rings_of(item: Any) -> Rings:
    """The outer rings of a STAC item's footprint, with few points; none if it has no readable one."""
    try:
        outline = shapely.geometry.shape(item["geometry"])
        parts = [part.simplify(_SIMPLIFIED * part.length / 2) for part in shapely.get_parts(outline)]
        rings = [np.round(part.exterior.coords[:-1], 6)[:, :2] for part in parts]
    except (KeyError, TypeError, AttributeError, ValueError, IndexError, shapely.errors.ShapelyError):
        return []
    return [ring.tolist() for ring in rings if (abs(ring) <= (360, 90)).all()]


class Shape(NamedTuple):
    """A footprint's SVG path, and a dot where it is too small to see."""

    path: str
    dot: tuple[float, float] | None


class Tick(NamedTuple):
    at: float
    label: str


class Chart(NamedTuple):
    """The map, in SVG units."""

    width: int
    height: int
    shapes: list[Shape | None]
    """By line."""
    meridians: list[Tick]
    parallels: list[Tick]
    bar: Tick
    """The scale bar's length."""


def _round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least)


def _degrees(low: float, high: float, step: float, sides: str) -> list[tuple[float, str]]:
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    values = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
    wrapped = (values + 180) % 360 - 180
    return [(at, f"{abs(own):.{decimals}f}° {sides[int(own < 0)]}") for at, own in zip(values, wrapped, strict=True)]


def _west_edge(longitudes: np.ndarray) -> float:
    """The map is cut in the widest gap, which need not be at the antimeridian."""
    ordered = np.unique(longitudes)
    return float(ordered[np.argmax((ordered - np.roll(ordered, 1)) % 360)])


def chart(footprints: Sequence[Rings]) -> Chart | None:
    """The footprints on an equirectangular map, true to scale at the middle latitude. None if there are none."""
    every = [np.array(ring) for rings in footprints for ring in rings]
    if not every:
        return None
    points = np.concatenate(every)
    west = _west_edge(points[:, 0])

    def unwrapped(ring: np.ndarray) -> np.ndarray:
        return np.column_stack([(ring[:, 0] - west) % 360 + west, ring[:, 1]])

    low, high = unwrapped(points).min(axis=0), unwrapped(points).max(axis=0)
    middle = (low + high) / 2
    squeeze = np.array([max(math.cos(math.radians(middle[1])), 0.05), 1])
    extent = np.maximum((high - low) * squeeze, 1e-5)
    per_degree = float(min((np.array([WIDTH, _TALLEST]) - 2 * _MARGIN) / extent))
    size = np.array([WIDTH, max(round(extent[1] * per_degree) + 2 * _MARGIN, _SHORTEST)])
    scale = per_degree * squeeze * (1, -1)

    def shape(rings: Rings) -> Shape:
        drawn = [(unwrapped(np.array(ring)) - middle) * scale + size / 2 for ring in rings]
        path = "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring.tolist()) + "Z" for ring in drawn)
        corners = np.concatenate(drawn)
        x, y = corners.mean(axis=0).round(1).tolist()
        return Shape(path, (x, y) if np.ptp(corners, axis=0).max() < _SMALLEST_SEEN else None)

    def ticks(axis: int, sides: str, limit: float) -> list[Tick]:
        reach = (size[axis] - _MARGIN) / 2 / abs(scale[axis])
        span = max(middle[axis] - reach, -limit), min(middle[axis] + reach, limit)
        marks = _degrees(*span, _round_step(WIDTH / abs(scale[axis]) / _MOST_MERIDIANS), sides)
        return [Tick(round(float((at - middle[axis]) * scale[axis] + size[axis] / 2), 1), label) for at, label in marks]

    km = _round_step(WIDTH * _BAR_SHARE / per_degree * _KM_PER_DEGREE)
    bar = Tick(round(km / _KM_PER_DEGREE * per_degree, 1), f"{km:g} km" if km >= 1 else f"{1000 * km:g} m")
    shapes = [shape(rings) if rings else None for rings in footprints]
    return Chart(WIDTH, int(size[1]), shapes, ticks(0, "EW", 720), ticks(1, "NS", 90), bar)


class Row(NamedTuple):
    """One line on the campaign page. The field names are the keys of .listing/rows.json."""

    flight_id: str
    run_key: str
    verdict: str
    simulated: bool
    lines: int
    aod550: float | None
    aod_source: str
    water_vapour: float | None
    cloud_share: float
    water_share: float
    wavelength_shift_nm: float
    matchups: int
    warnings: list[str]
    pairs: dict[str, list[list[float]]]
    """By quantity, the retrieved values and then the field's."""
    footprint: Rings
    expected_error: float | None = None
    """None, with no `main_causes`, in a report of an earlier release."""
    main_causes: Sequence[str] = ()

    @classmethod
    def of(cls, report: dict[str, Any], item: Any) -> Row:
        pairs = {quantity: np.array(paired_values(report["matchups"], quantity)) for quantity in ENVELOPES}
        expected = report.get("expected_error", {})
        return cls(
            flight_id=report["flight_id"],
            run_key=report["run_key"],
            verdict=report["verdict"],
            simulated=report["simulated"],
            lines=report["shape"]["lines"],
            aod550=report["layers"].get("aod550", {}).get("median"),
            aod_source=report["scene"]["aod_source"],
            water_vapour=report["layers"].get("water_vapour", {}).get("median"),
            cloud_share=report["flag_shares"]["cloud"],
            water_share=report["flag_shares"]["water"],
            wavelength_shift_nm=report["scene"]["wavelength_shift_nm"],
            matchups=len(report["matchups"]),
            warnings=report["warnings"],
            pairs={quantity: values.tolist() for quantity, values in pairs.items() if values.size},
            footprint=rings_of(item),
            expected_error=expected.get("total"),
            main_causes=expected.get("main_causes", []),
        )


def pooled_pairs(rows: list[Row]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Retrieved and field values of all lines, for each quantity that has any."""
    pooled = {}
    for quantity in ENVELOPES:
        if found := [row.pairs[quantity] for row in rows if quantity in row.pairs]:
            retrieved, reference = np.concatenate(found, axis=1)
            pooled[quantity] = retrieved, reference
    return pooled
