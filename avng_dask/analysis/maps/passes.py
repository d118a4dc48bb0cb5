"""Passes over a whole cube that gather what a fit needs. Each adds its windows up in their order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps.inputs import Reading, Unpacker
from avng_dask.analysis.moments import Moments, Projection, neighbour_differences
from avng_dask.analysis.unmix_models import Extremes
from avng_dask.engine.runner import Arrays, Runner
from avng_dask.errors import AvngError
from avng_dask.raster.frame import Frame, Window

_MOST_FOR_MOMENTS = 1_000_000  # pixels: thousands for each band, and more would change no figure
_MOST_SAMPLED = 30_000


class Statistics(NamedTuple):
    signal: Moments
    noise: Moments

    def joined(self, other: Statistics) -> Statistics:
        return Statistics(self.signal.joined(other.signal), self.noise.joined(other.noise))


@dataclass(frozen=True)
class _Moments:
    unpack: Unpacker
    row_step: int
    with_noise: bool

    def __call__(self, window: Window, read: Arrays) -> Statistics:
        spectra = self.unpack(read)
        usable, image = spectra.usable.reshape(window.shape), spectra.values.reshape(-1, *window.shape)
        is_counted = (window.places[0] % self.row_step == 0) & usable
        differences = neighbour_differences(image, usable, is_counted) if self.with_noise else image[:, 0, :0]
        return Statistics(Moments.of(image[:, is_counted]), Moments.of(differences))


def _too_few(reading: Reading, pixels: int, fewest: int) -> AvngError:
    return AvngError(f"{reading.cube.name}: has {pixels} usable pixels, and this needs at least {fewest}")


def gather_statistics(reading: Reading, runner: Runner, fewest: int, *, with_noise: bool = False) -> Statistics:
    frame = reading.cube.frame
    work = _Moments(reading.unpack, math.ceil(frame.lines * frame.samples / _MOST_FOR_MOMENTS), with_noise)
    found = reduce(Statistics.joined, runner.each("statistics", frame.windows(), reading.pieces, work))
    if (pixels := (found.noise if with_noise else found.signal).pixels) < fewest:
        raise _too_few(reading, pixels, fewest)
    return found


@dataclass(frozen=True)
class _Lattice:
    unpack: Unpacker
    frame: Frame

    def __call__(self, window: Window, read: Arrays) -> np.ndarray:
        spectra, is_sampled = self.unpack(read), np.zeros(window.shape, bool)
        stride = math.ceil(math.sqrt(self.frame.lines * self.frame.samples / _MOST_SAMPLED))
        is_sampled[self.frame.lattice(window, stride)] = True
        return spectra.values[:, spectra.usable & is_sampled.ravel()]


def sample_lattice(reading: Reading, runner: Runner, fewest: int) -> np.ndarray:
    """(band, pixel), evenly over the cube."""
    frame = reading.cube.frame
    values = np.hstack(list(runner.each("sample", frame.windows(), reading.pieces, _Lattice(reading.unpack, frame))))
    if values.shape[1] < fewest:
        raise _too_few(reading, values.shape[1], fewest)
    return values


@dataclass(frozen=True)
class _Extremes:
    unpack: Unpacker
    samples: int
    space: Projection

    def __call__(self, window: Window, read: Arrays) -> Extremes | None:
        spectra, (rows, columns) = self.unpack(read), window.places
        usable, places = spectra.usable, (rows * self.samples + columns).ravel()
        return Extremes.of(spectra.of(usable), places[usable], self.space) if usable.any() else None


def gather_extremes(reading: Reading, runner: Runner, space: Projection) -> Extremes:
    frame = reading.cube.frame
    found = runner.each("purity", frame.windows(), reading.pieces, _Extremes(reading.unpack, frame.samples, space))
    return reduce(Extremes.joined, filter(None, found))
