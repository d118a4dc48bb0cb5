"""Finds what belongs to a variable among the groups of a NetCDF file: its wavelengths, map grid and positions.

CF looks first where the variable's attributes point, then in its own group, in the groups above, and last in any other.
EMIT and PACE rely on that last step. Nothing is taken from a group that describes other bands or pixels.
"""

from __future__ import annotations

import posixpath
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.raster.wavelengths import REFLECTANCE_WORD, WAVELENGTH_FIELD

if TYPE_CHECKING:
    import xarray as xr

_POSITION = re.compile(r"lon(gitude)?|lat(itude)?", re.IGNORECASE)


class Scope(NamedTuple):
    """The variables of one group, with those of other groups that belong to them."""

    dataset: xr.Dataset
    groups: dict[str, str]
    """The path of each variable's group, by its name."""


class _Distance(NamedTuple):
    """How far one group is from another, in the order of the search."""

    is_unnamed: bool
    """Whether no attribute points to it."""
    is_aside: bool
    steps_up: int
    steps_down: int


def _lineage(group: str) -> list[str]:
    """The group, then each one above it."""
    return [group, *map(str, PurePosixPath(group).parents)]


def _wavelengths(variables: Mapping[Hashable, xr.Variable], dim: Hashable) -> Hashable | None:
    """The name of the variable that holds those of `dim`."""
    along = (name for name, variable in variables.items() if variable.dims == (dim,))
    return next((name for name in along if WAVELENGTH_FIELD.fullmatch(str(name))), None)


def _differ(first: xr.Variable | None, second: xr.Variable | None) -> bool:
    return first is not None and second is not None and not np.array_equal(first.values, second.values)


@dataclass(frozen=True)
class Groups:
    """The groups of the file `name`."""

    name: str
    datasets: Mapping[str, xr.Dataset]
    """By path, such as "/" or "/a/b"."""
    dimensions: frozenset[str] = frozenset()
    """The path of each dimension, in the group that defines it."""

    def _rasters(self) -> Iterator[tuple[str, str, xr.Variable]]:
        for group, dataset in self.datasets.items():
            for name, variable in dataset.variables.items():
                if variable.ndim >= 2 and not _POSITION.fullmatch(str(name)):
                    yield group, str(name), variable

    def with_cubes(self) -> list[str]:
        """The groups that hold a variable of three dimensions or more, from the root down."""
        found = dict.fromkeys(group for group, _, variable in self._rasters() if variable.ndim > 2)
        return sorted(found, key=lambda group: len(_lineage(group)))

    def main(self) -> str:
        """The group of the reflectance, or else of the largest variable. Of namesakes, the highest counts."""

        def weight(raster: tuple[str, str, xr.Variable]) -> tuple[bool, int]:
            _, name, variable = raster
            return variable.ndim > 2 and bool(re.fullmatch(REFLECTANCE_WORD, name, re.IGNORECASE)), variable.size

        if (largest := max(self._rasters(), key=weight, default=None)) is None:
            return "/"
        depths = {group: len(_lineage(group)) for group, name, _ in self._rasters() if name == largest[1]}
        nearest = [group for group, depth in depths.items() if depth == min(depths.values())]
        if len(nearest) > 1:
            raise AvngError(
                f"{self.name}: several groups hold {largest[1]!r} ({', '.join(nearest)}); "
                "open one with xarray, or copy it to a file of its own"
            )
        return nearest[0]

    def _named_by(self, group: str) -> set[str]:
        """The paths that the attributes of the group's variables point to. A bare name may lie in any group above."""
        paths = set()
        for variable in self.datasets[group].variables.values():
            for word in " ".join(str(variable.attrs.get(key, "")) for key in ("coordinates", "grid_mapping")).split():
                tried = [posixpath.normpath(posixpath.join(above, word.rstrip(":"))) for above in _lineage(group)]
                paths.update([path for path in tried if self._holds(path)][:1])
        return paths

    def _holds(self, path: str) -> bool:
        group, name = posixpath.split(path)
        return group in self.datasets and name in self.datasets[group].variables

    def _distances(self, group: str) -> dict[str, _Distance]:
        """Of every group, nearest first."""
        lineage = _lineage(group)
        # A coordinate says where the group's bands and pixels are described. A grid mapping may serve many grids.
        named = {
            other for other, name in map(posixpath.split, self._named_by(group)) if self.datasets[other][name].ndim
        }
        distances = {}
        for other in self.datasets:
            down, common = next((down, each) for down, each in enumerate(_lineage(other)) if each in lineage)
            is_unnamed = other != group and other not in named
            distances[other] = _Distance(is_unnamed, down > 0, lineage.index(common), down)
        return dict(sorted(distances.items(), key=lambda item: item[1]))

    def _definition(self, group: str, dim: Hashable) -> str | None:
        paths = (posixpath.join(above, str(dim)) for above in _lineage(group))
        return next((path for path in paths if path in self.dimensions), None)

    def _may_share(self, group: str, other: str, dim: Hashable) -> bool:
        """Whether `dim` can mean the same in both groups.

        Writers often define a dimension anew in each group, so its name and size must do, unless the other group
        needs it for a cube of its own. A group above still lends its pixels.
        """
        own, theirs = self.datasets[group], self.datasets[other]
        if own.sizes.get(dim) != theirs.sizes[dim]:
            return False
        if self._definition(group, dim) == self._definition(other, dim):
            return True
        if other in _lineage(group) and _wavelengths(theirs.variables, dim) is None:
            return True
        return not any(variable.ndim > 2 and dim in variable.dims for variable in theirs.variables.values())

    def scope(self, group: str) -> Scope:
        """The variables of `group`, and the coordinates and planes that other groups hold for them."""
        import xarray as xr

        variables = dict(self.datasets[group].variables)
        groups = dict.fromkeys(map(str, variables), group)
        distances, named = self._distances(group), self._named_by(group)

        def agrees(other: str, dim: Hashable) -> bool:
            """Whether the coordinates and wavelengths of `dim` there are those found so far."""
            theirs = self.datasets[other].variables
            found = _wavelengths(variables, dim)
            if not _differ(variables.get(found), theirs.get(_wavelengths(theirs, dim))):
                return not _differ(variables.get(dim), theirs.get(dim))
            if distances[groups[str(found)]] == distances[other]:
                raise AvngError(
                    f"{self.name}: the wavelengths of {group} may be those in {groups[str(found)]} or in {other}; "
                    "give their path in the variable's attribute 'coordinates'"
                )
            return False

        for other in (other for other in distances if other != group):
            theirs = self.datasets[other]
            is_named = not distances[other].is_unnamed
            shared = {
                dim
                for dim, size in theirs.sizes.items()
                if (self._may_share(group, other, dim) or (is_named and self.datasets[group].sizes.get(dim) == size))
                and agrees(other, dim)
            }
            has_other_pixels = len(shared) < 2 and any(each.ndim >= 2 for each in theirs.variables.values())
            for name, variable in theirs.variables.items():
                fits = (
                    variable.ndim <= 2 and shared.issuperset(variable.dims) if variable.ndim else not has_other_pixels
                )
                is_named_mapping = not variable.ndim and posixpath.join(other, str(name)) in named
                if is_named_mapping or (fits and name not in variables):
                    variables[name], groups[str(name)] = variable, other
        return Scope(xr.Dataset(variables, attrs=self.datasets["/"].attrs), groups)
