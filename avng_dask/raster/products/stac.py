"""The STAC item that publishes a run, and the catalogue and the collection of OUT."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pystac
import shapely
from shapely import affinity

from avng_dask.raster.line import LineInfo, Obs
from avng_dask.raster.products.listings import STAC_ID, Listing
from avng_dask.raster.products.product import Run

VERDICT = "avng:verdict"
_DESCRIPTION = "Surface reflectance of AVIRIS-NG flight lines"
_WORLD = [-180.0, -90.0, 180.0, 90.0]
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


def judged(report: dict[str, Any]) -> dict[str, Any]:
    """The properties of an item that field data can change, from report.json."""
    return {VERDICT: report["verdict"], "avng:expected_error": round(report["expected_error"]["total"], 4)}


def _sun(run: Run, edges: np.ndarray) -> dict[str, float]:
    """The angles that the correction used, in degrees, at the middle of the line."""
    rows, store = np.flatnonzero(np.isfinite(edges).all(axis=(1, 2))), run.placed_by()
    if store is None:
        return {}
    row = int(rows[len(rows) // 2])
    obs = store.read_placement(row, row + 1).obs[0]
    seen = np.flatnonzero((obs[Obs.PATH_LENGTH] > 0) & np.isfinite(obs[Obs.SUN_ZENITH] + obs[Obs.SUN_AZIMUTH]))
    if not len(seen):
        return {}
    zenith, azimuth = obs[[Obs.SUN_ZENITH, Obs.SUN_AZIMUTH], seen[len(seen) // 2]].tolist()
    return {"view:sun_elevation": round(90 - zenith, 2), "view:sun_azimuth": round(azimuth % 360, 2)}


def item(
    run: Run, l1_name: str | None, info: LineInfo, overview: dict[str, np.ndarray], report: dict[str, Any]
) -> dict[str, Any]:
    """The STAC Item of a run, as JSON. Without `l1_name`, the run's geometry store is listed in L1's place."""
    outline, seconds = footprint(overview["edges"], info.samples), overview["row_seconds"]
    extensions = ["https://stac-extensions.github.io/eo/v1.1.0/schema.json"]
    properties: dict[str, Any] = {
        "instruments": [info.sensor.name],
        "eo:cloud_cover": round(100 * report["flag_shares"]["cloud"], 2),
        "avng:run_key": run.key,
        "avng:simulated": info.simulated,
        **judged(report),
    }
    for name in ("aod550", "water_vapour"):
        if name in report["layers"]:
            properties[f"avng:{name}"] = round(report["layers"][name]["median"], 4)
    if sun := _sun(run, overview["edges"]):
        extensions.append("https://stac-extensions.github.io/view/v1.0.0/schema.json")
        properties |= sun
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
        collection=STAC_ID,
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
    collection_file = Listing.COLLECTION.within(run.product.folder.parent)
    for relation in ("root", "parent", "collection"):
        made.add_link(pystac.Link(relation, f"../{collection_file.name}", "application/json"))
    return made.to_dict(include_self_link=False, transform_hrefs=False)


def _links(own_name: str, lines: Sequence[str]) -> list[dict[str, str]]:
    """As plain values, since pystac's objects would make each publishing slower in a large archive."""
    items = ({"rel": "item", "href": f"./{line}/item.json", "type": "application/geo+json"} for line in lines)
    return [{"rel": "root", "href": f"./{own_name}", "type": "application/json"}, *items]


def catalogue(own_name: str, lines: Sequence[str]) -> dict[str, Any]:
    """The STAC Catalog, as JSON, that links to the items of these flight ids."""
    made = pystac.Catalog(STAC_ID, _DESCRIPTION).to_dict(include_self_link=False, transform_hrefs=False)
    return made | {"links": _links(own_name, lines)}


def collection(
    own_name: str, lines: Sequence[str], boxes: Sequence[Sequence[float]], times: Sequence[str]
) -> dict[str, Any]:
    """As `catalogue`, a STAC Collection. Its extent holds the lines' `boxes`, and their `times` in ISO 8601."""
    box = list(_WORLD)
    if boxes:
        west, south, east, north = np.array(boxes, float).T
        box = [west.min(), south.min(), east.max(), north.max()]
        if (west > east).any():  # a line across the antimeridian
            box[::2] = _WORLD[::2]
    period = [pystac.utils.str_to_datetime(end(times)) if times else None for end in (min, max)]
    extent = pystac.Extent(pystac.SpatialExtent([list(map(float, box))]), pystac.TemporalExtent([period]))
    made = pystac.Collection(STAC_ID, _DESCRIPTION, extent, license="other")
    return made.to_dict(include_self_link=False, transform_hrefs=False) | {"links": _links(own_name, lines)}
