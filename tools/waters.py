"""Scores the water layers, on in-situ spectra and on simulated ones: `python -m tools.waters TEST_DATA`.

The simulation shares no equation, constant or bottom with the layers' tables.
"""

from __future__ import annotations

import csv
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.gas import liquid_water_absorption
from avng_dask.bands import Bands
from avng_dask.layers.base import Conditions, Pixels
from avng_dask.layers.variables import Status
from avng_dask.layers.water_colour import ShallowWater, WaterLayer, WaterQuality
from avng_dask.science import ScienceSettings
from avng_dask.simulation.flight import aviris_ng_bands
from avng_dask.simulation.surfaces import bump

_BOTTOM_NM = (400, 440, 480, 510, 530, 550, 575, 600, 625, 650, 675, 690, 700, 720, 750, 800)
# Read from measurements by G. Asner (reef) and Schnalzger 2017 (Zostera), as the bio_optics package gives them.
BOTTOM_PERCENT = {
    "sand": (14.8, 16.2, 19.2, 21.7, 24.0, 26.8, 30.2, 32.1, 31.7, 32.4, 26.7, 33.4, 38.2, 40.3, 41.6, 40.1),
    "coral": (4.7, 6.0, 7.4, 8.1, 8.8, 10.3, 13.8, 14.3, 12.6, 11.6, 7.9, 14.7, 28.1, 46.7, 66.8, 55.9),
    "seaweed": (2.9, 2.2, 2.7, 3.6, 4.3, 4.7, 5.5, 7.3, 6.3, 6.1, 3.8, 6.4, 12.1, 22.7, 30.6, 24.0),
    "seagrass": (1.3, 1.0, 1.0, 1.0, 1.4, 3.1, 4.2, 3.5, 2.8, 2.3, 1.5, 1.2, 1.3, 3.9, 17.4, 22.7),
    "mud": tuple(np.interp(_BOTTOM_NM, (400, 800), (4, 14))),  # made up
}
SENTINEL_2 = Bands.of(
    np.array([443, 492, 560, 665, 704, 741, 783, 833, 865, 1614, 2202]),
    np.array([21, 66, 36, 31, 15, 15, 20, 106, 21, 91, 175]),
)
MERIS = Bands.of(np.array([412.5, 442.5, 490, 510, 560, 620, 665, 681.25, 708.75]), np.full(9, 10))
AVIRIS_NG = aviris_ng_bands()
NOISE = 2e-4
"""In sr-1, by band: about twice AVIRIS-NG's."""


def other_rrs(
    nm: np.ndarray,
    chlorophyll: np.ndarray | float,
    minerals: np.ndarray | float,
    cdom: np.ndarray | float,
    depth_m: np.ndarray | float = np.inf,
    bottom: str = "sand",
    sun_zenith: np.ndarray | float = 30,
) -> np.ndarray:
    """Albert and Mobley 2003, with Segelstein's water and pigments of Gaussian bands. Wavelength is the last axis."""
    pigments = bump(nm, 435, 75) + 0.5 * bump(nm, 495, 65) + 0.14 * bump(nm, 620, 80) + 0.5 * bump(nm, 674, 27)
    absorption = 100 * liquid_water_absorption(nm) + 0.045 * chlorophyll**0.8 * pigments
    absorption = absorption + cdom * np.exp(-0.014 * (nm - 440)) + 0.041 * minerals * np.exp(-0.011 * (nm - 440))
    backscatter = 0.00111 * (nm / 500) ** -4.32 + (0.0086 * minerals + 0.0006 * chlorophyll) * (nm / 550) ** -0.3
    total = absorption + backscatter
    share, sun = backscatter / total, np.sqrt(1 - (np.sin(np.radians(sun_zenith)) / 1.33) ** 2)
    deep = 0.0512 * share * np.polyval((5.4571, -7.8387, 4.6659, 1), share) * (1 + 0.1098 / sun) * 1.4021
    down = 1.0546 * total / sun
    up_from_water = total * (1 + share) ** 3.5421 * (1 - 0.2786 / sun)
    up_from_bottom = total * (1 + share) ** 2.2658 * (1 + 0.0577 / sun)
    albedo = np.interp(nm, _BOTTOM_NM, BOTTOM_PERCENT[bottom]) / 100
    below = deep * (1 - 1.1576 * np.exp(-(down + up_from_water) * depth_m))
    below = below + 1.0389 * albedo / np.pi * np.exp(-(down + up_from_bottom) * depth_m)
    return 0.52 * below / (1 - 1.6 * below)


