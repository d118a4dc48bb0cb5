"""Tables of what is known of each spectrum, given by the user or found beside a library."""

from __future__ import annotations

import dataclasses
import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from avng_dask.analysis.libraries.library import Library
from avng_dask.errors import AvngError
from avng_dask.formats.field.entries import holds_spectra
from avng_dask.formats.field.source import Source
from avng_dask.formats.libraries.library_cells import NAMED, UNNAMED, fields_of, name_rank
from avng_dask.formats.tables.tables import Row, key
from avng_dask.formats.tables.writing import as_typed
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

KEY = "spectra names"
"""The title of a sidecar's first column, as the EnMAP-Box has it."""
FULL_NAME = "full name"
"""In our sidecars: a name that an ENVI header cannot hold."""
QUANTITY = "quantity"
"""A field that says rrs for every spectrum makes the library one of Rrs."""
_LIBRARY_SUFFIX = re.compile(r"(\.sli)?\.\w+$", re.IGNORECASE)
_FILE_SUFFIX = re.compile(r"(\.(asd|sig|sed|txt|csv|sb|xlsx))+$")


def sidecar_of(file: Location) -> Location:
    """Where we write a library's metadata. The EnMAP-Box's STEM.csv is too often the table that it was built from."""
    return file.parent / f"{file.name}.metadata.csv"


def _loosely(name: str) -> str:
    """As people retype a name: in any case, and as its file or without the suffix."""
    name = unicodedata.normalize("NFC", name)  # macOS names files in another form
    return _FILE_SUFFIX.sub("", name.strip().casefold().replace("\\", "/").rsplit("/", 1)[-1]).removesuffix(".0")


def _rows_for(names: Sequence[str], keys: Sequence[str], file: Location) -> list[int | None]:
    """A name's only row serves all its spectra. Rows of one name go to its spectra in order."""
    spelling: Callable[[str], str] = str.strip if set(names) <= set(keys) else _loosely
    rows, counts, seen = defaultdict(list), Counter(map(spelling, names)), Counter[str]()
    for row, name in enumerate(keys):
        rows[spelling(name)].append(row)
    found: list[int | None] = []
    for name in map(spelling, names):
        if len(rows[name]) not in (0, 1, counts[name]):
            raise AvngError(f"{file}: has {len(rows[name])} rows for {name[:60]!r}, which names {counts[name]} spectra")
        found.append(rows[name][min(seen[name], len(rows[name]) - 1)] if rows[name] else None)
        seen[name] += 1
    return found


def _keyed(source: Source, names: Sequence[str]) -> tuple[Row, list[Row], int] | None:
    """The titles, the rows and the column that names most spectra."""
    wanted = set(map(_loosely, names))
    best, most = None, (0, 0)
    for rows in source.splittings():
        width = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0
        # A title above the table fills fewer cells than the row of titles does.
        start = next((at for at, row in enumerate(rows) if sum(map(bool, row.cells)) >= max(2, width / 2)), None)
        if start is None:
            continue
        ranks = [min(map(name_rank, row.cells)) for row in rows[start : start + 2]]
        if len(ranks) == 2 and ranks[0] == UNNAMED and ranks[1] <= NAMED:  # the upper row groups the columns
            start += 1
        header, body = rows[start], rows[start + 1 :]
        for column, title in enumerate(header.cells):
            count = len(wanted & {_loosely(as_typed(row.cell(column))) for row in body})
            if count and (merit := (count, -name_rank(title))) > most:
                best, most = (header, body, column), merit
    return best


def _joined(library: Library, file: Location, header: Row, body: list[Row], column: int) -> Library:
    rows = _rows_for(library.names, [as_typed(row.cell(column)) for row in body], file)
    if missing := [name for name, row in zip(library.names, rows, strict=True) if row is None]:
        log.warning("%s: has no row for %d of the spectra, such as %r", file, len(missing), missing[0][:60])
    if long := next((row for row in body if any(row.cells[len(header.cells) :])), None):
        raise AvngError(f"{file}: line {long.line} has more cells than the table has columns; is a comma unquoted?")
    metadata = dict(library.metadata)
    for title, cells in fields_of(header, body, skipped={column}).items():
        title = library.find_field(title) or title
        before = metadata.get(title, ("",) * len(rows))
        metadata[title] = tuple(old if row is None else cells[row] for old, row in zip(before, rows, strict=True))
    names = library.names
    if key(header.cell(column)) == key(KEY) and FULL_NAME in metadata:
        names = tuple(full or name for full, name in zip(metadata.pop(FULL_NAME), names, strict=True))
    is_rrs = {cell.lower() for cell in metadata.get(QUANTITY, ())} == {"rrs"}
    if is_rrs:
        del metadata[QUANTITY]
    return dataclasses.replace(library, names=names, metadata=metadata, quantity="rrs" if is_rrs else library.quantity)


def with_metadata(library: Library, file: Location) -> Library:
    """`file` has a row for each spectrum, and a column of their names."""
    if (found := _keyed(Source(file), library.names)) is None:
        raise AvngError(f"{file}: no column holds the names of the spectra, such as {library.names[0][:60]!r}")
    return _joined(library, file, *found)


def sidecars(file: Location) -> list[Location]:
    """The tables beside a library that may hold its metadata, ours first."""
    stem = _LIBRARY_SUFFIX.sub("", file.name)
    names = [sidecar_of(file).name, f"{stem}.metadata.csv", f"{stem}_metadata.csv"]
    if file.name.lower().endswith((".sli", ".hdr")):
        names = [f"{stem}.sli.metadata.csv", *names, f"{stem}.csv"]
    return [beside for name in dict.fromkeys(names) if (beside := file.parent / name).visible_entry()]


def with_sidecar(library: Library, file: Location) -> Library:
    for beside in sidecars(file):
        is_meant = beside.name.endswith("metadata.csv")
        # STEM.csv may be the same library as a table, or have nothing to do with it.
        if (is_meant or not holds_spectra(beside)) and (found := _keyed(Source(beside), library.names)):
            return _joined(library, beside, *found)
        if is_meant:
            log.warning("%s: names none of the spectra of %s, and is not used", beside, file.name)
    return library
