"""Finds flight lines, and the files that may belong to each, among whatever else a folder holds."""

from __future__ import annotations

import contextlib
import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from avng_dask import flight_ids
from avng_dask.errors import AvngError, IncompleteError, RefusedError
from avng_dask.formats.deliveries.assembly import NO_OVERRIDES, Overrides, assemble
from avng_dask.formats.deliveries.delivery import Delivery, fingerprint, reading_fingerprint
from avng_dask.formats.deliveries.inventory import (
    DeliveredFile,
    Role,
    choose_radiance,
    hinted_role,
    is_level_2,
    may_be_used,
    take_inventory,
)
from avng_dask.raster import pairs
from avng_dask.storage import naming
from avng_dask.storage.backend import Entry
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

SEARCH_DEPTH = 3
_MOST_FOLDERS_OF_KINDS = 16
"""Among more neighbours than this, only a folder that is named for a kind of file is looked into."""

_COMPANIONS = ("obs", "obs_ort", "loc", "loc_ort", "igm", "glt", "ort_igm", "ort_glt")
_RADIANCE_ENDING = re.compile(r"(_sc\d\d)?(_ort)?_(img|rdn|radiance|rad)$", re.I)
_GIVE_AN_ID = "give one with --line, or a date with --date"
_NAME_THEM = "not every file could be seen, so name any others with --obs-file and --loc-file"


class _OptionalFolder(Location):
    """The folder of a named file, where field files may lie too. Naming a file must need no right to list."""

    def __truediv__(self, name: str) -> Location:
        return _OptionalFolder(super().__truediv__(name).url)

    def files(self, depth: int | None = None) -> dict[str, Entry]:
        try:
            return super().files(depth)
        except RefusedError:
            log.info("%s: cannot be listed, so no field files are taken from it", self)
            return {}


@dataclass(frozen=True)
class Candidate:
    """The files that may belong to one line, by name relative to `root`. `main` is the one the user named."""

    root: Location
    line: str
    files: dict[str, Entry]
    main: str | None = None
    overrides: Overrides = NO_OVERRIDES
    looks_around: bool = False
    """Whether geometry that is not among `files` is sought in the folders around the radiance."""
    unseen: str | None = None
    """Why `files` may not be all that lie here."""

    @property
    def archive(self) -> str | None:
        """The archive to unpack, unless its content already lies beside it."""
        if self.main:
            return self.main if naming.is_archive(self.main) else None
        archives = sorted(name for name in self.files if naming.is_archive(name))
        if not archives or self._names_radiance:
            return None
        if len(archives) > 1:
            raise AvngError(f"{self.root}: {self.line} has {len(archives)} archives ({', '.join(archives[:4])})")
        return archives[0]

    @property
    def _names_radiance(self) -> bool:
        return any(hinted_role(name) is Role.RADIANCE for name in self.files)

    @property
    def may_hold_radiance(self) -> bool:
        if self._names_radiance or any(map(naming.is_archive, self.files)):
            return True
        inventory = take_inventory(self.root, self.files)
        return any(item.role is Role.RADIANCE or (item.refusal and not item.role) for item in inventory)

    @property
    def folder(self) -> Location:
        """The outermost folder that holds one of the line's files."""
        folder = (self.root / min(self.files, key=lambda name: name.count("/"))).parent
        return _OptionalFolder(folder.url) if self.main and not folder.is_local else folder

    def fingerprint(self) -> str:
        return fingerprint({self.root / name: entry for name, entry in self.files.items()})

    def archive_fingerprint(self) -> str:
        """Stands in for `Delivery.fingerprint`, which is not known until the archive is unpacked."""
        name = str(self.archive)
        entries = {self.root / name: self.files[name]}
        for file in self.overrides.files:
            named = DeliveredFile.named(file)
            entries |= {named.root / other: entry for other, entry in named.files.items()}
        return reading_fingerprint(entries)

    def open(self) -> Delivery:
        """Reads headers and a few positions. Raises IncompleteError while files are missing or short."""
        inventory = take_inventory(self.root, self.files)
        if self.main:
            radiance = DeliveredFile.of(self.root, self.main, self.files)
            if radiance.role not in (Role.RADIANCE, None):
                raise AvngError(f"{radiance.file}: this is the line's {radiance.role} file; name its radiance")
        else:
            radiance = choose_radiance(inventory, self.root, self.line)
        roles = {item.role for item in inventory}
        has_obs = self.overrides.obs or Role.OBS in roles
        has_place = self.overrides.loc or radiance.is_hdf5 or roles & {Role.LOC, Role.IGM}
        unseen = [self.unseen] if self.unseen else []
        if self.looks_around and not (has_obs and has_place):
            around = _around(radiance.file.parent, self.line, {item.file for item in inventory})
            inventory += around.inventory
            unseen += around.refusals
        unseen += [item.refusal for item in inventory if item.refusal]
        return self._assemble(radiance, inventory, unseen)

    def _assemble(self, radiance: DeliveredFile, inventory: list[DeliveredFile], unseen: list[str]) -> Delivery:
        """A file is not missing if it may lie where we were not allowed to look."""
        try:
            delivery = assemble(self.line, radiance, inventory, self.overrides)
        except IncompleteError as error:
            if unseen:
                raise RefusedError(f"{error}; {_NAME_THEM} ({unseen[0]})") from None
            raise
        if unseen and delivery.loc is None and not self.overrides.has_elevation:
            advice = "name it with --loc-file, or set elevation"
            raise RefusedError(f"{radiance.file}: no loc file can be seen; {advice} ({unseen[0]})")
        return delivery


