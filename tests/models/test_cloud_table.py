"""The cloud table: against other solvers, against its own at states between its nodes, and its rebuilding."""

import importlib.util

import numpy as np
import pytest

import avng_dask
from avng_dask.atmosphere.table import ScatteringTable
from avng_dask.errors import AvngError
from avng_dask.models.cloud import build, table
from avng_dask.simulation import surfaces
from avng_dask.simulation.modelled import clouded
from avng_dask.storage.location import Location
from tools.direct_clouds import Cloud
from tools.scenes import BANDS, NM


@pytest.fixture
def solvers():
    pytest.importorskip("miepython")
    pytest.importorskip("PythonicDISORT")


def from_table(nm, own_depth, radius, sun, view, azimuth):
    band = table.optics_at(np.array([float(nm)]))
    ratio = np.interp(np.log(radius), np.log(table.FINE_RADII_UM), band.own_depth[:, 0, 0]) / table.FINE_DEPTHS[0]
    angles = table.angles_of(*(np.ravel(each) for each in np.broadcast_arrays(sun, view, azimuth)))
    state = np.log([[own_depth / ratio], [radius]]).repeat(angles.shape[1], axis=1)
    return table.reflectance(band, angles, state, 0)[0]


@pytest.mark.parametrize(("nm", "cdisort"), [(860, 0.467), (2130, 0.329)])
@pytest.mark.parametrize("azimuth", [0, 90, 180])
def test_the_table_gives_cdisorts_nadir_reflectance(nm, cdisort, azimuth):
    assert from_table(nm, 10, 10, 40.0, 0.0, azimuth) == pytest.approx(cdisort, rel=0.02)


def test_the_mean_of_spheres_is_miepythons_for_one_sphere(solvers):
    import miepython

    index, size = 1.31 - 2e-4j, 37.3
    found = build.mean_of_spheres(index, np.array([size]), np.ones(1))
    extinction, scattering, _, asymmetry = miepython.efficiencies_mx(index, size)
    assert (found.extinction, found.albedo, found.moments[1]) == pytest.approx(
        (extinction, scattering / extinction, asymmetry)
    )
    phase = miepython.i_unpolarized(index, size, np.cos(np.radians(table.SCATTERING_ANGLES)), norm="4pi")
    np.testing.assert_allclose(found.phase, phase, rtol=1e-4)


@pytest.mark.parametrize(("depth", "view"), [(4.6, 9.3), (27, 28)])
def test_between_its_nodes_the_table_gives_the_solvers_reflectance(solvers, depth, view):
    suns, azimuths = np.array([3, 19, 41, 54, 68.0]), np.linspace(0, 180, 37)
    solved = build.disort_reflectance(build.gamma_droplets(2131, 8.3), depth, suns, view, azimuths)
    np.testing.assert_allclose(from_table(2131, depth, 8.3, suns[:, None], view, azimuths), solved.ravel(), rtol=0.025)


def test_a_cloud_that_does_not_absorb_loses_no_light():
    shipped = table.shipped_table()
    cosine = np.cos(np.radians(table.SUN_ZENITHS))
    green, thick = list(table.WAVELENGTHS_NM).index(550), table.DEPTHS >= 8
    # Under a thick cloud, transmittance is nearly linear in the cosine, and so its mean over the sky is that at 2/3.
    through = np.array([np.interp(2 / 3, cosine[::-1], each[::-1]) for each in shipped.transmittance[green, 4, thick]])
    np.testing.assert_allclose(through + shipped.spherical_albedo[green, 4, thick], 1, atol=0.01)


@pytest.mark.slow
def test_a_build_resumes_and_gives_the_shipped_table(solvers, cluster, tmp_path, monkeypatch):
    """For one of its nodes, at every depth and angle."""
    at = wavelength, radius = 8, 3
    node = build.Node(float(table.WAVELENGTHS_NM[wavelength]), float(table.RADII_UM[radius]))
    monkeypatch.setattr(build, "NODES", [node] * len(build.NODES))
    runs, file = tmp_path / "runs", tmp_path / "own.npz"
    built = table.CloudTable.load(Location.of(avng_dask.build_lut(file, table="cloud", work=runs, **cluster)))
    shipped = table.shipped_table()
    for name in ("extinction", "phase", "transmittance", "spherical_albedo"):
        np.testing.assert_allclose(getattr(built, name)[at], getattr(shipped, name)[at], rtol=1e-4, atol=1e-7)
    own, expected = (each.shapes @ each.weights[at].T for each in (built, shipped))
    np.testing.assert_allclose(own, expected, atol=0.004)

    saved = {run: run.stat().st_mtime_ns for run in runs.iterdir()}
    avng_dask.build_lut(file, table="cloud", work=runs, **cluster)
    assert len(saved) == 1 and saved == {run: run.stat().st_mtime_ns for run in runs.iterdir()}


def test_a_build_replaces_no_table_of_the_other_kind(solvers, tmp_path):
    cloud, aerosol = tmp_path / "cloud.npz", tmp_path / "haze.npz"
    table.shipped_table().save(Location.of(cloud))
    ScatteringTable.shipped("urban").save(Location.of(aerosol))
    for file, kind in ((cloud, "6s"), (aerosol, "cloud")):
        with pytest.raises(AvngError, match="choose another name"):
            avng_dask.build_lut(file, table=kind)


def test_a_build_says_what_is_wrong_before_any_work(tmp_path, monkeypatch):
    file, find = tmp_path / "table.npz", importlib.util.find_spec
    with pytest.raises(AvngError, match="choose 6s or cloud"):
        avng_dask.build_lut(file, table="snow")
    with pytest.raises(AvngError, match="holds no aerosol"):
        avng_dask.build_lut(file, "urban", table="cloud")
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "miepython" else find(name, *rest)
    )
    with pytest.raises(AvngError, match=r"needs miepython.*avng-dask\[lut\]"):
        avng_dask.build_lut(file, table="cloud")
    assert not list(tmp_path.iterdir())


def test_a_simulated_cloud_is_like_a_solved_one_in_every_good_band():
    ground = surfaces.vegetation(NM)
    for cloud in (Cloud(4.0, 6.0), Cloud(23.5, 16.3)):
        error = clouded(NM, ground, *cloud, 32.6) - cloud.over(ground, BANDS, 32.6)
        assert abs(error[BANDS.good]).max() < 0.035 and abs(error[BANDS.good]).mean() < 0.007


def test_simulated_clouds_broadcast_and_fade_to_their_ground():
    ground = surfaces.soil(NM)
    spectra = clouded(NM, ground, np.array([[0, 1e-3, 10]]), 10, 40)
    assert spectra.shape == (1, 3, len(NM))
    np.testing.assert_allclose(spectra[0, :2], [ground, ground], atol=1e-3)
    np.testing.assert_array_equal(spectra[0, 2], clouded(NM, ground, 10, 10, 40))
