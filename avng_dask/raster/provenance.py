"""What a map, a mosaic, a table or a model was made from, which it carries with it.

It holds no time and not the output's own name, so that the same command on the same inputs gives the same bytes.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import logging
import os
import posixpath
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from avng_dask.errors import AvngError, one_line, printable
from avng_dask.raster.image import Image
from avng_dask.raster.maps import PROVENANCE
from avng_dask.raster.products.product import Product, Run
from avng_dask.storage import naming
from avng_dask.storage.backend import Span, in_parallel
from avng_dask.storage.location import Location
from avng_dask.storage.manifests import MAX_DIGESTED_BYTES
from avng_dask.storage.nesting import parse_json
from avng_dask.storage.records import jsonable
from avng_dask.version import __version__

log = logging.getLogger(__name__)

Provenance = dict[str, Any]
"""As JSON values: `release`, `command`, `sources` and `inputs`; and `resampled`, if its pixels are."""

_SAMPLES, _SAMPLE_BYTES = 16, 2**16
_SHAPEFILE_PARTS, _ENVI_PARTS = (".dbf", ".prj"), ("", ".hdr", ".img", ".dat", ".bin", ".bil", ".bip", ".bsq", ".sli")
_MOST_LOGGED = 5


def stored_in(attrs: Mapping[Any, Any], name: str) -> Provenance | None:
    """That among a file's or a Dataset's attributes."""
    if PROVENANCE not in attrs:
        return None
    match found := parse_json(attrs[PROVENANCE], f"{name}: its provenance"):
        case {"command": str(), "sources": list(), "inputs": list()}:
            return found
    raise AvngError(f"{name}: its provenance is damaged")


def as_attribute(provenance: Provenance) -> dict[str, str]:
    return {PROVENANCE: json.dumps(provenance)}


# The command


def _word(value: Any) -> str:
    if isinstance(value, str | os.PathLike | Location):
        return shlex.quote(printable(os.fspath(value) if isinstance(value, os.PathLike) else str(value)))
    is_plain = isinstance(value, int | float) or hasattr(value, "isoformat")
    return str(value) if is_plain else f"<{type(value).__name__}>"


def command(verb: str, subjects: Sequence[Any], options: Mapping[str, Any]) -> str:
    """As it would be typed, with FILE for the output, and the type of any Python object in brackets."""
    words = ["avng", verb, *map(_word, subjects), "FILE"]
    for name, value in options.items():
        option = f"--{name.replace('_', '-')}"
        if isinstance(value, Mapping) and "type" not in value:  # formulas or weights, and no GeoJSON
            value = [f"{key}={item}" for key, item in value.items()]
        values = list(value) if isinstance(value, list | tuple) else [] if value is None or value is False else [value]
        if values and all(isinstance(each, int | float) for each in values) and value is not True:
            values = [",".join(map(str, values))]
        for each in values:
            words += [option] if each is True else [option, _word(each)]
    return " ".join(words)


# Sources: the corrected lines


def _source(attrs: Mapping[str, Any], run: Run | None) -> dict[str, Any]:
    """From L2's attributes. A product's report has the verdict that field data may have lowered since."""
    judged = {"verdict": attrs.get("verdict"), "warnings": str(attrs.get("warnings", "")).splitlines()}
    with contextlib.suppress(AvngError, PermissionError):
        report = run.report_json.read_json() if run else None
        judged |= {name: report[name] for name in judged if isinstance(report, dict) and name in report}
    settings, made_from = (
        parse_json(attrs.get(name, "{}"), f"the {name} of L2") for name in ("settings", "provenance")
    )
    return {
        "flight_id": str(attrs.get("flight_id")),
        "product": printable(str(run.product.folder)) if run else None,
        "run_key": str(attrs["run_key"]),
        "release": attrs.get("source"),
        "algorithm_version": made_from.get("algorithm_version"),
        "settings": settings,
        **judged,
    }


def sources_of(image: Image) -> list[dict[str, Any]]:
    """The corrected line that it is, or those that it was made from."""
    if earlier := stored_in(image.attrs, image.name):
        return earlier["sources"]
    return [_source(image.attrs, image.run)] if "run_key" in image.attrs else []


def warnings_of(provenance: Provenance) -> list[str]:
    """Those of its lines, and of the lines that its models were fitted on, each with the line's verdict."""
    fitted_on = [source for each in provenance["inputs"] for source in each.get("provenance", {}).get("sources", ())]
    told = []
    for source in (*provenance["sources"], *fitted_on):
        is_doubtful = source.get("verdict") in ("check", "poor")
        said = source["warnings"] or (["Read its report before use."] if is_doubtful else [])
        told += [f"{source['flight_id']} ({source.get('verdict') or 'no verdict'}): {warning}" for warning in said]
    return list(dict.fromkeys(told))


