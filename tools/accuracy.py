"""Measures every figure of docs/accuracy.md, through the product itself. The tests hold each to its limit.

python -m tools.accuracy TEST_DATA [PLOT_FOLDER]
"""

from __future__ import annotations

import dataclasses
import itertools
import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import avng_dask
from avng_dask.atmosphere import gas, sixs
from avng_dask.atmosphere.aerosols import SHIPPED_TYPES, AerosolLibrary, AerosolModel, Scattering, shipped_scattering
from avng_dask.atmosphere.table import WAVELENGTHS_NM, ScatteringTable, runnable_state
from avng_dask.bands import SCORED_WINDOWS_NM, in_windows
from avng_dask.formats.field.spectra import read_bare_spectrum
from avng_dask.kernels import viewing_geometry as at
from avng_dask.raster.envi_header import Header
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from avng_dask.storage.location import Location
from avng_dask.storage.records import jsonable
from avng_dask.validation.matchups import resample
from avng_dask.validation.statistics import carder_error
from tools import modtran, scenes
from tools.scenes import NM, STATE, WATER_VAPOUR, Scene, side_by_side

SCORED = in_windows(NM, SCORED_WINDOWS_NM)
APART = {"adjacency": False}
"""For a scene in which each pixel stands for a uniform surface of its own."""
PLAIN = {"polish": False, "wavelength_shift": 0}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@dataclasses.dataclass
class Bench:
    data: Path
    scratch: Path
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def process(self, source: Scene | Path, **options: Any) -> avng_dask.Result:
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        delivery = source.write(folder / "in") if isinstance(source, Scene) else source
        return avng_dask.process(delivery, folder / "out", **self.options, **options)

    def l2(self, source: Scene | Path, **options: Any) -> xr.Dataset:
        return avng_dask.open_l2(self.process(source, **options)).load()

    def field_spectra(self, **options: Any) -> list[dict[str, Any]]:
        """Real radiance against real field spectra, which nothing here was fitted to."""
        site, matchups = self.data / "pasadena", []
        for line in sorted(site.glob("ang*")):
            product = self.process(line, **options)
            matchups += avng_dask.validate(product, site / "field" / "targets.csv")["matchups"]
        return matchups

    def interpolation(self, count: int = 30) -> dict[str, float]:
        random = np.random.default_rng(2016)
        draws = random.uniform((0, 0, 0, 0, 0, 0, 0.8), (70, 30, 180, 1, 5.5, np.log(30), 4), (count, 7)).round(2)
        states = []
        for aerosol, (*state, log_height, scale_height) in zip(itertools.cycle(SHIPPED_TYPES), draws.tolist()):
            height = sixs.ORBIT_KM if log_height > 3.2 else round(np.exp(log_height), 2)
            states.append(runnable_state(aerosol, *state, height, scale_height))
        surface = side_by_side([np.full(425, 0.02), np.full(425, 0.5), surfaces.vegetation(NM), surfaces.soil(NM)])
        scenes.run_ahead(states)
        errors = []
        for state in states:
            errors.append(_table_error(surface, state, shipped_scattering(state.aerosol, state.scale_height_km)))
        return {
            "rms": rms(np.array(errors)),
            "worst state": max(map(rms, errors)),
            "worst band": float(abs(np.array(errors)).max()),
        }

    def mixing(self) -> float:
        """Rms error in reflectance when the shipped tables are mixed to stand for a mixture that 6S runs itself."""
        library = AerosolLibrary.of(map(ScatteringTable.shipped, ("water-soluble", "maritime")))
        state = sixs.State(40, 10, 60, 0.6, 0.2, 3, "0,0.25,0.75,0", 1.3)
        wanted = sixs.run_optics(state.aerosol, 120, 1240)[1]
        fine, coarse = (each.extinction[WAVELENGTHS_NM.index(1240)] for each in library.types.values())
        share = (wanted - coarse) / (fine - coarse)
        mixed = library.scattering(AerosolModel({"water-soluble": share, "maritime": 1 - share}, state.scale_height_km))
        return rms(_table_error(side_by_side([np.full(425, 0.02), np.full(425, 0.5)]), state, mixed))

    def dark_vegetation(self, **options: Any) -> list[tuple[float, float]]:
        """True and retrieved AOD, over noisy fields that obey eq. 2-3, with soil, water and a cloud in the box."""
        states = [
            sixs.State(28, 6, 40, 0.1, 0.2, 4),
            sixs.State(52, 14, 140, 0.25, 0.9, 2),
            sixs.State(38, 11, 100, 0.45, 0.05, 7),
            sixs.State(44, 17, 15, 0.8, 0.6, 19),
        ]
        scenes.run_ahead(states)
        found = []
        for state in states:
            angle = float(scenes.viewing_for(state)[0, at.SCATTERING_ANGLE, 0])
            crops = [_dark_vegetation(level, angle) for level in np.linspace(0.3, 0.5, 14)]
            others = [surfaces.soil(NM), np.pi * surfaces.water_rrs(NM), surfaces.cloud(NM), 0.2 * crops[0]]
            scene = scenes.by_direct_6s(side_by_side([*crops, *others, *others[:2]], 20), state).noisy()
            found.append((state.aod550, float(self.l2(scene, **APART, **options).aod550_box[0, 0])))
        return found

    def transmittance(self) -> dict[str, float]:
        """Rms log error of two-way transmittance against each MODTRAN table that was not fitted to."""
        errors = {}
        for case in modtran.read_references(self.data):
            if case.held_out:
                own = dataclasses.replace(
                    scenes.atmosphere_for(case.bands), gases=gas.GasModel.for_bands(case.bands, 0.3, 450)
                )
                viewing = scenes.viewing_for(
                    sixs.State(case.sun_zenith, 0, 0, 0, case.ground_km, case.sensor_height_km), (1, 2)
                )
                black, grey = own.radiance(np.array([0, 1e-2]), viewing, case.aod, case.water_vapour)[0].T
                ours = (grey - black) * viewing[0, at.TO_REFLECTANCE, 0] / own.irradiance / 1e-2
                scored = in_windows(case.bands.wavelength, SCORED_WINDOWS_NM)
                errors[f"{case.site} {case.aod} {case.water_vapour}"] = rms(
                    np.log(ours[scored] / case.transmittance[scored])
                )
        return errors

    def water_vapour(self, method: str = "fit") -> dict[str, list[float]]:
        """Errors in g/cm2 over 5%, 50% and the lawn, on MODTRAN's radiance."""
        lawn, errors = read_bare_spectrum(Location.of(self.data / "pasadena/field/BeckmanLawn.txt")), {}
        for case in modtran.read_references(self.data):
            leaves = np.nan_to_num(resample(case.bands, np.array(lawn.wavelength), np.array(lawn.values))).clip(0, 1)
            scene = scenes.by_modtran([np.full_like(leaves, 0.05), np.full_like(leaves, 0.5), leaves], case)
            found = self.l2(scene, aod=case.aod, water_vapour_method=method).water_vapour.values[0]
            errors[f"{case.site} {case.aod} {case.water_vapour}"] = (found - case.water_vapour).tolist()
        return errors

    def turbid_water(self, method: str = "table", sea: str = "none", from_nm: float = 420) -> dict[float, float]:
        """The worst Carder error (%) of three waters, by AOD. `sea` is 'none', or 'ocean' for 6S's own sea."""
        states = [
            sixs.State(40, 10, 70, 0.1, 0, 6),
            sixs.State(45, 5, 110, 0.4, 0, 4),
            sixs.State(36, 14, 90, 0.8, 0, 8),
        ]
        scenes.run_ahead(states)
        truth, errors = side_by_side([surfaces.water_rrs(NM, sediment) for sediment in (0.4, 1, 3)], 4), {}
        for state in states:
            surface = np.pi * truth + (_sea_surface(state)[:, None] if sea == "ocean" else 0)
            l2 = self.l2(scenes.by_direct_6s(surface, state).noisy(), water_method=method, **APART)
            assert (l2.quality.values & Quality.WATER).all(), "water was not masked as water"
            rrs = l2.rrs.sel(wavelength_rrs=slice(from_nm, 700)).values
            wanted = truth[0, (from_nm <= NM) & (NM <= 700)]
            each = [[carder_error(rrs[:, y, x], wanted[:, x]) for y in range(4)] for x in range(3)]
            errors[state.aod550] = float(np.mean(each, axis=1).max())
        return errors

    def shift(self) -> list[tuple[str, float, float]]:
        """Injected and recovered shifts. In real and MODTRAN radiance, the header's wavelengths are moved instead."""
        surface = side_by_side([surfaces.vegetation(NM), surfaces.soil(NM), surfaces.clay(NM)], 4, 4)
        found = [
            ("own model", nm, self.l2(scenes.by_own_model(surface, shift=nm).noisy()).wavelength_shift_nm)
            for nm in (0.5, -0.5)
        ]
        case = modtran.read_references(self.data)[-1]
        spectra = [surfaces.soil(case.bands.wavelength), surfaces.vegetation(case.bands.wavelength)]
        for name, scene, as_delivered in (
            ("MODTRAN", scenes.by_modtran(spectra, case), False),
            ("Yuma", Scene.read(self.data / "yuma"), True),
        ):
            before = self.l2(scene).wavelength_shift_nm if as_delivered else 0
            moved = dataclasses.replace(scene, bands=scene.bands.shifted(-0.5))
            found.append((name, 0.5, self.l2(moved).wavelength_shift_nm - before))
        return found

    def feature_kept(self, centre: float, fwhm: float) -> float:
        """The share of a 5% feature's depth that polishing leaves, when every pixel of real Yuma radiance has it."""
        plain = Scene.read(self.data / "yuma")
        nm, marked = plain.bands.wavelength, plain.copy()
        marked.radiance *= (1 - 0.05 * surfaces.bump(nm, centre, fwhm))[:, None]
        spectra = [
            [self.l2(scene, polish=on).reflectance.mean(("y", "x")).values for scene in (plain, marked)]
            for on in (False, True)
        ]
        places = [plain.bands.nearest(centre + offset * fwhm) for offset in (0, -1.2, 1.2)]
        rough, polished = (np.log(with_it[places] / without[places]) @ [-1, 0.5, 0.5] for without, with_it in spectra)
        return float(polished / rough)

    def india_line(self, lines: int = 300) -> Scene:
        """The two real scan lines, repeated with fresh sensor noise."""
        return Scene.stack([Scene.read(self.data / "india")] * (lines // 2)).noisy()

    def methane_scene(self, lines: int = 300) -> tuple[Scene, np.ndarray]:
        """With 2,000 ppm m in a patch, by the MODTRAN table in the mag1c wheel."""
        folder = Path(str(distribution("mag1c").locate_file("mag1c")))
        fine = Header.parse((folder / "ch4.hdr").read_bytes(), "ch4.hdr").per_band("wavelength")
        by_amount = np.fromfile(folder / "ch4.lut").reshape(-1, 7).T  # 0, 500, 1000, 2000, ... ppm m
        scene = self.india_line(lines)
        without, with_it = scene.bands.convolve(fine, by_amount[[0, 3]])
        return _with_plume(scene, np.nan_to_num(with_it / without, nan=1))

    def plume(self, scene: Scene, patch: np.ndarray, **options: Any) -> dict[str, float]:
        l2 = self.l2(scene, products="ch4,co2", **options)
        figures = {}
        for name in ("ch4", "co2"):
            values = l2[f"{name}_enhancement"].values
            figures[name] = float(values[patch].mean() - values[~patch].mean())
            figures |= {
                f"{name} background": float(values[~patch].mean()),
                f"{name} noise": float(values[~patch].std()),
            }
            figures[f"{name} stated noise"] = float(l2[f"{name}_enhancement_noise"].values.mean())
        return figures

    def carbon_dioxide_scene(self, amount: float = 100_000) -> tuple[Scene, np.ndarray]:
        """By our own fine table, without the linear step that the filter takes."""
        scene, spectra = self.india_line(), gas.fine_spectra()
        sun = 1 / np.cos(np.radians(29))
        paths = gas.ray_paths(sun, 1, 0.2, 4.0)
        added_ppm = amount * (sun + 1) / gas.AIR_COLUMN_M / paths.dry
        water = gas.water_depth(spectra, 1.5 * paths.water)
        before, after = (
            gas.band_depth(scene.bands, water + gas.dry_depth(spectra, paths.dry, ppm))
            for ppm in (407, 407 + added_ppm)
        )
        return _with_plume(scene, np.exp(before - after))

    def oxygen_response(self) -> dict[float, list[float]]:
        """The normalised O2-A ratio over 3% and 40% ground, by AOD; direct 6S scattering, our gases."""
        states = [dataclasses.replace(STATE, aod550=aod) for aod in (0, 0.2, 0.5, 1)]
        scenes.run_ahead(states)
        surface = side_by_side([np.full(425, 0.03), np.full(425, 0.4)])
        layers = (self.l2(scenes.by_direct_6s(surface, state), products="o2a", **PLAIN) for state in states)
        return {
            s.aod550: [*l2.o2a_ratio.values[0], *l2.o2a_ratio_normalised.values[0]]
            for s, l2 in zip(states, layers, strict=True)
        }


def _table_error(surface: np.ndarray, state: sixs.State, scattering: Scattering) -> np.ndarray:
    radiance, viewing = scenes.by_direct_6s(surface, state).radiance, scenes.viewing_for(state, surface.shape[::2])
    found = scenes.atmosphere_for().with_aerosol(scattering).reflectance(radiance, viewing, state.aod550, WATER_VAPOUR)
    return (found - surface)[0, SCORED]


def _with_plume(scene: Scene, transmittance: np.ndarray) -> tuple[Scene, np.ndarray]:
    patch = np.zeros(scene.radiance.shape[::2], bool)
    patch[len(patch) // 3 :][: max(len(patch) // 10, 1), 250:290] = True
    scene.radiance.transpose(0, 2, 1)[patch] *= transmittance
    return scene, patch


def _dark_vegetation(level: float, scattering_angle: float) -> np.ndarray:
    """Eq. 2-3 written out again from the paper."""
    spectrum = surfaces.vegetation(NM, level)
    plateau, swir = np.interp([1240, 2112], NM, spectrum)
    ndvi = (plateau - swir) / (plateau + swir)
    red = (
        swir * (np.interp(ndvi, (0.25, 0.75), (0.4, 0.6)) + 0.002 * scattering_angle - 0.27)
        + 0.033
        - 0.00025 * scattering_angle
    )
    return np.select([NM < 500, (NM > 630) & (NM < 685)], [0.49 * red + 0.005, red], spectrum)


@cache
def _sea_surface(state: sixs.State) -> np.ndarray:
    """The Lambertian equivalent of the sky and glint that 6S's wind-roughened ocean reflects, at 4 m/s.

    By 6SV1.1, because this build of 6SV2.1 prints NaN for the ocean.
    """

    def run(cards: list[str]) -> str:
        return sixs.execute("\n".join(cards) + "\n", "1.1")

    def after(label: str, text: str) -> float:
        return float(text.split(label)[1].split()[0])

    def reflected(nm: float) -> float:
        cards = sixs.input_deck(state, nm).splitlines()
        # Much pigment keeps the water itself dark.
        black, sea = run(cards), run([*cards[:-5], "0", "1", "6", "4 0 35 10", "-1"])
        added = after("apparent reflectance", sea) - after("apparent reflectance", black)
        return added / sixs.summary_row(black, "total  sca.")[2] - after("Water:", sea)

    wavelengths = 400, 470, 550, 670, 860, 1240, 1650, 2250
    with ThreadPoolExecutor(2) as pool:
        return np.interp(NM, wavelengths, list(pool.map(reflected, wavelengths)))


def plot(bench: Bench, matchups: list[dict[str, Any]], folder: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 7.5), layout="constrained")
    for axes, found in zip(figure.subplots(len(matchups), sharex=True), matchups, strict=True):
        pair = {name: np.array(values, float) for name, values in found["spectra"].items()}
        for name, label, colour in (("reference", "field", "black"), ("retrieved", "avng-dask", "#d9730d")):
            axes.plot(
                pair["wavelength"], np.where(pair["scored"], pair[name], np.nan), color=colour, linewidth=1, label=label
            )
        axes.set(title=f"{found['name']}: RMSE {found['rmse']:.4f}", ylabel="reflectance", ylim=(0, None))
    axes.set_xlabel("wavelength (nm)")
    figure.axes[0].legend(frameon=False)
    figure.savefig(folder / "field-spectra.png", dpi=100)
    figure = Figure((9, 5.5), layout="constrained")
    for axes, site in zip(figure.subplots(2, sharex=True), ("yuma", "india"), strict=True):
        for polish, colour in ((False, "#999999"), (True, "#0b62a4")):
            l2 = bench.l2(bench.data / site, polish=polish)
            mean = l2.reflectance.mean(("y", "x")).where(l2.good_band)
            axes.plot(l2.wavelength, mean, color=colour, linewidth=1, label="polished" if polish else "not polished")
        axes.set(title=f"{site.title()}: mean of the scene", ylabel="reflectance", ylim=(0, None))
    axes.set_xlabel("wavelength (nm)")
    axes.legend(frameon=False)
    figure.savefig(folder / "real-scenes.png", dpi=100)


def main(data: Path, plots: Path | None) -> None:
    def show(name: str, value: Any) -> None:
        print(
            f"{name}:",
            json.loads(json.dumps(jsonable(value)), parse_float=lambda text: float(f"{float(text):.4g}")),
            flush=True,
        )

    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(data, Path(scratch), {"dashboard_address": ""})
        matchups = bench.field_spectra()
        others = {"given the AOD": bench.field_spectra(aod=0.06), "not polished": bench.field_spectra(polish=False)}
        for name, found in {"by default": matchups, **others}.items():
            show(
                f"field RMSE, {name}",
                {each["name"]: each["rmse"] for each in found} | {"mean": np.mean([each["rmse"] for each in found])},
            )
        if plots:
            plot(bench, matchups, plots)
        show("table interpolation", bench.interpolation())
        show("mixing of tables", bench.mixing())
        for method in ("combined", "dark-vegetation"):
            show(f"AOD, true and retrieved, {method}", bench.dark_vegetation(aod_method=method))
        show("transmittance", bench.transmittance())
        for method in ("fit", "apda", "cibr", "cibr-fixed"):
            show(f"water vapour, {method}", bench.water_vapour(method))
        for method in ("table", "single-scattering"):
            for sea in ("none", "ocean"):
                show(f"Carder error, {method}, surface {sea}", bench.turbid_water(method, sea))
        show("the same from 520 nm", bench.turbid_water("single-scattering", "ocean", 520))
        show("shift, injected and recovered", bench.shift())
        show("feature kept", {f"{at} nm, {wide} wide": bench.feature_kept(at, wide) for at, wide in FEATURES})
        for method in ("matched-filter", "band-ratio"):
            show(f"2,000 ppm m of CH4, {method}", bench.plume(*bench.methane_scene(), gas_method=method))
            show(f"100,000 ppm m of CO2, {method}", bench.plume(*bench.carbon_dioxide_scene(), gas_method=method))
        show("the same CH4 in the two real lines alone", bench.plume(*bench.methane_scene(2)))
        show("O2-A ratio and normalised ratio, dark and bright", bench.oxygen_response())


FEATURES = ((2200, 20), (2200, 40), (1730, 25), (2310, 30), (2340, 40), (900, 150))

if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]) if len(sys.argv) > 2 else None)
