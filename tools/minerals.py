"""Scores the `minerals` layer on the test data, for docs/minerals.md.

python -m tools.minerals TEST_DATA
"""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.bands import Bands
from avng_dask.formats.field.spectra import read_bare_spectrum
from avng_dask.layers.base import Conditions, Pixels
from avng_dask.layers.minerals import MINERAL, Minerals
from avng_dask.science import ScienceSettings
from avng_dask.spectroscopy.matching import MINERALS, shipped_references
from avng_dask.storage.location import Location

FINE_NM = np.arange(330.0, 2560)
FLAT_GROUND = 0.3

_VARIETIES = {
    **dict.fromkeys(("clinochlore", "thuringite"), "chlorite"),
    **dict.fromkeys(("antigorite", "lizardite", "chrysotile"), "serpentine"),
    **dict.fromkeys(("halloysite", "endellite"), "kaolinite"),
    "nanohematite": "hematite",
}
_LAST_PURE, _FIRST_PLANT = "Zunyite", "Aspen"  # the library runs: minerals, mixtures, coatings, others, plants
_SAMPLE_NUMBER = re.compile(r"[A-Za-z]{2,}-?\d+(-\d+[A-Z]?)?")


class Sample(NamedTuple):
    title: str
    reflectance: np.ndarray
    """At FINE_NM, and level beyond what was measured."""
    from_nm: float

    @property
    def mineral(self) -> str:
        word = re.split("[ _]", self.title)[0].lower()
        return _VARIETIES.get(word, word)

    @property
    def number(self) -> str:
        return sample_number(self.title)


def sample_number(title: str) -> str:
    """Shared by every size fraction and measurement of one specimen."""
    found = _SAMPLE_NUMBER.search(re.sub(r"W\dR\d\S+", "", title).replace("PSY1A", "PYS1A"))  # a misprint
    return found.group() if found else title


