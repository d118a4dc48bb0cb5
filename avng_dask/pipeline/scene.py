"""What is worked out once for a whole line, from its surveys."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.atmosphere.sight import Geometry, sight_array
from avng_dask.io.location import Location
from avng_dask.io.stores.product import read_arrays, write_arrays
from avng_dask.kernels import sightline as at
from avng_dask.pipeline.setup import Setup, background_co2
from avng_dask.pipeline.survey import Ingested
from avng_dask.retrieval import aerosol, boxes, plumes, scene_fit
from avng_dask.retrieval.pixels import as_row, normalised_difference
from avng_dask.retrieval.polish import polishing_gain
from avng_dask.retrieval.water_vapour import VapourRetrieval

_FITTED_SAMPLES = 400


@dataclass
class Scene:
    """Small arrays by name, and `facts` for the product's attributes and report."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)

    def save(self, file: Location) -> None:
        write_arrays(file, self.arrays | {"facts": np.array(json.dumps(self.facts))})

    @classmethod
    def load(cls, file: Location) -> Scene | None:
        try:
            arrays = read_arrays(file)
        except FileNotFoundError:
            return None
        return cls(arrays, json.loads(str(arrays.pop("facts"))))

    def matched_filter(self, gas_name: str) -> plumes.MatchedFilter | None:
        names = [f"{gas_name}_{part}" for part in plumes.MatchedFilter._fields]
        return plumes.MatchedFilter(*(self.arrays[name] for name in names)) if names[0] in self.arrays else None


