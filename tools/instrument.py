"""What the real scenes show of their instruments, and how well faults, noise and smile that are put in are found.

The tests hold each figure to its limit.

python -m tools.instrument TEST_DATA
"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from avng_dask.atmosphere import gas
from avng_dask.correction.inspection import inspect_delivery
from avng_dask.correction.provenance import load_setup
from avng_dask.formats.deliveries.discovery import find_line
from avng_dask.retrieval.instrument.measurement import measure_instrument
from avng_dask.retrieval.instrument.mending import mended
from avng_dask.retrieval.instrument.probe import probe_rows
from avng_dask.retrieval.instrument_model import Instrument
from avng_dask.retrieval.quality import Quality
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.samples import SampleSpectra
from avng_dask.settings import Settings
from avng_dask.storage.location import Location
from tools.scenes import Scene, corrected

CLEAN = ("yuma", "scenes/hills", "scenes/apron", "scenes/cloud-shadow", "scenes/coast", "scenes/thin-cloud")
"""Real radiance whose bad pixels JPL has mended, or that a whiskbroom scanner took."""

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]

ELEMENT_FAULTS: dict[str, Change] = {
    "dead": lambda values, _: 0 * values,
    "hot": lambda values, _: values + 2 * values.mean(),
    "stuck": lambda values, _: np.full_like(values, np.median(values)),
    "flickering": lambda values, random: values + 2 * values.mean() * (random.permutation(len(values)) % 5 == 0),
    "15% high": lambda values, _: 1.15 * values,
}
"""What each does to the radiance down one column of one band."""

_FAULT_NM = (480, 660, 865, 945, 1040, 1135, 1240, 1600, 2130, 2300)
_SMILE_WINDOWS_NM = ((740, 790), (880, 1000), (1090, 1180), (1990, 2090))


class Measured(NamedTuple):
    instrument: Instrument
    radiance: np.ndarray
    """As mended."""


def measured(scene: Scene) -> Measured:
    """The instrument alone, which spares the rest of the correction."""
    with tempfile.TemporaryDirectory() as scratch, np.errstate(all="ignore"):
        delivery, info = inspect_delivery(find_line(Location.of(scene.write(Path(scratch)))), Settings())
        rows = Rows.of(0, delivery.read(0, np.empty_like(scene.radiance, order="C")), info, Settings())
        instrument = measure_instrument(load_setup(info, Settings()), probe_rows(rows), SampleSpectra.of(rows))
        return Measured(instrument, mended(rows, instrument).radiance.copy())


def transposed(scene: Scene) -> Scene:
    """The same ground, flown the other way."""
    return Scene(scene.radiance.T.copy(), scene.obs.T.copy(), scene.loc.T.copy(), scene.bands)


def read(folder: Path) -> Scene:
    """A delivery with no elevation is put at sea level."""
    scene = Scene.read(folder)
    scene.loc[:, 2] = np.nan_to_num(scene.loc[:, 2])
    return scene


def wild_pixels(data: Path) -> dict[str, float]:
    """Of the two scan lines that had no bad-pixel correction."""
    l2 = corrected(data / "india")
    good = l2.reflectance.values[l2.good_band.values]
    return {
        "least vapour": float(l2.water_vapour.min()),
        "most vapour": float(l2.water_vapour.max()),
        "least reflectance": float(good.min()),
        "most reflectance": float(good.max()),
        "flagged": float(np.mean(l2.quality.values & Quality.BAD_PIXEL > 0)),
    }


class Found(NamedTuple):
    """Of faults that were put in."""

    share: float
    others: int
    """Faults that were reported, and not put in."""
    error: float
    """The mean error that mending left in those found, as a share of their mean radiance."""


def _score(clean: Scene, result: Measured, put: set, reported: set, index: Callable[..., tuple]) -> Found:
    errors = [
        abs(result.radiance[index(fault)] - clean.radiance[index(fault)]).mean() / clean.radiance[index(fault)].mean()
        for fault in put & reported
    ]
    return Found(len(errors) / len(put), len(reported - put), round(float(np.mean(errors or np.nan)), 4))


def elements_found(clean: Scene, change: Change, seed: int = 0) -> Found:
    """Of ten elements, each in another band and column."""
    scene, random = clean.copy(), np.random.default_rng(seed)
    columns = random.choice(scene.radiance.shape[2], len(_FAULT_NM), replace=False).tolist()
    put = {(scene.bands.nearest(nm), column) for nm, column in zip(_FAULT_NM, columns, strict=True)}
    for band, column in sorted(put):
        scene.radiance[:, band, column] = change(scene.radiance[:, band, column], random)
    result = measured(scene)
    reported = set(zip(result.instrument.faults.bands.tolist(), result.instrument.faults.columns.tolist(), strict=True))
    return _score(clean, result, put, reported, lambda element: (slice(None), *element))


def stripes_found(clean: Scene, gain: float = 1, offset: float = 0) -> Found:
    """Of a stripe in every twelfth column. The `offset` is in uW cm-2 nm-1 sr-1."""
    scene, put = clean.copy(), list(range(5, clean.radiance.shape[2], 12))
    scene.radiance[..., put] = gain * scene.radiance[..., put] + offset
    result = measured(scene)
    reported = set(result.instrument.faults.faulty_columns.tolist())
    return _score(clean, result, set(put), reported, lambda column: (..., column))


def look_alikes(clean: Scene) -> dict[str, Scene]:
    """Real features that stand out from their neighbours as a fault does, in the middle column."""
    lines, _, samples = clean.radiance.shape
    nm, middle, some = clean.bands.wavelength, samples // 2, slice(lines // 2, lines // 2 + 3)
    spectra = clean.radiance.transpose(0, 2, 1).reshape(-1, len(nm))
    darkest, brightest = spectra[np.argsort(spectra.sum(axis=1))[[len(spectra) // 100, -1]]]
    planck = nm**-5 / np.expm1(1.4388e7 / (nm * 900))  # 900 K
    potassium = np.exp(-0.5 * ((nm - 768) / (clean.bands.fwhm / 2.355)) ** 2)
    methane = gas.enhancement_depth(clean.bands, "ch4", gas.Paths(*np.array([2.0, 2.0, 1.2])), 1.5, 420)
    scenes = {name: clean.copy() for name in ("dark road", "bright road", "roof", "fire", "plume")}
    scenes["dark road"].radiance[..., middle] = darkest
    scenes["bright road"].radiance[..., middle] = (clean.radiance[..., middle] + brightest) / 2
    scenes["roof"].radiance[some, :, middle] = 1.5 * brightest
    scenes["fire"].radiance[some, :, middle] += 10 * planck / planck.max() + 3 * potassium
    scenes["plume"].radiance[..., middle] *= np.exp(-2.2 * 10_000 * np.nan_to_num(methane))  # ppm m, down and up
    return scenes


def false_alarms_in_crops(clean: Scene, count: int, seed: int = 0) -> int:
    """How many of `count` random crops, half of them transposed, have any fault or smile."""
    random, alarms = np.random.default_rng(seed), 0
    for scene in (clean, transposed(clean)) * (count // 2):
        sizes = scene.radiance.shape[::2]
        spans = [random.integers(least, size + 1) for least, size in zip((2, 8), sizes, strict=True)]
        y, x = (
            slice(at := random.integers(size - span + 1), at + span) for size, span in zip(sizes, spans, strict=True)
        )
        crop = Scene(*(cube[y, :, x].copy() for cube in (scene.radiance, scene.obs, scene.loc)), scene.bands)
        instrument = measured(crop).instrument
        alarms += instrument.changes_radiance or instrument.smile.state == "not corrected"
    return alarms


def smile_nm(samples: int, size_nm: float) -> np.ndarray:
    """A parabola across the track, of this size from end to end."""
    curve = np.linspace(-0.8, 1, samples) ** 2
    return size_nm * (curve - curve.mean()) / np.ptp(curve)


def with_smile(clean: Scene, size_nm: float) -> Scene:
    """By a spline through the bands, which owes nothing to our gas model, but blunts the narrowest features."""
    scene, nm = clean.copy(), clean.bands.wavelength
    for column, shift in enumerate(smile_nm(scene.radiance.shape[2], size_nm)):
        scene.radiance[..., column] = CubicSpline(nm, clean.radiance[..., column], axis=1)(nm + shift)
    return scene


def smile_left(clean: Scene, radiance: np.ndarray) -> float:
    """The rms error of `radiance` in the gas bands, over their mean radiance."""
    bands = np.concatenate([clean.bands.between(*window) for window in _SMILE_WINDOWS_NM])
    error = (radiance - clean.radiance)[:, bands] / clean.radiance[:, bands].mean(axis=(0, 2), keepdims=True)
    return round(float(np.sqrt(np.mean(error**2))), 4)


def main(data: Path) -> None:
    print("india", wild_pixels(data))
    for name in ("india", *CLEAN):
        scene = read(data / name)
        instrument = measured(scene).instrument
        print(name, instrument.facts() | {"noisy_bands": scene.bands.wavelength[instrument.noisy_bands].round()})
    for name in CLEAN:
        scene = read(data / name)
        others = {"transposed": transposed(scene)} | look_alikes(scene)
        alarms = {kind: len(measured(each).instrument.faults.faulty_columns) for kind, each in others.items()}
        print(name, "false alarms:", alarms, f"and in {false_alarms_in_crops(scene, 20)} of 20 crops")
        for kind, change in ELEMENT_FAULTS.items():
            print("   ", kind, elements_found(scene, change))
        for gain, offset in ((1.05, 0), (0.8, 0), (1, 0.2)):
            print(f"    stripes of gain {gain}, offset {offset}", stripes_found(scene, gain, offset), flush=True)
    for name in ("india", "scenes/hills"):
        clean = Scene(measured(scene := read(data / name)).radiance, scene.obs, scene.loc, scene.bands)
        for size in (0.3, 1, 2, 6):
            instrument, radiance = measured(scene := with_smile(clean, size))
            found = instrument.smile
            errors = f"{smile_left(clean, scene.radiance)} before, {smile_left(clean, radiance)} after"
            print(f"{name}, smile of {size} nm: {found.range_nm} +- {found.error_nm}, {found.state}; error {errors}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
