"""The pieces of a flight: deliveries that share a flight id, and cover different ground.

A delivery corrects the piece whose ground it covers. Any other gets a product of its own, under the flight id with
_p2, _p3 and so on, so that no radiance is ever replaced by that of another place.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np

from avng_dask import flight_ids
from avng_dask.correction.ingest import current_l1
from avng_dask.correction.survey import RadianceSource
from avng_dask.errors import AvngError, DamagedError, IncompleteError
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.formats.deliveries.inventory import Role, hinted_role, take_inventory
from avng_dask.raster.image import spread_rows
from avng_dask.raster.line import Obs, Placement
from avng_dask.raster.products.product import Product
from avng_dask.storage import naming
from avng_dask.storage.backend import in_parallel
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    import shapely

LEAST_COVERED_SHARE = 0.9
"""Of a piece's ground, by a delivery that corrects it. New geolocation moves a line's edges a little."""

_TOLERANCE_DEGREES = 1e-4  # about two pixels, which matter only in a very small cube
_ROWS_SEARCHED = (15, 64, 512)
_PADDING_SHARE = 0.01  # of its rows, at each end of an orthorectified line


@dataclasses.dataclass(frozen=True)
class Ground:
    """Where a line lies: the end pixels of some of its rows, as (row, 2, longitude and latitude)."""

    edges: list[list[list[float]]]
    samples: int

    @classmethod
    def of(cls, read: Callable[[int, int], Placement], lines: int, samples: int) -> Ground:
        """`read` gives the geometry of a span of rows."""

        @np.errstate(all="ignore")
        def ends(row: int) -> list[list[float]] | None:
            placed = read(row, row + 1)
            position = np.column_stack([placed.longitude[0], placed.latitude[0]])
            seen = position[np.isfinite(position).all(axis=1) & (placed.obs[0, Obs.PATH_LENGTH] > 0)]
            return seen[[0, -1]].tolist() if len(seen) else None

        padding = int(_PADDING_SHARE * lines)
        for count in _ROWS_SEARCHED:
            rows = sorted({0, padding, *spread_rows(lines, count), lines - 1 - padding, lines - 1})
            if edges := list(filter(None, in_parallel(ends, rows))):
                break
        return cls(edges, samples)

    @property
    def outline(self) -> shapely.Geometry:
        import shapely  # a flight's only delivery needs no outline, and must not wait for these imports

        from avng_dask.raster.products.stac import footprint

        return footprint(np.array(self.edges), self.samples, rows_in_hull=1) if self.edges else shapely.Polygon()

    def covers(self, other: shapely.Geometry) -> bool:
        """Whether a delivery of this ground may replace one with the outline `other`."""
        shared = self.outline.buffer(_TOLERANCE_DEGREES).intersection(other)
        return bool(shared.area >= LEAST_COVERED_SHARE * other.area)


def stored_pieces(out: Location, line: str) -> Iterator[Product]:
    """The product named `line`, which need not exist, and then the other pieces of its flight in `out`."""
    yield Product(out / line)
    for folder in out.folders_starting(flight_ids.as_delivered(line)):
        if folder.name != line and flight_ids.as_delivered(folder.name) == flight_ids.as_delivered(line):
            yield Product(folder)


def _stored_outline(product: Product) -> shapely.Geometry | None:
    """That of its L1, or with none that can be read, the one that it was published with."""
    if l1 := current_l1(product):
        with contextlib.suppress(DamagedError):
            return Ground.of(l1.read_placement, l1.info.lines, l1.info.samples).outline
    try:
        published = product.item.read_json()
        if published is None:
            return None
        import shapely

        return shapely.make_valid(shapely.geometry.shape(published["geometry"]))
    except (AvngError, KeyError, TypeError, AttributeError, ValueError):  # damaged, which any delivery may mend
        return None


class Placing:
    """Finds the piece that one job's delivery is. Until `release`, it keeps deliveries of other ground out of it."""

    def __init__(self, out: Location, taken: Collection[str] = ()) -> None:
        """`taken` are the pieces that other deliveries from the same source became, which this one may not replace."""
        self._out, self._taken = out, taken
        self._claims = out / ".status" / "pieces"
        self._claim: Location | None = None
        self._piece: str | None = None

    def placed(self, source: RadianceSource) -> RadianceSource:
        """`source` under the id of its piece, and with a warning if that is not the id that it came with."""
        info = source.info
        self._piece = self._piece or self._choose(source)
        if self._piece == info.line:
            return source
        warning = (
            f"This delivery has the flight id {info.line}, but does not cover the ground of the one that is kept under "
            f"that id. Both are kept, and this one is {self._piece}. If it was meant to replace the other, delete that."
        )
        return source._replace(info=dataclasses.replace(info, line=self._piece, warnings=[*info.warnings, warning]))

    def resume(self, piece: str, fingerprint: str) -> None:
        """Takes over the piece in which an earlier attempt stored this delivery, with any claim that it left."""
        self._piece, self._claim = piece, self._claim_file(piece, fingerprint)

    def release(self) -> None:
        if self._claim:
            self._claim.remove()
            self._claim = None

    def _choose(self, source: RadianceSource) -> str:
        line = source.info.line
        ground = Ground.of(source.reader.read_placement, source.info.lines, source.info.samples)
        stored = {each.folder.name: _stored_outline(each) for each in stored_pieces(self._out, line)}
        covered = {name: outline.area for name, outline in stored.items() if outline and ground.covers(outline)}
        if covered:
            piece = max(covered, key=covered.__getitem__)
            if piece in self._taken:
                raise AvngError(f"{line}: two of its archives cover the same ground; keep one")
            return piece
        names = itertools.chain([line], (flight_ids.piece_id(line, number) for number in itertools.count(2)))
        return next(name for name in names if not stored.get(name) and self._wins(name, ground, source.fingerprint))

    def _claim_file(self, piece: str, fingerprint: str) -> Location:
        return self._claims / f"{piece}.{hashlib.sha256(fingerprint.encode()).hexdigest()[:12]}"

    def _wins(self, piece: str, ground: Ground, fingerprint: str) -> bool:
        """Each writes its claim before it looks, so of two deliveries of different ground at most one wins."""
        self._claim = self._claim_file(piece, fingerprint)
        self._claim.write_json(dataclasses.asdict(ground))
        others = (name for name in self._claims.files(depth=1) if name.startswith(f"{piece}."))
        rivals = [(self._claims / name).read_json() for name in others if name != self._claim.name]
        outlines = [Ground(**rival).outline for rival in rivals if rival]
        outlines.append(_stored_outline(Product(self._out / piece)))  # last, since a claim goes only once that is there
        if all(ground.covers(outline) for outline in outlines if outline):
            return True
        self.release()
        return False


