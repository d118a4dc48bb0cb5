"""One set of bands for lines whose calibrations differ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError

# In widths of the band.
_SAME, _NEAR, _WIDEST_GAP = 0.01, 0.2, 1.6
_WIDTH_RATIO = 1.4
_LEAST_SHARED = 0.8  # of either line's good bands


class BandMatch(NamedTuple):
    """For each band of the mosaic: two of a line's, and the share of the second. It is NaN where the line has none."""

    band: np.ndarray
    beyond: np.ndarray
    share: np.ndarray
    good: np.ndarray

    @property
    def is_plain(self) -> bool:
        return bool((self.share == 0).all())


def _match(wanted: Bands, own: Bands) -> BandMatch:
    """Linear between neighbours that overlap. Otherwise, and beside a bad band, the nearest if it is close."""
    above = own.wavelength.searchsorted(wanted.wavelength).clip(max=len(own.wavelength) - 1)
    below = (above - 1).clip(min=0)
    gap = own.wavelength[above] - own.wavelength[below]
    share = (wanted.wavelength - own.wavelength[below]) / np.where(gap > 0, gap, np.nan)
    nearest = np.where(share > 0.5, above, below)
    distance = abs(own.wavelength[nearest] - wanted.wavelength) / wanted.fwhm
    both_good = own.valid[below] & own.valid[above]
    stands_in = (distance <= _SAME) | ((distance <= _NEAR) & own.valid[nearest] & ~both_good)
    between = (share >= 0) & (share <= 1) & (gap <= _WIDEST_GAP * wanted.fwhm) & ~stands_in
    alone = ~between & (distance <= _NEAR)
    return BandMatch(
        np.where(between, below, nearest),
        np.where(between, above, nearest),
        np.select([between, alone], [share, 0], np.nan).astype(np.float32),
        np.where(between, both_good, alone & own.valid[nearest]),
    )


def _is_covered(wanted: Bands, own: Bands) -> bool:
    match = _match(wanted, own)
    ratio = own.fwhm[match.band] / wanted.fwhm
    alike = np.isfinite(match.share) & (ratio < _WIDTH_RATIO) & (ratio > 1 / _WIDTH_RATIO)
    return bool(alike[wanted.valid].mean() >= _LEAST_SHARED)


def _described(bands: Bands) -> str:
    span = f"{bands.wavelength[0]:.0f} to {bands.wavelength[-1]:.0f} nm"
    return f"{len(bands.wavelength)} from {span}, {np.median(bands.fwhm):.3g} nm wide"


def common_bands(every: Sequence[Bands], names: Sequence[str]) -> tuple[Bands, list[BandMatch]]:
    """The first line's, and good where every line is."""
    first = every[0]
    for own, name in zip(every, names, strict=True):
        if not (_is_covered(first, own) and _is_covered(own, first)):
            raise AvngError(
                f"{name}: its bands ({_described(own)}) are not those of {names[0]} ({_described(first)}); "
                "bring them to one sensor with `avng transform`"
            )
    matches = [_match(first, own) for own in every]
    good = np.all([match.good for match in matches], axis=0)
    if not good.any():
        raise AvngError(f"{names[0]}: none of its bands is good in every line")
    return Bands(first.wavelength, first.fwhm, good), matches
