"""Latitude and longitude in a user's table, with every column or title that gives a hemisphere."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass

from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import Row, as_number, degrees, number
from avng_dask.formats.tables.layout import Table
from avng_dask.formats.tables.titles import word_set, words

_TRIMMINGS = word_set(
    "d deg degs degree degrees dd dms dec decimal wgs 84 epsg 4326 gps site station target in is "
    "positive negative pos neg"
)
_HEMISPHERE = word_set("hem hemi hemisphere dir direction ref ns ew sign")
_PARTS = {60: frozenset({"min", "mins", "minutes"}), 3600: frozenset({"sec", "secs", "seconds"})}


@dataclass(frozen=True)
class Axis:
    """Latitude or longitude: the words for it and for its two hemispheres, and its largest angle in degrees."""

    names: frozenset[str]
    positive: str
    negative: str
    limit: int

    @property
    def compass(self) -> frozenset[str]:
        return frozenset({self.positive, self.negative, self.positive[0], self.negative[0]})

    def rest(self, title: str) -> set[str] | None:
        """A title's words other than the axis's name; None if it is not about this axis."""
        title = re.sub(r"(?i)^(lat|latitude|lon|long|longitude)(?=deg|dd|wgs|[nsew]$)", r"\1 ", title)
        said = set(words(title.replace("º", " ")))
        return said - self.names if said & self.names else None

    def is_title(self, title: str) -> bool:
        rest = self.rest(title)
        return rest is not None and rest <= _TRIMMINGS | self.compass

    def sign(self, word: str) -> int | None:
        """1 or -1 for the name or letter of one of its hemispheres, and otherwise None."""
        word = word.lower().strip("° ")
        return None if word not in self.compass else -1 if word[0] == self.negative[0] else 1


LATITUDE = Axis(frozenset({"lat", "latitude"}), "north", "south", 90)
LONGITUDE = Axis(frozenset({"lon", "long", "lng", "longitude"}), "east", "west", 360)


def has_positions(titles: list[str]) -> bool:
    """Whether a row has titles for both angles. A note such as "lat 34.1 lon -118.1" does not count."""
    is_note = any(LATITUDE.is_title(title) and as_number(after or "?") for title, after in itertools.pairwise(titles))
    return not is_note and any(map(LATITUDE.is_title, titles)) and any(map(LONGITUDE.is_title, titles))


class Coordinate:
    """The columns that make up one angle: its degrees, and any minutes, seconds or hemisphere beside them."""

    def __init__(self, axis: Axis, table: Table, rows: list[Row], name: str) -> None:
        self.axis, self.name, self.titles = axis, name, table.header.cells
        letters = [at for at in range(len(self.titles)) if self._holds_hemispheres(at, rows)]
        found = [at for at, title in enumerate(self.titles) if axis.is_title(title) and at not in letters]
        if len(found) != 1:
            title = self.titles[(found or letters)[0]]
            raise AvngError(
                f"{name}: two columns are titled '{title}'" if found else f"{name}: '{title}' has no angles"
            )
        self.column = found[0]
        # An untitled column of letters counts only right after the angle.
        self.hemisphere = next((at for at in letters if self.titles[at] or at == self.column + 1), None)
        self.parts = {
            share: at
            for share, names in _PARTS.items()
            for at, title in enumerate(self.titles)
            if (rest := axis.rest(title) or set(words(title) if 0 < at - self.column <= len(_PARTS) else ())) & names
            and rest <= names | _TRIMMINGS
        }
        self.title_sign = self._title_sign(self.titles[self.column])

    @property
    def columns(self) -> list[int | None]:
        return [self.column, self.hemisphere, *self.parts.values()]

    def _holds_hemispheres(self, column: int, rows: list[Row]) -> bool:
        """Judged by both title and cells, since a wind or an aspect is also N or S."""
        title, cells = self.titles[column], [row.cell(column) for row in rows if row.cell(column)]
        said = set(words(title)) - self.axis.names
        follows_angle = column > 0 and self.axis.is_title(self.titles[column - 1])
        is_about_axis = follows_angle or self.axis.rest(title) is not None or not said & {"dir", "direction", "ref"}
        is_titled = is_about_axis and said <= _HEMISPHERE | self.axis.compass
        return is_titled and any(self._letter(cell) for cell in cells if not re.search(r"\d", cell))

    def _letter(self, cell: str) -> int | None:
        """The sign that a cell such as W gives, or NW for both axes."""
        both = re.fullmatch(r"([NS])\W*([EW])", cell.upper())
        return next(filter(None, map(self.axis.sign, both.groups() if both else [cell])), None)

    def _title_sign(self, title: str) -> int:
        """-1 for "deg W", but not for "E/W" or "west negative"."""
        said = set(words(title)) | (self.axis.rest(title) or set())
        signs = set(filter(None, map(self.axis.sign, said)))
        if called_positive := re.search(r"(?i)\+ ?([nsew])|\b([nsew])[a-z]* ?=? ?(?:\+|positive)", title):
            return self.axis.sign(called_positive[1] or called_positive[2]) or 1
        if len(signs) != 1:
            return 1
        is_called_negative = said & {"negative", "neg"} or re.search(r"[(\[ ]-\s*[NSEW]|[NSEW]\w* ?=? ?-[)\]]", title)
        return -signs.pop() if is_called_negative else signs.pop()

    def read(self, row: Row) -> float:
        """A row's angle in degrees north or east; NaN if its cell is empty."""
        cell = row.cell(self.column)
        angle = degrees(row, self.column, self.name, self.axis.limit)
        for share, column in self.parts.items():
            part = number(row, column, self.name) if row.cell(column) else 0
            if not 0 <= part < 60 or (share == 60 and part and angle % 1):
                raise AvngError(f"{self.name}: line {row.line}: the degrees and {self.titles[column]!r} make no angle")
            angle += part / share * (-1 if re.search("[-SWsw]", cell) else 1)
        if math.isnan(angle):
            return angle
        if own := re.search(r"^[NSEW]|[NSEW]$", cell.upper()):  # its own letter has given it its sign
            if self.axis.sign(own[0]) is None:
                raise AvngError(f"{self.name}: line {row.line}: {cell[:40]!r} is on the other axis; are they swapped?")
            return angle
        letter = self._letter(row.cell(self.hemisphere))
        if self.hemisphere is not None and letter is None and not cell.startswith(("-", "+")):
            raise AvngError(f"{self.name}: line {row.line}: {row.cell(self.hemisphere)[:40]!r} is no hemisphere")
        if cell.startswith("-") and (letter == 1 or (letter is None and self.title_sign < 0)):
            raise AvngError(
                f"{self.name}: line {row.line}: {cell[:40]!r} has a sign as well as a hemisphere, so it may be "
                f"{self.axis.positive} or {self.axis.negative}; drop one of them"
            )
        return angle if cell.startswith("-") else angle * (letter or self.title_sign)
