"""Multiple endmember spectral mixture analysis (Roberts et al. 1998): the best few spectra of a library for each pixel.

A model is at most one spectrum of each class, and shade, which reflects nothing. Every model is tried.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.kernels.mesma import best_models

MOST_MODELS = 200_000
_WORTHWHILE_RMSE = 0.95
"""A model of more spectra is taken only if its misfit is under this share of the simpler one's."""
_EXACT_FIT = 1e-12  # of a pixel's energy: what float32 spectra leave unexplained
_WORST_CONDITION = 1e10  # of the members' products: beyond it they are copies of one another


class _Models(NamedTuple):
    """Those of one size."""

    members: np.ndarray
    """(model, member): indices into the library."""
    inverses: np.ndarray


class Chosen(NamedTuple):
    """Each is (class, pixel), but for the last."""

    amounts: np.ndarray
    spectrum: np.ndarray
    """Its number in the library, from 1; 0 where the class is not used."""
    residual: np.ndarray
    """(pixel,): the root mean square misfit."""


def check_model_count(classes: np.ndarray, most: int, source: object) -> None:
    """`classes` has each spectrum's, from 0."""
    by_size = np.zeros(most + 1)
    by_size[0] = 1
    for count in np.bincount(classes):
        by_size[1:] += count * by_size[:-1].copy()
    if (models := by_size[1:].sum()) > MOST_MODELS:
        raise AvngError(
            f"{source}: its spectra make {models:,.0f} models of up to {most}, which is over the limit of "
            f"{MOST_MODELS:,}; keep fewer spectra of each class, or give a smaller --endmembers"
        )


@dataclass(frozen=True)
class Mesma:
    spectra: np.ndarray
    """(spectrum, band)"""
    classes: np.ndarray
    """(spectrum,): from 0."""
    most: int
    """Of spectra in a model, besides shade."""

    @cached_property
    def _by_size(self) -> list[_Models]:
        gram, found = self.spectra @ self.spectra.T, []
        of_class = [np.flatnonzero(self.classes == each).tolist() for each in range(self.classes.max() + 1)]
        for size in range(1, min(self.most, len(of_class)) + 1):
            sets = itertools.combinations(of_class, size)
            members = np.array([model for chosen in sets for model in itertools.product(*chosen)], np.int64)
            grams = gram[members[:, :, None], members[:, None, :]]
            is_sound = np.linalg.cond(grams) < _WORST_CONDITION
            found.append(_Models(members[is_sound], np.ascontiguousarray(np.linalg.inv(grams[is_sound]))))
        return found

    def unmix(self, values: np.ndarray) -> Chosen:
        """`values` is (band, pixel). A pixel that no model fits with positive amounts has none of any class."""
        pixels = values.astype(float)  # the misfit is a small difference of large sums
        products, energy = np.ascontiguousarray((self.spectra @ pixels).T), np.einsum("bp,bp->p", pixels, pixels)
        amounts = np.zeros((self.classes.max() + 1, len(energy)))
        spectrum, misfit = np.zeros(amounts.shape, np.int32), energy.copy()
        for members, inverses in self._by_size:
            best, explained = np.full(len(energy), -1, np.int64), np.zeros(len(energy))
            best_models(products, members, inverses, best, explained)
            left = np.maximum(energy - explained, 0)
            is_better = (best >= 0) & (left < _WORTHWHILE_RMSE**2 * misfit) & (misfit > _EXACT_FIT * energy)
            taken, models = np.flatnonzero(is_better), best[is_better]
            amounts[:, taken], spectrum[:, taken], misfit[taken] = 0, 0, left[taken]
            places = self.classes[members[models]], taken[:, None]
            amounts[places] = np.einsum("pij,pj->pi", inverses[models], products[taken[:, None], members[models]])
            spectrum[places] = members[models] + 1
        return Chosen(amounts, spectrum, np.sqrt(misfit / len(values)))
