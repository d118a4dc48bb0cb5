"""Tables of what is known of each spectrum, given by the user or kept beside a library as its sidecar."""

from __future__ import annotations

import dataclasses
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.tables.cells import Row, key
from avng_dask.formats.tables.layout import Table, check_not_wider, fields_of
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.titles import NAMED, UNNAMED, name_rank, unique_title
from avng_dask.formats.tables.writing import as_typed, table_bytes
from avng_dask.names import folded
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

KEY = "spectra names"
"""The title of a sidecar's first column, as the EnMAP-Box has it."""
FULL_NAME = "full name"
"""In our sidecars: a name that an ENVI header cannot hold."""
QUANTITY = "quantity"
"""A field that says rrs, or radiance, for every spectrum makes the library one of that."""
_LIBRARY_SUFFIX = re.compile(r"(\.sli)?\.\w+$", re.IGNORECASE)
_FILE_SUFFIX = re.compile(r"(\.(asd|sig|sed|txt|csv|sb|xlsx))+$")

Contents = dict[Location, bytes | None]
"""In the order of writing, so that the file which readers open comes last. None is a file that must not be there."""


def sidecar_of(file: Location) -> Location:
    """Where we write a library's metadata. The EnMAP-Box's STEM.csv is too often the table that it was built from."""
    return file.parent / f"{file.name}.metadata.csv"


def _loosely(name: str) -> str:
    """A name as people retype it: in any case, and with or without its file's folder and suffix."""
    return _FILE_SUFFIX.sub("", folded(name.strip()).replace("\\", "/").rsplit("/", 1)[-1]).removesuffix(".0")


def _rows_for(names: Sequence[str], keys: Sequence[str], file: Location) -> list[int | None]:
    """For each name, the index of its row among `keys`. One row serves all spectra of its name; several go in order."""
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


def _table_naming(source: Source, names: Sequence[str]) -> tuple[Table, int] | None:
    """Of all the ways to read a file as a table, the one with the column that names most spectra; and that column."""
    wanted = set(map(_loosely, names))
    best, most = None, (0, 0)
    for sheet in source.sheets(lambda cells: len(cells) > 1):
        if (index := _title_row(sheet.rows)) is None:
            continue
        table = sheet.table_at(index)
        for column, title in enumerate(table.header.cells):
            count = len(wanted & {_loosely(as_typed(row.cell(column))) for row in table.body})
            if count and (merit := (count, -name_rank(title))) > most:
                best, most = (table, column), merit
    return best


def _title_row(rows: list[Row]) -> int | None:
    """The index of the first row that fills half of the columns, which a caption above the table does not."""
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0
    index = next((at for at, row in enumerate(rows) if sum(map(bool, row.cells)) >= max(2, width / 2)), None)
    if index is None:
        return None
    ranks = [min(map(name_rank, row.cells)) for row in rows[index : index + 2]]
    groups_columns = len(ranks) == 2 and ranks[0] == UNNAMED and ranks[1] <= NAMED
    return index + 1 if groups_columns else index


def joined_if_named(library: Library, file: Location) -> Library | None:
    """The library with the fields of the table in `file`; None if no column of it names any of the spectra."""
    if (found := _table_naming(Source(file), library.names)) is None:
        return None
    table, column = found
    header, body = table.header, table.body
    rows = _rows_for(library.names, [as_typed(row.cell(column)) for row in body], file)
    if missing := [name for name, row in zip(library.names, rows, strict=True) if row is None]:
        log.warning("%s: has no row for %d of the spectra, such as %r", file, len(missing), missing[0][:60])
    for record in body:
        check_not_wider(record, len(header.cells), str(file))
    metadata = dict(library.metadata)
    for title, cells in fields_of(header, body, skipped={column}).items():
        title = library.find_field(title) or title
        before = metadata.get(title, ("",) * len(rows))
        metadata[title] = tuple(old if row is None else cells[row] for old, row in zip(before, rows, strict=True))
    names = library.names
    if key(header.cell(column)) == key(KEY) and FULL_NAME in metadata:
        names = tuple(full or name for full, name in zip(metadata.pop(FULL_NAME), names, strict=True))
    quantity = library.quantity
    if {cell.lower() for cell in metadata.get(QUANTITY, ())} in ({"rrs"}, {"radiance"}):
        quantity = metadata.pop(QUANTITY)[0].lower()
    return dataclasses.replace(library, names=names, metadata=metadata, quantity=quantity)


def with_metadata(library: Library, file: Location) -> Library:
    """The library with the fields of the table in `file`, which has a column of the spectra's names."""
    if (joined := joined_if_named(library, file)) is None:
        raise AvngError(f"{file}: no column holds the names of the spectra, such as {library.names[0][:60]!r}")
    return joined


def sidecars(file: Location) -> list[Location]:
    """The tables beside a library that may hold its metadata, ours first."""
    stem = _LIBRARY_SUFFIX.sub("", file.name)
    names = [sidecar_of(file).name, f"{stem}.metadata.csv", f"{stem}_metadata.csv"]
    if file.name.lower().endswith((".sli", ".hdr")):
        names = [f"{stem}.sli.metadata.csv", *names, f"{stem}.csv"]
    return [beside for name in dict.fromkeys(names) if (beside := file.parent / name).visible_entry()]


def sidecar_bytes(library: Library, names: list[str], *, with_quantity: bool) -> bytes | None:
    """The sidecar of a library whose file calls its spectra `names`; None if there is nothing to keep in one."""
    fields = {KEY: tuple(names)}
    if fields[KEY] != library.names:
        fields[FULL_NAME] = library.names
    if with_quantity:
        fields[QUANTITY] = (library.quantity,) * len(names)
    for title, cells in library.metadata.items():
        fields[unique_title(title, {*fields, FULL_NAME})] = cells
    return table_bytes(list(fields), zip(*fields.values(), strict=True), keep_numbers=True) if len(fields) > 1 else None