def split_deliveries(found: Candidate) -> list[Candidate]:
    """Each piece among the files of one flight id. Anything else comes back whole, to be opened or refused as such."""
    if found.main:
        return [found]
    names = sorted(found.files)
    if not any(hinted_role(name) is Role.RADIANCE for name in names):
        archives = list(filter(naming.is_archive, names))
        is_packed_twice = len({name.rsplit(".", 1)[0].removesuffix(".tar") for name in archives}) < len(archives)
        if len(archives) < 2 or is_packed_twice:
            return [found]
        return [dataclasses.replace(found, files={name: found.files[name]}) for name in archives]
    if len({naming.stem(name) for name in names if hinted_role(name) is Role.RADIANCE}) < 2:
        return [found]
    inventory = take_inventory(found.root, found.files)
    cubes = [item.name for item in inventory if item.confirmed and item.role is hinted_role(item.name) is Role.RADIANCE]
    return _unpacked_pieces(found, cubes) if len(cubes) > 1 else [found]


def _unpacked_pieces(found: Candidate, cubes: list[str]) -> list[Candidate]:
    """A piece for each radiance file in `cubes`, unless two are of the same ground: nothing says which is the later."""
    deliveries = [dataclasses.replace(found, main=cube).open() for cube in cubes]
    grounds = [Ground.of(each.read_placement, *each.radiance.shape[::2]) for each in deliveries]
    if any(one.covers(other.outline) for one, other in itertools.permutations(grounds, 2)):
        return [found]
    for one, other in itertools.combinations(deliveries, 2):
        files = [{part.raster.file for part in (each.obs, each.loc) if part} for each in (one, other)]
        if shared := files[0] & files[1]:
            raise IncompleteError(f"{min(shared)}: two pieces of {found.line} have only this file of its kind")
    return [
        dataclasses.replace(found, files={name: at for name, at in found.files.items() if found.root / name in used})
        for used in (each.entries for each in deliveries)
    ]
