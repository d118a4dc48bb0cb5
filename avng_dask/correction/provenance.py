"""What a run is made from, and which folder it goes to.

The provenance is everything that decides L2, and the run key is its hash. The gains and the scattering table that the
settings name count by their content, and are copied into the run, so that OUT can move and the originals can change.
So do the readings of `atmosphere`, but only those that are in reach of the line.

A long line's L2 is written before all of its content is known, and a bucket has no rename. So its key covers only the
rows that the survey saw, and other data may have the same key. One delivery claims the folder, and any other falls
back on the key of its whole content. L2's provenance always names the whole content.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import threading
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.aerosols import SHIPPED_TYPES, AerosolLibrary
from avng_dask.atmosphere.table import ScatteringTable
from avng_dask.bands import Response
from avng_dask.engine import blas
from avng_dask.errors import AvngError, PassingError, is_permanent
from avng_dask.formats.tables.gains import read_gains
from avng_dask.layers.registry import chosen_layers
from avng_dask.raster import zarr
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.product import Product, Run
from avng_dask.retrieval.priors import NO_PRIOR, Prior
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.surface_prior import PRIOR_FILE
from avng_dask.science import science_choices
from avng_dask.settings import Settings, explicit
from avng_dask.storage.backend import Entry
from avng_dask.storage.location import Location
from avng_dask.validation import evidence

ALGORITHM_VERSION = 4
"""Raise it whenever the same input and settings would give another L2."""

_COPIES = {"gains": "inputs/gains.csv", "lut": "inputs/lut.npz", "responses": "inputs/responses.csv"}
"""For each setting that names a file, where its copy lies in the run's folder."""

_METHODS_OF_SWIR = {"aod_method": "dark-vegetation", "water_method": "single-scattering"}
_CLAIM_PREFIX = ".writing-"
_EARLIER_GAINS = "earlier"
_LOADING_TABLES = threading.Lock()

Provenance = dict[str, object]
FileVersions = dict[str, Entry | None]
"""The version of each file that the settings name, by setting."""


class _Tables(NamedTuple):
    aerosols: AerosolLibrary
    identity: str


def _load_tables(lut: str | None) -> _Tables:
    """The user's scattering table, or else all that are shipped."""
    version = Location.of(lut).entry() if lut else None
    with _LOADING_TABLES:  # or each line in progress would load them too
        return _cached_tables(lut, version)


@lru_cache(4)
def _cached_tables(lut: str | None, _version: Entry | None) -> _Tables:
    tables = [ScatteringTable.load(Location.of(lut))] if lut else list(map(ScatteringTable.shipped, SHIPPED_TYPES))
    with blas.one_thread():
        return _Tables(AerosolLibrary.of(tables), _digest("".join(table.identity for table in tables).encode()))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _file_identity(file: Path) -> str:
    return _digest(file.read_bytes())


def _gains(info: LineInfo, settings: Settings) -> np.ndarray:
    """The radiometric gain of each band."""
    wavelength = info.bands.wavelength
    return read_gains(Location.of(settings.gains), wavelength) if settings.gains else np.ones(len(wavelength))


def _gains_identity(file: Location, info: LineInfo) -> str:
    return _digest(read_gains(file, info.bands.wavelength).tobytes())


def _responses(info: LineInfo, settings: Settings) -> tuple[Response, ...]:
    """From the file that the settings name. Its curves are paired with the bands in order of wavelength."""
    if not settings.responses:
        return ()
    from avng_dask.analysis.libraries.sensors import find_sensor

    file, bands = Location.of(settings.responses), info.bands
    curves = sorted(find_sensor(file).curves, key=lambda curve: curve.centre)
    if len(curves) != len(bands.wavelength) or file.name.lower().endswith(".sli"):
        raise AvngError(f"{file}: must be a table of {len(bands.wavelength)} response curves, one for each band")
    found = []
    for curve, centre, width in zip(curves, bands.wavelength, bands.fwhm, strict=True):
        if abs(curve.centre - centre) > width:
            raise AvngError(f"{file}: its curve at {curve.centre:.1f} nm is not that of the band at {centre:.1f} nm")
        first, last = np.flatnonzero(curve.response)[[0, -1]]
        span = slice(max(first - 1, 0), last + 2)
        found.append(Response(curve.wavelength[span] - centre, curve.response[span]))
    return tuple(found)