def on_fine_grid(wavelength: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(values > 0)
    known = known[np.argsort(wavelength[known], kind="stable")]
    return np.interp(FINE_NM, wavelength[known], values[known])


def read_usgs(data: Path) -> list[Sample]:
    with np.load(data / "analysis/usgs-minerals.npz") as stored:
        spectra = {str(title): stored[f"s{index}"][:2] * [[1000], [1]] for index, title in enumerate(stored["names"])}
    return [Sample(title, on_fine_grid(nm, values), nm[values > 0].min()) for title, (nm, values) in spectra.items()]


class Sets(NamedTuple):
    """Of USGS spectra. None is a reference itself."""

    named: list[Sample]
    """Of the layer's minerals, and measured where their features lie."""
    unseen: list[Sample]
    """Those of `named` whose specimen is no reference in any size fraction or measurement."""
    outside: list[Sample]
    quartz: list[Sample]
    plants: list[Sample]

    @classmethod
    def of(cls, samples: list[Sample]) -> Sets:
        titles = [sample.title.split()[0] for sample in samples]
        shipped = shipped_references().title
        pure = [each for each in samples[: titles.index(_LAST_PURE) + 1] if not _is_one_of(each, shipped)]
        named = [each for each in pure if each.mineral in MINERALS]
        named = [each for each in named if each.from_nm < 500 or each.mineral not in ("hematite", "goethite")]
        numbers = {sample_number(title) for title in shipped}
        return cls(
            named,
            [each for each in named if each.number not in numbers],
            [each for each in pure if each.mineral not in MINERALS],
            [each for each in samples if each.mineral in ("chert", "chalcedony", "opal")],
            [each for each in samples[titles.index(_FIRST_PLANT) :] if "Ply" not in each.title],
        )


def _is_one_of(sample: Sample, titles: np.ndarray) -> bool:
    """The same fraction of the same specimen, on the same spectrometer. splib07 renamed those that it took over."""

    def key(title: str) -> tuple[str, str, str | None]:
        fraction = re.search(r"\d\.([a-e])\b", title.replace("_", " "))
        spectrometer = re.search(r"W\dR\d(.)|_(B)ECK|_(N)IC4|_(A)SD|$", title)
        letter = "".join(filter(None, spectrometer.groups())) if spectrometer else ""
        return sample_number(title), letter.replace("A", "F"), fraction and fraction.group(1)

    return key(sample.title) in map(key, titles)


def aviris_ng(data: Path) -> Bands:
    _, wavelength, fwhm = 1000 * np.loadtxt(data / "pasadena/wavelengths.txt").T
    bands = Bands.of(wavelength, fwhm)
    return bands.subset(np.flatnonzero(bands.good))


class Trial(NamedTuple):
    """A way of seeing spectra."""

    bands: Bands
    share: float = 0.5
    noise: float = 0.0
    shift_nm: float = 0.0
    gas_left: float = 0.0
    """The share of a typical flight's gas absorption that is not corrected."""

    def names(self, spectra: np.ndarray) -> np.ndarray:
        """For (spectrum, FINE_NM)."""
        layer, settings, table = Minerals(), ScienceSettings(), gas.fine_spectra()
        bands = self.bands.subset(layer.bands(self.bands, settings))
        values = bands.shifted(self.shift_nm).convolve(FINE_NM, self.share * spectra + (1 - self.share) * FLAT_GROUND)
        if self.gas_left:
            depth = gas.band_depth(bands, gas.water_depth(table, 3.0) + gas.dry_depth(table, 2.0, 400))
            values *= np.exp(-self.gas_left * depth)
        values += np.random.default_rng(0).normal(0, self.noise, values.shape)
        pixels, prepared = Pixels(values.T.astype(np.float32), bands), layer.prepare(bands, Conditions(settings))
        return np.array(MINERALS)[layer.planes(pixels, np.ones(len(values), bool), prepared)[MINERAL]]

    def of(self, samples: list[Sample]) -> np.ndarray:
        return self.names(np.array([sample.reflectance for sample in samples]))

    def right(self, samples: list[Sample]) -> np.ndarray:
        return self.of(samples) == [sample.mineral for sample in samples]


def trials(bands: Bands) -> dict[str, Trial]:
    broad = Bands.of(np.arange(403.0, 2480, 10), np.full(208, 10))
    return {
        "pure": Trial(bands, share=1),
        "half mixed": Trial(bands),
        "airborne": Trial(bands, noise=0.002, shift_nm=1, gas_left=0.05),
        "noise 0.005": Trial(bands, noise=0.005),
        "10 nm bands": Trial(broad.subset(np.flatnonzero(broad.good)), noise=0.002),
        "2000-2450 nm": Trial(bands.subset(bands.between(2000, 2450)), noise=0.002),
    }


def other_grounds(data: Path) -> Iterator[tuple[str, np.ndarray]]:
    for name in ("leaves", "soils"):
        with np.load(data / f"analysis/{name}.npz") as stored:
            wavelength, spectra = stored["wavelength"], stored["reflectance"]
        yield name, np.array([on_fine_grid(wavelength, values) for values in spectra])
    targets = (data / "pasadena/field/targets.csv").read_text()
    files = [file for file in sorted((data / "pasadena/field").glob("*.txt")) if file.name in targets]
    field = [read_bare_spectrum(Location.of(file)) for file in files]
    yield "Pasadena", np.array([on_fine_grid(np.array(each.wavelength), np.array(each.values)) for each in field])


def main(data: Path) -> None:
    sets, bands = Sets.of(read_usgs(data)), aviris_ng(data)
    print({name: len(samples) for name, samples in sets._asdict().items()})
    for name, trial in trials(bands).items():
        right = {kind: int(trial.right(getattr(sets, kind)).sum()) for kind in ("named", "unseen")}
        false = {kind: int((trial.of(getattr(sets, kind)) != "none").sum()) for kind in ("outside", "quartz", "plants")}
        print(name, "right:", right, "falsely named:", false)
    for samples in (sets.named, sets.outside + sets.quartz + sets.plants):
        for sample, found in zip(samples, Trial(bands).of(samples), strict=True):
            if found != (sample.mineral if sample.mineral in MINERALS else "none"):
                print(f"  {sample.title}: {found}")
    for name, spectra in other_grounds(data):
        print(name, Counter(Trial(bands, share=1).names(spectra).tolist()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
