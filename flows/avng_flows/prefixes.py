"""Where a line lies in the inbox, as one text that passes unharmed through a trigger's template."""

from __future__ import annotations

from urllib.parse import quote, unquote

from avng_dask.campaign.inbox import EVERYTHING, is_plain
from avng_dask.errors import AvngError


def pack_prefixes(prefixes: list[str]) -> str:
    return " ".join(map(quote, prefixes))


def unpack_prefixes(text: str) -> list[str]:
    prefixes = [unquote(word) for word in text.split()]
    if not all(map(is_plain, prefixes)):
        raise AvngError(f"{text[:60]!r} does not name prefixes within the inbox")
    return prefixes or [EVERYTHING]
