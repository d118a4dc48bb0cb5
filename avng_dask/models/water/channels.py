"""Narrow bands are pooled into a few dozen channels, which hold all that water's smooth spectra can tell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.models.water.optics import Constants, constants

WINDOW_NM = (400, 900)

# Finest over chlorophyll's red band and the rise of water's absorption.
_EDGES_NM = (*range(400, 655, 15), *range(655, 755, 10), 755, 772, 790, 810, 830, 850, 875)
_OXYGEN_NM = (756, 771)  # corrections leave a spike here
_WIDEST_NM = 12.0  # widths that were guessed from the spacing of a few narrow bands are far too great


class Channels(NamedTuple):
    of_band: np.ndarray
    """The channel that each band goes to, or -1."""

    @classmethod
    def of(cls, bands: Bands) -> Channels:
        used = usable(bands)
        of_band = np.full(len(used), -1)
        of_band[used] = np.unique(np.digitize(bands.wavelength[used], _EDGES_NM), return_inverse=True)[1]
        return cls(of_band)

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """From (band, ...) to (channel, ...)."""
        used = np.flatnonzero(self.of_band >= 0)
        counts = np.bincount(self.of_band[used])
        total = np.zeros((len(counts), *values.shape[1:]), np.float32)
        for band in used:  # in order, so that the number of pixels cannot change a sum
            total[self.of_band[band]] += values[band]
        return total / counts.astype(np.float32).reshape(-1, *(1,) * (values.ndim - 1))

    def constants(self, bands: Bands) -> Constants:
        fine = constants()
        narrow = Bands.of(bands.wavelength, bands.fwhm.clip(2, _WIDEST_NM))

        def seen(spectra: np.ndarray) -> np.ndarray:
            by_band = np.moveaxis(narrow.convolve(fine.wavelength, spectra), -1, 0)
            return np.moveaxis(self.pooled(by_band), 0, -1)

        return Constants(*map(seen, fine))


def usable(bands: Bands) -> np.ndarray:
    nm = bands.wavelength
    in_oxygen = (nm > _OXYGEN_NM[0]) & (nm < _OXYGEN_NM[1])
    return bands.valid & (nm >= WINDOW_NM[0]) & (nm <= WINDOW_NM[1]) & ~in_oxygen