class Simulated(NamedTuple):
    rrs: np.ndarray
    """(band, pixel)."""
    chlorophyll: np.ndarray
    minerals: np.ndarray
    cdom: np.ndarray
    depth_m: np.ndarray


class Ranges(NamedTuple):
    chlorophyll: tuple[float, float]
    minerals: tuple[float, float]
    cdom: tuple[float, float]


CLEAR = Ranges((0.05, 1), (0.02, 0.5), (0.005, 0.05))
LAGOON = Ranges((0.4, 5), (0.3, 3), (0.03, 0.3))  # chapter 36's chlorophyll
TURBID = Ranges((2, 60), (5, 400), (0.2, 2))


def simulate(
    bands: Bands, ranges: Ranges, depths_m: tuple[float, float] | None = None, bottom: str = "sand", count: int = 300
) -> Simulated:
    """With sensor noise, under suns from 20 to 50 degrees. Deep, unless `depths_m` is given."""
    random, fine = np.random.default_rng(1), np.arange(370.0, 2520, 2)

    def between(low: float, high: float) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), (count, 1)))

    contents = [between(*each) for each in ranges]
    depth = between(*depths_m) if depths_m else np.full((count, 1), np.inf)
    rrs = bands.convolve(fine, other_rrs(fine, *contents, depth, bottom, between(20, 50)))
    rrs += NOISE * random.standard_normal(rrs.shape)
    return Simulated(rrs.T.astype(np.float32), *(each.ravel() for each in (*contents, depth)))


class InSitu(NamedTuple):
    bands: Bands
    rrs: np.ndarray
    chlorophyll: np.ndarray
    suspended_matter: np.ndarray


def _columns(file: Path) -> dict[str, np.ndarray]:
    def number(text: str) -> float:
        try:
            return np.nan if text == "999.99" else float(text)
        except ValueError:
            return np.nan

    rows = list(csv.DictReader(file.read_text().splitlines()))
    return {name: np.array([number(row[name]) for row in rows]) for name in rows[0]}


def _spectra(columns: dict[str, np.ndarray]) -> tuple[Bands, np.ndarray]:
    """The files state no widths, so these are from the spacing."""
    names = [name for name in columns if name[0] == "X" and name[1].isdigit()]
    nm = np.array([float(name[1:].removesuffix("nm")) for name in names])
    return Bands.of(nm, np.gradient(nm)), np.array([columns[name] for name in names], np.float32)


def coastcolour(data: Path) -> InSitu:
    columns = _columns(data / "analysis" / "water-coastcolour.csv")
    bands, reflectance = _spectra(columns)
    return InSitu(bands, reflectance / np.float32(np.pi), columns["X.Chl_a..ug.L."], columns["X.TSM..mg.l."])


def valente(data: Path) -> InSitu:
    columns = _columns(data / "analysis" / "water-valente.csv")
    chlorophyll = np.where(np.isnan(columns["Chla.2"]), columns["Chla.1"], columns["Chla.2"])
    return InSitu(*_spectra(columns), chlorophyll, np.full_like(chlorophyll, np.nan))


def median_error(found: np.ndarray, truth: np.ndarray) -> float:
    """Relative, over every row that has truth. A missing answer is infinitely wrong."""
    known = truth > 0
    return float(np.median(np.nan_to_num(abs(found[known] / truth[known] - 1), nan=np.inf)))


class Mapper:
    """A layer, prepared for some bands, as it runs on a cube with no flags."""

    def __init__(self, layer: WaterLayer, bands: Bands) -> None:
        self.layer, self.index = layer, layer.bands(bands, ScienceSettings())
        self.bands = bands.subset(self.index)
        self.prepared = layer.prepare(self.bands, Conditions(ScienceSettings()))

    def __call__(self, rrs: np.ndarray) -> dict[str, np.ndarray]:
        pixels = Pixels(rrs[self.index].astype(np.float32), self.bands)
        planes = self.layer.planes(pixels, np.ones(rrs.shape[1], bool), self.prepared)
        return {plane.name: values for plane, values in planes.items()}


