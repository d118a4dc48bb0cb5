import numpy as np
import pytest
from spectral.algorithms.continuum import remove_continuum

from avng_dask.bands import Bands
from avng_dask.layers.base import Pixels
from avng_dask.layers.features import LAYERS
from avng_dask.simulation.flight import aviris_ng_bands
from avng_dask.simulation.surfaces import bump
from avng_dask.spectroscopy.matching import shipped_references
from tests.support import refused
from tools.minerals import FINE_NM, read_usgs

BY_NAME = {layer.name: layer for layer in LAYERS}
BANDS = aviris_ng_bands()
NM = BANDS.wavelength


def derive(name, spectrum, bands=BANDS):
    layer = BY_NAME[name]
    layer.check_bands(bands, "cube")
    index = layer.bands(bands, None)
    pixels = Pixels(spectrum[index, None].astype(np.float32), bands.subset(index))
    return {
        plane.name.split("_")[-1]: found[0] for plane, found in layer.planes(pixels, np.ones(1, bool), None).items()
    }


@pytest.mark.parametrize("name", BY_NAME)
def test_each_layer_finds_a_feature_in_its_window(name):
    low, high = BY_NAME[name].window_nm
    centre, width = (low + high) / 2, (high - low) / 2.5
    found = derive(name, (0.2 + NM / 10000) * (1 - 0.2 * bump(NM, centre, width)))
    assert found["position"] == pytest.approx(centre, abs=1)
    assert found["depth"] == pytest.approx(0.2, abs=0.015)
    assert found["width"] == pytest.approx(width, rel=0.15)
    assert found["area"] == pytest.approx(5 * found["ibd"], rel=0.01)


@pytest.mark.parametrize(("name", "first", "count"), [("carbonate", 2189, 45), ("clay", 2134, 22)])
def test_integrated_depths_are_the_reports_sums(name, first, count):
    nm = first + 5.0 * np.arange(-10, count + 10)
    spectrum = 0.5 * (1 - 0.3 * bump(nm, 2330, 70) - 0.2 * bump(nm, 2205, 40))
    window = spectrum[10:-10]
    expected = (1 - window / np.linspace(window[0], window[-1], count)).sum()
    assert derive(name, spectrum, Bands.of(nm, 0 * nm + 5))["ibd"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("sign", [-1, 1])
def test_residual_carbon_dioxide_is_not_the_deepest_feature(sign):
    residue = sign * (0.3 * bump(NM, 2008, 22) + 0.15 * bump(NM, 2060, 22))
    found = derive("deepest-feature", 0.4 * (1 - 0.05 * bump(NM, 2205, 40) + residue))
    assert found["position"] == pytest.approx(2205, abs=1)
    assert found["depth"] == pytest.approx(0.05, abs=0.01)


def test_a_micas_deeper_feature_is_not_the_carbonates():
    found = derive("carbonate", 0.4 * (1 - 0.3 * bump(NM, 2220, 30) - 0.05 * bump(NM, 2340, 40)))
    assert found["position"] == pytest.approx(2340, abs=1)


@pytest.mark.parametrize(("start", "expected"), [("Calcite_WS272_BECK", 2337.5), ("Dolomite_HS102.3B_BECK", 2318)])
@pytest.mark.parametrize("name", ["carbonate", "deepest-feature"])
def test_carbonate_minima_on_usgs_beckman_spectra(name, start, expected):
    references = shipped_references()
    (spectrum,) = references.at(np.char.startswith(references.title, start)).seen_by(BANDS)
    assert derive(name, spectrum)["position"] == pytest.approx(expected, abs=2)


@pytest.mark.parametrize("name", ["clay", "deepest-feature"])
def test_kaolins_minimum_on_usgs_beckman_spectra(data, name):
    kaolins = [each for each in read_usgs(data) if each.title.startswith(("Kaolin_Smect", "Kaolwxl"))]
    found = [derive(name, BANDS.convolve(FINE_NM, each.reflectance))["position"] for each in kaolins]
    assert found == pytest.approx([2204.5] * 3, abs=2)


@pytest.mark.parametrize("start", ["Calcite WS272", "Dolomite HS102"])
def test_five_nm_bands_find_the_minimum_of_a_finer_spectrum(data, start):
    """These are the Nicolet's measurements, whose minima lie 2-3 nm above the Beckman's."""
    (sample,) = (each for each in read_usgs(data) if each.title.startswith(start))
    window = (FINE_NM > 2189) & (FINE_NM < 2409)
    finest = FINE_NM[window][remove_continuum(sample.reflectance[window], FINE_NM[window]).argmin()]
    assert derive("carbonate", BANDS.convolve(FINE_NM, sample.reflectance))["position"] == pytest.approx(finest, abs=2)


def test_broad_bands_are_refused_by_name():
    landsat = Bands.of([480, 560, 655, 865, 1610, 2200], [60, 57, 37, 28, 85, 187])
    for layer in LAYERS:
        with refused("cube.tif", " nm", f"'{layer.name}'"):
            layer.check_bands(landsat, "cube.tif")
    with refused("too few bands in 2155-2175 nm", "'rust-feature'"):
        BY_NAME["rust-feature"].check_bands(Bands.of([2158, 2176], [18, 18]), "cube.tif")
