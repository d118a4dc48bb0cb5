"""A few whole rows of the line, by detector column, from which the instrument is measured."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from avng_dask.nodata import has_data
from avng_dask.retrieval.rows import Rows

_PROBED_PIXELS = 30_000  # 50 MB of AVIRIS-NG's spectra, however long the line
_LEAST_ROWS = 24


class ProbedRow(NamedTuple):
    """The pixels with data in one row."""

    radiance: np.ndarray
    """(band, pixel)"""
    columns: np.ndarray
    """Their detector columns, ascending and each once. Empty where those are not known."""


def probe_rows(rows: Rows) -> list[ProbedRow]:
    """This block's share of the line's probed rows."""
    wanted = max(_PROBED_PIXELS // rows.info.samples, _LEAST_ROWS)
    some, _ = rows.lattice(math.ceil(rows.info.lines / wanted))
    probed = []
    for radiance, valid, detector in zip(
        rows.radiance[some], rows.valid[some], rows.block.detector_column[some], strict=True
    ):
        located = np.flatnonzero(valid & (detector >= 0))
        columns, first = np.unique(detector[located], return_index=True)  # orthorectification repeats pixels
        if valid.any():
            pixels = located[first] if len(located) else np.flatnonzero(valid)
            probed.append(ProbedRow(radiance.take(pixels, axis=1), columns.astype(int)))
    return probed


class Probe(NamedTuple):
    """The probed rows as one cube."""

    radiance: np.ndarray
    """(row, band, column), and 0 where not `seen`, and in bands that hold no signal."""
    seen: np.ndarray
    """(row, column)"""
    columns: np.ndarray
    """The detector column of each. Empty where those are not known."""

    @classmethod
    def of(cls, rows: list[ProbedRow], valid_bands: np.ndarray) -> Probe:
        rows = [row for row in rows if len(row.columns)] or rows
        columns = np.unique(np.concatenate([row.columns for row in rows]))
        width = len(columns) or max(row.radiance.shape[1] for row in rows)
        radiance, seen = np.zeros((len(rows), len(valid_bands), width), np.float32), np.zeros((len(rows), width), bool)
        for y, row in enumerate(rows):
            count = row.radiance.shape[1]
            places = np.searchsorted(columns, row.columns) if 0 < len(row.columns) < width else slice(count)
            radiance[y][:, places], seen[y, places] = row.radiance, True
        radiance[:, ~valid_bands] = 0
        if not has_data(np.array([radiance.min(), radiance.max()])).all():
            missing = ~has_data(radiance)
            # An element that never has data is dead. Other gaps say nothing of the detector.
            is_dead = (missing | ~seen[:, None]).all(axis=0) & (seen.sum(axis=0) > 1)
            seen &= ~(missing & ~is_dead).any(axis=1)
            radiance[missing | ~seen[:, None]] = 0
        kept = seen.any(axis=0)
        if kept.all():
            return cls(radiance, seen, columns)
        return cls(radiance[..., kept], seen[:, kept], columns[kept] if len(columns) else columns)

    def mean(self, pixels: np.ndarray) -> np.ndarray:
        """(band, column): the mean along the track of the `pixels` (row, column); 0 where there are none."""
        weight = (pixels / np.maximum(pixels.sum(axis=0), 1)).astype(np.float32)
        return np.einsum("ybx,yx->bx", self.radiance, weight)

    def spectra(self, most: int) -> np.ndarray:
        """(band, pixel): at most so many of the pixels, evenly spread."""
        y, x = np.nonzero(self.seen)
        some = np.linspace(0, len(y) - 1, min(most, len(y))).astype(int)
        return np.ascontiguousarray(self.radiance[y[some], :, x[some]].T)
