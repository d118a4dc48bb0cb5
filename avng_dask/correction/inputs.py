"""The gains and the table that a run was made with. They are stored with it, so OUT can move and they can change."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import Any

from avng_dask.correction import setup
from avng_dask.errors import AvngError, PassingError, is_permanent
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.product import Run
from avng_dask.settings import Settings, explicit
from avng_dask.storage.location import Entry, Location

COPIES = {"gains": "inputs/gains.csv", "lut": "inputs/lut.npz"}
"""For each setting that names a file, where its copy lies in the run's folder."""

_EARLIER = "earlier"

Versions = dict[str, Entry | None]


def _named_files(settings: Settings) -> dict[str, Location]:
    return {name: Location.of(file) for name in COPIES if (file := getattr(settings, name))}


def versions(settings: Settings) -> Versions:
    return {name: file.entry() for name, file in _named_files(settings).items()}


def keep(run: Run, settings: Settings, loaded: Versions) -> None:
    """`loaded` are the files' versions from before they were first read."""
    for name, file in _named_files(settings).items():
        content, copy = file.read(), run.folder / COPIES[name]
        if file.entry() != loaded[name]:
            raise PassingError(f"{file}: changed while the line was being corrected")
        if not copy.entry():
            copy.write(content)


def with_copies(run: Run, settings: Settings) -> Settings:
    return settings.model_copy(update={name: str(run.folder / COPIES[name]) for name in _named_files(settings)})


def as_stored(settings: Settings) -> Settings:
    """With no absolute path, so that a run's bytes do not depend on where its inputs lay."""
    return settings.model_copy(update={name: COPIES[name] for name in _named_files(settings)})


def located(run: Run, stored: dict[str, Any]) -> dict[str, Any]:
    """Stored settings, with each copy's present location."""
    return stored | {name: str(run.folder / copy) for name, copy in COPIES.items() if stored.get(name) == copy}


def inherited(run: Run, settings: Settings, *, without: tuple[str, ...] = ()) -> Settings:
    """The run's own settings, under those that are set anew."""
    attrs, anew = run.attrs(), explicit(settings)
    own = {name: value for name, value in attrs["settings"].items() if name not in anew and name not in without}
    for name in COPIES.keys() & own.keys():
        if own[name] != COPIES[name]:
            own[name] = str(_find_original(run, name, own[name], attrs))
    return Settings.load(**(located(run, own) | anew))


def set_aside(gains: Location) -> None:
    """Before a calibration replaces `gains`, which runs that hold no copy may have been made with."""
    if gains.entry():
        content = gains.read()
        (gains.parent / _EARLIER / f"{hashlib.sha256(content).hexdigest()[:16]}.csv").write(content)


def _find_original(run: Run, name: str, path: str, attrs: dict[str, Any]) -> Location:
    """For a run from before copies were kept. It has the file's old path, and a hash of its content."""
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
    """Where it lay, and where it would lie had it moved within OUT or beside it."""
    parts = path.rpartition("://")[2].strip("/").split("/")
    tails = ["/".join(parts[start:]) for start in reversed(range(len(parts)))]
    places = [*(out / tail for tail in tails), Location.of(path), *(out.parent / tail for tail in tails)]
    yield from places
    for place in places:
        if place.parent.name == "calibration":
            earlier = place.parent / _EARLIER
            try:
                names = sorted(earlier.files(depth=1))
            except PermissionError:
                continue
            yield from (earlier / name for name in names)


def _is_original(file: Location, name: str, info: LineInfo, provenance: dict[str, Any]) -> bool:
    if name == "gains":
        return bool(setup.gains_identity(file, info) == provenance["settings"]["gains"])
    return provenance["scattering_table"] in setup.table_identities(file)
