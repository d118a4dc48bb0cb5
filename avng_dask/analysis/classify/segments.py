"""Classes by segment (science report, chapter 17): like neighbours form a segment, and its pixels vote on its class.

The segments are Felzenszwalb and Huttenlocher's (2004), and the vote is that of Tarabalka et al. (2010).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.classify.classifiers import NO_CLASS, Decision
from avng_dask.analysis.classify.labels import NOWHERE
from avng_dask.analysis.classify.learning import Fold
from avng_dask.analysis.maps.inputs import Reading, Unpacker
from avng_dask.analysis.multivariate import TINY, broad_bands
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Piece, constant_piece

HALO = 16
"""Pixels around a window that are segmented with it. Few segments are as long, so the windows' edges do not show."""

_BROAD_BANDS = 12
_SCALE, _SMOOTHING_PIXELS, _FEWEST_PIXELS = 3, 0.5, 10  # scikit-image divides the scale by 255
_DARKEST = 1e-3  # of the window's median: a logarithm of less would be noise
_FAR_FROM_ANY = 1e3


def segment(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A segment's number for each pixel, from spectra (band, pixel) and the mask (row, column) of those `usable`.

    Likeness is the root mean square difference of log reflectance in broad bands, so it needs no unit.
    """
    from skimage.segmentation import felzenszwalb

    broad = broad_bands(values, _BROAD_BANDS).T.reshape(*usable.shape, -1)
    least = max(_DARKEST * float(np.median(broad[usable])), TINY)
    features = np.log(np.maximum(broad, least)) / np.sqrt(broad.shape[-1])
    features = _smoothed(features, usable)
    with warnings.catch_warnings(action="ignore"):  # of an image that has other than three channels
        numbers = felzenszwalb(features, _SCALE, sigma=0, min_size=_FEWEST_PIXELS, channel_axis=-1)
    return numbers.ravel()


def _smoothed(features: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Among the usable pixels alone. The others are set far apart, so that no segment grows across them."""
    from scipy.ndimage import gaussian_filter

    sigma, weight = (_SMOOTHING_PIXELS, _SMOOTHING_PIXELS, 0), usable[..., None].astype(float)
    total, weights = gaussian_filter(np.where(weight, features, 0), sigma), gaussian_filter(weight, sigma)
    return np.where(weight, total / np.where(weight, weights, 1), _FAR_FROM_ANY)


def vote(decided: Decision, segments: np.ndarray) -> Decision:
    """Each pixel gets its segment's commonest class, and the segment's mean margin for it, less that against it."""
    _, member = np.unique(segments, return_inverse=True)
    width = max(int(decided.labels.max()) - NO_CLASS + 1, 1)
    pairs, counts = np.unique(member * width + decided.labels - NO_CLASS, return_counts=True)
    by_segment_then_count = np.lexsort((-counts, pairs // width))
    _, first = np.unique(pairs[by_segment_then_count] // width, return_index=True)
    labels = (pairs[by_segment_then_count[first]] % width + NO_CLASS)[member]
    signed = np.where(decided.labels == labels, decided.margin, -abs(decided.margin))
    return Decision(labels, (np.bincount(member, signed) / np.bincount(member))[member])


class _Tested(NamedTuple):
    """The samples of one fold that lie in one window."""

    numbers: np.ndarray
    """Among the fold's own."""
    pixels: np.ndarray
    """Counted row by row through the window with its halo."""


@dataclass(frozen=True)
class _VoteOnSamples:
    frame: Frame
    unpack: Unpacker
    segmented_bands: np.ndarray
    deciders: Sequence[Callable[[np.ndarray], Decision]]

    def __call__(self, window: Window, read: Arrays) -> list[tuple[np.ndarray, Decision] | None]:
        spectra, found = self.unpack(read), list[tuple[np.ndarray, Decision] | None]()
        usable = spectra.usable
        segments = segment(spectra.values[self.segmented_bands], usable.reshape(self.frame.around(window, HALO).shape))
        for decide, (numbers, pixels) in zip(self.deciders, read["tested"], strict=True):
            voters = np.flatnonzero(usable & np.isin(segments, segments[pixels]))
            if not len(numbers):
                found.append(None)
                continue
            voted, at = vote(decide(spectra.values[:, voters]), segments[voters]), voters.searchsorted(pixels)
            found.append((numbers, Decision(voted.labels[at], voted.margin[at])))
        return found


def by_segments(
    folds: Sequence[Fold], pixels: np.ndarray, reading: Reading, segmented_bands: np.ndarray, runner: Runner
) -> list[Fold]:
    """The folds with the classes that their samples' segments would get, as in the map. It takes a pass over the cube.

    `pixels` (sample,) are counted row by row. A library's spectrum is in no segment, and keeps its own class.
    """
    frame = reading.cube.frame
    rows, columns = np.divmod(pixels, frame.samples)

    def tested_in(window: Window) -> list[_Tested]:
        is_inside = (pixels != NOWHERE) & window.holds(rows, columns)
        wide = frame.around(window, HALO)
        within = (rows - wide.rows.start) * wide.shape[1] + columns - wide.columns.start
        return [_Tested(at := np.flatnonzero(is_inside[fold.tested]), within[fold.tested[at]]) for fold in folds]

    def pieces(window: Window) -> dict[str, Piece]:
        return reading.pieces(frame.around(window, HALO)) | {"tested": constant_piece(tested_in(window))}

    windows = [window for window in frame.windows() if window.holds(rows, columns).any()]
    work = _VoteOnSamples(frame, reading.unpack, segmented_bands, [fold.fitted.decide for fold in folds])
    decided = [Decision(fold.decided.labels.copy(), fold.decided.margin.astype(float)) for fold in folds]
    for found in runner.each("segments", windows, pieces, work):
        for whole, part in zip(decided, found, strict=True):
            if part:
                numbers, voted = part
                whole.labels[numbers], whole.margin[numbers] = voted
    return [fold._replace(decided=own) for fold, own in zip(folds, decided, strict=True)]
