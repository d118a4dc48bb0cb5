"""What a raster format declares: how its files are recognised, opened and written."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path

from avng_dask.raster import maps
from avng_dask.raster.image import Image
from avng_dask.raster.writing import OutputVariable, TileSource
from avng_dask.storage import outputs
from avng_dask.storage.location import Location

HEAD_BYTES = 64
"""How much of a file's start `recognises` is shown."""

SOFTWARE = "avng-dask "
"""Starts the `source` of everything that we write."""


class RasterFormat(ABC):
    """A format that is only read needs `recognises` and `open`. One that is written gives `suffixes` and `write`."""

    is_known_by_neighbour = False
    """Whether its files bear no mark of their own. Such a format is asked last."""
    suffixes: tuple[str, ...] = ()
    """Those, in lower case, that ask for an output in this format. The usual one is first."""
    is_store = False
    """Whether workers write its chunks themselves, and so it has no `write`."""
    holds_raw_geometry = True
    """Whether it can give each pixel's position, where there is no map grid."""
    holds_rotation = True
    """Whether other software places a rotated map grid rightly."""
    holds_planes_with_cube = True
    """If not, a cube's planes go into a second file, `maps.planes_file`."""

    @abstractmethod
    def recognises(self, where: Location, head: bytes | None) -> bool:
        """Whether `where` is in this format. `head` is the start of the file; None for a folder, or for nothing."""

    @abstractmethod
    def open(self, where: Location, /) -> Image:
        """Reads the metadata. The variables' readers read pixels later, on any worker."""

    def write(self, file: Path, variables: list[OutputVariable], source: TileSource) -> list[Path]:
        """Writes the local `file` and any that go beside it. Returns them all, the one that readers open last."""
        raise NotImplementedError

    def files(self, file: Location, *, is_raw: bool) -> dict[Location, Location]:
        """Each file of the output `file`, with the one that tells who made it. `is_raw` means without a map grid."""
        return {file: file}

    def is_export(self, file: Location) -> bool:
        """Whether an export may take `file`, which exists, for an earlier one."""
        return SOFTWARE.encode() in outputs.head(file)

    def is_map(self, file: Location) -> bool:
        """Whether an analysis verb wrote `file`."""
        return maps.MADE_BY.encode() in outputs.head(file)

    def check_export(self, file: Location, *, is_raw: bool) -> None:
        """Raises if an export to `file` would replace anything but an earlier export."""
        _check(self.files(file, is_raw=is_raw), "export", self.is_export)

    def check_map(self, file: Location, inputs: Iterable[Location]) -> None:
        """Raises if a map in `file` could replace one of its `inputs`, or anything but an earlier map."""
        parts = self.files(file, is_raw=True)
        if not self.holds_planes_with_cube:
            parts |= self.files(maps.planes_file(file), is_raw=True)
        _check(parts, "map", self.is_map, inputs)


def _check(
    parts: dict[Location, Location], kind: str, is_ours: Callable[[Location], bool], inputs: Iterable[Location] = ()
) -> None:
    outputs.check(list(parts), outputs.Kind(kind, lambda part: is_ours(parts[part])), inputs)