class _Around(NamedTuple):
    inventory: list[DeliveredFile]
    refusals: list[str]


def _around(folder: Location, line: str, known: set[Location]) -> _Around:
    """The line's files in the folders within and beside this one, as where each kind has a folder of its own."""
    found = _Around([], [])

    @contextlib.contextmanager
    def noting_refusal(place: Location) -> Iterator[None]:
        try:
            yield
        except PermissionError as error:
            if not place.is_local or hinted_role(place.name):  # on a disk, other people's folders are usual
                found.refusals.append(str(error))

    for parent in dict.fromkeys((folder, folder.parent)):
        with noting_refusal(parent):
            others = [other for other in parent.folders() if other != folder and not naming.is_hidden(other.name)]
            if len(others) > _MOST_FOLDERS_OF_KINDS:
                others = [other for other in others if hinted_role(other.name)]
            for other in others:
                with noting_refusal(other):
                    found.inventory.extend(item for item in _geometry_in(other, line) if item.file not in known)
    return found


def _geometry_in(folder: Location, line: str) -> list[DeliveredFile]:
    group = group_lines(folder, folder.files(depth=1)).get(line)
    inventory = take_inventory(folder, group.files) if group else []
    # A folder with radiance of its own is another delivery of the line.
    return [] if any(item.role is Role.RADIANCE and item.confirmed for item in inventory) else inventory


def _by_line(root: Location, files: dict[str, Entry]) -> dict[str | None, dict[str, Entry]]:
    """The usable files by flight id. A file without one takes its folder's, or else goes under None."""
    stems = {naming.stem(name) for name in files if naming.is_header(name) or naming.is_hdf5(name)}
    groups: dict[str | None, dict[str, Entry]] = defaultdict(dict)
    for name, entry in files.items():
        packed = naming.is_archive(name) and not naming.is_hidden(name) and not is_level_2(name)
        if packed or hinted_role(name) or (may_be_used(name) and naming.stem(name) in stems):
            groups[flight_ids.line_id(f"{root.name}/{name}")][name] = entry
    return groups


def group_lines(root: Location, files: dict[str, Entry]) -> dict[str, Candidate]:
    """Delivery files by flight line."""
    groups = {line: found for line, found in _by_line(root, files).items() if line}
    return {line: Candidate(root, line, found) for line, found in sorted(groups.items())}


def files_without_id(root: Location, files: dict[str, Entry]) -> dict[str, Entry]:
    """The files that could be a delivery's, and that `group_lines` leaves out."""
    return _by_line(root, files)[None]


def _loose_files(root: Location, files: dict[str, Entry]) -> dict[str, Entry]:
    """The files with no flight id, if they must be the line's: only one lies here, and they hold no other cube."""
    groups = _by_line(root, files)
    loose = {name: entry for name, entry in groups.pop(None, {}).items() if not naming.is_archive(name)}
    return {} if len(groups) > 1 or Candidate(root, "", loose).may_hold_radiance else loose


def whole_lines(folder: Location, files: dict[str, Entry]) -> dict[str, Candidate]:
    """As `group_lines`, without the lines of which only geometry lies here, unless there are no others."""
    lines = group_lines(folder, files)
    whole = {line: found for line, found in lines.items() if found.may_hold_radiance} or lines
    holds_one_kind = hinted_role(folder.name) is Role.RADIANCE
    return {line: replace(found, looks_around=holds_one_kind) for line, found in whole.items()}