def check_named_files(info: LineInfo, settings: Settings) -> None:
    """Refuses a file that the settings name and that is unusable, and a layer or method whose bands the line lacks."""
    _load_tables(settings.lut)
    _gains(info, settings)
    _responses(info, settings)
    for name, method in _METHODS_OF_SWIR.items():
        if info.bands.is_vnir and getattr(settings, name) == method:
            raise AvngError(f"{info.line}: {name} '{method}' needs the short-wave infrared, which this sensor lacks")
    for layer in chosen_layers(settings.products):
        layer.check_bands(info.bands, info.line)


def load_setup(info: LineInfo, settings: Settings, prior: Prior = NO_PRIOR) -> Setup:
    """The tables and gains that the settings name, prepared for the bands of this line."""
    aerosols = _load_tables(settings.lut).aerosols
    return Setup.of(info, settings, aerosols, _gains(info, settings), prior, _responses(info, settings))


def provenance_of(info: LineInfo, identity: str, settings: Settings, prior: Prior = NO_PRIOR) -> Provenance:
    """Everything that decides L2. `identity` is the hash of the line's content."""
    choices = science_choices(settings)
    choices.pop("lut", None)
    choices.pop("atmosphere", None)
    if prior.readings:
        choices["atmosphere"] = evidence.identity(prior.readings)
    if settings.gains:
        choices["gains"] = _gains_identity(Location.of(settings.gains), info)
    if responses := _responses(info, settings):
        choices["responses"] = _digest(b"".join(part.tobytes() for each in responses for part in each))
    return {
        "input": identity,
        "settings": choices,
        "scattering_table": _load_tables(settings.lut).identity,
        "gas_table": _file_identity(gas.SPECTRA_FILE),
        "ground_prior": _file_identity(PRIOR_FILE),
        "algorithm_version": ALGORITHM_VERSION,
    }


def key_of(made_from: Provenance) -> str:
    """The run key: 16 hexadecimal digits."""
    return _digest(json.dumps(made_from, sort_keys=True).encode())


def keyed_run(product: Product, made_from: Provenance) -> Run:
    """The run whose folder is named by the key of `made_from`. It need not exist."""
    return Run(product.folder / key_of(made_from))


def is_made_from(run: Run, made_from: Provenance) -> bool:
    """Whether the run's L2 is committed, with this provenance."""
    stored = (zarr.read_attrs(run.l2) or {}).get("provenance")
    return stored is not None and key_of(json.loads(stored)) == key_of(made_from)


def committed_run(product: Product, made_from: Provenance) -> Run | None:
    """The run whose L2 has this provenance, under either kind of key."""
    for run in product.runs():
        with contextlib.suppress(AvngError):  # a damaged run holds nothing that can be used
            if is_made_from(run, made_from):
                return run
    return None


def is_finished(run: Run) -> bool:
    """Whether the run's L2 and overview are there, with no object missing."""
    return run.overview.entry() is not None and zarr.is_whole(run.l2)


def _claims(run: Run) -> list[Location]:
    return [run.folder / name for name in run.folder.files(depth=1) if name.startswith(_CLAIM_PREFIX)]


def claim_run(run: Run, delivery: str) -> bool:
    """Whether `delivery` may write this run. Each writes its claim before it looks, so at most one is ever alone.

    A claim stays until L2 is committed, even one that lost or whose run failed: a task may still be writing under it.
    """
    if zarr.is_committed(run.l2):
        return False
    own = run.folder / (_CLAIM_PREFIX + hashlib.sha256(delivery.encode()).hexdigest()[:12])
    own.write(b"")
    is_alone = _claims(run) == [own]
    if zarr.is_committed(run.l2):  # looked at last, since claims go only after the commit
        release_claims(run)
        return False
    return is_alone


def release_claims(run: Run) -> None:
    """Removes every claim on a run whose L2 is committed."""
    for each in _claims(run):
        each.remove()


def _named_files(settings: Settings) -> dict[str, Location]:
    return {name: Location.of(file) for name in _COPIES if (file := getattr(settings, name))}


def file_versions(settings: Settings) -> FileVersions:
    return {name: file.entry() for name, file in _named_files(settings).items()}


