"""The files in OUT that speak of all its lines. Another's file of the same name is kept, and ours goes beside it."""

from __future__ import annotations

from enum import Enum

from avng_dask.storage.backend import Span
from avng_dask.storage.location import Location

STAC_ID = "avng-dask"
_HEAD_BYTES = 1024
_PREFIX_IF_TAKEN = "avng-"


class Listing(Enum):
    """Each has its usual name, and a mark near its start by which every release knows its own."""

    CATALOGUE = "catalog.json", f'"id": "{STAC_ID}"'
    COLLECTION = "collection.json", f'"id": "{STAC_ID}"'
    PAGE = "index.html", "'unsafe-inline'\">\n<title>Campaign summary</title>"
    VALIDATION_PAGE = "validation.html", "'unsafe-inline'\">\n<title>Campaign validation</title>"
    VALIDATION = "validation.json", '"kind": "avng-dask campaign validation"'

    def __init__(self, usual_name: str, mark: str) -> None:
        self.usual_name, self._mark = usual_name, mark.encode()

    def within(self, out: Location) -> Location:
        """Where this file lies in `out`, or is to be written."""
        usual = out / self.usual_name
        entry = usual.visible_entry()
        if entry is None or entry.size == 0:
            return usual
        is_ours = self._mark in usual.read(Span(0, min(entry.size, _HEAD_BYTES)))
        return usual if is_ours else out / f"{_PREFIX_IF_TAKEN}{self.usual_name}"
