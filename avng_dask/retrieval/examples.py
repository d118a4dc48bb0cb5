"""A few unlike spectra of a line, for its report."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.kernels import sightline as at
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.samples import SampledAir

_DIMMEST_LEAVES = 0.1  # at 865 nm; the NDVI of darker ground is noise


class Examples(NamedTuple):
    """Reflectances of (example, band)."""

    labels: list[str]
    surface: np.ndarray
    at_sensor: np.ndarray


def pick_examples(bands: Bands, air: SampledAir, spectra: np.ndarray) -> Examples:
    red, near = (spectra[:, bands.nearest(nm)] for nm in (660, 865))
    greenness = normalised_difference(near, red) * (near > _DIMMEST_LEAVES)
    known = np.flatnonzero(np.isfinite(red + near))
    quantiles = {"green": (greenness, 0.97), "middling": (near, 0.5), "bright": (red, 0.9), "dark": (near, 0.02)}
    chosen = {}
    for kind, (measure, quantile) in quantiles.items() if len(known) else ():
        ranked = known[np.argsort(measure[known], kind="stable")]
        chosen[int(ranked[round(quantile * (len(known) - 1))])] = kind
    index = np.array(list(chosen), int)
    at_sensor = air.radiance[0][:, index] * air.sight[0, at.TO_REFLECTANCE, index] / air.atmosphere.irradiance[:, None]
    labels = [f"{kind} (row {air.samples.rows[i]}, column {air.samples.columns[i]})" for i, kind in chosen.items()]
    return Examples(labels, spectra[index], at_sensor.T)
