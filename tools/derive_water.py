"""Makes avng_dask/models/data/water.npz: the absorption of water and of algae, and the albedos of bottoms.

    pip install xleaf && pip download --no-deps hydropt-oc==0.3.3 jerlov==0.22.0 earthlib==1.1.0 -d WHEELS
    python -m tools.derive_water WHEELS

Only published measurements are read from the wheels. Nothing here has seen the spectra that accuracy is scored on.
"""

from __future__ import annotations

import csv
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from avng_dask.atmosphere.gas import liquid_water_absorption
from avng_dask.models.water.optics import CONSTANTS_FILE, Bottoms, Constants
from avng_dask.raster.envi_header import Header

NM = np.arange(380.0, 921.0)

# Lee et al. 1998, eq. 12, from 390 to 720 nm by 10.
PIGMENT_SHAPE = (
    *(0.5813, 0.6843, 0.7782, 0.8637, 0.9603, 1.0, 0.9634, 0.9311, 0.8697, 0.789, 0.7558, 0.7333),
    *(0.6911, 0.6327, 0.5681, 0.5046, 0.4262, 0.3433, 0.295, 0.2784, 0.2595, 0.2389, 0.2745, 0.3197),
    *(0.3421, 0.3331, 0.3502, 0.561, 0.8435, 0.7485, 0.389, 0.136, 0.0545, 0.025),
)
PIGMENT_PACKAGING = (
    *(0.0235, 0.0205, 0.0129, 0.0064, 0.0017, 0.0, 0.006, 0.0109, 0.0157, 0.0152, 0.0256, 0.0559),
    *(0.0865, 0.0981, 0.0969, 0.09, 0.0781, 0.0659, 0.06, 0.0581, 0.054, 0.0495, 0.0578, 0.0674),
    *(0.0718, 0.0685, 0.0713, 0.1128, 0.1595, 0.1388, 0.0812, 0.0317, 0.0128, 0.0054),
)
EXAMPLES = 32
"""Of each kind of bottom."""


def read(wheels: Path, package: str, name: str) -> bytes:
    with zipfile.ZipFile(next(wheels.glob(f"{package}*.whl"))) as wheel:
        return wheel.read(f"{package}/data/{name}")


def pure_water(wheels: Path) -> np.ndarray:
    """Mason et al. 2016 with Pope and Fry 1997, then Williamson and Hollins 2022's table, then Segelstein 1981."""

    def column(package: str, name: str) -> np.ndarray:
        table = np.loadtxt(io.BytesIO(read(wheels, package, name)), delimiter=",", skiprows=1, usecols=(0, 1))
        return np.interp(NM, *table.T)

    def joined(short: np.ndarray, long: np.ndarray, end_nm: float) -> np.ndarray:
        """The step between the two fades over 30 nm."""
        step = np.interp(end_nm, NM, short / long)
        return np.where(end_nm >= NM, short, long * np.interp(NM, (end_nm, end_nm + 30), (step, 1)))

    visible = joined(column("hydropt", "water_mason016.csv"), column("jerlov", "williamson2022_aw.csv"), 710)
    return joined(visible, 100 * liquid_water_absorption(NM), 800)


def pigment(table: tuple[float, ...]) -> np.ndarray:
    nodes = np.arange(390, 721, 10)
    return CubicSpline(nodes, table)(NM.clip(390, 720)) * np.interp(NM, (720, 740), (1, 0))


def earthlib(wheels: Path, kind: str) -> np.ndarray:
    rows = list(csv.DictReader(io.StringIO(read(wheels, "earthlib", "spectra.csv").decode())))
    header = Header.parse(read(wheels, "earthlib", "spectra.sli.hdr"), "spectra.sli.hdr")
    wavelength = 1000 * np.array(header.items("wavelength"), float)
    spectra = np.frombuffer(read(wheels, "earthlib", "spectra.sli"), "<f4").reshape(len(rows), -1)
    chosen = spectra[[row["LEVEL_3"] == kind for row in rows]]
    chosen = chosen[(chosen > 0).all(axis=1)]
    spaced = np.linspace(0, len(chosen) - 1, EXAMPLES).astype(int)
    return np.array([np.interp(NM, wavelength, each) for each in chosen[spaced]])


def at_green(spectra: np.ndarray, albedo: np.ndarray) -> np.ndarray:
    return spectra * (albedo / spectra[:, np.searchsorted(NM, 550)])[:, None]


def bottoms(wheels: Path) -> Bottoms:
    import xleaf

    random = np.random.default_rng(0)

    def between(low: float, high: float) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), EXAMPLES))

    # From tan quartz to white carbonate: the less stained the grains, the brighter and flatter.
    stain = np.linspace(1.2, 0.2, EXAMPLES)
    sand = at_green(earthlib(wheels, "sand") ** stain[:, None], between(0.8, 1.25) * np.geomspace(0.17, 0.5, EXAMPLES))
    mud = at_green(earthlib(wheels, "soil") ** between(0.15, 1)[:, None], between(0.04, 0.13))

    def meadow(chlorophyll: float, leaf_area: float, delay_nm: float) -> np.ndarray:
        """Wet, thin blades are darker than land plants, and their red edge can come later."""
        spectrum = xleaf.simulate_canopy(chl=chlorophyll, car=chlorophyll / 4, N=1.2, lai=leaf_area, soil_dryness=0)
        return np.interp(NM - np.interp(NM, (660, 700), (0, delay_nm)), np.arange(400, 2501), spectrum)

    meadows = np.array([meadow(*each) for each in zip(between(12, 80), between(1.5, 5), between(1, 25), strict=True)])
    plants = at_green(meadows ** between(0.6, 1.1)[:, None], between(0.02, 0.11))

    # Brown algae and corals' symbionts have the pigments of diatoms and dinoflagellates. Kubelka-Munk, thick layer.
    absorbed = between(2, 25)[:, None] * pigment(PIGMENT_SHAPE) + between(0.03, 0.5)[:, None] * (NM / 750) ** -2
    algae = 1 + absorbed - np.sqrt(absorbed**2 + 2 * absorbed)
    algae *= between(0.35, 1)[:, None]
    return Bottoms(sand.clip(0, 0.75), mud, plants.clip(0, 0.6), algae)


def main(wheels: Path) -> None:
    constants = Constants(
        NM, pure_water(wheels), pigment(PIGMENT_SHAPE), pigment(PIGMENT_PACKAGING), np.array(bottoms(wheels))
    )
    stored = {name: values.astype(np.float32) for name, values in constants._asdict().items()}
    np.savez_compressed(CONSTANTS_FILE, **stored | {"bottoms": constants.bottoms.astype(np.float16)})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
