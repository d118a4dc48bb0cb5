"""catalog.json and the campaign page, kept up to date without reading every line.

OUT/.listing/rows.json holds a row for each line. Whoever changes a line leaves a note in OUT/.listing/changes, and
rows.json names the notes that it has taken in. A writer that overwrites newer rows with older ones thus also forgets
their notes, and it or the next writer takes them in again.
"""

from __future__ import annotations

import contextlib
import json
import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from avng_dask import flight_ids
from avng_dask.correction.publish import write_report
from avng_dask.engine.retries import with_retries
from avng_dask.errors import AvngError, PassingError
from avng_dask.raster.products import stac
from avng_dask.raster.products.product import Product, Run
from avng_dask.report import pages
from avng_dask.report.campaign import Row
from avng_dask.storage.location import Location

FORMAT_VERSION = 2
NOTE_LIFE_S = 600
_SLOW_PASS_S = NOTE_LIFE_S / 2
"""A writer that took longer may have missed a note's whole life."""

_LIST_EVERY_S = 10
_EVERY_LINE = "all"
_NOTE_NAME = re.compile(r"\d+\.[0-9a-f]+\.\w+")
_PARALLEL_READS = 8


class _Note(NamedTuple):
    """An empty file whose name says that a line changed, and when (seconds since 1970)."""

    written: int
    token: str
    line: str

    @classmethod
    def named(cls, name: str) -> _Note:
        written, token, line = name.split(".")
        return cls(int(written), token, line)

    @property
    def name(self) -> str:
        return f"{self.written}.{self.token}.{self.line}"


class _Table(NamedTuple):
    """rows.json: the rows by flight id, and the notes that they account for."""

    rows: dict[str, Row]
    taken_in: set[_Note]


def _changes(out: Location) -> Location:
    return out / ".listing" / "changes"


def _table_file(out: Location) -> Location:
    return out / ".listing" / "rows.json"


def _notes(out: Location) -> set[_Note]:
    return {_Note.named(name) for name in _changes(out).files(depth=1) if _NOTE_NAME.fullmatch(name)}


def _leave_note(out: Location, line: str) -> None:
    if line == _EVERY_LINE or flight_ids.is_line_id(line):
        (_changes(out) / _Note(int(time.time()), uuid.uuid4().hex, line).name).write(b"")


def _read_table(out: Location) -> _Table | None:
    """None if it is absent, damaged or of another release: it can always be made again."""
    try:
        stored = json.loads(_table_file(out).read())
        if stored["format_version"] != FORMAT_VERSION:
            return None
        rows = (Row(**row) for row in stored["rows"])
        return _Table({row.flight_id: row for row in rows}, set(map(_Note.named, stored["taken_in"])))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def _read_row(product: Product) -> Row | None:
    try:
        run = product.current()
        report = run.report_json.read_json() if run else None
        return Row.of(report, product.item.read_json()) if report else None
    except PassingError:
        raise
    except (AvngError, KeyError, TypeError):  # one damaged line must not stop the others from being listed
        return None


def _rows(out: Location, table: _Table | None, notes: set[_Note]) -> list[Row]:
    """Every line's row. Only lines with a new note are read."""
    changed = {note.line for note in notes - table.taken_in} if table else {_EVERY_LINE}
    kept = table.rows if table else {}
    if _EVERY_LINE in changed:
        changed, kept = {folder.name for folder in out.folders()}, {}
    lines = sorted(filter(flight_ids.is_line_id, changed))
    with ThreadPoolExecutor(_PARALLEL_READS) as pool:
        fresh = dict(zip(lines, pool.map(_read_row, (Product(out / line) for line in lines)), strict=True))
    rows: dict[str, Row | None] = {**kept, **fresh}
    return [row for line in sorted(rows) if (row := rows[line])]


def _write(out: Location, rows: list[Row], notes: set[_Note]) -> None:
    (out / "catalog.json").write_json(stac.catalogue([row.flight_id for row in rows]))
    (out / "index.html").write(pages.render_campaign(rows))
    table = {"taken_in": sorted(note.name for note in notes), "rows": [row._asdict() for row in rows]}
    _table_file(out).write(json.dumps({"format_version": FORMAT_VERSION} | table))


def update_listings(out: Location, line: str = _EVERY_LINE) -> None:
    """Rewrites catalog.json and index.html after `line` has changed; by default, every line is read again."""
    _leave_note(out, line)
    _take_in_notes(out)


@contextlib.contextmanager
def listing_together(out: Location) -> Iterator[Callable[[str], None]]:
    """Gives a function to call with each line that has changed. One thread lists them, now and then and at the end."""
    has_news, has_ended = threading.Event(), threading.Event()

    def note(line: str) -> None:
        _leave_note(out, line)
        has_news.set()

    def list_now_and_then() -> None:
        while not has_ended.wait(_LIST_EVERY_S):
            if has_news.is_set():
                with contextlib.suppress(AvngError, OSError):  # the notes stay, and the end meets a lasting fault again
                    _take_in_notes(out)

    with ThreadPoolExecutor(1, "avng-listing") as pool:
        pool.submit(list_now_and_then)
        try:
            yield note
        finally:
            has_ended.set()
    if has_news.is_set():
        with_retries(lambda: _take_in_notes(out))


def _take_in_notes(out: Location) -> None:
    """Runs race here, so each looks again after writing, until no note is new."""
    while True:
        began = time.monotonic()
        # The table is read first: a note that it lacks cannot have been removed before the notes are listed.
        table = _read_table(out)
        notes = _notes(out)
        _write(out, _rows(out, table, notes), notes)
        was_slow = time.monotonic() - began > _SLOW_PASS_S
        if was_slow and table and not any(note.line == _EVERY_LINE for note in notes - table.taken_in):
            _leave_note(out, _EVERY_LINE)
        if _notes(out) <= notes:
            break
    for note in notes & table.taken_in if table else ():
        if time.time() - note.written > NOTE_LIFE_S:
            (_changes(out) / note.name).remove()


def refresh_listings(run: Run) -> None:
    """Lists a run whose report has changed. A run that was published meanwhile gets a new report first."""
    while (current := run.product.current()) and current != run:
        run = current
        write_report(run)
    # A product that was copied out of its OUT must not litter its new folder.
    if ((out := run.product.folder.parent) / "catalog.json").entry():
        update_listings(out, run.product.folder.name)
