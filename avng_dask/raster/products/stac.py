"""The STAC item that publishes a run, and the catalogue of OUT."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

import numpy as np
import pystac
import shapely
from shapely import affinity

from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.product import Run

_ROWS_IN_HULL = 40
_LONE_PIXEL_DEGREES = 5e-5


def footprint(edges: np.ndarray, samples: int, rows_in_hull: int = _ROWS_IN_HULL) -> shapely.Geometry:
    """The ground that holds data, from each row's end pixels (row, 2, longitude and latitude)."""
    edges = edges[np.isfinite(edges).all(axis=(1, 2))].copy()
    edges[..., 0] = (edges[..., 0] - edges[0, 0, 0] + 180) % 360 - 180 + edges[0, 0, 0]
    across = np.hypot(*(edges[:, 1] - edges[:, 0]).T).max() / max(samples - 1, 1)
    pixel = float(across) or _LONE_PIXEL_DEGREES
    pieces = (edges[row : row + rows_in_hull + 1].reshape(-1, 2) for row in range(0, len(edges), rows_in_hull))
    outline = shapely.union_all([shapely.multipoints(points).convex_hull for points in pieces])
    outline = outline.buffer(0.75 * pixel, quad_segs=1, cap_style="square").simplify(0.2 * pixel)
    if outline.bounds[0] < -180 or outline.bounds[2] > 180:  # GeoJSON splits at the antimeridian
        world = shapely.box(-180, -90, 180, 90)
        outline = shapely.union_all([affinity.translate(outline, turn) & world for turn in (-360, 0, 360)])
    parts = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(outline) if part.area]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)


def _bounding_box(outline: shapely.Geometry) -> list[float]:
    """West, south, east and north. Across the antimeridian west is the greater, as STAC asks."""
    west, south, east, north = outline.bounds
    if east - west > 180:
        longitudes = shapely.get_coordinates(outline)[:, 0]
        west, east = longitudes[longitudes > 0].min(), longitudes[longitudes < 0].max()
    return [float(west), south, float(east), north]


def item(
    run: Run, l1_name: str | None, info: LineInfo, overview: dict[str, np.ndarray], cloud_share: float
) -> dict[str, Any]:
    """The STAC Item of a run, as JSON. Without `l1_name`, the run's geometry store is listed in L1's place."""
    outline, seconds = footprint(overview["edges"], info.samples), overview["row_seconds"]
    extensions = ["https://stac-extensions.github.io/eo/v1.1.0/schema.json"]
    properties: dict[str, Any] = {
        "instruments": ["aviris-ng" if info.line.startswith("ang") else "imaging-spectrometer"],
        "eo:cloud_cover": round(100 * cloud_share, 2),
        "avng:run_key": run.key,
        "avng:simulated": info.simulated,
    }
    if info.grid:
        extensions.append("https://stac-extensions.github.io/projection/v2.0.0/schema.json")
        properties |= (
            {"proj:code": info.crs} if info.grid.crs.startswith("EPSG:") else {"proj:code": None, "proj:wkt2": info.crs}
        )
        properties |= {"proj:shape": [info.lines, info.samples], "proj:transform": info.transform}
    first, last = (info.start + timedelta(seconds=float(end)) for end in (seconds.min(), seconds.max()))
    made = pystac.Item(
        info.line,
        shapely.geometry.mapping(outline),
        _bounding_box(outline),
        first,
        properties,
        start_datetime=first,
        end_datetime=last,
        stac_extensions=extensions,
    )
    zarr = "application/vnd.zarr; version=3"
    geometry = "geometry", f"{run.key}/{run.geometry.name}", "Sun and view angles", zarr, "metadata"
    for name, href, title, media_type, role in (
        ("l2", f"{run.key}/l2.zarr", "L2 reflectance", zarr, "data"),
        ("l1", l1_name, "L1 radiance", zarr, "source") if l1_name else geometry,
        ("report", f"{run.key}/report.html", "Report", "text/html", "metadata"),
        ("report_json", f"{run.key}/report.json", "The report's figures", "application/json", "metadata"),
        ("thumbnail", f"{run.key}/thumbnail.png", "True colour", "image/png", "thumbnail"),
    ):
        made.add_asset(name, pystac.Asset(f"./{href}", title, media_type=media_type, roles=[role]))
    for relation in ("root", "parent"):
        made.add_link(pystac.Link(relation, "../catalog.json", "application/json"))
    return made.to_dict(include_self_link=False, transform_hrefs=False)


def catalogue(lines: list[str]) -> dict[str, Any]:
    """The STAC Catalog, as JSON, that links to the items of these flight ids."""
    made = pystac.Catalog("avng-dask", "Surface reflectance of AVIRIS-NG flight lines")
    made.clear_links()
    made.add_link(pystac.Link("root", "./catalog.json", "application/json"))
    for line in lines:
        made.add_link(pystac.Link("item", f"./{line}/item.json", "application/geo+json"))
    return made.to_dict(include_self_link=False, transform_hrefs=False)
