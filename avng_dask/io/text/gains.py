"""The gains file: a CSV of wavelength (nm), gain and its uncertainty. Radiance is multiplied by the gain."""

from __future__ import annotations

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.io.location import Location
from avng_dask.io.text.decoding import read_text
from avng_dask.io.text.spectra import spectrum_table
from avng_dask.io.text.tables import split_rows

_MAX_OFFSET_NM = 2.0


def write_gains(file: Location, columns: dict[str, np.ndarray]) -> None:
    rows = (",".join(f"{value:.6g}" for value in row) for row in zip(*columns.values(), strict=True))
    file.write("\n".join([",".join(columns), *rows]) + "\n")


def read_gains(file: Location, wavelength: np.ndarray) -> np.ndarray:
    listed, gains, _, _ = spectrum_table(split_rows(read_text(file, 10**7), str(file)), str(file), "gain")
    nearest = abs(listed - wavelength[:, None]).argmin(axis=1)
    if (offset := abs(listed[nearest] - wavelength)).max() > _MAX_OFFSET_NM:
        raise AvngError(f"{file}: has no gain for the band at {wavelength[offset.argmax()]:g} nm")
    if not ((gains > 0.1) & (gains < 10)).all():
        raise AvngError(f"{file}: every gain must lie between 0.1 and 10")
    return gains[nearest]
