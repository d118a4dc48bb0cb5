"""Comparing the names that people give to classes, spectra and fields."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable


def folded(name: str) -> str:
    """A key that is equal for names that differ only by case, or by how their accents are encoded.

    macOS writes an accented letter as two code points and Windows as one, and the two look the same. The accent itself
    counts, as it does in the languages that have it.
    """
    # Unicode's canonical caseless match, since folding the case can undo a normal form.
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold())


def spelt_as_first(names: Iterable[str]) -> list[str]:
    """Each name as the first one that it is `folded` alike with is spelt, so that they count as one."""
    first: dict[str, str] = {}
    return [first.setdefault(folded(name), name) for name in names]
