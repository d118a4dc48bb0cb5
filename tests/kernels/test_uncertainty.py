"""The kernel's first-order uncertainty, against running the inversion again with each input moved."""

import dataclasses

import numpy as np
import pytest

from avng_dask.atmosphere.aerosols import shipped_scattering
from avng_dask.atmosphere.model import as_plane
from avng_dask.kernels.counts import Packing, invert_to_counts
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.kernels.uncertainty import AerosolState, Errors, InputUncertainties
from avng_dask.simulation import surfaces
from tools import scenes
from tools.accuracy import SCORED
from tools.scenes import NM, STATE

OWN = scenes.atmosphere_for()
OTHER = OWN.with_aerosol(shipped_scattering("urban"))
SURFACE = np.stack([surfaces.vegetation(NM), surfaces.soil(NM), surfaces.snow(NM), np.full(len(NM), 0.02)], 1)[None]
READ, SHOT, CALIBRATION, ADJACENCY, VAPOUR, MORE_VAPOUR, AOD_ERROR = 2e-5, 4e-5, 0.03, 0.1, 1.5, 1.6, 0.05
FLAT, SLOPES = None, np.array([[[0.5, 1.3, 0.9, 0.7], [0.06, 0.03, 0.01, 0.04]]], np.float32)


def tables(viewing, aod):
    interpolated = OWN.interpolated(viewing, aod)
    return interpolated, OWN.channels(interpolated.nodes)


@pytest.mark.parametrize("illumination", [FLAT, pytest.param(SLOPES, marks=pytest.mark.slow)], ids=["flat", "slopes"])
@pytest.mark.parametrize("has_adjacency", [False, True])
@pytest.mark.parametrize("aod", [0.05, 0.6])
def test_it_agrees_with_inverting_again(aod, has_adjacency, illumination):
    viewing = scenes.viewing_for(dataclasses.replace(STATE, aod550=aod), (1, SURFACE.shape[-1]))
    mean = SURFACE.mean(axis=-1, keepdims=True) if has_adjacency else SURFACE
    radiance, lines = (OWN.radiance(surface, viewing, aod, VAPOUR, mean) for surface in (SURFACE, mean))
    turned = None if illumination is None else illumination + np.array([[0.03], [0]], np.float32)

    def inverted(atmosphere=OWN, own=radiance, background=lines, aod=aod, vapour=VAPOUR, illumination=illumination):
        background = BackgroundRadiance.by_pixel(background if has_adjacency else own)
        return atmosphere.reflectance(own, viewing, aod, vapour, background, illumination=illumination)[0]

    brighter = radiance + np.sqrt(READ + SHOT * radiance + (CALIBRATION * radiance) ** 2)
    moved = [
        inverted(own=brighter, background=lines * np.float32(1 + CALIBRATION)),
        inverted(vapour=MORE_VAPOUR),
        inverted(aod=aod + AOD_ERROR),
        inverted(atmosphere=OTHER),
        inverted(illumination=turned),
    ]
    variance = sum((each - inverted()) ** 2 for each in moved)
    expected = np.sqrt(variance + (ADJACENCY * (inverted(background=radiance) - inverted())) ** 2)

    def plane(value):
        return as_plane(value, viewing)

    def by_band(value):
        return np.full(len(NM), value, np.float32)

    sensor = by_band(READ), by_band(SHOT), by_band(CALIBRATION)
    errors = Errors(*sensor, has_adjacency, ADJACENCY, plane(MORE_VAPOUR), plane(0))
    aerosols = (OWN, aod + AOD_ERROR), (OTHER, aod)
    uncertainties = InputUncertainties(
        errors,
        tuple(AerosolState(atmosphere.kernel_table, viewing, plane(each)) for atmosphere, each in aerosols),
        turned,
    )
    state = BackgroundRadiance.by_pixel(lines), viewing, plane(aod), plane(VAPOUR), plane(1) > 0
    counts = invert_to_counts(
        *tables(viewing, aod), radiance, *state, Packing(by_band(1e4), by_band(0), 1e4), illumination, uncertainties
    )
    np.testing.assert_allclose(counts.reflectance[SCORED, 0] / 1e4, inverted()[SCORED], atol=1e-4)
    np.testing.assert_allclose(counts.sigma[SCORED, 0] / 1e4, expected[SCORED], rtol=0.1, atol=2e-4)


def test_rows_that_share_an_aerosols_factors_never_take_them_from_a_pixel_with_no_data():
    shape = 7, SURFACE.shape[-1]
    viewing, by_band = scenes.viewing_for(STATE, shape), np.ones(len(NM), np.float32)
    radiance, aod, vapour = (
        OWN.radiance(SURFACE, viewing, 0.3, VAPOUR),
        as_plane(0.3, viewing),
        as_plane(VAPOUR, viewing),
    )

    def sigma(valid):
        stand_in = scenes.viewing_for(dataclasses.replace(STATE, sun_zenith=69), shape)
        seen = np.where(valid[:, None], viewing, stand_in)
        errors = Errors(0 * by_band, 0 * by_band, 0 * by_band, False, 0.0, vapour, 0 * aod)
        uncertainties = InputUncertainties(errors, (AerosolState(OTHER.kernel_table, seen, aod),), None)
        state = (
            BackgroundRadiance.by_pixel(radiance),
            seen,
            aod,
            vapour,
            valid,
            Packing(1e4 * by_band, 0 * by_band, 1e4),
        )
        return invert_to_counts(*tables(seen, aod), radiance, *state, None, uncertainties).sigma.copy()

    valid = np.arange(shape[0])[:, None] % 4 >= np.arange(shape[1])
    whole = sigma(np.ones(shape, bool))
    assert np.median(whole[SCORED]) > 10
    np.testing.assert_array_equal(sigma(valid)[:, valid], whole[:, valid])
