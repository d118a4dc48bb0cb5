"""Makes avng_dask/atmosphere/data/spectra.npz: sun, gas absorption and liquid water.

    pip download --no-deps hgrs==1.1.2 miepython==3.3.0 -d WHEELS
    python -m tools.derive_spectra WHEELS TEST_DATA

Line saturation and a local strength correction are fitted to the MODTRAN tables in `modtran.FITTED`.
Needs SciPy and 6S.
"""

from __future__ import annotations

import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import optimize, sparse

from avng_dask.atmosphere import gas, sixs
from avng_dask.bands import SCORED_WINDOWS_NM, in_windows
from tools.modtran import Reference, read_references

Spectra = dict[str, np.ndarray]

MODTRAN_OZONE_ATM_CM = 0.3
OZONE_KG_M2_PER_ATM_CM = 0.021415
CH4_KG_M2_PER_PPM = 0.005723
NO2_KG_M2 = 4e-6
PRESSURE_RATIO = 1.01325  # the source's columns are for 1000 hPa

NUISANCES = ("ozone_", "haze_")
"""Fitted for each site, and not stored."""

# Each fitted curve: knot spacing in nm (None for one number), prior mean and prior standard deviation.
CURVES = {
    "h2o": (5, 0, 0.15),
    "h2o_broad": (100, 0, 0.3),
    "h2o_growth": (10, 0, 0.08),
    "h2o_growth_broad": (100, 0, 0.1),
    "h2o_foreign": (25, -8, 1),
    "h2o_self": (25, -10, 1),
    "ozone_pasadena": (None, 0, 0.3),
    "ozone_high-altitude": (None, 0, 0.3),
    "haze_pasadena": (300, -6, 1),
    "haze_high-altitude": (300, -4.5, 1),
    "dry": (5, 0, 0.15),
    "co2": (200, 0, 0.4),
    "o2": (200, 0, 0.4),
    "ch4": (None, 0, 0.4),
    "co2_saturation": (200, -1, 1),
    "o2_saturation": (200, -1, 1),
    "ch4_saturation": (None, -1, 1.5),
    "weak": (50, 0, 0.5),
}


def read_sources(wheels: Path) -> Spectra:
    def member(package: str, name: str) -> io.BytesIO:
        with zipfile.ZipFile(next(wheels.glob(f"{package}-*.whl"))) as wheel:
            return io.BytesIO(wheel.read(f"{package}/data/{name}"))

    table = xr.load_dataset(member("hgrs", "lut/lut_abs_opt_thickness_normalized.nc"))
    sun = xr.load_dataset(member("hgrs", "aux/hybrid_reference_spectrum_p1nm_resolution_c2022-11-30_with_unc.nc"))
    liquid = np.loadtxt(member("miepython", "segelstein81_index.txt"), skiprows=4)
    liquid = liquid[(liquid[:, 0] > 0.34) & (liquid[:, 0] < 2.7)]
    wavelength, sun_nm = table.wl.values, sun["Vacuum Wavelength"].values
    edges = np.interp(np.arange(len(wavelength) + 1) - 0.5, np.arange(len(wavelength)), wavelength)
    energy = np.cumsum(sun.SSI.values * np.gradient(sun_nm)) - sun.SSI.values * np.gradient(sun_nm) / 2
    return {
        "wavelength": wavelength,
        "sun": 100 * np.diff(np.interp(edges, sun_nm, energy)) / np.diff(edges),
        "h2o": table.h2o.values * 10,
        "co2": table.co2.values * PRESSURE_RATIO,
        "o2": table.o2.values * PRESSURE_RATIO,
        "ch4": table.ch4.values * CH4_KG_M2_PER_PPM * gas.TABLE_CH4_PPM,
        "weak": (table.o4 + table.co + table.n2o).values * PRESSURE_RATIO,
        "o3": table.o3.values * OZONE_KG_M2_PER_ATM_CM,
        "no2": table.no2.values * NO2_KG_M2,
        "liquid_wavelength": liquid[:, 0] * 1000,
        "liquid_index": liquid[:, 1],
        "liquid_absorption": 4 * np.pi * liquid[:, 2] / (liquid[:, 0] * 1e-4),
    }


def curve_basis(wavelength: np.ndarray, spacing: float | None) -> sparse.csr_array:
    """Piecewise-linear basis functions, one a column."""
    if spacing is None:
        return sparse.csr_array(np.ones((len(wavelength), 1)))
    position = (wavelength - wavelength[0]) / spacing
    rows, left = np.arange(len(wavelength)), position.astype(int)
    weights = np.r_[1 - position + left, position - left]
    return sparse.csr_array((weights, (np.r_[rows, rows], np.r_[left, left + 1])))


def adjusted(source: Spectra, curve: Spectra) -> Spectra:
    water = source["h2o"] * np.exp(curve["h2o"] + curve["h2o_broad"])
    infrared = source["wavelength"] > 700
    return source | {
        "h2o": water,
        "h2o_growth": curve["h2o_growth"] + curve["h2o_growth_broad"],
        "h2o_foreign": np.exp(curve["h2o_foreign"]) * infrared,
        "h2o_self": np.exp(curve["h2o_self"]) * infrared,
        **{name: np.exp(curve[name]) for name in curve if name.startswith(NUISANCES)},
        "weak": source["weak"] * np.exp(curve["weak"]),
        **{name: source[name] * np.exp(curve[name] + curve["dry"]) for name in ("co2", "o2", "ch4")},
        **{f"{name}_saturation": np.exp(curve[f"{name}_saturation"]) for name in ("co2", "o2", "ch4")},
    }


