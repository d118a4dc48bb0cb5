"""A product: a line's folder under OUT, with its L1 stores and its runs.

OUT/LINE/item.json      the STAC item, which names the published run
         l1.zarr        the first L1; a corrected delivery's is l1-HASH.zarr, and l1.json names the current one
         RUN_KEY/       l2.zarr, the report and the overview
"""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from avng_dask.errors import AvngError, DamagedError
from avng_dask.raster import zarr
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products import l2
from avng_dask.raster.products.l1 import L1, GeometryStore, LineStore
from avng_dask.raster.products.layout import check_format
from avng_dask.storage.location import Location, PathLike
from avng_dask.storage.nesting import parse_json

if TYPE_CHECKING:
    import xarray as xr

RUN_KEY = re.compile(r"[0-9a-f]{16}")

POINTER_FORMAT_VERSION = 1
"""Of l1.json."""

_FIRST = "l1.zarr"
_STORE_NAME = re.compile(r"l1(-[0-9a-f]{12})?\.zarr")
_CLAIM = ".ingesting-"


@dataclass(frozen=True)
class Run:
    """One correction of a line, in a folder that is named by its run key: a hash of its input and settings."""

    folder: Location

    @classmethod
    def find(cls, where: PathLike | Location) -> Run:
        """From a product folder, its item.json, a run's folder or its l2.zarr."""
        place = Location.of(where)
        folder = place.parent if place.name in ("item.json", "l2.zarr") else place
        if run := Product(folder).current():
            return run
        if (folder / "l2.zarr" / "zarr.json").entry():
            return cls(folder)
        raise AvngError(f"{place}: not a published product: it has no item.json")

    @property
    def key(self) -> str:
        return self.folder.name

    @property
    def product(self) -> Product:
        return Product(self.folder.parent)

    @property
    def l2(self) -> Location:
        return self.folder / "l2.zarr"

    @property
    def report(self) -> Location:
        return self.folder / "report.html"

    @property
    def report_json(self) -> Location:
        return self.folder / "report.json"

    @property
    def validation(self) -> Location:
        """The folder of the match-ups' tables and figures."""
        return self.folder / "validation"

    @property
    def thumbnail(self) -> Location:
        return self.folder / "thumbnail.png"

    @property
    def overview(self) -> Location:
        return self.folder / "overview.npz"

    @property
    def geometry(self) -> Location:
        """The store of angles and positions, which a run has only if it kept no L1."""
        return self.folder / "geometry.zarr"

    def attrs(self) -> dict[str, Any]:
        """L2's attributes, with those that hold JSON parsed."""
        attrs = zarr.read_attrs(self.l2)
        if attrs is None:
            raise AvngError(f"{self.l2}: not a whole Zarr store: zarr.json is missing")
        check_format(self.l2, attrs, "L2", l2.FORMAT_VERSION)
        as_json = "line_info", "scene", "provenance", "settings"
        return attrs | {name: parse_json(attrs[name], f"{self.l2}: its {name}") for name in as_json}

    def info(self) -> LineInfo:
        return LineInfo(**self.attrs()["line_info"])

    def made_from(self) -> L1 | None:
        """The L1 store of this run's input, or None if it is not there."""
        return self.product.generations.with_identity(self.attrs()["provenance"]["input"])

    def has_l1(self) -> bool:
        """False if it kept none, and the line's current L1 is not of its data either."""
        if not zarr.is_committed(self.geometry):
            return True
        return zarr.is_committed(self.product.l1) and not self.product.generations.outdated_by()

    def placed_by(self) -> LineStore | None:
        """Whichever store still holds the line's angles and lookup table."""
        return self.made_from() or GeometryStore.open(self.geometry)

    def open(self, **options: Any) -> xr.Dataset:
        """L2 as a lazy Dataset. `options` go to xarray."""
        from avng_dask.raster.zarr_dataset import open_dataset

        self.attrs()  # refuses a store that is not whole, or is of a newer format
        return open_dataset(self.l2, **options)


@dataclass(frozen=True)
class Product:
    """A line's folder under OUT."""

    folder: Location

    @property
    def generations(self) -> Generations:
        return Generations(self.folder)

    @property
    def l1(self) -> Location:
        """The L1 store of the latest delivery to be ingested whole."""
        return self.generations.current()

    @property
    def item(self) -> Location:
        return self.folder / "item.json"

    @property
    def field_data(self) -> Location:
        return self.folder / "field.json"

    @property
    def field_submissions(self) -> Location:
        """The folder of field data, with a file for each time that some were submitted."""
        return self.folder / "field-data"

    @property
    def field_warnings(self) -> Location:
        """Says which field files beside the delivery could not be used."""
        return self.folder / "field-warnings.json"

    @property
    def own_settings(self) -> Location:
        """Names the settings that came with the delivery, in a settings.toml."""
        return self.folder / "own-settings.json"

    @property
    def calibration(self) -> Location:
        return self.folder / "calibration"

    def current(self) -> Run | None:
        """The published run, if there is one."""
        item = self.item.read_json()
        if item is None:
            return None
        key = item.get("properties", {}).get("avng:run_key") if isinstance(item, dict) else None
        if not isinstance(key, str) or not RUN_KEY.fullmatch(key):
            raise AvngError(f"{self.item}: does not name an avng-dask run")
        return Run(self.folder / key)

    def needs_delivery(self, purpose: str) -> AvngError:
        """The error for a `purpose` that needs radiance, where no L1 was kept."""
        return AvngError(f"{self.folder}: made with keep_l1=false, so {purpose} needs the delivery; process that again")

    def runs(self) -> list[Run]:
        """All runs, whether published, superseded or unfinished."""
        return [Run(folder) for folder in self.folder.folders() if RUN_KEY.fullmatch(folder.name)]


