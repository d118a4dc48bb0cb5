"""The one rule for what an output may replace, and the one way to put an output in place.

An output is one or more parts in one folder: files, or a Zarr store. Before any work, `Output.check` refuses one that
is an input, or that holds anything but an earlier, unedited output of the same `Kind`. The parts are made on a `Stage`,
and `Output.commit` puts them in place with a manifest, by which the next run knows them.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from avng_dask import flight_ids
from avng_dask.errors import AvngError, PassingError
from avng_dask.storage import naming, replacing
from avng_dask.storage.backend import in_parallel
from avng_dask.storage.location import Location
from avng_dask.storage.manifests import (
    Fingerprint,
    Fingerprints,
    Manifest,
    manifest_file,
    read_manifest,
    stored_manifest,
)
from avng_dask.storage.replacing import Made, Prepared
from avng_dask.storage.stages import Stage

_HEAD_BYTES = 2**20
_ZARR_ROOT = "zarr.json"
_ZARR_MARKS = (_ZARR_ROOT, ".zgroup", ".zarray")
_DELIVERY_ROLE = re.compile(r"_(rdn|obs|loc|igm|glt)(?![a-z])(?!.*\.(tiff?|zarr|csv|png|json|npz|sli)$)", re.IGNORECASE)
_PRODUCT_STORE = re.compile(rb'"avng_level":\s*"(?!map")')


class Kind(NamedTuple):
    """A kind of output."""

    name: str
    """As in "is no earlier map"."""
    is_ours: Callable[[Location], bool]
    """Judges a part that has no manifest, as those of earlier releases have not. It may look at another part."""
    verb: str = ""
    """The command that writes it, if several write what has this name."""

    def __str__(self) -> str:
        return f"{self.name} of `avng {self.verb}`" if self.verb else self.name


class StoreInBucket(NamedTuple):
    """A Zarr store whose `chunks` are in place already, under keys that the earlier store does not use."""

    metadata: Mapping[str, bytes]
    """By key: every zarr.json, and any other object whose key the earlier store may use too."""
    chunks: Collection[str]


Parts = Mapping[Location, Made | bytes | StoreInBucket | None]
"""Each part of an output, with what was staged for it, or with None if it must not be there."""


def head(file: Location, size: int = _HEAD_BYTES) -> bytes:
    """The start of a file, in which to look for a mark. Empty if the file is absent."""
    if not file.visible_entry():
        return b""
    with file.open() as stream:
        return stream.read(size)


def by_mark(name: str, mark: bytes, within: int = _HEAD_BYTES) -> Kind:
    """The kind whose files hold `mark` in their first `within` bytes."""
    return Kind(name, lambda file: mark in head(file, within))


def _names_store(part: Location) -> bool:
    return part.name.lower().endswith(".zarr")


def _is_folder(part: Location) -> bool:
    return (part.is_local or _names_store(part)) and part.is_folder()


def _exists(part: Location) -> bool:
    return part.visible_entry() is not None or _is_folder(part)


def _real(place: Location) -> Location:
    return Location(os.path.realpath(place.url)) if place.is_local else place


def _covers(part: Location, given: Location) -> bool:
    """Whether `part` is `given`, a folder above it, or the other half of its ENVI pair; also through links."""
    outer, inner = _real(part).url, _real(given).url
    are_here = part.is_local and given.is_local and os.path.exists(outer) and os.path.exists(inner)
    is_pair = naming.is_header(outer) != naming.is_header(inner) and naming.stem(outer) == naming.stem(inner)
    is_same = f"{inner}/".startswith(f"{outer}/") or (are_here and os.path.samefile(outer, inner))
    return is_same or (is_pair and given.visible_entry() is not None)


def _is_in_product(part: Location) -> bool:
    """Whether it is a line's STAC item, one of its stores, or a file of a run or of its calibration."""
    folder = part.parent
    if part.name == "item.json" or (_names_store(part) and _PRODUCT_STORE.search(head(part / _ZARR_ROOT))):
        return True
    mark = folder.parent / "item.json" if folder.name == "calibration" else folder / "l2.zarr" / _ZARR_ROOT
    return mark.visible_entry() is not None


def _protection(part: Location) -> str | None:
    """What `part` is, if not even `overwrite` may replace it."""
    if _is_folder(part) != _names_store(part):
        return "a folder" if _is_folder(part) else "a file, where a folder is needed"
    if _is_folder(part) and not any((part / mark).visible_entry() for mark in _ZARR_MARKS):
        return "a folder, and no Zarr store"
    real = _real(part)
    if _is_in_product(real):
        return "part of a product"
    if flight_ids.line_id(real.name) and _DELIVERY_ROLE.search(real.name):
        return "named as part of a delivery"
    return None


