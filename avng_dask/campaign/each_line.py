"""Runs a verb on each chosen line of an OUT."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import shapely

from avng_dask.analysis.zones.placing import in_degrees
from avng_dask.campaign.index import Search, current_rows, near
from avng_dask.errors import AvngError, PassingError, is_permanent, one_line
from avng_dask.formats.vectors.shapes import read_shapes
from avng_dask.raster.formats.registry import output_format
from avng_dask.report.campaign import Row
from avng_dask.storage.location import Location, PathLike

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")

LINE_MARK = "{line}"
_POINT_REACH_DEGREES = 1e-4  # a point just off a footprint may still be nearest to its last pixel


def published_rows(out: Location, search: Search) -> list[Row]:
    """Those that `search` takes. Raises if there is none, and warns of the lines that have no product."""
    rows = search.among(current_rows(out))
    published = [row for row in rows if row.published]
    if not published:
        raise AvngError(f"{out}: no published line {'lies here' if search.takes_all else 'passes the filters'}")
    if others := [row.name for row in rows if not row.published]:
        more = f" and {len(others) - 1} more" if others[1:] else ""
        log.warning("%s: left out, having no product: %s%s; see `avng status`", out, others[0], more)
    return published


def file_for(pattern: Location, line: str) -> Location:
    """`pattern` with the flight id in the place of {line}, or else before its name."""
    if LINE_MARK in pattern.url:
        return Location(pattern.url.replace(LINE_MARK, line))
    return pattern.parent / f"{line}_{pattern.name}"


def for_each_line(
    out: Location, search: Search, file: PathLike | None, work: Callable[[str, str | None], Outcome]
) -> dict[str, Outcome]:
    """`work(product, file)` by flight id. A line that fails does not stop the rest, and is raised at the end."""
    pattern = None if file is None else Location.of(file)
    if pattern:
        output_format(pattern)  # refuses another suffix once, and not for each line
    rows, outcomes, failures = published_rows(out, search), dict[str, Outcome](), list[AvngError]()
    for row in rows:
        if row.published and row.published.verdict == "poor":
            log.warning("%s: its verdict is poor; --verdict good,check leaves such lines out", row.key)
        try:
            outcomes[row.key] = work(str(out / row.key), str(file_for(pattern, row.key)) if pattern else None)
        except AvngError as error:
            log.warning("%s: failed: %s", row.key, one_line(error))
            failures.append(error)
    if failures:
        kind = AvngError if any(map(is_permanent, failures)) else PassingError
        counts = f"{len(failures)} of {len(rows)} lines failed, and {len(outcomes)} were done"
        raise kind(f"{out}: {counts}; the first: {one_line(failures[0])}") from failures[0]
    return outcomes


def products_at(out: Location, search: Search, at: Any) -> list[str]:
    """The chosen products whose footprints reach any of the shapes `at`."""
    shapes = read_shapes(at)
    area = shapely.geometrycollections(in_degrees(shapes))
    rows = near(published_rows(out, search), area, _POINT_REACH_DEGREES)
    if not rows:
        raise AvngError(f"{shapes.source}: none of its shapes lies on a line of {out}")
    return [str(out / row.key) for row in rows]
