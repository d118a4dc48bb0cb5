"""The file inventory of a delivery: the role of each file, and which ones belong to a line's radiance.

A file's bands and variables decide its role. Its name is only a hint, for where they cannot.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

from avng_dask import flight_ids
from avng_dask.errors import AvngError, IncompleteError, RefusedError
from avng_dask.formats.deliveries import geometry, hdf5_files
from avng_dask.raster.envi_header import ENVI_TYPES, Header
from avng_dask.raster.formats.envi import read_header
from avng_dask.raster.pairs import beside
from avng_dask.raster.wavelengths import band_centres
from avng_dask.storage import naming
from avng_dask.storage.backend import Entry
from avng_dask.storage.location import Location


class Role(StrEnum):
    """What a file holds for a line. `geometry` explains JPL's abbreviations."""

    RADIANCE = "radiance"
    OBS = "obs"
    LOC = "loc"
    IGM = "igm"
    GLT = "glt"
    GAIN = "gain"


_LEVEL_2 = {"rfl", "corr", "h2o", "l2", "l2a", "l2b", "refl", "reflectance", "unc", "uncert", "ch4", "cmf", "mask"}
_ROLE_WORDS = {
    Role.GLT: {"glt"},
    Role.IGM: {"igm"},
    Role.LOC: {"loc"},
    Role.OBS: {"obs"},
    Role.RADIANCE: {"rdn", "img", "radiance", "rad"},
}
_GAIN_WORDS = {"gain", "gains"}
_GAIN_SUFFIXES = (None, "gain", "gains", "txt", "csv", "asc")
_COMMON_WORDS = {*Role, "ort", "rdn", "img", "l1b"}
_FEWEST_SPECTRAL_BANDS = 12  # more than any obs has


def words(path: str) -> list[str]:
    """Those of a file's name, in lower case and without an ENVI suffix."""
    return re.split(r"[_.\- ]+", naming.stem(path).rsplit("/", 1)[-1].lower())


def is_level_2(path: str) -> bool:
    """Whether the name is that of reflectance, or of another product of JPL's that comes after radiance."""
    return bool(_LEVEL_2 & set(words(re.sub(r"\d{8}t\d{6}", "_", path.lower()))))


def _suffix(path: str) -> str | None:
    """Other than that of an ENVI header or data file."""
    found = re.search(r"\.([a-z]\w{0,9})$", naming.stem(path).rsplit("/", 1)[-1].lower())
    return found[1] if found else None


def _is_gain_file(path: str) -> bool:
    return _suffix(path) in _GAIN_SUFFIXES and bool(_GAIN_WORDS & set(words(path)))


def may_be_used(path: str) -> bool:
    """False for hidden files, L2 and documents, which are not worth opening."""
    is_raster = _suffix(path) in (None, "nc", "h5", "rdn", *Role)
    return (is_raster or _is_gain_file(path)) and not naming.is_hidden(path) and not is_level_2(path)


def hinted_role(path: str) -> Role | None:
    """The role that the name of a file or folder suggests."""
    if not may_be_used(path):
        return None
    if _is_gain_file(path):
        return Role.GAIN
    return next((name for name, marks in _ROLE_WORDS.items() if marks & set(words(path))), None)


@dataclass(frozen=True)
class DeliveredFile:
    """An ENVI header with its data file, a NetCDF file or a gain file. `name` and `files` are relative to `root`."""

    root: Location
    name: str
    files: Mapping[str, Entry]
    role: Role | None
    confirmed: bool = False
    """Whether the content bears out the role."""
    size: tuple[int, int] | None = None
    """Lines and samples; None while the file cannot be read."""
    header: Header | None = None
    refusal: str | None = None
    """Why its content could not be seen."""

    @classmethod
    def of(cls, root: Location, name: str, files: Mapping[str, Entry]) -> DeliveredFile:
        """Identifies `name` among `files`, by reading its header."""
        own = {other: entry for other, entry in files.items() if naming.stem(other) == naming.stem(name)}
        hinted = cls(root, name, own, hinted_role(name))
        try:
            if naming.is_hdf5(name):
                return hinted._with_hdf5_role()
            if not any(map(naming.is_header, own)):
                return hinted
            header = read_header(root, name, own)
            size = header.integer("lines"), header.integer("samples")
            role = _envi_role(header, hinted.role)
        except AvngError:  # it is raised again if this file turns out to be needed
            return hinted
        except PermissionError as error:
            return replace(hinted, refusal=str(error))
        return replace(hinted, role=role or hinted.role, confirmed=role is not None, size=size, header=header)

    def _with_hdf5_role(self) -> DeliveredFile:
        if (content := hdf5_files.content_of(self.file)) is None:
            return replace(self, role=None, confirmed=True)
        return replace(self, role=Role.RADIANCE if content.is_radiance else Role.OBS, confirmed=True, size=content.size)

    @classmethod
    def named(cls, file: Location) -> DeliveredFile:
        """A file that the user named, with the other half of its ENVI pair."""
        files = beside(file).files
        if not any(naming.stem(name) == naming.stem(file.name) for name in files):
            raise AvngError(f"{file}: no such file")
        return cls.of(file.parent, file.name, files)

    @property
    def file(self) -> Location:
        return self.root / self.name

    @property
    def stem(self) -> str:
        return naming.stem(self.name)

    @property
    def is_hdf5(self) -> bool:
        return naming.is_hdf5(self.name)

    @property
    def is_mapped(self) -> bool:
        """On a map grid, as opposed to the detector's."""
        return (self.header is not None and "map info" in self.header.fields) or words(self.name)[-1] == "ort"


