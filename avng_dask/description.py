"""What `avng info` says of a delivery, an L1 store, a product, a field file, or an output of ours."""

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
from avng_dask.raster.provenance import Provenance, stored_in, warnings_of, with_states
from avng_dask.settings import Settings
from avng_dask.storage.location import Location
from avng_dask.storage.manifests import read_manifest


def _facts(kind: str, info: LineInfo, files: list[str]) -> dict[str, Any]:
    return {
        "kind": kind,
        "flight_id": info.line,
        "sensor": info.sensor.name,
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
    if described := _of_output(source):
        return described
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


def _stored_provenance(file: Location) -> tuple[str, Provenance | None] | None:
    """What kind of output of ours `file` is, and its provenance. None if it is none."""
    from avng_dask.analysis.maps.saved import is_model, read_saved
    from avng_dask.raster.formats.registry import format_to_write
    from avng_dask.raster.opening import open_image

    if file.name.lower().endswith(".npz") and file.visible_entry() and is_model(file):
        return "model", read_saved(file).provenance
    manifest, file_format = read_manifest(file), format_to_write(file)
    if file_format is None:  # a table's provenance is in its report
        reports = [name for name in manifest.parts if name.endswith(".report.json")] if manifest else []
        report = (file.parent / reports[0]).read_json() if reports and file.visible_entry() else None
        return ("table", report.get("provenance")) if isinstance(report, dict) else None
    is_map = file_format.is_map(file)
    if is_map or (not file_format.is_store and file_format.is_export(file)):
        return "map" if is_map else "export", stored_in(open_image(file).attrs, str(file))
    return None


def _of_output(file: Location) -> dict[str, Any] | None:
    if (stored := _stored_provenance(file)) is None:
        return None
    kind, provenance = stored
    if provenance is None:
        return {"kind": kind, "provenance": None, "warnings": ["An earlier release made it, and stored no provenance."]}
    provenance = with_states(provenance)
    reprocessed = [each for each in provenance["sources"] if each["state"] == "reprocessed"]
    outdated = [
        f"{each['flight_id']} has been reprocessed since: this is from its run {each['run_key']}, "
        f"and its current run is {each['current_run_key']}."
        for each in reprocessed
    ]
    found = {"kind": kind, "provenance": provenance, "reprocessed": [each["flight_id"] for each in reprocessed]}
    return found | {"warnings": [*outdated, *warnings_of(provenance)]}


def _of_delivery(found: Candidate, settings: Settings) -> dict[str, Any]:
    delivery = inspect_delivery(found, settings)
    return _facts("delivery", delivery.info, delivery.files)