@dataclass(frozen=True)
class Output:
    """What a verb is to write under the name `file`, which the user gave."""

    file: Location
    kind: Kind
    inputs: tuple[Location, ...] = ()
    overwrite: bool | None = None
    """Whether it may replace what is not ours. None where the user has no such option."""

    def owns(self, part: Location) -> bool:
        """Whether `part` is there as an earlier run wrote it for this `file`."""
        return _exists(part) and self._is_unedited(part, read_manifest(self.file))

    def _is_unedited(self, part: Location, manifest: Manifest | None) -> bool:
        if manifest:
            return manifest.holds(part)
        is_output_itself = part != self.file and manifest_file(part).visible_entry() is not None
        return _is_folder(part) == _names_store(part) and not is_output_itself and self.kind.is_ours(part)

    def is_input(self, part: Location) -> bool:
        # An input may be only a name at which its reader looks, as a library's table of metadata is.
        return any(_covers(part, given) for given in self.inputs) and _exists(part)

    def check(self, parts: Iterable[Location] = ()) -> None:
        """Raises unless `file` and its other `parts` may be written. Call it before any work."""
        self.file.check_can_be_written()
        self._check(parts, read_manifest(self.file))

    def _check(self, parts: Iterable[Location], manifest: Manifest | None) -> list[Location]:
        """Returns those of the parts that will be replaced."""
        parts = list(dict.fromkeys([self.file, *parts]))
        for part in parts:
            if self.is_input(part):
                raise AvngError(f"{part}: is an input, so it cannot be written too; choose another name")
        present = [part for part in parts if not is_vacant(part)]
        for part in present:
            if objection := self._objection(part, manifest):
                if protection := _protection(part):
                    raise AvngError(f"{part}: is there already, and is {protection}; choose another name")
                if not self.overwrite:
                    remedy = "remove it" if self.overwrite is None else "give --overwrite"
                    raise AvngError(f"{part}: is there already, and {objection}; choose another name, or {remedy}")
        return present

    def _objection(self, part: Location, manifest: Manifest | None) -> str | None:
        if manifest and part == self.file and manifest.kind != str(self.kind):
            return f"is no earlier {self.kind}"
        if self._is_unedited(part, manifest):
            return None
        is_listed = manifest and part.name in manifest.parts
        return "has changed since avng wrote it" if is_listed else f"is no earlier {self.kind}"

    def staging(self) -> Stage:
        """For a `with` block, in which to make the parts and commit them."""
        return Stage(self.file)

    @contextlib.contextmanager
    def adding_chunks(self, stage: Stage) -> Iterator[None]:
        """For a store in a bucket, which cannot be renamed. In the block, write the new chunks into it and commit.

        No other run changes it meanwhile. If the block fails before the store has changed, the new chunks go again.
        """
        stage.take_turn()
        manifest = read_manifest(self.file)
        self._check([], manifest)
        before, known = self.file.files(), manifest.parts if manifest else {}
        restore_manifest = self._provisionally(known | {self.file.name: [Fingerprint()]}, stage)
        try:
            yield
        except BaseException:
            with contextlib.suppress(OSError, PassingError):
                stage.take_turn()
                now = self.file.files()
                if now.get(_ZARR_ROOT) == before.get(_ZARR_ROOT):
                    in_parallel(Location.remove, [self.file / key for key in now.keys() - before.keys()])
                    if self.file.files() == before:
                        restore_manifest()
            raise

    def commit(
        self,
        parts: Parts,
        stage: Stage | None = None,
        stale: Iterable[Location] = (),
        shared: Mapping[Location, Made] | None = None,
    ) -> None:
        """Puts `parts` in place, in their order: data before what describes it. On a failure the earlier ones return.

        The `stale` files go, and so do the earlier output's unedited parts that this one lacks. The `shared` files
        come last, and replace whatever is there: a GIS rewrites them unasked, which is no edit of the output.
        """
        if stage is None:
            with self.staging() as own:
                return self.commit(parts, own, stale, shared)
        stores = {part: content for part, content in parts.items() if isinstance(content, StoreInBucket)}
        made: dict[Location, Made] = {
            part: each if isinstance(each, Prepared) else _staged(part, each, stage)
            for part, each in parts.items()
            if isinstance(each, Path | bytes | Prepared)
        }
        new = {part: _fingerprint(each) for part, each in made.items()}
        stage.take_turn()
        manifest = read_manifest(self.file)
        replaced = self._check(parts, manifest)  # much may have happened during the work
        changes: dict[Location, Made | None] = {}
        for part in parts:
            changes |= _metadata_changes(part, stores[part], stage) if part in stores else {part: made.get(part)}
        dropped = [*self._unedited_besides(parts, manifest), *stale]
        changes |= {part: None for part in dropped if not self.is_input(part)}
        changes |= shared or {}
        self._replace(changes, _old_and_new(manifest, replaced, new), stage)
        for store, content in stores.items():
            unused = store.files().keys() - content.chunks - content.metadata.keys()
            in_parallel(Location.remove, [store / key for key in unused])
        final = {part.name: [each._replace(stamp=Fingerprint.of(part).stamp)] for part, each in new.items()}
        final |= {store.name: [Fingerprint.of(store)] for store in stores}
        self._write_manifest(Manifest(str(self.kind), final, is_final=True), stage)

    def _unedited_besides(self, parts: Collection[Location], manifest: Manifest | None) -> list[Location]:
        """The other parts of the earlier output, in their order."""
        listed = [self.file.parent / name for name in manifest.parts] if manifest else []
        return [
            part for part in listed if part not in parts and part.visible_entry() and self._is_unedited(part, manifest)
        ]

    def _replace(self, changes: Mapping[Location, Made | None], ours: Fingerprints, stage: Stage) -> None:
        replacement = replacing.Replacement(changes, stage.earlier)
        replacement.carry_out(when_undone=self._provisionally(ours, stage))
        replacing.sync_names(self.file.parent)

    def _provisionally(self, parts: Fingerprints, stage: Stage) -> Callable[[], None]:
        """Counts `parts` as ours, so that a rerun may replace what a kill leaves. Returns the way to take that back."""
        file = manifest_file(self.file)
        earlier = stored_manifest(self.file)
        self._write_manifest(Manifest(str(self.kind), parts, is_final=False), stage)
        return lambda: file.write(earlier) if earlier else file.remove()

    def _write_manifest(self, manifest: Manifest, stage: Stage) -> None:
        file = manifest_file(self.file)
        replacing.put(file, _staged(file, manifest.to_bytes(), stage))
        replacing.sync_names(file.parent)


