"""Spectral polishing (science report, chapter 4): one gain a band, from the scene's smooth, bare pixels."""

from __future__ import annotations

import numpy as np

from avng_dask.bands import Bands, in_windows
from avng_dask.retrieval.pixels import normalised_difference

MIN_PIXELS = 2
_MAX_ROUGHNESS = 0.02
_MINERAL_WINDOWS_NM = ((1640, 1780), (2090, 2400))
_BEND, _MINERAL_BEND = 0.002, 0.03  # typical third difference of a ground's log reflectance, at 5 nm


def artefact_size(wavelength: np.ndarray, gas_depth: np.ndarray) -> np.ndarray:
    """How large an error in log reflectance is to be expected: from gases, and from solar lines in the blue."""
    nearby = np.convolve(np.pad(np.minimum(gas_depth, 4), 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
    return 0.002 + 0.06 * nearby + 0.012 * np.exp(-(wavelength - 380) / 120)


def _artefact_operator(wavelength: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Maps a log spectrum to its likeliest artefact, if the ground is smooth and artefacts are not (a Wiener filter).

    The ground may bend freely where minerals and plastics absorb, so their features stay.
    """
    spacing = float(np.median(np.diff(wavelength)))
    third = np.diff(np.eye(len(wavelength)), 3, axis=0)
    unbroken = wavelength[3:] - wavelength[:-3] < 6 * spacing
    bend = np.where(in_windows(wavelength[1:-2], _MINERAL_WINDOWS_NM), _MINERAL_BEND, _BEND) * (spacing / 5) ** 3
    rough = third[unbroken] / bend[unbroken, None]
    weight = np.diag(size**-2)
    return np.eye(len(wavelength)) - np.linalg.solve(weight + rough.T @ rough, weight)


def polishing_gain(bands: Bands, gas_depth: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, int]:
    """Gains from reflectance `spectra` (pixel, band), and the count of reference pixels; 0 if it stands down."""
    gain = np.ones(len(bands.wavelength))
    order = np.argsort(bands.wavelength)
    used = order[bands.good[order]]
    red, near, swir, far = (spectra[:, bands.nearest(nm)] for nm in (660, 865, 1650, 2130))
    bare = (normalised_difference(near, red) < 0.35) & (near > 0.06) & (near < 0.9) & (swir > 0.8 * near) & (far > 0.05)
    bare &= (spectra[:, used] > 0.003).all(axis=1)
    if bare.sum() < MIN_PIXELS:
        return gain, 0
    size = artefact_size(bands.wavelength[used], gas_depth[used])
    artefacts = np.log(spectra[bare][:, used]) @ _artefact_operator(bands.wavelength[used], size).T
    roughness = np.sqrt(np.mean(artefacts[:, size < 0.01] ** 2, axis=1))
    smoothest = np.argsort(roughness, kind="stable")[: max(len(roughness) // 2, 5)]
    smoothest = smoothest[roughness[smoothest] < _MAX_ROUGHNESS]
    if len(smoothest) < MIN_PIXELS:
        return gain, 0
    gain[used] = np.exp(-np.median(artefacts[smoothest], axis=0).clip(-3 * size, 3 * size))
    return gain, len(smoothest)
