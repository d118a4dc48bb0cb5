"""Which of a line's L1 stores is current. A sealed store is never overwritten with other data.

The first is l1.zarr. A corrected delivery gets a store of its own, which `l1.json` names once it is whole.
One that is not kept as L1 leaves the current store where it is, and `l1.json` says that it is outdated.
"""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from typing import NamedTuple

from avng_dask.errors import AvngError, DamagedError
from avng_dask.raster import zarr
from avng_dask.raster.products.l1 import L1
from avng_dask.storage.location import Location

FORMAT_VERSION = 1
_FIRST = "l1.zarr"
_STORE_NAME = re.compile(r"l1(-[0-9a-f]{12})?\.zarr")
_CLAIM = ".ingesting-"


class _Succession(NamedTuple):
    current: str
    replaced: list[str]
    outdated_by: str | None = None


def _token(*parts: str) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Generations:
    folder: Location

    @property
    def _pointer(self) -> Location:
        return self.folder / "l1.json"

    def _read(self) -> _Succession:
        match self._pointer.read_json():
            case None:
                return _Succession(_FIRST, [])
            case {"format_version": int(version)} if version > FORMAT_VERSION:
                raise AvngError(f"{self._pointer}: this file is from a newer avng-dask; upgrade")
            case {"current": current, "replaced": list(replaced), **others} if all(
                _STORE_NAME.fullmatch(str(name)) for name in (current, *replaced)
            ):
                return _Succession(current, replaced, str(others.get("outdated_by") or "") or None)
        raise AvngError(f"{self._pointer}: does not name an L1 store")

    def _write(self, succession: _Succession) -> None:
        fields = {name: value for name, value in succession._asdict().items() if value is not None}
        self._pointer.write_json({"format_version": FORMAT_VERSION, **fields})

    def outdated_by(self) -> str | None:
        """The identity of a later delivery than the current store's, which was not kept."""
        return self._read().outdated_by

    def latest(self) -> str | None:
        """The identity of the last delivery that is known here."""
        current, _, outdated_by = self._read()
        stored = None if outdated_by else L1.open(self.folder / current)
        return stored.identity if stored else outdated_by

    def note_unkept(self, identity: str) -> None:
        """So that reprocessing cannot bring back the data that this delivery corrects."""
        known = self._read()
        try:
            stored = L1.open(self.folder / known.current)
            is_outdated = stored is not None and stored.identity != identity
        except DamagedError:
            is_outdated = True
        if (noted := known._replace(outdated_by=identity if is_outdated else None)) != known:
            self._write(noted)

    def reinstate(self) -> None:
        """The current store's own data were delivered again."""
        if (known := self._read()).outdated_by:
            self._write(known._replace(outdated_by=None))

    def current(self) -> Location:
        # A SOURCE may be a store itself, whose reader may have no right to learn that it holds no l1.json.
        return self.folder / (_FIRST if self.folder.name.endswith(".zarr") else self._read().current)

    def holding(self, identity: str) -> L1 | None:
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
        """Where to ingest a delivery that is not the current one. All runs of one `delivery` get the same place."""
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
        """Ends what `place_for` began."""
        self._claim(delivery).remove()

    def make_current(self, sealed: Location) -> None:
        current, replaced, outdated_by = self._read()
        if sealed.name != current or outdated_by:
            self._write(_Succession(sealed.name, [name for name in (*replaced, current) if name != sealed.name]))

    def remove_replaced(self, published: Location) -> None:
        """Once item.json names the store `published`."""
        current, replaced, _ = self._read()
        for name in replaced if current == published.name else ():
            zarr.remove(self.folder / name)

    def remove_abandoned(self) -> None:
        """What ingests that never finished left. Only while none is under way."""
        current, replaced, _ = self._read()
        for folder in self.folder.folders():
            if _STORE_NAME.fullmatch(folder.name) and folder.name not in (current, *replaced):
                zarr.remove(folder)
        for claim in self._claims():
            claim.remove()