def copy_named_files(run: Run, settings: Settings, loaded: FileVersions) -> None:
    """Copies the files that the settings name into the run, if they still have the versions that were `loaded`."""
    for name, file in _named_files(settings).items():
        content, copy = file.read(), run.folder / _COPIES[name]
        if file.entry() != loaded[name]:
            raise PassingError(f"{file}: changed while the line was being corrected")
        if not copy.entry():
            copy.write(content)


def copy_readings(run: Run, prior: Prior) -> None:
    """Stores with the run what its prior was weighed from."""
    if prior.readings and not (copy := run.folder / evidence.COPY).entry():
        evidence.write_readings(copy, prior.readings)


def with_copies(run: Run, settings: Settings) -> Settings:
    """`settings`, naming the run's copies in place of the original files."""
    return settings.model_copy(update={name: str(run.folder / _COPIES[name]) for name in _named_files(settings)})


def as_stored(settings: Settings, prior: Prior = NO_PRIOR) -> Settings:
    """`settings` with the copies' relative paths, so that a run's bytes do not depend on where its inputs lay."""
    copies = {name: _COPIES[name] for name in _named_files(settings)}
    return settings.model_copy(update=copies | {"atmosphere": (evidence.COPY,) if prior.readings else ()})


def locate_copies(run: Run, stored: dict[str, Any]) -> dict[str, Any]:
    """The settings `stored` in L2, with the full location of each copy."""
    found = stored | {name: str(run.folder / copy) for name, copy in _COPIES.items() if stored.get(name) == copy}
    if stored.get("atmosphere") == [evidence.COPY]:
        found["atmosphere"] = [str(run.folder / evidence.COPY)]
    return found


def inherited_settings(run: Run, settings: Settings, *, without: tuple[str, ...] = ()) -> Settings:
    """The settings that `run` was made with, except those `without`, overridden by any given explicitly."""
    attrs, anew = run.attrs(), explicit(settings)
    own = {name: value for name, value in attrs["settings"].items() if name not in anew and name not in without}
    for name in _COPIES.keys() & own.keys():
        if own[name] != _COPIES[name]:
            own[name] = str(_find_original(run, name, own[name], attrs))
    return Settings.load(**(locate_copies(run, own) | anew))


def set_gains_aside(gains: Location) -> None:
    """Saves `gains` before a calibration replaces them, since old runs that hold no copy may need them."""
    if gains.entry():
        content = gains.read()
        (gains.parent / _EARLIER_GAINS / f"{_digest(content)}.csv").write(content)


def _find_original(run: Run, name: str, path: str, attrs: dict[str, Any]) -> Location:
    """The file that a run from before copies were made used, found by its old path and its hash."""
    info = LineInfo(**attrs["line_info"])
    for file in _possible_places(run.product.folder.parent, path):
        try:
            if file.entry() and _is_original(file, name, info, attrs["provenance"]):
                return file
        except PermissionError:  # only a guess, in a place that is not ours
            continue
        except AvngError as error:
            if not is_permanent(error):
                raise
    raise AvngError(
        f"{path}: the file that {info.line} was made with is gone or changed; set '{name}' anew, or --reset"
    )


def _possible_places(out: Location, path: str) -> Iterator[Location]:
    """Where the file lay, and where it would lie had it moved within OUT or beside it."""
    parts = path.rpartition("://")[2].strip("/").split("/")
    tails = ["/".join(parts[start:]) for start in reversed(range(len(parts)))]
    places = [*(out / tail for tail in tails), Location.of(path), *(out.parent / tail for tail in tails)]
    yield from places
    for place in places:
        if place.parent.name == "calibration":
            earlier = place.parent / _EARLIER_GAINS
            try:
                names = sorted(earlier.files(depth=1))
            except PermissionError:
                continue
            yield from (earlier / name for name in names)


def _is_original(file: Location, name: str, info: LineInfo, made_from: dict[str, Any]) -> bool:
    if name == "gains":
        return bool(_gains_identity(file, info) == made_from["settings"]["gains"])
    table = ScatteringTable.load(file)
    in_algorithm_1 = _digest(table.terms.tobytes() + table.optics.tobytes())
    return made_from["scattering_table"] in (in_algorithm_1, _digest(table.identity.encode()))
