"""What is worked out once for a whole line, from the surveys of its blocks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere
from avng_dask.atmosphere.sight import sight_array
from avng_dask.retrieval import boxes, dark_vegetation
from avng_dask.retrieval.cells import Cells, cell_size
from avng_dask.retrieval.clouds import clear_cells
from avng_dask.retrieval.dark_vegetation import VegetationBoxes
from avng_dask.retrieval.examples import Examples, pick_examples
from avng_dask.retrieval.haze import solve
from avng_dask.retrieval.haze.solve import Haze
from avng_dask.retrieval.haze.survey import Testimony
from avng_dask.retrieval.polish import polishing_gain
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.samples import SampledAir, Samples
from avng_dask.retrieval.scene_fit import SpectralFit, fit_spectrum
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.surroundings import Neighbourhood, PutAway, Surroundings, band_groups
from avng_dask.retrieval.terrain import Relief, Shading, SlopeSurvey
from avng_dask.retrieval.vapour_field import VapourField, find_vapour, own_share
from avng_dask.retrieval.water_vapour import VapourRetrieval


class Survey(NamedTuple):
    """The little that the scene needs from one block."""

    samples: Samples
    cells: Cells
    haze: Testimony | VegetationBoxes
    slopes: SlopeSurvey | None

    @classmethod
    def of(cls, rows: Rows, setup: Setup) -> Survey:
        haze: Testimony | VegetationBoxes
        if setup.settings.aod_method == "dark-vegetation":
            haze = dark_vegetation.survey_boxes(setup.atmosphere, rows)
        else:
            haze = Testimony.of(rows, setup.atmosphere)
        samples, slopes = Samples.of(rows), None
        if setup.settings.terrain:
            witnesses = haze.witnesses if isinstance(haze, Testimony) else samples
            slopes = SlopeSurvey.of(rows, (samples.rows, samples.columns), (witnesses.rows, witnesses.columns))
        return cls(samples, Cells.of(rows), haze, slopes)


class Polishing(NamedTuple):
    gain: np.ndarray
    state: Literal["applied", "no reference", "off"]
    pixels: int


class Scene(NamedTuple):
    spectral: SpectralFit
    vapour: VapourField
    haze: Haze
    surroundings: Surroundings | None
    """None where the ground is taken as uniform."""
    polishing: Polishing
    examples: Examples
    sensor_height_km: float
    warnings: list[str]
    relief: Relief | None = None
    """None where the ground is taken as flat."""

    def facts(self) -> dict[str, Any]:
        """As L2's `scene` attribute and the report hold them."""
        return {
            "warnings": self.warnings,
            "wavelength_shift_nm": self.spectral.shift_nm,
            "wavelength_shift_error_nm": self.spectral.shift_error_nm,
            "shift_source": self.spectral.shift_source,
            "local_shifts": [each._asdict() for each in self.spectral.local],
            "effective_co2_ppm": self.spectral.co2_ppm,
            "water_vapour_source": self.vapour.source,
            "aod_source": self.haze.source,
            "aod_error": round(self.haze.column_error, 3),
            "aod_box_share": float(np.isfinite(self.haze.own).mean()),
            "aerosol": self.haze.choice.facts(self.sensor_height_km),
            "adjacency": self.surroundings is not None,
            "polishing": self.polishing.state,
            "polishing_pixels": self.polishing.pixels,
            "examples": self.examples.labels,
        } | ({"terrain_sharpness": self.relief.sharpness} if self.relief else {})


def solve_scene(setup: Setup, surveys: list[Survey], put_away: PutAway) -> tuple[Scene, SampledAir]:
    """Each step starts from the air that the steps before it found."""
    samples = Samples.join([survey.samples for survey in surveys])
    air = _first_guess(setup, samples)

    spectral = fit_spectrum(setup, air)
    air = replace(air, atmosphere=setup.in_flight(spectral.shift_nm, spectral.co2_ppm, local=spectral.local))

    # Water vapour is needed to find cloud and haze, and is found again once the haze is known.
    cells, size = Cells.join([survey.cells for survey in surveys]), cell_size(setup.info)
    clear, water_vapour = clear_cells(setup, air.atmosphere, cells, _first_aod(setup))
    near = Neighbourhood(cells, size, clear, samples.pixel_size_km(), setup.info.earth_sun_distance)
    line = solve.Line(setup, air.atmosphere, near, water_vapour, samples.sensor_height_km)
    terrain = _find_terrain(setup, [survey.slopes for survey in surveys if survey.slopes])
    haze = _find_haze(line, [survey.haze for survey in surveys], terrain.of_witnesses)

    atmosphere = air.atmosphere.under(setup.aerosols.scattering(haze.choice.aerosol))
    cell_aod = boxes.bilinear(haze.applied, *cells.centres(size))
    vapour, _ = find_vapour(setup, atmosphere, cells, cell_aod, clear if clear.any() else cells.cover > 0)
    surroundings, around = _find_surroundings(line, atmosphere, cell_aod, samples, put_away)
    air = _air_of_samples(setup, samples, atmosphere, haze, vapour)

    spectra = air.reflectance(around, terrain.of_samples)
    polishing = _find_polishing(setup, air, spectra)
    examples = pick_examples(setup.info.bands, air, spectra * polishing.gain)
    warnings = [*_delivery_warnings(setup), *spectral.warnings, *vapour.warnings, *haze.warnings, *terrain.warnings]
    return Scene(
        spectral, vapour, haze, surroundings, polishing, examples, line.sensor_height_km, warnings, terrain.relief
    ), air


