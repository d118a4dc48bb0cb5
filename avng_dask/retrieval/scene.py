"""The scene: what is worked out once for a whole line, from the surveys of its blocks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import viewing_array
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.retrieval import grids
from avng_dask.retrieval.adjacency import BackgroundField, BackgroundStore, CoarseImage, background_field, band_groups
from avng_dask.retrieval.aerosol import dark_vegetation
from avng_dask.retrieval.aerosol.dark_vegetation import VegetationBoxes
from avng_dask.retrieval.aerosol.sampling import BlockSample
from avng_dask.retrieval.aerosol.solution import AerosolInputs, AerosolSolution, by_dark_vegetation, by_likelihood
from avng_dask.retrieval.error_budget import Assessment, CorrectedSamples, Neighbourhoods
from avng_dask.retrieval.grids import Cells, cell_size
from avng_dask.retrieval.instrument_model import Instrument
from avng_dask.retrieval.priors import Prior
from avng_dask.retrieval.quality import clear_cells
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.samples import Examples, SampledState, SampleSpectra, pick_examples
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.spectral_fit import Polishing, SpectralFit, find_polishing, fit_spectrum
from avng_dask.retrieval.terrain import Shading, SlopeSurvey, TerrainModel, shows_shade
from avng_dask.retrieval.water_vapour import VapourField, VapourRetrieval, find_vapour, pixel_weight


class Survey(NamedTuple):
    """The little that the scene needs from one block. `aerosol` is as the AOD method wants it."""

    samples: SampleSpectra
    cells: Cells
    aerosol: BlockSample | VegetationBoxes
    slopes: SlopeSurvey
    """For the aerosol, which is then the same with `terrain` and without."""
    terrain: SlopeSurvey | None
    """For the terrain correction, if that is on."""
    neighbourhoods: Neighbourhoods

    @classmethod
    def of(cls, rows: Rows, setup: Setup) -> Survey:
        aerosol: BlockSample | VegetationBoxes
        if setup.settings.aod_method == "dark-vegetation":
            aerosol = dark_vegetation.survey_boxes(setup.atmosphere, rows)
        else:
            aerosol = BlockSample.of(rows, setup.atmosphere)
        samples = SampleSpectra.of(rows)
        pixels = aerosol.pixels if isinstance(aerosol, BlockSample) else samples
        places = (samples.rows, samples.columns), (pixels.rows, pixels.columns)
        slopes = SlopeSurvey.by_strips(rows, *places)
        terrain = SlopeSurvey.of(rows, *places) if setup.settings.terrain else None
        neighbourhoods = Neighbourhoods.of(rows, samples, slopes.of_samples)
        return cls(samples, Cells.of(rows), aerosol, slopes, terrain, neighbourhoods)


class Scene(NamedTuple):
    """All that the correction of a block needs to know of the whole line."""

    spectral: SpectralFit
    vapour: VapourField
    aerosol: AerosolSolution
    background: BackgroundField | None
    """None without the adjacency correction."""
    polishing: Polishing
    examples: Examples
    sensor_height_km: float
    assessment: Assessment
    warnings: list[str]
    instrument: Instrument
    terrain: TerrainModel | None = None
    """None where the ground is taken as flat."""

    def facts(self, prior: Prior) -> dict[str, Any]:
        """As L2's `scene` attribute and the report hold them, with those of the `prior` that it was solved under."""
        facts = {
            "warnings": self.warnings,
            "expected_error": self.assessment.expected_error.facts(),
            "error_if_sooty": round(self.assessment.error_if_sooty, 4),
            "wavelength_shift_nm": self.spectral.shift_nm,
            "wavelength_shift_error_nm": self.spectral.shift_error_nm,
            "shift_source": self.spectral.shift_source,
            "local_shifts": [each._asdict() for each in self.spectral.local],
            "effective_co2_ppm": self.spectral.co2_ppm,
            "water_vapour_source": self.vapour.source,
            "aod_source": self.aerosol.source,
            "aod_error": round(self.aerosol.total_error, 3),
            "aod_of_scene": self.aerosol.own and self.aerosol.own._asdict(),
            "aod_box_share": float(np.isfinite(self.aerosol.box_aod).mean()),
            "aerosol": self.aerosol.choice.facts(self.sensor_height_km),
            "adjacency": self.background is not None,
            "polishing": self.polishing.state,
            "polishing_pixels": self.polishing.pixels,
            "instrument": self.instrument.facts(),
            "examples": self.examples.labels,
        }
        facts |= {"terrain_sharpness": self.terrain.sharpness} if self.terrain else {}
        return facts | ({"atmosphere": of_prior} if (of_prior := prior.facts()) else {})


