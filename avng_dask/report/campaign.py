"""What the index and the campaign page hold of each line."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask import flight_ids
from avng_dask.validation.matchups import paired_values
from avng_dask.validation.statistics import ENVELOPES

STATES = ("failed", "waiting", "running", "stale", "done")
VERDICTS = ("poor", "check", "good")
"""Like `STATES`, the most pressing first."""

_SIMPLIFIED = 0.001  # of a footprint's length
_DECIMALS = 6  # of a degree: 0.1 m


class Footprint(NamedTuple):
    """A STAC item's outline, with few points."""

    path: str = ""
    """An SVG path of longitudes and latitudes; empty if the item has no readable outline."""
    error: float = 0
    """How far the true outline may lie from it, in degrees."""

    @classmethod
    def of(cls, item: Any) -> Footprint:
        try:
            parts = shapely.get_parts(shapely.geometry.shape(item["geometry"]))
            error = _SIMPLIFIED * max(part.length for part in parts) / 2
            rings = [np.round(part.simplify(error).exterior.coords[:-1], _DECIMALS)[:, :2] for part in parts]
        except (KeyError, TypeError, AttributeError, ValueError, IndexError, shapely.errors.ShapelyError):
            return cls()
        on_earth = [ring.tolist() for ring in rings if (abs(ring) <= (360, 90)).all()]
        path = "".join("M" + " ".join(f"{x},{y}" for x, y in ring) + "Z" for ring in on_earth)
        return cls(path, round(error + 10**-_DECIMALS, _DECIMALS))

    @property
    def outline(self) -> shapely.Geometry:
        rings = (ring.rstrip("Z").split() for ring in self.path.split("M")[1:])
        return shapely.MultiPolygon(
            [shapely.Polygon(np.array([at.split(",") for at in ring], float)) for ring in rings]
        )


class Published(NamedTuple):
    """The facts of a line's current run, from its report.json and its item.json."""

    run_key: str
    verdict: str
    expected_error: float | None
    """None, with no `main_causes`, in a report of an earlier release."""
    main_causes: Sequence[str]
    warnings: Sequence[str]
    simulated: bool
    start: str
    """In ISO 8601 and UTC, like `end`."""
    end: str
    bbox: Sequence[float]
    footprint: Footprint
    sun_elevation: float | None
    aod550: float | None
    aod_source: str
    water_vapour: float | None
    cloud_share: float
    water_share: float
    wavelength_shift_nm: float
    lines: int
    matchups: int
    field_digest: str
    """Changes with the run and its match-ups. Empty if the line has no field data."""
    pairs: dict[str, list[list[float]]]
    """By quantity, the retrieved values and then the field's."""

    @classmethod
    def of(cls, report: dict[str, Any], item: Any) -> Published:
        pairs = {quantity: np.array(paired_values(report["matchups"], quantity)) for quantity in ENVELOPES}
        expected, properties = report.get("expected_error", {}), item["properties"]
        scored = [*report["matchups"], *report["rejected"]]
        digest = hashlib.sha256(json.dumps([report["run_key"], scored]).encode()).hexdigest()[:16]
        return cls(
            run_key=report["run_key"],
            verdict=report["verdict"],
            expected_error=expected.get("total"),
            main_causes=expected.get("main_causes", []),
            warnings=report["warnings"],
            simulated=report["simulated"],
            start=properties["start_datetime"],
            end=properties["end_datetime"],
            bbox=item["bbox"],
            footprint=Footprint.of(item),
            sun_elevation=properties.get("view:sun_elevation"),
            aod550=report["layers"].get("aod550", {}).get("median"),
            aod_source=report["scene"]["aod_source"],
            water_vapour=report["layers"].get("water_vapour", {}).get("median"),
            cloud_share=report["flag_shares"]["cloud"],
            water_share=report["flag_shares"]["water"],
            wavelength_shift_nm=report["scene"]["wavelength_shift_nm"],
            lines=report["shape"]["lines"],
            matchups=len(report["matchups"]),
            field_digest=digest if scored else "",
            pairs={quantity: values.tolist() for quantity, values in pairs.items() if values.size},
        )

    @classmethod
    def from_json(cls, stored: list[Any]) -> Published:
        read = cls(*stored)
        return read._replace(footprint=Footprint(*read.footprint))


class Row(NamedTuple):
    """One line. The index stores the fields by their order, so a change here raises its FORMAT_VERSION."""

    key: str
    """Its name in OUT and in the ledger."""
    name: str
    """Its flight id; or where a delivery that has none lies."""
    state: str
    reason: str
    failure: str
    """Tells one failure of the line from another, whatever their words. Empty if there is none to tell of."""
    run_key: str | None
    published: Published | None
    since: float
    """When its last job began, beat or ended, in seconds since 1970."""
    seconds: dict[str, float]
    """That each stage of that job took."""
    recipe: str
    """The fingerprint of the recipe that it last went through."""
    recipe_retry_at: float | None
    """When to try that again, if it met a passing fault."""

    @classmethod
    def from_json(cls, stored: list[Any]) -> Row:
        read = cls(*stored)
        return read._replace(published=read.published and Published.from_json(list(read.published)))

    @property
    def start(self) -> str | None:
        """In ISO 8601. An unpublished line's is that of its flight id."""
        if self.published:
            return self.published.start
        flown = flight_ids.start_time(self.key) if flight_ids.is_line_id(self.key) else None
        return f"{flown:%Y-%m-%dT%H:%M:%SZ}" if flown else None

    def facts(self) -> dict[str, Any]:
        """As `avng status` gives it."""
        return {
            "flight_id": self.name,
            "state": self.state,
            "run_key": self.run_key,
            "reason": self.reason,
            "verdict": self.published and self.published.verdict,
            "start": self.start,
            "bbox": self.published and self.published.bbox,
            "aod550": self.published and self.published.aod550,
        }


def most_pressing_first(row: Row) -> tuple[int, int, float]:
    """A key to sort by: lines that failed or wait, then by verdict and expected error."""
    needs_operator = STATES.index(row.state) if row.state in ("failed", "waiting") else len(STATES)
    if row.published is None:
        return needs_operator, -1, 0
    return needs_operator, VERDICTS.index(row.published.verdict), -(row.published.expected_error or 0)


def pooled_pairs(published: Sequence[Published]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Retrieved and field values of all lines, for each quantity that has any."""
    pooled = {}
    for quantity in ENVELOPES:
        if found := [each.pairs[quantity] for each in published if quantity in each.pairs]:
            retrieved, reference = np.concatenate(found, axis=1)
            pooled[quantity] = retrieved, reference
    return pooled


class UnusedFiles(NamedTuple):
    """Those in an inbox that belong to no line."""

    total: int = 0
    names: Sequence[str] = ()
    """The first of them."""
