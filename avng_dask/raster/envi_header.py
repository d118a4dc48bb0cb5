"""Parses and formats the text of an ENVI header."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.storage.text import HEADER_BYTES, decode

ENVI_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_FREE_TEXT = ("description", "coordinate system string")
# A repeat of one of these with another value leaves the meaning of the bytes in doubt.
_DECISIVE = {"samples", "lines", "bands", "header offset", "data type", "interleave", "byte order", "wavelength"}
_DECISIVE |= {"fwhm", "map info", "data gain values", "data offset values", "data ignore value"}
_DECISIVE |= {"data reflectance gain values", "data reflectance offset values", "reflectance scale factor"}
_NUMBERS = re.compile(r"[-+\d.eE,\s]*")


def _is_closed(key: str, line: str) -> bool:
    """Whether the list ends on this line. A name may hold braces of its own."""
    is_in_name = key.endswith("names") and line.endswith(",") and line.count("{") == line.count("}")
    return "}" in line and not is_in_name


def _without_comments(key: str, lines: list[str], *, is_list: bool) -> str:
    """ENVI's comments are whole lines. People also put them after values, but in a list of text `;` is a letter."""
    if key in _FREE_TEXT:
        return " ".join(lines)
    bare = " ".join(line.split(";")[0] for line in lines)
    if not key.endswith("names") and (not is_list or key == "map info" or _NUMBERS.fullmatch(bare)):
        return bare
    return " ".join(re.sub(r"(^|,)\s*;.*", r"\1", line) for line in lines)  # no entry starts with one


@dataclass(frozen=True)
class Header:
    """Values by lower-case key, without their braces. An empty value counts as absent."""

    name: str
    fields: dict[str, str]

    @classmethod
    def parse(cls, data: bytes, name: str) -> Header:
        if len(data) > HEADER_BYTES:
            raise AvngError(f"{name}: a header may hold at most {HEADER_BYTES:,} bytes")
        lines = (line.strip() for line in decode(data).split("\n"))
        lines = (line for line in lines if line and not line.startswith(";"))
        if not next(lines, "").upper().startswith("ENVI"):
            raise AvngError(f"{name}: not an ENVI header: it does not start with 'ENVI'")
        fields: dict[str, str] = {}
        key = ""
        for line in lines:
            if line.startswith("{") and key and key not in fields:
                value = line
            elif "=" in line:
                key, value = (part.strip() for part in line.split("=", 1))
                key = " ".join(key.lower().replace("_", " ").split())
            else:
                continue
            if value.startswith("{"):
                parts = [value[1:]]
                while not _is_closed(key, parts[-1]):
                    if (following := next(lines, None)) is None:
                        raise AvngError(f"{name}: the brace after '{key[:40]}' is never closed; is the header cut off?")
                    parts.append(following)
                parts[-1] = parts[-1].rsplit("}", 1)[0]
            else:
                parts = [value]
            value = _without_comments(key, parts, is_list=value.startswith("{")).strip()
            if value and fields.setdefault(key, value) != value and key in _DECISIVE:
                raise AvngError(f"{name}: '{key}' is given twice, with different values")
        return cls(name, fields)

    def error(self, cause: str) -> AvngError:
        return AvngError(f"{self.name}: {cause}")

    def items(self, key: str) -> list[str]:
        """The entries of a list; none if `key` is absent."""
        value = self.fields.get(key, "").rstrip(", ")
        return [item.strip() for item in value.split(",")] if value else []

    def number(self, key: str, text: str) -> float:
        """`text`, which was found under `key`, as a number."""
        try:
            return float(text)
        except ValueError:
            raise self.error(f"'{key}' holds {text[:30]!r}, which is not a number") from None

    def integer(self, key: str, default: int | None = None) -> int:
        """A count or a code. Without a `default`, `key` must be there."""
        if key not in self.fields:
            if default is None:
                raise self.error(f"'{key}' is missing")
            return default
        value = self.number(key, self.fields[key])
        if not math.isfinite(value) or value != int(value) or value < 0:
            raise self.error(f"'{key}' must be a whole number, not {self.fields[key][:30]!r}")
        return int(value)

    def per_band(self, key: str) -> np.ndarray | None:
        """A finite number for each band; None if `key` is absent."""
        if key not in self.fields:
            return None
        values = np.array([self.number(key, text) for text in re.findall(r"[^,\s]+", self.fields[key])])
        if len(values) != self.integer("bands"):
            raise self.error(f"'{key}' has {len(values)} values for {self.integer('bands')} bands")
        if not np.isfinite(values).all():
            raise self.error(f"'{key}' holds a value that is not finite")
        return values


def format_header(shape: tuple[int, ...], dtype: Any, interleave: str, fields: dict[str, Any]) -> str:
    """The header of a little-endian cube whose `shape` is (lines, bands, samples). Lists and arrays go in braces."""
    code = next(code for code, name in ENVI_TYPES.items() if np.dtype(name) == np.dtype(dtype))
    layout = dict(zip(("lines", "bands", "samples"), shape, strict=True)) | {"header offset": 0}
    storage = {"file type": "ENVI Standard", "data type": code, "interleave": interleave, "byte order": 0}

    def text(value: Any) -> str:
        return "{" + ", ".join(map(str, value)) + "}" if isinstance(value, list | np.ndarray) else str(value)

    return "ENVI\n" + "".join(f"{key} = {text(value)}\n" for key, value in (layout | storage | fields).items())