def log_warnings(provenance: Provenance) -> None:
    warnings = warnings_of(provenance)
    for warning in warnings[:_MOST_LOGGED]:
        log.warning("%s", printable(warning))
    if more := warnings[_MOST_LOGGED:]:
        log.warning("The lines have %d more warnings, which the report repeats", len(more))


def with_states(provenance: Provenance) -> Provenance:
    """With each source's `state` today: current, reprocessed, or unknown with the reason."""

    def state(source: dict[str, Any]) -> dict[str, Any]:
        try:
            run = Product(Location.of(source["product"])).current() if source.get("product") else None
        except (AvngError, OSError) as error:
            return {"state": "unknown", "reason": one_line(error)}
        if run is None:
            reason = "its product is no longer there" if source.get("product") else "it was not given as a product"
            return {"state": "unknown", "reason": reason}
        is_current = run.key == source["run_key"]
        return {"state": "current"} if is_current else {"state": "reprocessed", "current_run_key": run.key}

    states = in_parallel(state, provenance["sources"])
    return provenance | {"sources": [each | now for each, now in zip(provenance["sources"], states, strict=True)]}


# Other inputs


def _of_file(file: Location, size: int) -> dict[str, Any]:
    if size <= MAX_DIGESTED_BYTES:
        return {"bytes": size, "sha256": hashlib.sha256(file.read()).hexdigest()}
    starts = np.linspace(0, size - _SAMPLE_BYTES, _SAMPLES).astype(np.int64).tolist()
    samples = in_parallel(lambda start: file.read(Span(start, start + _SAMPLE_BYTES)), starts)
    return {"bytes": size, "sampled_sha256": hashlib.sha256(b"".join(samples)).hexdigest()}


def _hashed(place: Location) -> dict[str, Any] | None:
    """A large file is hashed in samples, and a folder by its files' names and sizes, since a cube may be 10 GB."""
    with contextlib.suppress(AvngError, PermissionError, FileNotFoundError):  # its reader says what is wrong with it
        named = {"file": printable(str(place))}
        if entry := place.visible_entry():
            return named | _of_file(place, entry.size)
        if sizes := sorted((name, entry.size) for name, entry in place.files().items()):
            digest = hashlib.sha256(ascii(sizes).encode()).hexdigest()
            return named | {"bytes": sum(size for _, size in sizes), "listing_sha256": digest}
    return None


def _with_parts(file: Location) -> list[Location]:
    """A shapefile's attributes and an ENVI file's values lie in other files."""
    stem, suffix = posixpath.splitext(file.name)
    if suffix.lower() == ".shp":
        parts = [file.parent / f"{stem}{ending}" for ending in _SHAPEFILE_PARTS]
    else:
        is_envi = naming.stem(file.name) != file.name
        parts = [file.parent / f"{naming.stem(file.name)}{ending}" for ending in _ENVI_PARTS] if is_envi else []
    return [file, *(part for part in parts if part.visible_entry())]


def _of_object(name: str, value: Any) -> dict[str, Any]:
    """Labels or shapes that were given in memory. A lazy array is not computed for a hash."""
    record: dict[str, Any] = {"option": name, "object": type(value).__name__}
    plain = getattr(value, "__geo_interface__", value)
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(plain, Mapping) and "type" in plain:
            record["sha256"] = hashlib.sha256(json.dumps(jsonable(dict(plain)), sort_keys=True).encode()).hexdigest()
    arrays = list(value.data_vars.values()) if hasattr(value, "data_vars") else [value]
    sizes = [getattr(each, "nbytes", None) if getattr(each, "chunks", None) is None else None for each in arrays]
    if arrays and all(size is not None and size <= MAX_DIGESTED_BYTES for size in sizes):
        record["sha256"] = hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in arrays)).hexdigest()
    return record


def provenance_of(
    typed: str, images: Iterable[Image], files: Iterable[Location] = (), objects: Iterable[tuple[str, Any]] = ()
) -> Provenance:
    """Of what the command `typed` makes of `images`, with other `files`, and `objects` by the names of their options.

    An image that is itself one of our maps hands on its own sources.
    """
    sources, hashed, is_resampled = list[dict[str, Any]](), list(files), False
    made_by: dict[str, str] = {}
    for image in images:
        sources += sources_of(image)
        if earlier := stored_in(image.attrs, image.name):
            is_resampled |= bool(earlier.get("resampled"))
            made_by |= {str(file): earlier["command"] for file in image.files}
        hashed += [] if image.run else image.files
    places = dict.fromkeys(part for file in hashed for part in _with_parts(file))
    inputs = [each for each in in_parallel(_hashed, places) if each]
    inputs = [each | ({"made_by": made_by[each["file"]]} if each["file"] in made_by else {}) for each in inputs]
    return {
        "release": f"avng-dask {__version__}",
        "command": typed,
        "sources": list({(each["flight_id"], each["run_key"]): each for each in sources}.values()),
        "inputs": inputs + [_of_object(name, value) for name, value in objects],
    } | ({"resampled": True} if is_resampled else {})
