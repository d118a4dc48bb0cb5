"""Makes avng_dask/retrieval/data/ground_prior.npz: a Gaussian mixture of the reflectance of any surface.

    pip install scikit-learn xleaf && pip download --no-deps earthlib==1.1.0 -d WHEELS
    python -m tools.derive_prior WHEELS

It learns from the earthlib library and from modelled canopies and water.
No spectrum that accuracy is scored on goes in.
"""

from __future__ import annotations

import csv
import io
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.raster.envi_header import Header
from avng_dask.retrieval.surface_prior import PRIOR_FILE, WINDOWS_NM, SurfacePrior
from avng_dask.simulation import surfaces

NM = np.mean(WINDOWS_NM, axis=1)
DRAWS_PER_COMPONENT = 2500


class Kind(NamedTuple):
    """A kind of surface: its share of the world, and how many Gaussians describe it."""

    share: float
    components: int


KINDS = {
    "vegetation": Kind(0.3, 6),
    "bare": Kind(0.17, 5),
    "built": Kind(0.12, 4),
    "dry": Kind(0.05, 2),
    "mixed": Kind(0.17, 4),
    "shadow": Kind(0.03, 2),
    "water": Kind(0.08, 5),
    "unknown": Kind(0.08, 4),
}
_CLASSES = {"vegetation": "vegetation", "bare": "bare", "built": "built", "npv": "dry", "burned": "dry"}

Library = dict[str, np.ndarray]


def read_library(wheels: Path) -> Library:
    """(spectrum, window) by class."""
    with zipfile.ZipFile(next(wheels.glob("earthlib-*.whl"))) as wheel:
        table, header, cube = (wheel.read(f"earthlib/data/spectra.{kind}") for kind in ("csv", "sli.hdr", "sli"))
    rows = list(csv.DictReader(io.StringIO(table.decode())))
    wavelength = 1000 * np.array(Header.parse(header, "spectra.sli.hdr").items("wavelength"), float)
    spectra = np.array([np.interp(NM, wavelength, each) for each in np.frombuffer(cube, "<f4").reshape(len(rows), -1)])
    classes = np.array([_CLASSES[row["LEVEL_2"]] for row in rows])
    return {name: spectra[(classes == name) & (spectra > 0).all(axis=1)] for name in set(_CLASSES.values())}


def modelled_canopies(count: int = 2000) -> np.ndarray:
    """PROSPECT-D and 4SAIL, over wider ranges than earthlib's own canopies span."""
    import xleaf

    random = np.random.default_rng(0)

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def canopy() -> np.ndarray:
        chlorophyll = random.uniform(15, 80)
        spectrum = xleaf.simulate_canopy(
            chl=chlorophyll,
            car=chlorophyll * random.uniform(0.15, 0.3),
            antho=spread(0.1, 6),
            ewt=spread(0.004, 0.035),
            lma=spread(0.002, 0.015),
            N=random.uniform(1.1, 2.3),
            lai=spread(1, 8),
            lidf=random.uniform(25, 70),
            soil_dryness=random.uniform(0, 1),
            solar_zenith=random.uniform(15, 60),
            solar_azimuth=0,
            view_zenith=random.uniform(0, 20),
            view_azimuth=random.uniform(0, 180),
            hot_spot=spread(0.01, 0.4),
        )
        return np.interp(NM, np.arange(400, 2501), spectrum)

    return np.array([canopy() for _ in range(count)])


class SurfaceSampler:
    """Draws spectra as a pixel would hold them: mixed, shaded, and not quite like any in the library."""

    def __init__(self, library: Library, seed: int) -> None:
        self._library, self._random = library, np.random.default_rng(seed)

    def _between(self, low: float, high: float, count: int) -> np.ndarray:
        return np.exp(self._random.uniform(np.log(low), np.log(high), (count, 1)))

    def _pure(self, name: str, count: int) -> np.ndarray:
        # Laboratory soils are dry and sieved, and brighter than in the field.
        brightness = self._between(0.4, 1.05, count) if name == "bare" else self._between(0.65, 1.2, count)
        return self._random.choice(self._library[name], count) * brightness

    def _tinted(self, spectra: np.ndarray, size: float, width: float) -> np.ndarray:
        """By a smooth random factor; `width` is its correlation length in log wavelength."""
        covariance = size**2 * np.exp(-0.5 * (np.log(NM[:, None] / NM) / width) ** 2)
        return spectra * np.exp(self._random.multivariate_normal(np.zeros(len(NM)), covariance, len(spectra)))

    def _mixture(self, weights: dict[str, float], count: int) -> np.ndarray:
        shares = self._random.dirichlet(list(weights.values()), count)
        return sum(shares[:, [number]] * self._pure(name, count) for number, name in enumerate(weights))

    def _water(self, count: int) -> np.ndarray:
        own = np.pi * np.array([surfaces.water_rrs(NM, load) for load in self._between(0.005, 10, count).ravel()])
        sky = self._between(2e-4, 5e-3, count) * (NM / 550) ** -self._random.uniform(0.5, 3, (count, 1))
        glint = self._between(1e-5, 0.02, count) * (NM / 550) ** -0.15
        return self._tinted(own * self._between(0.4, 1.5, count), 0.3, 0.2) + sky + glint

    def draw(self, kind: str, count: int) -> np.ndarray:
        anything = {"vegetation": 0.5, "bare": 0.4, "built": 0.3, "dry": 0.2}
        match kind:
            case "water":
                return self._varied(self._water(count))
            case "unknown":  # paints, plastics and minerals
                spectra = self._tinted(self._mixture(anything, count) * self._between(0.3, 1.6, count), 0.5, 0.25)
                return self._varied(self._tinted(spectra.clip(0, 1), 0.2, 0.1))
            case "shadow":
                skylight = np.minimum(self._between(0.15, 0.5, count) * (NM / 550) ** -1.3, 0.9)
                spectra = self._mixture(anything, count) * skylight
            case "mixed":
                spectra = self._mixture(anything, count)
            case "vegetation":  # modelled canopies lack the litter and soil of real ones
                spectra = self._mixture({"vegetation": 6, "dry": 0.4, "bare": 0.3}, count)
            case _:
                spectra = self._pure(kind, count)
        return self._varied(self._tinted(self._tinted(spectra, 0.08, 0.5), 0.03, 0.12))

    def _varied(self, spectra: np.ndarray) -> np.ndarray:
        """As slope and view angle vary any surface."""
        return spectra * self._random.lognormal(0, 0.1, (len(spectra), 1))


def train(library: Library) -> SurfacePrior:
    from sklearn.mixture import GaussianMixture

    sampler, parts = SurfaceSampler(library, seed=0), []
    for name, kind in KINDS.items():
        mixture = GaussianMixture(kind.components, reg_covar=1e-8, random_state=0)
        mixture.fit(sampler.draw(name, DRAWS_PER_COMPONENT * kind.components))
        parts.append((kind.share * mixture.weights_, mixture.means_, mixture.covariances_))
    return SurfacePrior(*map(np.concatenate, zip(*parts, strict=True)))


def main(wheels: Path) -> None:
    library = read_library(wheels)
    library["vegetation"] = np.vstack([library["vegetation"], modelled_canopies()])
    np.savez_compressed(PRIOR_FILE, **train(library)._asdict())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
