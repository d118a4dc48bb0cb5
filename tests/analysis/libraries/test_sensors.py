import numpy as np
import pytest

from avng_dask.analysis.libraries.sensors import SENSORS, find_sensor
from avng_dask.bands import Bands
from avng_dask.formats.libraries.library import Library
from tests.support import refused

NM = np.arange(377.0, 2501, 5)
ALL = Bands.of(NM, np.full(len(NM), 5.6))
GOOD = Bands(NM, ALL.fwhm, ALL.good)


@pytest.mark.parametrize("name", SENSORS)
def test_a_sloping_spectrum_is_seen_at_each_bands_centre(name):
    bands, names, matrix = find_sensor(name).weights(GOOD)
    assert len(names) == len(matrix) and (np.diff(bands.wavelength) > 0).all()
    assert not matrix[:, ~GOOD.valid].any() and (matrix >= 0).all()
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    bands, _, matrix = find_sensor(name).weights(ALL)
    np.testing.assert_allclose(matrix @ NM, bands.wavelength, atol=0.3)


def test_centres_are_the_agencies_own():
    bands, names, _ = find_sensor("Sentinel 2").weights(ALL)
    esa = [442.7, 492.4, 559.8, 664.6, 704.1, 740.5, 782.8, 832.8, 864.7, 945.1, 1373.5, 1613.7, 2202.4]
    np.testing.assert_allclose(bands.wavelength, esa, atol=0.3)
    assert set(names) - set(find_sensor("s2a").weights(GOOD).names) == {"B10"}  # in the water band
    assert find_sensor("landsat").name == "landsat-8" and find_sensor("LISS4").name == "liss-iv"


def test_liss_iv_is_the_mean_between_its_edges():
    fine = np.arange(400.5, 1000)
    library = Library("", ("a",), fine, np.sin(fine / 20)[None] ** 2)
    means = [
        library.values[0, (fine > low) & (fine < high)].mean() for low, high in ((520, 590), (620, 680), (770, 860))
    ]
    np.testing.assert_allclose(find_sensor("liss-iv").resample(library).values[0], means)


def test_bands_may_be_in_any_order_and_must_cover_something():
    order = np.random.default_rng(0).permutation(len(NM))
    sensor = find_sensor("landsat-9")
    np.testing.assert_allclose(sensor.weights(GOOD.subset(order)).matrix, sensor.weights(GOOD).matrix[:, order])
    assert sensor.weights(GOOD.subset(NM < 1000)).names == ("B1", "B2", "B3", "B4", "B5")
    with refused("1002-1297 nm", "landsat-9"):
        sensor.weights(GOOD.subset((NM > 1000) & (NM < 1300)))
    with refused("landsat-3", "liss-iv, sentinel-2a"):
        find_sensor("landsat-3")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "band,centre,fwhm\nB1,560,40\nB2,860,60\n"),
        ("a.csv", "Wavelength (um);Bandwidth (um)\n0,56;0,04\n0,86;0,06\n"),
        ("a.txt", "0 0.56 0.04\n1 0.86 0.06\n"),
        ("a.txt", "560 40\n860 60\n"),
        ("a.hdr", "ENVI\nbands = 2\nwavelength = {0.56, 0.86}\nfwhm = {0.04, 0.06}\n"),
        ("a.csv", None),
    ],
)
def test_a_given_response(tmp_path, name, text):
    fine = np.arange(400, 1051)
    curves = np.exp(-np.log(16) * ((fine - np.c_[[560, 860]]) / np.c_[[40, 60]]) ** 2)
    rows = (f"{nm},{first:.5f},{second:.5f}\n" for nm, first, second in zip(fine, *curves, strict=True))
    (tmp_path / name).write_text(text or "SR_WL,B1,B2\n" + "".join(rows))
    bands, names, matrix = find_sensor(tmp_path / name).weights(GOOD)
    assert names == ("B1", "B2")
    np.testing.assert_allclose([bands.wavelength, bands.fwhm], [[560, 860], [40, 60]], atol=0.05)
    spectrum = 0.3 + 0.2 * np.sin(fine / 25)
    np.testing.assert_allclose(
        matrix @ np.nan_to_num(ALL.convolve(fine, spectrum)), curves @ spectrum / curves.sum(axis=1), atol=1e-3
    )


def test_a_cubes_own_header_changes_nothing(tmp_path):
    (tmp_path / "a.hdr").write_text(f"ENVI\nbands = {len(NM)}\nwavelength = {{{', '.join(map(str, NM))}}}\n")
    np.testing.assert_array_equal(find_sensor(tmp_path / "a.hdr").weights(GOOD).matrix, np.eye(len(NM))[GOOD.valid])