def within_deviation(found: dict[str, np.ndarray], name: str, truth: np.ndarray) -> float:
    """The share of answers within one stated deviation, taken as a factor. 68% is right."""
    known = (truth > 0) & np.isfinite(found[name])
    value, deviation = found[name][known], found[f"{name}_uncertainty"][known]
    return float(np.mean(abs(np.log(value / truth[known])) < np.arcsinh(deviation / value)))


def _score_in_situ(name: str, real: InSitu) -> None:
    found = Mapper(WaterQuality(), real.bands)(real.rrs)
    for variable, truth in (("chlorophyll_a", real.chlorophyll), ("suspended_matter", real.suspended_matter)):
        if count := np.count_nonzero(truth > 0):
            error, within = median_error(found[variable], truth), within_deviation(found, variable, truth)
            ratio = np.nanmedian(found[variable][truth > 0] / truth[truth > 0])
            print(f"{name}, {variable}: {count} rows, error {error:.0%}, ratio {ratio:.2f}, {within:.0%} within 1 sd")
    depth = Mapper(ShallowWater(), real.bands)(real.rrs)["water_depth"]
    statuses = np.bincount(found["water_quality_status"], minlength=len(Status) + 1)
    print(f"{name}: statuses {statuses}; a depth for {np.isfinite(depth).sum()} of {len(depth)}")


def _score_simulated(name: str, bands: Bands) -> None:
    quality, shallow = Mapper(WaterQuality(), bands), Mapper(ShallowWater(), bands)
    for water, ranges in (("clear", CLEAR), ("lagoon", LAGOON), ("turbid", TURBID)):
        deep = simulate(bands, ranges)
        found, false = quality(deep.rrs), np.isfinite(shallow(deep.rrs)["water_depth"]).mean()
        truths = {"chlorophyll_a": deep.chlorophyll, "suspended_matter": deep.minerals, "cdom": deep.cdom}
        errors = ", ".join(f"{each} {median_error(found[each], truth):.0%}" for each, truth in truths.items())
        print(f"{name}, deep {water}: {errors}; false depths {false:.1%}")
    for bottom in BOTTOM_PERCENT:
        made = simulate(bands, LAGOON, (0.3, 3), bottom)
        found = shallow(made.rrs)
        seen = np.isfinite(found["water_depth"])
        error = abs(found["water_depth"] / made.depth_m - 1)[seen] if seen.any() else np.array([np.nan])
        cover = {each: np.nan_to_num(values).sum() for each, values in found.items() if each.endswith("fraction")}
        print(
            f"{name}, over {bottom}: seen {seen.mean():.0%}, of which error {np.median(error):.0%} and "
            f"{np.mean(error < 0.2):.0%} within 20%; mostly {max(cover, key=cover.__getitem__)}"
        )
    many = np.tile(np.hstack([made.rrs, deep.rrs]), 50)
    for mapper in (quality, shallow):
        start = time.process_time()
        mapper(many)
        print(f"{name}, {mapper.layer.name}: {(time.process_time() - start) / many.shape[1] * 1e6:.1f} us a pixel")


def _score_spoiled() -> None:
    shallow, sand = Mapper(ShallowWater(), AVIRIS_NG), simulate(AVIRIS_NG, LAGOON, (0.3, 3))
    noise = np.random.default_rng(2).normal(0, 5e-4, sand.rrs.shape)
    for name, added in (("glint of 0.004", 0.004), ("further noise of 0.0005", noise)):
        good = abs(shallow(sand.rrs + added)["water_depth"] / sand.depth_m - 1) < 0.2
        deep = [shallow(simulate(AVIRIS_NG, each).rrs + added)["water_depth"] for each in (CLEAR, LAGOON, TURBID)]
        print(f"With {name}: over sand {good.mean():.0%} within 20%; false depths {np.isfinite(deep).mean():.1%}")


def main(data: Path) -> None:
    _score_in_situ("CoastColour", coastcolour(data))
    _score_in_situ("Valente", valente(data))
    for name, bands in (("AVIRIS-NG", AVIRIS_NG), ("Sentinel-2", SENTINEL_2), ("MERIS", MERIS)):
        _score_simulated(name, bands)
    _score_spoiled()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