def solve_scene(setup: Setup, surveys: list[Survey], store: BackgroundStore) -> tuple[Scene, SampledState]:
    """The scene, and the atmospheric state at its sample spectra. Each step starts from what those before it found."""
    samples = SampleSpectra.join([survey.samples for survey in surveys])
    sampled = _first_guess(setup, samples)

    spectral = fit_spectrum(setup, sampled)
    sampled = replace(sampled, atmosphere=setup.in_flight(spectral.shift_nm, spectral.co2_ppm, local=spectral.local))

    # Water vapour is needed to find cloud and aerosol, and is found again once the aerosol is known.
    cells, size = Cells.join([survey.cells for survey in surveys]), cell_size(setup.info)
    clear, water_vapour = clear_cells(setup, sampled.atmosphere, cells, _first_aod(setup))
    image = CoarseImage(cells, size, clear, samples.pixel_size_km(), setup.info.earth_sun_distance)
    inputs = AerosolInputs(setup, sampled.atmosphere, image, water_vapour, samples.sensor_height_km)
    terrain = _find_terrain(setup, [survey.terrain for survey in surveys if survey.terrain])
    illumination = _aerosol_illumination(setup, SlopeSurvey.join([survey.slopes for survey in surveys]), samples)
    aerosol = _find_aerosol(inputs, [survey.aerosol for survey in surveys], illumination)

    atmosphere = sampled.atmosphere.with_aerosol(setup.aerosols.scattering(aerosol.choice.model))
    cell_aod = grids.bilinear(aerosol.aod, *cells.centres(size))
    vapour, _ = find_vapour(setup, atmosphere, cells, cell_aod, clear if clear.any() else cells.cover > 0)
    field, background = _find_background(inputs, atmosphere, cell_aod, samples, store)
    sampled = _state_of_samples(setup, samples, atmosphere, aerosol, vapour)

    spectra = sampled.reflectance(background, terrain.of_samples)
    polishing = find_polishing(setup, sampled, spectra)
    examples = pick_examples(setup.info.bands, sampled, polishing.polished(spectra))
    neighbourhoods = Neighbourhoods.join([survey.neighbourhoods for survey in surveys])
    assessment = CorrectedSamples(
        setup, sampled, aerosol, vapour, background, terrain.of_samples, spectra * polishing.gain, neighbourhoods
    ).assess()
    warnings = [*assessment.warnings, *_delivery_warnings(setup)]
    warnings += [*spectral.warnings, *vapour.warnings, *aerosol.warnings, *terrain.warnings, *setup.instrument.warnings]
    scene = Scene(
        spectral=spectral,
        vapour=vapour,
        aerosol=aerosol,
        background=field,
        polishing=polishing,
        examples=examples,
        sensor_height_km=inputs.sensor_height_km,
        assessment=assessment,
        warnings=warnings,
        instrument=setup.instrument,
        terrain=terrain.model,
    )
    return scene, sampled


class _Terrain(NamedTuple):
    """The terrain model, and the illumination of the sample spectra."""

    model: TerrainModel | None = None
    of_samples: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