def take_inventory(root: Location, files: Mapping[str, Entry]) -> list[DeliveredFile]:
    """Identifies all `files` but archives. A header and its data file count once, under the header's name."""
    pairs: dict[str, dict[str, Entry]] = defaultdict(dict)
    for name in sorted(files):
        if not naming.is_archive(name):
            pairs[naming.stem(name)][name] = files[name]
    return [DeliveredFile.of(root, max(pair, key=naming.is_header), pair) for pair in pairs.values()]


def _envi_role(header: Header, hint: Role | None) -> Role | None:
    bands, stored = header.integer("bands"), ENVI_TYPES.get(header.integer("data type"), "")
    is_float = stored.startswith("f")
    if geometry.names_obs_bands(header):
        return Role.OBS
    if stored == "u1":  # masks and pictures
        return None
    if bands == geometry.LOC_BANDS:
        # A float32 cube of three unnamed bands may as well be a picture.
        is_place = hint in (Role.LOC, Role.IGM) or geometry.names_loc_bands(header) or stored == "f8"
        return (Role.IGM if hint is Role.IGM else Role.LOC) if is_place else None
    if bands == geometry.GLT_BANDS:
        return Role.GLT if hint is Role.GLT or (not is_float and "map info" in header.fields) else None
    if bands >= _FEWEST_SPECTRAL_BANDS:
        return Role.RADIANCE if hint is Role.RADIANCE or band_centres(header) is not None else None
    if bands in geometry.OBS_BAND_COUNTS:
        if hint is not Role.OBS and band_centres(header) is not None:
            return Role.RADIANCE
        return Role.OBS if is_float or hint is Role.OBS else None
    return None


class _Merit(NamedTuple):
    """How well a file suits a radiance: first by grid, then by name. Compared field by field; more is better."""

    fits: bool
    names_the_line: bool
    named_as_such: bool
    same_format: bool
    not_igm: bool
    same_folder: bool
    shared_words: int
    same_geometry: bool
    same_ort_in_name: bool
    fewer_other_words: int


def _only(found: list[DeliveredFile], kind: str, root: Location, line: str, advice: str) -> DeliveredFile:
    if len(found) > 1:
        listed = ", ".join(sorted(item.stem for item in found)[:4])
        raise AvngError(f"{root}: {line} has {len(found)} {kind} files ({listed}); {advice}")
    return found[0]


def choose_radiance(inventory: list[DeliveredFile], root: Location, line: str) -> DeliveredFile:
    """The line's one radiance file. `root` and `line` are for the error if there are none, or several."""
    cubes = [item for item in inventory if item.role is Role.RADIANCE]
    if not cubes and (refusal := next((item.refusal for item in inventory if item.refusal), None)):
        raise RefusedError(refusal)
    if not cubes:
        raise IncompleteError(f"{root}: no radiance file (*_rdn_*) for {line}")
    if confirmed := [cube for cube in cubes if cube.confirmed]:
        named = [cube for cube in confirmed if hinted_role(cube.name) is Role.RADIANCE]
        return _only(named or confirmed, "radiance", root, line, "name one")
    # None is sound. The largest is the one whose fault the user needs to hear of.
    return max(cubes, key=lambda cube: sum(entry.size for entry in cube.files.values()))


def _own_words(item: DeliveredFile) -> set[str]:
    return set(words(item.name)) - _COMMON_WORDS


def _has_id(item: DeliveredFile) -> bool:
    return flight_ids.line_id(f"{item.root.name}/{item.name}") is not None


def _belongs_elsewhere(item: DeliveredFile, radiance: DeliveredFile, inventory: list[DeliveredFile]) -> bool:
    """Without a flight id, only likeness of name ties a file to one cube among several."""
    if flight_ids.line_id(item.name):
        return False
    own_words = _own_words(item)
    others = (other for other in inventory if other.role is Role.RADIANCE and other.confirmed)
    return any(len(own_words & _own_words(other)) > len(own_words & _own_words(radiance)) for other in others)


def choose_companion(
    radiance: DeliveredFile,
    inventory: list[DeliveredFile],
    roles: tuple[Role, ...],
    line: str,
    *,
    has_glt: bool = False,
) -> DeliveredFile | None:
    """The file in one of these `roles` that best suits the radiance. It may not fit, and opening it then says why."""
    mapped = radiance.header is not None and "map info" in radiance.header.fields

    def merit(item: DeliveredFile) -> _Merit:
        joined = has_glt and not item.is_mapped
        on_grid = item.confirmed and (item.size == radiance.size or joined)
        own_words = _own_words(item)
        shared = own_words & _own_words(radiance)
        return _Merit(
            # A file that cannot be read yet must not give way to another version's.
            fits=on_grid or (item.size is None and (item.is_mapped == mapped or joined)),
            names_the_line=flight_ids.line_id(item.name) is not None,
            named_as_such=hinted_role(item.name) in roles,
            same_format=item.is_hdf5 == radiance.is_hdf5,
            not_igm=item.role is not Role.IGM,
            same_folder=item.file.parent == radiance.file.parent,
            shared_words=len(shared),
            same_geometry=item.is_mapped == mapped,
            same_ort_in_name=("ort" in words(item.name)) == mapped,
            fewer_other_words=-len(own_words - shared),
        )

    found = [item for item in inventory if item.role in roles and not _belongs_elsewhere(item, radiance, inventory)]
    # A file that nothing ties to the line is no reason to refuse it.
    found = [item for item in found if merit(item).fits or _has_id(item) or not _has_id(radiance)]
    if not found:
        return None
    best = max(map(merit, found))
    advice = "keep one" if Role.GLT in roles else f"name one with --{roles[0]}-file"
    return _only([item for item in found if merit(item) == best], roles[0], radiance.root, line, advice)