class _Solver:
    """Each step fills in part of `scene`, and may rely on the steps before it."""

    def __init__(self, setup: Setup, ingested: list[Ingested]) -> None:
        self.setup, self.settings, self.info = setup, setup.settings, setup.info
        self.surveys = [survey for done in ingested for survey in done.surveys]
        self.boxes, spectra, geometry, places = (
            np.concatenate([survey[i] for survey in self.surveys]) for i in range(4)
        )
        self.radiance, self.rows, self.columns = as_row(spectra), places[:, 0], places[:, 1]
        self.sight = sight_array(Geometry.of(*geometry.T), self.info.earth_sun_distance)
        self.inside = ~Geometry.of(*geometry.T).outside_table[0]
        self.shape = boxes.box_shape(self.info.lines, self.info.samples)
        self.atmosphere: Atmosphere = setup.atmosphere
        self.warnings = list(self.info.warnings)
        self.scene = Scene(facts={"warnings": self.warnings})
        self.aod = np.full(len(spectra), self.settings.default_aod if self.settings.aod is None else self.settings.aod)
        self.water_vapour, self.trust = self._sample_vapour()

    def _sample_vapour(self) -> tuple[np.ndarray, np.ndarray]:
        retrieval = VapourRetrieval.of(self.atmosphere, self.settings.water_vapour_method)
        column, trust = retrieval.retrieve(self.radiance, self.sight, self.aod, self.settings.default_water_vapour)
        return column[0], trust[0]

    def _estimate(
        self, unknown: scene_fit.Unknown, start: float, atmosphere_at: Callable[[float, np.ndarray], Atmosphere]
    ) -> tuple[float, float] | None:
        bright = np.flatnonzero(self.trust == 1)
        if not len(bright):
            return None
        bright = bright[self.water_vapour[bright] >= 0.75 * np.median(self.water_vapour[bright])]  # not cloud tops
        bright = bright[:: 1 + len(bright) // _FITTED_SAMPLES]
        radiance, sight = (np.ascontiguousarray(cube[..., bright]) for cube in (self.radiance, self.sight))
        state = self.aod[bright], self.water_vapour[bright]

        def mean_reflectance(index: np.ndarray, value: float) -> np.ndarray:
            spectra = atmosphere_at(value, index).reflectance(radiance.take(index, axis=1), sight, *state)[0]
            whole = np.isfinite(spectra).all(axis=0)
            return spectra[:, whole].sum(axis=1, dtype=float) / whole.sum()

        return scene_fit.estimate(unknown, start, self.atmosphere, mean_reflectance)

    def find_shift_and_co2(self) -> None:
        shift, error, source = self.settings.wavelength_shift, None, "given"
        co2 = background_co2(self.info, self.settings)
        if shift is None:
            found = self._estimate(scene_fit.SHIFT_NM, 0, lambda nm, index: self.setup.in_flight(nm, co2, index))
            shift, error, source = (*found, "estimated") if found else (0.0, None, "not estimated")
        if self.settings.co2 is None:
            found = self._estimate(scene_fit.CO2_PPM, co2, partial(self.setup.in_flight, shift))
            co2 = found[0] if found else co2
        self.scene.facts |= {"wavelength_shift_nm": shift, "wavelength_shift_error_nm": error, "shift_source": source}
        self.scene.facts["effective_co2_ppm"] = round(co2, 1)
        if abs(shift) > 1:
            self.warnings.append(f"The bands lie {shift:+.2f} nm from their calibrated wavelengths.")
        self.atmosphere = self.setup.for_scene(self.scene.facts)

    def find_water_vapour(self) -> None:
        """The smooth field that stands in over water and very dark ground."""
        given, source = self.settings.water_vapour, "retrieved"
        self.water_vapour, self.trust = self._sample_vapour()
        if given is not None:
            background, source = np.full(self.shape, given), "given"
        elif (weight := np.where(self.trust == 1, 1.0, 0.0)).any():
            # Cloud tops are dry; keep them and other strays out of the field.
            centre = np.median(self.water_vapour[weight > 0])
            weight *= np.where(abs(self.water_vapour - centre) <= 0.3 * centre + 0.1, 1, 1e-4)
            sums, box = np.zeros((2, *self.shape)), (self.rows // boxes.BOX, self.columns // boxes.BOX)
            np.add.at(sums[0], box, weight * self.water_vapour)
            np.add.at(sums[1], box, weight)
            background = boxes.fill_and_smooth(*sums)
        else:
            background, source = np.full(self.shape, self.settings.default_water_vapour), "default"
            self.warnings.append(
                f"No ground is bright enough to measure water vapour; {self.settings.default_water_vapour:g} g/cm2 "
                "was assumed. Give a measured value with --water-vapour."
            )
        self.scene.arrays["water_vapour"] = background.astype(np.float32)
        self.scene.facts["water_vapour_source"] = source
        trust = self.trust if given is None else 0
        self.water_vapour = trust * self.water_vapour + (1 - trust) * boxes.bilinear(
            background, self.rows, self.columns
        )

    def find_aod(self) -> None:
        background, distance = self.scene.arrays["water_vapour"], self.info.earth_sun_distance
        retrieved = aerosol.retrieve_boxes(self.atmosphere, self.boxes, distance, background)
        if self.settings.aod is not None:
            applied, source = np.full(self.shape, self.settings.aod), "given"
        elif np.isfinite(retrieved).any():
            weight = np.isfinite(retrieved) * np.sqrt(self.boxes[:, -1] / boxes.BOX**2)
            applied, source = boxes.fill_and_smooth(np.nan_to_num(retrieved) * weight, weight), "retrieved"
        else:
            applied, source = np.full(self.shape, self.settings.default_aod), "default"
            self.warnings.append(
                f"No box has enough dark vegetation to retrieve AOD; the default of {self.settings.default_aod:g} "
                "was used. Give a measured value with --aod."
            )
        self.scene.arrays |= {"aod550_box": retrieved, "aod": applied.astype(np.float32)}
        self.scene.facts |= {"aod_source": source, "aod_box_share": float(np.isfinite(retrieved).mean())}
        self.aod = boxes.bilinear(applied, self.rows, self.columns)

    def _typical_paths(self) -> tuple[gas.Paths, float]:
        if not len(self.rows):
            return gas.Paths(*np.array([2.0, 2.0, 1.2])), self.settings.default_water_vapour
        water, dry_root, ozone = np.median(self.sight[0, [at.WATER, at.DRY_ROOT, at.OZONE]], axis=1).astype(float)
        return gas.Paths(water, dry_root**2, ozone), float(np.median(self.water_vapour))

    def find_polishing(self) -> None:
        spectra = self.atmosphere.reflectance(self.radiance, self.sight, self.aod, self.water_vapour)[0].T
        gain, count = np.ones(spectra.shape[1]), 0
        if self.settings.polish:
            paths, water_vapour = self._typical_paths()
            depth = self.atmosphere.gases.depth(paths._replace(ozone=np.zeros(())), water_vapour)
            gain, count = polishing_gain(self.atmosphere.bands, depth, spectra[self.inside])
        self.scene.arrays["polishing_gain"] = gain.astype(np.float32)
        state = "applied" if count else "no reference" if self.settings.polish else "off"
        self.scene.facts |= {"polishing": state, "polishing_pixels": count}
        self._pick_examples(spectra * gain)

    def _pick_examples(self, spectra: np.ndarray) -> None:
        """A few unlike spectra for the report."""
        red, near = (spectra[:, self.info.bands.nearest(nm)] for nm in (660, 865))
        greenness, known = normalised_difference(near, red), np.flatnonzero(np.isfinite(red + near))
        kinds = {
            "green": (greenness * (near > 0.1), 0.97),
            "middling": (near, 0.5),
            "bright": (red, 0.9),
            "dark": (near, 0.02),
        }
        chosen = {
            int(known[np.argsort(rank[known], kind="stable")[round(share * (len(known) - 1))]]): kind
            for kind, (rank, share) in (kinds.items() if len(known) else ())
        }
        index = np.array(list(chosen), int)
        at_sensor = (
            self.radiance[0][:, index] * self.sight[0, at.TO_REFLECTANCE, index] / self.atmosphere.irradiance[:, None]
        )
        self.scene.arrays |= {"example_surface": spectra[index], "example_apparent": at_sensor.T}
        self.scene.facts["examples"] = [
            f"{kind} (row {self.rows[i]}, column {self.columns[i]})" for i, kind in chosen.items()
        ]

    def find_plume_filters(self) -> None:
        wanted = [name for name in plumes.GASES if name in self.settings.products]
        if not wanted:
            return
        typical = *self._typical_paths(), self.scene.facts["effective_co2_ppm"]
        depth = {
            name: np.nan_to_num(gas.enhancement_depth(self.atmosphere.bands, name, *typical)) for name in plumes.GASES
        }
        self.scene.arrays |= {f"{name}_depth": depth[name] for name in wanted}
        state = self.radiance, self.sight, self.aod, self.water_vapour
        for name in wanted:
            found = plumes.by_band_ratio(self.atmosphere, name, depth[name], *state)
            self.scene.arrays[f"{name}_ratio_offset"] = np.array(np.nanmedian(found) if np.isfinite(found).any() else 0)
        if self.settings.gas_method != "matched-filter":
            return
        detector, bright = (self._plume_samples(name) for name in ("detector", "bright"))
        # If nearly all of the line is bright it is a playa, and not cloud.
        keep = (
            ~bright if np.count_nonzero(~bright) >= max(plumes.MIN_SAMPLES, 0.1 * len(bright)) else np.ones_like(bright)
        )
        if np.count_nonzero(keep) < plumes.MIN_SAMPLES:
            self.warnings.append("The line has too few land pixels for a matched filter; band ratios were used.")
            return
        for name in wanted:
            index, other = plumes.filter_bands(self.info.bands, name), next(g for g in plumes.GASES if g != name)
            by_band = self.info.bands.wavelength, depth[name], depth[other], self.setup.to_standard
            trained = plumes.train_filter(self._plume_samples(name)[keep], detector[keep], *(v[index] for v in by_band))
            self.scene.arrays |= {f"{name}_{part}": values for part, values in trained._asdict().items()}

    def _plume_samples(self, name: str) -> np.ndarray:
        return np.concatenate([survey.plume_samples[name] for survey in self.surveys])


def solve_scene(setup: Setup, ingested: list[Ingested]) -> Scene:
    solver = _Solver(setup, ingested)
    if not setup.info.has_elevation and setup.settings.elevation is None:
        solver.warnings.append("The delivery has no elevation; sea level was assumed. Give it with --elevation.")
    solver.find_shift_and_co2()
    solver.find_water_vapour()
    solver.find_aod()
    solver.find_polishing()
    solver.find_plume_filters()
    return solver.scene
