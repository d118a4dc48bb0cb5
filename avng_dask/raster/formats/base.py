"""What a raster format declares: how its files are recognised, opened and written."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path

from avng_dask.raster import maps
from avng_dask.raster.image import Image
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.writing import OutputVariable, TileSource
from avng_dask.storage import outputs
from avng_dask.storage.location import Location

HEAD_BYTES = 64
"""How much of a file's start `recognises` is shown."""

SOFTWARE = "avng-dask "
"""Starts the `source` of everything that we write."""

_SIDE_MARK_BYTES = 4096
_SIDE_ENDINGS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".enp")  # GDAL's, and ENVI's pyramid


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

    def can_state(self, grid: MapGrid) -> bool:
        """Whether its files can state `grid` at all. If not, the pixels are resampled north-up."""
        return True

    def gdal_file(self, file: Location) -> Location | None:
        """The part of the output `file` beside which GDAL seeks the names of classes; None if they are within it."""
        return None

    def check_size(self, file: Location, shape: tuple[int, int], bands: int, disk: Path | None) -> None:  # noqa: B027
        """Raises if `file` would be too large whatever its pixels hold. `disk` is where it is made, if on a disk."""

    def write(self, file: Path, variables: list[OutputVariable], source: TileSource) -> list[Path]:
        """Writes `file` and any that go beside it, the large ones through `source.create`.

        Returns them all, each header after its data.
        """
        raise NotImplementedError

    def files(self, file: Location, *, is_raw: bool) -> dict[Location, Location]:
        """Each file of the output `file`, with the one that tells who made it. `is_raw` means without a map grid."""
        return {file: file}

    def is_export(self, file: Location) -> bool:
        """Whether `file`, which exists and has no manifest, bears the mark of our exports. Maps bear it too."""
        return SOFTWARE.encode() in outputs.head(file)

    def is_map(self, file: Location) -> bool:
        """Whether an analysis verb wrote `file`."""
        return maps.MADE_BY.encode() in outputs.head(file)

    def seems_edited(self, file: Location) -> bool:
        """Whether `file`, which bears our mark and has no manifest, shows that other software has written it since."""
        return False

    def kind(self, file: Location, verb: str | None = None) -> outputs.Kind:
        """That of the maps of `verb` in `file`, or without one, that of exports."""
        marked = self._all_files(file)

        def is_ours(part: Location) -> bool:
            if part not in marked:  # a picture or a report
                return b"avng-dask" in outputs.head(part, _SIDE_MARK_BYTES)
            if verb is None:
                is_of_kind = self.is_export(marked[part]) and not self.is_map(marked[part])
            else:
                is_of_kind = self.is_map(marked[part]) and maps.verb_in(marked[part]) in (verb, None)
            return is_of_kind and not self.seems_edited(marked[part])

        if verb == "mosaic":
            return outputs.Kind("mosaic", is_ours)
        return outputs.Kind("map", is_ours, verb) if verb else outputs.Kind("export", is_ours)

    def _all_files(self, file: Location) -> dict[Location, Location]:
        second = {} if self.holds_planes_with_cube else self.files(maps.planes_file(file), is_raw=True)
        return self.files(file, is_raw=True) | second

    def stale_files(self, output: outputs.Output, written: Collection[Location]) -> list[Location]:
        """What a reader would wrongly take for part of `output`, once the `written` files have replaced an earlier one.

        That is the earlier one's second files, and the statistics, overviews and masks that other software left.
        """
        is_replacing = output.file.visible_entry() is not None
        unwritten = (part for part in self._all_files(output.file) if is_replacing and part not in written)
        dropped = [part for part in unwritten if output.owns(part)]
        rasters = [*(part for part in written if part in self._all_files(output.file)), *dropped]
        return dropped + [part.parent / f"{part.name}{ending}" for part in rasters for ending in _SIDE_ENDINGS]