class _Pointer(NamedTuple):
    """The content of l1.json: the names of stores, and the identity of a later delivery that was not ingested."""

    current: str
    replaced: list[str]
    outdated_by: str | None = None


def _token(*parts: str) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Generations:
    """Which of a line's L1 stores is current. A committed store is never overwritten with other data.

    A corrected delivery gets a store of its own, which l1.json names once it is whole. If it is not ingested, the
    current store stays, and l1.json says that it is outdated. An `identity` is `LineStore.identity`.
    """

    folder: Location

    @property
    def _file(self) -> Location:
        return self.folder / "l1.json"

    def _read(self) -> _Pointer:
        match self._file.read_json():
            case None:
                return _Pointer(_FIRST, [])
            case {"format_version": int(version)} if version > POINTER_FORMAT_VERSION:
                raise AvngError(f"{self._file}: this file is from a newer avng-dask; upgrade")
            case {"current": current, "replaced": list(replaced), **others} if all(
                _STORE_NAME.fullmatch(str(name)) for name in (current, *replaced)
            ):
                return _Pointer(current, replaced, str(others.get("outdated_by") or "") or None)
        raise AvngError(f"{self._file}: does not name an L1 store")

    def _write(self, pointer: _Pointer) -> None:
        fields = {name: value for name, value in pointer._asdict().items() if value is not None}
        self._file.write_json({"format_version": POINTER_FORMAT_VERSION, **fields})

    def outdated_by(self) -> str | None:
        """The identity of a later delivery than the current store's, which was not kept."""
        return self._read().outdated_by

    def latest(self) -> str | None:
        """The identity of the last delivery that is known here."""
        current, _, outdated_by = self._read()
        stored = None if outdated_by else L1.open(self.folder / current)
        return stored.identity if stored else outdated_by

    def note_not_ingested(self, identity: str) -> None:
        """Records a delivery that was not ingested, so that reprocessing cannot bring back the data it corrects."""
        known = self._read()
        try:
            stored = L1.open(self.folder / known.current)
            is_outdated = stored is not None and stored.identity != identity
        except DamagedError:
            is_outdated = True
        if (noted := known._replace(outdated_by=identity if is_outdated else None)) != known:
            self._write(noted)

    def reinstate(self) -> None:
        """Marks the current store as not outdated, because its own data were delivered again."""
        if (known := self._read()).outdated_by:
            self._write(known._replace(outdated_by=None))

    def current(self) -> Location:
        # A SOURCE may be a store itself, whose reader may have no right to learn that it holds no l1.json.
        return self.folder / (_FIRST if self.folder.name.endswith(".zarr") else self._read().current)

    def with_identity(self, identity: str) -> L1 | None:
        """The store with this content. A replaced one stays until the run made from it is replaced too."""
        try:
            current, replaced, _ = self._read()
        except PermissionError:  # S3's answer for a missing file, to those who may not list
            if (first := L1.open(self.folder / _FIRST)) and first.identity == identity:
                return first
            raise
        stores = (L1.open(self.folder / name) for name in (current, *reversed(replaced)))
        return next((l1 for l1 in stores if l1 and l1.identity == identity), None)

    def place_for(self, delivery: str) -> Location:
        """Where to ingest a delivery that is not the current one. All runs with its fingerprint get the same place."""
        current = self._read().current
        if current == _FIRST and self._claim_first(delivery):
            return self.folder / _FIRST
        # With its forerunner in the hash no name comes twice, so tidying up never meets a store being written.
        return self.folder / f"l1-{_token(current, delivery)}.zarr"

    def _claim(self, delivery: str) -> Location:
        return self.folder / (_CLAIM + _token(delivery))

    def _claims(self) -> list[Location]:
        return [self.folder / name for name in self.folder.files(depth=1) if name.startswith(_CLAIM)]

    def _claim_first(self, delivery: str) -> bool:
        """Each writes its claim before it looks, so of two different deliveries at most one finds itself alone."""
        self._claim(delivery).write(b"")
        is_alone = self._claims() == [self._claim(delivery)]
        return is_alone and not zarr.is_committed(self.folder / _FIRST) and self._read().current == _FIRST

    def release(self, delivery: str) -> None:
        """Withdraws the claim that `place_for` may have made on the first store."""
        self._claim(delivery).remove()

    def make_current(self, committed: Location) -> None:
        """Points l1.json to this store, and lists the former one as replaced."""
        current, replaced, outdated_by = self._read()
        if committed.name != current or outdated_by:
            self._write(_Pointer(committed.name, [name for name in (*replaced, current) if name != committed.name]))

    def remove_replaced(self, published: Location) -> None:
        """Deletes the replaced stores. Call it once item.json names the store `published`."""
        current, replaced, _ = self._read()
        for name in replaced if current == published.name else ():
            zarr.remove(self.folder / name)

    def remove_abandoned(self) -> None:
        """Deletes the stores and claims of ingests that never finished. Call it only while none is under way."""
        current, replaced, _ = self._read()
        for folder in self.folder.folders():
            if _STORE_NAME.fullmatch(folder.name) and folder.name not in (current, *replaced):
                zarr.remove(folder)
        for claim in self._claims():
            claim.remove()