def find_line(source: Location, overrides: Overrides = NO_OVERRIDES) -> Candidate:
    """The line of a radiance file, header or archive. In a folder, its only line or the one that `overrides` names."""
    if entry := source.entry():
        return (
            _named_archive(source, entry, overrides)
            if naming.is_archive(source.name)
            else _named_cube(source, overrides)
        )
    files = source.files(SEARCH_DEPTH)
    if not files:
        raise AvngError(f"{source}: no such file or folder, or it is empty")
    return only_line(source, files, overrides)


def _named_archive(source: Location, entry: Entry, overrides: Overrides) -> Candidate:
    """An archive's flight id may be unknown until it is unpacked."""
    flight = flight_ids.line_id(source.name)
    if flight and overrides.line and not overrides.line.startswith(flight):  # it may hold that flight's later scenes
        overrides.check_agrees(source, flight)
    line = overrides.line or flight_ids.line_id(f"{source.parent.name}/{source.name}")
    return Candidate(source.parent, line or "", {source.name: entry}, source.name, overrides)


def _usual_companions(radiance: str) -> list[str]:
    """JPL's names for the other files of this radiance, to try where its folder may not be listed."""
    if naming.is_hdf5(radiance):
        return [re.sub(r"RDN(?=\.nc$)|(?<=_)RAD(?=_)", "OBS", radiance), re.sub(r"rdn(?=\.nc$)", "obs", radiance)]
    base = _RADIANCE_ENDING.sub("", naming.stem(radiance))
    return [f"{base}_{kind}.hdr" for kind in _COMPANIONS] + [f"{base}_gain", f"{base}.gain"]


def _named_cube(source: Location, overrides: Overrides) -> Candidate:
    folder = source.parent
    beside, unseen = pairs.beside(source, _usual_companions(source.name))
    own_id = flight_ids.line_id(f"{folder.name}/{source.name}")
    line = own_id or overrides.given_id
    if line is None:
        example = "like ang20160210t061239"
        raise AvngError(f"{source}: neither its name nor its folder's holds a flight id, {example}; {_GIVE_AN_ID}")
    overrides.check_agrees(source, line)
    groups = _by_line(folder, beside)
    own = {name: entry for name, entry in beside.items() if naming.stem(name) == naming.stem(source.name)}
    loose = _loose_files(folder, beside) if own_id else groups[None]
    return Candidate(folder, line, groups[line] | loose | own, source.name, overrides, looks_around=True, unseen=unseen)


def only_line(folder: Location, files: dict[str, Entry], overrides: Overrides = NO_OVERRIDES) -> Candidate:
    """The one line among the `files` of `folder`, or the one that `overrides` names. Raises if that is unclear."""
    lines = whole_lines(folder, files)
    if overrides.line in lines:
        lines = {overrides.line: lines[overrides.line]}
    listed = ", ".join(list(lines)[:4]) + (", ..." if len(lines) > 4 else "")
    groups = _by_line(folder, files)
    unnamed = Candidate(folder, overrides.given_id or "", groups[None], overrides=overrides)
    has_named_cube = any(found.may_hold_radiance for found in lines.values())
    if not has_named_cube and unnamed.may_hold_radiance:
        if unnamed.archive:
            return _named_archive(folder / unnamed.archive, files[unnamed.archive], overrides)
        if not unnamed.line:
            raise AvngError(f"{folder}: holds no radiance named like ang20160210t061239_rdn_v2m2_img; {_GIVE_AN_ID}")
        overrides.check_agrees(folder, unnamed.line)
        return replace(unnamed, files=unnamed.files | groups[unnamed.line])
    if not lines:
        raise AvngError(f"{folder}: holds no radiance named like ang20160210t061239_rdn_v2m2_img")
    if overrides.line and overrides.line not in lines:
        raise AvngError(f"{folder}: holds no line {overrides.line}; it holds {listed}")
    if len(lines) > 1:
        raise AvngError(f"{folder}: holds {len(lines)} lines ({listed}); pick one with --line, or process them --all")
    (found,) = lines.values()
    overrides.check_agrees(folder, found.line)
    return replace(found, files=found.files | _loose_files(folder, files), overrides=overrides)
