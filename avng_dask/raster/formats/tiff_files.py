"""Opens a GeoTIFF with GDAL, with the side files that amend it, on a disk or in any store."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import PurePosixPath
from typing import IO, Any
from xml.parsers import expat

from avng_dask.errors import AvngError
from avng_dask.storage.backend import in_parallel
from avng_dask.storage.location import Location
from avng_dask.storage.text import FIELD_FILE_BYTES, HEADER_BYTES, read_text

_METADATA, _MASK = ".aux.xml", ".msk"
# A user's own settings, such as the EMPTY_DIR that guides to COGs advise, must not hide the side files.
_GDAL_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE", "GDAL_PAM_ENABLED": "YES"}


def is_mask(side: Location) -> bool:
    return side.name.lower().endswith(_MASK)


def side_files(file: Location) -> tuple[Location, ...]:
    """The metadata, mask and world files of `file` that exist. Raises for a damaged one, which GDAL would pass over."""
    path = PurePosixPath(file.name)
    world = (f"{path.suffix[:2]}{path.suffix[-1:]}w", f"{path.suffix}w", ".wld")
    names = [file.name + ending for ending in (_METADATA, _MASK, _MASK.upper())]
    names += [path.stem + case(ending) for ending in world for case in (str.lower, str.upper)]
    sought = [file.parent / name for name in dict.fromkeys(names)]
    entries = in_parallel(Location.visible_entry, sought)
    found = tuple(side for side, entry in zip(sought, entries, strict=True) if entry)
    for side in found:
        if side.name.endswith(_METADATA):
            _check_xml(side)
        elif is_mask(side):
            with opened(side):
                pass
    return found


def _check_xml(file: Location) -> None:
    try:
        expat.ParserCreate().Parse(read_text(file, FIELD_FILE_BYTES), True)
    except expat.ExpatError as error:
        raise AvngError(f"{file}: not readable XML ({error}); mend or remove it") from None


def world_transform(sides: Sequence[Location]) -> tuple[float, ...] | None:
    """As `MapGrid.transform`, from the first world file, if any. GDAL fails to read one through a rasterio opener."""
    file = next((side for side in sides if not (is_mask(side) or side.name.endswith(_METADATA))), None)
    if file is None:
        return None
    with suppress(ValueError):
        a, d, b, e, x, y = map(float, read_text(file, HEADER_BYTES).replace(",", ".").split()[:6])
        if a * e != b * d and math.isfinite(a + d + b + e + x + y):
            return a, b, x - (a + b) / 2, d, e, y - (d + e) / 2  # it places the first pixel's centre
    raise AvngError(f"{file}: not a world file, which holds the six numbers of a map grid; mend or remove it")


class _Handle(io.RawIOBase):
    """GDAL's own position in a shared stream.

    An exception cannot pass through GDAL, and would only be printed. So it joins `failures`, and the file seems to end.
    """

    def __init__(self, stream: IO[bytes], failures: list[BaseException]) -> None:
        self._stream, self._failures, self._position = stream, failures, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            offset += self._stream.seek(0, whence)
        self._position = offset + (self._position if whence == io.SEEK_CUR else 0)
        return self._position

    def read(self, size: int = -1) -> bytes:
        if self._failures:
            return b""
        try:
            self._stream.seek(self._position)
            data = self._stream.read(size)
        except (OSError, AvngError, KeyboardInterrupt) as failure:
            self._failures.append(failure)
            return b""
        self._position += len(data)
        return data


@contextmanager
def _served(files: Sequence[Location]) -> Iterator[Any]:
    """A rasterio opener of these remote files by name. Its end raises the store's error, whatever GDAL made of that."""
    failures: list[BaseException] = []
    with ExitStack() as stack:
        streams = {file.name: stack.enter_context(file.open()) for file in files}

        def opener(path: str, mode: str = "rb") -> _Handle:
            if path not in streams:  # one of GDAL's guesses
                raise FileNotFoundError(path)
            return _Handle(streams[path], failures)

        try:
            yield opener
        finally:
            if failures:
                raise failures[0] from None


@contextmanager
def opened(file: Location, sides: Sequence[Location] = ()) -> Iterator[Any]:
    """The file as a rasterio dataset. In a store, GDAL is shown `sides` alone; on a disk it finds them all itself."""
    import rasterio

    try:
        with ExitStack() as stack:
            stack.enter_context(rasterio.Env(**_GDAL_SETTINGS))
            opener = None if file.is_local else stack.enter_context(_served([file, *sides]))
            with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
                tiff = rasterio.open(file.name if opener else file.url, driver="GTiff", opener=opener)
            yield stack.enter_context(tiff)
    except rasterio.errors.RasterioIOError:
        raise AvngError(f"{file}: not a readable GeoTIFF; is it cut off?") from None