class _Terrain(NamedTuple):
    """With the lighting of the surveyed pixels."""

    relief: Relief | None = None
    of_samples: np.ndarray | None = None
    of_witnesses: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


def _find_terrain(setup: Setup, surveys: list[SlopeSurvey]) -> _Terrain:
    if not surveys:
        return _Terrain()
    survey = SlopeSurvey.join(surveys)
    relief = Relief.of(survey)
    found = _Terrain(relief, relief.lighting_at(survey.of_samples), relief.lighting_at(survey.of_witnesses)[0])
    if setup.info.has_elevation or Shading(*survey.of_samples).hidden_sky.any():
        return found
    return found._replace(warnings=("The delivery has neither slopes nor elevation, so terrain was not corrected.",))


def _find_haze(line: solve.Line, surveys: list[Any], lighting: np.ndarray | None) -> Haze:
    if line.setup.settings.aod_method == "dark-vegetation":
        return solve.by_dark_vegetation(line, VegetationBoxes.join(surveys))
    return solve.by_all_evidence(line, surveys, lighting)


def _find_surroundings(
    line: solve.Line, atmosphere: Atmosphere, aod: np.ndarray, samples: Samples, put_away: PutAway
) -> tuple[Surroundings | None, np.ndarray | None]:
    """The line's, and (band, sample) those of its samples."""
    kept, of_samples = [], []
    for bands in band_groups(aod.size, len(atmosphere.source)):
        if not (found := line.surroundings(atmosphere.subset(np.array(bands)), aod)):
            return None, None
        of_samples.append(found.at(samples.rows, samples.columns))
        kept.append(put_away(bands, found.whole()))
    return Surroundings(np.concatenate(kept, axis=1), line.near.size), np.concatenate(of_samples)


def _air_of_samples(
    setup: Setup, samples: Samples, atmosphere: Atmosphere, haze: Haze, vapour: VapourField
) -> SampledAir:
    sight = atmosphere.sight(samples.geometry, setup.info.earth_sun_distance)
    aod = boxes.bilinear(haze.applied, samples.rows, samples.columns)
    column = vapour.at(samples.rows, samples.columns, samples.geometry.ground_km)
    if vapour.source != "given":
        retrieval = VapourRetrieval.of(atmosphere, setup.settings.water_vapour_method)
        measured = retrieval.retrieve(samples.radiance, sight, aod, column)
        column = column + own_share(measured, column) * (measured.column - column)
    return SampledAir(samples, atmosphere, sight, aod, column.ravel())


def _first_aod(setup: Setup) -> float:
    return setup.settings.default_aod if setup.settings.aod is None else setup.settings.aod


def _first_guess(setup: Setup, samples: Samples) -> SampledAir:
    settings, count = setup.settings, len(samples.rows)
    sight = sight_array(samples.geometry, setup.info.earth_sun_distance)
    aod = np.full(count, _first_aod(setup))
    return SampledAir(samples, setup.atmosphere, sight, aod, np.full(count, settings.default_water_vapour))


def _find_polishing(setup: Setup, air: SampledAir, spectra: np.ndarray) -> Polishing:
    if not setup.settings.polish:
        return Polishing(np.ones(spectra.shape[1], np.float32), "off", 0)
    paths, water_vapour = air.typical_paths(setup.settings.default_water_vapour)
    depth = air.atmosphere.gases.depth(paths._replace(ozone=np.zeros(())), water_vapour)
    inside_table = ~air.samples.geometry.outside_table[0]
    gain, pixels = polishing_gain(air.atmosphere.bands, depth, spectra[inside_table])
    return Polishing(gain.astype(np.float32), "applied" if pixels else "no reference", pixels)


def _delivery_warnings(setup: Setup) -> list[str]:
    warnings = list(setup.info.warnings)
    if not setup.info.has_elevation and setup.settings.elevation is None:
        warnings.append("The delivery has no elevation; sea level was assumed. Give it with --elevation.")
    return warnings
