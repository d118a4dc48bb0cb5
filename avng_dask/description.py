"""What `avng info` says of a delivery, an L1 store, a product or a field file."""

from __future__ import annotations

import tempfile
from typing import Any

from avng_dask.correction.inspection import inspect_delivery
from avng_dask.correction.provenance import locate_copies
from avng_dask.correction.sources import find_source, unpacked
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.formats.field.observation import describe_observations
from avng_dask.formats.field.reading import is_field_file, read_field_file
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.l1 import L1
from avng_dask.raster.products.product import Run
from avng_dask.settings import Settings
from avng_dask.storage.location import Location


def _facts(kind: str, info: LineInfo, files: list[str]) -> dict[str, Any]:
    return {
        "kind": kind,
        "flight_id": info.line,
        "start": info.start.isoformat(),
        "lines": info.lines,
        "samples": info.samples,
        "bands": len(info.wavelength),
        "wavelength_range_nm": [min(info.wavelength), max(info.wavelength)],
        "empty_bands": len(info.dead_bands),
        "radiance_units": info.radiance_units,
        "crs": info.crs,
        "transform": info.transform,
        "simulated": info.simulated,
        "files": files,
        "warnings": info.warnings,
    }


def describe_source(source: Location, settings: Settings) -> dict[str, Any]:
    """Plain values by name. `kind` says what `source` is."""
    holds_product = ((source / name).entry() for name in ("item.json", "l2.zarr/zarr.json"))
    if source.name in ("item.json", "l2.zarr") or any(holds_product):
        return _of_product(Run.find(source))
    if is_field_file(source):
        return describe_observations(read_field_file(source, settings.date_order))
    found = find_source(source, settings)
    if isinstance(found, L1):
        return _facts("L1", found.info, found.source_files)
    if not found.archive:
        return _of_delivery(found, settings)
    with tempfile.TemporaryDirectory(prefix="avng-") as scratch, unpacked(found, Location.of(scratch)) as inner:
        return _of_delivery(inner, settings)


def _of_product(run: Run) -> dict[str, Any]:
    attrs, report = run.attrs(), run.report_json.read_json() or {}
    return _facts("product", run.info(), attrs["source_files"]) | {
        "run_key": run.key,
        "l2": str(run.l2),
        "report": str(run.report),
        "settings": locate_copies(run, attrs["settings"]),
        **{name: report[name] for name in ("verdict", "warnings") if name in report},
        **({"expected_error": report["expected_error"]["total"]} if "expected_error" in report else {}),
        **{f"median_{name}": round(layer["median"], 4) for name, layer in report.get("layers", {}).items()},
    }


def _of_delivery(found: Candidate, settings: Settings) -> dict[str, Any]:
    delivery = inspect_delivery(found, settings)
    return _facts("delivery", delivery.info, delivery.files)
