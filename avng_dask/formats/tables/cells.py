"""Numbers and angles, as spreadsheets save them and people type them."""

from __future__ import annotations

import math
import re

from avng_dask.errors import AvngError
from avng_dask.formats.tables.tables import Row

_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "--"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def as_number(text: str) -> float | None:
    """NaN for a missing value and None for other text. A lone comma is a decimal mark."""
    text = text.strip().lstrip("'")
    if _NUMBER.fullmatch(text):
        value = float(text)
        return value if math.isfinite(value) else None
    if text.lower() in _MISSING:
        return math.nan
    scale = 0.01 if text.endswith("%") else 1
    text = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", text.rstrip("% "))
    if "," in text and "." in text:
        text = text.replace("," if text.rfind(".") > text.rfind(",") else ".", "")
    text = text.replace(",", ".")
    return float(text) * scale if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def number(row: Row, column: int | None, name: str) -> float:
    value = as_number(row.cell(column))
    if value is None:
        raise AvngError(f"{name}: line {row.line}: {row.cell(column)[:40]!r} is not a number")
    return value


def degrees(row: Row, column: int | None, name: str, limit: int) -> float:
    """Decimal degrees, or degrees, minutes and seconds, with a sign or a compass letter."""
    text = row.cell(column).upper()
    value = as_number(text)
    if value is None and re.fullmatch(r"[-+NSEW]?[\d\s.,°º'\"\u2032\u2033:]+[NSEW]?", text):
        parts = [as_number(part) or 0.0 for part in re.findall(r"[\d.,]+", text)]
        if 1 <= len(parts) <= 3 and all(part < 60 for part in parts[1:]):
            value = sum(part / 60**i for i, part in enumerate(parts)) * (-1 if re.search("[-SW]", text) else 1)
    if value is None or abs(value) > limit:
        raise AvngError(f"{name}: line {row.line}: {row.cell(column)[:40]!r} is not an angle within {limit} degrees")
    return value - 360 if value > 180 else value
