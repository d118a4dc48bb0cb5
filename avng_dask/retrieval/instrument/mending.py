"""Undoes the instrument's stripes, faulty elements and smile in a block of radiance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from avng_dask.kernels.buffers import scratch
from avng_dask.nodata import has_data
from avng_dask.retrieval.instrument.elements import DARK_SIGMAS
from avng_dask.retrieval.instrument_model import Faults, Instrument, Noise
from avng_dask.retrieval.rows import Rows

_REACH_COLUMNS = 16


def mended(rows: Rows, instrument: Instrument) -> Rows:
    """With the radiance that a sound instrument would have given, which this thread's next call overwrites."""
    if not instrument.changes_radiance:
        return rows
    radiance, detector = scratch("mended", rows.radiance.shape, np.float32), rows.block.detector_column
    if instrument.smile.gain is None:
        radiance[:] = rows.radiance  # L1 is written from the original, and a user's Dataset may hold it
    else:
        _remove_smile(rows.radiance, detector, instrument.smile.gain, radiance)
    mend_faults(radiance, detector, rows.valid, rows.info.bands.valid, instrument.faults, instrument.noise)
    return replace(rows, block=rows.block._replace(radiance=radiance))


def _remove_smile(radiance: np.ndarray, detector: np.ndarray, gain: np.ndarray, out: np.ndarray) -> None:
    last = gain.shape[1] - 1
    for y, columns in enumerate(detector):
        if y == 0 or (columns != detector[y - 1]).any():
            of_row = gain.take(np.where(columns < 0, last // 2, np.minimum(columns, last)), axis=1)
            of_row[:, columns < 0] = 1
        np.multiply(radiance[y], of_row, out=out[y])
        if not has_data(radiance[y].min()):  # fill must stay fill
            np.copyto(out[y], radiance[y], where=~has_data(radiance[y]))


def mend_faults(
    radiance: np.ndarray, detector: np.ndarray, valid: np.ndarray, valid_bands: np.ndarray, faults: Faults, noise: Noise
) -> None:
    """In place, in `radiance` (row, band, column). `detector` and `valid` are (row, column)."""
    for stripe in faults.stripes:
        y, x = np.nonzero(valid & (detector == stripe.column))
        spectra = radiance[y, :, x]
        radiance[y, :, x] = np.where(has_data(spectra), (spectra - stripe.offset) / stripe.gain, spectra)
    if len(faults.bands):
        _interpolate_elements(radiance, detector, valid, valid_bands, faults, noise)


def _nearest_sound_bands(is_sound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (column, band): the sound band at or below each, and at or above it. At an end, the one serves for both."""
    count = is_sound.shape[1]
    below = np.maximum.accumulate(np.where(is_sound, np.arange(count), -1), axis=1)
    above = np.minimum.accumulate(np.where(is_sound, np.arange(count), count)[:, ::-1], axis=1)[:, ::-1]
    return np.where(below < 0, above, below) % count, np.where(above == count, below, above) % count


def _interpolate_elements(
    radiance: np.ndarray, detector: np.ndarray, valid: np.ndarray, valid_bands: np.ndarray, faults: Faults, noise: Noise
) -> None:
    """Each takes the mean of the sound pixels on either side, as in chapter 35 of the science report.

    That is scaled by the pixel's ratio to them in its own nearest sound bands, so that it keeps its brightness.
    """
    columns, of_fault = np.unique(faults.columns, return_inverse=True)
    is_faulty = np.zeros((len(columns) + 1, len(valid_bands)), bool)  # the last entry is for all sound columns
    is_faulty[of_fault, faults.bands] = True
    entry = np.where(np.isin(detector, columns), np.searchsorted(columns, detector), -1)
    y, x = np.nonzero(valid & (entry >= 0))
    pixel, band = np.nonzero(is_faulty[entry[y, x]])
    y, x = y[pixel], x[pixel]
    below, above = (nearest[entry[y, x], band] for nearest in _nearest_sound_bands(~is_faulty & valid_bands))
    bands = np.array([below, band, above])

    total, sides = np.zeros(bands.shape), np.zeros(len(band))
    for direction in (-1, 1):
        wanting = np.arange(len(band))
        for step in range(1, _REACH_COLUMNS + 1):
            row, column = y[wanting], (x[wanting] + direction * step).clip(0, valid.shape[1] - 1)
            values = radiance[row, bands[:, wanting], column]
            is_sound = ~is_faulty[entry[row, column], bands[:, wanting]] & has_data(values)
            found = valid[row, column] & is_sound.all(axis=0)
            total[:, wanting[found]] += values[:, found]
            sides[wanting[found]] += 1
            if not len(wanting := wanting[~found]):
                break

    own, dark = radiance[y, bands, x], DARK_SIGMAS * np.sqrt(noise.read_variance)[bands]
    can_mend = (sides > 0) & has_data(own[::2]).all(axis=0)
    beside = np.maximum(total / np.maximum(sides, 1), 0) + dark
    lower, _, upper = (own + dark) / beside
    ratio = lower + (upper - lower) * (band - below) / np.maximum(above - below, 1)
    radiance[y[can_mend], band[can_mend], x[can_mend]] = (ratio * beside[1] - dark[1])[can_mend]