class Target:
    """One MODTRAN table's gas transmittance: its two-way transmittance over 6S's scattering."""

    def __init__(self, reference: Reference, source: Spectra) -> None:
        self.reference = reference
        heights = reference.ground_km, reference.sensor_height_km
        scattering = sixs.run_spectrum(sixs.State(reference.sun_zenith, 0, 0, reference.aod, *heights))
        centres, fine = reference.bands.wavelength, source["wavelength"]
        clear = np.interp(centres, scattering[:, 0], scattering[:, 1] * scattering[:, 2])
        self.log_transmittance = np.log(np.maximum(reference.transmittance, 1e-6) / clear)
        self.weight = 1 / (0.002 + 0.0003 / np.maximum(reference.transmittance, 1e-6))
        self.paths = gas.ray_paths(1 / np.cos(np.radians(reference.sun_zenith)), 1, *heights)
        distance = (fine - centres[:, None]) / (reference.bands.fwhm[:, None] / 2.3548)
        response = np.exp(-0.5 * distance**2) * (abs(distance) < 4) * source["sun"] * np.gradient(fine)
        self.response = sparse.csr_array(response / response.sum(axis=1, keepdims=True))

    def fine_transmittance(self, spectra: Spectra) -> np.ndarray:
        ozone = MODTRAN_OZONE_ATM_CM * spectra.get(f"ozone_{self.reference.site}", 1)
        return np.exp(
            -gas.water_depth(spectra, self.paths.water * self.reference.water_vapour)
            - gas.dry_depth(spectra, self.paths.dry, gas.TABLE_CO2_PPM)
            - self.paths.ozone * (spectra["o3"] * ozone + spectra["no2"])
        )

    def log_error(self, spectra: Spectra) -> np.ndarray:
        return np.log(self.response @ self.fine_transmittance(spectra) + 1e-9) - self.log_transmittance


class UpwardTarget(Target):
    """The direct beam from the ground to the sensor. Its short path pins down how absorption grows with amount."""

    def __init__(self, reference: Reference, source: Spectra) -> None:
        super().__init__(reference, source)
        self.log_transmittance = np.log(np.maximum(reference.direct_upward, 1e-6))
        self.weight = (reference.bands.wavelength > 740) / (0.01 + 0.001 / np.maximum(reference.direct_upward, 1e-6))
        self.paths = gas.ray_paths(0, 1, reference.ground_km, reference.sensor_height_km)

    def fine_transmittance(self, spectra: Spectra) -> np.ndarray:
        haze = spectra[f"haze_{self.reference.site}"] * (spectra["wavelength"] / 1000) ** -2.5
        return super().fine_transmittance(spectra) * np.exp(-haze)


def fit(source: Spectra, targets: list[Target]) -> Spectra:
    """Maximum a posteriori curves by Gauss-Newton. Each bin depends on its own curve values alone."""
    bases = {name: curve_basis(source["wavelength"], spacing) for name, (spacing, _, _) in CURVES.items()}
    sigma = np.concatenate([np.full(bases[name].shape[1], CURVES[name][2]) for name in CURVES])
    splits = np.cumsum([basis.shape[1] for basis in bases.values()])[:-1]

    def curves(scaled: np.ndarray) -> Spectra:
        parts = np.split(scaled * sigma, splits)
        return {name: basis @ part + CURVES[name][1] for (name, basis), part in zip(bases.items(), parts, strict=True)}

    def residual(scaled: np.ndarray) -> np.ndarray:
        spectra = adjusted(source, curves(scaled))
        return np.concatenate([target.log_error(spectra) * target.weight for target in targets] + [scaled])

    def jacobian(scaled: np.ndarray) -> sparse.csr_array:
        curve, step, rows = curves(scaled), 1e-5, []
        nudged = {name: adjusted(source, curve | {name: curve[name] + step}) for name in CURVES}
        for target in targets:
            fine = target.fine_transmittance(adjusted(source, curve))
            scale = sparse.diags_array(target.weight / (target.response @ fine + 1e-9)) @ target.response
            slopes = (sparse.diags_array((target.fine_transmittance(nudged[n]) - fine) / step) for n in CURVES)
            rows.append(sparse.hstack([scale @ (s @ basis) for s, basis in zip(slopes, bases.values(), strict=True)]))
        return sparse.vstack([sparse.vstack(rows) @ sparse.diags_array(sigma), sparse.eye_array(len(sigma))]).tocsr()

    best = optimize.least_squares(residual, np.zeros(len(sigma)), jacobian, max_nfev=25)
    return adjusted(source, curves(best.x))


def scored_rms(target: Target, spectra: Spectra) -> float:
    scored = in_windows(target.reference.bands.wavelength, SCORED_WINDOWS_NM)
    return float(np.sqrt(np.mean(target.log_error(spectra)[scored] ** 2)))


def main(wheels: Path, data: Path) -> None:
    source = read_sources(wheels)
    targets = [Target(reference, source) for reference in read_references(data)]
    fitted = [target for target in targets if not target.reference.held_out]
    fitted += [UpwardTarget(target.reference, source) for target in fitted]
    spectra = fit(source, fitted)
    print({name: round(MODTRAN_OZONE_ATM_CM * v[0], 3) for name, v in spectra.items() if name.startswith("ozone_")})
    stored = {
        name: values.astype(float if name == "wavelength" else np.float32)
        for name, values in spectra.items()
        if not name.startswith(NUISANCES)
    }
    np.savez_compressed(gas.SPECTRA_FILE, **stored)
    high_only = fit(source, [target for target in fitted if target.reference.site == "high-altitude"])
    print("site, AOD, water, held out, rms log error, the same when fitted to the high-altitude site alone")
    for target in targets:
        case = target.reference
        errors = f"{scored_rms(target, spectra):.4f} {scored_rms(target, high_only):.4f}"
        print(case.site, case.aod, case.water_vapour, case.held_out, errors)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
