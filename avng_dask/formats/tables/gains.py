"""The gains file: a CSV of wavelength (nm), gain and its uncertainty. Radiance is multiplied by the gain."""

from __future__ import annotations

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import key
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.spectra import Relevance, TableSpectrum, table_spectra
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.storage.location import Location

_MAX_OFFSET_NM = 2.0
_MAX_UNCERTAINTY = 0.5


def gains_bytes(columns: dict[str, np.ndarray]) -> bytes:
    """A CSV with a column for each title, with a row for each band."""
    rows = ([f"{value:.6g}" for value in row] for row in zip(*columns.values(), strict=True))
    return table_bytes(list(columns), rows, keep_numbers=True)


def _gain_column(file: Location) -> TableSpectrum:
    columns = table_spectra(next(Source(file).sheets()))
    titled = [column for column in columns if key(column.title) == "gain"]
    found = titled or [column for column in columns if column.relevance is not Relevance.ANCILLARY]
    # Gains lie near 1, as a white panel does, so an untitled uncertainty beside them is known by its size alone.
    if len(found) == 2 and found[1].title == "column 3" and not (found[1].values > _MAX_UNCERTAINTY).any():
        return found[0]
    if len(found) != 1:
        raise AvngError(f"{file}: cannot tell which column holds the values; title it 'gain'")
    return found[0]


def read_gains(file: Location, wavelength: np.ndarray) -> np.ndarray:
    """The gain (band,) for each band centre in `wavelength` (nm), from the file's nearest row."""
    column = _gain_column(file)
    listed, gains = column.wavelength, column.values
    nearest = abs(listed - wavelength[:, None]).argmin(axis=1)
    if (offset := abs(listed[nearest] - wavelength)).max() > _MAX_OFFSET_NM:
        raise AvngError(f"{file}: has no gain for the band at {wavelength[offset.argmax()]:g} nm")
    if not ((gains > 0.1) & (gains < 10)).all():
        raise AvngError(f"{file}: every gain must lie between 0.1 and 10")
    return gains[nearest]