def commit_own(parts: Mapping[Location, bytes]) -> None:
    """As `Output.commit`, for files in a folder of a product. Their names are ours, so they need no manifest."""
    first = next(iter(parts))
    with Stage(first) as stage:
        made = {part: _staged(part, content, stage) for part, content in parts.items()}
        stage.take_turn()
        replacing.Replacement(made, stage.earlier).carry_out()
        replacing.sync_names(first.parent)


def is_vacant(part: Location) -> bool:
    """Whether there is nothing to lose: no file or an empty one, or for a name that ends in .zarr, an empty folder."""
    entry = part.visible_entry()
    if _names_store(part):
        return entry is None and not part.files()
    return entry.size == 0 if entry else not _is_folder(part)


def _fingerprint(made: Made) -> Fingerprint:
    return Fingerprint(made.size) if isinstance(made, Prepared) else Fingerprint.of(Location.of(made), with_digest=True)


def _old_and_new(
    manifest: Manifest | None, replaced: Iterable[Location], new: Mapping[Location, Fingerprint]
) -> Fingerprints:
    """All that may stand under each name during a commit. What is `replaced` need not be in the earlier `manifest`."""
    known = dict(manifest.parts) if manifest else {}
    # A rename keeps the stamp, and an upload does not.
    expected = [(part, each if part.is_local else each._replace(stamp=None)) for part, each in new.items()]
    for part, fingerprint in [*((part, Fingerprint.of(part)) for part in replaced), *expected]:
        known[part.name] = [*known.get(part.name, ()), fingerprint]
    return known


def _staged(part: Location, content: Path | bytes, stage: Stage, name: str = "") -> Path:
    """Every byte is on the disk before anything old goes, so a full disk leaves the earlier output whole."""
    path = content if isinstance(content, Path) else stage.folder / (name or part.name)
    try:
        if isinstance(content, bytes):
            Location.of(path).write(content)
        if part.is_local:
            replacing.sync(path)
    except OSError as error:
        error.filename = part.url  # the user knows nothing of the stage
        raise
    return path


def _metadata_changes(store: Location, new: StoreInBucket, stage: Stage) -> dict[Location, Made | None]:
    """The root's zarr.json holds all the metadata, so one request turns the earlier store into the new one.

    The arrays' own are for readers that pass over that, and follow it. In a first store it comes last, as ever.
    """
    present = store.files()
    earlier = [key for key in present if f"/{_ZARR_ROOT}" in key]
    arrays = [key for key in new.metadata if key != _ZARR_ROOT]
    keys = [_ZARR_ROOT, *arrays] if _ZARR_ROOT in present else [*arrays, _ZARR_ROOT]
    staged = {store / key: _staged(store / key, new.metadata[key], stage, f"{store.name}/{key}") for key in keys}
    return {**staged, **{store / key: None for key in earlier if key not in new.metadata}}