def _find_terrain(setup: Setup, surveys: list[SlopeSurvey]) -> _Terrain:
    if not surveys:
        return _Terrain()
    survey = SlopeSurvey.join(surveys)
    model = TerrainModel.of(survey)
    found = _Terrain(model, model.illumination_at(survey.of_samples))
    if setup.info.has_elevation or Shading(*survey.of_samples).hidden_sky.any():
        return found
    warning = "The delivery has neither slopes nor elevation, so terrain was not corrected. Add its loc or igm file."
    return found._replace(warnings=(warning,))


def _aerosol_illumination(setup: Setup, survey: SlopeSurvey, samples: SampleSpectra) -> np.ndarray | None:
    """Shade would pass for haze, so the retrieval allows for any that the image shows, even without `terrain`."""
    if not Shading(*survey.of_aerosol_pixels).hidden_sky.any():
        return None
    if not (setup.settings.terrain or shows_shade(survey, samples, setup.info.bands)):
        return None
    return TerrainModel.of(survey).illumination_at(survey.of_aerosol_pixels)[0]


def _find_aerosol(inputs: AerosolInputs, surveys: list[Any], illumination: np.ndarray | None) -> AerosolSolution:
    if inputs.setup.settings.aod_method == "dark-vegetation":
        return by_dark_vegetation(inputs, VegetationBoxes.join(surveys))
    return by_likelihood(inputs, surveys, illumination)


def _find_background(
    inputs: AerosolInputs, atmosphere: Atmosphere, aod: np.ndarray, samples: SampleSpectra, store: BackgroundStore
) -> tuple[BackgroundField | None, np.ndarray | None]:
    """The line's background field for an `aod` by cell, and its radiance (band, sample) at the sample spectra."""
    if not inputs.has_adjacency:
        return None, None
    kept, of_samples = [], []
    for bands in band_groups(aod.size, len(atmosphere.source)):
        found = background_field(inputs.image, atmosphere.subset(np.array(bands)), aod, inputs.water_vapour)
        of_samples.append(found.at(samples.rows, samples.columns))
        kept.append(store(bands, found.whole()))
    return BackgroundField(np.concatenate(kept, axis=1), inputs.image.cell_size), np.concatenate(of_samples)


def _state_of_samples(
    setup: Setup, samples: SampleSpectra, atmosphere: Atmosphere, aerosol: AerosolSolution, vapour: VapourField
) -> SampledState:
    viewing = atmosphere.viewing_array(samples.geometry, setup.info.earth_sun_distance)
    aod = grids.bilinear(aerosol.aod, samples.rows, samples.columns)
    column = vapour.at(samples.rows, samples.columns, samples.geometry.ground_km)
    if vapour.source != "given":
        retrieval = VapourRetrieval.of(atmosphere, setup.settings.water_vapour_method)
        estimate = retrieval.retrieve(samples.radiance, viewing, aod, column)
        column = column + pixel_weight(estimate, column) * (estimate.column - column)
    return SampledState(samples, atmosphere, viewing, aod, column.ravel())


def _first_aod(setup: Setup) -> float:
    return setup.settings.default_aod if setup.settings.aod is None else setup.settings.aod


def _first_guess(setup: Setup, samples: SampleSpectra) -> SampledState:
    settings, count = setup.settings, len(samples.rows)
    viewing = viewing_array(samples.geometry, setup.info.earth_sun_distance)
    aod = np.full(count, _first_aod(setup))
    return SampledState(samples, setup.atmosphere, viewing, aod, np.full(count, settings.default_water_vapour))


def _delivery_warnings(setup: Setup) -> list[str]:
    warnings = list(setup.info.warnings)
    if setup.info.bands.is_vnir:
        warnings.append(
            "The sensor has no short-wave infrared, so snow, cirrus, low cloud and most shadow are not flagged, and "
            "dark ground may pass for water. Mask them yourself."
        )
    if not setup.info.has_elevation and setup.settings.elevation is None:
        warnings.append("The delivery has no elevation; sea level was assumed. Give it with --elevation.")
    return warnings
