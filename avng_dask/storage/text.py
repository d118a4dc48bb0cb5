"""Files that are read whole, within a limit, and the one place where bytes become text, whatever saved them."""

from __future__ import annotations

import codecs
import logging
import re
import tomllib
from typing import Any

from avng_dask.errors import AvngError
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

HEADER_BYTES = 2**20
"""The limit for a header, or another small text that describes a cube."""

FIELD_FILE_BYTES = 500 * 10**6
"""The limit for any other file that is read whole: field data, a table, a library or shapes."""

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")  # as in a log of a serial console
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_LOOKALIKES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


def _unmarked_utf16(head: bytes) -> str | None:
    """Its zeros fall on every other byte, unlike the runs of them that pad an instrument's header."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) / 3:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def decode(data: bytes, name: str = "") -> str:
    """Text with plain newlines. Bytes that are not Unicode are read as Windows-1252; give `name` to warn of it."""
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data[:200])
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "utf-8", errors="replace")
        broken = text.count("\ufffd")
        if encoding is None and sum(letter > "\x7f" for letter in text) - broken <= 2 * broken:  # not just a stray byte
            text = data.decode("cp1252", errors="replace")
        if name:
            log.warning("%s: is not Unicode, so letters in names may be wrong; save it as UTF-8", name)
    text = _TERMINAL_CODES.sub("", text)
    return text.translate(_LOOKALIKES).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_limited(file: Location, limit: int) -> bytes:
    """The file's bytes. Raises, before reading, if it is absent or has more than `limit` of them."""
    entry = file.entry()
    if entry is None:
        raise AvngError(f"{file}: no such file")
    if entry.size > limit:
        raise AvngError(f"{file}: {entry.size:,} bytes is over the limit of {limit:,} for this kind of file")
    return file.read()


def read_text(file: Location, limit: int) -> str:
    return decode(read_limited(file, limit))


def read_toml(file: Location) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(file, HEADER_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise AvngError(f"{file}: not valid TOML: {error}") from None
    except RecursionError:
        raise AvngError(f"{file}: is nested too deeply to be read") from None
