"""Real reflectance spectra from the test data, for scoring. The surface prior has seen none of them."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands, in_windows
from avng_dask.formats.field.spectra import read_bare_spectrum
from avng_dask.storage.location import Location

_FIELD_FILES = {
    "lawn": "pasadena/field/BeckmanLawn.txt",
    "turf": "pasadena/field/AstroGreenBaseball.txt",
    "arena": "pasadena/field/Horse_Trial2.txt",
    "leaf": "awkward/field/svc.sig",
    "grass": "awkward/field/spectral-evolution.sed",
    "loam": "awkward/field/ecostress.txt",
}
_NOISY_IN_THE_FIELD_NM = ((1340, 1450), (1790, 1970), (2400, 3000))
_FIELD_SOIL_BRIGHTNESS = 0.7  # laboratory soils are dry and sieved
_CANOPY_BRIGHTNESS = 0.8  # a canopy shades itself


class Spectrum(NamedTuple):
    wavelength: np.ndarray
    values: np.ndarray

    def at(self, bands: Bands) -> np.ndarray:
        """Gaps are bridged, since a scene needs some value in every band."""
        known = np.isfinite(self.values) & ~in_windows(self.wavelength, _NOISY_IN_THE_FIELD_NM)
        order, fine = np.argsort(self.wavelength[known]), np.arange(330.0, 2560)
        return bands.convolve(fine, np.interp(fine, self.wavelength[known][order], self.values[known][order])).clip(
            0, 1
        )


@cache
def read_surfaces(data: Path) -> dict[str, Spectrum]:
    spectra = {}
    for name, file in _FIELD_FILES.items():
        found = read_bare_spectrum(Location.of(data / file))
        spectra[name] = Spectrum(np.array(found.wavelength), np.array(found.values))
    with np.load(data / "analysis/soils.npz") as soils:
        for number, values in enumerate(soils["reflectance"]):
            spectra[f"soil {number}"] = Spectrum(soils["wavelength"], _FIELD_SOIL_BRIGHTNESS * values)
    with np.load(data / "analysis/leaves.npz") as leaves:
        for number, values in enumerate(leaves["reflectance"]):
            spectra[f"leaf {number}"] = Spectrum(leaves["wavelength"], _CANOPY_BRIGHTNESS * values)
    return spectra


COVERS = {
    "Pasadena": ("lawn", "turf", "arena"),
    "farmland": ("lawn", "leaf", "grass", "arena", "soil 21", "soil 177"),
    "turf and sand": ("turf", "arena"),
    "red soils": ("turf", "arena", "loam", "soil 64", "soil 255"),
    # The others were in view while the method was chosen. Look at this one only to score a finished method.
    "held back": ("leaf 20", "leaf 150", "leaf 240", "soil 100", "soil 300", "soil 350"),
}
