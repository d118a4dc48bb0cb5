"""Tables that a spreadsheet opens as they were meant."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
_NEGATIVE = re.compile(r"-\d*\.?\d+([eE][-+]?\d+)?", re.ASCII)


def _cell(value: object) -> str:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_MARKS) else value
    if isinstance(value, float | np.floating):
        return f"{value:.10g}" if isinstance(value, float) and math.isfinite(value) else _short(value)
    return "" if value is None else str(value)


def _short(value: float | np.floating) -> str:
    """A float32 in the fewest digits that give it back; empty for NaN."""
    return str(value) if math.isfinite(value) else ""


def _line(cells: list[str]) -> str:
    """One row. `csv` quotes only the line breaks that its own line ending has, so it is given both."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\r\n").writerow(cells)
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def as_typed(cell: str) -> str:
    """A cell without the apostrophe that `table_bytes` puts before text that would run as a formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip(" ").startswith(_FORMULA_MARKS) else cell


def table_bytes(titles: Sequence[object], rows: Iterable[Sequence[object]], *, keep_numbers: bool = False) -> bytes:
    """A CSV. Text that would run as a formula gets an apostrophe before it, and NaN and None are empty cells.

    With `keep_numbers`, text such as -3.5 is left for a spreadsheet to take as the number that it is.
    """

    def cell(value: object) -> str:
        return value if keep_numbers and isinstance(value, str) and _NEGATIVE.fullmatch(value) else _cell(value)

    text = "".join(_line([cell(value) for value in row]) for row in (titles, *rows))
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to know UTF-8
