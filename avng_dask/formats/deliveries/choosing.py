"""Chooses a line's radiance, and the files that go with it: first by grid, then by likeness of name."""

from __future__ import annotations

from typing import NamedTuple

from avng_dask.errors import AvngError, IncompleteError, RefusedError
from avng_dask.formats.deliveries.inventory import Holding
from avng_dask.storage import naming
from avng_dask.storage.location import Location
from avng_dask.storage.naming import Role

_COMMON_WORDS = {*Role, "ort", "rdn", "img", "l1b"}


class _Merit(NamedTuple):
    """Compared field by field; more is better."""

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


def _only(found: list[Holding], kind: str, root: Location, line: str, advice: str) -> Holding:
    if len(found) > 1:
        listed = ", ".join(sorted(holding.stem for holding in found)[:4])
        raise AvngError(f"{root}: {line} has {len(found)} {kind} files ({listed}); {advice}")
    return found[0]


def radiance_among(held: list[Holding], root: Location, line: str) -> Holding:
    cubes = [holding for holding in held if holding.role is Role.RADIANCE]
    if not cubes and (refusal := next((holding.refusal for holding in held if holding.refusal), None)):
        raise RefusedError(refusal)
    if not cubes:
        raise IncompleteError(f"{root}: no radiance file (*_rdn_*) for {line}")
    if confirmed := [cube for cube in cubes if cube.confirmed]:
        named = [cube for cube in confirmed if naming.role(cube.name) is Role.RADIANCE]
        return _only(named or confirmed, "radiance", root, line, "name one")
    # None is sound. The largest is the one whose fault the user needs to hear of.
    return max(cubes, key=lambda cube: sum(entry.size for entry in cube.files.values()))


def _own_words(holding: Holding) -> set[str]:
    return set(naming.words(holding.name)) - _COMMON_WORDS


def _has_id(holding: Holding) -> bool:
    return naming.line_id(f"{holding.root.name}/{holding.name}") is not None


def _belongs_elsewhere(holding: Holding, radiance: Holding, held: list[Holding]) -> bool:
    """Without a flight id, only likeness of name ties a file to one cube among several."""
    if naming.line_id(holding.name):
        return False
    words = _own_words(holding)
    others = (other for other in held if other.role is Role.RADIANCE and other.confirmed)
    return any(len(words & _own_words(other)) > len(words & _own_words(radiance)) for other in others)


def companion(
    radiance: Holding, held: list[Holding], roles: tuple[Role, ...], line: str, *, has_glt: bool = False
) -> Holding | None:
    """The best file in one of these roles. It may not fit, and opening it then says why."""
    mapped = radiance.header is not None and "map info" in radiance.header.fields

    def merit(holding: Holding) -> _Merit:
        joined = has_glt and not holding.is_mapped
        on_grid = holding.confirmed and (holding.size == radiance.size or joined)
        words = _own_words(holding)
        shared = words & _own_words(radiance)
        return _Merit(
            # A file that cannot be read yet must not give way to another version's.
            fits=on_grid or (holding.size is None and (holding.is_mapped == mapped or joined)),
            names_the_line=naming.line_id(holding.name) is not None,
            named_as_such=naming.role(holding.name) in roles,
            same_format=holding.is_netcdf == radiance.is_netcdf,
            not_igm=holding.role is not Role.IGM,
            same_folder=holding.file.parent == radiance.file.parent,
            shared_words=len(shared),
            same_geometry=holding.is_mapped == mapped,
            same_ort_in_name=("ort" in naming.words(holding.name)) == mapped,
            fewer_other_words=-len(words - shared),
        )

    found = [holding for holding in held if holding.role in roles and not _belongs_elsewhere(holding, radiance, held)]
    # A file that nothing ties to the line is no reason to refuse it.
    found = [holding for holding in found if merit(holding).fits or _has_id(holding) or not _has_id(radiance)]
    if not found:
        return None
    best = max(map(merit, found))
    advice = "keep one" if Role.GLT in roles else f"name one with --{roles[0]}-file"
    return _only([holding for holding in found if merit(holding) == best], roles[0], radiance.root, line, advice)
