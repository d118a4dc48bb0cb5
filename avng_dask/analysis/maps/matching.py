"""Brings a library or a saved model and a cube to the same bands."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.resampling import Grid
from avng_dask.analysis.maps.inputs import Input
from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.raster.cube import Cube, guessed_divisor

log = logging.getLogger(__name__)

ChosenBands = str | Sequence[float] | None
_LEAST_COVER, _FULL_COVER = 2 / 3, 0.9  # of the cube's bands: under one a library is refused, and under the other noted
_NEAR_NM = 15  # the edges of the good bands move by a band or two from line to line


class References(NamedTuple):
    cube_bands: np.ndarray
    """The cube's bands that every spectrum covers."""
    values: np.ndarray
    """(spectrum, band), in the cube's own quantity."""


def _span(wavelength: np.ndarray) -> str:
    return f"{np.floor(wavelength.min()):.0f}-{np.ceil(wavelength.max()):.0f}"


def on_cube(library: Library, source: Input, bands: ChosenBands) -> References:
    cube, wanted = source.cube, source.chosen_bands(bands)
    values, wavelength = library.on(cube.bands)[:, wanted], cube.bands.wavelength[wanted]
    is_known = np.isfinite(values)
    covered = is_known.all(axis=0)
    if covered.mean() < _FULL_COVER:
        poorest = is_known.sum(axis=1).argmin()
        culprit = f"{library.names[poorest][:60]!r} " if is_known.any(axis=0).sum() > covered.sum() else ""
        cause = f"{library.source}: {culprit}covers {is_known[poorest].sum()} of the {len(wanted)} bands of {cube.name}"
        if covered.mean() < _LEAST_COVER:
            advice = f"; to use those alone, give --bands {_span(wavelength[covered])}" if covered.sum() > 1 else ""
            raise AvngError(f"{cause} ({_span(wavelength)} nm){advice}")
        log.warning("%s; the others are left out", cause)
    values = values[:, covered]
    if library.is_scaled:
        values = values / (source.settings.scale or guessed_divisor(values, library.source))
    if library.quantity == "rrs" and cube.quantity == "reflectance":
        values = values * np.pi
    if (is_blank := ~values.any(axis=1)).any():
        raise AvngError(f"{library.source}: {library.names[is_blank.argmax()][:60]!r} is zero in every band used")
    return References(wanted[covered], values)


class Conversion(NamedTuple):
    """From some bands of a cube to a model's."""

    cube_bands: np.ndarray
    matrix: np.ndarray | None = None
    """(model's band, cube's band); None where they are the same."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values if self.matrix is None else self.matrix @ values

    @classmethod
    def of_weights(cls, matrix: np.ndarray) -> Conversion:
        """`matrix` has a column for every band of the cube."""
        index = np.flatnonzero(matrix.any(axis=0))
        is_same = len(index) == len(matrix) and np.array_equal(matrix[:, index], np.eye(len(index)))
        return cls(index, None if is_same else matrix[:, index].astype(np.float32))

    @classmethod
    def to_model(cls, bands: Bands, cube: Cube, model: object) -> Conversion:
        shares, least = Grid.of(cube.bands.wavelength, cube.bands.fwhm).to_bands(bands)
        shares = shares * cube.bands.valid
        for band in np.flatnonzero(shares.sum(axis=1) < least):
            if not cube.bands.covers(bands.wavelength[band], _NEAR_NM):
                raise AvngError(
                    f"{cube.name}: has no good band near {bands.wavelength[band]:.0f} nm, which {model} needs"
                )
            shares[band] = np.arange(shares.shape[1]) == cube.bands.nearest(bands.wavelength[band])
        return cls.of_weights(shares / shares.sum(axis=1, keepdims=True))
