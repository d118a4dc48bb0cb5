"""The index of OUT, which answers for its lines without opening them.

OUT/.listing/rows.json holds a row for each line. Whoever changes a line leaves a note, and rows.json names the notes
that it has taken in. A reader examines only the lines of newer notes. A writer that overwrites newer rows with older
ones thus also forgets their notes, and it or the next writer takes them in again.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import shapely

from avng_dask import flight_ids
from avng_dask.campaign.changes import EVERY_LINE, Note, notes_in
from avng_dask.campaign.ledger import Ledger, is_key, is_unnamed
from avng_dask.campaign.state import examine
from avng_dask.correction import provenance
from avng_dask.correction.atmosphere import read_sources
from avng_dask.errors import AvngError
from avng_dask.raster.products.selection import Selection
from avng_dask.report.campaign import STATES, VERDICTS, Row
from avng_dask.science import ScienceSettings
from avng_dask.settings import Settings
from avng_dask.storage.backend import in_parallel
from avng_dask.storage.location import Location

FORMAT_VERSION = 3


class Index(NamedTuple):
    """The rows by key, in order, and the notes that they account for."""

    rows: dict[str, Row]
    taken_in: set[Note]


def index_file(out: Location) -> Location:
    return out / ".listing" / "rows.json"


def _made_by() -> dict[str, int]:
    """Under another algorithm, other lines are stale."""
    return {"format_version": FORMAT_VERSION, "algorithm_version": provenance.ALGORITHM_VERSION}


def stored_index(out: Location) -> Index | None:
    """None if it is absent, damaged or of another release: it can always be made again."""
    try:
        stored = json.loads(index_file(out).read())
        if any(stored[name] != version for name, version in _made_by().items()):
            return None
        rows = map(Row.from_json, stored["rows"])
        return Index({row.key: row for row in rows}, set(map(Note.named, stored["taken_in"])))
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


def store_index(out: Location, index: Index) -> None:
    content = {"taken_in": sorted(note.name for note in index.taken_in), "rows": list(index.rows.values())}
    index_file(out).write(json.dumps(_made_by() | content, separators=(",", ":")))


def _with_folders(out: Location) -> set[str]:
    if not out.is_folder():
        raise AvngError(f"{out}: no such folder")
    return {folder.name for folder in out.folders() if flight_ids.is_line_id(folder.name)}


def every_key(out: Location) -> list[str]:
    """Of the lines that have a folder or a record, by listing OUT."""
    return sorted(_with_folders(out) | Ledger(out).lines())


def _examined(out: Location, keys: Iterable[str], settings: Settings | None = None) -> dict[str, Row]:
    """The index holds each line's state under its own settings, so by default none are given."""
    given = settings or Settings.model_construct()
    sources = read_sources(given)
    return {row.key: row for row in in_parallel(lambda key: examine(out, key, given, sources), keys) if row}


def changed_keys(out: Location, earlier: Index | None, notes: set[Note]) -> set[str]:
    """The lines whose rows in `earlier` may no longer hold."""
    noted = {note.line for note in notes - earlier.taken_in} if earlier else {EVERY_LINE}
    if earlier is None or EVERY_LINE in noted:
        return {*every_key(out), *(earlier.rows if earlier else ())}
    running = [key for key, row in earlier.rows.items() if row.state == "running"]
    is_alive = in_parallel(Ledger(out).is_running, running)
    ended = {key for key, alive in zip(running, is_alive, strict=True) if not alive}  # a killed run leaves no note
    pieces = {key for key in earlier.rows if "_p" in key and flight_ids.as_delivered(key) in noted}
    return {*filter(is_key, noted), *ended, *pieces}


def updated(out: Location, earlier: Index | None, notes: set[Note], changed: set[str]) -> Index:
    """`earlier`, with the `changed` lines examined again."""
    kept = {key: row for key, row in earlier.rows.items() if key not in changed} if earlier else {}
    return Index(dict(sorted((kept | _examined(out, changed)).items())), notes)


def current_rows(out: Location) -> list[Row]:
    """Every line's row, from the index. It also sees lines that were moved in or out by hand, and writes nothing."""
    folders = _with_folders(out)
    # The index is read first: a note that it lacks cannot have been removed before the notes are listed.
    earlier, notes = stored_index(out), notes_in(out)
    moved = folders ^ {key for key, row in earlier.rows.items() if row.run_key} if earlier else set()
    return list(updated(out, earlier, notes, changed_keys(out, earlier, notes) | moved).rows.values())


def _choices(option: str, given: str | Sequence[str] | None, known: Sequence[str]) -> tuple[str, ...]:
    texts = [given] if isinstance(given, str) else given or ()
    names = tuple(name.strip().lower() for text in texts for name in str(text).split(",") if name.strip())
    for name in names:
        if name not in known:
            raise AvngError(f"{option}: there is no {name[:40]!r}; choose from {', '.join(known)}")
    return names


@dataclass(frozen=True)
class Search:
    """Which lines are wanted. With no `verdicts` or no `states`, any will do."""

    selection: Selection
    verdicts: tuple[str, ...] = ()
    states: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        bbox: Sequence[float] | None = None,
        start: str | date | None = None,
        end: str | date | None = None,
        verdict: str | Sequence[str] | None = None,
        state: str | Sequence[str] | None = None,
    ) -> Search:
        """From the user's arguments, which it checks."""
        verdicts, states = _choices("verdict", verdict, VERDICTS), _choices("state", state, STATES)
        return cls(Selection.of(bbox, start, end), verdicts, states)

    @property
    def takes_all(self) -> bool:
        return self == Search.of()

    def _takes_date(self, row: Row) -> bool:
        if self.selection.start is None and self.selection.end is None:
            return True
        is_dated = not is_unnamed(row.key) and flight_ids.start_time(row.key) is not None
        return is_dated and self.selection.takes_date(row.key, row.name)

    def among(self, rows: Iterable[Row]) -> list[Row]:
        found = [
            row
            for row in rows
            if (not self.states or row.state in self.states)
            and (not self.verdicts or (row.published and row.published.verdict in self.verdicts))
            and self._takes_date(row)
        ]
        return found if self.selection.bbox is None else near(found, self.selection.area)


def near(rows: Iterable[Row], area: shapely.Geometry, degrees: float = 0) -> list[Row]:
    """The published lines that come within so many `degrees` of `area`, or may do so by their simplified footprint."""
    placed = [(row, row.published) for row in rows if row.published and row.published.footprint.path]
    if not placed:
        return []
    west, south, east, north = np.array([published.bbox for _, published in placed]).T
    reach = degrees + np.array([published.footprint.error for _, published in placed])
    boxes = shapely.box(np.where(west > east, -180, west), south, np.where(west > east, 180, east), north)
    maybe = np.flatnonzero(shapely.distance(boxes, area) <= reach)
    return [placed[at][0] for at in maybe if placed[at][1].footprint.outline.distance(area) <= reach[at]]


def status(out: Location, settings: Settings, search: Search) -> list[Row]:
    """The rows of the lines that `search` takes. With no filter every line is examined, which also finds damage."""
    if search.takes_all:
        return list(_examined(out, every_key(out), settings).values())
    rows = current_rows(out)
    if settings.model_fields_set & ScienceSettings.model_fields.keys():  # under these, other lines are stale
        in_any_state = Search(search.selection, search.verdicts).among(rows)
        rows = list(_examined(out, [row.key for row in in_any_state], settings).values())
    return search.among(rows)
