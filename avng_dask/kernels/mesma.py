"""The best of many small mixture models, for each pixel."""

from __future__ import annotations

import numpy as np

from avng_dask.kernels.jit import kernel


@kernel
def best_models(
    products: np.ndarray, members: np.ndarray, inverses: np.ndarray, best: np.ndarray, explained: np.ndarray
) -> None:
    """Of the models whose amounts are all positive, puts in `best` the one that explains most of each pixel's energy.

    `products` (pixel, spectrum) are the pixels' with the library's spectra. `members` is (model, member).
    `inverses` (model, member, member) are of the members' products with each other. With no such model, `best` stays.
    """
    size = members.shape[1]
    for pixel in range(len(products)):
        own = products[pixel]
        for model in range(len(members)):
            energy = 0.0
            for row in range(size):
                amount = 0.0
                for column in range(size):
                    amount += inverses[model, row, column] * own[members[model, column]]
                if amount <= 0:
                    energy = 0.0
                    break
                energy += amount * own[members[model, row]]
            if energy > explained[pixel]:
                best[pixel], explained[pixel] = model, energy
