"""Writes OUT's index, and from it the STAC catalogue, the STAC collection and the campaign page."""

from __future__ import annotations

import contextlib
import json
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from avng_dask.campaign import validation
from avng_dask.campaign.changes import EVERY_LINE, leave_note, notes_in, remove_note
from avng_dask.campaign.index import Index, changed_keys, index_file, store_index, stored_index, updated
from avng_dask.campaign.ledger import is_key
from avng_dask.campaign.uploads import read_unused_files
from avng_dask.correction.publish import update_verdict, write_report
from avng_dask.engine.retries import with_retries
from avng_dask.errors import AvngError, PassingError
from avng_dask.raster.products import stac
from avng_dask.raster.products.listings import Listing
from avng_dask.raster.products.product import Product, Run
from avng_dask.report import pages
from avng_dask.report.campaign import Row
from avng_dask.storage.backend import in_parallel
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

NOTE_LIFE_S = 600
_SLOW_PASS_S = NOTE_LIFE_S / 2
"""A writer that took longer may have missed a note's whole life."""

_LIST_EVERY_S = 10


def _file(listing: Listing, out: Location) -> Location:
    file = listing.within(out)
    if file.name != listing.usual_name and not file.entry():
        log.warning("%s: is not avng-dask's, and is kept; ours is %s", out / listing.usual_name, file.name)
    return file


def _write(out: Location, index: Index) -> None:
    rows = list(index.rows.values())
    published = {row.key: row.published for row in rows if row.published}
    lines, boxes = list(published), [each.bbox for each in published.values() if each.bbox]
    times = [time for each in published.values() for time in (each.start, each.end)]
    catalogue, collection = _file(Listing.CATALOGUE, out), _file(Listing.COLLECTION, out)
    catalogue.write(json.dumps(stac.catalogue(catalogue.name, lines)))
    collection.write(json.dumps(stac.collection(collection.name, lines, boxes, times)))
    validation_page = validation.keep_current(out, rows)
    _file(Listing.PAGE, out).write(pages.render_campaign(rows, read_unused_files(out), validation_page))
    store_index(out, index)


def _update_item(out: Location, row: Row) -> None:
    if row.published and row.state != "running":
        try:
            update_verdict(Product(out / row.key))
        except PassingError:
            raise
        except (AvngError, KeyError, TypeError):  # one damaged line must not stop the others from being listed
            pass


def take_in_notes(out: Location) -> Index:
    """Rewrites the listings. Runs race here, so each looks again after writing, until no note is new."""
    while True:
        began = time.monotonic()
        # The index is read first: a note that it lacks cannot have been removed before the notes are listed.
        earlier, notes = stored_index(out), notes_in(out)
        changed = changed_keys(out, earlier, notes)
        index = updated(out, earlier, notes, changed)
        in_parallel(lambda row: _update_item(out, row), [index.rows[key] for key in changed & index.rows.keys()])
        _write(out, index)
        was_slow = time.monotonic() - began > _SLOW_PASS_S
        if was_slow and earlier and not any(note.line == EVERY_LINE for note in notes - earlier.taken_in):
            leave_note(out, EVERY_LINE)
        if notes_in(out) <= notes:
            break
    spent = notes & earlier.taken_in if earlier else ()
    in_parallel(
        lambda note: remove_note(out, note), [note for note in spent if time.time() - note.written > NOTE_LIFE_S]
    )
    return index


def update_listings(out: Location, line: str = EVERY_LINE) -> None:
    """Rewrites the listings after `line` has changed; by default, every line is examined again."""
    if line == EVERY_LINE or is_key(line):
        leave_note(out, line)
    take_in_notes(out)


@contextlib.contextmanager
def listing_together(out: Location) -> Iterator[Callable[[str], None]]:
    """Gives a function to call with each line that has changed. One thread lists them, now and then and at the end."""
    has_news, has_ended = threading.Event(), threading.Event()

    def note(line: str) -> None:
        leave_note(out, line)
        has_news.set()

    def list_now_and_then() -> None:
        while not has_ended.wait(_LIST_EVERY_S):
            if has_news.is_set():
                with contextlib.suppress(AvngError, OSError):  # the notes stay, and the end meets a lasting fault again
                    take_in_notes(out)

    with ThreadPoolExecutor(1, "avng-listing") as pool:
        pool.submit(list_now_and_then)
        try:
            yield note
        finally:
            has_ended.set()
    if has_news.is_set():
        with_retries(lambda: take_in_notes(out))


def report_on_current(run: Run) -> None:
    """After `run` got a new report: a run that was published meanwhile gets one too."""
    while (current := run.product.current()) and current != run:
        run = current
        write_report(run)


def refresh_listings(run: Run) -> None:
    """Lists a run whose report has changed."""
    report_on_current(run)
    out = run.product.folder.parent
    # A product that was copied out of its OUT must not litter its new folder.
    if index_file(out).entry() or Listing.CATALOGUE.within(out).entry():
        update_listings(out, run.product.folder.name)
    else:
        update_verdict(run.product)
